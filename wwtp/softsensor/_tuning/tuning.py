"""Fitting noise levels and chosen parameters to the early part of a record, by likelihood."""

import dataclasses
import warnings
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np

from wwtp._compiled.kernel import Array
from wwtp._core.errors import WwtpWarning
from wwtp._core.model import Model
from wwtp._core.record import as_record
from wwtp.softsensor._filter import RobustFilter
from wwtp.softsensor._screening import Rows
from wwtp.softsensor._stored.settings import Settings, changed
from wwtp.softsensor._tuning.fisher_scoring import Forecasts, Problem, log_likelihood, maximise, simplified
from wwtp.softsensor._tuning.hyperparameters import Knob

Progress = Callable[[str, float], None]

_ROUNDS = 12
# The search comes close on this many rows, where runs are cheap, before it takes them all.
_FIRST_ROWS = 1500
# Inputs are interpolated, and optional knobs turned, only if that gains this much log-likelihood.
_CLEAR_GAIN = 5.0
# A parameter's prior has a relative deviation of 1. Above this, the record has added little.
_UNDETERMINED = 0.3


@dataclass(frozen=True)
class Tuned:
    """``errors`` has the relative standard error of each parameter that was tried, ``kept`` or not."""

    settings: Settings
    rows: int = 0
    errors: dict[str, float] = dataclasses.field(default_factory=dict)
    kept: tuple[str, ...] = ()
    settled: bool = True

    @property
    def undetermined(self) -> list[str]:
        return [name for name, error in self.errors.items() if error > _UNDETERMINED]


def tuned(
    plant: Model,
    rows: Rows,
    count: int,
    start: Settings,
    knobs: list[Knob],
    choose_between: bool,
    progress: Progress,
) -> Tuned:
    """The settings that make the first ``count`` rows the likeliest, given a weak prior about ``start``."""
    varied = any(
        rows.table[name].min() < rows.table[name].max() for name in plant.inputs if name in rows.table
    )
    choices = ["hold", "linear"] if choose_between and varied else [str(start.between)]
    trials = _Trials(plant, rows, start, knobs, choices, progress)
    spread, low, high = (np.array([getattr(k, part) for k in knobs]) for part in ("spread", "low", "high"))
    problem = Problem(trials.forecasts, spread, low, high, start.outlier_limit)
    point, covariance, settled = np.zeros(len(knobs)), np.diag(spread**2), True
    for stop in (_FIRST_ROWS if count > 2 * _FIRST_ROWS else count, count):
        if trials.choose(stop, point):
            point = trials.workable(point)
            if knobs:
                point, covariance, settled = maximise(problem, point, _ROUNDS)
    errors = np.sqrt(np.diag(covariance))
    optional = np.array([knob.optional for knob in knobs], dtype=bool)
    simpler, dropped = simplified(point, covariance, optional)
    # Where parameters trade off exactly, the search may have wandered along the ridge for no gain.
    if (optional & ~dropped).any():
        untouched = np.where(optional, 0.0, point)
        merits = [problem.merit(each, trials.forecasts(each)) for each in (point, untouched)]
        if merits[0] < merits[1] + _CLEAR_GAIN:
            simpler, dropped = untouched, optional
    if dropped.any():
        held = dataclasses.replace(
            problem, low=np.where(dropped, 0.0, low), high=np.where(dropped, 0.0, high)
        )
        point, covariance, settled = maximise(held, trials.workable(np.clip(simpler, low, high)), _ROUNDS)
        errors = np.where(dropped, errors, np.sqrt(np.diag(covariance)))
    return Tuned(
        _turned(plant, changed(start, {"between": trials.between}), knobs, point),
        count,
        {k.names[0]: float(error) for k, error in zip(knobs, errors, strict=True) if k.table == "parameters"},
        tuple(knobs[i].names[0] for i in np.flatnonzero(dropped)),
        settled,
    )


class _Trials:
    """Runs the filter over the first rows, with the knobs turned by the logarithms in a ``point``."""

    def __init__(
        self,
        plant: Model,
        rows: Rows,
        start: Settings,
        knobs: list[Knob],
        choices: list[str],
        progress: Progress,
    ) -> None:
        with warnings.catch_warnings():
            if start.observer == "ekf":  # The final run gives the same warnings.
                warnings.simplefilter("ignore", WwtpWarning)
            self._run = run = RobustFilter(plant, rows, changed(start, {"between": choices[0]}))
        self._records = {choices[0]: run.record}
        for choice in choices[1:]:
            record = as_record(plant, rows.laid(choice), start.measurement_sd, choice)
            self._records[choice] = dataclasses.replace(record, index=rows.index)
        self._prior, self._progress, self._runs = run.snapshot(), progress, 0
        self._stop, self.between = 0, choices[0]
        homes: dict[str, tuple[Array, Collection[str], int]] = {
            "parameters": (run.system.parameters, plant.parameters, 1),
            "process_sd": (run.noise.process, plant.states, 2),
            "measurement_sd": (run.noise.measurement, run.record.measured, 2),
            "adaptation": (run.noise.adaptation, (), 1),
        }
        self._slots = []
        for knob in knobs:
            values, order, power = homes[knob.table]
            at = [list(order).index(name) for name in knob.names] or [0]
            self._slots.append((values, at, values[at], power))

    def _outcome(self, point: Array) -> tuple[int, float]:
        self._runs += 1
        self._progress("tuning", self._runs / (self._runs + 4 * (len(point) + 2)))
        for (values, at, start, power), turn in zip(self._slots, point, strict=True):
            values[at] = start * np.exp(power * turn)
        self._run.record = self._records[self.between]
        self._run.restore(self._prior)
        return self._run.advance(0, self._stop)

    def forecasts(self, point: Array) -> Forecasts:
        if self._outcome(point)[0]:
            return None
        read, out = ~np.isnan(self._run.record.readings[: self._stop]), self._run.out
        return out.innovations[: self._stop][read], np.log(out.innovation_sd[: self._stop][read])

    def workable(self, point: Array) -> Array:
        """``point`` if the filter runs with it, else the start. If that fails too, it is the user's error."""
        if self._outcome(point)[0]:
            point = np.zeros(len(point))
            self._run.check(*self._outcome(point))
        return point

    def choose(self, stop: int, point: Array) -> bool:
        """Take the rows up to ``stop``, and the likelier way between inputs. Say whether either changed."""
        before, self._stop = (self._stop, self.between), stop
        if len(self._records) > 1:
            merits = {}
            for choice in self._records:
                self.between = choice
                found = self.forecasts(point)
                merits[choice] = log_likelihood(*found, self._run.noise.outlier_limit) if found else -np.inf
            self.between = "linear" if merits["linear"] > merits["hold"] + _CLEAR_GAIN else "hold"
        return before != (stop, self.between)


def _turned(plant: Model, settings: Settings, knobs: list[Knob], point: Array) -> Settings:
    """The settings at ``point``, to four digits: the rest is the search's noise."""
    for knob, factor in zip(knobs, np.exp(point), strict=True):
        if factor == 1:
            continue
        old = getattr(settings, knob.table)
        if knob.table == "adaptation":
            settings = changed(settings, {"adaptation": float(f"{old * factor:.4g}")})
            continue
        new = {name: float(f"{old[name] * factor:.4g}") for name in knob.names}
        if knob.table == "parameters":
            new = {name: np.clip(new[name], *plant.bounds.get(name, (-np.inf, np.inf))) for name in new}
        settings = changed(settings, {knob.table: new})
    return settings
