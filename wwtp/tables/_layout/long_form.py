"""A historian's long format: one row for each tag, time and value."""

import itertools
import re
import unicodedata
from collections.abc import Collection

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from wwtp._core.errors import WwtpError, counted, quoted, warn
from wwtp._core.spelling import folded
from wwtp._core.time_parser.columns_of_text import Heading, distinct
from wwtp.tables._layout.header import spellings
from wwtp.tables._layout.table import Table
from wwtp.tables._values.numbers import ROLES, Series, to_series
from wwtp.tables._values.units import looks_like_unit, split_unit

_TAG = r"(tag|point|item|var(iable)?|param(eter)?|signal|sensor|channel|analyte|determinand)(name|id|path)?"
_TAG += "|name"
_VALUE = r"(v|var|tag|real|float|num(eric)?)?value|val|result|reading|(mess)?wert|valeur|valor"
_PLACE = r"(sampl(e|ing))?(location|site|station)(name|id)?|sampl(e|ing)point"


class LongForm:
    """The tags of a table, and the rows of each."""

    def __init__(self, table: Table, tag: int, value: int) -> None:
        self.table, self.value = table, value
        texts, place = table.column(tag), _named(table, _PLACE)
        if place is not None:  # If a tag has several places, prefix them: "inlet COD", "outlet COD".
            placed = pc.utf8_trim(pc.binary_join_element_wise(table.column(place), texts, " "), " ")
            texts = placed if len(pc.unique(placed)) > len(pc.unique(texts)) else texts
        names, which = _tags(table, texts)
        self._order = np.argsort(which, kind="stable")
        ends = itertools.pairwise([0, *np.cumsum(np.bincount(which))])
        self._parts = [slice(*part) for name, part in zip(names, ends, strict=True) if name]
        self.tags = [Heading(tag, split_unit(tag)[1], spellings(tag)) for tag in names if tag]
        if "" in names:
            warn(f"{table.name}: left out {counted((which == names.index('')).sum(), 'row')} without a tag.")
        # Sorted once, so that the work does not grow with rows times tags.
        positions = {role: j for role, name in ROLES.items() if (j := _named(table, name)) is not None}
        self._sorted = {role: table.column(j).take(self._order) for role, j in positions.items()}
        self._values = table.column(value).take(self._order)
        self.positions = {tag, place, value, *positions.values()}

    def read(self, tag: int) -> Series:
        """The values of one tag, with their rows."""
        part, heading = self._parts[tag], self.tags[tag]
        what = f"{self.table.name}: tag {quoted(heading.name)}"
        if (unit := self.table.headings[self.value].unit) and not looks_like_unit(heading.unit):
            heading = Heading(heading.name, unit)
        beside = {role: column[part] for role, column in self._sorted.items()}
        series = to_series(self.table, self._values[part], heading, what, beside)
        if " and " in series.unit:
            raise WwtpError(f"{what} is given in {series.unit}. Export it in one unit.")
        series.rows = self._order[part]
        return series


def _tags(table: Table, texts: pa.ChunkedArray) -> tuple[list[str], np.ndarray]:
    """The tags, and which one each row has. Those typed in another letter case count as one."""
    typed, which = distinct(texts)
    first: dict[str, str] = {}
    tags = [first.setdefault(unicodedata.normalize("NFKC", tag).casefold().rstrip("."), tag) for tag in typed]
    if others := [(spelling, tag) for spelling, tag in zip(typed, tags, strict=True) if spelling != tag]:
        warn(
            f"{table.name}: took {' and '.join(map(quoted, others[0]))} for "
            f"one tag ({counted(len(others), 'such spelling')}). Rename one if they differ."
        )
    return list(first.values()), pd.factorize(np.array(tags, object))[0][which]


def _named(table: Table, pattern: str) -> int | None:
    names = (folded(split_unit(heading.name)[0]) for heading in table.headings)
    return next((position for position, name in enumerate(names) if re.fullmatch(pattern, name)), None)


def is_long(table: Table) -> bool:
    """Whether the header names a column of tags and one of values."""
    return _named(table, _TAG) is not None and _named(table, _VALUE) is not None


def find_long_form(table: Table, time: Collection[int], *, guess: bool = False) -> LongForm | None:
    """With ``guess``, any table of time, text and one column of values will do, whatever its header says."""
    tag, value = _named(table, _TAG), _named(table, _VALUE)
    if tag is None or value is None:
        taken = {*time, *(_named(table, name) for name in (*ROLES.values(), _PLACE))}
        others = [(j, kind) for j, kind in enumerate(table.kinds) if j not in taken]
        texts, values = ([j for j, kind in others if kind == wanted] for wanted in ("text", "number"))
        values = values if value is None else [value]
        if not (texts and len(values) == 1 and (guess or (texts == [0] and not table.has_header))):
            return None
        tag, value = texts[0] if tag is None else tag, values[0]
    return LongForm(table, tag, value)
