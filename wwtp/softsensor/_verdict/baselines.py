"""Baselines: simple estimates of a quantity with a reference, which a soft sensor must beat to be useful."""

import numpy as np
import pandas as pd

from wwtp._arrays import Array
from wwtp.softsensor._reference import Reference

# Common choices, which chapter 19 compares with others. The regression smooths each
# signal over these numbers of rows, and a baseline's correction gives its latest sample this weight.
_MEMORIES, _RIDGE, _HARMONICS, _LATEST = (1, 12, 48), 0.01, 3, 0.3
# A quantity with this share of its readings above zero cannot be negative, though its probe's noise can.
_POSITIVE = 0.9
# With fewer readings for each of its terms, a regression would fit their noise.
_READINGS_A_TERM = 3


def baselines(signals: pd.DataFrame, samples: pd.Series | None, fitted: Reference) -> dict[str, Array]:
    """Each baseline's value in every row, from the ``signals`` and ``samples`` up to that row.

    The baselines are fitted to the same readings as the soft sensor. Each also has versions that the samples
    correct: by an offset and, for a quantity that cannot be negative, by a factor.
    """
    held = signals.ffill().bfill().dropna(axis=1)
    smoothed = [column for rows in _MEMORIES for column in held.ewm(alpha=1 / rows).mean().to_numpy().T]
    terms = {"the mean": [], "a regression": smoothed}
    if isinstance(index := signals.index, pd.DatetimeIndex) and index.hour.nunique() > 2 * _HARMONICS:
        angle = 2 * np.pi * np.asarray(index.hour * 60 + index.minute) / 1440
        waves = [wave(k * angle) for k in range(1, _HARMONICS + 1) for wave in (np.sin, np.cos)]
        terms |= {"the daily profile": waves, "a regression with the daily profile": smoothed + waves}
    floor = 0.0 if (fitted.readings >= 0).mean() >= _POSITIVE else -np.inf
    found = {
        name: np.maximum(_ridge(np.reshape(columns, (-1, len(index))).T, fitted), floor)
        for name, columns in terms.items()
        if len(fitted.readings) >= _READINGS_A_TERM * len(columns)
    }
    if samples is None or not samples.count():
        return found
    measured = _running_mean(samples)
    for name, values in list(found.items()):
        expected = _running_mean(samples * 0 + values)
        offset, factor = (measured - expected).fillna(0), (measured / expected.where(expected > 0)).fillna(1)
        found[f"{name}, offset by the samples"] = np.maximum(values + offset.to_numpy(), floor)
        if floor == 0 and terms[name]:  # For a constant, scaling is the same as an offset.
            found[f"{name}, scaled by the samples"] = values * factor.to_numpy()
    return found | {"the last sample": samples.ffill().fillna(fitted.readings.mean()).to_numpy()}


def _running_mean(samples: pd.Series) -> pd.Series:
    return samples.ewm(alpha=_LATEST, ignore_na=True).mean()


def _ridge(terms: Array, fitted: Reference) -> Array:
    known, readings = terms[fitted.before], fitted.readings.to_numpy()
    centre, spread = known.mean(axis=0), known.std(axis=0)
    spread = np.where(spread > 1e-9 * np.abs(centre), spread, np.inf)
    scaled = (known - centre) / spread
    normal = scaled.T @ scaled + _RIDGE * len(readings) * np.eye(terms.shape[1])
    return readings.mean() + (terms - centre) / spread @ np.linalg.solve(normal, scaled.T @ readings)
