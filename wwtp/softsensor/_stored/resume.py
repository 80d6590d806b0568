"""Saving the end of a run, and joining new rows to it."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from wwtp._arrays import Array
from wwtp._core import numeric
from wwtp._core.errors import WwtpError, counted, warn
from wwtp._core.model import Model
from wwtp._core.time_parser.time_zones import may_change, shared_zone
from wwtp._core.timeline import clock, clock_changes, follows_local_clock, in_model_time, with_rows_at
from wwtp.softsensor._screening import Screened
from wwtp.softsensor._stored.late_values import notes_on_late_values, remembered
from wwtp.softsensor._stored.settings import Settings, changed
from wwtp.softsensor._stored.state import CLOCKS, State, clock_of, earlier_runs, used_values
from wwtp.tables._spells import averaged

# A state waits no longer than this for a silent column, so that its file stays small.
_MOST_ROWS_KEPT = 50_000
# So many of each column's latest values can still be corrected, or be preceded by a late one.
_OPEN_VALUES = 2
# Far more kinds of file than a job reads, so that only a state's forgotten ones are dropped.
_MOST_LAYOUTS = 20


def _last_rows(table: pd.DataFrame) -> dict[str, int]:
    """The position of each column's last value, for those that have one."""
    present = {str(name): column.notna().to_numpy() for name, column in table.items()}
    return {name: len(has) - 1 - int(np.argmax(has[::-1])) for name, has in present.items() if has.any()}


def settled_row(rows: Screened) -> int:
    """The row after which the filter is saved: before the latest values of every column."""
    filled = (np.flatnonzero(rows.table[name].notna()) for name in rows.table if name != rows.plant.time)
    reached = min(int(each[-_OPEN_VALUES - 1]) if len(each) > _OPEN_VALUES else 0 for each in filled)
    return max(reached, len(rows.table) - 1 - _MOST_ROWS_KEPT, rows.start) - rows.start


def _rates(plant: Model, x: Array) -> Array:
    """A fingerprint of the equations. It is taken away from ``x``, where the rates may be near zero."""
    off = x[: len(plant.states)] * np.linspace(0.7, 0.9, len(plant.states))
    return numeric.compiled(plant)(off, numeric.input_vector(plant), numeric.parameter_vector(plant))


def saved(
    plant: Model,
    rows: Screened,
    settings: Settings,
    row: int,
    memory: dict[str, Array],
    earlier: State | None,
) -> State:
    """The state for a filter that had ``memory`` after ``row``."""
    row += rows.start
    last = _last_rows(rows.table.iloc[: row + 1])
    kept = np.union1d(np.arange(row, len(rows.table)), np.array(list(last.values()), dtype=int))
    recent = rows.table.iloc[kept].copy()
    for name, position in last.items():
        recent.iloc[: np.searchsorted(kept, position), recent.columns.get_loc(name)] = np.nan
    recent = recent[~recent.index.isin(rows.added) | (recent.index == rows.table.index[row])]
    used = used_values(earlier) if earlier else {}
    return State(
        settings=settings,
        _states=plant.states,
        _origin=rows.origin,
        _time=rows.table.index[row],
        _memory=memory,
        _rates=_rates(plant, memory["mean"]),
        _repeats={
            name: int(rows.places(name)[last[name]]) if name in last else 1 for name in rows.stuck_after
        },
        _recent=recent,
        _inferred=_inferred(rows.provenance, earlier_runs(earlier).tables),
        _used={
            name: remembered(used.get(name), rows.table[name].iloc[: row + 1])
            for name in recent
            if name != plant.time
        },
    )


def _inferred(provenance: Any, old: Sequence[Mapping[str, Any]]) -> list[Mapping[str, Any]]:
    """A table's new entry replaces its old one, unless several tables have the same columns."""
    new = [each["inferred"] for each in provenance if "inferred" in each]
    read, known = ([each["columns"] for each in entries] for entries in (new, old))
    both = new + [each for each in old if each["columns"] not in read or known.count(each["columns"]) > 1]
    return [each for place, each in enumerate(both) if each not in both[:place]][:_MOST_LAYOUTS]


def kept_settings(plant: Model, state: State, given: Settings) -> Settings:
    """The state's settings. Those ``given`` may repeat them, and say how to read and screen other files."""
    if not isinstance(state, State):
        raise WwtpError(f"resume is {state!r}. Give a result's end_state, or State.from_json(text).")
    if tuple(dict.fromkeys([*plant.states, *state.settings.unknown])) != state._states:
        raise WwtpError(
            f"The saved state has {', '.join(state._states)}, but this plant has {', '.join(plant.states)}. "
            "Give the plant that it was saved with."
        )
    stated = {name: value for name, value in vars(given).items() if value != getattr(Settings(), name)}
    settings = changed(state.settings, stated)
    for name in stated.keys() - {"source", "leave_out"}:
        if getattr(settings, name) != getattr(state.settings, name):
            raise WwtpError(
                f"The setting {name} differs from that of the saved state, and a resumed run keeps its "
                "settings. Leave it out, or start a new run."
            )
    return settings


