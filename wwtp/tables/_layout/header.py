"""Where the data start, and what the rows above them call the columns."""

import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from wwtp._core.spelling import CONTENTS, VALUES, Kind, kind
from wwtp._core.time_parser.columns_of_text import Heading
from wwtp.tables._values.units import looks_like_unit, parse_unit, split_unit

SUMMARY = (
    r"(?i)^(grand |sub|monthly |daily )?(totals?|sum|summe|gesamt|mean|average|avg|mittel(wert)?"
    r"|moyenne|median|min(imum)?|max(imum)?|count|std\.? ?dev\w*|st\.? ?dev\w*|standard deviation)\W*$"
)
UNIT_LABEL = r"(?i:(eng(ineering|\.)? ?)?units?|uom|einheit):?"
# What a row of units may hold in place of one: a rule, its own label, or a USGS format such as 14n.
_NO_UNIT = rf"[-–=:+ ]+|{UNIT_LABEL}|\d+[sdn]"


@dataclass
class Profile:
    """The usual kind of each cell in a row of data, and the ``key`` column that best tells data from text."""

    kinds: list[Kind]
    key: int

    def has_values(self, row: list[str]) -> bool:
        cells = (cell for cell, usual in zip(row, self.kinds, strict=False) if usual in VALUES)
        return not is_words(cells)

    def key_kind(self, row: list[str]) -> Kind:
        return kind(row[self.key]) if self.key < len(row) else "empty"

    def fits(self, row: list[str]) -> bool:
        if self.key_kind(row) != self.kinds[self.key] or row[0].startswith("#"):
            return False
        if self.kinds[self.key] == "date":
            return len(row) > 1 or len(self.kinds) == 1
        expected = [*self.kinds, *["number"] * len(row)]
        found = [kind(cell) for cell, usual in zip(row, expected, strict=False) if cell and usual != "text"]
        return found.count("text") < len(found) / 2 and len(row) > min(1, len(self.kinds) - 1)


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))


def is_words(row: Iterable[str]) -> bool:
    """Whether no cell is a number, a date or a time of day."""
    return not any(kind(cell) in VALUES for cell in row)


