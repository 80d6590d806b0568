"""The exact response of one or two lags in series to an input that moves in steps."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg, special

from wwtp._arrays import Array
from wwtp._core.errors import WwtpError


@dataclass(frozen=True)
class Steps:
    """An input's changes: when each came, and the level after it, counted from the level ``before`` all."""

    times: Array
    levels: Array
    before: float

    @classmethod
    def of(cls, times: Array, values: pd.Series, before: float | None = None) -> "Steps":
        """An input holds until its next value, also across rows in which it is missing."""
        present = values.notna().to_numpy()
        if not present.any():
            raise WwtpError(f"The input {values.name!r} has no values. Check that it is the right column.")
        known = values.to_numpy()[present]
        before = float(known[0]) if before is None else before
        changed = np.diff(known, prepend=before) != 0
        return cls(times[present][changed], known[changed] - before, before)


def split(total: float, balance: float) -> tuple[float, float]:
    """Time constants T₁ ≥ T₂ from their sum and their balance, 4 T₁ T₂ / (T₁ + T₂)².

    The response is smooth in these two, whereas in T₁ and T₂ a search is singular at T₁ = T₂.
    """
    fast = total * balance / (2 + 2 * np.sqrt(1 - balance))
    return total - fast, fast


def _transition(elapsed: Array, slow: float, fast: float) -> Array:
    """From the slow lag's state to the fast one's: T₁ (e^(−t/T₁) − e^(−t/T₂)) / (T₁ − T₂), or its limit."""
    return elapsed / fast * np.exp(-elapsed / slow) * special.exprel(elapsed * (1 / slow - 1 / fast))


def _accumulate(decay: Array, added: Array) -> Array:
    """x[k] = decay[k - 1] x[k - 1] + added[k], as a bidiagonal system, which needs no loop in Python."""
    bands = np.vstack([np.ones(len(added)), np.append(-decay, 0.0)])
    return linalg.lapack.dtbtrs(bands, added, uplo="L", diag="U")[0]


def response(steps: Steps, times: Array, slow: float, fast: float) -> Array:
    """The output of unit gain at ``times``, of any shape. With ``fast`` zero there is one lag."""
    if not len(steps.times):
        return np.zeros(times.shape)
    gaps, jumps = np.diff(steps.times), np.diff(steps.levels, prepend=0.0)
    last = np.searchsorted(steps.times, times, side="right") - 1
    elapsed = np.maximum(times - steps.times[last], 0.0)
    # Each lag's excess over the input just after every step, which then decays freely until the next.
    first = _accumulate(np.exp(-gaps / slow), -jumps)
    if fast == 0:
        excess = first[last] * np.exp(-elapsed / slow)
    else:
        inherited = np.append(0.0, first[:-1] * _transition(gaps, slow, fast))
        second = _accumulate(np.exp(-gaps / fast), inherited - jumps)
        excess = second[last] * np.exp(-elapsed / fast) + first[last] * _transition(elapsed, slow, fast)
    return np.where(last >= 0, steps.levels[last] + excess, 0.0)


def free_responses(elapsed: Array, slow: float, fast: float) -> list[Array]:
    """A basis of the output's responses to an unknown starting state, with no input."""
    if fast == 0:
        return [np.exp(-elapsed / slow)]
    return [np.exp(-elapsed / fast), _transition(elapsed, slow, fast)]
