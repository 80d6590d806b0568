"""Outliers: a reading that is far from its forecast gets less weight."""

import math
from typing import NamedTuple

import numpy as np

from wwtp._arrays import Array, Indices
from wwtp._compiled.kernel import inlined
from wwtp.observers._steps import Shared

# The streak of a sensor before its first reading, which is never an outlier. Saved states hold this number.
NOT_YET_READ = 64.0


class Outliers(NamedTuple):
    """``limit`` is in standard deviations, and ``streaks`` counts each sensor's consecutive outliers.

    A streak has the sign of its innovations. ``noise_states`` holds the index of the state that models each
    sensor's correlated noise, or -1.
    """

    limit: float
    streaks: Array
    noise_states: Indices


@inlined
def down_weight(outliers: Outliers, shared: Shared, sd: Array, weights: Array) -> None:
    """Raise each outlier's variance until it lies just at the limit. ``sd`` belongs to the innovations.

    The limit doubles with each further outlier on the same side, so that a real jump is accepted within a few
    readings. If the sensor has a correlated-noise state, the extra variance goes to that state, because a
    disturbance of a probe tends to persist.
    """
    for k in range(len(weights)):
        weights[k] = math.nan
        if math.isnan(shared.innovation[k]):
            continue
        z, is_first = shared.innovation[k] / sd[k], outliers.streaks[k] == NOT_YET_READ
        side = math.copysign(1.0, z)
        streak = outliers.streaks[k] * side  # Negative if the last outlier was on the other side.
        weights[k], outliers.streaks[k] = 1.0, 0.0
        if is_first or abs(z) <= outliers.limit:
            continue
        weights[k] = min(1.0, (outliers.limit * 2.0 ** max(streak, 0.0) / z) ** 2)
        outliers.streaks[k] = side * (max(streak, 0.0) + 1)
        excess, i = (shared.variance[k] + shared.r[k, k]) * (1 / weights[k] - 1), outliers.noise_states[k]
        if i < 0:
            shared.r[k, k] += excess
            continue
        shared.p[i, i] += excess / shared.c[k, i] ** 2
        if len(shared.gathered):
            shared.gathered[i, i] += excess / shared.c[k, i] ** 2
        if (
            streak < 0
        ):  # This reading only undoes the last outlier's effect on the noise, so it is not flagged.
            weights[k] = 1.0


def log_likelihood(errors: Array, log_sd: Array, limit: float, weights: Array | float = 1.0) -> float:
    """Gaussian, with each outlier's standard deviation raised until its normalised error is ``limit``."""
    squares = (errors * np.exp(-log_sd)) ** 2
    raised = np.maximum(squares / limit / limit, 1)
    return -float(np.sum(weights * (log_sd + (np.log(2 * np.pi * raised) + squares / raised) / 2)))
