"""Simple estimates of a referenced quantity, which a soft sensor must beat to be worth its model."""

import numpy as np
import pandas as pd

from wwtp._compiled.kernel import Array
from wwtp.softsensor._reference import Reference

# The regression smooths each signal over these numbers of rows.
_MEMORIES = (1, 12, 48)
_RIDGE, _HARMONICS = 0.01, 3
# The weight of the latest sample in a rival's offset.
_OFFSET = 0.3
_READINGS_A_TERM = 3


def rivals(signals: pd.DataFrame, samples: pd.Series | None, fitted: Reference) -> dict[str, Array]:
    """Each rival's value in every row, from the ``signals`` and ``samples`` up to that row.

    They are fitted to the same readings as the soft sensor. Each comes with and without an offset, the
    weighted mean of its past errors at the samples.
    """
    held = signals.ffill().bfill().dropna(axis=1)
    smoothed = [column for rows in _MEMORIES for column in held.ewm(alpha=1 / rows).mean().to_numpy().T]
    terms = {"the mean": [], "a regression": smoothed}
    if isinstance(index := signals.index, pd.DatetimeIndex) and index.hour.nunique() > 2 * _HARMONICS:
        angle = 2 * np.pi * np.asarray(index.hour * 60 + index.minute) / 1440
        waves = [wave(k * angle) for k in range(1, _HARMONICS + 1) for wave in (np.sin, np.cos)]
        terms |= {"the daily profile": waves, "a regression with the daily profile": smoothed + waves}
    found = {
        name: _ridge(np.reshape(columns, (-1, len(index))).T, fitted)
        for name, columns in terms.items()
        if len(fitted.readings) >= _READINGS_A_TERM * len(columns)
    }
    if samples is None or not samples.count():
        return found
    for name, values in list(found.items()):
        offset = (samples - values).ewm(alpha=_OFFSET, ignore_na=True).mean().ffill().fillna(0)
        found[f"{name}, offset by the samples"] = values + offset.to_numpy()
    return found | {"the last sample": samples.ffill().fillna(fitted.readings.mean()).to_numpy()}


def _ridge(terms: Array, fitted: Reference) -> Array:
    known, readings = terms[fitted.before], fitted.readings.to_numpy()
    centre, spread = known.mean(axis=0), known.std(axis=0)
    spread = np.where(spread > 1e-9 * np.abs(centre), spread, np.inf)
    scaled = (known - centre) / spread
    normal = scaled.T @ scaled + _RIDGE * len(readings) * np.eye(terms.shape[1])
    return readings.mean() + (terms - centre) / spread @ np.linalg.solve(normal, scaled.T @ readings)
