"""A record made ready for the filter: inputs within their bounds, and stuck readings set aside."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from wwtp._arrays import Array, Indices
from wwtp._core.columns import check_times, numbers
from wwtp._core.errors import counted, warn
from wwtp._core.model import Model
from wwtp._core.names import name_of
from wwtp._core.record import Record, warn_of_overlooked_columns
from wwtp._core.time_parser.columns_of_text import FIRST_RUN, Earlier
from wwtp._core.timeline import clock, in_model_time, lay_input, timed
from wwtp.softsensor._stored.settings import Settings
from wwtp.tables._spells import within_spell
from wwtp.tables._stuck import places_in_run

# A gap in an input is named if it is long enough to matter, as a share of the record, and is not just the
# way that the input is logged, in multiples of its usual step.
_LONG_GAP, _UNUSUAL_GAP = 0.05, 10


def usable_columns(plant: Model, data: pd.DataFrame, earlier: Earlier = FIRST_RUN) -> pd.DataFrame:
    """The plant's inputs, states and outputs among the columns, as numbers, on checked times."""
    data = timed(plant, data, earlier=earlier)
    check_times(data.index)
    warn_of_overlooked_columns(plant, [name_of(column) for column in data])
    wanted = {name_of(c): c for c in data if name_of(c) in {*plant.inputs, *plant.states, *plant.outputs}}
    columns = {name: _possible(plant, name, numbers(data[c], name), data.index) for name, c in wanted.items()}
    table = pd.DataFrame(columns, index=data.index, copy=False)
    table.attrs = {"provenance": data.attrs["provenance"]} if "provenance" in data.attrs else {}
    return table


def cleaned(
    plant: Model, table: pd.DataFrame, settings: Settings, spared: Iterable[str] = ()
) -> tuple[pd.DataFrame, dict[str, int]]:
    """The table without the values that the settings leave out, and their number in each column."""
    kept, counts = table.copy(deep=False), {}
    for name in table.columns.intersection([*settings.leave_out, *settings.ceiling]).difference(spared):
        unwanted = table[name].to_numpy() >= settings.ceiling.get(name, np.inf)
        for spell in settings.leave_out.get(name, ()):
            unwanted |= within_spell(table.index, spell, plant.time_unit)
        kept[name], counts[name] = table[name].mask(unwanted), int(table[name][unwanted].count())
    return kept, counts


def _possible(plant: Model, name: str, values: Array, index: pd.Index) -> Array:
    """A meter at rest may read a little below zero. A value far out of bounds is a code for a fault."""
    low, high = plant.bounds.get(name, (-np.inf, np.inf))
    clipped = np.clip(values, low, high)
    excess = np.abs(values - clipped)
    if not (excess > 0).any() or name in plant.outputs:
        return values
    if name in plant.inputs:
        far = excess > 0.1 * abs(plant.inputs[name])
    else:  # Noise alone can take a reading past a bound, so clipping would bias it.
        far, clipped = excess > 5 * max(abs(plant.initial[name]), plant.initial_sd[name]), values
    for which, action in (
        (~far & (excess > 0) & (clipped != values), "moved to the bound"),
        (far, "left out"),
    ):
        if which.any():
            first = int(np.argmax(which))
            warn(
                f"{name}: {action} {counted(which.sum(), 'value')} outside [{low:g}, {high:g}], "
                f"first {values[first]:g} at {index[first]}."
            )
    return np.where(far, np.nan, clipped)


@dataclass(frozen=True)
class Screened:
    """A table whose rows from ``start`` on are to be filtered, with time counted from ``origin``.

    In a resumed run the rows up to ``start`` hold only each column's last value before the saved
    state, and ``repeats`` says what place that value had in its run of equal readings.
    ``added`` and ``provenance`` are as for `Record`.
    """

    plant: Model
    table: pd.DataFrame
    stuck_after: Mapping[str, int]
    origin: Any
    start: int = 0
    repeats: Mapping[str, int] = field(default_factory=dict)
    added: Any = ()
    provenance: Any = ()

    @property
    def index(self) -> pd.Index:
        return self.table.index[self.start :]

    @cached_property
    def times(self) -> Array:
        return in_model_time(self.plant, self.table.index, self.origin)

    def usual_step(self, sensor: str, count: int) -> float:
        """The median time between a sensor's readings in the first ``count`` rows, or 0 if it has too few."""
        read = self.table[sensor].iloc[:count].notna().to_numpy()
        steps = np.diff(np.unique(self.times[:count][read]))
        return float(np.median(steps)) if len(steps) else 0.0

    def places(self, sensor: str) -> Indices:
        return places_in_run(self.table[sensor].to_numpy(), self.repeats.get(sensor, 1))

    @cached_property
    def stuck(self) -> pd.DataFrame:
        """Whether each reading is set aside. It depends on earlier rows alone, so a resumed run agrees."""
        flags = {name: self.places(name) > (limit or np.inf) for name, limit in self.stuck_after.items()}
        return pd.DataFrame(flags, index=self.table.index)

    def input(self, name: str, between: str) -> Array:
        times = self.times[self.start :] if self.start else self.times
        if name == self.plant.time:
            logged = self.table[name].to_numpy()
            return clock(self.plant, self.table.index, self.origin, self.times, logged)[self.start :]
        values = self.table[name].to_numpy()
        if np.isnan(values[0]):
            # Tags that are logged on change never start together. The verdict names a late start.
            values = np.append(values[np.argmax(~np.isnan(values))], values[1:])
        return lay_input(self.plant, name, self.times, values, times, between == "linear")

    def silence(self, name: str) -> tuple[Any, Any] | None:
        """The start and end of an input's longest gap, if it is long for both this input and the record."""
        present = np.flatnonzero(self.table[name].notna())
        edges = np.concatenate([[0], present, [len(self.table) - 1]])
        gaps = np.diff(self.times[edges])
        # A gap between values counts only if it is unusual. One before the first always does, unless resumed.
        gaps[1:] *= gaps[1:] > _UNUSUAL_GAP * np.median(gaps[1:])
        gaps[0] *= not self.repeats
        longest = int(np.argmax(gaps))
        if gaps[longest] <= _LONG_GAP * (self.times[-1] - self.times[self.start]):
            return None
        return self.table.index[edges[longest]], self.table.index[edges[longest + 1]]

    def record(self, between: str) -> Record:
        """What an observer takes: every input at every row, and the readings that are not stuck."""
        plant, times = self.plant, self.times[self.start :]
        inputs, readings = (np.empty((len(times), len(each))) for each in (plant.inputs, self.stuck_after))
        for j, (name, default) in enumerate(plant.inputs.items()):
            inputs[:, j] = self.input(name, between) if name in self.table else default
        for k, name in enumerate(self.stuck_after):
            readings[:, k] = np.where(self.stuck[name], np.nan, self.table[name])[self.start :]
        if self.repeats:
            readings[0] = np.nan  # The saved state has taken this row in already.
        return Record(self.index, tuple(self.stuck_after), times, inputs, readings, between == "linear")
