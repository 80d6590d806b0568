"""Detecting stuck probes, whose readings repeat the same value too many times."""

import numpy as np

from wwtp._arrays import Array, Indices

# A working probe's noise changes its last digit long before this many readings have passed.
_USUAL_LIMIT = 6


def places_in_run(values: Array, first_place: int = 1) -> Indices:
    """Each reading's place in its run of equal readings, from 1; 0 where there is none."""
    read = np.flatnonzero(~np.isnan(values))
    count = np.arange(len(read))
    starts = np.maximum.accumulate(np.where(np.diff(values[read], prepend=np.nan) == 0, 0, count))
    places = np.zeros(len(values), dtype=np.int64)
    places[read] = count - starts + np.where(starts == 0, first_place, 1)
    return places


def longest_believable_run(values: Array) -> int:
    """How many equal readings in a row this sensor may give while it works."""
    steps = np.abs(np.diff(values[~np.isnan(values)]))
    changes = np.flatnonzero(steps)
    runs = np.diff(changes, prepend=-1, append=len(steps))
    # A coarsely rounded signal repeats itself while it works. Its steps are close to its resolution,
    # and it counts as stuck only after five times its own longer runs.
    if len(changes) >= 10 and np.median(steps[changes]) <= 3.5 * steps[changes].min():
        return max(_USUAL_LIMIT, int(5 * np.quantile(runs, 0.95)))
    # An export that copies each laboratory result into the rows below it has one real reading per run.
    return 1 if np.median(runs) >= _USUAL_LIMIT else _USUAL_LIMIT
