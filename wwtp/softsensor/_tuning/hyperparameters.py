"""What tuning may change, and which rows it may look at."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from wwtp._core.errors import WwtpError, finite, one_of
from wwtp._core.model import Model
from wwtp.softsensor._stored.settings import FASTEST_ADAPTATION, Settings

_FEWEST_ROWS = 10
_MOST_SEPARATE_NOISES = 8
# A value stays within a factor of e⁷ ≈ 1000 of its start.
_REACH = 7.0


@dataclass(frozen=True)
class Hyperparameter:
    """Values in one table of the settings, which the search multiplies by one factor.

    The logarithm of the factor has a prior deviation of ``spread``, and lies within ``low`` and ``high``.
    An ``optional`` one is changed only if the record clearly asks for it.
    """

    table: str
    names: tuple[str, ...]
    spread: float
    low: float = -_REACH
    high: float = _REACH
    optional: bool = False


def open_hyperparameters(
    plant: Model, given: Settings, full: Settings, chosen: Sequence[str], retune: bool, readings: pd.Series
) -> list[Hyperparameter]:
    """The ``chosen`` parameters, and the usual hyperparameters: those not ``given`` or, with ``retune``, all.

    ``readings`` counts each sensor's readings in the rows to tune on.
    """
    kept = Settings() if retune else given
    usual = [name for name in plant.uncertain if name not in kept.parameters and plant.parameters[name]]
    free = [_of_parameter(plant, name, name not in chosen) for name in dict.fromkeys([*chosen, *usual])]
    noisy = [name for name, sd in full.process_sd.items() if sd and name not in kept.process_sd]
    groups = [(name,) for name in noisy] if len(noisy) <= _MOST_SEPARATE_NOISES else [tuple(noisy)]
    free += [Hyperparameter("process_sd", group, 1.5) for group in groups]
    for name in full.measurement_sd:
        if name not in kept.measurement_sd:
            # A few readings may fit well by luck, so they can raise a sensor's noise but not lower it.
            low = -_REACH if readings[name] >= 20 else 0.0
            free.append(Hyperparameter("measurement_sd", (name,), 1.0, low))
    if kept.adaptation is None and full.adaptation:
        low, high = np.log(np.array([0.002, FASTEST_ADAPTATION]) / full.adaptation)
        free.append(Hyperparameter("adaptation", (), 1.5, min(low, 0.0), high))
    return free


def _of_parameter(plant: Model, name: str, optional: bool) -> Hyperparameter:
    if name in plant.unknowns:
        raise WwtpError(
            f"{name} is both tuned and unknown. Tune it if it is constant; else leave it unknown."
        )
    value = plant.parameters[one_of(name, plant.parameters, "parameter to tune")]
    if not value:
        raise WwtpError(f"{name} is 0, and tuning scales a value. Set it to a guess of the right sign.")
    factors = np.sort(np.array(plant.bounds.get(name, (-np.inf, np.inf))) / value)
    low, high = np.log(np.clip(factors, np.exp(-_REACH), np.exp(_REACH)))
    return Hyperparameter("parameters", (name,), 1.0, low, high, optional)


def window(plant: Model, index: pd.Index, until: Any) -> int:
    """How many of the first rows to tune on; 0 if that would be too few.

    By default a third is left for the verdict, and the work is bounded whatever the record and the plant.
    """
    if until is None:
        most = np.clip(len(index) // 16, 9000, 30_000) / max(1, len(plant.states) / 4) ** 2.5
        rows = int(min(most, round(len(index) * 2 / 3)))
        return rows if rows >= _FEWEST_ROWS else 0
    rows = int(index.searchsorted(_moment(index, until), side="right"))
    if rows < _FEWEST_ROWS:
        raise WwtpError(
            f"Only {rows} rows lie up to {until}, and tuning needs {_FEWEST_ROWS}. "
            f"Give a later time: the record runs from {index[0]} to {index[-1]}."
        )
    return rows


def _moment(index: pd.Index, until: Any) -> Any:
    if pd.api.types.is_numeric_dtype(index):
        return finite(until, "The end of tuning")
    try:
        if isinstance(index, pd.TimedeltaIndex):
            return pd.Timedelta(until).as_unit(index.unit)
        # Year first only: any other spelling would need a guess.
        stamp = pd.to_datetime(until, format="ISO8601")
        return (stamp.tz_localize(index.tz) if stamp.tz is None else stamp.tz_convert(index.tz)).as_unit(
            index.unit
        )
    except (AttributeError, TypeError, ValueError):
        raise WwtpError(f"The end of tuning is {until!r}. Give a time like '{index[-1]}'.") from None
