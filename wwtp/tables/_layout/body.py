"""Which rows below the header are data. The others are left out with a warning."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wwtp._core.errors import WwtpError, counted, option, quoted, warn
from wwtp._core.spelling import VALUES, folded, kind
from wwtp.tables._files.cells import Cells
from wwtp.tables._layout.header import SUMMARY, Profile, is_gap, is_words


def data_rows(
    cells: Cells, name: str, rows: np.ndarray, header: list[str], width: int, profile: Profile
) -> np.ndarray:
    """Those of ``rows`` that hold data, in a table ``width`` cells wide."""

    def leave_out(unwanted: np.ndarray, what: str) -> np.ndarray:
        if len(unwanted):
            shown = quoted(" ".join(filter(None, cells.row(unwanted[0]))))
            warn(
                f"{name}: left out {counted(len(unwanted), 'row')} {what} (line "
                f"{cells.lines[unwanted[0]]}: {shown})."
            )
            return rows[~np.isin(rows, unwanted)]
        return rows

    remarks = _remarks(cells, name, rows, header, profile)
    rows = leave_out(remarks, "of headings, remarks or totals")
    for index in remarks[remarks < rows.max(initial=0)]:
        if "date" not in profile.kinds and _is_date_line(cells.row(index)):
            raise WwtpError(
                f"{name}, line {cells.lines[index]}: the date stands on a line of its own, above the rows of "
                "its day. Export or save the file with the date in a column."
            )
    if cells.separator is None or not len(rows):
        return rows
    widths = cells.widths[rows]
    long = rows[cells.extents[rows] > width]
    uneven = np.array([row for row in long if _is_shifted(cells.row(row), width, profile)], int)
    if len(uneven) > max(1, len(rows) / 20) and uneven[0] > rows[0] and uneven[0] - 1 not in remarks:
        usual = cells.row(rows[rows < uneven[0]][-1])
        uneven = uneven[[not _has_grown(cells.row(row), usual, cells.separator) for row in uneven]]
    if remarked := len(long) - len(uneven):
        line = cells.lines[np.setdiff1d(long, uneven)[0]]
        warn(f"{name}: left out text beyond the last column in {counted(remarked, 'row')} (line {line}).")
    short = rows[widths < min(width, np.median(widths))]
    if cells.separator == " ":  # With spaces, there is no telling which cell is absent.
        uneven, short = np.union1d(uneven, short), short[:0]
    if len(uneven) > max(1, len(rows) / 20) or len(uneven) == len(rows):
        commas = " If commas are both separator and decimal mark, save the file with semicolons."
        raise WwtpError(
            f"{name}, line {cells.lines[uneven[0]]}: {len(cells.row(uneven[0]))} cells, where the table has "
            f"{width} columns, for a reason that is not clear.{commas * (cells.separator == ',')} "
            f"If the header lacks names, add them. Otherwise give {option('separator', 'MARK')} or "
            f"{option('header', 'LINE')}."
        )
    if len(short):
        warn(
            f"{name}: {counted(len(short), 'row')} ended early (line {cells.lines[short[0]]}). "
            "The cells that are absent were taken as empty."
        )
    return leave_out(uneven, f"that did not have {width} cells")


def _is_shifted(row: list[str], width: int, profile: Profile) -> bool:
    """Whether a row is too long for another reason than a remark at its end."""
    if profile.kinds[width - 1 : width] == ["text"]:
        return kind(row[width - 1]) in VALUES
    return not is_words(row[width:])


def _has_grown(row: list[str], usual: list[str], separator: str) -> bool:
    """Whether a long row starts like a ``usual`` one, with no number that a separator may have cut in two."""
    is_cut = separator == "," and re.search(r"(^|,)-?\d+,(\d+|\d{3}\.\d*)(,|$)", ",".join(row))
    kinds = ({kind(one), kind(other)} - {"empty", "missing"} for one, other in zip(row, usual, strict=False))
    return separator != " " and not is_cut and all(len(each) < 2 for each in kinds)


def _is_other_header(row: list[str], header: list[str], key: int) -> bool:
    if not is_words(row) or sum(map(bool, row)) < 2:
        return False
    these, those = [folded(cell) for cell in row], [folded(cell) for cell in header]
    is_alike = len(set(these) & set(those) - {""}) > 1 or these[key : key + 1] == those[key : key + 1] != [""]
    return is_alike and any(this != that for this, that in zip(these, those, strict=False))


def _is_date_line(row: list[str]) -> bool:
    line = " ".join(row).strip()
    return kind(line) == "date" or bool(re.match(r"(?i)dat(e|um)\b\W*(\(\w+\))?\W*[\d./-]{6,10}$", line))


def _remarks(cells: Cells, name: str, rows: np.ndarray, header: list[str], profile: Profile) -> np.ndarray:
    """Rows of comments, totals or repeated headings. Arrow finds the suspects, and Python checks each."""
    first = cells.column(0)
    key = cells.column(profile.key) if profile.key else first
    pattern = {"date": r"^\D+$", "clock": r"^[^:]+$|^\pL"}.get(profile.kinds[profile.key], r"^\D+$|^\pL")
    suspect = pc.match_substring_regex(key, pattern)
    if profile.kinds[profile.key] == "number":
        # Marks like Bad may fill a third of the rows, too many to look at one by one.
        marks = [text for text in pc.unique(key.filter(suspect)).to_pylist() if is_gap([text])]
        suspect = pc.and_not(suspect, pc.is_in(key, pa.array(marks, pa.string())))
    if profile.key < len(header) and kind(header[profile.key]) in ("text", "missing"):
        suspect = pc.or_(suspect, pc.equal(key, header[profile.key]))
    suspect = pc.or_(suspect, pc.starts_with(first, "#"))
    if profile.key:
        suspect = pc.or_(suspect, pc.equal(key, ""))
    found = set()
    for index in rows[suspect.to_numpy()[rows]]:
        row = cells.row(index)
        texts = [cell for cell in row if kind(cell) == "text"]
        if _is_other_header(row, header, profile.key):
            raise WwtpError(
                f"{name}, line {cells.lines[index]}: a second table starts, with other columns. "
                f"To read it, give {option('header', str(cells.lines[index]))}. "
                "To read the one above it, save that as a file of its own."
            )
        is_comment = row[0].startswith("#") and kind(row[0]) != "missing" and profile.kinds[0] != "text"
        is_total = profile.kinds[0] != "text" and re.match(SUMMARY, row[0])
        if is_comment or is_total or row == header or _is_date_line(row) or (texts and is_words(row)):
            found.add(index)
    # Among labels, "Total" or "Max" is a summary only at the foot of the table.
    for index in rows[::-1]:
        if index not in found and not re.match(SUMMARY, next(filter(None, cells.row(index)))):
            break
        found.add(index)
    return np.array(sorted(found), int)
