"""A table of data as the arrays that a compiled loop takes."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from wwtp._arrays import Array
from wwtp._core.columns import check_times, numbers
from wwtp._core.errors import WwtpError, unknown_name, warn
from wwtp._core.model import Model, check_model, measured_expressions
from wwtp._core.names import name_of, names
from wwtp._core.timeline import (
    clock,
    clock_changes,
    in_model_time,
    is_linear,
    lay_input,
    moment,
    timed,
    with_rows_at,
)


@dataclass(frozen=True)
class Record:
    """One row per time. ``inputs`` has no gaps; ``readings`` is NaN where a sensor was not read.

    The rows at the times ``added`` are not the user's, and a result leaves them out.
    """

    index: pd.Index
    measured: tuple[str, ...]
    times: Array
    inputs: Array
    readings: Array
    linear: bool
    added: Any = ()
    provenance: Any = ()

    def take(self, rows: Any) -> "Record":
        parts = {name: getattr(self, name)[rows] for name in ("index", "times", "inputs", "readings")}
        return replace(self, **parts)

    def moment(self, plant: Model, time: float) -> tuple[Any, str]:
        """One of ``times`` as the user counts it, and in words. A resumed run does not start at zero."""
        return moment(plant, self.index, time - self.times[0] if self.index.dtype.kind in "mM" else time)

    def usual_step(self) -> float:
        """The median time between rows that have a reading, or NaN if there are not two."""
        steps = np.diff(np.unique(self.times[~np.isnan(self.readings).all(axis=1)]))
        return float(np.median(steps)) if len(steps) else np.nan


def as_record(plant: Model, data: pd.DataFrame, measured: Iterable[Any], between: str = "hold") -> Record:
    """The checked record. One that is a `Record` already is not checked again."""
    if isinstance(data, Record):
        return data
    check_model(plant)
    data = timed(plant, data)
    sensors, linear = names(measured), is_linear(between)
    measured_expressions(plant, sensors)
    check_times(data.index)
    provenance, added = data.attrs.get("provenance", ()), clock_changes(plant, data.index)
    data = with_rows_at(data, added)
    times = in_model_time(plant, data.index)
    columns = {name_of(column): column for column in data.columns}
    warn_of_overlooked_columns(plant, columns)

    inputs = np.empty((len(times), len(plant.inputs)))
    for j, (name, default) in enumerate(plant.inputs.items()):
        logged = numbers(data[columns[name]], name) if name in columns else None
        if name == plant.time:
            inputs[:, j] = clock(plant, data.index, data.index[0], times, logged)
        else:
            inputs[:, j] = default if logged is None else lay_input(plant, name, times, logged, times, linear)
    readings = np.empty((len(times), len(sensors)))
    for j, name in enumerate(sensors):
        if name not in columns:
            raise WwtpError(
                f"{name!r} is measured, but the data has no such column. Rename one to {name!r}, "
                f"or do not measure it. {unknown_name(name, columns, 'column')}"
            )
        readings[:, j] = numbers(data[columns[name]], name)
    return Record(data.index, sensors, times, inputs, readings, linear, added, provenance)


def warn_of_overlooked_columns(plant: Model, columns: Collection[str]) -> None:
    """Warn of an ignored column that was probably meant for the model. Other extra columns are allowed."""
    absent = {name.lower(): name for name in plant.inputs if name not in (*columns, plant.time)}
    for name in columns:
        spelling = name.strip().lower()
        if name in plant.parameters:
            warn(f"The column {name!r} is ignored. To let it vary, give plant.with_input({name!r}).")
        elif name not in plant.symbols and spelling in absent:
            warn(f"The column {name!r} is ignored. If it is the input {absent[spelling]!r}, rename it.")
