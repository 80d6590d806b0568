"""Fitting noise levels and chosen parameters to the early part of a record, by likelihood."""

import dataclasses
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from wwtp._compiled.kernel import Array
from wwtp._errors import WwtpError, finite, one_of
from wwtp._model import Model
from wwtp.softsensor._filter import RobustFilter
from wwtp.softsensor._rows import Rows
from wwtp.softsensor._scoring import Forecasts, Problem, log_likelihood, maximise
from wwtp.softsensor._settings import FASTEST_ADAPTATION, Settings, changed

Progress = Callable[[str, float], None]

_ROUNDS = 12
_FEWEST_ROWS = 10
# The search comes close on this many rows, where runs are cheap, before it takes them all.
_FIRST_ROWS = 1500
_MOST_SEPARATE_NOISES = 8
# A value stays within a factor of e⁷ ≈ 1000 of its start.
_REACH = 7.0
# Inputs are interpolated only if that gains this much log-likelihood.
_CLEAR_GAIN = 5.0


@dataclass(frozen=True)
class Knob:
    """Values in one table of the settings, which the search multiplies by one factor.

    The logarithm of the factor has a prior deviation of ``spread``, and lies within ``low`` and ``high``.
    """

    table: str
    names: tuple[str, ...]
    spread: float
    low: float = -_REACH
    high: float = _REACH


@dataclass(frozen=True)
class Tuned:
    """``errors`` has the relative standard error of each fitted parameter."""

    settings: Settings
    rows: int = 0
    errors: dict[str, float] = dataclasses.field(default_factory=dict)
    settled: bool = True


def open_knobs(
    plant: Model, given: Settings, full: Settings, chosen: Sequence[str], retune: bool
) -> list[Knob]:
    """The ``chosen`` parameters, and the usual knobs: those not ``given`` or, with ``retune``, all."""
    kept = Settings() if retune else given
    usual = [name for name in plant.uncertain if name not in kept.parameters and plant.parameters[name]]
    knobs = [_parameter_knob(plant, name) for name in dict.fromkeys([*chosen, *usual])]
    noisy = [name for name, sd in full.process_sd.items() if sd and name not in kept.process_sd]
    groups = [(name,) for name in noisy] if len(noisy) <= _MOST_SEPARATE_NOISES else [tuple(noisy)]
    knobs += [Knob("process_sd", group, 1.5) for group in groups]
    knobs += [Knob("measurement_sd", (n,), 1.0) for n in full.measurement_sd if n not in kept.measurement_sd]
    if kept.adaptation is None and full.adaptation:
        low, high = np.log(np.array([0.002, FASTEST_ADAPTATION]) / full.adaptation)
        knobs.append(Knob("adaptation", (), 1.5, min(low, 0.0), high))
    return knobs


def _parameter_knob(plant: Model, name: str) -> Knob:
    if name in plant.unknowns:
        raise WwtpError(
            f"{name} is both tuned and unknown. Tune it if it is constant; else leave it unknown."
        )
    value = plant.parameters[one_of(name, plant.parameters, "parameter to tune")]
    if not value:
        raise WwtpError(f"{name} is 0, and tuning scales a value. Set it to a guess of the right sign.")
    factors = np.sort(np.array(plant.bounds.get(name, (-np.inf, np.inf))) / value)
    low, high = np.log(np.clip(factors, np.exp(-_REACH), np.exp(_REACH)))
    return Knob("parameters", (name,), 1.0, low, high)


