"""Series and indexes as times. Text goes through the same parser as a file's."""

import contextlib
import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from wwtp._core.columns import numbers
from wwtp._core.errors import WwtpError
from wwtp._core.spelling import Kind
from wwtp._core.time_parser.columns_of_text import Columns, Heading
from wwtp._core.time_parser.finding import stated_unit, time_of_day
from wwtp._core.time_parser.times import Times
from wwtp._core.time_units import SECONDS_IN

REMEDY = "Drop any column that is not the time, or put the time in the index and use rename_axis('time')."


class Frame(Columns):
    """Series as the text that a file would hold. ``units`` are those that a file stated for them."""

    def __init__(self, series: list[pd.Series], units: dict[str, str]) -> None:
        self.series, names = series, [str(each.name or "index") for each in series]
        self.headings = [Heading(name, units.get(name) or stated_unit(name), text=name) for name in names]

    def column(self, position: int) -> pa.ChunkedArray:
        return pa.chunked_array([_texts(self.series[position])], pa.string())

    def sample(self, position: int) -> list[str]:
        filled = self.series[position].dropna()
        rows = np.linspace(0, len(filled) - 1, min(40, len(filled))).astype(int)
        return list(filter(None, _texts(filled.iloc[rows])))

    def kind_of(self, position: int) -> Kind:
        column = self.series[position]
        return "number" if column.dtype.kind in "iuf" and column.count() else super().kind_of(position)

    def numbers(self, position: int) -> tuple[Any, str]:
        values = pd.to_numeric(self.series[position], errors="coerce").to_numpy(float, na_value=np.nan)
        return np.where(np.isnan(values), np.nan, values), self.headings[position].unit

    def times(self, position: int, numeric_dates: bool) -> tuple[pd.Index, Times | None]:
        """The times in a column, and how they were read if they needed reading."""
        index = native(self.series[position])
        is_plain = index.dtype.kind == "m" or (index.dtype.kind in "iuf" and not numeric_dates)
        if is_plain or (index.dtype.kind == "M" and time_of_day(self, position) is None):
            return index, None
        times = Times(self, position, self.numbers, None if numeric_dates else "1")
        if (unknown := np.isnan(times.values)).any():
            row = int(np.argmax(unknown))
            if not (cell := self.column(position)[row].as_py()):
                raise WwtpError(f"Row {row + 1} has no time. Give it one, or drop the row.")
            raise WwtpError(
                f"{times.what} holds {cell!r}: its times are neither finite numbers nor dates in a known "
                f"spelling. Convert them with pandas.to_datetime(..., format=...). {REMEDY}"
            )
        if times.has_dates or index.dtype.kind not in "iuf":
            # The readings are not at hand here, so rows count as distinct.
            read = times.index(np.arange(len(index)), [np.arange(len(index))])
            is_duration = self.kinds[position] == "clock" and not times.has_dates
            index = (pd.to_timedelta(read, "s") if is_duration else read).rename(index.name)
        return index, times


def _texts(column: pd.Series) -> Any:
    """Without the ".0" of a whole number, and with the time of day that pandas omits from whole days."""
    texts = (native(column) if column.dtype.kind in "mM" else column).astype(pd.StringDtype())
    texts = texts.fillna("").str.strip().str.replace(r"^(\d+)\.0$", r"\1", regex=True)
    return texts.str.replace(r"^(-?\d+ days?)$", r"\1 00:00:00", regex=True).to_numpy(object)


def native(values: Any) -> pd.Index:
    """Stamps, durations and numbers in pandas' usual types. Text stays text."""
    index = values if isinstance(values, pd.Index) else pd.Index(values)
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if index.dtype.kind == "O" and index.nlevels == 1 and not isinstance(index.dtype, pd.StringDtype):
        index = index.astype(object).infer_objects()
    if index.dtype.kind in "mM":
        kind = pd.DatetimeIndex if index.dtype.kind == "M" else pd.TimedeltaIndex
        return index if isinstance(index, kind) else kind(index.array, name=index.name)
    if index.dtype.kind in "iuf":
        plain = isinstance(index.dtype, np.dtype) and index.dtype.kind != "u" and not index.hasnans
        return index if plain else pd.Index(numbers(index.to_series(), "time"), name=index.name)
    return index


def as_times(values: Any, numeric_dates: bool = False) -> pd.Index:
    """Times in any form as NumPy's numbers, a DatetimeIndex or a TimedeltaIndex."""
    index = native(values)
    if index.dtype.kind in "mMiuf" or index.nlevels > 1 or index.empty:
        return index
    return Frame([index.to_series()], {}).times(0, numeric_dates)[0]


def time_like(index: pd.Index, value: Any, unit: str | None) -> Any:
    """One time, of the kind that ``index`` has, or None. Among durations, a number is in ``unit``."""
    kind = index.dtype.kind
    with contextlib.suppress(TypeError, ValueError, AttributeError, OverflowError):
        has_unit = kind == "m" and re.search(r"\d ?[a-df-zA-Z]", str(value))  # As in "10h".
        time = pd.Timedelta(value) if has_unit else as_times([value], kind == "M")[0]
        if kind == "M":
            return time.tz_convert(index.tz) if time.tz else time.tz_localize(index.tz)
        if kind == "m":
            return (
                time
                if isinstance(time, pd.Timedelta)
                else pd.Timedelta(seconds=time * SECONDS_IN[unit or "s"])
            )
        return time if np.isfinite(time) else None
    return None
