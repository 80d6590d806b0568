"""Which part of a DataFrame is its time: the index, or a column. Loads neither SymPy nor Numba."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from wwtp._core.errors import WwtpError, warn
from wwtp._core.provenance import conversion, described
from wwtp._core.time_parser import finding
from wwtp._core.time_parser.columns_of_text import FIRST_RUN, Earlier
from wwtp._core.time_parser.frame import REMEDY, Frame, native
from wwtp._core.time_units import SECONDS_IN, seconds_in


def by_time(
    table: Any, own: Collection[str], unit: str | None, what: str = "data", earlier: Earlier = FIRST_RUN
) -> pd.DataFrame:
    """``table`` indexed by its time. A time column replaces an index of row numbers or labels.

    Columns named in ``own``, the model's quantities, are never the time. A column's numbers are converted
    to ``unit`` if its name states another.
    """
    if not isinstance(table, pd.DataFrame):
        raise WwtpError(f"{what} is a {type(table).__name__}. Give a pandas DataFrame with its times.")
    index = native(table.index)
    places = [place for place, name in enumerate(table.columns) if str(name) not in own]
    # Stamps that have their time of day need no other column, and neither do durations.
    is_whole = index.dtype.kind == "m" or (index.dtype.kind == "M" and not index[:100].is_normalized)
    if is_whole or not len(table) or index.nlevels > 1 or (not places and index.dtype.kind in "Miuf"):
        return _on_index(table, index, unit)
    frame = Frame([index.to_series(), *(table.iloc[:, j] for j in places)], table.attrs.get("units", {}))
    frame.earlier = earlier
    position = _position(frame, index, unit)
    if position is None or (position == 0 and index.dtype.kind in "iuf"):
        return _on_index(table, index, unit)
    index, used, facts = _read(frame, position, unit)
    if position and index.nunique() == 1 < len(index):
        raise WwtpError(
            f"{facts['time_column']!r} looks like the time, but is the same in every row. {REMEDY}"
        )
    if position and index.nunique() < len(index) / 4:
        warn(f"{frame.describe(position)} was taken as the time, though most rows repeat a time. {REMEDY}")
    kept = sorted(set(range(table.shape[1])) - {places[j - 1] for j in used if j})
    timed = table.iloc[:, kept].set_axis(index)
    if "inferred" in facts and index.dtype.kind == "M":
        # As from a file: without the rows that a clock change makes ambiguous, and with the oldest first.
        is_newest_first = index.is_monotonic_decreasing and index[0] > index[-1]
        timed = timed[index.notna()].iloc[:: -1 if is_newest_first else 1]
    if position or "inferred" in facts:
        timed.attrs = {"provenance": [described(None, [timed.index], unit or "", **facts)]}
    return timed


def _position(frame: Frame, index: pd.Index, unit: str | None) -> int | None:
    """The time's place in a frame whose first column is the ``index``. None if it has only labels."""
    if finding.names_time(index.name) or frame.kinds[0] in ("date", "clock"):
        return 0
    found, is_clear = finding.candidates(frame)
    if not found:
        return None
    partner = finding.time_of_day(frame, found[0])
    found = [j for j in found if j != partner]
    counts = index.dtype.kind in "iu"
    if index.dtype.kind == "f" or (counts and index.name not in (None, "", "index")):
        position, checked = 0, found * counts
    elif (len(found) > 1 and not finding.date_columns(frame)) or finding.is_split(frame, found[0]):
        raise WwtpError(
            f"The columns {[frame.headings[j].name for j in found]} could each be the time, or a part of it. "
            f"{REMEDY} If they are parts of a date, join them with pandas.to_datetime."
        )
    else:
        position, checked = finding.chosen(frame, found, is_clear, REMEDY), []
    named = [j for j, each in enumerate(frame.headings) if re.match(r"(t|time)\b", finding.words(each.name))]
    checked += [
        j
        for j in named
        if j in found or (frame.kinds[j] == "number" and finding.names_time(frame.headings[j].name))
    ]
    for j in set(checked) - {position, finding.time_of_day(frame, position), *(found if position else ())}:
        one, other = (_elapsed(_read(frame, k, unit)[0] if k else index, unit) for k in (position, j))
        if (np.abs(one - other) > 0.01 * other.max()).any():
            first = frame.describe(position) if position else "The index"
            raise WwtpError(
                f"{first} and the column {frame.headings[j].name!r} give different times. {REMEDY}"
            )
    return position


def _elapsed(times: pd.Index, unit: str | None) -> pd.Index:
    since = times - times.min()
    return since.total_seconds() / SECONDS_IN[unit or "s"] if since.dtype.kind == "m" else since


def _read(frame: Frame, position: int, unit: str | None) -> tuple[pd.Index, list[int], dict[str, Any]]:
    """A column's times, with numbers in ``unit``; the columns that went into them; and their provenance."""
    (index, times), heading = frame.times(position, unit is not None), frame.headings[position]
    facts: dict[str, Any] = (
        {"time_column": times.name, "inferred": times.inferred()} if times else {"time_column": heading.name}
    )
    if index.dtype.kind in "iuf" and heading.unit and unit:
        if (seconds := seconds_in(heading.unit)) is None:
            raise WwtpError(
                f"The numbers in {heading.name!r} cannot be converted to {unit}. Name the column with its "
                "unit, as 'time (s)' with s, min, h, d or week, or convert it with pandas.to_datetime."
            )
        if seconds != SECONDS_IN[unit]:
            index = (index.astype(float) * seconds / SECONDS_IN[unit]).rename("time")
            facts["conversions"] = [conversion("time", heading.name, heading.unit, unit, "its heading")]
    return index, times.positions if times else [position], facts


def _on_index(table: pd.DataFrame, index: pd.Index, unit: str | None) -> pd.DataFrame:
    stated = finding.stated_unit(index.name) if index.dtype.kind in "iuf" else ""
    for read in table.attrs.get("provenance", ()) if index.dtype.kind in "iuf" and len(index) else ():
        if (
            unit
            and read["last"] == index[-1]
            and seconds_in(read["step_unit"]) not in (None, SECONDS_IN[unit])
        ):
            warn(
                f"The times were read in {read['step_unit']}, but are taken to be in {unit}. "
                f"Read them with read_record(..., time_unit={unit!r})."
            )
            stated = ""
    # Arithmetic keeps an index's name, so its numbers may have been converted already.
    if unit and SECONDS_IN.get(stated, SECONDS_IN[unit]) != SECONDS_IN[unit]:
        warn(
            f"The index {index.name!r} is taken to be in {unit}. To have it converted, make it a column with "
            "reset_index(). If it has been converted, use rename_axis('time')."
        )
    return table if index is table.index else table.set_axis(index)
