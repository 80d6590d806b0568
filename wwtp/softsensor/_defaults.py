"""Defaults, taken from the plant and the record, for the settings that are not given."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from wwtp._arrays import Array
from wwtp._core import numeric
from wwtp._core.errors import LARGEST_ROOT, WwtpError, at_most, warn
from wwtp._core.model import Model
from wwtp._core.names import by_name
from wwtp._core.timeline import in_model_time
from wwtp.softsensor._augmentation import KINDS, added_states
from wwtp.softsensor._observer import is_bayesian
from wwtp.softsensor._stored.settings import CompleteSettings, Settings, was_saved
from wwtp.tables._stuck import longest_believable_run

# The default noise levels as a fraction of a quantity's size, and the default rate of adaptation. Tuning
# starts from these, so they need be right only within a factor of ten.
_SHARE, _ADAPTATION = 0.02, 0.05
# A sensor read less than a quarter as often as another gives samples, and is not a probe.
_SPARSE = 0.25
# The bands follow about the last ten samples: enough for a variance, and quick enough for a season.
_WIDENING = 0.1
# The median of the second differences needs about this many readings to give a noise level.
_ENOUGH_FOR_NOISE = 30


def completed(
    plant: Model, table: pd.DataFrame, given: Settings, early: int, calibrating: bool
) -> CompleteSettings:
    """Settings with every value filled in, for a plant that has the ``given`` values.

    Noise levels come from the ``early`` rows, so that the later ones can test them. They adapt unless they
    are the model's design, or are about to be fitted to a reference (``calibrating``).
    """
    early_rows, start = table.iloc[: early or None], numeric.state_vector(plant, given.initial)
    sensors = _sensor_noises(plant, table, given, early_rows)
    check_tables(plant, given, sensors)
    readings = table.reindex(columns=list(sensors))
    limits = by_name(given.stuck_after, sensors, "sensor", "stuck_after", lambda value, _: value)
    # An initial value far above the plant's default needs a larger standard deviation than the default one.
    spread = {
        name: max(plant.initial_sd[name], abs(value) / 4)
        for name, value in given.initial.items()
        if abs(value) > 2 * abs(plant.initial[name]) and plant.initial_sd[name]
    }
    constants = {name: value for name, value in plant.inputs.items() if name not in table}
    trends = {name: time for name, time in plant.trend_time.items() if name in given.trend_sd}
    adapts = is_bayesian(given) and not (plant.fixed_noise or calibrating)
    filled: dict[str, Any] = {
        "between": given.between or "hold",
        "parameters": plant.parameters | constants | dict(given.parameters),
        "initial": dict(zip(plant.states, start, strict=True)),
        "initial_sd": plant.initial_sd | spread | dict(given.initial_sd),
        "process_sd": _process_noise(plant, early_rows, start) | plant.process_sd | dict(given.process_sd),
        "measurement_sd": sensors,
        "adaptation": _ADAPTATION * adapts if given.adaptation is None else given.adaptation,
        "stuck_after": {name: longest_believable_run(readings[name].to_numpy()) for name in sensors} | limits,
        "trend_time": trends | dict(given.trend_time),
    }
    return CompleteSettings(**vars(given) | filled | _band_settings(plant, given, readings))


def sampled_sensors(readings: pd.DataFrame) -> list[str]:
    """The sensors that give occasional samples, such as a laboratory's analyses."""
    counts = readings.count()
    return list(counts.index[counts < _SPARSE * counts.max()])


def _sensor_noises(
    plant: Model, table: pd.DataFrame, given: Settings, early: pd.DataFrame
) -> dict[str, float]:
    """The noise level of each sensor that is given one, or has a reading."""
    measurable = [*plant.states, *plant.outputs]
    sensors = by_name(given.measurement_sd, measurable, "state or output", "measurement_sd")
    read = [name for name in measurable if name in table and table[name].count()]
    for name in measurable:
        if name not in read and (name in sensors or name in table):
            warn(f"The record has no reading of {name}, so the estimates are computed without it.")
    if not read:
        raise WwtpError(
            "Nothing is measured. Say which column holds a reading, with --map NAME=COLUMN or by "
            f"renaming it, for one of: {', '.join(measurable[:30])}."
        )
    for name in read:
        if name not in sensors:
            values, typical = table[name].dropna().to_numpy(), plant.measurement_sd.get(name)
            fixed = typical if name in plant.fixed_noise else None
            sensors[name] = fixed or _sensor_noise(values[: max(1, early[name].count())], typical)
    return sensors


def _band_settings(plant: Model, given: Settings, readings: pd.DataFrame) -> dict[str, Any]:
    """The priors and the widening. Settings that a run has saved keep their bands, so they gain neither."""
    is_complete = was_saved(given) and set(readings) <= set(given.measurement_sd)
    has_parameters = is_complete and given.initial and set(plant.uncertain) <= set(given.parameters)
    priors = {n: sd for n, sd in plant.parameter_sd.items() if not (has_parameters or n in given.parameters)}
    sampled = sampled_sensors(readings) if is_bayesian(given) and not is_complete else []
    rates = dict.fromkeys(sampled, _WIDENING) | dict(given.widening)
    widening = {name: rate for name, rate in rates.items() if rate}
    return {"parameter_sd": priors | dict(given.parameter_sd), "widening": widening}


def check_tables(plant: Model, given: Settings, sensors: Collection[str]) -> None:
    for table in ("lag", "ripple_sd", "ripple_time", "widening"):
        by_name(getattr(given, table), sensors, "sensor", table)
    for table in ("trend_sd", "trend_time"):
        by_name(getattr(given, table), plant.states, "state", table)
    by_name(given.parameter_sd, plant.parameters, "parameter", "parameter_sd")
    by_name(given.reference_sd, [*plant.states, *plant.outputs], "state or output", "reference_sd")
    for table in ("parameter_sd", "ripple_sd", "trend_sd", "reference_sd"):
        at_most(max(getattr(given, table).values(), default=0), table, LARGEST_ROOT)
    for kind, name in added_states(given):
        size, time = KINDS[kind]
        if name not in getattr(given, time) and not (kind == "trend" and name in plant.trend_time):
            raise WwtpError(f"{name} has a {size}, but no {time}. Give both.")


def reference_noise(plant: Model, name: str, readings: pd.Series) -> float:
    return _sensor_noise(readings.to_numpy(), plant.measurement_sd.get(name))


def _sensor_noise(values: Array, typical: float | None) -> float:
    """The plant's typical noise or a fraction of the readings, reduced if the readings are too smooth.

    White noise of standard deviation σ has second differences with a median size of 1.65 σ.
    """
    guess = typical or _SHARE * float(np.median(np.abs(values)) or np.abs(values).max() or 1.0)
    if len(values) < _ENOUGH_FOR_NOISE:
        return guess
    return float(np.clip(np.median(np.abs(np.diff(values, 2))) / 1.65 or guess, guess / 100, guess))


def _process_noise(plant: Model, table: pd.DataFrame, start: Array) -> dict[str, float]:
    """Noise that makes each state wander by the same share, over its own time constant or the record."""
    point = start, numeric.input_vector(plant), numeric.parameter_vector(plant)
    decay_rates = np.abs(np.diag(numeric.compiled(plant, jacobian=True)(*point)))
    span = np.ptp(in_model_time(plant, table.index[[0, -1]])) or 1.0
    decay_rates = np.maximum(np.where(np.isfinite(decay_rates), decay_rates, 0.0), 1 / span)
    noise = _SHARE * numeric.typical_sizes(plant, start) * np.sqrt(2 * decay_rates)
    return dict(zip(plant.states, noise, strict=True))
