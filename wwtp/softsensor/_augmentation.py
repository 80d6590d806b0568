"""The states that the filter adds to a plant: a probe's lag and correlated noise, and a state's trend.

Let h be what a sensor measures, f a state's rate in the plant, and "ripple" the correlated sensor noise:

    d(probe)/dt = (h − probe) / lag,    reading = probe + ripple_sd · ripple,    dx/dt = f + trend_sd · trend.

A ripple or a trend is a Gauss-Markov process of variance 1: dw/dt = −w/τ, with a noise of density 2/τ.
"""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from wwtp._arrays import Array
from wwtp._core import numeric
from wwtp._core.model import Model, measured_expressions
from wwtp.softsensor._stored.settings import Settings

# Each kind of added state, with the settings that hold its size and its time constant.
KINDS = {"probe": ("lag", "lag"), "ripple": ("ripple_sd", "ripple_time"), "trend": ("trend_sd", "trend_time")}


def added_states(settings: Settings) -> list[tuple[str, str]]:
    """The kind of each added state, and the sensor or state that it belongs to."""
    return [
        (kind, name)
        for kind, (size, _) in KINDS.items()
        for name, value in sorted(getattr(settings, size).items())
        if value
    ]


def label(part: str, owner: str) -> str:
    """The name of an added state, parameter or output."""
    return f"the {part} of {owner}"


def time_constant(plant: Model, sensor: str, x: Array, u: Array) -> float:
    """A measured state's time constant. A longer probe lag could be confused with it, or hide model error."""
    if sensor not in plant.states:
        return np.inf
    jacobian = numeric.compiled(plant, jacobian=True)(x, u, numeric.parameter_vector(plant))
    decay = abs(np.diag(jacobian)[plant.states.index(sensor)])
    return 1 / decay if 0 < decay < np.inf else np.inf


def augmented(plant: Model, sensors: Sequence[str], settings: Settings) -> tuple[Model, tuple[str, ...]]:
    """The plant with its added states, and the names that the ``sensors`` have in it."""
    if not (added := added_states(settings)):
        return plant, tuple(sensors)
    joint = copy.copy(plant)
    for group in ("symbols", "rates", "outputs", "initial", "initial_sd"):
        setattr(joint, group, dict(getattr(plant, group)))
    joint.parameters = plant.parameters | added_parameters(added, vars(settings))

    def symbol(part: str, owner: str) -> sp.Symbol:
        return joint.symbols.setdefault(label(part, owner), sp.Symbol(label(part, owner)))

    readings = dict(zip(sensors, measured_expressions(plant, sensors), strict=True))
    for kind, owner in added:
        state, size, time = (symbol(part, owner) for part in (kind, *KINDS[kind]))
        joint.initial[state.name], joint.initial_sd[state.name] = 0.0, 1.0
        joint.rates[state.name] = ((readings[owner] if kind == "probe" else 0) - state) / time
        if kind == "trend":
            joint.rates[owner] += size * state
        else:
            readings[owner] = state if kind == "probe" else readings[owner] + size * state
    joint.states = tuple(joint.rates)
    joint.outputs |= {symbol("reading", name).name: reading for name, reading in readings.items()}
    return joint, tuple(label("reading", name) for name in sensors)


def added_parameters(added: Sequence[tuple[str, str]], tables: Mapping[str, Any]) -> dict[str, float]:
    """The sizes and time constants of the ``added`` states, from the settings' ``tables``."""
    return {label(part, owner): tables[part][owner] for kind, owner in added for part in KINDS[kind]}


def added_densities(added: Sequence[tuple[str, str]], tables: Mapping[str, Any]) -> list[float]:
    """The density of each added state's process noise."""
    return [0.0 if kind == "probe" else 2 / tables[KINDS[kind][1]][owner] for kind, owner in added]


def settled_probes(
    plant: Model, settings: Settings, point: tuple[Array, Array, Array], p: Array
) -> tuple[Array, Array]:
    """The probes' initial values and the joint P. A probe starts at what it measures, with the same error."""
    if not (lagged := [owner for kind, owner in added_states(settings) if kind == "probe"]):
        return np.empty(0), p
    starts = numeric.compiled(plant, lagged)(*point)
    mixing = np.vstack([np.eye(len(p)), numeric.compiled(plant, lagged, jacobian=True)(*point)])
    own = [settings.measurement_sd[name] ** 2 for name in lagged]
    return starts, mixing @ p @ mixing.T + np.diag([*np.zeros(len(p)), *own])
