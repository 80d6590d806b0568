"""Combining a finished run's scores into its `Verdict`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from wwtp._core.errors import counted
from wwtp.observers._methods import method_named
from wwtp.softsensor._defaults import reference_noise
from wwtp.softsensor._finished import Finished
from wwtp.softsensor._reference import Reference
from wwtp.softsensor._screening import Rows
from wwtp.softsensor._stored.settings import Settings
from wwtp.softsensor._tuning.tuning import Tuned
from wwtp.softsensor._verdict.error_patterns import on_recurring_spikes, on_spells
from wwtp.softsensor._verdict.forecasts import (
    FEWEST_READINGS,
    STUCK,
    figure,
    outlier_warning,
    score,
    scored_rows,
    sensor_warnings,
)
from wwtp.softsensor._verdict.levels import (
    at_bounds,
    level_remedy,
    level_warning,
    of_fitted,
    slow_probes,
    undetermined_levels,
)
from wwtp.softsensor._verdict.notes import on_bands, on_dynamics, on_ensemble, on_flags, on_inputs
from wwtp.softsensor._verdict.reference_scores import reference_warnings, score_reference
from wwtp.softsensor._verdict.verdict import Verdict

_SHARE_AT_BOUND = 0.25
_IMPLAUSIBLE_FACTOR = 10

Tables = Mapping[str, Any]


def judged(
    run: Finished,
    tables: Tables,
    rows: Rows,
    tuned: Tuned,
    notes: list[str],
    references: Mapping[str, Reference],
    split: int,
) -> Verdict:
    """The verdict on a result's ``tables``. The ``references`` are scored from the row ``split`` on."""
    plant, settings, index = run.estimate.plant, run.settings, tables["states"].index
    sensors, patterns = _scores(run, tables, rows, tuned.rows)
    reference, baselines = _against(references, run, tables, rows, split)
    trusts_kinetics = getattr(method_named(settings.observer), "trusts_kinetics", True)

    calibrated = tuple(dict.fromkeys([*references, *settings.reference_sd]))
    found = [] if rows.repeats else _implausible(settings, tables["readings"])
    if calibrated:
        found += _calibration_warnings(calibrated, reference, sensors)
    else:
        found += _forecast_warnings(sensors, trusts_kinetics)
    found += [*_fault_warnings(run, sensors, tables), *at_bounds(plant, tuned)]
    if set(plant.uncertain) & set(settings.parameter_sd):
        found += slow_probes(plant, settings.lag, tables["states"], run.inputs)
    remedy = ""
    if (variance := run.added_variance) is not None:
        tested = [*calibrated, *sensors.index[sensors["scored"] >= FEWEST_READINGS]]
        levels = undetermined_levels(plant, tables["states"], tables["sd"], variance, tuned, tested)
        if calibrated:  # The soft sensor is judged only on the quantities that it was calibrated on.
            patterns += [f"Apart from the reference, {each}." for each in level_warning(levels)]
        elif levels:
            found = level_warning(levels) + found
            remedy = level_remedy(plant, levels, of_fitted(plant, variance, tuned))
    if (sensors["scored"] < FEWEST_READINGS).all() and not references:
        found.append("there are too few readings to check the forecasts")

    about_inputs, assumed = on_inputs(plant, rows, settings.between)
    widest = 1.0 if run.widening is None else run.widening[-len(index) :].max()
    notes = [
        f"{run.estimate.method} over {counted(len(index), 'row')}, from {index[0]} to {index[-1]}.",
        *about_inputs,
        *notes,
        *on_dynamics(plant, settings),
        *(on_bands(plant, settings, tuned.fitted, widest) if "sd" in tables else []),
        *on_ensemble(run.end_state),
        *on_flags(tables["flags"]),
        *patterns,
    ]
    return Verdict(
        sensors=sensors,
        seen=run.seen,
        doubts=tuple(found),
        assumed=(*assumed, *tuned.undetermined),
        notes=tuple(notes),
        reference=reference,
        rivals=baselines,
        _units=plant.units,
        _trusts_kinetics=trusts_kinetics,
        _calibrated=calibrated,
        _remedy=remedy,
    )


def _scores(run: Finished, tables: Tables, rows: Rows, tuned_rows: int) -> tuple[pd.DataFrame, list[str]]:
    """`Verdict.sensors`, and notes on when the forecasts fail."""
    scores, notes = {}, []
    for name, readings in tables["readings"].items():
        values, errors = rows.table[name], tables["innovations"][name]
        changes = (values - values.ffill().shift()).to_numpy()[-len(readings) :]
        sd = tables["innovation_sd"][name].to_numpy() if "innovation_sd" in tables else None
        if run.widening is not None and name in run.settings.reference_sd:  # The band before the sample.
            sd = sd * np.sqrt(np.append(1.0, run.widening[:-1])[-len(readings) :])
        scores[name] = score(
            readings.to_numpy(), errors.to_numpy(), sd, changes, tables["flags"][name], tuned_rows
        )
        notes += on_spells(name, errors.iloc[scored_rows(errors.to_numpy(), changes, tuned_rows)[0]])
        notes += on_recurring_spikes(name, errors.dropna())
    return pd.DataFrame.from_dict(scores, orient="index"), notes


