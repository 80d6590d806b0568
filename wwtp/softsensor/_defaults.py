"""Filling in what the settings leave open, from the plant and the record."""

import dataclasses

import numpy as np
import pandas as pd

from wwtp._compiled.kernel import Array
from wwtp._core import numeric
from wwtp._core.errors import WwtpError, warn
from wwtp._core.model import Model
from wwtp._core.names import by_name
from wwtp._core.timeline import in_model_time
from wwtp.observers._methods import method_named
from wwtp.softsensor._stored.settings import Settings
from wwtp.softsensor._stuck import longest_believable_run

# With nothing else to go on, a state wanders, and a sensor errs, by this share of its size.
_SHARE = 0.02
_ADAPTATION = 0.05


def configured(plant: Model, settings: Settings) -> Model:
    """The plant with the settings' values, and their unknowns as states."""
    values = by_name(settings.parameters, [*plant.parameters, *plant.inputs], "parameter", "parameters")
    plant = plant.with_values(**values)
    unknown = [name for name in settings.unknown if name not in plant.unknowns]
    return plant.with_unknown(*unknown) if unknown else plant


def completed(plant: Model, table: pd.DataFrame, given: Settings, early: pd.DataFrame) -> Settings:
    """Settings that leave nothing open, for a plant that is `configured`.

    Noise levels come from the ``early`` rows, so that the later ones can test them.
    """
    measurable = [*plant.states, *plant.outputs]
    sensors = by_name(given.measurement_sd, measurable, "state or output", "measurement_sd")
    readings = {name: table[name].dropna().to_numpy() for name in measurable if name in table}
    for name in [*sensors, *(readings.keys() - sensors)]:
        if not len(readings.get(name, ())):
            warn(f"The record has no reading of {name}, so the estimates do without it.")
    if not any(len(values) for values in readings.values()):
        raise WwtpError(
            "Nothing is measured. Say which column holds a reading, with --map NAME=COLUMN or by "
            f"renaming it, for one of: {', '.join(measurable[:30])}."
        )
    for name, values in readings.items():
        if len(values) and name not in sensors:
            sensors[name] = _sensor_noise(
                values[: max(1, early[name].count())], plant.measurement_sd.get(name)
            )
    limits = by_name(given.stuck_after, sensors, "sensor", "stuck_after", lambda value, _: value)
    for name in sensors.keys() - limits:
        limits[name] = longest_believable_run(readings.get(name, np.empty(0)))
    start = numeric.state_vector(plant, given.initial)
    # A start that is given far above the plant's own is not known to within the plant's deviation.
    spread = {
        name: max(plant.initial_sd[name], abs(value) / 4)
        for name, value in given.initial.items()
        if abs(value) > 2 * abs(plant.initial[name]) and plant.initial_sd[name]
    }
    constants = {name: value for name, value in plant.inputs.items() if name not in table}
    adapts = _ADAPTATION if getattr(method_named(given.observer), "bayesian", False) else 0.0
    return dataclasses.replace(
        given,
        between=given.between or "hold",
        parameters=plant.parameters | constants | dict(given.parameters),
        initial=dict(zip(plant.states, start, strict=True)),
        initial_sd=plant.initial_sd | spread | dict(given.initial_sd),
        process_sd=_process_noise(plant, early, start) | plant.process_sd | dict(given.process_sd),
        measurement_sd=sensors,
        adaptation=adapts if given.adaptation is None else given.adaptation,
        stuck_after={name: limits[name] for name in sensors},
    )


def _sensor_noise(values: Array, typical: float | None) -> float:
    """The plant's figure or a share of the readings, unless they are too smooth for so much noise."""
    guess = typical or _SHARE * float(np.median(np.abs(values)) or np.abs(values).max() or 1.0)
    if len(values) < 30:
        return guess
    # White noise of deviation σ has second differences with a median size of 1.65 σ.
    roughness = float(np.median(np.abs(np.diff(values, 2)))) / 1.65
    return float(np.clip(roughness or guess, guess / 100, guess))


def _process_noise(plant: Model, table: pd.DataFrame, start: Array) -> dict[str, float]:
    """Noise that makes each state wander by the same share, over its own time constant or the record."""
    point = start, numeric.input_vector(plant), numeric.parameter_vector(plant)
    decay_rates = np.abs(np.diag(numeric.compiled(plant, jacobian=True)(*point)))
    span = np.ptp(in_model_time(plant, table.index[[0, -1]])) or 1.0
    decay_rates = np.maximum(np.where(np.isfinite(decay_rates), decay_rates, 0.0), 1 / span)
    noise = _SHARE * numeric.typical_sizes(plant, start) * np.sqrt(2 * decay_rates)
    return dict(zip(plant.states, noise, strict=True))
