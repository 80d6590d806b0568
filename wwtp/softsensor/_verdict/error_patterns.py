"""When forecasts fail: the spells that hold most of the error, and spikes that recur by the clock."""

import numpy as np
import pandas as pd
from scipy.special import bdtrc

_FEWEST_READINGS = 100
_MOST_SPELLS = 3
# In minutes: the timers of probe cleaners, valves and samplers.
_PERIODS = (10, 15, 20, 30, 60, 120, 180, 240, 360, 480, 720, 1440)
_NEIGHBOURS, _FEWEST_SPIKES, _CHANCE = 6, 5, 1e-8


def on_spells(name: str, errors: pd.Series) -> list[str]:
    """Up to three spells, each of at most 1 % of the readings, if they hold half the squared error."""
    squares, spells = errors.to_numpy() ** 2, []
    total, width = squares.sum(), len(squares) // 100
    if len(squares) < _FEWEST_READINGS or not total:
        return []
    for _ in range(_MOST_SPELLS):
        sums = np.cumsum(np.append(0, squares))
        first = int(np.argmax(sums[width:] - sums[:-width]))
        window = squares[first : first + width]
        large = first + np.flatnonzero(window >= min(window.max(), 10 * total / len(squares)))
        spells.append((large[0], large[-1]))
        squares[large[0] : large[-1] + 1] = 0
        if (share := 1 - squares.sum() / total) > 0.5:
            when = [
                f"from {errors.index[a]} to {errors.index[b]}" if a < b else f"at {errors.index[a]}"
                for a, b in sorted(spells)
            ]
            return [f"{name}: {100 * share:.0f} % of the squared error falls {'; '.join(when)}."]
    return []


def on_recurring_spikes(name: str, errors: pd.Series) -> list[str]:
    """A time in a cycle of the clock at which errors of three robust deviations are far the most frequent."""
    if len(errors) < _FEWEST_READINGS or not isinstance(index := errors.index, pd.DatetimeIndex):
        return []
    sizes = np.abs(errors.to_numpy())
    spikes = sizes > 3 * 1.4826 * np.median(sizes)
    if spikes.sum() < _FEWEST_SPIKES:
        return []
    minutes = np.asarray(
        (index.tz_localize(None) - index[0].tz_localize(None).normalize()) / pd.Timedelta("1min")
    )
    width = max(1, round(float(np.median(np.diff(minutes)))))
    found = []
    for period in (each for each in _PERIODS if each >= 4 * width):
        # One trial for each slot of each cycle, since a spike may last for many rows of a fast export.
        slots, inverse = np.unique((minutes // width).astype(int), return_inverse=True)
        struck, phases = np.bincount(inverse, spikes) > 0, slots * width % period // width
        trials, hits = np.bincount(phases), np.bincount(phases, struck)
        rates = hits / np.maximum(trials, 1)
        peak = int(np.argmax(rates))
        # The forecast after a spike errs too, so the spike itself may be in the slot before.
        peak = (peak - (rates[peak - 1] > rates[peak] / 2)) % len(rates)
        # Beside its neighbours, so that a rough morning is not taken for a timer.
        sides = (peak + np.outer([-1, 1], np.arange(2, _NEIGHBOURS + 1))) % len(rates)
        usual = max(*np.median(rates[sides], axis=1), struck.mean())
        if hits[peak] >= _FEWEST_SPIKES and rates[peak] > 2 * usual:
            found.append(
                (bdtrc(int(hits[peak]) - 1, int(trials[peak]), usual), period, peak * width, hits[peak])
            )
    if not found or (best := min(found))[0] > _CHANCE:
        return []
    _, period, phase, count = best
    cycle = f"{period} min" if period < 60 else {60: "hour", 1440: "day"}.get(period, f"{period // 60} h")
    return [
        f"{name}: spikes recur every {cycle}, in step with {phase // 60:02}:{phase % 60:02}, {count:.0f} "
        "times. Look for a timer, such as the probe's cleaning, and blank those readings."
    ]
