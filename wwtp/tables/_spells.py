"""Stretches of a record's time: a spell that the user names, and the steps over which rows are averaged."""

from typing import Any

import numpy as np
import pandas as pd

from wwtp._arrays import Mask
from wwtp._core.errors import WwtpError
from wwtp._core.time_parser.frame import time_like
from wwtp._core.time_units import SECONDS

# A time that is a number counts as on the edge of a spell or a step if only round-off separates them.
_ROUND_OFF = 1e-9


def within_spell(index: pd.Index, spell: str, unit: str | None) -> Mask:
    """Whether each time lies in ``START..END``, or in one repetition of ``START..END every PERIOD``.

    A date with no time of day stands for that whole day, and a spell recurs by the local clock.
    """
    ends, recurs, period = (part.strip() for part in spell.partition("every"))
    first, _, last = (part.strip() for part in (ends if ".." in ends else f"{ends}..{ends}").partition(".."))
    start, end = (time_like(index, each, unit) for each in (first, last))
    if isinstance(end, pd.Timestamp) and ":" not in last and end == end.normalize():
        end += pd.DateOffset(days=1, microseconds=-1)
    if start is None or end is None or not start <= end:
        example = f"{index[0]}..{index[min(1, len(index) - 1)]}"
        raise WwtpError(
            f"The spell {spell!r} is not two times in order. Write both in full, like '{example}'."
        )
    if not recurs:
        return np.asarray((index >= start) & (index <= end))
    length = _duration(index, f"1{period}" if period.isalpha() else period, unit, f"The period of {spell!r}")
    if isinstance(index, pd.DatetimeIndex):
        index, start, end = (each.tz_localize(None) for each in (index, start, end))
    if end - start >= length:
        raise WwtpError(
            f"The spell {spell!r} lasts as long as its period. Give the end of its first repetition."
        )
    cycles = np.asarray((index - start) / length) + _ROUND_OFF
    return (cycles >= 0) & (cycles % 1 <= (end - start) / length + 2 * _ROUND_OFF)


def averaged(table: pd.DataFrame, step: Any, unit: str | None, seen_until: Any = None) -> pd.DataFrame:
    """Each column's mean over each ``step``, at the time when that step begins.

    A column with at most one value in every step, such as a laboratory's, keeps its own times. A first step
    may be incomplete, so it is dropped if an earlier run has seen the rows beyond it, up to ``seen_until``.
    """
    index, length, columns = table.index, _duration(table.index, step, unit, "The step to average over"), {}
    if index.dtype.kind not in "mM":
        starts = np.floor(index / length + _ROUND_OFF) * length
    elif zone := getattr(index, "tz", None):
        starts = index.tz_convert("UTC").floor(length).tz_convert(zone)
    else:
        starts = index.floor(length)
    for name, column in table.items():
        values, (steps, times) = column.dropna(), starts[column.notna()].factorize()
        if len(times) < len(values):
            # The round-off of pandas' own mean depends on the other steps, but resuming needs the same bits.
            values = pd.Series(np.bincount(steps, values) / np.bincount(steps), times)
            values = values.iloc[int(seen_until is not None and times[0] + length <= seen_until) :]
        columns[name] = values
    means = pd.DataFrame(columns).sort_index().rename_axis(index.name)
    means.attrs = table.attrs
    return table if means.empty else means


def _duration(index: pd.Index, value: Any, unit: str | None, what: str) -> Any:
    """A time such as ``5min``, or a number in ``unit``, as the difference of two times of ``index``."""
    length = time_like(pd.TimedeltaIndex([]), value, unit)
    if length is None or not length >= pd.Timedelta("1ms"):
        raise WwtpError(f"{what} is {value!r}. Give a positive time, such as 5min or 1h.")
    if index.dtype.kind in "mM":
        return length.round("ms")
    if unit is None and any(mark.isalpha() and mark not in "eE" for mark in str(value)):
        raise WwtpError(f"{what} is {value!r}, but the model has no time unit. Give a number.")
    return length.total_seconds() / SECONDS[unit or "s"]
