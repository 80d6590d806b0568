"""What the bands add to the filter's covariance: parameter uncertainty, and widening by sparse samples."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from wwtp._arrays import Array
from wwtp._core.model import Model
from wwtp.observers._adaptation import LARGEST_INNOVATION
from wwtp.observers._passes import Memory, Pass, Passes, Progress
from wwtp.softsensor._observer import VariedFilter
from wwtp.softsensor._parameter_covariance import cholesky_factor, parameters_with_sd
from wwtp.softsensor._stored.settings import Settings

# A finite difference moves no parameter by more than this fraction, so that the filter stays nearly linear.
_LONGEST_STEP = 0.1
# This many rows are enough for a median, and for a fit of a few parameters.
_TYPICAL_ROWS = 2000
# Other parameters always fit a real plant a little better: at Boulder they explain up to a ninth of the
# squared innovations. They count only if they explain this share, taken of at least this many innovations.
_EXPLAINED, _FEWEST_INNOVATIONS = 0.2, 100


class ParameterEffects(NamedTuple):
    """``variance`` has a row for each uncertain parameter: its typical part of each estimate's variance.

    ``shift`` is how far the parameters that the latest readings favour would move each estimate. It is 0
    unless the readings clearly favour them, and the estimate would leave its band.
    """

    variance: pd.DataFrame
    shift: pd.Series


def fresh_memory(settings: Settings, start: Memory) -> Memory:
    """What the bands remember before the first row, for a filter that has the memory ``start``."""
    copies, widening = len(parameters_with_sd(settings)), len(settings.widening)
    memory = {f"perturbed_{name}": np.array([values] * copies) for name, values in start.items() if copies}
    return memory | ({"misses": np.ones(widening)} if widening else {})


def add_parameter_variance(
    perturbed: VariedFilter,
    passes: Passes,
    centre: Pass,
    resumed: Memory | None,
    sweep: dict[str, Any],
    progress: Progress,
) -> ParameterEffects:
    """Add J C Jᵀ to the variances of ``centre``, which is the last of the ``passes``, in place.

    C = L Lᵀ is the parameters' covariance, and J the estimate's Jacobian. Each column of J L is a finite
    difference: the same ``sweep`` is run again, with the parameters moved along that column of L.
    """
    order, names = parameters_with_sd(perturbed.settings), [*perturbed.plant.states, *sweep["outputs"]]
    (innovations, sd), memories, forecast_changes = passes.innovations(), [], []
    latest, stride = slice(-min(1 + len(sd) // 4, _TYPICAL_ROWS), None), 1 + len(sd) // _TYPICAL_ROWS
    variance, late_change = np.zeros((2, len(order), len(names)))
    for j, (step, parameters) in enumerate(_perturbations(perturbed.plant, perturbed.settings, order)):
        progress("widening the bands", j / len(order))
        memory = resumed and {name: resumed[f"perturbed_{name}"][j] for name in perturbed.start}
        perturbed.vary({"parameters": parameters}, memory)
        other = perturbed.sweep(**sweep, output_sd=False)
        memories.append(other.memory)
        forecast_changes.append(
            (innovations[latest] - perturbed.innovations()[0][latest]) / sd[latest] / step
        )
        for k, name in enumerate(names):
            with np.errstate(invalid="ignore", over="ignore"):  # An output with no value is announced later.
                change = np.subtract(other.values[name], centre.values[name], out=other.values[name])
                change /= step
                np.hypot(centre.sd[name], change, out=centre.sd[name])
                variance[j, k] = np.median(change[::stride] ** 2)
                late_change[j, k] = np.median(change[latest])
    for name in perturbed.start:
        centre.memory[f"perturbed_{name}"] = np.array([each[name] for each in memories])
    shift = _favoured_step(np.array(forecast_changes), innovations[latest] / sd[latest]) @ late_change
    shift[np.abs(shift) <= [1.96 * np.median(centre.sd[name][latest]) for name in names]] = 0
    return ParameterEffects(pd.DataFrame(variance, order, names), pd.Series(shift, names))


def _favoured_step(slopes: Array, z: Array) -> Array:
    """One Gauss-Newton step on the normalised innovations z, in coordinates where C is the identity."""
    usual = np.abs(z) < LARGEST_INNOVATION
    slopes, z = slopes[:, usual], z[usual]
    step = np.linalg.solve(slopes @ slopes.T + np.eye(len(slopes)), slopes @ z)
    explained = z @ z - np.sum((z - step @ slopes) ** 2)
    return step * (explained > _EXPLAINED * max(float(z @ z), _FEWEST_INNOVATIONS))


def _perturbations(
    plant: Model, settings: Settings, order: list[str]
) -> Iterator[tuple[float, dict[str, float]]]:
    """For each column of L, a step's length and the parameters after it, on the side that bounds allow."""
    values = np.array([plant.parameters[name] for name in order])
    low, high = np.array([plant.bounds.get(name, (-np.inf, np.inf)) for name in order]).T
    sizes = np.maximum(np.abs(values), [settings.parameter_sd[name] for name in order])
    for direction in cholesky_factor(settings, order).T:
        step = min(1.0, _LONGEST_STEP / np.abs(direction / sizes).max())
        sides = [values + step * direction, values - step * direction]
        moved = min(sides, key=lambda side: np.abs((np.clip(side, low, high) - side) / sizes).max())
        yield step, plant.parameters | dict(zip(order, np.clip(moved, low, high), strict=True))


def widen_by_samples(
    passes: Passes, settings: Settings, centre: Pass, start: Memory, saved_row: int
) -> Array:
    """Widen the bands of ``centre`` in place, except the probes' own. Return the factor on the variances.

    A sample with the normalised innovation z updates its sensor's mean square: m ← m + g (z² − m). The factor
    is 2 m − 1 for the largest m, and at least 1. The excess over 1 is doubled, since m lags and is noisy.
    """
    innovations, innovation_sd = passes.innovations()
    factors, saved = np.ones(len(innovations)), []
    for (name, rate), mean in zip(sorted(settings.widening.items()), start["misses"], strict=True):
        k = list(settings.measurement_sd).index(name)
        normalised = innovations[:, k] / innovation_sd[:, k]
        read, means = ~np.isnan(normalised), [mean]
        for square in np.minimum(normalised[read] ** 2, LARGEST_INNOVATION**2).tolist():
            means.append(means[-1] + rate * (square - means[-1]))
        held = np.array(means)[np.cumsum(read)]
        factors = np.maximum(factors, 2 * held - 1)
        saved.append(held[saved_row])
    centre.memory["misses"] = np.array(saved)
    for name, sd in centre.sd.items():
        if name not in settings.measurement_sd or name in settings.widening:
            sd *= np.sqrt(factors)
    return factors
