"""The verdict's notes: what a run tuned, assumed and set aside."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from wwtp._core.errors import counted
from wwtp._core.model import Model
from wwtp._core.time_units import SECONDS
from wwtp.softsensor._augmentation import added_states
from wwtp.softsensor._observer import is_bayesian
from wwtp.softsensor._parameter_covariance import parameters_with_sd
from wwtp.softsensor._screening import Rows
from wwtp.softsensor._stored.settings import Settings
from wwtp.softsensor._stored.state import State
from wwtp.softsensor._tuning.tuning import Tuned
from wwtp.softsensor._verdict.forecasts import OUTLIER, STUCK, figure

_MOST_LISTED = 3
_WIDE = 1.2


def on_inputs(plant: Model, rows: Rows, between: str | None) -> tuple[list[str], list[str]]:
    """The notes, and the inputs whose values are assumed for all or much of the record."""
    notes = []
    if logged := [name for name in plant.inputs if name in rows.table and name != plant.time]:
        way = "interpolated" if between == "linear" else "held"
        notes.append(f"These inputs are {way} between their logged values: {', '.join(logged)}.")
    if assumed := [name for name in plant.inputs if name not in rows.table]:
        values = ", ".join(_valued(plant, name, plant.inputs[name]) for name in assumed)
        notes.append(f"These inputs have no column, and are taken as constant: {values}.")
    if plant.local_clock and not isinstance(rows.index, pd.DatetimeIndex):
        notes.append(
            "The model follows the time of day, and the record has no dates. Time 0 is taken as midnight."
        )
    for name in logged:
        if gap := rows.silence(name):
            notes.append(f"{name} has no value between {gap[0]} and {gap[1]}, so it is assumed there.")
            assumed.append(name)
    return notes, assumed


def on_tuning(plant: Model, rows: Rows, tuned: Tuned, references: Collection[str]) -> list[str]:
    if not tuned.rows:
        return []
    target = f"to the reference of {', '.join(references)} in" if references else "on"
    notes = [f"Tuned {target} the first {counted(tuned.rows, 'row')}, up to {rows.index[tuned.rows - 1]}."]
    if not tuned.settled:
        notes.append("The tuning stopped before it converged. Save the settings and retune from them.")
    if fitted := [name for name in tuned.fitted if name not in tuned.undetermined]:
        notes.append(f"Fitted parameters: {_with_errors(plant, tuned.settings, fitted)}.")
    if vague := ", ".join(_valued(plant, name, plant.parameters[name]) for name in tuned.undetermined):
        notes.append(f"The record does not determine these parameters, so check them yourself: {vague}.")
    return notes


def _with_errors(plant: Model, settings: Settings, parameters: list[str]) -> str:
    def error(name: str) -> str:
        sd, value = settings.parameter_sd.get(name, 0.0), plant.parameters[name]
        return f"{max(100 * sd / abs(value), 1):.0f} %" if sd < abs(value) / 2 else f"{sd:.2g}"

    return ", ".join(f"{_valued(plant, n, plant.parameters[n])} (sd {error(n)})" for n in parameters)


def on_dynamics(plant: Model, settings: Settings) -> list[str]:
    def valued(value: float, unit: str | None) -> str:
        return f"{value:.2g} {unit or ''}".strip()

    seconds = SECONDS.get(plant.time_unit or "", np.inf)

    def lasting(time: float) -> str:
        return f"{time * seconds:.0f} s" if 1 <= time * seconds < 1000 else valued(time, plant.time_unit)

    parts: dict[str, list[str]] = {}
    for kind, name in added_states(settings):
        if kind == "probe":
            parts.setdefault(name, []).append(f"a lag of {lasting(settings.lag[name])}")
        elif kind == "ripple":
            size = valued(settings.ripple_sd[name], plant.units.get(name))
            parts.setdefault(name, []).append(
                f"correlated noise (sd {size}, correlation time {lasting(settings.ripple_time[name])})"
            )
    return [f"The sensor of {name} has {', and '.join(texts)}." for name, texts in parts.items()]


def on_bands(plant: Model, settings: Settings, fitted: Collection[str], widest: float) -> list[str]:
    """``widest`` is the largest factor by which the innovations of sparse samples have raised a variance."""
    included = parameters_with_sd(settings) if is_bayesian(settings) else []
    exact = [name for name in dict.fromkeys([*plant.uncertain, *plant.parameter_sd]) if name not in included]
    notes = []
    if included:
        held = [name for name in included if name not in fitted]
        parts = ["the fitted values"] * (len(held) < len(included))
        parts += [_with_errors(plant, settings, held)] * bool(held)
        notes.append(f"The bands include the uncertainty of {', and of '.join(parts)}.")
    if exact:
        notes.append(f"These parameters vary between plants, but are taken as exact: {', '.join(exact)}.")
    if widest > _WIDE:
        sparse, factor = ", ".join(settings.widening), widest**0.5
        notes.append(
            f"Large forecast errors of {sparse} widened the bands by a factor of up to {factor:.1f}."
        )
    return notes


def on_flags(flags: pd.DataFrame) -> list[str]:
    notes = []
    for name, column in flags.items():
        read = column.dropna()
        if len(outliers := read.index[read == OUTLIER]):
            notes.append(
                f"{name}: down-weighted {counted(len(outliers), 'outlier')}, first at {outliers[0]}."
            )
        stuck = (read == STUCK).to_numpy()
        if stuck.any():
            edges = np.flatnonzero(np.diff(stuck, prepend=False, append=False)).reshape(-1, 2)
            longest = np.sort(np.argsort(edges[:, 0] - edges[:, 1], kind="stable")[:_MOST_LISTED])
            spells = [f"from {read.index[first]} to {read.index[stop - 1]}" for first, stop in edges[longest]]
            if len(edges) > _MOST_LISTED:
                spells.append(f"in {counted(len(edges) - _MOST_LISTED, 'more period')}")
            notes.append(
                f"{name}: left out {counted(stuck.sum(), 'reading')} stuck at one value, {'; '.join(spells)}."
            )
    return notes


def _valued(plant: Model, name: str, value: float) -> str:
    return f"{name} = {figure(value)} {plant.units.get(name, '')}".strip()


def on_ensemble(state: State | None) -> list[str]:
    if state is None or "ensemble" not in state._memory:
        return []
    return [
        f"With {state._memory['ensemble'].shape[1]} ensemble members, spurious correlations shift the slow "
        "unobserved states and narrow their bands. Repeat the run with another seed to check the results."
    ]
