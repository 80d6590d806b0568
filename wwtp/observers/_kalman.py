"""The predict and correct steps that the Kalman-type filters share.

Both change the covariance only by P ← M P Mᵀ + N with N ⪰ 0, so it stays symmetric and positive
semidefinite with no jitter.
"""

import math
from typing import NamedTuple

import numpy as np

from wwtp._compiled.integrate import COVARIANCE, REACHED, STEP_VANISHED, accept, begin, clip, propose, restart
from wwtp._compiled.kernel import Array, call, inlined, inner
from wwtp._compiled.linalg import all_finite, assign, congruence, multiply
from wwtp._compiled.steppers import System, Workspace, set_inputs

# With ‖A‖δ under this, the series and Simpson's rule in `_short_step` are good to about 1e-7.
_SHORT = 1 / 16
# A substep is shortened until its length times the change of A along it is under this many √rtol.
_BEND = 10
_LOG_TWO_PI = math.log(2 * math.pi)


class Filter(NamedTuple):
    """A filter's fixed parts: three addresses from `compile_function`, and the diagonals of Q and R."""

    jacobian: int
    sensors: int
    sensor_jacobian: int
    process_variance: Array
    measurement_variance: Array


class Scratch(NamedTuple):
    matrices: Array
    vectors: Array
    expected: Array
    slopes: Array


# The slots of `Scratch.matrices`. `discretize` reads MEAN_SLOPES and writes TRANSITION and NOISE.
MEAN_SLOPES, TRANSITION, NOISE, LINK, _BEFORE, _AFTER, _SQUARE, _HALF, _SPARE = range(9)


def scratch(states: int, sensors: int) -> Scratch:
    shapes = [(9, states, states), (3, states), (sensors,), (sensors, states)]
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
    shapes: list[tuple[int, ...]] = [
        (rows, states),
        (rows, states),
        (rows, sensors),
        (rows, sensors),
        (rows,),
    ]
    return Outputs(
        *(np.empty(shape) for shape in [*shapes, (rows if keep_covariance else 0, states, states)])
    )


@inlined
def _halvings(m: Array, sizes: Array, h: float) -> int:
    """How often h must be halved to be short. Leaves A² in `_SQUARE`.

    The speed of A is taken as the root of ‖A²‖, which lopsided couplings inflate less than ‖A‖.
    The norm is scaled, so units do not matter.
    """
    multiply(m[MEAN_SLOPES], m[MEAN_SLOPES], m[_SQUARE])
    norm = 0.0
    for i in range(len(sizes)):
        total = 0.0
        for j in range(len(sizes)):
            total += abs(m[_SQUARE, i, j]) * sizes[j]
        norm = max(norm, total / sizes[i])
    count, norm = 0, norm * h * h
    while norm > _SHORT**2 and count < 500:
        count, norm = count + 1, norm / 4
    return count


@inner
def _short_step(q: Array, m: Array, delta: float, p: Array) -> None:
    """P ← Φ P Φᵀ + ∫ e^(As) Q e^(Aᵀs) ds over δ, by Simpson's rule. Leaves e^(Aδ/2) in `_HALF`."""
    a, square, half, spare = m[MEAN_SLOPES], m[_SQUARE], m[_HALF], m[_SPARE]
    n, s = len(q), delta / 2
    for i in range(n * n):  # e^(As) ≈ I + As + A² (s²/2 + A s³/6 + A² s⁴/24)
        spare.flat[i] = s * s * s * (1 / 6) * (a.flat[i] + s / 4 * square.flat[i])
    for i in range(n):
        spare[i, i] += s * s / 2
    multiply(square, spare, half)
    for i in range(n * n):
        half.flat[i] += s * a.flat[i]
    for i in range(n):
        half[i, i] += 1.0
    for node in range(3):
        if node:
            congruence(half, p, spare)
        weight = delta * (4 / 6 if node == 1 else 1 / 6)
        for i in range(n):
            p[i, i] += weight * q[i]


@inner
def discretize(q: Array, sizes: Array, m: Array, h: float) -> None:
    """The transition e^(Ah) and the noise gathered over h, by doubling a short step."""
    transition, noise, spare, half = m[TRANSITION], m[NOISE], m[_SPARE], m[_HALF]
    doublings = _halvings(m, sizes, h)
    for i in range(noise.size):
        noise.flat[i] = 0.0
    for _ in range(doublings):
        h /= 2
    _short_step(q, m, h, noise)
    multiply(half, half, transition)
    for _ in range(doublings):
        assign(half, noise)
        carry(transition, half, noise, spare)
        multiply(transition, transition, spare)
        assign(transition, spare)


