"""Locating the instant at which a switch changes its mode, and changing it.

A mode changes once its switching function is a narrow band past its surface. The band is a tenth of the
states' tolerance. It keeps round-off from switching back, and bounds the frequency of a chattering relay.
"""

import math

import numpy as np

from wwtp._arrays import Array
from wwtp._compiled.filippov import differentiate, is_sliding, mode_at, set_point, speed, switched_rates
from wwtp._compiled.kernel import call, inlined, inner
from wwtp._compiled.linalg import assign
from wwtp._compiled.system import SMALL, Switches, System, Workspace, set_inputs

_SHARE_BAND = 1e-7
# A sliding state may drift this many bands off its surface.
_DRIFT = 100
# In `Switches.slides_on`, marks the switches of a surface while `cross` tests whether the state slides on it.
_UNDECIDED = -2


@inlined
def _present_mode(switches: Switches, k: int) -> float:
    return mode_at(switches, k, switches.values[k])


@inlined
def _differ(a: float, b: float) -> bool:
    return a != b and (a == a or b == b)


@inlined
def _clearance(switches: Switches, k: int) -> float:
    """How far switch k is from ending its mode, or its slide. It is negative once it has."""
    g, mode = switches.values[k], switches.modes[k]
    if switches.slides_on[k] >= 0:
        return min(switches.shares[k], 1 - switches.shares[k]) if switches.slides_on[k] == k else math.inf
    if not math.isfinite(g + mode):
        return -math.inf if _differ(_present_mode(switches, k), mode) else math.inf
    if switches.staircase[k]:
        return min(g - mode, mode + 1 - g)
    return g * mode if mode else -abs(g)


@inlined
def _off_surface(switches: Switches, k: int) -> float:
    g = switches.values[k]
    return abs(g - np.floor(g + 0.5)) if switches.staircase[k] else abs(g)


@inlined
def _band(switches: Switches, system: System, k: int, rtol: float) -> float:
    """The change in g from a tenth of the states' tolerance, and from round-off in the inputs."""
    band, n = 0.0, len(system.sizes)
    for i in range(len(switches.point)):
        size = abs(switches.point[i])
        tolerance = rtol / 10 * (size + SMALL * system.sizes[i]) if i < n else 0.0
        band += abs(switches.gradients[k, i]) * (tolerance + 1e-15 * size)
    return band if math.isfinite(band) else 0.0


@inner
def _overshoot(switches: Switches, system: System, work: Workspace, x: Array, t: float) -> tuple[float, int]:
    """How many bands the worst switch is past its limit at ``x``, and which it is."""
    set_inputs(system, work, t)
    set_point(switches, work, x)
    call(switches.functions, switches.point, switches.modes, system.parameters, switches.values)
    differentiated = is_sliding(switches)
    if differentiated:
        switched_rates(switches, system, work, x, t, switches.spare_rates)
    worst, which = 0.0, -1
    for k in range(len(switches.modes)):
        bands = -_clearance(switches, k)
        if switches.slides_on[k] == k:
            drift = _off_surface(switches, k) / (_DRIFT * _band(switches, system, k, system.rtol))
            bands = max(bands / _SHARE_BAND, drift)
        elif bands > 0:
            if not differentiated:
                differentiate(switches, system, work, t)
                differentiated = True
            switches.bands[k] = _band(switches, system, k, min(system.rtol, 1e-8))
            bands /= switches.bands[k]
        if bands > worst:
            worst, which = bands, k
    return worst, which


@inner
def _probe(
    switches: Switches, system: System, work: Workspace, x: Array, t: float, h: float, s: float, out: Array
) -> float:
    """The overshoot at s into the proposed step, on Hermite's cubic. Writes the clearances to ``out``."""
    share, between = s / h, switches.spare_state
    early, late = s * (1 - share) ** 2, -s * share * (1 - share)
    for i in range(len(x)):
        between[i] = x[i] + share**2 * (3 - 2 * share) * (work.trial[i] - x[i])
        between[i] += early * work.rate[i] + late * work.stages[6, i]
    overshoot = _overshoot(switches, system, work, between if s < h else work.trial, t + s)[0]
    for k in range(len(switches.modes)):
        out[k] = _clearance(switches, k)
    return overshoot


@inlined
def _may_dip(switches: Switches) -> bool:
    """Whether some clearance has a valley near three samples that could reach zero between them."""
    for k in range(len(switches.modes)):
        start, end = switches.start_clearances[k], switches.end_clearances[k]
        middle = switches.middle_clearances[k]
        curvature = start - 2 * middle + end
        near = min(start, middle, end) < curvature and abs(end - start) < 4 * curvature
        if near and curvature > switches.bands[k]:
            return True
    return False


