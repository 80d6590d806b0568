"""The receding horizon: what a predictive controller does at each sample, and what it remembers."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from wwtp._arrays import Array
from wwtp._core.errors import WwtpError, finite
from wwtp._core.forcing import Forcing
from wwtp._core.model import Model
from wwtp._core.timeline import timed_signals

if TYPE_CHECKING:
    from wwtp.controllers._predictive.transcription import Transcription


class Forecasts:
    """The model's signals at the start of each step, as a loop holds them, and the costs' own at its end."""

    def __init__(self, plant: Model, signals: Mapping[str, Any], step: float, horizon: int) -> None:
        self._parts = []
        for name, signal in timed_signals(plant, signals, np.zeros(1)).items():
            if not isinstance(signal, pd.Series) and np.asarray(signal, object).ndim == 1:
                signal = pd.Series(signal, step * np.arange(len(signal)))
            bounds = {name: plant.bounds[name]} if name in plant.bounds else {}
            default = (plant.inputs | plant.parameters).get(name, 0.0)
            holder = Model({" ": 0}, {name: default}, bounds=bounds, time_unit=plant.time_unit)
            # Just inside the step, so that round-off cannot put a time on the wrong side of a jump.
            offsets = step * (np.arange(horizon) + (1e-9 if name in plant.symbols else 1 - 1e-9))
            self._parts.append((name, Forcing(holder, {name: signal}, pd.Index([0.0]), np.zeros(1)), offsets))

    def at(self, t: float) -> dict[str, Array]:
        return {name: forcing.on(t + offsets, False)[:, 0] for name, forcing, offsets in self._parts}

    def first(self) -> dict[str, float]:
        return {name: values[0] for name, values in self.at(0.0).items()}


class Planner:
    """It starts each solve from the last plan, and falls back on that plan if the solve fails."""

    def __init__(self, problem: "Transcription", forecasts: Forecasts, values: Mapping[str, float]) -> None:
        self._problem, self._forecasts, self._solver = problem, forecasts, problem.solver()
        self._columns = {name: j for j, name in enumerate(problem.signals)}
        self._defaults = np.array(list({**problem.signals, **values}.values()))
        self._applied, self._planned = problem.default_inputs, False
        self._time, self._state = 0.0, np.empty(0)
        self.solves, self.failures, self.cause = 0, 0, ""

    def commands(self, t: float, readings: Mapping[str, Any]) -> dict[str, float]:
        problem, solver = self._problem, self._solver
        self._time, self._state = finite(t, "The time"), self._read_state(readings)
        last = zip(problem.driven, self._applied, strict=True)
        self._applied = np.array([finite(readings.get(name, value), name) for name, value in last])
        known = np.concatenate([self._state, self._applied, self._signals(self._time, readings).ravel()])
        solved = self._planned and solver.solve_next(known)
        # The last plan can be a worse start than none, if the plant has jumped or that plan has run out.
        solved = solved or solver.solve_from(problem.guess(self._state, self._applied), known)
        self.solves, self._planned = self.solves + 1, self._planned or solved
        if not solved:
            self.failures += 1
            self.cause = self.cause or f"at t = {t:g}, where the solver reported {solver.status}"
        self._applied = problem.inputs(
            solver.variables[0] if self._planned else problem.guess(self._state, self._applied)
        )
        return dict(zip(problem.driven, self._applied.tolist(), strict=True))

    def _read_state(self, readings: Mapping[str, Any]) -> Array:
        states = self._problem.plant.states
        if missing := [name for name in states if name not in readings]:
            raise WwtpError(f"The readings lack the state {missing[0]!r}. Give a reading or an estimate.")
        return np.array([finite(readings[name], name) for name in states])

    def _signals(self, t: float, readings: Mapping[str, Any]) -> Array:
        """A row for each step, and a column for each of the problem's signals."""
        problem, clock = self._problem, self._problem.plant.time
        table, given = np.tile(self._defaults, (problem.horizon, 1)), {**readings, **self._forecasts.at(t)}
        if clock is not None:
            given[clock] = finite(given.get(clock, t), clock) + problem.step * np.arange(problem.horizon)
        for name in given.keys() & self._columns.keys():
            try:
                table[:, self._columns[name]] = np.asarray_chkfinite(given[name], float)
            except (TypeError, ValueError):
                raise WwtpError(
                    f"The reading of {name} is {given[name]!r}. Give a finite number, or one for each of "
                    f"the {problem.horizon} steps."
                ) from None
        return table

    def table(self) -> pd.DataFrame:
        if not self._planned:
            raise WwtpError("There is no plan yet. Call make_step first: a loop runs a copy of the MPC.")
        problem, variables = self._problem, self._solver.variables
        inputs = problem.inputs(np.vstack([variables, variables[-1]]))
        states = np.vstack([self._state, problem.states(variables)])
        times = pd.Index(self._time + problem.step * np.arange(len(states)), name="time")
        return pd.DataFrame(np.hstack([states, inputs]), times, [*problem.plant.states, *problem.driven])
