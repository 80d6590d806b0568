"""The Luenberger observer's schedule: the rows that it corrects, their intervals, and initial gains."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from wwtp._arrays import Array, Indices
from wwtp._core.errors import WwtpError, warn
from wwtp._core.record import Record
from wwtp.observers._luenberger.observer_gain import Designer


class GainSchedule(NamedTuple):
    """For each row, the interval that its readings represent, and the index of its gain in ``gains``."""

    intervals: Array
    choices: Indices
    gains: Array


def plan(designer: Designer, record: Record, x: Array) -> GainSchedule:
    """Design an initial gain for each set of sensors that is read together."""
    read, step = ~np.isnan(record.readings), record.usual_step()
    if np.isnan(step):
        raise WwtpError("The observer needs readings at two or more times. Give more rows.")
    choices = pd.factorize(read @ 2.0 ** np.arange(read.shape[1]))[0]
    gains, refusals = np.zeros((choices.max() + 1, read.shape[1], len(x))), {}
    for choice, row in enumerate(np.unique(choices, return_index=True)[1]):
        try:
            if read[row].any():
                gains[choice] = designer.gain(x, record.inputs[row], step, read[row])
        except WwtpError as refusal:
            refusals[choice] = read[row].sum(), refusal
    refused = np.isin(choices, list(refusals))
    used = read.any(axis=1) & ~refused
    if refusals:
        reason = max(refusals.values(), key=lambda each: each[0])[1]
        if used.sum() < 2:
            raise reason
        warn(f"The readings of {refused.sum()} of {len(read)} rows are not used. {reason}")
    # One reading that had to make up for a long gap would bring all its noise into the estimate.
    longest = max(3 * step, 0.5 / np.abs(designer.poles).max())
    intervals = np.zeros(len(read))
    intervals[used] = np.minimum(np.diff(record.times[used], prepend=record.times[used][0] - step), longest)
    return GainSchedule(intervals, choices, gains)
