"""How much of each estimate comes from the sensors, and how much from the model alone."""

import copy
import dataclasses
from collections.abc import Callable

import numpy as np
import pandas as pd

from wwtp._compiled.kernel import Array
from wwtp.softsensor._filter import RobustFilter

_STRETCHES = 100


def share_seen(
    run: RobustFilter, prior: Array, began: float, progress: Callable[[str, float], None]
) -> pd.Series:
    """One minus each state's deviation over what it would be with no readings, late in a finished run.

    The covariance without readings is ``prior`` at the time ``began``, and follows the estimated path.
    """
    record = run.record
    at = np.unique(np.linspace(0, len(record.times) - 1, _STRETCHES + 1).astype(int))
    lengths = np.diff(at, append=len(record.times))
    # Means, since a blower that happens to be off at one row is not off for a whole stretch.
    inputs = np.add.reduceat(record.inputs, at) / lengths[:, None]
    scales = np.add.reduceat(run.trail.scales, at) / lengths
    times, inputs = np.append(began, record.times[at]), np.vstack([inputs[:1], inputs])
    if (slot := run.system.time) >= 0:
        inputs[:, slot] = times + record.inputs[0, slot] - record.times[0]
    blind = _blind(run, times, inputs, prior)
    alone = np.full((len(at), len(run.x)), np.inf)
    for stretch in range(len(at)):
        progress("judging", stretch / len(at))
        start = max(stretch - 1, 0)
        blind.x[:], blind.noise.scales[:] = run.out.states[at[start]], scales[start]
        if blind.advance(stretch + 1, stretch + 2)[0]:
            break  # Without the sensors the uncertainty has no bound.
        alone[stretch] = blind.out.sd[stretch + 1]
    with np.errstate(divide="ignore", invalid="ignore"):
        left = np.where(alone > 0, run.out.sd[at] / alone, 0.0)
    return pd.Series(np.clip(1 - np.median(left[len(at) // 2 :], axis=0), 0, 1), index=list(run.plant.states))


def _blind(run: RobustFilter, times: Array, inputs: Array, prior: Array) -> RobustFilter:
    """A filter like ``run``, with no readings."""
    blind, readings = copy.copy(run), np.full((len(times), len(run.record.measured)), np.nan)
    blind.record = dataclasses.replace(
        run.record, times=times, inputs=inputs, readings=readings, linear=False
    )
    blind.x, blind.p, blind.noise = run.x.copy(), prior.copy(), copy.deepcopy(run.noise)
    blind.allocate()
    return blind
