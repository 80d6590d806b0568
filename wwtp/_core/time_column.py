"""The time of a DataFrame: its index, or a column. Loads neither SymPy nor Numba."""

import contextlib
import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api.types import is_integer_dtype, is_numeric_dtype

from wwtp._core.columns import numbers
from wwtp._core.errors import WwtpError, warn
from wwtp._core.provenance import conversion, described
from wwtp._core.time_parser.columns_of_text import Columns, Earlier, Heading
from wwtp._core.time_parser.finding import (
    candidates,
    chosen,
    is_split,
    names_time,
    stated_unit,
    time_of_day,
    words,
)
from wwtp._core.time_parser.times import Times
from wwtp._core.time_units import SECONDS_IN, seconds_in

_REMEDY = "Drop any column that is not the time, or put the time in the index and use rename_axis('time')."
_FIRST_RUN = Earlier()


class _Frame(Columns):
    """Series as the text that a file would hold."""

    def __init__(self, series: list[pd.Series], units: dict[str, str], earlier: Earlier) -> None:
        self.series, self.earlier = series, earlier
        names = [str(each.name or "index") for each in series]
        self.headings = [Heading(name, units.get(name) or stated_unit(name)) for name in names]
        for heading in self.headings:
            heading.text = f"{heading.name} ({heading.unit})" if heading.name in units else heading.name

    def column(self, position: int) -> pa.ChunkedArray:
        return pa.chunked_array([_texts(self.series[position])], pa.string())

    def sample(self, position: int) -> list[str]:
        filled = self.series[position].dropna()
        rows = np.unique(np.linspace(0, len(filled) - 1, min(40, len(filled))).astype(int))
        return list(filter(None, _texts(filled.iloc[rows])))

    def numbers(self, position: int) -> tuple[Any, str]:
        values = pd.to_numeric(self.series[position], errors="coerce").to_numpy(float, na_value=np.nan)
        return np.where(np.isnan(values), np.nan, values), self.headings[position].unit


def _texts(column: pd.Series) -> Any:
    """Without the ".0" of a whole number, and with the time of day that pandas omits from whole days."""
    texts = (_native(column).to_series() if column.dtype.kind in "mM" else column).astype("string").fillna("")
    texts = texts.str.strip().str.replace(r"^(\d+)\.0$", r"\1", regex=True)
    return texts.str.replace(r"^(-?\d+ days?)$", r"\1 00:00:00", regex=True).to_numpy(object)


def _native(values: Any) -> pd.Index:
    """Stamps, durations and numbers in pandas' usual types. Text is left as it is."""
    index = values if isinstance(values, pd.Index) else pd.Index(values)
    if index.dtype.kind == "O" and index.nlevels == 1 and not isinstance(index.dtype, pd.StringDtype):
        index = (
            index.to_timestamp()
            if isinstance(index, pd.PeriodIndex)
            else index.astype(object).infer_objects()
        )
    if index.dtype.kind in "mM":
        kind = pd.DatetimeIndex if index.dtype.kind == "M" else pd.TimedeltaIndex
        return index if isinstance(index, kind) else kind(index.array, name=index.name)
    plain = isinstance(index.dtype, np.dtype) and index.dtype.kind != "u" and not index.hasnans
    if index.dtype.kind in "iuf" and not plain:
        return pd.Index(numbers(index.to_series(), "time"), name=index.name)
    return index


def as_times(values: Any) -> pd.Index:
    """Times in any form as NumPy's numbers, a DatetimeIndex or a TimedeltaIndex."""
    index = _native(values)
    if index.dtype.kind in "mMiuf" or index.nlevels > 1 or index.empty:
        return index
    return _read(_Frame([index.to_series()], {}, _FIRST_RUN), 0, None, [])[0]


def time_like(index: pd.Index, value: Any, unit: str | None) -> Any:
    """One time, of the kind that ``index`` has, or None. Among durations, a number is in ``unit``."""
    with contextlib.suppress(TypeError, ValueError, AttributeError, OverflowError):
        if isinstance(index, pd.TimedeltaIndex) and re.search(r"\d ?[a-df-zA-Z]", str(value)):
            value = pd.Timedelta(value)
        is_date = isinstance(index, pd.DatetimeIndex)
        time = _read(_Frame([pd.Series([value])], {}, _FIRST_RUN), 0, "s" if is_date else None, [])[0][0]
        if isinstance(index, pd.TimedeltaIndex) and not isinstance(time, pd.Timedelta):
            time = pd.Timedelta(seconds=time * SECONDS_IN[unit or "s"])
        if is_date:
            time = time.tz_convert(index.tz) if time.tz else time.tz_localize(index.tz)
        if abs(time - index[0]) < (np.inf if is_numeric_dtype(index) else pd.Timedelta.max):
            return time
    return None


