"""The plant linearised about the steady state in which a measured quantity equals its set point."""

import math
from typing import Any

import numpy as np
from scipy import optimize

from wwtp._analysis.linearize import linearize
from wwtp._analysis.observability import balanced_sizes
from wwtp._arrays import Array
from wwtp._core import numeric
from wwtp._core.errors import WwtpError
from wwtp._core.model import Model


def linearize_at_setpoint(plant: Model, measured: str, actuator: str, setpoint: float) -> tuple[Any, float]:
    """The python-control system from the actuator to the measured quantity, and the actuator's steady value.

    f(x, u) = 0 and h(x, u) = setpoint are solved for the states and the actuator, starting from the plant's
    defaults. Other inputs keep theirs.
    """
    rates, reading = numeric.compiled(plant), numeric.compiled(plant, [measured])
    x, u, p = numeric.state_vector(plant), numeric.input_vector(plant), numeric.parameter_vector(plant)
    driven = list(plant.inputs).index(actuator)
    start = np.append(x, u[driven])
    sizes = np.append(balanced_sizes(plant, [measured], x, u), abs(u[driven]) or 1.0)
    reading_size = abs(setpoint) or abs(reading(x, u, p)[0]) or 1.0

    def residual(scaled: Array) -> Array:
        point = scaled * sizes
        u[driven] = point[-1]
        error = (reading(point[:-1], u, p) - setpoint) / reading_size
        return np.append(rates(point[:-1], u, p) / sizes[:-1], error)

    with np.errstate(all="ignore"):
        # Rounded, because the solver's differences are relative to a value that may be next to zero.
        found = optimize.root(residual, np.round(start / sizes, 6), method="lm", tol=1e-13)
    point = found.x * sizes
    low, high = np.transpose([plant.bounds.get(n, (-math.inf, math.inf)) for n in (*plant.states, actuator)])
    # An actuator at a bound can push only one way, and a state that falls to a bound is washed out.
    clear, was_clear = ((low + 1e-7 * sizes < at) & (at < high - 1e-7 * sizes) for at in (point, start))
    free = clear[-1] and clear[was_clear].all()
    inside = ((point >= low - 1e-9 * sizes) & (point <= high + 1e-9 * sizes)).all()
    if not (np.abs(found.fun).max() < 1e-9 and inside and free):
        raise WwtpError(
            f"No steady value of {actuator} was found that holds {measured} at {setpoint:g} within the "
            "bounds. Choose another set point, or start the plant nearer to it with with_values."
        )
    *states, held = np.clip(point, low, high).tolist()
    state = dict(zip(plant.states, states, strict=True))
    return linearize(plant, state, plant.inputs | {actuator: held}, measured=[measured])[0, driven], held
