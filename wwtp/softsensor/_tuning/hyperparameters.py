"""What tuning may change, and which rows it may look at."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from wwtp._core.errors import WwtpError, one_of
from wwtp._core.model import Model, keeps_sign
from wwtp._core.time_parser.frame import time_like
from wwtp.softsensor._reference import FEWEST_REFERENCE_READINGS, Reference
from wwtp.softsensor._stored.settings import FASTEST_ADAPTATION, Settings

_FEWEST_ROWS = 10
_MOST_SEPARATE_NOISES = 8
# A value stays within a factor of e⁷ ≈ 1000 of its start.
_REACH = 7.0


@dataclass(frozen=True)
class Hyperparameter:
    """Values in one table of the settings, which the search multiplies by one factor.

    The logarithm of the factor has the prior standard deviation ``spread``, and the limits ``low``, ``high``.
    A value that may change sign has a ``unit`` instead, and the search adds multiples of that.
    """

    table: str
    names: tuple[str, ...]
    spread: float
    low: float = -_REACH
    high: float = _REACH
    unit: float = 0.0

    def moved(self, start: Any, step: float) -> Any:
        return start + step * self.unit if self.unit else start * np.exp(step)

    def within(self, least: float, most: float) -> "Hyperparameter":
        """With these limits on the factor."""
        return dataclasses.replace(
            self, low=min(float(np.log(least)), 0.0), high=max(float(np.log(most)), 0.0)
        )


def open_hyperparameters(
    plant: Model, given: Settings, full: Settings, chosen: Sequence[str], retune: bool, readings: pd.Series
) -> list[Hyperparameter]:
    """The ``chosen`` parameters, and the usual hyperparameters: those not ``given`` or, with ``retune``, all.

    ``readings`` counts each sensor's readings in the rows to tune on.
    """
    kept = Settings() if retune else given
    # Standard deviations from an earlier tuning cannot serve as a prior: they came from the same readings.
    priors = {**plant.parameter_sd, **kept.parameter_sd}
    usual = [name for name in plant.uncertain if name not in kept.parameters and priors.get(name) != 0]
    usual = [name for name in usual if plant.parameters[name] or name in priors]
    free = [of_parameter(plant, name, priors.get(name)) for name in dict.fromkeys([*chosen, *usual])]
    settled = {*kept.process_sd, *plant.fixed_noise}
    noisy = [name for name, sd in full.process_sd.items() if sd and name not in settled]
    groups = [(name,) for name in noisy] if len(noisy) <= _MOST_SEPARATE_NOISES else [tuple(noisy)]
    free += [Hyperparameter("process_sd", group, 1.5) for group in groups]
    for name in full.measurement_sd:
        if name not in (*kept.measurement_sd, *plant.fixed_noise):
            # A few readings may fit well by luck, so they can raise a sensor's noise but not lower it.
            low = -_REACH if readings[name] >= 20 else 0.0
            free.append(Hyperparameter("measurement_sd", (name,), 1.0, low))
    if kept.adaptation is None and full.adaptation:
        low, high = np.log(np.array([0.002, FASTEST_ADAPTATION]) / full.adaptation)
        free.append(Hyperparameter("adaptation", (), 1.5, min(low, 0.0), high))
    return free


def of_parameter(plant: Model, name: str, prior_sd: float | None) -> Hyperparameter:
    """With no ``prior_sd``, the prior is log-normal, with a standard deviation of 1 in the logarithm."""
    if name in plant.unknowns:
        raise WwtpError(
            f"{name} is both tuned and unknown. Tune it if it is constant; else leave it unknown."
        )
    value = plant.parameters[one_of(name, plant.parameters, "parameter to tune")]
    ends = np.array(plant.bounds.get(name, (-np.inf, np.inf)))
    if prior_sd and not keeps_sign(plant, name):
        low, high = np.clip((ends - value) / prior_sd, -_REACH, _REACH)
        return Hyperparameter("parameters", (name,), 1.0, low, high, prior_sd)
    if not value:
        raise WwtpError(
            f"{name} is 0, and tuning can only multiply it by a factor. Set it to a guess of the right sign, "
            "or give it a prior in parameter_sd."
        )
    low, high = np.log(np.clip(np.sort(ends / value), np.exp(-_REACH), np.exp(_REACH)))
    return Hyperparameter("parameters", (name,), prior_sd / abs(value) if prior_sd else 1.0, low, high)


def window(plant: Model, index: pd.Index, until: Any, references: Mapping[str, Reference]) -> int:
    """How many of the first rows to tune on; 0 if that would be too few.

    By default a third is left for the verdict, of the ``references``' readings if there are any. Without
    them the work is bounded, whatever the record and the plant.
    """
    if until is None and references:
        return 1 + max(
            int(each.after[: max(FEWEST_REFERENCE_READINGS, round(len(each.after) * 2 / 3))][-1])
            for each in references.values()
        )
    if until is None:
        most = np.clip(len(index) // 16, 9000, 30_000) / max(1, len(plant.states) / 4) ** 2.5
        rows = int(min(most, round(len(index) * 2 / 3)))
        return rows if rows >= _FEWEST_ROWS else 0
    if (end := time_like(index, until, plant.time_unit)) is None:
        raise WwtpError(f"The end of tuning is {until!r}. Give a time like '{index[-1]}'.")
    rows = int((index <= end).sum())
    if rows < _FEWEST_ROWS:
        raise WwtpError(
            f"Only {rows} rows lie up to {until}, and tuning needs {_FEWEST_ROWS}. "
            f"Give a later time: the record runs from {index[0]} to {index[-1]}."
        )
    return rows
