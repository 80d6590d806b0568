"""The extended Kalman filter's prediction: the state and its covariance, carried from row to row."""

import math

from wwtp._compiled.integrate import REACHED, STEP_VANISHED, accept, begin, clip, propose, restart
from wwtp._compiled.kernel import Array, call, inlined, inner
from wwtp._compiled.linalg import all_finite, assign
from wwtp._compiled.steppers import System, Workspace, set_inputs
from wwtp.observers._covariance import MEAN_SLOPES, SLOPES_AFTER, SLOPES_BEFORE, propagate
from wwtp.observers._kalman import Filter, Scratch

# A substep is shortened until its length times the change of A along it is under this many √rtol.
_BEND = 10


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
    before, after, mean = m[SLOPES_BEFORE], m[SLOPES_AFTER], m[MEAN_SLOPES]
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
        propagate(parts.process_variance, system.sizes, m, p, h, system.rtol, linked)
    return 0
