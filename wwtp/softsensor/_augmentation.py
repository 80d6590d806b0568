"""The states that the filter adds to a plant: a probe's lag and correlated noise, and a state's trend.

Let h be what a sensor measures, f a state's rate in the plant, and "ripple" the correlated sensor noise:

    d(probe)/dt = (h − probe) / lag,    reading = probe + ripple_sd · ripple,    dx/dt = f + trend_sd · trend.

A ripple or a trend is a Gauss-Markov process of variance 1: dw/dt = −w/τ, with a noise of density 2/τ.
"""

import copy
import dataclasses

import numpy as np
import pandas as pd
import sympy as sp
from scipy.linalg import block_diag

from wwtp._compiled.kernel import Array
from wwtp._core import numeric
from wwtp._core.model import Model, measured_expressions
from wwtp._core.record import Record
from wwtp.observers._estimate import Estimate
from wwtp.observers._run import Run
from wwtp.observers._uncertainty import Covariances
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


def augmented(
    plant: Model, record: Record, settings: Settings, covariances: Covariances
) -> tuple[Model, Record, Covariances]:
    """The plant with its added states, the record as that plant reads it, and its covariances."""
    added = added_states(settings)
    if not added:
        return plant, record, covariances
    joint = copy.copy(plant)
    for group in ("symbols", "parameters", "rates", "outputs", "initial", "initial_sd"):
        setattr(joint, group, dict(getattr(plant, group)))

    def symbol(part: str, owner: str) -> sp.Symbol:
        name = label(part, owner)
        if part not in (*KINDS, "reading"):
            joint.parameters[name] = getattr(settings, part)[owner]
        return joint.symbols.setdefault(name, sp.Symbol(name))

    readings = dict(zip(record.measured, measured_expressions(plant, record.measured), strict=True))
    densities = []
    for kind, owner in added:
        state, size, time = (symbol(part, owner) for part in (kind, *KINDS[kind]))
        joint.initial[state.name], joint.initial_sd[state.name] = 0.0, 1.0
        joint.rates[state.name] = ((readings[owner] if kind == "probe" else 0) - state) / time
        densities.append(0.0 if kind == "probe" else 2 / joint.parameters[time.name])
        if kind == "trend":
            joint.rates[owner] += size * state
        else:
            readings[owner] = state if kind == "probe" else readings[owner] + size * state
    joint.states = tuple(joint.rates)
    joint.outputs |= {symbol("reading", name).name: reading for name, reading in readings.items()}

    lagged = [owner for kind, owner in added if kind == "probe"]
    point = numeric.state_vector(plant, settings.initial), record.inputs[0], numeric.parameter_vector(plant)
    starts, initial = _settled_probes(plant, lagged, settings, point, covariances.initial)
    joint.initial |= {label("probe", name): start for name, start in zip(lagged, starts, strict=True)}
    return (
        joint,
        dataclasses.replace(record, measured=tuple(label("reading", name) for name in record.measured)),
        covariances._replace(
            initial=block_diag(initial, np.eye(len(added) - len(lagged))),
            process=block_diag(covariances.process, np.diag(densities)),
        ),
    )


def _settled_probes(
    plant: Model, lagged: list[str], settings: Settings, point: tuple[Array, Array, Array], p: Array
) -> tuple[Array, Array]:
    """The probes' initial values and the joint P. A probe starts at what it measures, with the same error."""
    if not lagged:
        return np.empty(0), p
    starts = numeric.compiled(plant, lagged)(*point)
    mixing = np.vstack([np.eye(len(p)), numeric.compiled(plant, lagged, jacobian=True)(*point)])
    own = [settings.measurement_sd[name] ** 2 for name in lagged]
    return starts, mixing @ p @ mixing.T + np.diag([*np.zeros(len(p)), *own])


def settle_probes(plant: Model, run: Run, settings: Settings) -> None:
    """Start the probes anew in a ``run`` that is at its first row, after a change of its parameters."""
    lagged = [owner for kind, owner in added_states(settings) if kind == "probe"]
    if plant.outputs.keys() & lagged:
        shared, n, end = run.shared, len(plant.states), len(plant.states) + len(lagged)
        point = shared.x[:n], run.record.inputs[0], shared.system.parameters[: len(plant.parameters)]
        settled = _settled_probes(plant, lagged, settings, point, shared.p[:n, :n])
        shared.x[n:end], shared.p[:end, :end] = settled


def without_added(estimate: Estimate, plant: Model, sensors: tuple[str, ...]) -> Estimate:
    """The estimate of an augmented plant, in the names of ``plant``."""
    if estimate.plant is plant:
        return estimate
    tables: dict[str, pd.DataFrame] = {}
    for name in ("states", "sd"):
        tables[name] = getattr(estimate, name)[list(plant.states)]
    for name in ("readings", "innovations", "innovation_sd"):
        tables[name] = getattr(estimate, name).set_axis(sensors, axis=1)
    return dataclasses.replace(estimate, plant=plant, **tables)
