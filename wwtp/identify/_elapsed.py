"""A record's times as plain numbers, and the time at which its experiment began."""

from typing import Any

import numpy as np
import pandas as pd

from wwtp._arrays import Array
from wwtp._core.columns import check_times
from wwtp._core.errors import WwtpError
from wwtp._core.time_parser.frame import as_times, time_like
from wwtp._core.time_units import SECONDS_IN
from wwtp.identify._observations import as_column, shared_index


def checked_times(time: Any) -> pd.Index:
    if np.ndim(time) != 1:
        raise WwtpError("time is not a list of times. Give one time for each row.")
    index = as_times(time)
    check_times(index)
    return index.rename(index.name or "time")


def timed_table(time: Any, **columns: Any) -> pd.DataFrame:
    """The columns on an index of times. Each keeps its own name if it has one, else takes its keyword."""
    index = checked_times(time)
    read = [as_column(values, stem) for stem, values in columns.items()]
    shared_index(time=time, **columns)
    names = [column.name for column in read]
    names = names if len(set(names)) == len(names) else list(columns)
    return pd.DataFrame({name: column.to_numpy() for name, column in zip(names, read, strict=True)}, index)


def elapsed(index: pd.Index, origin: Any = None, unit: str | None = None) -> Array:
    """Time since ``origin`` or the first row. Time stamps are converted to ``unit``, or else to seconds."""
    since = index - (index[0] if origin is None else origin)
    stamped = isinstance(since, pd.TimedeltaIndex)
    return np.asarray(since.total_seconds() / SECONDS_IN[unit or "s"] if stamped else since, dtype=float)


def start_time(index: pd.Index, start: Any, unit: str | None = None) -> Any:
    """When the experiment began, as a time of the index's kind. By default, at the first row."""
    first = index[0] if start is None else time_like(index, start, unit)
    if first is not None and first <= index[0]:
        return first
    raise WwtpError(
        f"The start is {start!r}. Give a time like that of the first row, {index[0]}, and no later. "
        "To begin later, leave out the earlier rows."
    )


def late_start(index: pd.Index) -> list[str]:
    """A warning's text if the first time is a little above zero, as when the earliest rows are missing."""
    if isinstance(index, pd.DatetimeIndex) or not index[0] * 0 < index[0] <= index[-1] - index[0]:
        return []
    return [
        f"The experiment is taken to begin at the first row, at time {index[0]}. "
        "Say when it began with start (--start): 0, or that time if it is right."
    ]
