"""The experiments of a calibration: each a record, with its own start, inputs and sensors."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from wwtp._analysis.simulate import simulate
from wwtp._arrays import Array
from wwtp._core import numeric
from wwtp._core.errors import WwtpError, positive, unknown_name
from wwtp._core.model import Model, by_role, check_model, measured_expressions
from wwtp._core.names import Values, by_name, names
from wwtp._core.record import as_record
from wwtp._core.timeline import model_times, timed
from wwtp.identify._elapsed import late_start, start_time
from wwtp.identify._nonlinear.inference import serial_correlation
from wwtp.identify._observations import warned

RTOL = 1e-10


class Experiment:
    """One record. ``label`` is None if it is the only one, and ``every`` has all experiments' sensors."""

    def __init__(
        self, label: Any, plant: Model, data: Any, noise: Values, every: Values, start: Any, between: str
    ) -> None:
        data = timed(plant, data)
        columns = names(data.columns.unique())
        record = as_record(plant, data, [name for name in noise if label is None or name in columns], between)
        record = record.take(~record.index.isin(record.added))
        if label is not None and np.isnan(record.readings).all():
            raise WwtpError(f"There is no reading of {' or '.join(noise)}. Check the columns' names.")
        self.label, self.prefix = label, "" if label is None else f"{label}: "
        self.plant, self.index, self.sensors = plant, record.index, list(every)
        self.readings = (
            pd.DataFrame(record.readings, columns=record.measured).reindex(columns=self.sensors).values
        )
        self.sd = np.tile(numeric.vector({**every, **noise}.values()), (len(data), 1))
        self._unread = [name for name in noise if name not in columns]
        self.adjusted: dict[str, int] = {}  # Where each fitted quantity is among the coefficients.
        began = start_time(self.index, start, plant.time_unit)
        self._lead, self._start_given, self._between = int(began < self.index[0]), start is not None, between
        self._times = pd.Index([began]).append(self.index) if self._lead else self.index
        inputs = np.vstack([record.inputs[: self._lead], record.inputs])
        self.logged = {name: inputs[:, j] for j, name in enumerate(plant.inputs) if name in columns}
        if plant.time in self.logged:
            lead = np.ptp(model_times(plant, self._times[: self._lead + 1]))
            self.logged[plant.time] = record.inputs[0, numeric.time_slot(plant)] - lead
        # Cached, since changing a coefficient of another experiment leaves this one's run as it was.
        self._run = functools.lru_cache(4)(self._simulate)

    def table(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(values, self.index, self.sensors)

    def tuned(self, values: Array) -> Model:
        return self.plant.with_values(**{name: values[place] for name, place in self.adjusted.items()})

    def simulated(self, values: Array) -> Array:
        """What the sensors would read at each row, given all the coefficients."""
        return self._run(**{name: values[place] for name, place in self.adjusted.items()})

    def _simulate(self, /, **values: float) -> Array:
        trial = self.plant.with_values(**values)
        run = simulate(trial, self._times, self.logged, between=self._between, rtol=RTOL)
        states, inputs = (run[list(group)].to_numpy()[self._lead :] for group in (trial.states, trial.inputs))
        sensors = numeric.compiled(trial, self.sensors)
        return numeric.along(sensors, states, inputs, numeric.parameter_vector(trial))

    def absences(self, runs: Iterable["Experiment"]) -> tuple[str, ...]:
        """Warn of each column that this experiment lacks, although another of the ``runs`` has it."""
        elsewhere = {name for run in runs for name in run.logged} - {*self.logged, *self.adjusted}
        inputs = [
            f"There is no column {name!r}, as there is in another experiment, so that input is held at its "
            f"default, {value:g}. Add the column, or fit its level by listing {self.prefix + name!r}."
            for name, value in self.plant.inputs.items()
            if name in elsewhere and name != self.plant.time
        ]
        sensors = [
            f"There is no column {name!r}, so this experiment is fitted without that sensor. Rename the "
            "column or, if it was not measured, give each experiment its own measurement_sd."
            for name in self._unread
        ]
        return warned(self.prefix + note for note in inputs + sensors)

    def notes(self, values: Array) -> tuple[str, ...]:
        """Notes on this experiment. Those about its initial state are also issued as warnings."""
        fixed = {self.plant.symbols[name] for name in self.plant.states if name not in self.adjusted}
        concerns = []
        remarks = [
            f"The input {name!r} is taken to hold its first value from the start."
            for name, logged in self.logged.items()
            if self._lead and np.ptp(logged)
        ]
        for name, read, fitted, sd in zip(
            self.sensors, self.readings.T, self.simulated(values).T, self.sd[0], strict=True
        ):
            residuals = (read - fitted)[kept := ~np.isnan(read)]
            remarks += serial_correlation(residuals, read[kept], name)
            sees_fixed_state = fixed & measured_expressions(self.plant, name)[0].free_symbols
            if self._lead or not kept[0] or not sees_fixed_state:
                continue
            # The stated noise may be too small. Misfit inflates residuals or their steps, so use the smaller.
            steps = np.diff(residuals, append=residuals[-1])
            scatter = min(np.median(np.abs(residuals)), np.median(np.abs(steps)))
            if abs(residuals[0]) > 4 * max(sd, scatter):
                concerns.append(
                    f"The first reading of {name!r}, {read[0]:.4g}, is far from the start, where the model "
                    f"is fixed at {fitted[0]:.4g}. If the experiment began before the first row, give that "
                    "time as start. Otherwise give its initial states with initial, or list them among the "
                    "parameters."
                )
        if fixed and not self._start_given and not concerns:
            concerns = late_start(self.index)
        return *warned(self.prefix + note for note in concerns), *(self.prefix + note for note in remarks)


def experiments(
    plant: Model, data: Any, noise: Any, initial: Any, start: Any, between: str
) -> list[Experiment]:
    """The arguments of `calibrate`, sorted by experiment."""
    check_model(plant)
    tables = dict(enumerate(data)) if isinstance(data, list | tuple) else data
    several = isinstance(tables, Mapping) and any(isinstance(each, pd.DataFrame) for each in tables.values())
    labels = list(tables) if several else [None]
    known = [*plant.states, *plant.outputs]
    noises = [
        by_name(sd, known, "state or output", "measurement_sd", positive)
        for sd in _each(noise, labels, "measurement_sd")
    ]
    if not all(noises):
        raise WwtpError("Nothing is measured. Name each sensor and its noise in measurement_sd.")
    every = {name: sd for each in noises for name, sd in each.items()}
    runs = []
    for label, own, states, began in zip(
        labels, noises, _each(initial, labels, "initial"), _each(start, labels, "start"), strict=True
    ):
        try:
            started = plant.with_values(**by_role(plant, states, "state", "initial"))
            table = tables[label] if several else data
            runs.append(Experiment(label, started, table, own, every, began, between))
        except WwtpError as error:
            raise WwtpError(f"In the experiment {label!r}: {error}") if several else error from None
    return runs


def _each(given: Any, labels: list[Any], what: str) -> list[Any]:
    """An argument for each experiment: from a list, from a mapping by label, or the same for all."""
    if isinstance(given, list | tuple | np.ndarray) and labels != [None]:
        if len(given) != len(labels):
            raise WwtpError(
                f"{what} has {len(given)} entries for {len(labels)} experiments. Give one for each."
            )
        return list(given)
    if isinstance(given, Mapping) and (
        what == "start" or any(hasattr(each, "items") for each in given.values())
    ):
        for label in given.keys() - labels:
            raise unknown_name(label, [each for each in labels if each is not None], "experiment")
        return [given.get(label) for label in labels]
    return [given] * len(labels)
