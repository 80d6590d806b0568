"""Time axes, and inputs interpolated onto them."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from wwtp._arrays import Array
from wwtp._core.columns import check_times
from wwtp._core.errors import WwtpError, one_of, warn
from wwtp._core.model import SECONDS, Model, check_bounds
from wwtp._core.time_column import by_time
from wwtp._core.time_parser.columns_of_text import FIRST_RUN, Earlier
from wwtp._core.time_parser.frame import as_times
from wwtp._core.time_parser.time_zones import utc_offsets


def timed(
    plant: Model,
    table: pd.DataFrame,
    what: str = "data",
    others: Collection[str] = (),
    earlier: Earlier = FIRST_RUN,
) -> pd.DataFrame:
    """A table indexed by its time, which is none of the plant's quantities, nor one of ``others``."""
    table = by_time(table, {*plant.symbols, *others}, plant.time_unit, what, earlier)
    kind = table.index.dtype.kind
    if (
        plant.time
        and plant.time in table
        and (kind not in "iufmM" or (kind in "iu" and table.index.name is None))
    ):
        return table.drop(columns=plant.time).set_axis(as_times(table[plant.time]))
    return table


def timed_signals(plant: Model, signals: Any, run: Any, others: Collection[str] = ()) -> Any:
    """As `timed`, for a table of signals or the Series in a mapping. Durations suit a ``run`` in numbers."""

    def placed(signal: Any) -> Any:
        index = as_times(signal.index)
        counted = index.dtype.kind == "m" and run.dtype.kind in "if"
        return signal.set_axis(model_times(plant, index, pd.Timedelta(0, "s")) if counted else index)

    if isinstance(signals, Mapping):
        return {name: placed(each) if isinstance(each, pd.Series) else each for name, each in signals.items()}
    if not isinstance(signals, pd.DataFrame):
        return signals
    table = placed(timed(plant, signals, others=others))
    for name in set(signals.columns) - set(table.columns):
        if (
            run.dtype.kind in "if"
            and np.array_equal(signals[name], run)
            and not np.array_equal(table.index, run)
        ):
            warn(
                f"{name!r} is converted to {plant.time_unit}, but the run's times are not. Convert them too."
            )
    return table


def model_times(plant: Model, index: pd.Index, origin: Any = None) -> Array:
    """Check an index, and give it `in_model_time`."""
    check_times(index)
    return in_model_time(plant, index, origin)


def in_model_time(plant: Model, index: pd.Index, origin: Any = None) -> Array:
    """An index as numbers in the model's time unit. Stamps count from ``origin``, or from the first."""
    if not isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        return np.array(index, dtype=float)
    if plant.time_unit is None:
        raise WwtpError('Time stamps need the model\'s time unit. Give Model(..., time_unit="h").')
    elapsed = index - (index[0] if origin is None else origin)
    return np.array(elapsed / pd.Timedelta(seconds=SECONDS[plant.time_unit]), dtype=float)


def clock(plant: Model, index: pd.Index, origin: Any, times: Array, given: Array | None = None) -> Array:
    """The time in the equations at each row of ``index``, whose model times from ``origin`` are ``times``."""
    if not follows_local_clock(plant, index):
        return times + clock_offset(plant, origin, times, given)
    midnight = origin.tz_convert(index.tz).tz_localize(None).normalize()
    return in_model_time(plant, index.tz_localize(None), midnight)


def follows_local_clock(plant: Model, index: pd.Index) -> bool:
    return plant.local_clock and getattr(index, "tz", None) is not None


def clock_changes(plant: Model, index: pd.Index) -> pd.Index:
    """The moments between the rows at which a local clock that the plant follows is set."""
    if not follows_local_clock(plant, index):
        return index[:0]

    def changes(start: Any, end: Any, step: str) -> pd.Index:
        grid = pd.date_range(start.tz_convert("UTC").floor(step), end.tz_convert("UTC").ceil(step), freq=step)
        return grid[1:][np.diff(utc_offsets(grid.tz_convert(index.tz))).astype(bool)]

    found = [
        changes(day - pd.Timedelta(days=1), day, "min")[0] for day in changes(index[0], index[-1], "24h")
    ]
    moments = pd.DatetimeIndex([at for at in found if index[0] < at < index[-1]], tz="UTC").as_unit(
        index.unit
    )
    return moments.tz_convert(index.tz).difference(index).rename(index.name)


def with_rows_at(table: pd.DataFrame, times: pd.Index) -> pd.DataFrame:
    """With an empty row at each of ``times``. A run's clock can jump only at a row."""
    return pd.concat([table, table[:0].reindex(times)]).sort_index(kind="stable") if len(times) else table


def clock_offset(plant: Model, origin: Any, times: Array, given: Array | None = None) -> float:
    """What to add to ``times``, which count from ``origin`` if it is a stamp, for the time in the equations.

    Values ``given`` for that time, with NaN where there is none, must keep step with ``times``.
    """
    if given is not None and not np.isnan(given).all():
        offsets = (given - times)[~np.isnan(given)]
        if np.ptp(offsets) > 1e-4 * np.ptp(times):
            raise WwtpError(
                f"{plant.time!r} is the time in the model's equations, but its values do not advance with "
                "the run's times. Leave it out, or give it in the model's unit."
            )
        return float(offsets[0])
    if isinstance(origin, pd.Timestamp):
        origin = origin.tz_localize(None) - origin.tz_localize(None).normalize()
    return origin.total_seconds() / SECONDS[str(plant.time_unit)] if isinstance(origin, pd.Timedelta) else 0.0


def moment(plant: Model, index: pd.Index, time: float) -> tuple[Any, str]:
    """A model time as the user counts it, and as words for a message."""
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        stamp = index[0] + pd.Timedelta(seconds=round(time * SECONDS[str(plant.time_unit)]))
        return stamp, str(stamp)
    return time, f"t = {time:.6g} {plant.time_unit or ''}".strip()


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