def find_profile(rows: list[list[str]]) -> Profile | None:
    """The profile of the last rows of a sample, which lie below any title."""
    tail: list[list[Kind]] = []
    for row in reversed(rows):
        if not (is_words(row) or re.match(SUMMARY, row[0]) or row[0].startswith("#")):
            tail.append([kind(cell) for cell in row])
        # A full row of words is the header of a short table.
        elif len(tail) > 1 and is_words(row) and _filled(row) >= len(tail[-1]) > 1:
            break
        if len(tail) == 15:
            break
    if not tail:
        return None
    columns = [Counter(row[j] for row in tail if j < len(row)) for j in range(max(map(len, tail)))]
    kinds = [max(CONTENTS, key=column.__getitem__) for column in columns]

    def key_score(j: int) -> tuple[bool, int]:
        count = columns[j][kinds[j]] if kinds[j] in VALUES else 0
        return kinds[j] == "date" and count >= len(tail) / 2, min(count, len(tail) // 2 + 1)

    return Profile(kinds, max(range(len(kinds)), key=key_score))


def find_start(rows: list[list[str]], profile: Profile) -> int:
    """The first row of data."""
    fitting = (i for i, row in enumerate(rows) if profile.fits(row) and not _is_metadata(rows, i, profile))
    start = next(fitting, None)
    if start is None:
        return next(i for i, row in enumerate(rows) if not is_words(row))
    # Damaged rows just below the header are data too, and must be counted as such.
    top = start
    while top > 0 and (profile.has_values(rows[top - 1]) or is_gap(rows[top - 1])):
        top -= 1
    if top > 0 and _filled(rows[top - 1]) >= max(map(_filled, rows[top : start + 1])):
        return top
    while start > top and profile.key_kind(rows[start - 1]) in ("missing", profile.kinds[profile.key]):
        start -= 1
    # In a table of numbers, a row that lacks only its key is data too.
    if start > top and (profile.key_kind(rows[start - 1]), profile.kinds[profile.key]) == ("empty", "number"):
        start -= "text" not in map(kind, rows[start - 1])
    return start


def _is_metadata(rows: list[list[str]], index: int, profile: Profile) -> bool:
    """Whether a row such as ``Start,2024-03-12`` is the export's metadata, above a wider header."""
    widest = 0
    for row in rows[index : index + 15]:
        if is_words(row) and profile.key_kind(row) == "text" and _filled(row) > widest:
            above = rows[:index]
            return not any(is_words(other) and _filled(other) >= _filled(row) for other in above[-3:])
        widest = max(widest, _filled(row))
    return False


def _is_unit(cell: str) -> bool:
    return bool(re.fullmatch(_NO_UNIT, cell)) or looks_like_unit(cell)


def _is_units(row: list[str]) -> bool:
    has_compound = any("/" in cell and parse_unit(cell) for cell in row)
    return has_compound or sum(_is_unit(cell) for cell in row if cell) > _filled(row) / 2


def _is_only_units(row: list[str]) -> bool:
    """Whether a row is all units but for a label. One unit after a label is a fact, as in "MLSS,g/L"."""
    cells = list(filter(None, row[1:]))
    return all(map(_is_unit, cells)) and len(cells) >= (2 if row[0] and not _is_unit(row[0]) else 1)


def unnumber_units(rows: list[list[str]]) -> None:
    """Clear the index number of a row of units, which would otherwise be taken for data."""
    for above, row in itertools.pairwise(rows):
        if row[0] in ("0", "1") and is_words(above) and is_words(rest := row[1:]) and not is_gap(rest):
            row[0] = "" if _is_units(rest) else row[0]


def is_gap(row: list[str]) -> bool:
    """Whether a row holds only marks like ``Bad``. Dashes alone may be a row of units."""
    return any(cell.strip("-–") for cell in row) and all(kind(cell) in ("missing", "empty") for cell in row)


def find_names(above: list[list[str]], width: int) -> int | None:
    """Which of the rows above the data names the columns: the fullest that is not one of units."""
    last, filled = len(above) - 1, list(map(_filled, above))
    nearest = range(last, max(last - 4, -1), -1)
    wide = [i for i in nearest if filled[i] >= min(2, width) or filled[i] == len(above[i]) - 1 == 1]
    wide = [i for i in wide if i == last or is_words(above[i]) or filled[i] >= width]
    names = [i for i in wide if not (_is_units(above[i]) and i - 1 in wide and filled[i - 1] >= filled[i])]
    if names and re.fullmatch(r"(?i)(value){2,}", "".join(above[names[0]][1:])):  # No real names.
        names = [i for i in names if re.fullmatch(r"(?i)tag ?(names?)?:?", above[i][0])] or names
    return max(names, key=lambda i: min(filled[i], width), default=None)


def spellings(name: str) -> tuple[str, ...]:
    """A column's aliases: its name without the unit, or without the brackets at its end."""
    return name.rstrip("."), split_unit(name)[0], re.sub(r" ?(\([^()]*\)|\[[^\[\]]*\])$", "", name)


def _unit_in_cell(cell: str) -> str:
    text = re.sub(r"^[(\[](.*)[)\]]$", r"\1", cell).strip()
    return "" if re.fullmatch(_NO_UNIT, text) else text


def headings(above: list[list[str]], names_at: int, width: int) -> tuple[list[Heading], int]:
    """Each column's heading, and how many of the rows ``above`` the data went into them."""

    def padded(row: list[str]) -> list[str]:
        tidy = [unicodedata.normalize("NFC", " ".join(cell.split())) for cell in row]
        return (tidy + [""] * width)[:width]

    names, below = padded(above[names_at]), [padded(row) for row in above[names_at + 1 :]]
    names[0] = names[0].removeprefix("# ") if len(names[0]) > 2 else names[0]
    groups = padded(above[names_at - 1] if names_at and _filled(above[names_at - 1]) > 1 else [])
    units = next((row for row in below if _is_units(row)), [""] * width)
    higher = (row for row in reversed(above[max(names_at - 3, 0) : names_at]) if len(row) >= width)
    over = padded(next(filter(_is_only_units, higher), []))
    groups = [""] * width if groups == over else groups
    # Group names leave the corner above the time empty. A title or a fact starts there, or holds a number.
    has_groups = is_words(groups) and not (groups[0] and names[0])
    others = [row for row in below if row is not units and _filled(row) > 1]
    counts, group, found = Counter(names), "", []
    for j, name in enumerate(names):
        group = groups[j] or group
        stated, stated_above = _unit_in_cell(units[j]), _unit_in_cell(over[j])
        bare, unit = split_unit(name)
        # A remark such as "Capacity 12 MGD" or "MLSS (g/L):" is about something else.
        is_group = (has_groups or counts[name] > 1 or not name) and not re.search(r"\b\d+ [^\W\d]", group)
        labels = [*(row[j] for row in others), group * is_group]
        described = [split_unit(label)[1] for label in labels if not re.search(r"\d[.,]\d+ |:$", label)]
        places = [(stated, "the row of units"), *((each, "its heading") for each in (unit, *described))]
        places.append((stated_above, "the row of units"))
        unit, source = next((each for each in places if looks_like_unit(each[0])), places[0 if stated else 1])
        aliases = (name, *spellings(name), f"{group} {name}", f"{group} {bare}", groups[j])
        aliases += tuple(alias for row in others for alias in spellings(row[j]))
        if stated and name:
            aliases += (f"{name} ({stated})",)
        text = " ".join([name, units[j], *labels[:-1], groups[j] * has_groups, over[j]])
        if not name:
            name = groups[j]
        elif counts[name] > 1 and group:
            name = f"{group} {name}"
        found.append(Heading(name, unit, tuple(filter(str.strip, aliases)), text, source))
    grouped = any(heading.name != name for heading, name in zip(found, names, strict=True))
    return found, 1 + grouped + len(others) + any(units) + any(over)
