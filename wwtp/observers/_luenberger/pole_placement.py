"""Pole placement inside compiled loops: one sensor or several, repeated poles included.

The gain L is right if det(sI − A + LC) equals ∏(s − pᵢ) at n different values of s. Newton's method
solves these equations, and their residual is the check. With one sensor they are linear, and the
first step gives Ackermann's gain. With more, each step is the smallest that would do.

All is done in scaled states and with rows of C of unit length, so units do not matter.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wwtp._compiled.kernel import Array, inlined, inner
from wwtp._compiled.linalg import assign, factor, solve
from wwtp.observers._kalman.correction import Scratch
from wwtp.observers._kalman.covariance import MEAN_SLOPES, TRANSITION, discretize

# Relative errors of the characteristic polynomial: where to stop, and the most that round-off may leave.
_EXACT, _TOLERANCE = 1e-11, 1e-8
# With a gain this many times the poles' speed, a reading's seventh digit would steer the estimate.
_LARGEST_GAIN = 1e7


class Placement(NamedTuple):
    """The poles, and the arrays that placing them needs. A gain has one row a sensor."""

    poles: Array  # Real and imaginary parts, slowest first.
    targets: Array  # The same, as the posed problem needs them.
    a: Array
    c: Array
    lengths: Array  # Of the rows of C before scaling; infinite for a sensor that is left out.
    factors: Array
    pivots: NDArray[np.int64]
    squares: Array
    residuals: Array
    slopes: Array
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
        slopes=np.zeros((n, sensors, n)),
        change=np.zeros((sensors, n)),
        zeros=np.zeros(n),
    )


@inner
def pose(design: Placement, space: Scratch, sizes: Array, readings: Array, h: float) -> None:
    """Set up the problem for the A and C in ``space``, leaving out each sensor whose reading is NaN.

    For readings ``h`` apart, (I − hLC) Φ must have the eigenvalues e^(ph), where Φ = e^(Ah). That is
    the continuous problem for (Φ − I)/h, CΦ and (e^(ph) − 1)/h, which stays well posed as h shrinks.
    """
    n, m = len(sizes), space.matrices
    assign(design.targets, design.poles)
    if h > 0:
        discretize(design.zeros, sizes, m, h)
        for i in range(n):
            decay, turn = design.poles[i, 0] * h, design.poles[i, 1] * h
            design.targets[i, 0] = (math.expm1(decay) * math.cos(turn) - 2 * math.sin(turn / 2) ** 2) / h
            design.targets[i, 1] = math.exp(decay) * math.sin(turn) / h
    for i in range(n):
        for j in range(n):
            entry = (m[TRANSITION, i, j] - (i == j)) / h if h > 0 else m[MEAN_SLOPES, i, j]
            design.a[i, j] = entry * sizes[j] / sizes[i]
    for k in range(len(readings)):
        length = 0.0
        for j in range(n):
            length += (space.slopes[k, j] * sizes[j]) ** 2
        design.lengths[k] = math.inf if length == 0 or math.isnan(readings[k]) else math.sqrt(length)
        for j in range(n):
            entry = space.slopes[k, j] * sizes[j]
            for i in range(n):
                entry += h * space.slopes[k, i] * sizes[i] * design.a[i, j]
            design.c[k, j] = entry / design.lengths[k]


@inlined
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(a.size):
        total += a.flat[i] * b.flat[i]
    return total


@inlined
def _add(target: Array, amount: float, source: Array) -> None:
    for i in range(target.size):
        target.flat[i] += amount * source.flat[i]


@inner
def _miss(design: Placement, gain: Array) -> float:
    """How far the gain is from placing the poles. Leaves each equation's residual and slopes."""
    n, factors, targets = len(design.a), design.factors, design.targets
    s, spread = 0.0, 0.9 / 2 ** ((n - 1) / 2)
    for point in range(n):
        # Positive values lie clear of every stable pole, and doubling keeps the equations distinct.
        s = max(2 * s, spread * math.sqrt(_dot(targets[point], targets[point])))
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
                design.slopes[point, k, j] = ratio * design.c[k, j]
            solve(factors, design.pivots, design.slopes[point, k])
    return math.sqrt(_dot(design.residuals, design.residuals))


@inner
def _newton_step(design: Placement) -> None:
    """The smallest change of the gain that cancels the linearised residuals, by Gram-Schmidt."""
    rows, residuals = design.slopes, design.residuals
    for i in range(design.change.size):
        design.change.flat[i] = 0.0
    for k in range(len(rows)):
        for earlier in range(k):
            share = _dot(rows[k], rows[earlier]) / design.squares[earlier]
            _add(rows[k], -share, rows[earlier])
            residuals[k] -= share * residuals[earlier]
        design.squares[k] = _dot(rows[k], rows[k])
        _add(design.change, -residuals[k] / design.squares[k], rows[k])


@inner
def place(design: Placement, gain: Array) -> bool:
    """Move ``gain`` to a nearby one that gives the posed poles, and say whether there is a sound one.

    It is shrunk a little first, so that repeated calls settle on a small gain and do not drift.
    """
    _add(gain, -0.05, gain)
    fastest = design.targets[len(design.a) - 1]
    speed = math.sqrt(_dot(fastest, fastest))
    for attempt in range(8):
        if attempt:  # Newton's method can stick where modes coincide. Any irregular start frees it.
            for i in range(gain.size):
                gain.flat[i] = speed * 3.0 ** (attempt - 3) * math.sin((i + attempt) ** 2)
        for k in range(len(gain)):
            if math.isinf(design.lengths[k]):
                _add(gain[k], -1.0, gain[k])
        best, share = math.inf, 1.0
        for _ in range(200):
            miss = _miss(design, gain)
            if miss < _EXACT or (miss < _TOLERANCE and best < _TOLERANCE):
                if _dot(gain, gain) < (_LARGEST_GAIN * speed) ** 2:
                    return True
                break
            if miss < best:
                _newton_step(design)
                best, share = miss, 1.0
                _add(gain, share, design.change)
            elif share > 1e-6:
                share /= 2
                _add(gain, -share, design.change)
            else:
                break
    return False