def _against(
    references: Mapping[str, Reference], run: Finished, tables: Tables, rows: Rows, split: int
) -> tuple[pd.DataFrame | None, pd.DataFrame | None]:
    """`Verdict.reference` and `Verdict.rivals`."""
    if not references:
        return None, None
    plant, table = run.estimate.plant, rows.table.iloc[-len(tables["states"]) :]
    scores, baselines = {}, {}
    for name, reference in references.items():
        values, sd = (
            (tables["states"], tables.get("sd"))
            if name in plant.states
            else (tables["outputs"], tables["outputs_sd"])
        )
        noise = run.settings.reference_sd.get(name)
        scores[name], baselines[name] = score_reference(
            reference,
            values[name].to_numpy(),
            sd[name].to_numpy() if sd is not None and name in sd else None,
            noise or reference_noise(reference.readings.to_numpy(), plant.measurement_sd.get(name)),
            table.drop(columns=[name, plant.time], errors="ignore"),
            table[name].mask(tables["flags"][name] == STUCK) if name in table else None,
            split,
        )
    return pd.DataFrame.from_dict(scores, orient="index"), pd.DataFrame(baselines)


def _calibration_warnings(
    calibrated: tuple[str, ...], reference: pd.DataFrame | None, sensors: pd.DataFrame
) -> list[str]:
    """A soft sensor that is calibrated for an unmeasured quantity need not forecast its probes well.

    It is judged on held-out reference readings or, if there are none, on the forecasts of its samples.
    """
    others = sensors.drop(list(calibrated), errors="ignore")
    found = [each for name, row in others.iterrows() for each in outlier_warning(str(name), row)]
    for name in calibrated:
        sampled = name in sensors.index and sensors.loc[name, "scored"] >= FEWEST_READINGS
        if reference is not None and name in reference.index:
            found += reference_warnings(name, reference.loc[name])
            if reference.loc[name, "held_out"]:
                continue
            if not (sampled and sensors.loc[name, "held_out"]):
                found.append(f"too few readings of {name} come after the tuning to test it")
        if sampled:
            warnings = sensor_warnings(name, sensors.loc[name], filters=False)
            found += [each for each in warnings if "too wide" not in each]
    return found


def _forecast_warnings(scores: pd.DataFrame, trusts_kinetics: bool) -> list[str]:
    # An observer without kinetics deliberately forecasts the sensors that replace them by persistence.
    tested = scores if trusts_kinetics else scores[(scores["ratio"] - 1).abs() > 1e-6]
    found = [each for n, row in tested.iterrows() for each in sensor_warnings(str(n), row, trusts_kinetics)]
    enough = scores[scores["scored"] >= FEWEST_READINGS]
    close = enough.index[(enough["ratio"] < 1) & (enough["calm_ratio"] < 1)]
    if trusts_kinetics and len(close) and not enough["wins"].any():
        found.append(f"the forecasts of {', '.join(close)} are not significantly better than persistence")
    return found


def _fault_warnings(run: Finished, scores: pd.DataFrame, tables: Tables) -> list[str]:
    flags, states, found = tables["flags"], tables["states"], []
    for name, limit in run.settings.stuck_after.items():
        # With a limit of one, the repeats are a laboratory's last result copied down.
        if limit > 1 and scores.loc[name, "stuck"] and flags[name].dropna().iloc[-1] == STUCK:
            found.append(f"the sensor of {name} is stuck at the end of the record")
    for name, ends in run.estimate.plant.bounds.items():
        if name in states and name not in flags and states[name].isin(ends).mean() > _SHARE_AT_BOUND:
            found.append(f"the estimate of {name} is often held at its bound")
    return found


def _implausible(settings: Settings, readings: pd.DataFrame) -> list[str]:
    """Faults that good forecasts can hide, since a filter follows any smooth column."""
    found = []
    for name in map(str, readings):
        values = readings[name].dropna().to_numpy()
        if len(values) < FEWEST_READINGS:
            continue
        if values.min() == values.max():
            found.append(f"the sensor of {name} is stuck at {figure(values[0])} throughout")
        start, level = settings.initial.get(name), float(np.median(values[:FEWEST_READINGS]))
        if start and abs(level) > _IMPLAUSIBLE_FACTOR * max(abs(start), settings.initial_sd[name]):
            found.append(
                f"{name} starts near {figure(level)}, where the model expects {figure(start)} "
                "(if that is right, give it as the initial value)"
            )
    return found
