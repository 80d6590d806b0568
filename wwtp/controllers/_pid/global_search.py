"""A seeded global search that uses exactly the given number of evaluations."""

import contextlib
import math
from collections.abc import Callable

import numpy as np
from scipy import optimize

from wwtp._arrays import Array

POPULATION = 24
_DESCENTS = 8
# The fraction of the evaluations that has been used at the end of each stage.
_DRAWING, _EVOLVING, _REFINING, _DESCENDING = 0.05, 0.5, 0.65, 0.9


class _BudgetSpent(Exception):
    """The last evaluation has been used."""


def search(
    cost: Callable[[Array], float],
    size: int,
    evaluations: int,
    rng: np.random.Generator,
    start: Array | None = None,
) -> Array | None:
    """The best point found in the cube [-1, 1]^size, or None if every cost was infinite.

    Two searches start from the best of some random draws. Differential evolution follows a long valley well,
    but its population gathers in one valley, which need not be the deepest. Several draws therefore also
    descend on their own, by Nelder-Mead. The remaining evaluations refine the best point found.
    """
    tried: dict[tuple[float, ...], float] = {}

    def counted(point: Array) -> float:
        key = tuple(point.tolist())
        if key not in tried:
            if len(tried) == evaluations:
                raise _BudgetSpent
            tried[key] = cost(point)
        return tried[key]

    def best_points(count: int) -> Array:
        return np.array(sorted(tried, key=tried.__getitem__)[:count])

    def descend(point: Array, width: float, share: float) -> None:
        edges = width * np.linalg.qr(rng.normal(size=(size, size)))[0]
        options = {
            "initial_simplex": np.vstack([point, point + edges]),
            "maxfev": max(int(share * evaluations), size + 2),
            "xatol": 1e-5,
            "fatol": 1e-7 * counted(point),
            "adaptive": True,
        }
        optimize.minimize(lambda at: counted(_mirrored(at)), point, method="Nelder-Mead", options=options)

    # Both optimisers take differences of their costs, of which several may be infinite.
    with contextlib.suppress(_BudgetSpent), np.errstate(invalid="ignore", over="ignore"):
        usable = 0 if start is None else int(counted(start) < math.inf)
        while usable == 0 or len(tried) < max(POPULATION, _DRAWING * evaluations):
            usable += counted(rng.triangular(-1, 0, 1, size)) < math.inf
        population = best_points(POPULATION)
        optimize.differential_evolution(
            counted,
            [(-1.0, 1.0)] * size,
            init=population,
            callback=lambda *_: len(tried) >= _EVOLVING * evaluations,
            strategy="randtobest1bin",
            recombination=0.9,
            tol=0,
            polish=False,
            seed=rng,
        )
        descend(best_points(1)[0], 0.05, _REFINING - _EVOLVING)
        for point in population[: min(_DESCENTS, usable)]:
            descend(point, 0.2, (_DESCENDING - _REFINING) / _DESCENTS)
        while True:
            descend(best_points(1)[0], 0.05, 1.0)
    return best_points(1)[0] if min(tried.values()) < math.inf else None


def _mirrored(point: Array) -> Array:
    """The point reflected into the cube. Clipping would flatten a simplex against a face."""
    return np.where(np.abs(point) <= 1, point, 1 - np.abs((point + 1) % 4 - 2))
