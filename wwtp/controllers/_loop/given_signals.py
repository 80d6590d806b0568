"""The signals that the user gives a loop: inputs, disturbances and the controller's settings."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from wwtp._arrays import Array
from wwtp._core.errors import WwtpError
from wwtp._core.forcing import Forcing
from wwtp._core.model import Model
from wwtp._core.names import Values, by_name
from wwtp._core.timeline import timed_signals
from wwtp.controllers._controller import Controller
from wwtp.controllers._loop.schedule import Schedule
from wwtp.controllers._loop.wiring import driven_inputs


class GivenSignals:
    """``settings`` has a row for each sample, and a column for each of the ``varied`` parameters."""

    def __init__(
        self,
        plant: Model,
        controller: Controller,
        schedule: Schedule,
        record: pd.DataFrame,
        *signals: Values | None,
    ) -> None:
        self._plant, self._controller, self._schedule, self._record = plant, controller, schedule, record
        self._times, self._driven = schedule.samples, driven_inputs(plant, controller)
        inputs, disturbances, settings = (
            timed_signals(plant, each, self._times, controller.parameters) for each in signals
        )
        self._inputs = self._sampled_inputs(inputs, disturbances)
        self.varied = by_name(settings, controller.parameters, "parameter", "settings", _as_given)
        self.settings = self._sampled(self.varied)
        for row in {*self.settings.argmin(axis=0), *self.settings.argmax(axis=0)}:
            controller.with_values(**self._settings_at(row))  # Runs its check.

    def inputs_at(self, stops: Array) -> Array:
        """The inputs at each stop: held from the last sample, or from the last row of the record."""
        rows = np.searchsorted(self._times, stops, side="right") - 1
        inputs, names = self._inputs[rows], list(self._plant.inputs)
        if self._plant.time is not None:
            inputs[:, names.index(self._plant.time)] += stops - self._times[rows]
        if len(self._record):
            rows = np.searchsorted(self._schedule.reported, stops, side="right") - 1
            inputs[:, [names.index(name) for name in self._record]] = self._record.to_numpy()[rows]
        return inputs

    def check_final_loop(self) -> None:
        """Let the controller refuse the loop at the last inputs and settings, as an unstable PID does."""
        plant, controller = self._plant, self._controller
        last = zip(plant.inputs, self._inputs[-1], strict=True)
        held = {name: value for name, value in last if name not in (*self._driven, plant.time)}
        controller._check_loop(plant.with_values(**held), controller.parameters | self._settings_at(-1))

    def _settings_at(self, row: int) -> dict[str, float]:
        return dict(zip(self.varied, self.settings[row], strict=True))

    def _sampled(self, signals: Mapping[str, Any], plant: Model | None = None) -> Array:
        """Signals at the samples: one column for each input of ``plant``, or else for each signal."""
        if plant is None:
            plant = Model({" ": 0}, dict.fromkeys(signals, 0.0), time_unit=self._plant.time_unit)
        return Forcing(plant, signals, pd.Index(self._times), self._times).on(self._times, False)

    def _sampled_inputs(self, inputs: Values | None, disturbances: Values | None) -> Array:
        """The plant's inputs at the samples. The column of a driven input holds its disturbance."""
        plant, driven = self._plant, self._driven
        given = by_name(inputs, plant.inputs, "input", "inputs", _as_given)
        if plant.time in driven:
            raise WwtpError(f"The controller drives {plant.time!r}, which is the time. Rename its output.")
        if both := given.keys() & driven:
            raise WwtpError(f"The controller drives {min(both)!r}. To add to its command, use disturbances=.")
        if both := {*self._record} & {*driven}:
            raise WwtpError(f"The controller drives {min(both)!r}, which is given as data. Drive another.")
        added = by_name(disturbances, driven, "driven input", "disturbances", _as_given)
        values, columns = self._sampled(given, plant), [list(plant.inputs).index(name) for name in driven]
        values[:, columns] = self._sampled(dict.fromkeys(driven, 0.0) | added)
        return values


def _as_given(value: Any, _: str) -> Any:
    return value
