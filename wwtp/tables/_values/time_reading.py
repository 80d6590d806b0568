"""The time column of a file, with its options and its rows that have no time."""

from collections.abc import Sequence

import numpy as np
import pyarrow.compute as pc

from wwtp._core.errors import WwtpError, counted, option, quoted, warn
from wwtp._core.time_parser.finding import candidates, chosen, is_split, stated_unit
from wwtp._core.time_parser.times import Times
from wwtp.tables._layout.table import Column, Table
from wwtp.tables._values.numbers import column_series
from wwtp.tables._values.units import measures, split_unit


def find_time(table: Table, wanted: Sequence[Column]) -> int | None:
    """The first column of ``wanted`` that the table has, or else the one that looks like its time."""
    for column in wanted:
        if (position := table.find(column)) is not None:
            return position
    found, is_clear = candidates(table)
    if not found or is_split(table, found[0]):
        # Elsewhere than in the first column, T is a temperature.
        return 0 if table.headings[0].name == "T" and not table.headings[0].unit else None
    remedy = f"Choose with {option('time', 'COLUMN')}."
    return found[0] if is_paired(table) else chosen(table, found, is_clear, remedy)


def is_paired(table: Table) -> bool:
    """Whether each column of values has its own column of stamps, as a trend display exports them."""
    kinds = ["number" if kind == "missing" else kind for kind in table.kinds if kind != "empty"]
    return len(kinds) >= 4 and kinds == ["date", "number"] * (len(kinds) // 2)


def read_times(table: Table, position: int, unit: str | None = None) -> Times:
    def numbers(position: int) -> tuple[np.ndarray, str]:
        series = column_series(table, position)
        stated = (series.unit, split_unit(series.name, "s")[1], stated_unit(series.name))
        return series.values, next((each for each in stated if measures(each, "s")), series.unit)

    return Times(table, position, numbers, unit)


def checked_times(table: Table, times: Times) -> Times:
    """Warn of rows that have no time. A paired column's empty cells get no warning."""
    unknown = np.isnan(times.values)
    if not unknown.any():
        return times
    texts = [table.column(position) for position in times.positions]
    written = pc.not_equal(texts[0], "").to_numpy()
    first = int(np.argmax(unknown & written if (unknown & written).any() else unknown))
    example = f"line {table.lines[first]}: {quoted(' '.join(each[first].as_py() for each in texts))}"
    if unknown.all() or (unknown & written).sum() > written.sum() / 2:
        raise WwtpError(
            f"{times.what} does not hold times ({example}). Name the right one with "
            f"{option('time', 'COLUMN')}, or write dates like 2024-01-31 13:45."
        )
    if lost := (unknown & written if is_paired(table) else unknown).sum():
        warn(f"{times.what}: left out {counted(lost, 'row')} without a readable time ({example}).")
    return times
