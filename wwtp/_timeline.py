"""Time axes, and inputs laid on them."""

from typing import Any

import numpy as np
import pandas as pd

from wwtp._compiled.kernel import Array
from wwtp._errors import WwtpError, one_of, warn
from wwtp._model import SECONDS, Model, check_bounds


def model_times(plant: Model, index: pd.Index, origin: Any = None) -> Array:
    """An index as numbers in the model's time unit. Stamps count from ``origin``, or from the first."""
    if len(index) == 0:
        raise WwtpError("There are no times. Give at least one row.")
    if index.nlevels > 1:
        raise WwtpError("The index has several levels. Index the table by time alone.")
    if index.hasnans:
        raise WwtpError(f"Row {np.argmax(index.isna()) + 1} has no time. Give it one, or drop the row.")
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        if plant.time_unit is None:
            raise WwtpError('Time stamps need the model\'s time unit. Give Model(..., time_unit="h").')
        elapsed = index - (index[0] if origin is None else origin)
        times = np.array(elapsed / pd.Timedelta(seconds=SECONDS[plant.time_unit]), dtype=float)
    elif pd.api.types.is_numeric_dtype(index) and np.isfinite(index).all():
        times = np.array(index, dtype=float)
    else:
        raise WwtpError(
            f"The times ({index[0]!r}, ...) are neither finite numbers nor time stamps. "
            "Index the table by time, for instance with set_index and pandas.to_datetime."
        )
    if not index.is_monotonic_increasing:
        row = int(np.argmax(index[1:] < index[:-1])) + 1
        raise WwtpError(
            f"Time runs backwards at row {row + 1}: {index[row]} follows {index[row - 1]}. "
            "Sort the rows (sort_index), or give a time zone if the clock was set back."
        )
    return times


def moment(plant: Model, index: pd.Index, time: float) -> tuple[Any, str]:
    """A model time as the user counts it, and as words for a message."""
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        stamp = index[0] + pd.Timedelta(seconds=round(time * SECONDS[str(plant.time_unit)]))
        return stamp, str(stamp)
    return time, f"t = {time:.6g} {plant.time_unit or ''}".strip()


def numbers(column: pd.Series, name: str) -> Array:
    """A column as floats, with NaN where it is empty."""
    if isinstance(column, pd.DataFrame):
        raise WwtpError(f"There are {column.shape[1]} columns named {name!r}. Keep one.")
    if column.dtype.kind in "mMc":
        raise WwtpError(f"{name!r} holds values of type {column.dtype}. Give a column of real numbers.")
    converted = column if column.dtype == float else pd.to_numeric(column, errors="coerce")
    values = converted.to_numpy(dtype=float, na_value=np.nan)
    bad = np.isinf(values) if converted is column else ~np.isfinite(values) & column.notna().to_numpy()
    if bad.any():
        row = int(np.argmax(bad))
        raise WwtpError(
            f"{name!r} is '{column.iloc[row]}' at {column.index[row]}. "
            "Give a finite number there, or NaN for 'not measured'."
        )
    return values


def is_linear(between: str) -> bool:
    return one_of(between, ("hold", "linear"), "choice for between") == "linear"


def lay_input(plant: Model, name: str, known_at: Array, values: Array, times: Array, linear: bool) -> Array:
    """An input at ``times``, from its values at ``known_at``, some of which may be missing."""
    present = ~np.isnan(values)
    if not present.any():
        raise WwtpError(f"The input {name!r} has no values. Give some, or leave it out to use the default.")
    complete = bool(present.all())
    kept_at, kept = (known_at, values) if complete else (known_at[present], values[present])
    check_bounds(plant, {name: kept.min()})
    check_bounds(plant, {name: kept.max()})
    if complete and known_at is times:
        return values
    if kept_at[0] > times[0]:
        warn(
            f"The input {name!r} starts after the first row, so its first value ({kept[0]:g}) is used "
            "until then. Give it a value in the first row to choose another."
        )
    if linear:
        laid = np.interp(times, kept_at, kept)
    else:
        laid = kept[np.maximum(np.searchsorted(kept_at, times, side="right") - 1, 0)]
    # Rows that share a time keep their own values: that is how a table writes a jump.
    return np.where(present, values, laid) if known_at is times else laid
