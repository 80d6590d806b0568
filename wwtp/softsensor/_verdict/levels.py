"""Doubts that rest on the parameters: a hidden level that they leave open, and a fit that has gone astray."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from wwtp._compiled.kernel import Array
from wwtp._core.model import Model
from wwtp.softsensor._augmentation import time_constant
from wwtp.softsensor._bands import ParameterDoubt
from wwtp.softsensor._tuning.tuning import Tuned
from wwtp.softsensor._verdict.forecasts import figure

# A level is not determined if the filter and the fitted values leave a deviation of this share of it,
# and the fitted values alone half as much.
_UNDETERMINED = 0.2


def of_fitted(plant: Model, doubt: ParameterDoubt, tuned: Tuned) -> pd.DataFrame:
    """The fitted parameters' part of the doubt. No record could lessen that of the held constants.

    Stored settings do not say what was fitted. There it is all but the constants with a prior in the model.
    """
    stored = [] if tuned.rows else [name for name in doubt.typical.index if name not in plant.parameter_sd]
    return doubt.typical[doubt.typical.index.isin([*plant.uncertain, *tuned.fitted, *stored])]


def undetermined_levels(
    plant: Model,
    states: pd.DataFrame,
    sd: pd.DataFrame,
    doubt: ParameterDoubt,
    tuned: Tuned,
    tested: Collection[str],
) -> dict[str, float]:
    """The relative deviation of each such state. One that swings about zero has no level."""
    found, fitted = {}, of_fitted(plant, doubt, tuned).sum()
    for name in plant.states:
        if name not in tested and (plant.initial[name] or plant.bounds.get(name, (None,))[0] == 0):
            level, whole = float(np.median(np.abs(states[name]))), float(np.median(sd[name]))
            open_to_data = whole**2 - doubt.typical[name].sum() + fitted[name]
            if level and min(open_to_data, 4 * fitted[name]) > (_UNDETERMINED * level) ** 2:
                found[name] = whole / level
    return found


def level_doubt(levels: Mapping[str, float]) -> list[str]:
    listed = ", ".join(f"{name} (± {196 * share:.0f} %)" for name, share in levels.items())
    return [f"the record does not determine the level of {listed}"] if levels else []


def level_remedy(plant: Model, levels: Collection[str], fitted: pd.DataFrame) -> str:
    """The test that would fix the levels: a step in an input that acts through the doubtful parameter."""
    parameters = list(dict.fromkeys(fitted[name].idxmax() for name in levels))
    rates = [rate for rate in plant.rates.values() if any(rate.has(plant.symbols[p]) for p in parameters)]
    inputs = [
        f"the {plant.descriptions[name]} ({name})" if name in plant.descriptions else name
        for name in plant.inputs
        if name != plant.time and any(rate.has(plant.symbols[name]) for rate in rates)
    ]
    measure = f"measure {' or '.join(levels)} as a reference, or measure {', '.join(parameters)} and set it"
    if not inputs:
        return f"To fix the level, {measure}."
    return f"To fix the level, tune on a record with a large step in {' or '.join(inputs[:3])}. Or {measure}."


def at_bounds(plant: Model, tuned: Tuned) -> list[str]:
    """A fit that a bound has stopped is making up for something else. The settings remember it."""
    settings = tuned.settings
    stored = (name for name in plant.uncertain if settings.parameter_sd.get(name) and not tuned.rows)
    ends = [name for name in stored if plant.parameters[name] in plant.bounds.get(name, ())]
    return [
        f"the fit of {name} ended at its bound, {figure(plant.parameters[name])}"
        for name in dict.fromkeys([*tuned.at_limit, *ends])
    ]


def slow_probes(plant: Model, lags: Mapping[str, float], states: pd.DataFrame, inputs: Array) -> list[str]:
    """Two lags in series respond alike in either order, so the fit may have taken one for the other."""
    if not lags:
        return []
    usual = np.median(states, axis=0), np.median(inputs, axis=0)
    return [
        f"the lag of {name} is longer than the plant's own time constant, so the two may be swapped"
        for name, lag in lags.items()
        if lag > time_constant(plant, name, *usual)
    ]
