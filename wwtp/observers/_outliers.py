"""Robustness for real records: outliers are down-weighted, and the noise levels adapt over time."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wwtp._compiled.kernel import Array, inlined
from wwtp.observers._steps import Shared

# A noise scale returns to 1 at this fraction of the rate at which it adapts.
_RETURN = 0.1
# In adapting a noise scale, an innovation counts as at most this many standard deviations.
_LARGEST_INNOVATION = 4.0
# Reversals are innovations of alternating sign. These are the fastest rate at which they raise a sensor's
# noise, and the negative correlation that they must exceed to do so.
_REVERSAL_RATE, _USUAL_REVERSAL = 0.05, 0.1
# The streak of a sensor that has not been read yet. Its first reading is never an outlier.
UNREAD = 64.0


class Adaptive(NamedTuple):
    """The nominal variances, and what the filter remembers of recent readings.

    ``scales`` multiply the variances: one for each sensor, then one for the process. ``streaks`` counts each
    sensor's consecutive outliers, with their sign. ``ripples`` holds the index of the state that models each
    sensor's correlated noise, or -1. For a sensor with such a state, ``reversals`` holds its last normalised
    innovation and a further factor on its variance.
    """

    active: bool
    process: Array
    measurement: Array
    scales: Array
    streaks: Array
    outlier_limit: float
    adaptation: Array
    ripples: NDArray[np.int64]
    reversals: Array


@inlined
def _adapted(scale: float, square: float, rate: float) -> float:
    """λ ← λ + g λ (z² − 1) + g (1 − λ) / 10, for an innovation of z standard deviations."""
    return scale + rate * (scale * (square - 1) + _RETURN * (1 - scale))


@inlined
def _follow_reversals(memory: Array, z: float, rate: float) -> None:
    """Raise R if successive innovations have opposite signs, which indicates sensor noise."""
    z = min(max(z, -_LARGEST_INNOVATION), _LARGEST_INNOVATION)
    growth = min(rate, _REVERSAL_RATE) * (-z * memory[0] - _USUAL_REVERSAL)
    memory[0], memory[1] = z, max(1.0, memory[1] * (1 + growth))


@inlined
def scale_noise(noise: Adaptive, q: Array, r: Array) -> None:
    """Set the diagonals of Q and R to their nominal values times their scales."""
    for i in range(len(q)):
        q[i, i] = noise.process[i] * noise.scales[len(r)]
    for k in range(len(r)):
        r[k, k] = noise.measurement[k] * noise.scales[k] * noise.reversals[k, 1]


@inlined
def weigh(noise: Adaptive, shared: Shared, weights: Array) -> None:
    """Raise each outlier's variance until it lies just at the limit, and adapt the noise scales.

    The limit doubles with each further outlier on the same side, so that a real jump is accepted within a few
    readings. If the sensor has a correlated-noise state, the extra variance goes to that state, because a
    disturbance of a probe tends to persist.
    """
    m, count, squares = len(weights), 0, 0.0
    for k in range(m):
        weights[k] = math.nan
        if math.isnan(shared.innovation[k]):
            continue
        variance = shared.variance[k] + shared.r[k, k]
        z = shared.innovation[k] / math.sqrt(variance)
        side, streak = math.copysign(1.0, z), noise.streaks[k]
        echo = streak != UNREAD and streak * side < 0
        streak = streak if streak == UNREAD else max(0.0, streak * side)
        weights[k], noise.streaks[k] = 1.0, 0.0
        if abs(z) > noise.outlier_limit and streak != UNREAD:
            weights[k] = min(1.0, (noise.outlier_limit * 2.0**streak / z) ** 2)
            noise.streaks[k] = side * (streak + 1)
        excess, i = variance * (1 / weights[k] - 1), noise.ripples[k]
        if i < 0:
            shared.r[k, k] += excess
        else:
            shared.p[i, i] += excess / shared.c[k, i] ** 2
            if len(shared.gathered):
                shared.gathered[i, i] += excess / shared.c[k, i] ** 2
            _follow_reversals(noise.reversals[k], z, noise.adaptation[0])
            if echo:  # This reading only undoes the last outlier's effect on the correlated noise.
                weights[k] = 1.0
        square = min(z * z, _LARGEST_INNOVATION**2)
        noise.scales[k] = _adapted(noise.scales[k], square, noise.adaptation[0])
        count, squares = count + 1, squares + square
    if count:
        noise.scales[m] = _adapted(noise.scales[m], squares / count, noise.adaptation[0])
