"""What the integrator integrates, and the arrays in which it works."""

from typing import Any, NamedTuple

import numpy as np

from wwtp._arrays import Array, Indices
from wwtp._compiled.kernel import call, inlined

# A state this far below its typical size is held to an absolute tolerance, not a relative one.
SMALL = 1e-3

CLOCK = np.dtype(
    [
        ("start", float),  # The time at which the span starts.
        ("span", float),
        ("reached", float),  # How much of the span has been integrated.
    ]
)
STEPPING = np.dtype(
    [
        ("next_step", float),  # The step size to try next, or zero if there is none yet.
        ("attempts", np.int64),  # The number of steps tried in this span.
        ("crossed", np.int64),  # What `cross` returned if the step ended at a switch, or else -1.
        ("explicit_step", float),  # The last step size before the change to the implicit method.
        ("streak", np.int64),  # The number of steps since the method was last chosen.
        ("streak_time", float),  # The time that those steps covered.
        ("setbacks", np.int64),  # How often the implicit method proved the more expensive.
        ("implicit", bool),
        ("at_event", bool),  # Whether the step was made to end at a switch.
    ]
)


class Switches(NamedTuple):
    """A model's switching functions g, and their state during a run.

    A switch's *mode* is the sign of its g or, for a staircase, the floor of it. The three addresses are
    functions of (point, modes, parameters), where the point is the states and then the inputs.
    """

    locked_rates: int  # The rates as the modes dictate, wherever the point is. Zero if no rate jumps.
    functions: int
    gradient_function: int
    staircase: Indices
    modes: Array
    other_modes: Array  # The modes on the other side of the last surface that was crossed.
    spare_modes: Array
    slides_on: Indices  # For each switch, the switch on whose surface it slides (often itself), or -1.
    shares: Array  # While sliding, the fraction of the time spent in the other mode.
    share_gradients: Array  # Their derivatives by the states, which a filter fills in.
    values: Array
    gradients: Array
    jumps: Array  # What each switch adds to the rates.
    point: Array
    input_rates: Array
    start_clearances: Array  # Each switch's clearance at three points of the interval being searched.
    middle_clearances: Array
    end_clearances: Array
    bands: Array  # Each switch's band, when it was last computed.
    spare_values: Array
    spare_state: Array
    spare_rates: Array
    matrix: Array
    pivots: Indices


class System(NamedTuple):
    """What is integrated. ``rates`` is an address from `compile_function`.

    ``forcing``, unless zero, is the address of a function that reads the time from its first
    vector and overwrites some inputs in its last. ``time`` is the slot of the input that is the
    time itself, or -1. With None for ``switches``, the code that locates them is not even compiled.
    """

    rates: int
    forcing: int
    parameters: Array
    sizes: Array
    low: Array
    high: Array
    rtol: float
    clip: bool
    time: int = -1
    switches: Switches | None = None


class Workspace(NamedTuple):
    """The integrator's arrays. Within a span, the inputs are ``held + slope * t``."""

    held: Array
    slope: Array
    inputs: Array
    now: Array  # The time, for `System.forcing`. Python reads an array faster than it reads a record.
    clock: Any  # A record of the type CLOCK, which kernels change in place.
    trial: Array
    rate: Array  # The rates at the start of the step.
    spare: Array
    stages: Array
    matrix: Array
    pivots: Indices
    stepping: Any  # A record of the type STEPPING.


@inlined
def set_inputs(system: System, work: Workspace, t: float) -> None:
    for j in range(len(work.inputs)):
        work.inputs[j] = work.held[j] + work.slope[j] * t
    if system.forcing != 0:
        work.now[0] = work.clock.start + t
        call(system.forcing, work.now, work.held, system.parameters, work.inputs)
