"""One file as a source of series on time, whether they are its columns or its tags."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from wwtp._core.errors import WwtpError, quoted
from wwtp._core.provenance import conversion, described
from wwtp._core.spelling import folded
from wwtp._core.time_parser.finding import date_columns
from wwtp._core.time_parser.times import Times
from wwtp.tables._layout.long_form import LongForm, find_long_form
from wwtp.tables._layout.table import Column, Table, match, no_such_column
from wwtp.tables._merge import on_time
from wwtp.tables._values.numbers import Series, column_series
from wwtp.tables._values.time_reading import checked_times, is_paired, read_times
from wwtp.tables._values.units import convert, parse_unit


class Source:
    """A table, its ``times``, and the ``headings`` of its series."""

    def __init__(self, table: Table, times: Times) -> None:
        self.table = table
        self.paired = is_paired(table)
        self.times = checked_times(table, times)
        self.long = find_long_form(table, self.times.positions)
        taken = date_columns(table) if self.paired else self.times.positions
        self.positions = [j for j in table.used if j not in taken]
        self.headings = self.long.tags if self.long else [table.headings[j] for j in self.positions]
        self.conversions: list[dict[str, str]] = []
        self._own_times: dict[str, Times] = {}  # Of the paired columns that have been read, by name.

    def _column(self, position: int) -> Series:
        if self.paired:
            own = max(j for j in date_columns(self.table) if j < position)
            if own not in self.times.positions:
                times = checked_times(self.table, read_times(self.table, own))
                self._own_times[self.table.headings[position].name] = times
        return column_series(self.table, position)

    def _series(self, number: int) -> Series:
        return self.long.read(number) if self.long else self._column(self.positions[number])

    @functools.cached_property
    def _possible_tags(self) -> LongForm | None:
        return self.long or find_long_form(self.table, self.times.positions, guess=True)

    def named(self, name: str) -> Series | None:
        """The column or tag of this name."""
        number = match(name, self.headings, self.table.name)
        return None if number is None else self._series(number)

    def find(self, column: Column) -> Series | None:
        """As `named`, or else by position, or by the name of a file that holds only one series."""
        if isinstance(column, str) and (series := self.named(column)):
            return series
        table, position = self.table, self.table.find(column)
        if position is not None:
            return self._at(position)
        long = self._possible_tags
        if long and (number := match(str(column), long.tags, table.name)) is not None:
            return long.read(number)
        is_file = folded(str(column)) in (folded(table.path.stem), folded(table.path.name))
        return self._series(0) if is_file and len(self.headings) == 1 else None

    def require(self, column: Column) -> Series:
        if (series := self.find(column)) is None:
            raise no_such_column(column, [self.table], [heading.name for heading in self.headings])
        return series

    def _at(self, position: int) -> Series:
        what = self.table.describe(position)
        if position in self.times.positions or self.table.kinds[position] == "date":
            raise WwtpError(f"{what} is the time. Choose a column of values.")
        if self.long is None or position != self.long.value:
            return self._column(position)
        if len(self.long.tags) != 1:
            raise WwtpError(
                f"{what} holds the values of {len(self.long.tags)} tags. "
                f"Name one of them instead: {', '.join(quoted(tag.name) for tag in self.long.tags[:30])}."
            )
        return self.long.read(0)

    def everything(self) -> list[Series]:
        return [self._series(number) for number in range(len(self.headings))]

    def frames(self, chosen: Mapping[str, Series]) -> list[tuple[str, pd.DataFrame]]:
        """The series under new names, in one frame for each set of stamps."""
        groups: dict[tuple[Times, int], tuple[np.ndarray | None, dict[str, np.ndarray]]] = {}
        for name, series in chosen.items():
            times = self._own_times.get(series.name, self.times)
            _, columns = groups.setdefault((times, id(series.rows)), (series.rows, {}))
            columns[name] = series.values
        return [(self.table.name, on_time(times, *group)) for (times, _), group in groups.items()]

    def convert(self, series: Series, name: str, wanted: str) -> np.ndarray:
        """The values in the ``wanted`` unit. The conversion is noted for the provenance."""
        if parse_unit(series.unit) and parse_unit(wanted) and series.unit != wanted:
            self.conversions.append(conversion(name, series.name, series.unit, wanted, series.unit_source))
        return convert(series.values, series.unit, wanted, series.what, name)

    def provenance(self, indexes: list[pd.Index], read: Iterable[Series]) -> dict[str, Any]:
        """What was understood of this file. The series that were ``read`` have the times ``indexes``."""
        units = self.table.known.get("units", {}) | {
            each.name: each.unit for each in read if parse_unit(each.unit)
        }
        inferred = self.times.inferred() | {"decimal": "".join(self.table.decimal_marks), "units": units}
        facts = {"time_column": self.times.name, "conversions": self.conversions, "inferred": inferred}
        return described(self.table.name, indexes, self.times.unit, **facts)
