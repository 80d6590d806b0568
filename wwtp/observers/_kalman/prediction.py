"""The pieces of the extended Kalman filter's prediction: its Jacobian along a step, and across a switch."""

import math

from wwtp._arrays import Array
from wwtp._compiled.filippov import is_sliding
from wwtp._compiled.integrate import STEP_VANISHED
from wwtp._compiled.kernel import call, inlined, inner
from wwtp._compiled.linalg import add, all_finite, assign, congruence, dot, identity, multiply
from wwtp._compiled.steppers import evaluate
from wwtp._compiled.system import SMALL, Switches, System, Workspace, set_inputs
from wwtp.observers._kalman.covariance import JACOBIAN, JACOBIAN_AFTER
from wwtp.observers._kalman.sparse import Sparse, follow, sparse_change
from wwtp.observers._steps import Shared


@inlined
def jacobian_change(sparse: Sparse | None, before: Array, after: Array, sizes: Array, h: float) -> float:
    """h ‖ΔA‖ along a step, in scaled states. The row of a stable state is divided by 1 + h |Aᵢᵢ|."""
    if sparse is not None:
        return sparse_change(sparse.jacobian, before, after, sizes, h)
    n, worst = len(sizes), 0.0
    for i in range(n):
        total = 0.0
        for j in range(n):
            total += abs(after[i, j] - before[i, j]) * sizes[j]
        worst = max(worst, h * total / (sizes[i] * (1 + h * max(0.0, -after[i, i]))))
    return worst


@inlined
def follow_sparsely(
    sparse: Sparse | None,
    switches: Switches | None,
    shared: Shared,
    m: Array,
    span: float,
    h: float,
    most: float,
) -> int:
    """Carry a large plant's P after the step that x has taken. It must be up to date for a saltation."""
    if sparse is None:
        return 0
    clock = shared.work.clock
    if clock.reached == h:
        sparse.lag[0] = 0.0  # The span before may have failed midway.
    last = clock.reached >= span or shared.work.stepping.at_event
    if switches is not None:
        last |= is_sliding(switches)
    return 0 if follow(sparse, shared, m, h, most, last) else STEP_VANISHED


@inner
def _sliding_jacobian(
    switches: Switches, system: System, work: Workspace, x: Array, t: float, out: Array
) -> None:
    """The Jacobian by central differences, since Filippov's mixture of the rates has no explicit formula."""
    above, below, shares = switches.spare_state, switches.spare_rates, switches.spare_values
    for j in range(len(x)):
        here, step = x[j], 1e-5 * (abs(x[j]) + SMALL * system.sizes[j])
        x[j] = here + step
        evaluate(system, work, x, t, above)
        assign(shares, switches.shares)
        x[j] = here - step
        evaluate(system, work, x, t, below)
        x[j] = here
        for i in range(len(x)):
            out[i, j] = (above[i] - below[i]) / (2 * step)
        for k in range(len(switches.shares)):
            switches.share_gradients[k, j] = (shares[k] - switches.shares[k]) / (2 * step)
    evaluate(system, work, x, t, above)  # Leaves the switches' gradients and jumps as they are at x.


@inlined
def jacobian_at(
    switches: Switches | None, system: System, work: Workspace, address: int, x: Array, t: float, out: Array
) -> None:
    if switches is not None and is_sliding(switches):
        _sliding_jacobian(switches, system, work, x, t, out)
        if all_finite(out):
            return
    set_inputs(system, work, t)
    call(address, x, work.inputs, system.parameters, out)


@inlined
def end_of_step(switches: Switches | None, work: Workspace, h: float, out: Array) -> float:
    """Where and when to take the step's last Jacobian: just short of its end, if a switch may lie there."""
    assign(out, work.trial)
    if switches is not None:
        add(out, -1e-4 * h, work.stages[6])
        h -= 1e-4 * h
    return work.clock.reached + h


@inner
def _sd_along(p: Array, c: Array) -> float:
    total = 0.0
    for i in range(len(p)):
        total += c[i] * dot(p[i], c)
    return math.sqrt(max(total, 0.0))


@inlined
def saltation(switches: Switches | None, shared: Shared, m: Array, h: float) -> None:
    """P ← S P Sᵀ with the saltation matrix S = I + (f₊ − f₋) ∇gᵀ / (dg/dt)₋ of each switch just met.

    Neighbouring paths reach a switch at different times, and so gain or lose its jump in the rates for a
    moment. On a sliding surface, S takes them back towards it, but only as fast as the slower side moves.
    At that speed divided by √2, process noise leaves g with the variance of its stationary distribution.
    """
    if switches is None:
        return
    s, spare, p, work = m[JACOBIAN], m[JACOBIAN_AFTER], shared.p, shared.work
    # Half of a slide's pull acts where it begins, so that an offset does not last for a whole step.
    time = (h + work.stepping.at_event * (work.clock.span - work.clock.reached)) / 2
    for k in range(len(switches.modes)):
        sliding, jump, gradient = switches.slides_on[k] == k, switches.jumps[k], switches.gradients[k]
        if sliding or k == work.stepping.crossed:
            scale = 1.0
            if sliding:
                slope, sd = dot(jump, gradient), _sd_along(p, gradient)
                pull = abs(slope) * max(0.5 - abs(switches.shares[k] - 0.5), 0.0) * time / math.sqrt(2)
                scale = -(pull / sd if pull < sd else 1.0) / slope
            identity(s)
            for i in range(len(p)):
                add(s[i], scale * jump[i], gradient)
            congruence(s, p, spare, p)
            if len(shared.gathered):
                congruence(s, shared.gathered, spare, shared.gathered)
            if len(shared.transition):
                multiply(s, shared.transition, spare)
                assign(shared.transition, spare)


@inlined
def keep_open(switches: Switches | None, shared: Shared, span: float) -> None:
    """Leave a sliding estimate enough variance across its surface for a reading to move it off.

    That is the span's process noise, plus the drift if the share of either mode, in error by two standard
    deviations, would exceed 1. It is added along the jump, so the next saltation takes it out again.
    """
    if switches is None:
        return
    for k in range(len(switches.modes)):
        if switches.slides_on[k] == k:
            jump, gradient, share = switches.jumps[k], switches.gradients[k], switches.share_gradients[k]
            slope = dot(jump, gradient)
            add(share, -dot(jump, share) / slope, gradient)  # Only errors along the surface count.
            excess = max(2 * _sd_along(shared.p, share) + abs(switches.shares[k] - 0.5) - 0.5, 0.0)
            least = _sd_along(shared.q, gradient) ** 2 * span + (excess * slope * span) ** 2
            missing = (least - _sd_along(shared.p, gradient) ** 2) / slope**2
            for p in (shared.p, shared.gathered):
                for i in range(p.size if missing > 0 else 0):
                    p.flat[i] += missing * (jump[i // len(p)] * jump[i % len(p)])
