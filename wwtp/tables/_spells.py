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
    """Whether each time lies in ``START..END``, or in one repetition of ``START..END every PERIOD``."""
    ends, recurs, period = spell.partition("every")
    first, _, last = ends.partition("..")
    start, end = (time_like(index, each.strip(), unit) for each in (first, last))
    if start is None or end is None or not start <= end:
        raise WwtpError(
            f"The spell {spell!r} is not two times in order. Write it like '{index[0]}..{index[-1]}'."
        )
    if not recurs:
        return np.asarray((index >= start) & (index <= end))
    length = _duration(index, period.strip(), unit, f"The period of the spell {spell!r}")
    if end - start >= length:
        raise WwtpError(
            f"The spell {spell!r} lasts as long as its period. Give the end of its first repetition."
        )
    cycles = np.asarray((index - start) / length) + _ROUND_OFF
    return (cycles >= 0) & (cycles % 1 <= (end - start) / length + 2 * _ROUND_OFF)


def averaged(table: pd.DataFrame, step: Any, unit: str | None) -> pd.DataFrame:
    """Each column's mean over each ``step`` that has a row, at the time when that step begins."""
    index, length = table.index, _duration(table.index, step, unit, "The step to average over")
    if index.dtype.kind not in "mM":
        starts = np.floor(index / length + _ROUND_OFF) * length
    elif zone := getattr(index, "tz", None):
        starts = index.tz_convert("UTC").floor(length).tz_convert(zone)
    else:
        starts = index.floor(length)
    # The round-off of pandas' own mean depends on the other steps, and a resumed run needs the same bits.
    steps, times = starts.factorize()
    sums = {name: pd.Series(np.bincount(steps, column.fillna(0))) for name, column in table.items()}
    means = pd.DataFrame(sums, range(len(times))) / table.groupby(steps).count()
    means = means.set_axis(times.rename(index.name))
    means.attrs = table.attrs
    return means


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
