"""The rates of a model that has switches.

Within a step the modes are locked, so the rates are smooth. Where the rates on both sides of a surface
g = 0 point at it, as with on/off aeration at a threshold, the state slides along it. The rates are then
Filippov's: the mixture of the two sides for which g stays zero.
"""

import numpy as np

from wwtp._arrays import Array
from wwtp._compiled.kernel import call, inlined, inner
from wwtp._compiled.linalg import add, all_finite, assign, dot, factor, fill, identity, solve
from wwtp._compiled.system import Switches, System, Workspace, set_inputs


@inlined
def set_point(switches: Switches, work: Workspace, x: Array) -> None:
    for i in range(len(x)):
        switches.point[i] = x[i]
    for j in range(len(work.inputs)):
        switches.point[len(x) + j] = work.inputs[j]


@inlined
def mode_at(switches: Switches, k: int, g: float) -> float:
    return np.floor(g) if switches.staircase[k] else 1.0 if g > 0 else -1.0 if g < 0 else g


@inlined
def is_sliding(switches: Switches) -> bool:
    if switches.locked_rates:
        for k in range(len(switches.slides_on)):
            if switches.slides_on[k] == k:
                return True
    return False


@inner
def differentiate(switches: Switches, system: System, work: Workspace, t: float) -> None:
    """Find the switching functions' gradients at the point, and the inputs' rates of change."""
    call(switches.gradient_function, switches.point, switches.modes, system.parameters, switches.gradients)
    assign(switches.input_rates, work.slope)
    if system.forcing != 0:
        span = work.clock.span
        step = (1e-16 * (abs(work.clock.start) + span) * span**2) ** (
            1 / 3
        )  # Balances round-off and curvature.
        early, late = max(0.0, t - step), min(span, t + step)
        set_inputs(system, work, early)
        assign(switches.input_rates, work.inputs)
        set_inputs(system, work, late)
        for j in range(len(work.inputs)):
            switches.input_rates[j] = (work.inputs[j] - switches.input_rates[j]) / (late - early)
        set_inputs(system, work, t)


@inlined
def speed(switches: Switches, k: int, rate: Array) -> float:
    """dg/dt of switch k, when the states move at ``rate``."""
    total = dot(rate, switches.gradients[k])
    for j in range(len(switches.input_rates)):
        total += switches.gradients[k, len(rate) + j] * switches.input_rates[j]
    return total


@inlined
def _swap_modes(switches: Switches, surface: int) -> None:
    for k in range(len(switches.modes)):
        if switches.slides_on[k] == surface:
            switches.modes[k], switches.other_modes[k] = switches.other_modes[k], switches.modes[k]


@inlined
def _locked_rates(switches: Switches, system: System, out: Array) -> None:
    """A branch such as √(x − 1) is NaN beyond its surface. If so, use the modes at the point instead."""
    call(switches.locked_rates, switches.point, switches.modes, system.parameters, out)
    if not all_finite(out):
        modes = switches.spare_modes
        call(switches.functions, switches.point, switches.modes, system.parameters, modes)
        for k in range(len(modes)):
            modes[k] = switches.modes[k] if switches.slides_on[k] >= 0 else mode_at(switches, k, modes[k])
        call(switches.locked_rates, switches.point, modes, system.parameters, out)


@inner
def switched_rates(
    switches: Switches, system: System, work: Workspace, x: Array, t: float, out: Array
) -> None:
    """f + Σ wₖ Δfₖ over the sliding switches, with the shares w for which each of their dg/dt is zero."""
    set_point(switches, work, x)
    _locked_rates(switches, system, out)
    if not is_sliding(switches):
        return
    differentiate(switches, system, work, t)
    count, slides_on, jumps = len(switches.modes), switches.slides_on, switches.jumps
    fill(switches.shares, 0.0)
    identity(switches.matrix)
    for k in range(count):
        if slides_on[k] == k:
            _swap_modes(switches, k)
            _locked_rates(switches, system, jumps[k])
            _swap_modes(switches, k)
            add(jumps[k], -1.0, out)
            switches.shares[k] = -speed(switches, k, out)
            for j in range(count):
                if slides_on[j] == j:
                    switches.matrix[j, k] = dot(jumps[k], switches.gradients[j])
    factor(switches.matrix, switches.pivots)
    solve(switches.matrix, switches.pivots, switches.shares)
    for k in range(count):
        if slides_on[k] == k:
            add(out, switches.shares[k], jumps[k])
