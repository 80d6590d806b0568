"""Defaults, taken from the plant and the record, for the settings that are not given."""

import dataclasses
from collections.abc import Collection

import numpy as np
import pandas as pd

from wwtp._compiled.kernel import Array
from wwtp._core import numeric
from wwtp._core.errors import LARGEST_ROOT, WwtpError, at_most, warn
from wwtp._core.model import Model
from wwtp._core.names import by_name
from wwtp._core.timeline import in_model_time
from wwtp.softsensor._augmentation import KINDS, added_states
from wwtp.softsensor._autocorrelation import autocorrelation
from wwtp.softsensor._observer import is_bayesian
from wwtp.softsensor._stored.settings import Settings
from wwtp.softsensor._stuck import longest_believable_run

# The default process noise and sensor noise, as a fraction of the quantity's size.
_SHARE = 0.02
_ADAPTATION = 0.05
# A sensor read less than a quarter as often as another is sparse. Its large innovations widen the bands.
_SPARSE, _WIDENING = 0.25, 0.1


def configured(plant: Model, settings: Settings) -> Model:
    """The plant with the settings' values, and their unknowns as states."""
    values = by_name(settings.parameters, [*plant.parameters, *plant.inputs], "parameter", "parameters")
    plant = plant.with_values(**values)
    unknown = [name for name in settings.unknown if name not in plant.unknowns]
    return plant.with_unknown(*unknown) if unknown else plant


def completed(
    plant: Model, table: pd.DataFrame, given: Settings, early: pd.DataFrame, calibrating: bool
) -> Settings:
    """Settings with every value filled in, for a plant that is `configured`.

    Noise levels come from the ``early`` rows, so that the later ones can test them. They adapt unless they
    are the model's design, or are about to be fitted to a reference (``calibrating``).
    """
    measurable = [*plant.states, *plant.outputs]
    sensors = by_name(given.measurement_sd, measurable, "state or output", "measurement_sd")
    readings = {name: table[name].dropna().to_numpy() for name in measurable if name in table}
    for name in [*sensors, *(readings.keys() - sensors)]:
        if not len(readings.get(name, ())):
            warn(f"The record has no reading of {name}, so the estimates are computed without it.")
    if not any(len(values) for values in readings.values()):
        raise WwtpError(
            "Nothing is measured. Say which column holds a reading, with --map NAME=COLUMN or by "
            f"renaming it, for one of: {', '.join(measurable[:30])}."
        )
    finished = given.between is not None and given.adaptation is not None
    for name, values in readings.items():
        if len(values) and name not in sensors:
            typical, finished = plant.measurement_sd.get(name), False
            fixed = typical if name in plant.fixed_noise else None
            sensors[name] = fixed or _sensor_noise(values[: max(1, early[name].count())], typical)
    counts = {name: len(readings.get(name, ())) for name in sensors}
    sparse = [name for name, count in counts.items() if count < _SPARSE * max(counts.values())]
    widening = dict.fromkeys(sparse if is_bayesian(given) and not finished else (), _WIDENING)
    limits = by_name(given.stuck_after, sensors, "sensor", "stuck_after", lambda value, _: value)
    for name in sensors.keys() - limits:
        limits[name] = longest_believable_run(readings.get(name, np.empty(0)))
    start = numeric.state_vector(plant, given.initial)
    # An initial value far above the plant's default needs a larger standard deviation than the default one.
    spread = {
        name: max(plant.initial_sd[name], abs(value) / 4)
        for name, value in given.initial.items()
        if abs(value) > 2 * abs(plant.initial[name]) and plant.initial_sd[name]
    }
    constants = {name: value for name, value in plant.inputs.items() if name not in table}
    adapts = _ADAPTATION if is_bayesian(given) and not (plant.fixed_noise or calibrating) else 0.0
    # Settings that a run has completed keep their bands, even if the model has gained a constant since.
    stated = (
        {}
        if finished and set(plant.uncertain) <= set(given.parameters) and given.initial
        else plant.parameter_sd
    )
    priors = {name: sd for name, sd in stated.items() if name not in given.parameters}
    priors |= by_name(given.parameter_sd, plant.parameters, "parameter", "parameter_sd")
    check_dynamics(plant, given, sensors)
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
        parameter_sd=priors,
        trend_time={n: t for n, t in plant.trend_time.items() if n in given.trend_sd}
        | dict(given.trend_time),
        widening={name: rate for name, rate in (widening | dict(given.widening)).items() if rate},
    )


def check_dynamics(plant: Model, given: Settings, sensors: Collection[str]) -> None:
    for table in ("lag", "ripple_sd", "ripple_time", "widening"):
        by_name(getattr(given, table), sensors, "sensor", table)
    for table in ("trend_sd", "trend_time"):
        by_name(getattr(given, table), plant.states, "state", table)
    by_name(given.reference_sd, [*plant.states, *plant.outputs], "state or output", "reference_sd")
    for table in ("parameter_sd", "ripple_sd", "trend_sd", "reference_sd"):
        at_most(max(getattr(given, table).values(), default=0), table, LARGEST_ROOT)
    for kind, name in added_states(given):
        size, time = KINDS[kind]
        if name not in getattr(given, time) and not (kind == "trend" and name in plant.trend_time):
            raise WwtpError(f"{name} has a {size}, but no {time}. Give both.")


def reference_noise(values: Array, typical: float | None) -> float:
    """A reference's noise: from its second differences if it is densely sampled, else as for a sensor."""
    if len(values) >= 30 and autocorrelation(values)[1] > 0.7 and (roughness := _roughness(values)):
        return roughness
    return _sensor_noise(values, typical)


def _roughness(values: Array) -> float:
    """White noise of standard deviation σ has second differences with a median size of 1.65 σ."""
    return float(np.median(np.abs(np.diff(values, 2)))) / 1.65


def _sensor_noise(values: Array, typical: float | None) -> float:
    """The plant's typical noise or a fraction of the readings, reduced if the readings are too smooth."""
    guess = typical or _SHARE * float(np.median(np.abs(values)) or np.abs(values).max() or 1.0)
    if len(values) < 30:
        return guess
    return float(np.clip(_roughness(values) or guess, guess / 100, guess))


def _process_noise(plant: Model, table: pd.DataFrame, start: Array) -> dict[str, float]:
    """Noise that makes each state wander by the same share, over its own time constant or the record."""
    point = start, numeric.input_vector(plant), numeric.parameter_vector(plant)
    decay_rates = np.abs(np.diag(numeric.compiled(plant, jacobian=True)(*point)))
    span = np.ptp(in_model_time(plant, table.index[[0, -1]])) or 1.0
    decay_rates = np.maximum(np.where(np.isfinite(decay_rates), decay_rates, 0.0), 1 / span)
    noise = _SHARE * numeric.typical_sizes(plant, start) * np.sqrt(2 * decay_rates)
    return dict(zip(plant.states, noise, strict=True))