def window(plant: Model, index: pd.Index, until: Any) -> int:
    """How many of the first rows to tune on; 0 if that would be too few.

    By default a third is left for the verdict, and the work is bounded whatever the record and the plant.
    """
    if until is None:
        most = np.clip(len(index) // 16, 9000, 30_000) / max(1, len(plant.states) / 4) ** 2.5
        rows = int(min(most, round(len(index) * 2 / 3)))
        return rows if rows >= _FEWEST_ROWS else 0
    rows = int(index.searchsorted(_moment(index, until), side="right"))
    if rows < _FEWEST_ROWS:
        raise WwtpError(
            f"Only {rows} rows lie up to {until}, and tuning needs {_FEWEST_ROWS}. "
            f"Give a later time: the record runs from {index[0]} to {index[-1]}."
        )
    return rows


def _moment(index: pd.Index, until: Any) -> Any:
    if pd.api.types.is_numeric_dtype(index):
        return finite(until, "The end of tuning")
    try:
        if isinstance(index, pd.TimedeltaIndex):
            return pd.Timedelta(until).as_unit(index.unit)
        # Year first only: any other spelling would need a guess.
        stamp = pd.to_datetime(until, format="ISO8601")
        return (stamp.tz_localize(index.tz) if stamp.tz is None else stamp.tz_convert(index.tz)).as_unit(
            index.unit
        )
    except (AttributeError, TypeError, ValueError):
        raise WwtpError(f"The end of tuning is {until!r}. Give a time like '{index[-1]}'.") from None


class _Trials:
    """Runs the filter over the first rows, with the knobs turned by the logarithms in ``point``."""

    def __init__(self, plant: Model, rows: Rows, settings: Settings, knobs: list[Knob]) -> None:
        self.run = run = RobustFilter(plant, rows, settings)
        self._prior, self._limit, self.stop = run.snapshot(), settings.outlier_limit, len(rows.index)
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
        self.outcome = 0, 0.0

    def forecasts(self, point: Array) -> Forecasts:
        for (values, at, start, power), turn in zip(self._slots, point, strict=True):
            values[at] = start * np.exp(power * turn)
        self.run.restore(self._prior)
        self.outcome = self.run.advance(0, self.stop)
        if self.outcome[0]:
            return None
        read, out = ~np.isnan(self.run.record.readings[: self.stop]), self.run.out
        return out.innovations[: self.stop][read], np.log(out.innovation_sd[: self.stop][read])

    def likelihood(self, point: Array) -> float:
        found = self.forecasts(point)
        return -np.inf if found is None else log_likelihood(*found, self._limit)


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
    trials = {each: _Trials(plant, rows, changed(start, {"between": each}), knobs) for each in choices}
    point, errors, settled = np.zeros(len(knobs)), np.zeros(len(knobs)), True

    def likeliest(stop: int) -> str:
        for each in trials.values():
            each.stop = stop
        if len(choices) == 1:
            return choices[0]
        gains = trials["linear"].likelihood(point) > trials["hold"].likelihood(point) + _CLEAR_GAIN
        return "linear" if gains else "hold"

    def forecasts(trial: Array) -> Forecasts:
        nonlocal runs
        runs += 1
        progress("tuning", runs / (runs + 4 * (len(knobs) + 2)))
        return trials[between].forecasts(trial)

    spread, low, high = (np.array([getattr(k, part) for k in knobs]) for part in ("spread", "low", "high"))
    problem = Problem(forecasts, np.zeros(len(knobs)), spread, low, high, start.outlier_limit)
    runs, done = 0, None
    for stop in (_FIRST_ROWS if count > 2 * _FIRST_ROWS else count, count):
        between = likeliest(stop)
        if (between, stop) == done:
            break
        done = between, stop
        if forecasts(point) is None:
            point = np.zeros(len(knobs))
            forecasts(point)
            trials[between].run.check(*trials[between].outcome)
        if knobs:
            point, errors, settled = maximise(problem, point, _ROUNDS)
    fitted = {k.names[0]: float(e) for k, e in zip(knobs, errors, strict=True) if k.table == "parameters"}
    return Tuned(_turned(plant, changed(start, {"between": between}), knobs, point), count, fitted, settled)


def _turned(plant: Model, settings: Settings, knobs: list[Knob], point: Array) -> Settings:
    """The settings at ``point``, to four digits: the rest is the search's noise."""
    for knob, factor in zip(knobs, np.exp(point), strict=True):
        old = getattr(settings, knob.table)
        if knob.table == "adaptation":
            settings = changed(settings, {"adaptation": float(f"{old * factor:.4g}")})
            continue
        new = {name: float(f"{old[name] * factor:.4g}") for name in knob.names}
        if knob.table == "parameters":
            new = {name: np.clip(new[name], *plant.bounds.get(name, (-np.inf, np.inf))) for name in new}
        settings = changed(settings, {knob.table: new})
    return settings
