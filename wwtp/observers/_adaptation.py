"""Noise levels that adapt to the innovations, because a real plant has calm and rough periods."""

import math
from typing import NamedTuple

from wwtp._arrays import Array
from wwtp._compiled.kernel import inlined
from wwtp.observers._outliers import Outliers

# Saved settings rely on these constants, and chapters 14 and 19 state them.
# A noise scale returns to 1 at this fraction of its rate, so that it cannot vanish in a calm period.
_RETURN = 0.1
# An innovation counts as at most this many standard deviations, so that one spike has little effect.
LARGEST_INNOVATION = 4.0
# Reversals are innovations of alternating sign. They raise a sensor's noise at no more than this rate, since
# their product is noisy, and only if their correlation is more negative than a filter's usual small error.
_REVERSAL_RATE, _USUAL_REVERSAL = 0.05, 0.1


class Noise(NamedTuple):
    """The nominal variances, and what the filter remembers of recent readings, if it is ``robust``.

    ``scales`` multiply the variances: one for each sensor, then one for the process. For a sensor with
    correlated noise, ``reversals`` holds its last normalised innovation and a further factor on its variance.
    The ``rate`` of adaptation is an array of one number, so that tuning can change it.
    """

    robust: bool
    process: Array
    measurement: Array
    scales: Array
    rate: Array
    reversals: Array
    outliers: Outliers


@inlined
def scale_noise(noise: Noise, q: Array, r: Array) -> None:
    """Set the diagonals of Q and R to their nominal values times their scales."""
    for i in range(len(q)):
        q[i, i] = noise.process[i] * noise.scales[len(r)]
    for k in range(len(r)):
        r[k, k] = noise.measurement[k] * noise.scales[k] * noise.reversals[k, 1]


@inlined
def adapt(noise: Noise, innovations: Array, sd: Array) -> None:
    """Update each sensor's scale from its own innovation, and the process's scale from all of them."""
    m, rate, count, squares = len(innovations), noise.rate[0], 0, 0.0
    for k in range(m):
        if math.isnan(innovations[k]):
            continue
        z = min(max(innovations[k] / sd[k], -LARGEST_INNOVATION), LARGEST_INNOVATION)
        noise.scales[k] = _adapted(noise.scales[k], z * z, rate)
        if noise.outliers.noise_states[k] >= 0:
            _follow_reversals(noise.reversals[k], z, rate)
        count, squares = count + 1, squares + z * z
    if count:
        noise.scales[m] = _adapted(noise.scales[m], squares / count, rate)


@inlined
def _adapted(scale: float, square: float, rate: float) -> float:
    """λ ← λ + g λ (z² − 1) + g (1 − λ) / 10, for an innovation of z standard deviations."""
    return scale + rate * (scale * (square - 1) + _RETURN * (1 - scale))


@inlined
def _follow_reversals(memory: Array, z: float, rate: float) -> None:
    """Raise R if successive innovations have opposite signs, which indicates sensor noise."""
    growth = min(rate, _REVERSAL_RATE) * (-z * memory[0] - _USUAL_REVERSAL)
    memory[0], memory[1] = z, max(1.0, memory[1] * (1 + growth))
