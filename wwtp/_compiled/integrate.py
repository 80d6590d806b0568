"""Adaptive integration inside compiled loops: explicit, and implicit where that is cheaper.

SciPy's solvers cost tens of microseconds a call; a filter has one microsecond for a whole row.
"""

import math
from typing import Any

import numpy as np

from wwtp._arrays import Array
from wwtp._compiled.events import cross, find_modes, first_event
from wwtp._compiled.kernel import check_interrupt, inlined, inner
from wwtp._compiled.linalg import all_finite, assign
from wwtp._compiled.steppers import evaluate, explicit_step, implicit_step
from wwtp._compiled.system import CLOCK, STEPPING, Switches, System, Workspace

# The failures that a kernel returns as its status, in place of zero.
STEP_VANISHED, OUT_OF_BOUNDS, TOO_MANY_STEPS, COVARIANCE = range(1, 5)

_MOST_STEPS = 5e6


def workspace(states: int, inputs: int) -> Workspace:
    return Workspace(
        held=np.zeros(inputs),
        slope=np.zeros(inputs),
        inputs=np.zeros(inputs),
        now=np.zeros(1),
        clock=np.zeros(1, CLOCK)[0],
        trial=np.zeros(states),
        rate=np.zeros(states),
        spare=np.zeros(states),
        stages=np.zeros((7, states)),
        matrix=np.zeros((states, states)),
        pivots=np.zeros(states, dtype=np.int64),
        stepping=np.zeros(1, STEPPING)[0],
    )


@inlined
def restart(work: Workspace) -> None:
    """Forget the step size and method, so that what follows does not depend on what went before."""
    stepping = work.stepping
    work.clock.reached = stepping.next_step = stepping.streak_time = 0.0
    stepping.implicit, stepping.streak, stepping.setbacks = False, 0, 0


@inlined
def load_span(work: Workspace, times: Array, inputs: Array, row: int, linear: bool) -> float:
    """Take the inputs between rows ``row - 1`` and ``row``, and return the time between them."""
    span = times[row] - times[row - 1]
    work.clock.start = times[row - 1]
    for j in range(len(work.held)):
        work.held[j] = inputs[row - 1, j]
        work.slope[j] = (inputs[row, j] - inputs[row - 1, j]) / span if linear and span > 0 else 0.0
    return span


@inlined
def clip(system: System, x: Array) -> bool:
    """Move ``x`` within its bounds, and say whether it moved."""
    moved = False
    for i in range(len(x)):
        if x[i] < system.low[i] or x[i] > system.high[i]:
            x[i], moved = min(max(x[i], system.low[i]), system.high[i]), True
    return moved


@inlined
def _outside(system: System, x: Array) -> bool:
    for i in range(len(x)):
        slack = system.rtol * system.sizes[i]
        if x[i] < system.low[i] - slack or x[i] > system.high[i] + slack:
            return True
    return False


@inner
def _choose_method(stepping: Any, states: int, taken: float, remaining: float) -> None:
    """Try the implicit method when explicit steps are many, and keep it while it is cheaper."""
    cost = 2 + states / 4  # The cost of an implicit step, in explicit steps.
    stepping.streak += 1
    stepping.streak_time += taken
    if stepping.implicit:
        if stepping.streak < 12:
            return
        if stepping.streak_time < stepping.streak * cost * stepping.explicit_step:
            stepping.implicit = False
            stepping.setbacks += 1
    elif stepping.streak > 10 * cost * (1 + stepping.setbacks) ** 2 and remaining > 10 * cost * taken:
        stepping.implicit, stepping.explicit_step = True, taken
    else:
        return
    stepping.streak, stepping.streak_time = 0, 0.0


@inlined
def _lock_modes(switches: Switches | None, system: System, work: Workspace, x: Array) -> None:
    if switches is not None:
        find_modes(switches, system, work, x)


