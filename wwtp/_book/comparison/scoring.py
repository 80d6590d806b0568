"""Scoring one run, and summing up many runs with 95 % confidence intervals."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import wwtp
from wwtp._book.comparison.scenarios import SimulatedRun
from wwtp._core.errors import withheld

_TOLERANCE, _HOLD_HOURS = 0.05, 10


class Interval(NamedTuple):
    """An estimate with its 95 % confidence interval. A format applies to all three numbers."""

    value: float
    low: float
    high: float

    def __format__(self, digits: str) -> str:
        if math.isnan(self.value):
            return "–"
        value, low, high = (format(each, digits).replace("inf", "∞").replace("nan", "?") for each in self)
        return f"{value} ({low}–{high})"


def remembered(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `functools.cache`, but a study can send the result from a notebook to its worker processes."""
    results: dict[tuple[Any, ...], Any] = {}

    def look_up(*arguments: Any) -> Any:
        if arguments not in results:
            results[arguments] = function(*arguments)
        return results[arguments]

    return look_up


def score(truth: pd.Series, estimate: pd.Series, sd: pd.Series | None, settling: float) -> dict[str, float]:
    """Judge an estimate on an even grid of hours. ``error`` and ``coverage`` leave out the settling time.

    ``convergence`` is the first time from which the estimate stays within 5 % for 10 hours, or infinity.
    An estimate whose error exceeds the quantity itself has diverged, even if its observer did not say so.
    """
    times, true = truth.index.to_numpy(), truth.to_numpy()
    late, distance = times >= settling, np.abs(estimate.to_numpy() - true)
    error = math.sqrt(np.mean(distance[late] ** 2))
    if not error <= true.mean():
        raise wwtp.DivergenceError("The estimate is further from the truth than zero is.")
    rows = round(_HOLD_HOURS / (times[1] - times[0])) + 1
    held = np.convolve(distance <= _TOLERANCE * true, np.ones(rows), "valid") == rows
    return {
        "error": error,
        "convergence": float(times[held.argmax()]) if held.any() else math.inf,
        "coverage": math.nan
        if sd is None
        else 100 * float(np.mean((distance <= 1.96 * sd.to_numpy())[late])),
    }


def attempt(
    run: Callable[..., Any], given: SimulatedRun, setting: tuple[Any, ...], settling: float
) -> dict[str, float]:
    """Score ``run(given, *setting)``, which returns an estimate or a bare table of states."""
    # The observer's warnings are dropped, since its estimate is scored against the truth.
    with withheld():
        began = time.thread_time()
        found = run(given, *setting)
        seconds = time.thread_time() - began
    states, sd = (found, None) if isinstance(found, pd.DataFrame) else (found.states, found.sd)
    return score(given.truth["X"], states["X"], None if sd is None else sd["X"], settling) | {"cost": seconds}


def worst_if_diverged(runs: pd.DataFrame, metric: str) -> pd.Series:
    return runs[metric].mask(runs["diverged"], math.inf)


def _median(values: pd.Series) -> Interval:
    """From order statistics, which assume no distribution and take infinities. It needs six values."""
    ordered, outside = np.sort(values), int(stats.binom.ppf(0.025, len(values), 0.5)) - 1
    if outside < 0:
        raise wwtp.WwtpError(f"{len(values)} runs give no 95 % interval for a median. Make six or more.")
    return Interval(float(np.median(ordered)), float(ordered[outside]), float(ordered[-1 - outside]))


def _mean_percentage(values: pd.Series) -> Interval:
    known = values.dropna()
    if len(known) < 2:
        return Interval(math.nan, math.nan, math.nan)
    mean, half = float(known.mean()), float(stats.t.ppf(0.975, len(known) - 1) * known.sem())
    return Interval(mean, max(mean - half, 0), min(mean + half, 100))


def summary(runs: pd.DataFrame, metric: str, by: list[str]) -> pd.Series:
    """An `Interval` for each group: the mean coverage, or the median of any other metric."""
    interval = _mean_percentage if metric == "coverage" else _median
    values = worst_if_diverged(runs, metric) if interval is _median else runs[metric]
    return values.groupby([runs[name] for name in by], sort=False).apply(interval)


def median_ratio(first: pd.DataFrame, second: pd.DataFrame, metric: str = "error") -> Interval:
    """The median over seeds of the first case's score divided by the second's. Two failures give 1."""
    top, bottom = (worst_if_diverged(runs, metric).set_axis(runs["seed"]) for runs in (first, second))
    return _median((top / bottom).mask(top.eq(bottom), 1.0))
