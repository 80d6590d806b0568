"""One file as named columns of text, and the finding of a column in it."""

import functools
import re
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wwtp._core.errors import WwtpError, counted, option, quoted, unknown_name, warn
from wwtp._core.spelling import DECIMAL_EVIDENCE, folded, plain
from wwtp._core.time_parser.columns_of_text import Columns, Heading
from wwtp.tables._files.cells import Cells
from wwtp.tables._files.decode import as_utf8, read_bytes
from wwtp.tables._files.delimited import split_text
from wwtp.tables._form import Form
from wwtp.tables._layout.body import data_rows
from wwtp.tables._layout.header import (
    Profile,
    find_names,
    find_profile,
    find_start,
    headings,
    spellings,
    unnumber_units,
)
from wwtp.tables._values.units import parse_unit

Column = str | int

_HEAD_CELLS = 200_000


class NoRowsError(WwtpError):
    """A file that holds nothing, or only headings."""


class Table(Columns):
    """The rows of data in a file. Cells stay text until a column is asked for."""

    def __init__(self, path: Path, form: Form) -> None:
        self.path, self.name, self.form = path, str(path), form
        self.date_order, self.timezone, self.earlier = form.date_order, form.timezone, form._earlier
        cells, sheets = _split(path, form)
        self._cells, self.separator = cells, cells.separator
        self.sheet, *self.other_sheets = sheets or [""]
        if form.sheet and self.sheet:
            self.name += f", sheet {quoted(self.sheet)}"
        filled = np.flatnonzero(cells.extents)
        if not len(filled):
            raise NoRowsError(f"{path} is empty. Export it again.")
        # What lies far above a header that the user names is no part of the table.
        skipped = max(int(np.searchsorted(cells.lines[filled], form.header or 0)) - 20, 0)
        filled = filled[skipped:]
        top = filled[: np.clip(_HEAD_CELLS // cells.widths.max(), 50, 1000)]
        head = [cells.row(index) for index in top]
        unnumber_units(head)
        profile = find_profile(head)
        if profile is None:
            remedy = f"If it does contain data, give {option('separator', 'MARK')}."
            raise NoRowsError(f"{path} has no rows of numbers or dates. {remedy}")
        names_at, start = self._locate(head, cells.lines[top].tolist(), profile)
        header = [] if names_at is None else head[names_at]
        width = Counter(map(len, head[start:])).most_common(1)[0][0]
        if self.separator is None:
            width = int(cells.extents[filled[names_at or 0 :]].max())
        elif header:
            if self.separator == " ":
                header[:] = _spaced_names(header, profile)
            width = len(header)
        self.has_header = names_at is not None
        self.headings, used = [Heading("") for _ in range(width)], 0
        if names_at is not None:
            self.headings, used = headings(head[:start], names_at, width)
        self.preamble = [" ".join(row) for row in head[: start if names_at is None else names_at]]
        if start > used:
            warn(
                f"{self.name}: left out {counted(skipped + start - used, 'line')} above the table, which "
                f"starts on line {cells.lines[filled[start if names_at is None else names_at]]}. "
                f"If the names are elsewhere, give {option('header', 'LINE')}."
            )
        self._rows = data_rows(cells, self.name, filled[start:], header, width, profile)
        if not len(self._rows):
            raise NoRowsError(f"{path} has no rows of data below its header. Export it again.")
        self.lines = cells.lines[self._rows]
        self._name_columns()

    def _locate(self, head: list[list[str]], lines: list[int], profile: Profile) -> tuple[int | None, int]:
        """The row of names, if any, and the first row of data."""
        if not self.form.header:
            start = find_start(head, profile)
            width = max(sum(map(bool, row)) for row in head[start : start + 20])
            names_at = find_names(head[:start], width)
            if self.separator == " ":  # A line of prose splits into many cells too: require one a column.
                nearest = range(max(start - 2, 0), start)
                fitting = [i for i in nearest if len(_spaced_names(head[i], profile)) == width]
                names_at = names_at if names_at in fitting else max(fitting, default=None)
            return (names_at if self.form.header is None else None), start
        if self.form.header not in lines[:-1]:
            raise WwtpError(
                f"{self.name}: line {self.form.header} is empty or has no data below it, so it cannot be the "
                "header. Count the lines from 1, or give 0 for a file without a header."
            )
        names_at = lines.index(self.form.header)
        below = range(names_at + 1, len(head))
        return names_at, next((i for i in below if profile.has_values(head[i])), names_at + 1)

    def _name_columns(self) -> None:
        # A table may stand anywhere on a sheet, and positions count from its own first column.
        self._margin = 0
        while self.separator is None and not self.headings[0].name and not self.sample(0):
            self._margin += 1
            del self.headings[0]
        counts = Counter(heading.name for heading in self.headings)
        self.unnamed = {j for j, heading in enumerate(self.headings) if not heading.name}
        for position, heading in enumerate(self.headings, 1):
            if not heading.name:
                heading.name = str(position)
            elif counts[heading.name] > 1:
                heading.name = f"{heading.name} #{position}"
            if self.sheet:
                heading.aliases += tuple(f"{self.sheet} {name}" for name in spellings(heading.name))

    def warn_of_sheets(self, read: Collection[str] = ()) -> None:
        if unread := ", ".join(repr(title) for title in self.other_sheets if title not in read):
            remedy = f"Choose one or several with {option('sheet', 'NAME')}."
            warn(f"{self.path}: read the sheet {self.sheet!r}, not {unread}. {remedy}")

    def column(self, position: int) -> pa.ChunkedArray:
        texts = self._cells.column(position + self._margin)
        first, last = self._rows[0], self._rows[-1]
        if last - first + 1 == len(self._rows):
            return texts[first : last + 1]
        return texts.filter(np.bincount(self._rows, minlength=len(texts)) > 0)

    @functools.cached_property
    def _sampled_rows(self) -> list[list[str]]:
        """Some rows from all over the table."""
        chosen = np.unique(np.linspace(0, len(self._rows) - 1, 40).astype(int))
        return [self._cells.row(index) for index in self._rows[chosen]]

    def sample(self, position: int) -> list[str]:
        at = position + self._margin
        if found := [row[at] for row in self._sampled_rows if at < len(row) and row[at]]:
            return found
        texts = self.column(position)
        return texts.filter(pc.not_equal(texts, ""))[:40].to_pylist()

    @functools.cached_property
    def decimal_marks(self) -> list[str]:
        """The decimal marks for which some cell of the table is clear evidence."""
        cells = {plain(cell) for row in self._sampled_rows for cell in row}
        shown = [mark for mark, proof in DECIMAL_EVIDENCE.items() if any(re.match(proof, c) for c in cells)]
        return shown or list(self.known.get("decimal", ""))

    def find(self, column: Column) -> int | None:
        """Where a column is, by its name or else by its position from 1."""
        if isinstance(column, str) and (named := match(column, self.headings, self.name)) is not None:
            return named
        text = str(column).strip()
        return int(text) - 1 if text.isdecimal() and 1 <= int(text) <= len(self.headings) else None

    def require(self, column: Column) -> int:
        if (position := self.find(column)) is None:
            raise no_such_column(column, [self], [heading.name for heading in self.headings])
        return position

    @property
    def used(self) -> list[int]:
        """The columns that have a name or any content."""
        return [j for j, kind in enumerate(self.kinds) if kind != "empty" or j not in self.unnamed]

    def describe(self, position: int) -> str:
        return f"{self.name}: column {quoted(self.headings[position].name)}"


def match(wanted: str, among: Sequence[Heading], file: str) -> int | None:
    """The heading with this very name, or else the one that differs only in spelling."""
    loose = {folded(wanted), folded(wanted.replace("!", ""))}  # A spreadsheet writes Sheet!Name.
    for agrees in (
        lambda heading: heading.name == wanted,
        lambda heading: wanted in heading.aliases,
        lambda heading: loose & set(map(folded, (heading.name, *heading.aliases))),
    ):
        found = [position for position, heading in enumerate(among) if agrees(heading)]
        if len(found) > 1:
            names = " or ".join(quoted(among[position].name) for position in found)
            raise WwtpError(f"{file}: {wanted!r} could be {names}. Give that name in full.")
        if found:
            return found[0]
    return None


def no_such_column(column: Column, tables: Sequence[Table], names: Sequence[str]) -> WwtpError:
    files = ", ".join(table.name for table in tables)
    if not any(table.has_header for table in tables) and all(name.isdecimal() for name in names):
        return WwtpError(
            f"{files}: there is no column {column!r}, and no header was found. "
            f"Give a position from 1 to {len(tables[0].headings)}, or {option('header', 'LINE')}."
        )
    shown = (name if name.isprintable() else repr(name) for name in dict.fromkeys(names))
    tags = " If it is a tag within a column, name that column 'Tag', and the one with its values 'Value'."
    texts = {
        h.name for each in tables for h, kind in zip(each.headings, each.kinds, strict=True) if kind == "text"
    }
    return WwtpError(f"{files}: {unknown_name(column, shown, 'column')}{tags * bool(texts & set(names))}")


def _split(path: Path, form: Form) -> tuple[Cells, list[str]]:
    data = read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        from wwtp.tables._files.workbook import split_workbook  # openpyxl is slow to import.

        return split_workbook(data, str(path), form.sheet)
    data = as_utf8(data, str(path), form.encoding)
    return split_text(data, str(path), form.separator), []


def _spaced_names(words: list[str], profile: Profile) -> list[str]:
    """The names in a header whose separator, the space, also occurs within names and stamps."""
    names: list[str] = []
    for word in words[words[0] == "#" or words[0].endswith(":") :]:
        if names and (word.startswith(("(", "[")) or ("/" in word and parse_unit(word))):
            names[-1] += f" {word}"
        else:
            names.append(word)
    if len(names) < len(profile.kinds) and profile.kinds[profile.key : profile.key + 2] == ["date", "clock"]:
        names.insert(profile.key + 1, "")
    return names
