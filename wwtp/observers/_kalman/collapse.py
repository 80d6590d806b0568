"""The signs that an ensemble has collapsed: that its members agree far better than they have reason to."""

import numpy as np

from wwtp._compiled.kernel import Array
from wwtp._core.errors import warn
from wwtp.observers._run import Run

# It has if its spread is under this share of every sensor's noise, or its error this many times its spread.
_NO_SPREAD, _TOO_NARROW = 1e-3, 2.0
_FEWEST_READINGS, _MOST_LAGS = 10, 20
_CLEAR = 4.0  # Standard errors.


def warn_of_collapse(run: Run, status: int, time: float) -> None:
    if status:
        return
    if cause := _seen_by_sensors(run):
        warn(
            f"The ensemble has collapsed: {cause}. It then heeds the sensors too little, and its bands may "
            "be far too narrow. Raise process_sd or members, or give an inflation such as 1.02. A wrong "
            "model can give the same sign."
        )
    elif constants := _narrowed_by_chance(run):
        warn(
            f"The ensemble may have collapsed in {', '.join(constants)}: over so many readings, chance "
            "correlations narrow a band that much even if no sensor sees the quantity. Raise members, or "
            "check it with ekf or ukf."
        )


def _seen_by_sensors(run: Run) -> str | None:
    """Judged on the later half of each sensor's readings."""
    gone = []
    for k, name in enumerate(run.record.measured):
        read = np.flatnonzero(~np.isnan(run.rows.innovations[:, k]))
        if len(late := read[len(read) // 2 :]):
            variance, lasting = run.steps.spreads[late, k].mean(), _lasting(run.rows.innovations[late, k])
            gone.append(variance < _NO_SPREAD**2 * run.noise.measurement[k])
            if lasting > _TOO_NARROW**2 * variance:
                return (
                    f"it keeps missing {name} by {lasting**0.5:.2g} where its spread is {variance**0.5:.2g}"
                )
    return "its members all forecast the same readings" if gone and all(gone) else None


def _lasting(innovations: Array) -> float:
    """Their mean covariance over a few lags, which white noise does not add to. Zero if it may be chance."""
    count = len(innovations)
    if count < _FEWEST_READINGS:
        return 0.0
    lags = range(1, int(np.clip(count // 10, 3, _MOST_LAGS)) + 1)
    covariance = float(np.mean([np.mean(innovations[lag:] * innovations[:-lag]) for lag in lags]))
    return covariance if covariance > _CLEAR * np.mean(innovations**2) / (count * len(lags)) ** 0.5 else 0.0


def _narrowed_by_chance(run: Run) -> list[str]:
    """The constants and random walks whose variance has fallen little more than an unseen one's would.

    The square of a chance correlation is about 1 / (N − 1). A reading takes that share of an unrelated
    variance, times the share of its own forecast's variance that it removes.
    """
    plant, times, steps = run.plant, run.record.times, run.steps
    removed = steps.spreads / run.rows.innovation_sd**2
    losses = np.nansum(removed, axis=1) / (steps.deviations.shape[1] - 1)
    losses -= 2 * np.log(steps.inflation) * ~np.isnan(removed).all(axis=1)
    left = np.exp(-np.maximum(np.cumsum(losses[::-1])[::-1], 0))  # Of the variance that each row brings.
    priors, found = run.start["covariance"].diagonal(), []
    for i, name in enumerate(plant.states):
        brought = np.append(priors[i], run.noise.process[i] * np.diff(times))
        if plant.rates[name] == 0 and brought.any():
            by_chance, actual = brought @ left / brought.sum(), run.rows.sd[-1, i] ** 2 / brought.sum()
            if max(by_chance, actual) < _TOO_NARROW**-2 and actual >= by_chance**1.5 / 2:
                found.append(name)
    return found
