"""A historian's long form: one row for each tag, time and value."""

import re
from collections.abc import Collection

import numpy as np
import pyarrow.compute as pc

from wwtp._errors import WwtpError, warn
from wwtp.tables._dates import distinct
from wwtp.tables._form import counted, quoted
from wwtp.tables._header import Heading
from wwtp.tables._numbers import Numbers, to_numbers
from wwtp.tables._spelling import folded
from wwtp.tables._table import Table
from wwtp.tables._units import parse_unit, split_unit

_TAG = r"(tag|point|item|variable|param(eter)?|signal|sensor|channel|analyte|determinand)(name|id|path)?|name"
_VALUE = r"v?value|val|result|reading|(mess)?wert|valeur|valor"
_UNIT = r"(eng(ineering)?)?units?|uom|einheit"
_QUALITY = r"quality|status"


class LongForm:
    """The tags of a table. It is ``certain`` if the header says so, and not just the table's shape."""

    def __init__(self, table: Table, tag: int, value: int, certain: bool) -> None:
        self.table, self.value, self.certain = table, value, certain
        names, which = distinct(table.column(tag))
        self._order = np.argsort(which, kind="stable")
        self._starts = np.concatenate([[0], np.cumsum(np.bincount(which))])
        self._groups = [group for group, name in enumerate(names) if name]
        self.tags = [Heading(name, split_unit(name)[1], (split_unit(name)[0],)) for name in names if name]
        if certain and "" in names:
            warn(f"{table.name}: left out {counted((which == names.index('')).sum(), 'row')} without a tag.")
        # Sorted once, so that the work does not grow with rows times tags.
        positions = {"value": value, "unit": _named(table, _UNIT), "quality": _named(table, _QUALITY)}
        self._sorted = {
            role: table.column(j).take(self._order) for role, j in positions.items() if j is not None
        }

    def read(self, tag: int) -> tuple[np.ndarray, Numbers]:
        """The rows of one tag, and their values."""
        group, heading = self._groups[tag], self.tags[tag]
        part = slice(self._starts[group], self._starts[group + 1])
        what = f"{self.table.name}: tag {quoted(heading.name)}"
        units = [heading.unit or self.table.headings[self.value].unit]
        if "unit" in self._sorted:
            units = [
                unit for unit in pc.unique(self._sorted["unit"][part]).to_pylist() if unit.strip("-")
            ] or units
        if len({parse_unit(unit) or folded(unit) for unit in units}) > 1:
            raise WwtpError(f"{what} is given in {' and '.join(map(quoted, units))}. Export it in one unit.")
        numbers = to_numbers(self.table, self._sorted["value"][part], what, units[0])
        if "quality" in self._sorted:
            bad = pc.starts_with(self._sorted["quality"][part], "bad", ignore_case=True).to_numpy()
            if count := int((bad & ~np.isnan(numbers.values)).sum()):
                numbers.left_out["bad quality"] += count
                numbers.values[bad] = np.nan
        return self._order[part], numbers


def _named(table: Table, pattern: str) -> int | None:
    names = (folded(split_unit(heading.name)[0]) for heading in table.headings)
    return next((position for position, name in enumerate(names) if re.fullmatch(pattern, name)), None)


def find_long_form(table: Table, time: Collection[int]) -> LongForm | None:
    tag, value = _named(table, _TAG), _named(table, _VALUE)
    if tag is not None and value is not None:
        return LongForm(table, tag, value, certain=True)
    others = [j for j, kind in enumerate(table.kinds) if j not in time and kind != "empty"]
    if len(others) == 2 and [table.kinds[j] for j in others] == ["text", "number"]:
        return LongForm(table, others[0], others[1], certain=not table.has_header and others[0] == 0)
    return None
