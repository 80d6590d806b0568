"""A record's times as plain numbers."""

from typing import Any

import numpy as np
import pandas as pd

from wwtp._columns import check_times
from wwtp._errors import WwtpError
from wwtp.identify._rows import Array, as_column, shared_index


def as_times(time: Any) -> pd.Index:
    if np.ndim(time) != 1:
        raise WwtpError("time is not a list of times. Give one time for each row.")
    index = pd.Index(time).infer_objects()
    check_times(index)
    return index.rename(index.name or "time")


def timed_table(time: Any, **columns: Any) -> pd.DataFrame:
    """The columns on an index of times. Each keeps its own name if it has one, else takes its keyword."""
    index = as_times(time)
    read = [as_column(values, stem) for stem, values in columns.items()]
    shared_index(time=time, **columns)
    names = [column.name for column in read]
    names = names if len(set(names)) == len(names) else list(columns)
    return pd.DataFrame({name: column.to_numpy() for name, column in zip(names, read, strict=True)}, index)


def elapsed(index: pd.Index) -> Array:
    """Time since the first row: in seconds for time stamps, and otherwise in the index's own unit."""
    since = index - index[0]
    return np.asarray(since.total_seconds() if isinstance(since, pd.TimedeltaIndex) else since, dtype=float)
