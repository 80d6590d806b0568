"""What tuning may change, and which rows it may look at."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from wwtp._core.errors import WwtpError, one_of
from wwtp._core.model import Model, keeps_sign
from wwtp._core.time_parser.frame import time_like
from wwtp._core.time_units import SECONDS
from wwtp._core.timeline import in_model_time
from wwtp.softsensor._reference import FEWEST_READINGS, Reference
from wwtp.softsensor._request import Request
from wwtp.softsensor._stored.settings import FASTEST_ADAPTATION, CompleteSettings, Settings

# Each value costs a run of the filter in every round, so more process noises than this share one factor.
_MOST_SEPARATE_NOISES = 8
# A value stays within a factor of e⁷ ≈ 1000 of its start, so that the filter's equations stay solvable.
_REACH = 7.0
# The prior standard deviations of the logarithms. A probe's noise is known better than a process's.
SENSOR_SPREAD, PROCESS_SPREAD = 1.0, 1.5
# Fewer readings than this may fit well by luck, so they can raise a sensor's noise but not lower it.
_ENOUGH_TO_LOWER_NOISE = 20
# An adaptation that takes 500 readings is as good as none.
_SLOWEST_ADAPTATION = 0.002
# These rows take seconds to tune on. A long record takes longer to filter, so it may tune on more.
_USUAL_ROWS, _MOST_ROWS, _SHARE_OF_LONG_RECORD = 9000, 30_000, 1 / 16
_MINUTES_A_DAY = 1440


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
        low, high = np.clip(np.log([least, most]), [-_REACH, 0], [0, _REACH])
        return dataclasses.replace(self, low=low, high=high)


def open_hyperparameters(
    request: Request, full: CompleteSettings, readings: pd.Series
) -> list[Hyperparameter]:
    """The parameters that were asked for, and the usual hyperparameters that were not given or are retuned.

    ``readings`` counts each sensor's readings in the rows to tune on.
    """
    plant, kept = request.plant, Settings() if request.retune else request.given
    # Standard deviations from an earlier tuning cannot serve as a prior: they came from the same readings.
    priors = {**plant.parameter_sd, **kept.parameter_sd}
    usual = [name for name in plant.uncertain if name not in kept.parameters and priors.get(name) != 0]
    usual = [name for name in usual if plant.parameters[name] or name in priors]
    free = [of_parameter(plant, name, priors.get(name)) for name in dict.fromkeys([*request.to_fit, *usual])]
    settled = {*kept.process_sd, *plant.fixed_noise}
    noisy = [name for name, sd in full.process_sd.items() if sd and name not in settled]
    groups = [(name,) for name in noisy] if len(noisy) <= _MOST_SEPARATE_NOISES else [tuple(noisy)]
    free += [Hyperparameter("process_sd", group, PROCESS_SPREAD) for group in groups]
    for name in full.measurement_sd:
        if name not in (*kept.measurement_sd, *plant.fixed_noise):
            low = -_REACH if readings[name] >= _ENOUGH_TO_LOWER_NOISE else 0.0
            free.append(Hyperparameter("measurement_sd", (name,), SENSOR_SPREAD, low))
    if kept.adaptation is None and full.adaptation:
        limits = _SLOWEST_ADAPTATION / full.adaptation, FASTEST_ADAPTATION / full.adaptation
        free.append(Hyperparameter("adaptation", (), PROCESS_SPREAD).within(*limits))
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
    them the work is bounded, but a fast export gets a whole day, because its first hours may be quiet.
    """
    if until is None and references:
        return 1 + max(
            int(each.after[: max(FEWEST_READINGS, round(len(each.after) * 2 / 3))][-1])
            for each in references.values()
        )
    if until is None:
        most = np.clip(int(len(index) * _SHARE_OF_LONG_RECORD), _USUAL_ROWS, _MOST_ROWS)
        # A run's cost grows with the states to about this power.
        rows = int(min(most / max(1, len(plant.states) / 4) ** 2.5, round(len(index) * 2 / 3)))
        return max(rows, _rows_of_a_fast_day(plant, index)) if rows >= FEWEST_READINGS else 0
    if (end := time_like(index, until, plant.time_unit)) is None:
        raise WwtpError(f"The end of tuning is {until!r}. Give a time like '{index[-1]}'.")
    rows = int((index <= end).sum())
    if rows < FEWEST_READINGS:
        raise WwtpError(
            f"Only {rows} rows lie up to {until}, and tuning needs {FEWEST_READINGS}. "
            f"Give a later time: the record runs from {index[0]} to {index[-1]}."
        )
    return rows


def _rows_of_a_fast_day(plant: Model, index: pd.Index) -> int:
    """The rows of the first day if they are a minute apart or less, or two thirds of a shorter record."""
    if plant.time_unit is None:
        return 0
    times, day = in_model_time(plant, index), SECONDS["d"] / SECONDS[plant.time_unit]
    step = np.median(np.diff(times))
    if round(step / day * _MINUTES_A_DAY, 3) > 1:
        return 0
    if times[-1] - times[0] < day - 1.5 * step:
        return round(len(times) * 2 / 3)
    return int(np.searchsorted(times, times[0] + day + step / 2))
