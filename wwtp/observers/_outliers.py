"""For real records: outliers are down-weighted, and the noise levels follow calm and rough spells."""

import math
from typing import NamedTuple

from wwtp._compiled.kernel import Array, inlined
from wwtp.observers._steps import Shared

# A noise scale returns to 1 at this share of the rate at which it adapts.
_RETURN = 0.1
# In adapting a noise scale, an innovation counts as at most this many deviations.
_LARGEST_INNOVATION = 4.0
# The streak of a sensor that has not been read yet. Its first reading is never an outlier.
UNREAD = 64.0


class Adaptive(NamedTuple):
    """The nominal variances, and what the filter remembers of recent readings.

    ``scales`` multiply the variances: one for each sensor, then one for the process. ``streaks``
    counts each sensor's consecutive outliers, with the sign of their side.
    """

    active: bool
    process: Array
    measurement: Array
    scales: Array
    streaks: Array
    outlier_limit: float
    adaptation: Array


@inlined
def _adapted(scale: float, square: float, rate: float) -> float:
    """λ ← λ + g λ (z² − 1) + g (1 − λ) / 10, for an innovation of z deviations."""
    return scale + rate * (scale * (square - 1) + _RETURN * (1 - scale))


@inlined
def scale_noise(noise: Adaptive, q: Array, r: Array) -> None:
    """Set the diagonals of Q and R to their nominal values times their scales."""
    for i in range(len(q)):
        q[i, i] = noise.process[i] * noise.scales[len(r)]
    for k in range(len(r)):
        r[k, k] = noise.measurement[k] * noise.scales[k]


@inlined
def weigh(noise: Adaptive, shared: Shared, weights: Array) -> None:
    """Raise each outlier's variance until it lies just at the limit, and adapt the noise scales.

    The limit doubles with each further outlier on the same side, so that a true jump is believed
    within a few readings.
    """
    m, count, squares = len(weights), 0, 0.0
    for k in range(m):
        weights[k] = math.nan
        if math.isnan(shared.innovation[k]):
            continue
        variance = shared.variance[k] + shared.r[k, k]
        z = shared.innovation[k] / math.sqrt(variance)
        side, streak = math.copysign(1.0, z), noise.streaks[k]
        streak = streak if streak == UNREAD else max(0.0, streak * side)
        weights[k], noise.streaks[k] = 1.0, 0.0
        if abs(z) > noise.outlier_limit and streak != UNREAD:
            weights[k] = min(1.0, (noise.outlier_limit * 2.0**streak / z) ** 2)
            noise.streaks[k] = side * (streak + 1)
        shared.r[k, k] += variance * (1 / weights[k] - 1)
        square = min(z * z, _LARGEST_INNOVATION**2)
        noise.scales[k] = _adapted(noise.scales[k], square, noise.adaptation[0])
        count, squares = count + 1, squares + square
    if count:
        noise.scales[m] = _adapted(noise.scales[m], squares / count, noise.adaptation[0])
