"""The extended Kalman filter's prediction: the state and its covariance, carried from row to row."""

import math

from wwtp._compiled.filippov import along_gradient, is_sliding
from wwtp._compiled.integrate import (
    CROSSED,
    EVENT,
    REACHED,
    STEP_VANISHED,
    accept,
    begin,
    clip,
    propose,
    restart,
)
from wwtp._compiled.kernel import Array, call, inlined, inner
from wwtp._compiled.linalg import all_finite, assign, congruence, multiply
from wwtp._compiled.steppers import evaluate
from wwtp._compiled.system import SMALL, Switches, System, Workspace, set_inputs
from wwtp.observers._kalman.correction import Filter, Scratch
from wwtp.observers._kalman.covariance import LINK, MEAN_SLOPES, SLOPES_AFTER, SLOPES_BEFORE, propagate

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
def _sliding_jacobian(
    switches: Switches, system: System, work: Workspace, x: Array, t: float, out: Array
) -> None:
    """By central differences: Filippov's mixture of the rates has no formula to differentiate."""
    above, below = switches.states[0], switches.states[1]
    for j in range(len(x)):
        here, step = x[j], 1e-5 * (abs(x[j]) + SMALL * system.sizes[j])
        x[j] = here + step
        evaluate(system, work, x, t, above)
        x[j] = here - step
        evaluate(system, work, x, t, below)
        x[j] = here
        for i in range(len(x)):
            out[i, j] = (above[i] - below[i]) / (2 * step)
    evaluate(system, work, x, t, above)  # Leaves the switches' gradients and jumps as they are at x.


@inlined
def _jacobian(
    switches: Switches | None, system: System, work: Workspace, parts: Filter, x: Array, t: float, out: Array
) -> None:
    if switches is not None and is_sliding(switches):
        _sliding_jacobian(switches, system, work, x, t, out)
        if all_finite(out):
            return
    set_inputs(system, work, t)
    call(parts.jacobian, x, work.inputs, system.parameters, out)


@inlined
def _end_of_step(switches: Switches | None, work: Workspace, h: float, out: Array) -> float:
    """Where and when to take the step's last Jacobian: just short of its end, if a switch may lie there."""
    assign(out, work.trial)
    if switches is not None:
        for i in range(len(out)):
            out[i] -= 1e-4 * h * work.stages[6, i]
        h -= 1e-4 * h
    return work.memory[REACHED] + h


@inlined
def _saltation(switches: Switches | None, work: Workspace, m: Array, p: Array, linked: bool) -> None:
    """P ← S P Sᵀ with the saltation matrix S = I + (f₊ − f₋) ∇gᵀ / (dg/dt)₋ of each switch just met.

    Neighbouring paths reach a switch at different times, and so gain or lose its jump in the rates for a
    moment. On a sliding surface, S is the projection that takes every path back to it.
    """
    if switches is None:
        return
    s, spare = m[MEAN_SLOPES], m[SLOPES_AFTER]
    for k in range(len(switches.modes)):
        sliding = switches.leaders[k] == k
        if sliding or k == work.memory[CROSSED]:
            scale = -1 / along_gradient(switches, k, switches.jumps[k]) if sliding else 1.0
            for i in range(len(p)):
                for j in range(len(p)):
                    s[i, j] = (1.0 if i == j else 0.0) + scale * switches.jumps[k, i] * switches.gradients[
                        k, j
                    ]
            congruence(s, p, spare)
            if linked:
                multiply(s, m[LINK], spare)
                assign(m[LINK], spare)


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
    begin(system, work, x, span)
    call(parts.jacobian, x, work.inputs, system.parameters, before)
    longest, most = span, _BEND * math.sqrt(system.rtol)
    while work.memory[REACHED] < span:
        status, h = propose(system, work, x, span, longest)
        if status:
            return status
        clipped = space.vectors[0]
        end = _end_of_step(system.switches, work, h, clipped)
        clip(system, clipped)
        _jacobian(system.switches, system, work, parts, clipped, end, after)
        bend = _bend(n, before, after, system.sizes, h)
        if bend > most and h > 1e-6 * span:  # The floor lets a step cross a kink in the equations.
            longest = h * max(0.1, 0.8 * math.sqrt(most / bend))
            continue
        if not work.memory[EVENT]:
            longest = 2 * h if bend < most / 4 else h
        accept(system, work, x, span, h)
        for i in range(n * n):
            mean.flat[i] = (before.flat[i] + after.flat[i]) / 2
            before.flat[i] = after.flat[i]
        if not all_finite(mean):
            return STEP_VANISHED
        propagate(parts.process_variance, system.sizes, m, p, h, system.rtol, linked)
        _saltation(system.switches, work, m, p, linked)
        if work.memory[EVENT]:
            _jacobian(system.switches, system, work, parts, x, work.memory[REACHED], before)
    return 0
