"""The verdict's notes: what a run tuned, assumed and set aside."""

import numpy as np
import pandas as pd

from wwtp._core.model import Model
from wwtp.softsensor._screening import Rows, counted
from wwtp.softsensor._stored.state import State
from wwtp.softsensor._tuning.tuning import Tuned
from wwtp.softsensor._verdict.forecasts import OUTLIER, STUCK, figure

_FITTED = "Fitted"
_KEPT = "Kept, as the record does not contradict them"
_UNSETTLED = "Not determined by this record, so check them yourself"
_MOST_LISTED = 3


def on_inputs(plant: Model, rows: Rows, between: str | None) -> tuple[list[str], list[str]]:
    """The notes, and the inputs whose values are assumed for all or much of the record."""
    notes = []
    if logged := [name for name in plant.inputs if name in rows.table and name != plant.time]:
        way = "interpolated" if between == "linear" else "held"
        notes.append(f"Inputs, {way} between their values: {', '.join(logged)}.")
    if assumed := [name for name in plant.inputs if name not in rows.table]:
        values = ", ".join(_valued(plant, name, plant.inputs[name]) for name in assumed)
        notes.append(f"Inputs with no column, taken as constant: {values}.")
    for name in logged:
        if gap := rows.silence(name):
            notes.append(f"{name} has no value between {gap[0]} and {gap[1]}, so it is a guess there.")
            assumed.append(name)
    return notes, assumed


def on_tuning(plant: Model, rows: Rows, tuned: Tuned) -> list[str]:
    if not tuned.rows:
        return []
    notes = [f"Tuned on the first {counted(tuned.rows, 'row')}, up to {rows.index[tuned.rows - 1]}."]
    if not tuned.settled:
        notes.append("The tuning had not settled when it stopped. Save the settings and retune from them.")
    groups: dict[str, list[str]] = {_FITTED: [], _KEPT: [], _UNSETTLED: []}
    for name, error in tuned.errors.items():
        value = tuned.settings.parameters[name]
        text = _valued(plant, name, value)
        if name in tuned.undetermined:
            groups[_UNSETTLED].append(text)
        elif name in tuned.kept:
            groups[_KEPT].append(text)
        else:
            at_bound = value in plant.bounds.get(name, ())
            groups[_FITTED].append(
                f"{text} ({'at its bound' if at_bound else f'± {100 * max(error, 0.01):.0f} %'})"
            )
    notes += [f"{heading}: {', '.join(texts)}." for heading, texts in groups.items() if texts]
    if tuned.errors:
        notes.append("The error bars take every parameter as exact.")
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
                spells.append(f"in {counted(len(edges) - _MOST_LISTED, 'more spell')}")
            notes.append(
                f"{name}: left out {counted(stuck.sum(), 'reading')} stuck at one value, {'; '.join(spells)}."
            )
    return notes


def _valued(plant: Model, name: str, value: float) -> str:
    return f"{name} = {figure(value)} {plant.units.get(name, '')}".strip()


def on_ensemble(state: State | None) -> list[str]:
    """The members span fewer directions than there are states, so each reading moves unrelated ones."""
    states, members = state._memory["ensemble"].shape if state and "ensemble" in state._memory else (0, 1)
    if members > states:
        return []
    return [
        f"With {members} members for {states} states, chance correlations narrow the bands of slow states "
        "that no sensor sees, which may then pass as seen. Trust what another seed confirms."
    ]
