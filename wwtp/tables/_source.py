"""One file as a source of series on time, whether they are its columns or its tags."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from wwtp._core.errors import WwtpError
from wwtp.tables._form import quoted
from wwtp.tables._layout.header import Heading
from wwtp.tables._layout.long_form import LongForm, find_long_form
from wwtp.tables._layout.table import Column, Table, match, no_such_column
from wwtp.tables._merge import on_time
from wwtp.tables._values.numbers import Numbers, column_numbers
from wwtp.tables._values.spelling import folded
from wwtp.tables._values.times import Times, date_columns, is_paired, read_times


@dataclass
class Series:
    """A column or a tag: its values, and the ``rows`` of ``times`` that they belong to, or None for all."""

    name: str
    numbers: Numbers
    times: Times
    rows: np.ndarray | None = None

    @property
    def has_values(self) -> bool:
        return not np.isnan(self.numbers.values).all()

    @property
    def what(self) -> str:
        return f"{self.times.table.name}: {'column' if self.rows is None else 'tag'} {quoted(self.name)}"


class Source:
    def __init__(self, table: Table, time: int, time_unit: str | None = None) -> None:
        self.table = table
        self.paired = is_paired(table)
        self.times = read_times(table, time, time_unit, sparse=self.paired)
        self.long = find_long_form(table, self.times.positions)
        taken = date_columns(table) if self.paired else self.times.positions
        self.positions = [j for j in table.used if j not in taken]

    @property
    def headings(self) -> list[Heading]:
        if self.long:
            return self.long.tags
        return [self.table.headings[position] for position in self.positions]

    def column(self, position: int) -> Series:
        table, times = self.table, self.times
        if self.paired:
            own = max(j for j in date_columns(table) if j < position)
            times = times if own in times.positions else read_times(table, own, None, sparse=True)
        return Series(table.headings[position].name, column_numbers(table, position), times)

    def tag(self, long: LongForm, number: int) -> Series:
        rows, numbers = long.read(number)
        return Series(long.tags[number].name, numbers, self.times, rows)

    @functools.cached_property
    def _possible_tags(self) -> LongForm | None:
        return self.long or find_long_form(self.table, self.times.positions, guess=True)

    def named(self, name: str) -> Series | None:
        """The column or tag of this name."""
        number = match(name, self.headings, self.table.name)
        if number is None:
            return None
        return self.tag(self.long, number) if self.long else self.column(self.positions[number])

    def find(self, column: Column) -> Series | None:
        """As `named`, or else by position, or by the name of a file that holds only one series."""
        if isinstance(column, str) and (series := self.named(column)):
            return series
        table, position = self.table, self.table.find(column)
        if position is not None:
            return self._at(position)
        long = self._possible_tags
        if long and (number := match(str(column), long.tags, table.name)) is not None:
            return self.tag(long, number)
        is_file = folded(str(column)) in (folded(table.path.stem), folded(table.path.name))
        return self.everything()[0] if is_file and len(self.headings) == 1 else None

    def require(self, column: Column) -> Series:
        if (series := self.find(column)) is None:
            raise no_such_column(column, [self.table], [heading.name for heading in self.headings])
        return series

    def _at(self, position: int) -> Series:
        what = self.table.describe(position)
        if position in self.times.positions or self.table.kinds[position] == "date":
            raise WwtpError(f"{what} is the time. Choose a column of values.")
        if self.long is None or position != self.long.value:
            return self.column(position)
        if len(self.long.tags) != 1:
            raise WwtpError(
                f"{what} holds the values of {len(self.long.tags)} tags. "
                f"Name one of them instead: {', '.join(quoted(tag.name) for tag in self.long.tags[:30])}."
            )
        return self.tag(self.long, 0)

    def everything(self) -> Sequence[Series]:
        if self.long:
            return [self.tag(self.long, number) for number in range(len(self.long.tags))]
        return [self.column(position) for position in self.positions]

    def frames(self, chosen: Mapping[str, Series]) -> list[tuple[str, pd.DataFrame]]:
        """The series under new names, in one frame for each set of stamps."""
        groups: dict[tuple[int, int], dict[str, Series]] = {}
        for name, series in chosen.items():
            groups.setdefault((id(series.times), id(series.rows)), {})[name] = series
        frames = []
        for group in groups.values():
            first = next(iter(group.values()))
            columns = {name: series.numbers.values for name, series in group.items()}
            frames.append((self.table.name, on_time(first.times, first.rows, columns)))
        return frames
