"""When forecasts fail: the periods that contain most of the error, and spikes that recur at fixed times."""

import numpy as np
import pandas as pd
from scipy.special import pdtrc

# A spell is at most 1 % of the readings, so it takes this many to have one.
_READINGS_A_SPELL = 100
_MOST_SPELLS = 3
# A timer's spikes are this many steps apart, at least, so that they differ from a long disturbance.
_SHORTEST_PERIOD = 4
# Over a thousand periods are tried, and spikes come in clusters, so only a tiny probability counts.
_CHANCE = 1e-9


def on_spells(name: str, errors: pd.Series) -> list[str]:
    """Up to three periods, each of at most 1 % of the readings, if they contain half the squared error."""
    squares, spells = errors.to_numpy() ** 2, []
    total, width = squares.sum(), len(squares) // _READINGS_A_SPELL
    if not (width and total):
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
    """A note if errors of over three robust standard deviations recur with a period of up to a day.

    It counts the pairs of spikes at each distance in time. A timer makes one distance far commoner than those
    beside it, even if the timer drifts, or runs for only a part of the record.
    """
    if len(errors) < _READINGS_A_SPELL or not isinstance(errors.index, pd.DatetimeIndex):
        return []
    minutes = np.asarray((errors.index - errors.index[0]) / pd.Timedelta("1min"))
    step = max(1, round(float(np.median(np.diff(minutes)))))
    slots, firsts = np.unique((minutes / step + 0.5).astype(int), return_index=True)
    sizes = np.maximum.reduceat(np.abs(errors.to_numpy()), firsts)
    large = np.flatnonzero(sizes > 3 * 1.4826 * np.median(sizes))
    # A spike may last for several steps, and the forecast after it errs too, so only its onset counts.
    large = large[np.diff(slots[large], prepend=-2) > 1]
    slots, times = slots[large], errors.index[firsts[large]]
    lags = range(1440 // step + 7)
    is_onset = np.bincount(slots, minlength=slots.max(initial=0) + len(lags)) > 0
    pairs = np.array([is_onset[slots + lag].sum() for lag in lags])
    expected = np.maximum(pd.Series(pairs).rolling(13, 1, center=True).median().to_numpy(), 0.5)
    is_clear = (pdtrc(np.maximum(pairs - 1, 0), expected) < _CHANCE) & (pairs > 2 * expected)
    is_clear[:_SHORTEST_PERIOD] = False
    if not is_clear.any():
        return []
    excess = (pairs - expected) * is_clear  # Every multiple of the period stands out, so take the first.
    period = int(np.argmax(excess > excess.max() / 2))
    since = times[np.isin(slots[:, None] + period * np.arange(1, 5), slots).sum(axis=1).argmax()]
    hours, rest = divmod(period * step, 60)
    cycle = f"{period * step} min" if rest else {1: "hour", 24: "day"}.get(hours, f"{hours} h")
    return [
        f"{name}: spikes recur about every {cycle}, from {since}. Look for a timer, such as the probe's "
        "cleaning, and leave out those spells."
    ]
