"""Code shared by the unscented and ensemble filters, which represent uncertainty by a set of points.

A point is a column. Once centred and weighted, the columns Z are a square root of the covariance: P = Z Zᵀ.
"""

import math
from typing import NamedTuple

import numpy as np

from wwtp._arrays import Array
from wwtp._compiled.integrate import advance
from wwtp._compiled.kernel import call, inlined, inner
from wwtp._compiled.linalg import add, all_finite, assign, dot, fill
from wwtp.observers._kalman.correction import decorrelate
from wwtp.observers._steps import Shared

# Points stay this fraction of the distance away from a bound, where a logarithm or ratio may be undefined.
_MARGIN = 0.01
_MOST_HALVINGS = 10
REMEDY = (
    "One of the filter's points may have left the range in which the equations hold: lower initial_sd or "
    "process_sd, or give the states bounds. Check the units of the data and the inputs too."
)


class Points(NamedTuple):
    """The points' states and readings, the mean of the states, and arrays to work in."""

    states: Array
    readings: Array
    mean: Array
    root: Array
    r: Array
    state: Array
    reading: Array
    weights: Array  # The square roots of the sigma points' weights, or an ensemble's random draws.
    groups: Array  # A label for each state, then each sensor. A sensor corrects only its own group.


def points_for(shared: Shared, count: int) -> Points:
    m, n = shared.c.shape
    return Points(*map(np.zeros, [(n, count), (m, count), n, (n, n), (m, m), n, m, count, n + m]))


@inner
def cholesky(p: Array, root: Array) -> None:
    """The lower triangular L with L Lᵀ = P, for any positive semidefinite P.

    A state that the earlier ones determine, to within round-off, gets a column of zeros.
    """
    n = len(p)
    fill(root, 0.0)
    for i in range(n):
        left = p[i, i]
        for j in range(i):
            if root[j, j] > 0 and (p[i, j] != 0 or left < p[i, i]):
                most = math.sqrt(max(left, 0.0))  # Round-off must not make a correlation exceed 1.
                root[i, j] = min(max((p[i, j] - dot(root[i], root[j])) / root[j, j], -most), most)
                left -= root[i, j] ** 2
        if left > 1e-15 * n * p[i, i]:
            root[i, i] = math.sqrt(left)


@inner
def confine(shared: Shared, states: Array) -> None:
    """Move the points that lie past a bound to just inside it."""
    for i in range(len(states)):
        low, high = shared.system.low[i], shared.system.high[i]
        mean = min(max(shared.x[i], low), high)
        for k in range(len(states[i])):
            if states[i, k] < low:
                states[i, k] = low + _MARGIN * (mean - low)
            elif states[i, k] > high:
                states[i, k] = high - _MARGIN * (high - mean)


@inner
def integrate_points(shared: Shared, points: Points, first: int, span: float) -> int:
    """Carry each point from the ``first`` on over ``span``. One that fails is left in x, for the message."""
    states, state = points.states, points.state
    for k in range(first, len(states[0])):
        for i in range(len(state)):
            state[i] = states[i, k]
        status = advance(shared.system, shared.work, state, span)
        if status:
            assign(shared.x, state)
            return status
        for i in range(len(state)):
            states[i, k] = state[i]
    return 0


@inner
def read_points(shared: Shared, points: Points, u: Array) -> None:
    """What the sensors would read at each point.

    A sensor such as pH has a value only in a range that no bounds describe. A point outside it is moved
    halfway to the estimate until it is inside. If that never happens, the point stays.
    """
    states, state, reading = points.states, points.state, points.reading
    for k in range(len(states[0])):
        for halvings in range(_MOST_HALVINGS + 2):
            share = 1 / (1 << halvings) if halvings <= _MOST_HALVINGS else 1.0
            for i in range(len(state)):
                state[i] = states[i, k] + (1 - share) * (shared.x[i] - states[i, k])
            call(shared.sensors, state, u, shared.system.parameters, reading)
            if all_finite(reading):
                break
        for i in range(len(state)):
            states[i, k] = state[i]
        for j in range(len(reading)):
            points.readings[j, k] = reading[j]


@inlined
def anything_read(shared: Shared) -> bool:
    """Without a reading the estimate must not change at all, since a resumed run repeats its first row."""
    read = False
    for k in range(len(shared.innovation)):
        read |= not math.isnan(shared.innovation[k])
    return read


@inner
def add_covariance(deviations: Array, p: Array) -> None:
    """P ← P + Z Zᵀ."""
    for i in range(len(p)):
        for j in range(i + 1):
            p[i, j] = p[j, i] = p[i, j] + dot(deviations[i], deviations[j])


@inlined
def regress(row: Array, sensor: Array, variance: float, shrink: float) -> float:
    """Remove from a row of anomalies the part that the ``sensor`` explains. Return that row's gain."""
    gain = dot(row, sensor) / variance
    add(row, -shrink * gain, sensor)
    return gain


@inner
def correct_points(shared: Shared, points: Points) -> tuple[float, float]:
    """Potter's square-root update, one sensor at a time. Return eᵀ S⁻¹ e and log det S.

    For a sensor with the anomalies z and the noise variance r: s = z zᵀ + r, k = Z zᵀ / s, x ← x + k e and
    Z ← Z − k z / (1 + √(r / s)). The later sensors' forecasts are updated like states. Z Zᵀ cannot turn
    indefinite, and Z loses only half as many digits to a precise sensor as P would.
    """
    states, readings, r, innovation = points.states, points.readings, points.r, shared.innovation
    assign(r, shared.r)
    assign(shared.x, points.mean)
    n, groups = len(states), points.groups
    squares = log_determinant = 0.0
    for k in range(len(r)):
        if math.isnan(innovation[k]):
            continue
        decorrelate(k, innovation, readings, r)
        variance = dot(readings[k], readings[k]) + r[k, k]
        shrink = 1 / (1 + math.sqrt(r[k, k] / variance))
        for i in range(n):
            if groups[i] == groups[n + k]:
                shared.x[i] += regress(states[i], readings[k], variance, shrink) * innovation[k]
        for j in range(k + 1, len(r)):
            if groups[n + j] == groups[n + k]:
                innovation[j] -= regress(readings[j], readings[k], variance, shrink) * innovation[k]
        squares += innovation[k] ** 2 / variance
        log_determinant += math.log(variance)
    return squares, log_determinant
