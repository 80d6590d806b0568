"""Choosing a regression's inputs: forward, backward, and by exchange."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from wwtp._core.errors import WwtpError, one_of, whole
from wwtp.identify._fit import Fit
from wwtp.identify._observations import complete_rows
from wwtp.identify._regression.qr import EPSILON, Basis, r_factor
from wwtp.identify._regression.regress import regression

Subset = frozenset[int]
Cost = Callable[[Subset], float]


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Selection(Fit):
    """The `Fit` to the chosen inputs. Its tests ignore the search, and so overstate their significance.

    Attributes
    ----------
    selected : tuple of str
        The inputs chosen.
    steps : pandas.DataFrame
        For each number of inputs, the ``variables`` found, with their ``residual_variance``, ``r_squared``
        and ``bic`` (Bayesian information criterion).
    """

    selected: tuple[str, ...]
    steps: pd.DataFrame


def _forward(count: int, cost: Cost, exchange: bool = False) -> Iterator[Subset]:
    chosen: Subset = frozenset()
    for _ in range(count):
        chosen = min((chosen | {new} for new in range(count) if new not in chosen), key=cost)
        while exchange:
            swaps = [chosen - {old} | {new} for old in chosen for new in range(count) if new not in chosen]
            best = min([chosen, *swaps], key=cost)
            if best == chosen:
                break
            chosen = best
        yield chosen


def _backward(count: int, cost: Cost) -> Iterator[Subset]:
    chosen = frozenset(range(count))
    while chosen:
        yield chosen
        chosen = min((chosen - {old} for old in chosen), key=cost)


def select_variables(
    X: Any, y: Any, *, method: str = "exchange", criterion: str = "variance", size: int | None = None
) -> Selection:
    """Find a good subset of the inputs for a regression with an intercept.

    The search finds one subset of each size, and then compares the sizes. Every subset is fitted
    to the same rows: those complete in all the columns.

    Parameters
    ----------
    X, y
        As for `regress`. The columns of ``X`` are the candidates.
    method : {"exchange", "forward", "backward"}
        Forward adds the input that raises R² most. Backward removes the one that lowers it least.
        Exchange goes forward, but after each addition swaps inputs for as long as that raises R².
    criterion : {"variance", "bic"}
        Keep the size with the least residual variance, or with the least Bayesian information
        criterion, which admits far fewer useless inputs.
    size : int, optional
        Keep this many inputs, whatever the criterion says.

    Returns
    -------
    Selection
    """
    one_of(method, ("exchange", "forward", "backward"), "method")
    one_of(criterion, ("variance", "bic"), "criterion")
    rows = complete_rows(X, y)
    n, count = rows.x.shape
    if size is not None and whole(size, "size") > count:
        raise WwtpError(f"size is {size}, but there are only {count} inputs. Ask for fewer.")
    basis = Basis(rows)
    r = r_factor(basis.design(rows.x), rows.y.to_numpy())
    basis.solve(r)  # Refuses collinear columns.
    rounding = (100 * EPSILON * np.linalg.norm(r[:, -1])) ** 2

    @functools.cache
    def cost(subset: Subset) -> float:
        # R keeps all inner products between the columns, so no subset needs the rows again.
        columns = [0, *(1 + place for place in sorted(subset)), -1]
        return float(max(r_factor(r[:, columns])[-1, -1] ** 2, rounding))

    found = _backward(count, cost) if method == "backward" else _forward(count, cost, method == "exchange")
    records = {
        len(subset): {
            "variables": tuple(basis.columns[place] for place in sorted(subset)),
            "residual_variance": cost(subset) / (n - len(subset) - 1),
            "r_squared": 1 - cost(subset) / cost(frozenset()),
            "bic": n * math.log(cost(subset) / n) + (len(subset) + 1) * math.log(n),
        }
        for subset in found
    }
    steps = pd.DataFrame.from_dict(records, orient="index").sort_index().rename_axis("size")
    best = size or steps["bic" if criterion == "bic" else "residual_variance"].idxmin()
    selected = steps.loc[best, "variables"]
    chosen = dataclasses.replace(rows, x=rows.x[list(selected)])
    return Selection(**regression(chosen), selected=selected, steps=steps)
