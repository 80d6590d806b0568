"""From a search's solution to the fields of a `Fit`, for any model of one measured quantity."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from wwtp.identify._fit import adequacy
from wwtp.identify._nonlinear.diagnose import doubts, warned
from wwtp.identify._nonlinear.search import Problem, Solution
from wwtp.identify._observations import Array, Rows, as_inputs

# From new inputs, or None for the fitted rows, to their labels and the model as a function of its values.
ModelAt = Callable[[Any], tuple[pd.Index, Callable[[Array], Array]]]


def _predict(
    model_at: ModelAt, problem: Problem, values: Array, root: Array, x: Any
) -> tuple[pd.Series, Array]:
    index, model = model_at(x)
    return pd.Series(model(values), index), np.linalg.norm(problem.slopes(values, model) @ root, axis=1)


def fit_fields(
    rows: Rows,
    names: Sequence[str],
    problem: Problem,
    solution: Solution,
    model_at: ModelAt,
    reported: Solution | None = None,
    hidden: int = 0,
    concerns: Sequence[str] | None = None,
) -> dict[str, Any]:
    """Gather the fields, and warn of each doubt, or of ``concerns`` in their place.

    ``reported`` is the solution in the coefficients that ``names`` name, if others were searched.
    ``hidden`` counts unknowns that were fitted but are not reported.
    """
    reported = reported or solution
    y = rows.y.to_numpy()
    weights = np.ones(len(y)) if rows.weights is None else rows.weights
    total = float(weights @ (y - np.average(y, weights=weights)) ** 2)
    count = len(names) + hidden
    quality = adequacy(solution.residual_sum, total, count - 1, len(y) - count)
    variance = quality["residual_variance"]
    notes = warned(doubts(reported, names, variance, problem.typical) if concerns is None else concerns)
    # The predictor needs only the bounds and sizes; without the closure the fit can be pickled.
    sizes = dataclasses.replace(problem, model=np.asarray)
    root = solution.root * math.sqrt(variance)
    return {
        **quality,
        "r_squared": 1 - solution.residual_sum / total,
        "names": tuple(names),
        "coefficients": reported.values,
        "covariance": reported.covariance(variance),
        "observed": rows.y,
        "fitted": pd.Series(model_at(None)[1](solution.values), rows.y.index, name="fitted"),
        "rows_left_out": rows.left_out,
        "converged": solution.converged,
        "notes": notes,
        "_inputs": rows.x,
        "_weights": rows.weights,
        "_predictor": functools.partial(_predict, model_at, sizes, solution.values, root),
    }


@dataclasses.dataclass(frozen=True)
class TableModel:
    """The `ModelAt` of ``function(table of inputs, values)``."""

    function: Callable[[pd.DataFrame, Array], Array]
    fitted_inputs: pd.DataFrame

    def __call__(self, x: Any) -> tuple[pd.Index, Callable[[Array], Array]]:
        table = self.fitted_inputs if x is None else as_inputs(x, list(self.fitted_inputs.columns))
        return table.index, functools.partial(self.function, table)
