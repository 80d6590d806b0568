"""For real records: outliers are down-weighted, and the noise levels follow calm and rough spells."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wwtp._compiled.kernel import Array, inlined
from wwtp.observers._steps import Shared

# A noise scale returns to 1 at this share of the rate at which it adapts.
_RETURN = 0.1
# In adapting a noise scale, an innovation counts as at most this many deviations.
_LARGEST_INNOVATION = 4.0
# The fastest rate at which reversals raise a sensor's noise, and the correlation that they must exceed.
_REVERSAL_RATE, _USUAL_REVERSAL = 0.05, 0.1
# The streak of a sensor that has not been read yet. Its first reading is never an outlier.
UNREAD = 64.0


class Adaptive(NamedTuple):
    """The nominal variances, and what the filter remembers of recent readings.

    ``scales`` multiply the variances: one for each sensor, then one for the process. ``streaks``
    counts each sensor's consecutive outliers, with the sign of their side. ``ripples`` has the place among
    the states of each sensor's correlated noise, or -1. For a sensor that has one, ``reversals`` holds its
    last normalised innovation, and a further factor on its variance.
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
    """λ ← λ + g λ (z² − 1) + g (1 − λ) / 10, for an innovation of z deviations."""
    return scale + rate * (scale * (square - 1) + _RETURN * (1 - scale))


@inlined
def _follow_reversals(memory: Array, z: float, rate: float) -> None:
    """An innovation that the next one takes back was the sensor's noise, not the plant's, so R rises."""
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

    The limit doubles with each further outlier on the same side, so that a true jump is believed
    within a few readings. If the sensor has a ripple, that takes the added variance: what disturbs a probe
    tends to linger.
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
            _follow_reversals(noise.reversals[k], z, noise.adaptation[0])
            if echo:  # It only takes the last outlier back out of the ripple, and is not one itself.
                weights[k] = 1.0
        square = min(z * z, _LARGEST_INNOVATION**2)
        noise.scales[k] = _adapted(noise.scales[k], square, noise.adaptation[0])
        count, squares = count + 1, squares + square
    if count:
        noise.scales[m] = _adapted(noise.scales[m], squares / count, noise.adaptation[0])
