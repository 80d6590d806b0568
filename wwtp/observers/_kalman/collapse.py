"""Detecting ensemble collapse: a spread of the members that is far smaller than their actual error."""

import numpy as np

from wwtp._arrays import Array
from wwtp._core.errors import warn
from wwtp.observers._run import Run

# The ensemble has collapsed if its spread is below the first factor times every sensor's noise, or if its
# error exceeds the second factor times its spread.
_NO_SPREAD, _TOO_NARROW = 1e-3, 2.0
_FEWEST_READINGS, _MOST_LAGS = 10, 20
_CLEAR = 4.0  # The threshold of significance, in standard errors.


def warn_of_collapse(run: Run, status: int, time: float) -> None:
    if status:
        return
    if cause := _seen_by_sensors(run):
        warn(
            f"The ensemble has collapsed: {cause}. The filter then gives the readings too little weight, and "
            "its bands may be far too narrow. Raise process_sd or members, or give an inflation such as "
            "1.02. A wrong model can cause the same symptom."
        )
    elif constants := _narrowed_by_chance(run):
        warn(
            f"The ensemble may have collapsed in {', '.join(constants)}: over so many readings, chance "
            "correlations would narrow the band this much even for an unobservable quantity. Raise members, "
            "or compare the result with ekf or ukf."
        )
    elif held := _held_by_inflation(run):
        warn(
            f"The readings say little of {', '.join(held)}, and inflation keeps the ensemble wide there, so "
            "chance correlations may have moved the estimate out of its band. Raise members, or use ekf."
        )


def _held_by_inflation(run: Run) -> list[str]:
    """The states that end at their ceiling, if chance could have moved them by two standard deviations."""
    steps, priors = run.steps, run.steps.priors.max(axis=0, initial=-1.0)
    chance = np.nansum(steps.spreads / run.rows.innovation_sd**2) / (steps.deviations.shape[1] - 1)
    held = np.abs(run.rows.sd[-1] ** 2 - priors) < 0.02 * priors
    return list(np.compress(held & (chance > _TOO_NARROW**2), run.plant.states))


def _seen_by_sensors(run: Run) -> str | None:
    """Describe any collapse that shows in the later half of a sensor's readings."""
    gone = []
    for k, name in enumerate(run.record.measured):
        read = np.flatnonzero(~np.isnan(run.rows.innovations[:, k]))
        if len(late := read[len(read) // 2 :]):
            variance, lasting = run.steps.spreads[late, k].mean(), _lasting(run.rows.innovations[late, k])
            gone.append(variance < _NO_SPREAD**2 * run.noise.measurement[k])
            if lasting > _TOO_NARROW**2 * variance:
                return (
                    f"its persistent error in {name} is {lasting**0.5:.2g}, "
                    f"but its spread is only {variance**0.5:.2g}"
                )
    return "its members all forecast the same readings" if gone and all(gone) else None


def _lasting(innovations: Array) -> float:
    """The mean autocovariance over a few lags, which excludes white noise. Zero if it is not significant."""
    count = len(innovations)
    if count < _FEWEST_READINGS:
        return 0.0
    lags = range(1, int(np.clip(count // 10, 3, _MOST_LAGS)) + 1)
    covariance = float(np.mean([np.mean(innovations[lag:] * innovations[:-lag]) for lag in lags]))
    return covariance if covariance > _CLEAR * np.mean(innovations**2) / (count * len(lags)) ** 0.5 else 0.0


def _narrowed_by_chance(run: Run) -> list[str]:
    """The constants and random walks whose variance fell little more than an unobservable one's would.

    A squared chance correlation is about 1 / (N − 1). Each reading therefore removes that fraction of an
    unrelated variance, multiplied by the fraction that it removes from the variance of its own forecast.
    """
    plant, times, steps = run.plant, run.record.times, run.steps
    removed = steps.spreads / run.rows.innovation_sd**2
    losses = np.nansum(removed, axis=1) / (steps.deviations.shape[1] - 1)
    losses -= 2 * np.log(steps.inflation) * ~np.isnan(removed).all(axis=1)
    left = np.exp(-np.maximum(np.cumsum(losses[::-1])[::-1], 0))  # What survives of each row's variance.
    priors, found = run.start["covariance"].diagonal(), []
    for i, name in enumerate(plant.states):
        brought = np.append(priors[i], run.noise.process[i] * np.diff(times))
        if plant.rates[name] == 0 and brought.any():
            by_chance, actual = brought @ left / brought.sum(), run.rows.sd[-1, i] ** 2 / brought.sum()
            if max(by_chance, actual) < _TOO_NARROW**-2 and actual >= by_chance**1.5 / 2:
                found.append(name)
    return found
