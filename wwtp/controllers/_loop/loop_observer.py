"""A sampled observer inside a closed loop."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from wwtp._core import numeric
from wwtp._core.errors import WwtpError, one_of
from wwtp._core.model import Model
from wwtp._core.names import Values, names
from wwtp._core.record import Record
from wwtp._core.time_units import SECONDS
from wwtp.controllers._loop.loop_kernel import Attached, Scenario
from wwtp.controllers._loop.wiring import ESTIMATE, Wiring, indices
from wwtp.observers._methods import check_options, method_named, require
from wwtp.observers._run import Run
from wwtp.observers._uncertainty import Covariance, Covariances, Uncertainty


@dataclass(frozen=True, eq=False)
class LoopObserver:
    """Asks `closed_loop` to give the controller a sampled observer's estimates.

    Parameters
    ----------
    plant : Model
        The observer's model, which need not be the true plant. The observer receives the commands and the
        other inputs, but not the disturbances. An input is exact unless the loop has a sensor for it. If the
        two time units differ, the times are converted, and the observer's noise levels, options and errors
        are in its own unit. Signals are not converted.
    method : {"ekf", "ukf", "enkf", "frozen-ekf", "hinf", "luenberger", "asymptotic"}
    options : mapping
        The further arguments of that method's function, such as ``gamma`` or ``poles``.
    measurement_sd, initial, initial_sd, process_sd : mapping
        As for `wwtp.observers.ekf`. The actual noise of the sensors is set in `closed_loop`.
    initial_covariance, process_covariance, measurement_covariance : DataFrame or array_like
        As for `wwtp.observers.ekf`, but ``measurement_covariance`` must be a DataFrame, to name the sensors.
    measured : list of str
        The sensors of a method that has no noise model, and so takes no standard deviations or covariances.
    """

    plant: Model
    _: KW_ONLY
    method: str = "ekf"
    options: Mapping[str, Any] = field(default_factory=dict)
    measured: Sequence[str] = ()
    measurement_sd: Values | None = None
    initial: Values | None = None
    initial_sd: Values | None = None
    process_sd: Values | None = None
    initial_covariance: Covariance = None
    process_covariance: Covariance = None
    measurement_covariance: Covariance = None


@dataclass(frozen=True, eq=False)
class LoopEKF(LoopObserver):
    """A `LoopObserver`, named after its default method, the extended Kalman filter (EKF)."""


def checked(spec: LoopObserver, plant: Model) -> tuple[tuple[str, ...], Covariances | None]:
    """Check the observer against the true ``plant``, and return its sensors and its covariances."""
    require(spec.method, "sampled", "run inside a loop")
    check_options(spec.method, spec.options)
    uncertainty = Uncertainty(*(getattr(spec, name) for name in Uncertainty._fields))
    models_noise = method_named(spec.method).models_noise
    named = spec.measurement_sd if spec.measurement_covariance is None else spec.measurement_covariance
    if not models_noise and any(each is not None for each in uncertainty):
        raise WwtpError(f"The observer {spec.method} takes no noise levels. Name its sensors in measured=.")
    if not isinstance(spec.plant, Model) or (models_noise and (spec.measured or not hasattr(named, "items"))):
        raise WwtpError(
            "The observer is incomplete. Give it a model, and name its sensors only in measurement_sd="
            "{sensor: sd} or in measurement_covariance=pandas.DataFrame(matrix, sensors, sensors)."
        )
    if moving := spec.plant.inputs.keys() & {*plant.states, *plant.outputs}:
        raise WwtpError(
            f"{min(moving)!r} is an input of the filter's model but not of the plant, so the filter would "
            "not see it change. Give the filter a model in which it is a state, and measure it."
        )
    sensors, covariances = uncertainty.checked(spec.plant) if models_noise else (names(spec.measured), None)
    model, factor = spec.plant, _time_factor(plant, spec.plant)
    for name in sorted({*model.inputs, *model.states, *sensors} - {model.time}) if factor != 1 else ():
        units = {each.units[name] for each in (plant, model) if name in each.units}
        ours, theirs = (each.inputs.get(name, 0.0) for each in (plant, model))
        if len(units) > 1 or (ours and np.isclose(theirs * factor / ours, 1)):
            raise WwtpError(
                f"The plant's time unit is {plant.time_unit} and the observer's is {model.time_unit}, and "
                f"{name!r} differs between them in its unit, or in its default by the same factor. Only time "
                f"is converted: write the observer's model with the plant's unit and default for {name!r}."
            )
    return tuple(one_of(name, [*plant.states, *plant.outputs], "sensor") for name in sensors), covariances


def _time_factor(plant: Model, model: Model) -> float:
    """One time unit of ``plant``, in those of the observer's ``model``. A unit left out is the other's."""
    return SECONDS[plant.time_unit] / SECONDS[model.time_unit] if plant.time_unit and model.time_unit else 1.0


def attach(spec: LoopObserver, plant: Model, wiring: Wiring, scenario: Scenario) -> tuple[Run, Attached]:
    """A run on a record whose readings and commands the loop will fill in."""
    model, (sensors, covariances) = spec.plant, checked(spec, plant)
    factor = _time_factor(plant, model)
    times, forced = scenario.stops[scenario.samples >= 0] * factor, scenario.inputs[scenario.samples >= 0]
    inputs, commands, meters = np.tile(numeric.input_vector(model), (len(times), 1)), [], []
    for j, name in enumerate(model.inputs):
        reading = wiring.slots.get(("plant", name))
        if name == model.time:
            inputs[:, j] = times if plant.time is None else forced[:, numeric.time_slot(plant)] * factor
        elif name in wiring.driven:
            inputs[:, j] = plant.inputs[name]
            commands.append((j, wiring.controller_slots([name])[0] if reading is None else reading))
        elif reading is not None:
            meters.append((j, reading))
        elif name in plant.inputs:
            inputs[:, j] = forced[:, list(plant.inputs).index(name)]
    record = Record(pd.Index(times), sensors, times, inputs, np.zeros((len(times), len(sensors))), False)
    run = Run(method_named(spec.method), model, record, spec.initial, covariances, spec.options)
    return run, Attached(
        (run.steps, run.shared, run.noise, run.rows, run.history()),
        sensors=indices(map(wiring.sensors.index, sensors)),
        commands=indices(commands).reshape(-1, 2),
        meters=indices(meters).reshape(-1, 2),
        estimates=indices(wiring.slots["filter", ESTIMATE.format(name)] for name in model.states),
    )
