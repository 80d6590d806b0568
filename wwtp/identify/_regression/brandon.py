"""Brandon's model: a product of functions of one input each."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from wwtp._arrays import Array
from wwtp._core.errors import WwtpError, one_of, whole
from wwtp.identify._fit import Fit
from wwtp.identify._nonlinear.inference import TableModel, fit_fields, fit_warnings
from wwtp.identify._nonlinear.search import Problem, search
from wwtp.identify._observations import CompleteRows, complete_rows, listing, warned
from wwtp.identify._regression.qr import HIGHEST_DEGREE, term_names
from wwtp.identify._regression.regress import regression


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ProductFit(Fit):
    """The `Fit` of a product model, with the result of Brandon's single pass before refinement.

    Attributes
    ----------
    centres : pandas.Series
        The mean of each input, about which its factor is expanded.
    order : tuple of str
        The inputs, in the order in which the pass took them.
    first_pass : numpy.ndarray
        The coefficients after that pass.
    first_pass_rms : float
        The root mean square residual after that pass, which is never below ``rms``.
    """

    centres: pd.Series
    order: tuple[str, ...]
    first_pass: Array
    first_pass_rms: float


def _product(centres: Array, x: pd.DataFrame, values: Array) -> Array:
    result = np.full(len(x), values[0])
    for shifted, terms in zip((x.to_numpy() - centres).T, values[1:].reshape(len(centres), -1), strict=True):
        result *= np.polynomial.polynomial.polyval(shifted, [1.0, *terms])
    return result


def _first_pass(centred: CompleteRows, order: Sequence[str], degree: int) -> Array:
    """Fit one factor, divide it out of the measurements, and go on to the next."""
    rest, scale, terms = centred.y, 1.0, {name: np.zeros(degree) for name in centred.x}
    for name in order:
        if rest.nunique() == 1:
            break
        factor = regression(replace(centred, x=centred.x[[name]], y=rest), degree=degree)
        constant = factor["coefficients"][0]
        if (factor["fitted"] * constant <= 0).any():
            raise WwtpError(
                f"The factor for {name!r} passes through zero, so it cannot be divided out. A product "
                f"model needs {centred.y.name!r} to keep its sign: try another degree or order, or fit_curve."
            )
        rest, scale = rest / factor["fitted"].to_numpy(), scale * constant
        terms[name] = factor["coefficients"][1:] / constant
    return np.concatenate([[scale], *terms.values()])


def fit_product(X: Any, y: Any, *, degree: int = 1, order: Sequence[str] | None = None) -> ProductFit:
    """Fit y = scale · f₁(x₁) · ... · fₘ(xₘ), with fⱼ = 1 + c₁ (xⱼ − mean) + c₂ (xⱼ − mean)² + ...

    Brandon's method fits one factor at a time and divides it out. That depends on the order and is
    not a least-squares fit, so all the coefficients are then refined together.

    Parameters
    ----------
    X, y
        As for `regress`. The output must keep one sign.
    degree : int
        The degree of every factor.
    order : sequence of str, optional
        The order of the pass. By default, the input that explains most on its own comes first.

    Returns
    -------
    ProductFit
        Its coefficients are the scale, and then c₁, c₂, ... for each column in turn.
    """
    rows, degree = complete_rows(X, y), whole(degree, "degree", HIGHEST_DEGREE)
    columns = list(rows.x.columns)
    names = ("scale", *term_names(columns, degree, intercept=False))
    rows.check(names)
    alone = {
        name: regression(replace(rows, x=rows.x[[name]]), degree=degree)["r_squared"] for name in columns
    }
    if order is None:
        order = sorted(columns, key=lambda name: -alone[name])
    elif sorted(one_of(name, columns, "column") for name in order) != sorted(columns):
        raise WwtpError(f"order is {order!r}. Name each of {listing(columns)} once.")
    centres = rows.x.mean()
    start = _first_pass(replace(rows, x=rows.x - centres), order, degree)

    model_at = TableModel(functools.partial(_product, centres.to_numpy()), rows.x)
    inverse_spreads = (rows.x.std().to_numpy()[:, None] ** -np.arange(1.0, degree + 1)).ravel()
    typical, unbounded = np.append(abs(start[0]), 0.1 * inverse_spreads), np.full(len(start), np.inf)
    problem = Problem(model_at(None)[1], rows.y.to_numpy(), -unbounded, unbounded, typical)
    solution = search(problem, start)
    return ProductFit(
        **fit_fields(rows, names, solution, model_at),
        notes=warned(fit_warnings(solution, names)),
        centres=centres,
        order=tuple(order),
        first_pass=start,
        first_pass_rms=math.sqrt(problem.cost(start) / len(rows.y)),
    )
