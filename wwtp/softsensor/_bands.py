"""What the bands add to the filter's covariance: parameter uncertainty, and widening by sparse samples."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from wwtp._compiled.kernel import Array
from wwtp._core import numeric
from wwtp._core.model import Model
from wwtp.observers._run import Run
from wwtp.softsensor._augmentation import settle_probes
from wwtp.softsensor._parameter_covariance import cholesky_factor, parameters_with_sd
from wwtp.softsensor._stored.settings import Settings
from wwtp.softsensor._sweep import sweep

# A finite difference moves no parameter by more than this fraction, or by more than one standard deviation.
_LONGEST_STEP = 0.1
# In widening the bands, an innovation counts as at most this many standard deviations.
_LARGEST_INNOVATION = 4.0
_TYPICAL_ROWS = 2000


@dataclass(frozen=True)
class ParameterVariance:
    """``typical`` splits the median of the diagonal of J C Jᵀ among the parameters, a row each.

    ``memory`` is what the perturbed filters need to resume.
    """

    typical: pd.DataFrame
    memory: dict[str, Array]


def fresh_memory(settings: Settings, start: Mapping[str, Array]) -> dict[str, Array]:
    """What the bands remember before the first row, for a filter that has the memory ``start``."""
    copies, widening = len(parameters_with_sd(settings)), len(settings.widening)
    memory = {f"perturbed_{name}": np.array([values] * copies) for name, values in start.items() if copies}
    return memory | ({"misses": np.ones(widening)} if widening else {})


def add_parameter_variance(
    plant: Model,
    run: Run,
    spare: Run,
    sds: dict[str, Array],
    settings: Settings,
    saved_row: int,
    smooth: bool,
    resumed: bool,
    progress: Callable[[str, float], None],
) -> ParameterVariance:
    """Add J C Jᵀ to the standard deviations ``sds`` of a finished ``run``, in place.

    C = L Lᵀ is the parameters' covariance, and J the estimate's Jacobian. Each column of J L is a finite
    difference: the ``spare`` run filters the record again, with the parameters moved along that column of L.
    """
    order, symbols = parameters_with_sd(settings), run.plant.symbols
    slots = [list(run.plant.parameters).index(name) for name in order]
    moving = {symbols[name] for name in (*plant.states, *order)}
    outputs = [name for name, expression in plant.outputs.items() if expression.free_symbols & moving]
    names, values = [*plant.states, *outputs], run.shared.system.parameters[slots]
    low, high = np.array([plant.bounds.get(name, (-np.inf, np.inf)) for name in order]).T
    sizes = np.maximum(np.abs(values), [settings.parameter_sd[name] for name in order])

    def columns(each: Run) -> list[Array]:
        found = list(each.rows.states.T[: len(plant.states)])
        if outputs:
            point = each.rows.states, each.rows.inputs, each.shared.system.parameters
            found += list(numeric.along(numeric.compiled(each.plant, outputs), *point).T)
        return found

    centre, snapshots = columns(run), []
    sds |= {name: np.zeros(len(run.record.times)) for name in names if name not in sds}
    if not smooth:  # Only the smoother reads these back, so they can share their memory.
        wide, narrow = spare.rows.innovations, spare.rows.nis
        spare.rows = spare.rows._replace(
            innovation_sd=wide, weights=wide, loglik=narrow, process_scales=narrow
        )
    typical, stride = np.zeros((len(order), len(names))), 1 + len(run.record.times) // _TYPICAL_ROWS
    for j, direction in enumerate(cholesky_factor(settings, order).T):
        progress("widening the bands", j / len(order))
        step = min(1.0, _LONGEST_STEP / np.abs(direction / sizes).max())
        sides = [values + step * direction, values - step * direction]
        moved = min(sides, key=lambda side: np.abs((np.clip(side, low, high) - side) / sizes).max())
        spare.shared.system.parameters[slots] = np.clip(moved, low, high)
        spare.restore({name: run.start[f"perturbed_{name}"][j] for name in spare.start})
        if not resumed:
            settle_probes(plant, spare, settings)
        snapshots.append(sweep(spare, saved_row, smooth)[0])
        for k, (name, here, there) in enumerate(zip(names, centre, columns(spare), strict=True)):
            with np.errstate(invalid="ignore", over="ignore"):  # An output with no value is announced later.
                there -= here
                there /= step
                np.hypot(sds[name], there, out=sds[name])
                typical[j, k] = np.median(there[::stride] ** 2)
    memory = {f"perturbed_{name}": np.array([each[name] for each in snapshots]) for name in spare.start}
    return ParameterVariance(pd.DataFrame(typical, order, names), memory)


def widening(run: Run, settings: Settings, saved_row: int) -> tuple[Array, Array]:
    """The factor on the variances in each row, and each sampled sensor's mean square after ``saved_row``.

    A sample with the normalised innovation z updates its sensor's mean square: m ← m + g (z² − m). The factor
    is 2 m − 1 for the largest m, and at least 1. The excess over 1 is doubled, since m lags and is noisy.
    """
    factors, saved = np.ones(len(run.record.times)), []
    for (name, rate), start in zip(sorted(settings.widening.items()), run.start["misses"], strict=True):
        k = list(settings.measurement_sd).index(name)
        normalised = run.rows.innovations[:, k] / run.rows.innovation_sd[:, k]
        read, means = ~np.isnan(normalised), [start]
        for square in np.minimum(normalised[read] ** 2, _LARGEST_INNOVATION**2).tolist():
            means.append(means[-1] + rate * (square - means[-1]))
        held = np.array(means)[np.cumsum(read)]
        factors = np.maximum(factors, 2 * held - 1)
        saved.append(held[saved_row])
    return factors, np.array(saved)
