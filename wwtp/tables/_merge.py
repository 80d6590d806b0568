"""Series with their own time stamps, sorted and merged on time."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from wwtp._core.errors import WwtpError, counted, option, quoted, warn
from wwtp._core.time_parser.time_zones import shared_zone
from wwtp._core.time_parser.times import Times

# Tags with no stamps in common make a table far larger than their file. This many cells take 4 GB.
CELL_LIMIT = 500_000_000


def on_time(times: Times, rows: np.ndarray | None, columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """``columns``, which hold the table's ``rows`` or else all of them, indexed by time and sorted."""
    known = ~np.isnan(times.values if rows is None else times.values[rows])
    rows = np.flatnonzero(known) if rows is None else rows[known]
    if not known.all():
        columns = {name: values[known] for name, values in columns.items()}
    frame = pd.DataFrame(columns, index=times.index(rows, list(columns.values())), copy=False)
    if frame.index.hasnans:
        frame = frame[frame.index.notna()]
    if frame.index.is_monotonic_increasing:
        return frame
    if frame.index.is_monotonic_decreasing:
        return frame.iloc[::-1]
    back = np.flatnonzero(frame.index[1:] < frame.index[:-1])
    warn(
        f"{times.what} steps back {counted(len(back), 'time')}, first from {frame.index[back[0]]} "
        f"to {frame.index[back[0] + 1]}. The rows were sorted."
    )
    return frame.sort_index(kind="stable")


def merge(frames: list[tuple[str, pd.DataFrame]]) -> pd.DataFrame:
    """One row for each time in any of the sorted frames. Each comes with the name of its file."""
    frames = _in_one_zone(frames)
    if len(frames) == 1 and frames[0][1].index.is_unique:
        return frames[0][1]
    indexes = [frame.index for _, frame in frames]
    index = indexes[0].append(indexes[1:]).sort_values()
    index = index[np.append(True, index[1:] != index[:-1])[: len(index)]]
    width = len({name for _, frame in frames for name in frame.columns})
    if len(index) * width > CELL_LIMIT:
        raise WwtpError(
            f"{width:,} series at {len(index):,} different times are over the limit of {CELL_LIMIT:,} cells. "
            "Choose fewer tags (with read_record, in Python) or a shorter period."
        )
    pieces: dict[str, list[tuple[str, pd.Series]]] = {}
    for file, frame in frames:
        for name, series in frame.items():
            pieces.setdefault(str(name), []).append((file, series.dropna()))
    columns = {name: _joined(name, parts, index) for name, parts in pieces.items()}
    return pd.DataFrame(columns, index=index, copy=False)


def _in_one_zone(frames: list[tuple[str, pd.DataFrame]]) -> list[tuple[str, pd.DataFrame]]:
    dated = {isinstance(frame.index, pd.DatetimeIndex): file for file, frame in frames}
    if len(dated) > 1:
        raise WwtpError(
            f"{dated[True]} has dates, but the time in {dated[False]} is a plain number, so they cannot be "
            f"merged. Put dates in both, or name another column with {option('time', 'COLUMN')}."
        )
    zones = {getattr(frame.index, "tz", None): file for file, frame in frames}
    if len(zones) == 1:
        return frames
    if None in zones:
        raise WwtpError(
            f"The time stamps in {zones[None]} have no time zone, but those of another file do. "
            f"Give {option('timezone', 'ZONE')} for the files without one."
        )
    zone = shared_zone(sorted((frame.index for _, frame in frames), key=lambda index: str(index.tz) == "UTC"))
    return [(file, frame.tz_convert(zone)) for file, frame in frames]


def _joined(name: str, parts: list[tuple[str, pd.Series]], index: pd.Index) -> np.ndarray:
    """The parts of one series as a column on ``index``. Values that share a time are averaged."""
    at = np.concatenate([index.searchsorted(series.index) for _, series in parts])
    values = np.concatenate([series.to_numpy() for _, series in parts])
    column = np.full(len(index), np.nan)
    column[at] = values
    counts = np.bincount(at, minlength=len(index))
    if counts.max(initial=0) > 1:
        files = ", ".join(dict.fromkeys(file for file, _ in parts))
        conflicting = np.unique(at[column[at] != values])
        column[conflicting] = np.bincount(at, values)[conflicting] / counts[conflicting]
        if len(conflicting):
            warn(
                f"{files}: {quoted(name)} has different values for the same time, "
                f"first at {index[conflicting[0]]}. "
                f"Took the mean of {counted(counts[conflicting].sum(), 'value')} at "
                f"{counted(len(conflicting), 'time')}."
            )
        counts[conflicting] = 1
        if copies := np.maximum(counts - 1, 0).sum():
            repeats = counted(copies, "repeat")
            warn(f"{files}: left out {repeats} of the same time and value in {quoted(name)}.")
    return column