@inner
def first_event(switches: Switches, system: System, work: Workspace, x: Array, t: float, h: float) -> float:
    """The time into the proposed step of its first event, or infinity if there is none.

    Both ends of a step may lie in one mode with a whole dose between them, so it is searched piece by piece.
    """
    starts, middles, ends = switches.start_clearances, switches.middle_clearances, switches.end_clearances
    shortest, clear, past, width = 1e-20 * work.clock.span, 0.0, 0.0, 0.6 * h
    overshoot = at_start = _probe(switches, system, work, x, t, h, 0.0, starts)
    while overshoot <= 1:
        end = min(clear + width, h)
        past = (clear + end) / 2
        overshoot = _probe(switches, system, work, x, t, h, past, middles)
        if overshoot > 1:
            break
        at_end = _probe(switches, system, work, x, t, h, end, ends)
        if width > h / 1000 and _may_dip(switches):
            width = (end - clear) / 2
        elif at_end > 1:
            clear, past, overshoot = past, end, at_end
        elif end == h:
            return math.inf
        else:
            clear, width = end, 2 * width
            assign(starts, ends)
    while overshoot > 2 and past - clear > max(shortest, 1e-15 * past):
        middle = (clear + past) / 2
        found = _probe(switches, system, work, x, t, h, middle, middles)
        if found > 1:
            past, overshoot = middle, found
        else:
            clear = middle
    # A step that runs from within the band to just past it is kept. Cutting it again and again could
    # close in on the band's edge without ever passing it.
    if at_start > 0 and past < h and 1 < _probe(switches, system, work, x, t, h, h, ends) <= 2:
        return h
    return max(past, 2 * shortest)


@inner
def _update_nested(switches: Switches, system: System, surface: int) -> None:
    """A switching function may hold other switches, as Mod(t, 6) < 1 does. Update those that have jumped."""
    before, changed = switches.spare_values, True
    while changed:
        assign(before, switches.values)
        call(switches.functions, switches.point, switches.modes, system.parameters, switches.values)
        changed = False
        for k in range(len(before)):
            if _differ(before[k], switches.values[k]) and _differ(
                switches.modes[k], _present_mode(switches, k)
            ):
                _change_mode(switches, k, surface)
                changed = True


@inlined
def _change_mode(switches: Switches, k: int, surface: int) -> None:
    old, new = switches.modes[k], _present_mode(switches, k)
    if switches.slides_on[k] != surface:
        switches.other_modes[k] = old if old or switches.staircase[k] else -new
    switches.modes[k], switches.slides_on[k] = new, surface


@inner
def find_modes(switches: Switches, system: System, work: Workspace, x: Array) -> None:
    """Set every mode from the current point alone, so that a span does not depend on the previous one."""
    set_inputs(system, work, 0.0)
    set_point(switches, work, x)
    for k in range(len(switches.modes)):
        switches.modes[k] = switches.values[k] = math.nan
        switches.slides_on[k], switches.bands[k] = -1, 0.0
    _update_nested(switches, system, -1)


@inlined
def _same_surface(switches: Switches, j: int, k: int) -> bool:
    """Whether two gradients are parallel, as those of x − K and 1 − x/K are."""
    a, b, largest = switches.gradients[j], switches.gradients[k], 0
    for i in range(len(b)):
        largest = i if abs(b[i]) > abs(b[largest]) else largest
    for i in range(len(b)):
        if abs(a[i] * b[largest] - b[i] * a[largest]) > 1e-6 * abs(b[i] * a[largest]):
            return False
    return True


@inner
def _renew_rates(switches: Switches, system: System, work: Workspace, x: Array, t: float) -> None:
    """A slide ends if an event leaves it unable to hold its surface, as when a timer stops the air."""
    released = True
    while released:
        switched_rates(switches, system, work, x, t, work.rate)
        released = False
        for k in range(len(switches.modes)):
            surface = switches.slides_on[k]
            if surface >= 0 and not -_SHARE_BAND <= switches.shares[surface] <= 1 + _SHARE_BAND:
                switches.modes[k], switches.slides_on[k], released = _present_mode(switches, k), -1, True
        _update_nested(switches, system, -1)


@inner
def cross(switches: Switches, system: System, work: Workspace, x: Array, t: float) -> int:
    """Change the modes at the event ``x``, and ``work.rate`` with them.

    If the event's time depends on the state, return its switch k, with (f₊ − f₋) / (dg/dt)₋ in ``jumps[k]``.
    Otherwise return -1.
    """
    overshoot, k = _overshoot(switches, system, work, x, t)
    if overshoot <= 1:
        return -1
    slides_on, was_sliding = switches.slides_on, switches.slides_on[k] == k
    approach = speed(switches, k, work.rate)
    on_surface = not was_sliding and _off_surface(switches, k) < _DRIFT * switches.bands[k]
    for j in range(len(slides_on)):
        if slides_on[j] == k or j == k or (_clearance(switches, j) < 0 and _same_surface(switches, j, k)):
            _change_mode(switches, j, k)
    _update_nested(switches, system, k)
    for j in range(len(slides_on)):  # So that the next rates are those of the new side alone.
        slides_on[j] = _UNDECIDED if slides_on[j] == k else slides_on[j]
    before, slides = switches.spare_state, False
    assign(before, work.rate)
    crosses = switches.locked_rates != 0 and on_surface and approach != 0
    if crosses:
        switched_rates(switches, system, work, x, t, work.rate)
        slides = approach * speed(switches, k, work.rate) < 0
    for j in range(len(slides_on)):
        slides_on[j] = (k if slides else -1) if slides_on[j] == _UNDECIDED else slides_on[j]
    if switches.locked_rates:
        _renew_rates(switches, system, work, x, t)
    if slides_on[k] == k or not crosses:
        return -1
    for i in range(len(x)):
        switches.jumps[k, i] = (work.rate[i] - before[i]) / approach
    return k
