"""The pieces of the Kalman filter's correction, for one sensor at a time.

Every step changes the covariance only by P ← M P Mᵀ + N with N ⪰ 0, so it stays symmetric and positive
semidefinite with no jitter.
"""

import math

from wwtp._arrays import Array
from wwtp._compiled.kernel import inlined
from wwtp._compiled.linalg import dot, fill


@inlined
def variance_along(p: Array, c: Array, cross: Array) -> float:
    """c P cᵀ, leaving the cross-covariance P cᵀ in ``cross``."""
    fill(cross, 0.0)
    for j in range(len(c)):
        if c[j] != 0:  # A sensor sees few states.
            for i in range(len(c)):
                cross[i] += p[i, j] * c[j]
    return max(dot(c, cross), 0.0)


@inlined
def joseph_update(p: Array, c: Array, cross: Array, gain: Array, r: float, left: Array) -> None:
    """P ← (I − k c) P (I − k c)ᵀ + k r kᵀ, given P cᵀ in ``cross``. ``left`` takes (I − k c) P cᵀ."""
    fill(left, 0.0)
    for j in range(len(c)):
        if c[j] != 0:
            for i in range(len(c)):
                left[i] += (p[i, j] - gain[i] * cross[j]) * c[j]
    for i in range(len(c)):
        k, back = gain[i], r * gain[i] - left[i]
        for j in range(i + 1):
            p[i, j] = p[j, i] = p[i, j] - k * cross[j] + back * gain[j]


@inlined
def decorrelate(k: int, innovation: Array, c: Array, r: Array) -> None:
    """Remove from the later sensors the part of their noise that is correlated with sensor k's noise.

    Done for each k in turn, it factors R = L D Lᵀ and leaves L⁻¹ e, L⁻¹ C, and D on the diagonal of ``r``.
    As det L = 1, the likelihood is unchanged.
    """
    for j in range(k + 1, len(r)):
        if r[j, k] != 0 and not math.isnan(innovation[j]):
            share = r[j, k] / r[k, k]
            innovation[j] -= share * innovation[k]
            for i in range(len(c[j])):
                c[j, i] -= share * c[k, i]
            for i in range(k + 1, len(r)):
                r[j, i] -= share * r[k, i]
