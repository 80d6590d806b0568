"""Checks of a user's table that need no model, and so load neither SymPy nor Numba."""

import numpy as np
import pandas as pd

from wwtp._arrays import Array
from wwtp._core.errors import WwtpError


def check_times(index: pd.Index) -> None:
    """Refuse all but finite numbers or time stamps that never run backwards."""
    if len(index) == 0:
        raise WwtpError("There are no times. Give at least one row.")
    if index.nlevels > 1:
        raise WwtpError("The index has several levels. Index the table by time alone.")
    if index.hasnans:
        raise WwtpError(f"Row {np.argmax(index.isna()) + 1} has no time. Give it one, or drop the row.")
    stamped = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex)
    if not (stamped or (pd.api.types.is_numeric_dtype(index) and np.isfinite(index.to_numpy(float)).all())):
        raise WwtpError("The times are neither finite numbers nor time stamps. Index the table by time.")
    if not index.is_monotonic_increasing:
        row = int(np.argmax(index[1:] < index[:-1])) + 1
        raise WwtpError(
            f"Time runs backwards at row {row + 1}: {index[row]} follows {index[row - 1]}. "
            f"Sort the rows by {index.name or 'time'}, or give a time zone if the clock was set back."
        )


def numbers(column: pd.Series, name: str) -> Array:
    """A column as floats, with NaN where it is empty."""
    if isinstance(column, pd.DataFrame):
        raise WwtpError(f"There are {column.shape[1]} columns named {name!r}. Keep one.")
    if column.dtype.kind in "mMc":
        raise WwtpError(f"{name!r} holds values of type {column.dtype}. Give a column of real numbers.")
    converted = column if column.dtype == float else pd.to_numeric(column, errors="coerce")
    with np.errstate(invalid="ignore"):
        values = converted.to_numpy(dtype=float, na_value=np.nan)
    bad = np.isinf(values) if converted is column else ~np.isfinite(values) & column.notna().to_numpy()
    if bad.any():
        row = int(np.argmax(bad))
        raise WwtpError(
            f"{name!r} is '{column.iloc[row]}' at {column.index[row]}. "
            "Give a finite number there, or NaN for 'not measured'."
        )
    # R's missing value is a signalling NaN, with which any arithmetic makes NumPy warn.
    return np.where(missing, np.nan, values) if (missing := np.isnan(values)).any() else values
