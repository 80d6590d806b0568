"""A seeded global search that spends exactly the effort it is given."""

import contextlib
import math
from collections.abc import Callable

import numpy as np
from scipy import optimize

from wwtp._compiled.kernel import Array

POPULATION = 24
# The shares of the evaluations by which random draws, and then evolution, must have ended.
_DRAWING, _EVOLVING = 0.25, 0.6


class _Spent(Exception):
    """The last evaluation has been used."""


def search(
    cost: Callable[[Array], float],
    size: int,
    evaluations: int,
    rng: np.random.Generator,
    start: Array | None = None,
) -> Array | None:
    """The best point found in the cube [-1, 1]^size, or None if every cost was infinite.

    Random draws look for a population of finite cost, and differential evolution improves it.
    Then Nelder-Mead, restarted whenever it stalls, refines the best point.
    """
    tried: dict[tuple[float, ...], float] = {}

    def counted(point: Array) -> float:
        key = tuple(point.tolist())
        if key not in tried:
            if len(tried) == evaluations:
                raise _Spent
            tried[key] = cost(point)
        return tried[key]

    def leaders(count: int) -> Array:
        return np.array(sorted(tried, key=tried.__getitem__)[:count])

    bounds = [(-1.0, 1.0)] * size
    # Both optimisers take differences of their costs, of which several may be infinite.
    with contextlib.suppress(_Spent), np.errstate(invalid="ignore", over="ignore"):
        usable = 0 if start is None else int(counted(start) < math.inf)
        while usable == 0 or (usable < POPULATION and len(tried) < _DRAWING * evaluations):
            usable += counted(rng.triangular(-1, 0, 1, size)) < math.inf
        optimize.differential_evolution(
            counted,
            bounds,
            init=leaders(POPULATION),
            callback=lambda *_: len(tried) >= _EVOLVING * evaluations,
            strategy="randtobest1bin",
            recombination=0.9,
            tol=0,
            polish=False,
            seed=rng,
        )
        while True:
            best = leaders(1)[0]
            simplex = best + np.vstack([np.zeros(size), rng.normal(0, 0.05, (size, size))])
            options = {"initial_simplex": simplex.clip(-1, 1), "xatol": 1e-6, "fatol": 1e-7 * counted(best)}
            optimize.minimize(counted, best, method="Nelder-Mead", bounds=bounds, options=options)
    return leaders(1)[0] if min(tried.values()) < math.inf else None
