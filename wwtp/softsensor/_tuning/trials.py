"""Runs of the filter over the first rows, for trial values of the hyperparameters."""

from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np

from wwtp._compiled.kernel import Array
from wwtp._core.model import Model
from wwtp.softsensor._augmentation import label, settle_probes
from wwtp.softsensor._observer import for_tuning, run_of
from wwtp.softsensor._reference import Reference
from wwtp.softsensor._screening import Rows
from wwtp.softsensor._stored.settings import Settings
from wwtp.softsensor._sweep import estimates_of
from wwtp.softsensor._tuning.fisher_scoring import Forecasts
from wwtp.softsensor._tuning.hyperparameters import Hyperparameter

# A drift's mean over the rows should be zero to within this fraction of its standard deviation.
_DRIFT_MEAN = 0.2


def _drifts(plant: Model) -> list[str]:
    """The states that start at zero, may take either sign, and would only decay."""
    return [
        name
        for name, rate in plant.rates.items()
        if rate.free_symbols == {state := plant.symbols[name]}
        and (rate / state).is_negative
        and not plant.initial[name]
        and plant.bounds.get(name, (-1,))[0] < 0
    ]


class Trials:
    """Runs the filter up to the row ``stop``, with each hyperparameter moved by its entry of ``point``."""

    def __init__(
        self,
        plant: Model,
        rows: Rows,
        count: int,
        start: Settings,
        free: list[Hyperparameter],
        on_trial: Callable[[], None],
    ) -> None:
        self.run = run_of(plant, rows.record(str(start.between)).take(slice(count)), for_tuning(start))
        self._free, self._on_trial, self._start, self.stop = free, on_trial, start, count
        self._plant = plant
        self._drifts = [name for name in _drifts(plant) if start.initial_sd[name]]
        self._starts = [values[at] for _, values, at, _ in self._slots()]

    def _slots(self) -> Iterator[tuple[int, Array, list[int], int]]:
        """Each hyperparameter's number, where the run keeps it, and to which power."""
        run, plant = self.run, self.run.plant
        homes: dict[str, tuple[Array, Collection[str], int]] = {
            "parameters": (run.shared.system.parameters, plant.parameters, 1),
            "process_sd": (run.noise.process, plant.states, 2),
            "measurement_sd": (run.noise.measurement, self._start.measurement_sd, 2),
            "adaptation": (run.noise.adaptation, (), 1),
        }
        for i, each in enumerate(self._free):
            names = each.names if each.table in homes else [label(each.table, *each.names)]
            values, order, power = homes.get(each.table, homes["parameters"])
            yield i, values, [list(order).index(name) for name in names] or [0], power
            if each.table == "ripple_time":
                yield i, run.noise.process, [plant.states.index(label("ripple", *each.names))], -1

    def _load(self, point: Array) -> None:
        self._on_trial()
        for (i, values, at, power), start in zip(self._slots(), self._starts, strict=True):
            values[at] = self._free[i].moved(start, power * point[i])
        self.run.restore(self.run.start)
        settle_probes(self._plant, self.run, self._start)

    def forecasts(self, point: Array) -> Forecasts:
        """The errors of the sensors' one-step forecasts."""
        self._load(point)
        if self.run.advance(0, self.stop)[0]:
            return None
        read, out = ~np.isnan(self.run.record.readings[: self.stop]), self.run.rows
        return np.array([out.innovations[: self.stop][read], np.log(out.innovation_sd[: self.stop][read])])

    def reference_errors(self, references: Mapping[str, Reference], point: Array) -> Forecasts:
        """The errors of the estimates against the ``references``, and then the mean of each drift.

        The drift states compensate for wrong parameters, so the reference alone would not reveal them. But a
        drift decays while there are no readings, and the estimate then depends on the parameters being right.
        """
        self._load(point)
        estimates = estimates_of(self.run, list(references))
        if estimates is None:
            return None
        errors: list[Any] = []
        variances: list[Any] = []
        for (name, reference), (values, sd) in zip(references.items(), estimates, strict=True):
            errors.append(reference.readings.to_numpy() - reference.at(values))
            variances.append(reference.at(sd) ** 2 + self._start.reference_sd[name] ** 2)
        for name in self._drifts:
            errors.append([self.run.rows.states[:, self.run.plant.states.index(name)].mean()])
            variances.append([(_DRIFT_MEAN * self._start.initial_sd[name]) ** 2])
        found = np.array([np.concatenate(errors), np.log(np.concatenate(variances)) / 2])
        return found if np.isfinite(found).all() else None

    def feasible(self, point: Array) -> Array:
        """``point`` if the filter runs with it, else the start. If that fails too, it is the user's error."""
        if self.forecasts(point) is None:
            self._load(point := np.zeros(len(point)))
            self.run.check(*self.run.advance(0, self.stop))
        return point
