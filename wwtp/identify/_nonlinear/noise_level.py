"""Searching with a function that has numerical noise, whose level is estimated from differences."""

import math
from dataclasses import replace

import numpy as np

from wwtp._arrays import Array
from wwtp.identify._nonlinear.search import TOLERANCE, Problem, Solution, search
from wwtp.identify._observations import warned


def search_at_own_precision(problem: Problem, start: Array) -> tuple[Solution, tuple[str, ...]]:
    """Search, and search again with longer differences if the model is noisy at the solution."""
    solution = search(problem, start)
    for _ in range(3):
        problem = replace(problem, typical=solution.problem.typical)
        noise = max(_noise(problem, solution.values, j) for j in range(len(start)))
        precision = min(noise / float(np.linalg.norm(problem.target)), 0.01)
        if precision <= max(TOLERANCE, 3 * problem.precision):
            break
        problem = replace(problem, precision=precision)
        tries = (search(problem, first, evaluations=200) for first in (start, solution.values))
        solution = min(tries, key=lambda each: each.residual_sum)
    rough = problem.precision > TOLERANCE
    if not rough and not solution.no_effect.all():
        return solution, ()
    cause = f"moves in jumps of about {problem.precision:.0e} of its size" if rough else "does not move"
    note = (
        f"f {cause}, as with float32, rounding, a switch or a solver's loose tolerance. "
        "If so, that limits the fit: compute f to a higher precision."
    )
    # The jumps are harmless while they are lost in the scatter of the data, or are too small to print.
    scatter = math.sqrt(solution.residual_sum) / np.linalg.norm(problem.target)
    harmless = solution.well_determined and problem.precision < max(1e-6, scatter / 10)
    solution = replace(solution, converged=solution.converged and not solution.no_effect.any())
    return solution, (note,) if harmless else warned([note])


def _noise(problem: Problem, values: Array, j: int) -> float:
    """The norm of the model's numerical noise, from its sixth difference along one coefficient.

    That difference cancels a smooth function, and multiplies the variance of independent errors by 924.
    The points move apart until the model's change stands clear of its jumps.
    """
    noise, low, high = 0.0, problem.low[j], problem.high[j]
    # A step with few bits is added exactly. A power of two could match the model's rounding and hide it.
    size = 633 / 1024 * 2.0 ** math.ceil(math.log2(max(abs(values[j]), problem.typical[j])))
    for step in size * 2.0 ** np.arange(-32, 0, 3):
        points = np.tile(values, (7, 1))
        points[:, j] = np.clip(values[j], low + 3 * step, high - 3 * step) + step * np.arange(-3, 4)
        if 6 * step > high - low:
            break
        with np.errstate(all="ignore"):
            results = np.array([problem.model(point) for point in points.clip(problem.low, problem.high)])
        if not np.isfinite(results).all():
            break
        noise = float(np.linalg.norm(np.diff(results, 6, axis=0))) / math.sqrt(924)
        if np.linalg.norm(results[-1] - results[0]) > 100 * noise:
            break
    return noise
