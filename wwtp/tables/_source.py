"""One file as a source of series on time, whether they are its columns or its tags."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from wwtp._errors import WwtpError
from wwtp.tables._form import quoted
from wwtp.tables._header import Heading
from wwtp.tables._long import find_long_form
from wwtp.tables._merge import on_time
from wwtp.tables._numbers import Numbers, to_numbers
from wwtp.tables._spelling import folded
from wwtp.tables._table import Column, Table, match
from wwtp.tables._times import Times, date_columns, is_paired, read_times


@dataclass
class Series:
    """A column or a tag: its values, and the ``rows`` of ``times`` that they belong to, or None for all."""

    name: str
    numbers: Numbers
    times: Times
    rows: np.ndarray | None = None

    @property
    def what(self) -> str:
        return f"{self.times.table.name}: {'column' if self.rows is None else 'tag'} {quoted(self.name)}"


class Source:
    def __init__(self, table: Table, time: int, time_unit: str | None = None) -> None:
        self.table = table
        self.paired = is_paired(table)
        self.times = read_times(table, time, time_unit, sparse=self.paired)
        self.long = find_long_form(table, self.times.positions)
        self.is_long = self.long is not None and self.long.certain
        taken = date_columns(table) if self.paired else self.times.positions
        self.positions = [
            j
            for j, kind in enumerate(table.kinds)
            if j not in taken and (kind != "empty" or j not in table.unnamed)
        ]

    @property
    def headings(self) -> list[Heading]:
        if self.long is not None and self.is_long:
            return self.long.tags
        return [self.table.headings[position] for position in self.positions]

    def column(self, position: int) -> Series:
        table, times = self.table, self.times
        if self.paired:
            own = max(j for j in date_columns(table) if j < position)
            times = times if own in times.positions else read_times(table, own, None, sparse=True)
        heading = table.headings[position]
        return Series(
            heading.name,
            to_numbers(table, table.column(position), table.describe(position), heading.unit),
            times,
        )

    def tag(self, number: int) -> Series:
        assert self.long is not None
        rows, numbers = self.long.read(number)
        return Series(self.long.tags[number].name, numbers, self.times, rows)

    def find(self, column: Column, *, by_name_only: bool = False) -> Series | None:
        """A series by its tag, its column, or the name of a file that holds only one."""
        table, long = self.table, self.long
        position = table.find(column)
        may_be_tag = isinstance(column, str) and (self.is_long or position is None)
        if long and may_be_tag and (number := match(str(column), long.tags, table.name)) is not None:
            return self.tag(number)
        is_file = folded(str(column)) in (folded(table.path.stem), folded(table.path.name))
        if position is None and is_file and len(self.headings) == 1:
            position = long.value if long and self.is_long else self.positions[0]
        if position is None or (by_name_only and (position not in self.positions or self.is_long)):
            return None
        if position not in self.positions:
            raise WwtpError(
                f"{table.describe(position)} is the time, or is empty. Choose a column of values."
            )
        if long is None or not self.is_long or position != long.value:
            return self.column(position)
        if len(long.tags) != 1:
            raise WwtpError(
                f"{table.describe(position)} holds the values of {len(long.tags)} tags. "
                f"Name one of them instead: {', '.join(quoted(tag.name) for tag in long.tags[:30])}."
            )
        return self.tag(0)

    def everything(self) -> Sequence[Series]:
        if self.is_long:
            return [self.tag(number) for number in range(len(self.headings))]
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
