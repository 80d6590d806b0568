"""Reference readings, which are withheld from the filter and used to tune and score its estimate."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from wwtp._arrays import Array
from wwtp._core.errors import WwtpError, one_of
from wwtp._core.model import Model
from wwtp._core.names import name_of
from wwtp._core.timeline import in_model_time, timed
from wwtp.softsensor._screening import Screened, usable_columns
from wwtp.softsensor._stored.state import CLOCKS, clock_of
from wwtp.tables._stuck import longest_believable_run, places_in_run

# Fewer readings than this cannot show whether a 95 % band is wrong.
FEWEST_READINGS = 10
# A gap of this many usual steps has no estimate to compare a reading with.
_GAP = 10


@dataclass(frozen=True)
class Reference:
    """One quantity's readings.

    Each reading lies between the rows ``before`` and ``after``, at the fraction ``share`` of that interval.
    """

    readings: pd.Series
    before: Any
    after: Any
    share: Array
    left_out: int = 0

    def at(self, column: Array) -> Array:
        """A column with one value per row, interpolated to the times of the readings."""
        return column[self.before] + self.share * (column[self.after] - column[self.before])

    def take(self, which: Any) -> "Reference":
        return Reference(self.readings[which], self.before[which], self.after[which], self.share[which])

    def without(self, unusable: Any) -> "Reference":
        return replace(self.take(~unusable), left_out=self.left_out + int(unusable.sum()))

    def up_to(self, rows: int) -> "Reference":
        return self.take(self.after < rows)


def reference_table(plant: Model, reference: Any, index: pd.Index) -> pd.DataFrame:
    """The user's reference, checked, and on the same clock as the record's ``index``."""
    if reference is None:
        return pd.DataFrame()
    frame = reference.to_frame() if isinstance(reference, pd.Series) else reference
    if not isinstance(frame, pd.DataFrame) or not frame.size:
        raise WwtpError(
            "The reference has no readings. Give a DataFrame with its times, and a column named after each "
            "state or output that was measured."
        )
    frame = timed(plant, frame, "reference")
    for column in frame:
        one_of(name_of(column), [*plant.states, *plant.outputs], "state or output in the reference")
    if clock_of(frame.index) != clock_of(index):
        raise WwtpError(
            f"The reference's times are {CLOCKS[clock_of(frame.index)]}, and the data's are "
            f"{CLOCKS[clock_of(index)]}. Use the same kind of time in both."
        )
    return usable_columns(plant, frame)


def placed(plant: Model, frame: pd.DataFrame, table: pd.DataFrame) -> dict[str, Reference]:
    """Locate the reference readings among the rows of ``table``. No row is added, so no estimate changes."""
    if clock_of(frame.index) == "utc":
        frame = frame.tz_convert(table.index.tz)
    return {str(name): _placed(plant, str(name), column.dropna(), table) for name, column in frame.items()}


def _placed(plant: Model, name: str, readings: pd.Series, table: pd.DataFrame) -> Reference:
    if readings.empty:
        raise WwtpError(f"The reference has no reading of {name}. Check its column, or leave it out.")
    index = table.index
    within = readings[(readings.index >= index[0]) & (readings.index <= index[-1])]
    if within.empty:
        raise WwtpError(
            f"The reference of {name} runs from {readings.index[0]} to {readings.index[-1]}, and has no "
            f"reading within the record, from {index[0]} to {index[-1]}. Check the dates of both."
        )
    rows, times = in_model_time(plant, index), in_model_time(plant, within.index, index[0])
    before = np.searchsorted(rows, times, side="right") - 1
    after = before + (times > rows[before])
    span = rows[after] - rows[before]
    usable = span <= _GAP * np.median(np.diff(rows) if len(rows) > 1 else 0)
    if name in table:  # A sample that the filter was given is no test of it.
        usable &= (span > 0) | table[name].isna().to_numpy()[before]
    if not usable.any():
        raise WwtpError(
            f"Each reference reading of {name} is at a time when the filter reads {name} too, or in a gap of "
            "the record. A reference must be hidden from the filter: take those readings out of the data."
        )
    share = (times - rows[before]) / np.where(span > 0, span, 1.0)
    return Reference(within, before, after, share, len(readings) - len(within)).without(~usable)


def checked(references: dict[str, Reference], rows: int, index: pd.Index) -> dict[str, Reference]:
    """Drop stuck readings, and check that enough remain to tune on the first ``rows`` (with 0, to score)."""
    kept = {}
    for name, each in references.items():
        # The early readings alone say how many repeats are usual, so that the later ones move no estimate.
        usual = longest_believable_run((each.up_to(rows) if rows else each).readings.to_numpy())
        kept[name] = each.without(places_in_run(each.readings.to_numpy()) > usual)
        count = len((kept[name].up_to(rows) if rows else kept[name]).readings)
        if count < FEWEST_READINGS:
            where, job = (f" up to {index[rows - 1]}", "tuning") if rows else ("", "scoring")
            raise WwtpError(
                f"The reference has too few readings of {name}: {count} usable{where}, but {job} needs "
                f"{FEWEST_READINGS}. Give more{', or a later end of tuning' if rows else ''}."
            )
    return kept


def with_pseudo_samples(
    rows: Screened, references: Mapping[str, Reference], count: int
) -> tuple[Screened, dict[str, Reference]]:
    """Add pseudo-samples to the first ``count`` rows for tuning, if a quantity is sampled only after them.

    A filter that gets samples needs a different tuning from one that does not. So the trials use a few
    reference readings as samples, at the interval of the later samples, and are scored on the rest. The first
    third of the rows gets none, or the tuning would let the real run drift before its first sample.
    """
    table, kept = rows.table, dict(references)
    for name, reference in references.items():
        sampled = rows.times[table[name].notna()] if name in table else rows.times[:0]
        step = np.median(np.diff(sampled)) if len(sampled) > 1 else 0
        if not step or sampled[0] <= rows.times[count - 1]:
            continue
        read_at, wanted = rows.times[reference.before], np.arange(sampled[0], rows.times[count // 3], -step)
        nearest = np.searchsorted(read_at, wanted - 1e-6 * step).clip(max=len(read_at) - 1)
        chosen = np.isin(np.arange(len(read_at)), nearest[np.abs(read_at[nearest] - wanted) < step / 4])
        if 0 < 4 * chosen.sum() <= len(chosen):  # Most of the readings must be left to fit to.
            column = table[name].to_numpy().copy()
            column[reference.before[chosen]] = reference.readings[chosen]
            table, kept[name] = table.assign(**{name: column}), reference.take(~chosen)
    return replace(rows, table=table), kept
