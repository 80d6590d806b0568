"""The inputs of a simulation: constants, tables and Python functions of time."""

import math
from collections.abc import Callable

import numpy as np
import pandas as pd

from wwtp._arrays import Array
from wwtp._compiled.callback import Callback
from wwtp._compiled.system import Workspace
from wwtp._core.columns import numbers
from wwtp._core.errors import WwtpError, finite, warn
from wwtp._core.model import Model, by_role, check_bounds
from wwtp._core.names import Values
from wwtp._core.timeline import (
    clock,
    clock_changes,
    clock_offset,
    follows_local_clock,
    lay_input,
    model_times,
)


class Forcing:
    """Sorts the inputs into constants, tables and functions. ``times`` is ``index`` as model times."""

    def __init__(self, plant: Model, inputs: Values | None, index: pd.Index, times: Array) -> None:
        self._plant = plant
        self._constants = dict(plant.inputs)
        self._tables: dict[str, tuple[Array, Array]] = {}
        self._functions: dict[str, Callable[[float], float]] = {}
        axis, axis_times = index, times.copy()  # Tables mostly share an index, which is converted once.
        for name, value in by_role(plant, inputs, "input", "inputs", lambda value, _: value).items():
            if name == plant.time and (callable(value) or np.isscalar(value)):
                self._tables[name] = (times[:1], np.array([finite(value, f"The first time, {name!r},")]))
            elif callable(value):
                self._functions[name] = value
            elif isinstance(value, pd.Series):
                _check_index(name, value.index, index)
                if not value.index.equals(axis):
                    axis, axis_times = value.index, model_times(plant, value.index, origin=index[0])
                self._tables[name] = (axis_times, numbers(value, name))
            elif (shape := np.asarray(value, dtype=object).shape) == ():
                self._constants[name] = finite(value, f"The input {name!r}")
            elif shape == times.shape:
                self._tables[name] = (times, numbers(pd.Series(value, index=index), name))
            else:
                raise WwtpError(
                    f"The input {name!r} has shape {shape}, for {len(times)} times. "
                    "Give one value per time, a Series indexed by time, a number or a function."
                )
        check_bounds(plant, self._constants)
        if plant.time is not None:
            given = self._tables.pop(plant.time, (times, None))
            if follows_local_clock(plant, index):
                at = index.unique().union(clock_changes(plant, index))
                since = model_times(plant, at)
                self._offsets = since, clock(plant, at, index[0], since) - since
            else:
                self._offsets = times[:1], np.array([clock_offset(plant, index[0], *given)])

    def breakpoints(self, times: Array, linear: bool) -> list[Array]:
        """Each table's own times within the run, where an input may jump."""
        tables = [at for at, _ in self._tables.values()]
        points = [at for at in tables if at is not times]
        points += [self._offsets[0]] if self._plant.local_clock and self._plant.time else []
        if linear:  # A repeated time is a jump, so the ramp that leads to it ends an instant earlier.
            points += [
                np.nextafter(at[1:][same], -np.inf) for at in tables if (same := np.diff(at) == 0).any()
            ]
        return [at[(at > times[0]) & (at < times[-1])] for at in points]

    def on(self, grid: Array, linear: bool) -> Array:
        """Every input at every time of ``grid``, one per column."""
        values = np.empty((len(grid), len(self._constants)))
        for column, (name, constant) in enumerate(self._constants.items()):
            if name == self._plant.time:
                since, offsets = self._offsets
                values[:, column] = grid + offsets[np.searchsorted(since[1:], grid, side="right")]
            elif name in self._tables:
                values[:, column] = lay_input(self._plant, name, *self._tables[name], grid, linear)
            elif name in self._functions:
                values[:, column] = [self._value(name, time) for time in grid.tolist()]
                check_bounds(self._plant, {name: values[:, column].min()})
                check_bounds(self._plant, {name: values[:, column].max()})
            else:
                values[:, column] = constant
        return values

    def _value(self, name: str, time: float) -> float:
        value = self._functions[name](time)
        if isinstance(value, float) and math.isfinite(value):
            return value
        return finite(value, f"The input {name!r} at t = {time:g}")

    def serve(self, work: Workspace) -> Callback | None:
        """A callback that writes the functions' values into ``work``, if any input is a function."""
        slots = {name: list(self._plant.inputs).index(name) for name in self._functions}

        def write() -> None:
            for name, slot in slots.items():
                work.inputs[slot] = self._value(name, work.now.item(0))

        return Callback(write, work.inputs) if slots else None


def _check_index(name: str, table: pd.Index, run: pd.Index) -> None:
    kinds = {
        (isinstance(each, pd.DatetimeIndex), isinstance(each, pd.TimedeltaIndex), not getattr(each, "tz", 0))
        for each in (table, run)
    }
    if len(kinds) > 1:
        raise WwtpError(
            f"The input {name!r} is indexed by {table.dtype}, but the run by {run.dtype}. "
            "Use one kind of time."
        )
    numbered = table.dtype.kind in "iu" and table.name is None and 0.8 * len(run) <= len(table) <= len(run)
    if numbered and len(run) > 2 and table[-1] < len(run) and not run.equals(pd.RangeIndex(len(run))):
        warn(
            f"The input {name!r} is indexed by row number, which is taken as its time. "
            "If it has one value for each of the run's times, give it as an array, or index it by them."
        )