def by_time(
    table: Any, own: Collection[str], unit: str | None, what: str = "data", earlier: Earlier = _FIRST_RUN
) -> pd.DataFrame:
    """``table`` indexed by its time. A time column replaces an index of row numbers or labels.

    Columns named in ``own``, the model's quantities, are never the time. A column's numbers are converted
    to ``unit`` if its name states another.
    """
    if not isinstance(table, pd.DataFrame):
        raise WwtpError(f"{what} is a {type(table).__name__}. Give a pandas DataFrame with its times.")
    index = _native(table.index)
    places = [place for place, name in enumerate(table.columns) if str(name) not in own]
    if table.empty or index.nlevels > 1 or (not places and index.dtype.kind in "mMiuf"):
        return _on_index(table, index, unit)
    series = [table.iloc[:, place] for place in places]
    if index.dtype.kind not in "iuf":
        series, places = [index.to_series(), *series], [-1, *places]
    frame = _Frame(series, table.attrs.get("units", {}), earlier)
    is_named = names_time(index.name)
    if places[0] < 0 and (is_named or frame.kinds[0] in ("date", "clock")):
        found, is_clear = [0], True
    else:
        found, is_clear = ([], True) if is_named else candidates(frame)
    if not found or (index.dtype.kind in "mM" and time_of_day(frame, 0) is None):
        return _on_index(table, index, unit)
    if is_numeric_dtype(index) and not (is_integer_dtype(index) and index.name in (None, "", "index")):
        # The index is the time. If it holds floats, only a column named t or time must agree with it.
        for position in found:
            if is_integer_dtype(index) or re.match(r"(t|time)\b", words(series[position].name)):
                which = f"The index and the column {series[position].name!r}"
                _check_agreement(index, _read(frame, position, unit, [])[0], which, unit)
        return _on_index(table, index, unit)
    if frame.kinds[found[0]] != "date" and (len(found) > 1 or is_split(frame, found[0])):
        raise WwtpError(
            f"The columns {[series[j].name for j in found]} could each be the time, or a part of it. {_REMEDY} "
            "If they are parts of a date, join them with pandas.to_datetime."
        )
    position = chosen(frame, found, is_clear, _REMEDY)
    values = [column.to_numpy(float, na_value=np.nan) for _, column in table.select_dtypes("number").items()]
    index, used, facts = _read(frame, position, unit, values)
    name = series[position].name
    for j in set(range(len(series))) - set(used):
        if places[position] >= 0 and frame.kinds[j] == "number" and words(series[j].name) in ("t", "time"):
            _check_agreement(
                index, _read(frame, j, unit, [])[0], f"The columns {name!r} and {series[j].name!r}", unit
            )
    if places[position] >= 0 and index.nunique() == 1 < len(index):
        raise WwtpError(f"{name!r} looks like the time, but is the same in every row. {_REMEDY}")
    if places[position] >= 0 and is_clear and index.nunique() < len(index) / 4:
        warn(f"The column {name!r} was taken as the time, though most of its rows repeat a time. {_REMEDY}")
    kept = sorted(set(range(table.shape[1])) - {places[j] for j in used})
    timed = table.iloc[:, kept].set_axis(index)
    timed = (
        timed[index.notna()] if getattr(index, "tz", None) and frame.series[used[0]].notna().all() else timed
    )
    # An export with the newest row first.
    timed = (
        timed.iloc[::-1]
        if index.dtype.kind == "M" and index[0] > index[-1] and index.is_monotonic_decreasing
        else timed
    )
    timed.attrs = {"provenance": [described(None, [timed.index], unit or "", **facts)]}
    return timed


def _read(
    frame: _Frame, position: int, unit: str | None, values: list[Any]
) -> tuple[pd.Index, list[int], dict[str, Any]]:
    """The times in a column, the columns that went into them, and facts for the provenance."""
    index, heading = _native(frame.series[position]), frame.headings[position]
    if index.dtype.kind == "m" or (index.dtype.kind == "M" and time_of_day(frame, position) is None):
        return index, [position], {"time_column": heading.name}
    # With no unit of time to convert them to, numbers are never taken as dates.
    times = Times(frame, position, frame.numbers, "1" if unit is None else None)
    facts = {"time_column": times.name, "inferred": times.inferred()}
    known = np.flatnonzero(~np.isnan(times.values))
    if len(known) < len(index):
        row = int(np.argmax(np.isnan(times.values)))
        cell = frame.column(position)[row].as_py()
        raise WwtpError(
            f"{times.what} holds {cell!r}, but times are neither finite numbers nor dates in a known spelling. "
            f"Convert it with pandas.to_datetime(..., format=...). {_REMEDY}"
            if cell
            else f"Row {row + 1} has no time. Give it one, or drop the row."
        )
    if times.has_dates:
        return times.index(known, values).rename(index.name), times.positions, facts
    if frame.kinds[position] == "clock":
        return pd.to_timedelta(times.values, "s").rename(index.name), times.positions, facts
    index = index if index.dtype.kind in "iuf" else pd.Index(times.values, name=index.name)
    if not (heading.unit and unit):
        return index, times.positions, facts
    if (seconds := seconds_in(heading.unit)) is None:
        raise WwtpError(
            f"The numbers in {heading.name!r} cannot be converted to {unit}. Name the column with its unit, "
            "as 'time (s)' with s, min, h, d or week, or make time stamps of it with pandas.to_datetime."
        )
    if seconds != SECONDS_IN[unit]:
        index = (index.astype(float) * seconds / SECONDS_IN[unit]).rename("time")
        facts["conversions"] = [conversion("time", heading.name, heading.unit, unit, heading.unit_source)]
    return index, times.positions, facts


def _on_index(table: pd.DataFrame, index: pd.Index, unit: str | None) -> pd.DataFrame:
    stated = stated_unit(index.name) if is_numeric_dtype(index) else ""
    # Arithmetic keeps an index's name, so its numbers may have been converted already.
    if unit and SECONDS_IN.get(stated, SECONDS_IN[unit]) != SECONDS_IN[unit]:
        warn(
            f"The index {index.name!r} is taken to be in {unit}. To have it converted, make it a column with "
            "reset_index(). If it has been converted, use rename_axis('time')."
        )
    return table if index is table.index else table.set_axis(index)


def _check_agreement(one: pd.Index, other: pd.Index, which: str, unit: str | None) -> None:
    since = [each - each.min() for each in (one, other)]
    one, other = (
        each if is_numeric_dtype(each) else each.total_seconds() / SECONDS_IN[unit or "s"] for each in since
    )
    if (np.abs(one - other) > 0.01 * other.max()).any():
        raise WwtpError(f"{which} give different times. {_REMEDY}")
