"""One pass of the filter over a whole record, a stretch at a time."""

import itertools
from collections.abc import Callable

import numpy as np

from wwtp._compiled.kernel import Array
from wwtp._core import numeric
from wwtp._core.model import Model
from wwtp.softsensor._filter import Links, RobustFilter
from wwtp.softsensor._smoother import Smoother
from wwtp.softsensor._tuning.fisher_scoring import log_likelihood

# A stretch holds about this many numbers of covariance, whatever the plant's size.
_STRETCH = 400_000
# Beyond this, one row can take seconds.
MANY_STATES = 50


def varying_outputs(plant: Model) -> list[str]:
    """The outputs that depend on a state. The others are exact, given the parameters."""
    states = {plant.symbols[name] for name in plant.states}
    return [name for name, expression in plant.outputs.items() if expression.free_symbols & states]


def sweep(
    run: RobustFilter, saved_row: int, smooth: bool, progress: Callable[[str, float], None]
) -> tuple[dict[str, Array], Array]:
    """Filter every row. Return the memory after ``saved_row``, and the deviations of the `varying_outputs`.

    To ``smooth``, each stretch is filtered again on the way back, so that no matrix is kept for every row.
    """
    count, n = len(run.record.times), len(run.x)
    length = 1 if n > MANY_STATES else _STRETCH // n**2
    stretches = list(itertools.pairwise(sorted({*range(0, count, length), saved_row + 1, count})))
    deviations = np.empty((count, len(varying_outputs(run.plant))))
    memory = {0: run.snapshot()}
    for first, stop in stretches:
        progress("filtering", first / count)
        _fill(deviations, run, slice(first, stop), _filtered(run, first, stop, linked=False)[0])
        if smooth or stop == saved_row + 1:
            memory[stop] = run.snapshot()
    smoother = Smoother(run)
    for first, stop in reversed(stretches if smooth else []):
        progress("smoothing", 1 - stop / count)
        run.restore(memory[first])
        covariance, links = _filtered(run, first, stop, linked=True)
        smoother.smooth(slice(first, stop), covariance, links)
        _fill(deviations, run, slice(first, stop), covariance)
    return memory[saved_row + 1], deviations


def _filtered(run: RobustFilter, first: int, stop: int, *, linked: bool) -> tuple[Array, Links]:
    """Filter a stretch, and return its rows' covariances and links."""
    before, n = min(first, 1), len(run.x)
    count = stop - first + before
    covariance, links = np.empty((count, n, n)), run.links(count if linked else 0)
    run.check(*run.advance(first, stop, covariance, links))
    return covariance[before:], Links(*(each[before:] for each in links))


def likelihood(run: RobustFilter, first: int) -> float:
    """The log-likelihood of a finished run's readings, from the row ``first`` on."""
    total, length = 0.0, _STRETCH // 16
    for row in range(first, len(run.record.times), length):
        errors, sd = run.out.innovations[row : row + length], run.out.innovation_sd[row : row + length]
        read = ~np.isnan(errors)
        total += log_likelihood(errors[read], np.log(sd[read]), run.noise.outlier_limit)
    return total


def _fill(deviations: Array, run: RobustFilter, rows: slice, covariance: Array) -> None:
    if deviations.size:
        jacobian = numeric.compiled(run.plant, varying_outputs(run.plant), jacobian=True)
        slopes = numeric.along(jacobian, run.out.states[rows], run.record.inputs[rows], run.system.parameters)
        with np.errstate(invalid="ignore", over="ignore"):
            deviations[rows] = np.sqrt(np.maximum((slopes @ covariance * slopes).sum(axis=2), 0))