@inner
def carry(transition: Array, noise: Array, p: Array, spare: Array) -> None:
    """P ← Φ P Φᵀ + N."""
    congruence(transition, p, spare)
    for i in range(p.size):
        p.flat[i] += noise.flat[i]


@inlined
def _bend(n: int, before: Array, after: Array, sizes: Array, h: float) -> float:
    """How far A changes along a step. A row acts only for as long as its state remembers."""
    worst = 0.0
    for i in range(n):
        total = 0.0
        for j in range(n):
            total += abs(after[i, j] - before[i, j]) * sizes[j]
        worst = max(worst, h * total / (sizes[i] * (1 + h * max(0.0, -after[i, i]))))
    return worst


@inner
def predict(
    system: System,
    work: Workspace,
    parts: Filter,
    space: Scratch,
    x: Array,
    p: Array,
    span: float,
    linked: bool,
) -> int:
    """Integrate dx/dt = f(x, u) and dP/dt = A P + P Aᵀ + Q over ``span``. Return 0 or a `Failure`.

    If ``linked``, the matrix in the slot LINK is multiplied from the left by the transition over the span.
    """
    n, m = len(x), space.matrices
    before, after, mean = m[_BEFORE], m[_AFTER], m[MEAN_SLOPES]
    restart(work)
    begin(system, work, x)
    call(parts.jacobian, x, work.inputs, system.parameters, before)
    longest, most = span, _BEND * math.sqrt(system.rtol)
    while work.memory[REACHED] < span:
        status, h = propose(system, work, x, span, longest)
        if status:
            return status
        clipped = space.vectors[0]
        assign(clipped, work.trial)
        clip(system, clipped)
        set_inputs(system, work, work.memory[REACHED] + h)
        call(parts.jacobian, clipped, work.inputs, system.parameters, after)
        bend = _bend(n, before, after, system.sizes, h)
        if bend > most and h > 1e-6 * span:  # The floor lets a step cross a kink in the equations.
            longest = h * max(0.1, 0.8 * math.sqrt(most / bend))
            continue
        longest = 2 * h if bend < most / 4 else h
        accept(system, work, x, span, h)
        for i in range(n * n):
            mean.flat[i] = (before.flat[i] + after.flat[i]) / 2
            before.flat[i] = after.flat[i]
        if not all_finite(mean):
            return STEP_VANISHED
        if not linked and _halvings(m, system.sizes, h) == 0:
            _short_step(parts.process_variance, m, h, p)
            continue
        discretize(parts.process_variance, system.sizes, m, h)
        carry(m[TRANSITION], m[NOISE], p, m[_SPARE])
        if linked:
            multiply(m[TRANSITION], m[LINK], m[_SPARE])
            assign(m[LINK], m[_SPARE])
    return 0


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

    Sensors are taken one at a time, all linearised at the prediction. With independent noises that
    equals the joint update K = P Cᵀ (C P Cᵀ + R)⁻¹, and needs no inverse.
    """
    n, r = len(x), parts.measurement_variance
    shift, spread, gain = space.vectors[0], space.vectors[1], space.vectors[2]
    call(parts.sensors, x, u, system.parameters, space.expected)
    call(parts.sensor_jacobian, x, u, system.parameters, space.slopes)
    for k in range(len(y)):
        out.innovations[row, k] = y[k] - space.expected[k]
        variance = math.nan if math.isnan(y[k]) else _variance(n, p, space.slopes[k], spread) + r[k]
        out.innovation_sd[row, k] = math.sqrt(variance)
    for i in range(n):
        shift[i] = 0.0
    count, squares, logarithms = 0, 0.0, 0.0
    for k in range(len(y)):
        if math.isnan(y[k]):
            continue
        c, surprise = space.slopes[k], out.innovations[row, k]
        variance = _variance(n, p, c, spread) + r[k]
        for i in range(n):
            surprise -= c[i] * shift[i]
        for i in range(n):
            gain[i] = spread[i] / variance
            shift[i] += gain[i] * surprise
        _joseph(n, p, c, spread, gain, r[k])
        count, squares, logarithms = (
            count + 1,
            squares + surprise**2 / variance,
            logarithms + math.log(variance),
        )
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
