"""White process noise for the members of an ensemble, as random jumps between slices of a span.

A slice of length h adds the variance q h, partly before the slice and partly after it. Equal parts would be
the trapezoidal rule; the parts used here are also right for a state that decays within the slice.
"""

import math
from typing import Any

from wwtp._arrays import Array
from wwtp._compiled.kernel import call, inlined, inner
from wwtp._compiled.linalg import add
from wwtp._compiled.system import SMALL, set_inputs
from wwtp.observers._kalman.points import Points, confine
from wwtp.observers._steps import Shared

# The target relative error of a variance, and the limit on a span's slices times the number of states.
_ERROR, _MOST_SLICES_TIMES_STATES = 0.01, 256


@inner
def secant_jacobian(shared: Shared, a: Array) -> None:
    """∂f/∂x at the mean, by differences: it only sets the slices, and a large exact one compiles slowly."""
    system, work, x = shared.system, shared.work, shared.x
    set_inputs(system, work, 0.0)
    call(system.rates, x, work.inputs, system.parameters, work.rate)
    for j in range(len(x)):
        here, step = x[j], 1e-6 * (abs(x[j]) + SMALL * system.sizes[j])
        x[j] += step
        call(system.rates, x, work.inputs, system.parameters, work.spare)
        x[j] = here
        for i in range(len(x)):
            slope = (work.spare[i] - work.rate[i]) / step
            a[i, j] = slope if math.isfinite(slope) else 0.0


@inner
def slice_count(shared: Shared, a: Array, span: float) -> int:
    """Enough slices for the fastest rate, and for the noise that reaches a state only through another."""
    n, error, noisy = len(a), 0.0, False
    for i in range(n):
        passed_on = 0.0
        for j in range(n):
            error = max(error, abs(a[i, j] * a[j, i]) * span**2 / 6)
            passed_on += a[i, j] ** 2 * shared.q[j, j] * span**3 / 3
        if passed_on > 0:
            error = max(error, passed_on / 2 / (shared.p[i, i] + shared.q[i, i] * span + passed_on))
        noisy |= shared.q[i, i] > 0
    most = max(1, _MOST_SLICES_TIMES_STATES // n) if noisy else 1
    return int(min(math.sqrt(error / _ERROR) + 1, most))


@inlined
def _late_share(z: float) -> float:
    """The w with (1 − w) e^(−2z) + w = (1 − e^(−2z)) / 2z: exact for a state that decays by e^(−z)."""
    return 0.5 if z < 1e-4 else 1 / (2 * z) - 1 / math.expm1(2 * z)


@inner
def jump(shared: Shared, points: Points, random: Any, a: Array, h: float, before: bool, after: bool) -> None:
    """Add the noise of the slices ``before`` and ``after`` this moment. ``points.root`` is √Q."""
    states, scale, draws = points.states, points.state, points.weights
    for i in range(len(states)):
        late = _late_share(-a[i, i] * h)
        scale[i] = math.sqrt(h * (before * late + after * (1 - late)))
    for j in range(len(states)):
        for k in range(len(draws)):
            draws[k] = random.standard_normal()
        for i in range(j, len(states)):
            if points.root[i, j] != 0:
                add(states[i], scale[i] * points.root[i, j], draws)
    confine(shared, states)