@inlined
def _until_event(switches: Switches | None, system: System, work: Workspace, x: Array, h: float) -> float:
    """The length to which the proposed step must be cut, so that it passes no switch."""
    if switches is not None:
        event = first_event(switches, system, work, x, work.clock.reached, h)
        work.stepping.at_event |= event < math.inf
        if event < h * (1 - 1e-12):
            return event
    return h


@inlined
def _switch(switches: Switches | None, system: System, work: Workspace, x: Array, t: float) -> None:
    if switches is not None:
        work.stepping.crossed = cross(switches, system, work, x, t) if work.stepping.at_event else -1


@inlined
def begin(system: System, work: Workspace, x: Array, span: float) -> None:
    """Start a span at ``x``, with the inputs in ``work.held`` and ``work.slope``."""
    work.clock.span, work.clock.reached, work.stepping.attempts = span, 0.0, 0
    if system.time >= 0:
        work.slope[system.time] = 1.0
    _lock_modes(system.switches, system, work, x)
    evaluate(system, work, x, 0.0, work.rate)


@inlined
def propose(system: System, work: Workspace, x: Array, span: float, longest: float) -> tuple[int, float]:
    """Find an accurate step of at most ``longest``. Return the status and step; ``work.trial`` is its end."""
    stepping, t, cut = work.stepping, work.clock.reached, math.inf
    stepping.at_event = False
    while True:
        stepping.attempts += 1
        if stepping.attempts > _MOST_STEPS:
            return TOO_MANY_STEPS, 0.0
        if stepping.attempts % 64 == 1:
            check_interrupt()
        wanted = stepping.next_step if stepping.next_step > 0 else span
        h = min(wanted, longest)
        if h > 0.99 * (span - t):
            h = span - t
        elif t + h == t or h < 1e-30 * span:
            return STEP_VANISHED, 0.0
        h = min(h, cut)
        implicit = stepping.implicit
        error = implicit_step(system, work, x, t, h) if implicit else explicit_step(system, work, x, t, h)
        allowed = _until_event(system.switches, system, work, x, h) if error <= 1 else h
        if allowed < h:
            cut = allowed
            continue
        if error <= 1 and not system.clip and _outside(system, work.trial):
            if h < 1e-5 * max(t, 1e-5 * span):
                assign(x, work.trial)
                return OUT_OF_BOUNDS, 0.0
            error = math.inf  # Shorten the step, to find when the bound is crossed, if it really is.
        growth = 5.0 if error < 1e-4 else max(0.2, 0.9 * error ** (-0.25 if implicit else -0.2))
        # If the step was shortened for another reason than its error, keep the longer one for next time.
        stepping.next_step = max(wanted, h * growth) if h < wanted and growth >= 1 else h * growth
        if error <= 1:
            return 0, h


@inlined
def accept(system: System, work: Workspace, x: Array, span: float, h: float) -> None:
    """Move ``x`` to the end of the proposed step."""
    clock, stepping = work.clock, work.stepping
    end = clock.reached + h
    clock.reached = span if h == span - clock.reached else end
    assign(x, work.trial)
    assign(work.rate, work.stages[6])
    _switch(system.switches, system, work, x, end)
    if system.clip and clip(system, x):
        evaluate(system, work, x, clock.reached, work.rate)
    # A step that ends at a switch is short for that reason, so it does not count as a sign of stiffness.
    if (clock.reached < span or stepping.implicit) and not stepping.at_event:
        _choose_method(stepping, len(x), h, span - clock.reached)


@inner
def advance(system: System, work: Workspace, x: Array, span: float) -> int:
    """Integrate ``x`` over ``span``. Return 0, or a failure at the time ``work.clock.reached``."""
    begin(system, work, x, span)
    if not all_finite(work.rate):
        return STEP_VANISHED
    while work.clock.reached < span:
        status, h = propose(system, work, x, span, span)
        if status:
            return status
        accept(system, work, x, span, h)
    return 0
