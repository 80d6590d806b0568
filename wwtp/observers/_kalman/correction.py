"""The arrays and the correction that the Kalman-type filters share.

Every step changes the covariance only by P ← M P Mᵀ + N with N ⪰ 0, so it stays symmetric and positive
semidefinite with no jitter.
"""

import math
from typing import NamedTuple

import numpy as np

from wwtp._compiled.integrate import COVARIANCE, STEP_VANISHED, clip
from wwtp._compiled.kernel import Array, call, inlined, inner
from wwtp._compiled.linalg import all_finite, assign
from wwtp._compiled.steppers import System
from wwtp.observers._kalman.covariance import SLOTS

_LOG_TWO_PI = math.log(2 * math.pi)


class Filter(NamedTuple):
    """A filter's fixed parts: three addresses from `compile_function`, and Q and R as `packed`."""

    jacobian: int
    sensors: int
    sensor_jacobian: int
    process_variance: Array
    measurement_variance: Array


def packed(covariance: Array) -> Array:
    """All entries row by row or, to save work where the rest are zero, only the diagonal."""
    diagonal = covariance.diagonal()
    return (covariance if np.count_nonzero(covariance) > np.count_nonzero(diagonal) else diagonal).flatten()


class Scratch(NamedTuple):
    matrices: Array
    vectors: Array
    expected: Array
    slopes: Array
    noise: Array


def scratch(states: int, sensors: int) -> Scratch:
    shapes = [(SLOTS, states, states), (3, states), (sensors,), (sensors, states), (sensors**2,)]
    return Scratch(*(np.zeros(shape) for shape in shapes))


class Outputs(NamedTuple):
    """One row a time. ``covariance`` has no rows unless it is kept."""

    states: Array
    sd: Array
    innovations: Array
    innovation_sd: Array
    nis: Array
    covariance: Array


def outputs(rows: int, states: int, sensors: int, keep_covariance: bool) -> Outputs:
    return Outputs(
        states=np.empty((rows, states)),
        sd=np.empty((rows, states)),
        innovations=np.empty((rows, sensors)),
        innovation_sd=np.empty((rows, sensors)),
        nis=np.empty(rows),
        covariance=np.empty((rows if keep_covariance else 0, states, states)),
    )


@inlined
def _joseph(n: int, p: Array, c: Array, spread: Array, gain: Array, r: float) -> None:
    """P ← (I − k c) P (I − k c)ᵀ + k r kᵀ, given P cᵀ in ``spread``."""
    for i in range(n):
        total = 0.0
        for j in range(n):
            p[i, j] -= gain[i] * spread[j]
            total += p[i, j] * c[j]
        for j in range(i + 1):
            p[i, j] += (r * gain[i] - total) * gain[j]
    for i in range(n):
        for j in range(i):
            p[j, i] = p[i, j]


@inlined
def _variance(n: int, p: Array, c: Array, spread: Array) -> float:
    """c P cᵀ, leaving P cᵀ in ``spread``."""
    variance = 0.0
    for i in range(n):
        total = 0.0
        for j in range(n):
            total += p[i, j] * c[j]
        spread[i] = total
        variance += c[i] * total
    return max(variance, 0.0)


@inner
def _decorrelate(y: Array, expected: Array, c: Array, r: Array) -> None:
    """Take out of each sensor what its noise shares with those read before it: R = L D Lᵀ, C ← L⁻¹ C.

    The innovations become L⁻¹ e, with the variances D on the diagonal of ``r``. As det L = 1, the
    likelihood is unchanged.
    """
    m = len(y)
    for k in range(m):
        if math.isnan(y[k]):
            continue
        for j in range(k + 1, m):
            share = r[j * m + k] / r[k * m + k]
            expected[j] += share * (y[k] - expected[k])
            for i in range(len(c[j])):
                c[j, i] -= share * c[k, i]
            for i in range(k + 1, m):
                r[j * m + i] -= share * r[k * m + i]


@inner
def correct(
    system: System,
    parts: Filter,
    space: Scratch,
    x: Array,
    p: Array,
    u: Array,
    y: Array,
    out: Outputs,
    row: int,
) -> tuple[int, float]:
    """Take in the readings ``y`` that are not NaN, and write the row. Return the status and log-likelihood.

    Sensors are taken one at a time, all linearised at the prediction. Once their noises are independent
    that equals the joint update K = P Cᵀ (C P Cᵀ + R)⁻¹, and needs no inverse.
    """
    n, r = len(x), parts.measurement_variance
    stride = 1 if len(r) == len(y) else len(y) + 1
    shift, spread, gain = space.vectors[0], space.vectors[1], space.vectors[2]
    call(parts.sensors, x, u, system.parameters, space.expected)
    call(parts.sensor_jacobian, x, u, system.parameters, space.slopes)
    variance = 0.0
    for k in range(len(y) - 1, -1, -1):  # Backwards, to leave ``variance`` and ``spread`` of the first read.
        out.innovations[row, k], out.innovation_sd[row, k] = y[k] - space.expected[k], math.nan
        if not math.isnan(y[k]):
            variance = _variance(n, p, space.slopes[k], spread) + r[k * stride]
            out.innovation_sd[row, k] = math.sqrt(variance)
    if stride > 1:
        r = space.noise
        assign(r, parts.measurement_variance)
        _decorrelate(y, space.expected, space.slopes, r)
    for i in range(n):
        shift[i] = 0.0
    count, squares, logarithms = 0, 0.0, 0.0
    for k in range(len(y)):
        if math.isnan(y[k]):
            continue
        c, surprise = space.slopes[k], y[k] - space.expected[k]
        if count:
            variance = _variance(n, p, c, spread) + r[k * stride]
        for i in range(n):
            surprise -= c[i] * shift[i]
        for i in range(n):
            gain[i] = spread[i] / variance
            shift[i] += gain[i] * surprise
        _joseph(n, p, c, spread, gain, r[k * stride])
        count += 1
        squares += surprise**2 / variance
        logarithms += math.log(variance)
    for i in range(n):
        x[i] += shift[i]
    if not all_finite(p) and all_finite(space.slopes):
        return COVARIANCE, 0.0
    if not (all_finite(x) and math.isfinite(squares)):
        return STEP_VANISHED, 0.0
    clip(system, x)
    for i in range(n):
        out.states[row, i], out.sd[row, i] = x[i], math.sqrt(max(p[i, i], 0.0))
    out.nis[row] = squares / count if count else math.nan
    if len(out.covariance):
        assign(out.covariance[row], p)
    return 0, -(squares + logarithms + count * _LOG_TWO_PI) / 2
