"""From the solution of a search to a result: its fields, and the reasons not to trust it."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from wwtp._arrays import Array
from wwtp.identify._coefficients import correlations, f_test
from wwtp.identify._nonlinear.search import Solution
from wwtp.identify._observations import CompleteRows, as_inputs, listing

# From new inputs, or None for the fitted rows, to their labels and the model as a function of its values.
ModelAt = Callable[[Any], tuple[pd.Index, Callable[[Array], Array]]]


@dataclass(frozen=True)
class TableModel:
    """The `ModelAt` of ``function(table of inputs, values)``."""

    function: Callable[[pd.DataFrame, Array], Array]
    fitted_inputs: pd.DataFrame

    def __call__(self, x: Any) -> tuple[pd.Index, Callable[[Array], Array]]:
        table = self.fitted_inputs if x is None else as_inputs(x, list(self.fitted_inputs.columns))
        return table.index, functools.partial(self.function, table)


def coefficient_fields(solution: Solution, names: Sequence[str], total: float, means: int) -> dict[str, Any]:
    """The fields of `Coefficients`. The null model has ``means`` constants and sum of squares ``total``."""
    freedom = solution.degrees_of_freedom
    return f_test(solution.residual_sum, total, len(solution.problem.target) - freedom - means, freedom) | {
        "names": tuple(names),
        "coefficients": solution.values,
        "covariance": solution.covariance,
        "converged": solution.converged,
    }


def fit_fields(
    rows: CompleteRows, names: Sequence[str], solution: Solution, model_at: ModelAt
) -> dict[str, Any]:
    """The fields of a `Fit`, except for its notes."""
    y = rows.y.to_numpy()
    weights = np.ones(len(y)) if rows.weights is None else rows.weights
    total = float(weights @ (y - np.average(y, weights=weights)) ** 2)
    return {
        **coefficient_fields(solution, names, total, means=1),
        **rows.fields(model_at(None)[1](solution.values)),
        "r_squared": 1 - solution.residual_sum / total,
        "_predictor": functools.partial(_predict, model_at, solution),
    }


def _predict(model_at: ModelAt, solution: Solution, x: Any) -> tuple[pd.Series, Array]:
    index, model = model_at(x)
    return pd.Series(model(solution.values), index), solution.standard_errors(model)


def fit_warnings(solution: Solution, names: Sequence[str]) -> Iterator[str]:
    """A message for each reason not to trust the solution."""
    named = np.array(names, dtype=object)
    if not solution.converged:
        yield (
            f"The fit stalled before it reached a minimum in {listing(names)}, so these values are not the "
            "least-squares ones. Try other starting values, bounds, or a simpler model."
        )
    for name in named[solution.no_effect]:
        yield (
            f"The fit ended where {name!r} has no effect on the model, so the data cannot determine it. "
            "Fix its value, start elsewhere, or record data in which it matters."
        )
    if (tied := solution.undetermined & ~solution.no_effect).any():
        yield (
            f"The data cannot determine {listing(named[tied])} separately: a change in one is undone by "
            "the others. Fix one of them at a known value."
        )
    for name, value in zip(named[solution.on_bound], solution.values[solution.on_bound], strict=True):
        yield (
            f"{name!r} ended on its bound, {value:.4g}, so its standard error is only a rough guide. "
            "The data favour a value beyond it: check the bound and the model."
        )
    covariance, typical = solution.covariance, solution.problem.typical
    errors = np.where(solution.undetermined, 0.0, np.sqrt(np.diag(covariance)))
    # A coefficient whose true value is zero always has a large relative error, so look for a pair.
    loose = errors > np.maximum(np.abs(solution.values) / 4, 1e-6 * typical)
    correlated = (np.abs(correlations(covariance)) > 0.95) & ~np.eye(len(names), dtype=bool)
    confounded = (correlated & loose & loose[:, None]).any(axis=0)
    if confounded.any():
        yield (
            f"The data can hardly separate {listing(named[confounded])}: their errors are large and strongly "
            "correlated. Fix one of them, or record data over a wider range."
        )
    if (vague := ~confounded & (errors > 10 * np.maximum(np.abs(solution.values), typical))).any():
        yield (
            f"The data can hardly determine {listing(named[vague])}: the standard error is more than ten "
            "times the value. Fix it at a known value, or record data in which it matters."
        )


def serial_correlation(residuals: Array, observed: Array, name: str) -> Iterator[str]:
    """A note if the residuals' lag-one autocorrelation, Σ eₖ eₖ₋₁ / Σ eₖ², is large and significant."""
    power = residuals @ residuals
    if power <= 1e-12 * (observed @ observed):
        return
    correlation = residuals[1:] @ residuals[:-1] / power
    if correlation >= max(0.5, 2 / np.sqrt(len(residuals))):
        yield (
            f"Neighbouring residuals of {name!r} are correlated ({correlation:.2f}), "
            "so the standard errors are too small."
        )
