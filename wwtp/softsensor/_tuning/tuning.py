"""Fitting noise levels and chosen parameters to the early part of a record, by likelihood."""

import dataclasses
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass

import numpy as np

from wwtp._compiled.kernel import Array
from wwtp._core.model import Model
from wwtp.observers._run import Run
from wwtp.softsensor._observer import for_tuning, run_of
from wwtp.softsensor._screening import Rows
from wwtp.softsensor._stored.settings import Settings, changed
from wwtp.softsensor._tuning.fisher_scoring import Forecasts, Problem, log_likelihood, maximise, simplified
from wwtp.softsensor._tuning.hyperparameters import Hyperparameter

Progress = Callable[[str, float], None]

_ROUNDS = 12
# The search comes close on this many rows, where runs are cheap, before it takes them all.
_FIRST_ROWS = 1500
# Inputs are interpolated, and optional parameters changed, only if that gains this much log-likelihood.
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


def tuned_settings(
    plant: Model,
    rows: Rows,
    count: int,
    start: Settings,
    free: list[Hyperparameter],
    choose_between: bool,
    progress: Progress,
) -> Tuned:
    """The settings that make the first ``count`` rows the likeliest, given a weak prior about ``start``."""
    varied = any(
        rows.table[name].min() < rows.table[name].max() for name in plant.inputs if name in rows.table
    )
    choices = ["hold", "linear"] if choose_between and varied else [str(start.between)]
    trials = _Trials(plant, rows, count, start, free, choices, progress)
    spread, low, high = (np.array([getattr(k, part) for k in free]) for part in ("spread", "low", "high"))
    problem = Problem(trials.forecasts, spread, low, high, start.outlier_limit)
    point, covariance, settled = np.zeros(len(free)), np.diag(spread**2), True
    for stop in (_FIRST_ROWS if count > 2 * _FIRST_ROWS else count, count):
        if trials.choose(stop, point):
            point = trials.feasible(point)
            if free:
                point, covariance, settled = maximise(problem, point, _ROUNDS)
    errors = np.sqrt(np.diag(covariance))
    optional = np.array([each.optional for each in free], dtype=bool)
    simpler, dropped = simplified(point, covariance, optional)
    # Where parameters trade off exactly, the search may have wandered along the ridge for no gain.
    if (optional & ~dropped).any():
        untouched = np.where(optional, 0.0, point)
        posteriors = [problem.log_posterior(each, trials.forecasts(each)) for each in (point, untouched)]
        if posteriors[0] < posteriors[1] + _CLEAR_GAIN:
            simpler, dropped = untouched, optional
    if dropped.any():
        held = dataclasses.replace(
            problem, low=np.where(dropped, 0.0, low), high=np.where(dropped, 0.0, high)
        )
        point, covariance, settled = maximise(held, trials.feasible(np.clip(simpler, low, high)), _ROUNDS)
        errors = np.where(dropped, errors, np.sqrt(np.diag(covariance)))
    return Tuned(
        _settings_at(plant, changed(start, {"between": trials.between}), free, point),
        count,
        {k.names[0]: float(error) for k, error in zip(free, errors, strict=True) if k.table == "parameters"},
        tuple(free[i].names[0] for i in np.flatnonzero(dropped)),
        settled,
    )


class _Trials:
    """Runs the filter over the first rows, with each hyperparameter multiplied by exp(``point``)."""

    def __init__(
        self,
        plant: Model,
        rows: Rows,
        count: int,
        start: Settings,
        free: list[Hyperparameter],
        choices: list[str],
        progress: Progress,
    ) -> None:
        records = {choice: rows.record(choice).take(slice(count)) for choice in choices}
        self._runs = {choice: run_of(plant, record, for_tuning(start)) for choice, record in records.items()}
        self._free, self._progress, self._tries = free, progress, 0
        self._stop, self.between = 0, choices[0]
        self._starts = [values[at] for values, at, _ in self._slots()]

    @property
    def _run(self) -> Run:
        return self._runs[self.between]

    def _slots(self) -> Iterator[tuple[Array, list[int], int]]:
        """Where the run keeps each hyperparameter, and to which power."""
        run, plant = self._run, self._run.plant
        homes: dict[str, tuple[Array, Collection[str], int]] = {
            "parameters": (run.shared.system.parameters, plant.parameters, 1),
            "process_sd": (run.noise.process, plant.states, 2),
            "measurement_sd": (run.noise.measurement, run.record.measured, 2),
            "adaptation": (run.noise.adaptation, (), 1),
        }
        for each in self._free:
            values, order, power = homes[each.table]
            yield values, [list(order).index(name) for name in each.names] or [0], power

    def _outcome(self, point: Array) -> tuple[int, float]:
        self._tries += 1
        self._progress("tuning", self._tries / (self._tries + 4 * (len(point) + 2)))
        for (values, at, power), start, logarithm in zip(self._slots(), self._starts, point, strict=True):
            values[at] = start * np.exp(power * logarithm)
        self._run.restore(self._run.start)
        return self._run.advance(0, self._stop)

    def forecasts(self, point: Array) -> Forecasts:
        if self._outcome(point)[0]:
            return None
        read, out = ~np.isnan(self._run.record.readings[: self._stop]), self._run.rows
        return out.innovations[: self._stop][read], np.log(out.innovation_sd[: self._stop][read])

    def feasible(self, point: Array) -> Array:
        """``point`` if the filter runs with it, else the start. If that fails too, it is the user's error."""
        if self._outcome(point)[0]:
            point = np.zeros(len(point))
            self._run.check(*self._outcome(point))
        return point

    def choose(self, stop: int, point: Array) -> bool:
        """Take the rows up to ``stop``, and the likelier way between inputs. Say whether either changed."""
        before, self._stop = (self._stop, self.between), stop
        if len(self._runs) > 1:
            loglik = {}
            for choice in self._runs:
                self.between = choice
                found = self.forecasts(point)
                loglik[choice] = log_likelihood(*found, self._run.noise.outlier_limit) if found else -np.inf
            self.between = "linear" if loglik["linear"] > loglik["hold"] + _CLEAR_GAIN else "hold"
        return before != (stop, self.between)


def _settings_at(plant: Model, settings: Settings, free: list[Hyperparameter], point: Array) -> Settings:
    """The settings at ``point``, to four digits: the rest is the search's noise."""
    for each, factor in zip(free, np.exp(point), strict=True):
        if factor == 1:
            continue
        old = getattr(settings, each.table)
        if each.table == "adaptation":
            settings = changed(settings, {"adaptation": float(f"{old * factor:.4g}")})
            continue
        new = {name: float(f"{old[name] * factor:.4g}") for name in each.names}
        if each.table == "parameters":
            new = {name: np.clip(new[name], *plant.bounds.get(name, (-np.inf, np.inf))) for name in new}
        settings = changed(settings, {each.table: new})
    return settings