def memory_for(state: State, fresh: dict[str, Array]) -> dict[str, Array]:
    """The state's arrays, which must be shaped as those of a ``fresh`` run with its settings."""
    if extra := sorted(state._memory.keys() - fresh.keys()):
        raise WwtpError(
            f"The saved state is damaged: its settings have no use for {extra[0]}. "
            "Restore a copy, or start a new run."
        )
    for name, values in fresh.items():
        if name not in state._memory or state._memory[name].shape != values.shape:
            raise WwtpError(
                f"The saved state is damaged: its settings need {name} of the shape {values.shape}. "
                "Restore a copy, or start a new run."
            )
    return dict(state._memory)


def joined(plant: Model, state: State, table: pd.DataFrame) -> tuple[Screened, int, list[str]]:
    """The state's rows with the new ones, the first of them whose estimate is new, and notes on the join."""
    _check_fit(plant, state, table)
    old, time, provenance = state._recent, state._time, table.attrs.pop("provenance", ())
    if state.settings.average is not None:
        table = averaged(table, state.settings.average, plant.time_unit, old.index[-1])
    if clock_of(old.index) == "utc":
        zone = _zone(plant, state, table.index)
        old, table, time = old.tz_convert(zone), table.tz_convert(zone), time.tz_convert(zone)
    fresh = table[table.index > time].reindex(columns=old.columns)
    both = fresh.combine_first(old)[old.columns].rename_axis(table.index.name)
    added = clock_changes(plant, both.index[both.index >= time])
    both = with_rows_at(both, added)
    start = both.index.get_loc(time)
    rows = Screened(
        plant, both, state.settings.stuck_after, state._origin, start, state._repeats, added, provenance
    )

    before = dataclasses.replace(rows, table=old.reindex(both.index))
    between = str(state.settings.between)
    differs = ~rows.index.isin(old.index.append(added))
    differs |= (both.ne(before.table) & both.notna()).any(axis=1).to_numpy()[start:]
    for name in plant.inputs.keys() & set(both):
        differs |= rows.input(name, between) != before.input(name, between)
    differs[0] = False
    late = notes_on_late_values(used_values(state), table[table.index <= time], time)
    if not differs.any():
        raise WwtpError(
            f"The data holds nothing new: the saved state has the rows up to {old.index[-1]}. "
            "Give later rows, or start a new run."
        )
    first = int(np.argmax(differs))
    notes = [f"Resumed from a run that ended at {old.index[-1]}.", *late]
    if isinstance(time, pd.Timestamp) and (later := both.index[both.index > old.index[-1]]).size:
        gap, usual = later[0] - old.index[-1], pd.Series(both.index).diff().median()
        if gap > max(pd.Timedelta(days=27), 10 * usual):
            warn(f"The new rows start {gap.days} days after the saved ones end. Check their dates.")
    if skipped := int((table.index < rows.index[first]).sum()):
        notes.append(f"Skipped {counted(skipped, 'row')} that earlier runs have covered.")
    if revised := int((rows.index[first:] <= old.index[-1]).sum()):
        notes.append(
            f"Late values have arrived, so the estimates in {counted(revised, 'row')} from "
            f"{rows.index[first]} onwards replace those written earlier."
        )
    counts = fresh[fresh.index >= rows.index[first]].count()
    if silent := [name for name in old if not counts[name] and name != plant.time]:
        notes.append(f"There is no new value of {', '.join(silent)}.")
    return rows, first, notes


def _zone(plant: Model, state: State, index: pd.Index) -> Any:
    """A local clock stays that of the saved run, in whatever zone the new rows are written."""
    old = state._recent
    if not follows_local_clock(plant, index) or plant.time not in old:
        return index.tz
    if state._used is not None:
        return shared_zone([old.index.insert(0, state._origin), index])
    # An older state has no zone, but it has what its clock showed.
    then = old.index.tz_convert(index.tz)
    if (abs(clock(plant, then, state._origin, in_model_time(plant, then)) - old[plant.time]) > 1e-6).any():
        warn(f"The saved run's clock was not that of {index.tz}. Give the new rows in that run's zone.")
    return index.tz


def _check_fit(plant: Model, state: State, table: pd.DataFrame) -> None:
    saved_clock, clock = clock_of(state._recent.index), clock_of(table.index)
    if clock != saved_clock:
        raise WwtpError(
            f"The saved state's times are {CLOCKS[saved_clock]}, and the data's are {CLOCKS[clock]}. "
            "Use the same kind of time in both."
        )
    if not (table.index.is_unique and state._recent.index.is_unique):
        raise WwtpError("Two rows have the same time, so they cannot be matched to a saved run. Merge them.")
    if clock == "local" and may_change(hour := state._recent.index[-1:].floor("h"))[0]:
        old = state._recent.loc[hour[0] :]
        if (abs(table.reindex_like(old) - old) > 0).any(axis=None):
            raise WwtpError(
                f"The data has other values than the saved run for the hour from {hour[0]}, as when clocks "
                "go back. Give --timezone ZONE, or an offset such as UTC+01:00 if the clock never changes."
            )
    if added := [name for name in table if name not in state._recent and table[name].notna().any()]:
        raise WwtpError(f"The saved run had no {added[0]}. Leave that column out, or start a new run.")
    if not np.allclose(_rates(plant, state._memory["mean"]), state._rates, rtol=1e-6, atol=0, equal_nan=True):
        warn("The plant's equations have changed since the state was saved. Consider tuning a new run.")
