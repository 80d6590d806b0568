"""Pole placement inside compiled loops: one sensor or several, repeated poles included.

The gain L is right if det(sI − A + LC) equals ∏(s − pᵢ) at n different values of s. Newton's method
solves these equations, and their residual is the check. With one sensor they are linear, and the
first step gives Ackermann's gain. With more, each step is the smallest that would do.

The states are scaled and the rows of C have unit length, so units do not matter.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wwtp._arrays import Array, Indices
from wwtp._compiled.kernel import inner
from wwtp._compiled.linalg import add, assign, dot, factor, fill, solve
from wwtp.observers._kalman.covariance import JACOBIAN, TRANSITION, discretize

# Relative errors of the characteristic polynomial: where to stop, and the most that round-off may leave.
_EXACT, _TOLERANCE = 1e-11, 1e-8
# With a gain this many times the poles' speed, a reading's seventh digit would steer the estimate.
_LARGEST_GAIN = 1e7


class Placement(NamedTuple):
    """The poles, and the arrays that placing them needs. A gain has one row per sensor."""

    poles: Array  # Real and imaginary parts, slowest first.
    targets: Array  # The poles p or, for sampled readings, (e^(ph) − 1)/h.
    a: Array
    c: Array
    lengths: Array  # The norms of the rows of C before scaling; infinite for a sensor that is left out.
    factors: Array
    pivots: Indices
    squares: Array
    residuals: Array
    jacobian: Array
    change: Array
    zeros: Array  # No process noise, for `discretize`.


def placement(poles: NDArray[np.complex128], sensors: int) -> Placement:
    n, ordered = len(poles), poles[np.argsort(np.abs(poles))]
    return Placement(
        poles=np.column_stack([ordered.real, ordered.imag]),
        targets=np.zeros((n, 2)),
        a=np.zeros((n, n)),
        c=np.zeros((sensors, n)),
        lengths=np.zeros(sensors),
        factors=np.zeros((n, n)),
        pivots=np.zeros(n, dtype=np.int64),
        squares=np.zeros(n),
        residuals=np.zeros(n),
        jacobian=np.zeros((n, sensors, n)),
        change=np.zeros((sensors, n)),
        zeros=np.zeros((n, n)),
    )


@inner
def pose(design: Placement, m: Array, c: Array, sizes: Array, innovation: Array, h: float) -> None:
    """Set up the problem for A = ``m[JACOBIAN]`` and C, leaving out each sensor whose innovation is NaN.

    For readings ``h`` apart, (I − hLC) Φ must have the eigenvalues e^(ph), where Φ = e^(Ah). That is
    the continuous problem for (Φ − I)/h, CΦ and (e^(ph) − 1)/h, which stays well posed as h shrinks.
    """
    n = len(sizes)
    assign(design.targets, design.poles)
    if h > 0:
        discretize(design.zeros, sizes, m, h)
        for i in range(n):
            decay, turn = design.poles[i, 0] * h, design.poles[i, 1] * h
            design.targets[i, 0] = (math.expm1(decay) * math.cos(turn) - 2 * math.sin(turn / 2) ** 2) / h
            design.targets[i, 1] = math.exp(decay) * math.sin(turn) / h
    for i in range(n):
        for j in range(n):
            entry = (m[TRANSITION, i, j] - (i == j)) / h if h > 0 else m[JACOBIAN, i, j]
            design.a[i, j] = entry * sizes[j] / sizes[i]
    for k in range(len(c)):
        length = 0.0
        for j in range(n):
            length += (c[k, j] * sizes[j]) ** 2
        design.lengths[k] = math.inf if length == 0 or math.isnan(innovation[k]) else math.sqrt(length)
        for j in range(n):
            entry = c[k, j] * sizes[j]
            for i in range(n):
                entry += h * c[k, i] * sizes[i] * design.a[i, j]
            design.c[k, j] = entry / design.lengths[k]


@inner
def _residual_norm(design: Placement, gain: Array) -> float:
    """The norm of the residuals det(sI − A + LC) / ∏(s − pᵢ) − 1. Leaves them, and their Jacobian by L."""
    n, factors, targets = len(design.a), design.factors, design.targets
    s, spread = 0.0, 0.9 / 2 ** ((n - 1) / 2)
    for point in range(n):
        # Positive values lie clear of every stable pole, and doubling keeps the equations distinct.
        s = max(2 * s, spread * math.sqrt(dot(targets[point], targets[point])))
        spread *= 2
        for i in range(n):
            for j in range(n):
                factors[j, i] = (s if i == j else 0.0) - design.a[i, j]
                for k in range(len(gain)):
                    factors[j, i] += gain[k, i] * design.c[k, j]
        factor(factors, design.pivots)
        ratio = 1.0
        for i in range(n):
            distance = math.sqrt((s - targets[i, 0]) ** 2 + targets[i, 1] ** 2)
            ratio *= factors[i, i] / (distance if design.pivots[i] == i else -distance)
        design.residuals[point] = ratio - 1
        for k in range(len(gain)):
            for j in range(n):
                design.jacobian[point, k, j] = ratio * design.c[k, j]
            solve(factors, design.pivots, design.jacobian[point, k])
    return math.sqrt(dot(design.residuals, design.residuals))


@inner
def _newton_step(design: Placement) -> None:
    """The smallest change of the gain that cancels the linearised residuals, by Gram-Schmidt."""
    rows, residuals = design.jacobian, design.residuals
    fill(design.change, 0.0)
    for k in range(len(rows)):
        for earlier in range(k):
            share = dot(rows[k], rows[earlier]) / design.squares[earlier]
            add(rows[k], -share, rows[earlier])
            residuals[k] -= share * residuals[earlier]
        design.squares[k] = dot(rows[k], rows[k])
        add(design.change, -residuals[k] / design.squares[k], rows[k])


@inner
def place(design: Placement, gain: Array) -> bool:
    """Move ``gain`` to a nearby gain that gives the required poles. Return whether a usable one exists.

    It is shrunk a little first, so that repeated calls settle on a small gain and do not drift.
    """
    add(gain, -0.05, gain)
    fastest = design.targets[len(design.a) - 1]
    speed = math.sqrt(dot(fastest, fastest))
    for attempt in range(8):
        if attempt:  # Newton's method can stick where modes coincide. Any irregular start frees it.
            for i in range(gain.size):
                gain.flat[i] = speed * 3.0 ** (attempt - 3) * math.sin((i + attempt) ** 2)
        for k in range(len(gain)):
            if math.isinf(design.lengths[k]):
                fill(gain[k], 0.0)
        best, share = math.inf, 1.0
        for _ in range(200):
            norm = _residual_norm(design, gain)
            if norm < _EXACT or (norm < _TOLERANCE and best < _TOLERANCE):
                if dot(gain, gain) < (_LARGEST_GAIN * speed) ** 2:
                    return True
                break
            if norm < best:
                _newton_step(design)
                best, share = norm, 1.0
                add(gain, share, design.change)
            elif share > 1e-6:
                share /= 2
                add(gain, -share, design.change)
            else:
                break
    return False
