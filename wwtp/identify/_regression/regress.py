"""Ordinary, weighted and generalised linear regression."""

import math
from typing import Any

import numpy as np
from scipy import linalg

from wwtp._arrays import Array
from wwtp._core.errors import WwtpError, finite, whole
from wwtp.identify._coefficients import f_test
from wwtp.identify._fit import Fit
from wwtp.identify._observations import CompleteRows, complete_rows
from wwtp.identify._regression.qr import HIGHEST_DEGREE, Basis, r_factor


def regress(
    X: Any,
    y: Any,
    intercept: bool = True,
    *,
    degree: int = 1,
    weights: Any = None,
    autocorrelation: float = 0.0,
    covariance: Any = None,
) -> Fit:
    """Fit y = a₀ + a₁x₁ + ... + aₘxₘ by least squares.

    The solution comes from a QR factorisation, never from the normal equations. Rows with a
    missing value are left out and counted.

    Parameters
    ----------
    X : array_like, pandas.Series or pandas.DataFrame
        One row per observation, and one column per input. Column names become coefficient names.
    y : array_like
        The measured output.
    intercept : bool
        Whether to fit a₀.
    degree : int
        Use the powers 1 to ``degree`` of each column. For a product of two inputs, add a column.
    weights : array_like, optional
        The reciprocal of the variance of each measurement, up to a common factor.
    autocorrelation : float
        The correlation ρ between the errors of neighbouring rows. Rows that are k apart are taken to have the
        correlation ρᵏ. It may be combined with ``weights``.
    covariance : array_like, optional
        The errors' covariance matrix, up to a factor. It replaces ``weights`` and ``autocorrelation``.

    Returns
    -------
    Fit

    Raises
    ------
    WwtpError
        If columns are collinear, or the rows too few. The message names the columns.

    Examples
    --------
    >>> regress([0, 1, 2, 3], [1.1, 2.9, 4.9, 7.1]).coefficients.round(3)
    array([1., 2.])
    """
    rows, degree = complete_rows(X, y, weights), whole(degree, "degree", HIGHEST_DEGREE)
    return Fit(**regression(rows, intercept, degree, autocorrelation, covariance))


def regression(
    rows: CompleteRows,
    intercept: bool = True,
    degree: int = 1,
    autocorrelation: float = 0.0,
    covariance: Any = None,
) -> dict[str, Any]:
    """The fields of the `Fit` to these rows."""
    basis = Basis(rows, degree, intercept)
    design, y, weights = basis.design(rows.x), rows.y.to_numpy(), rows.weights
    if covariance is None:
        r = r_factor(*(_whitened(values, rows, autocorrelation) for values in (design, y)))
    elif weights is not None or autocorrelation:
        raise WwtpError("covariance already includes the weights and the autocorrelation. Give it alone.")
    else:
        factor = _cholesky(covariance, rows)
        r = r_factor(*(linalg.solve_triangular(factor, values, lower=True) for values in (design, y)))
        weights = 1 / (factor**2).sum(axis=1)
    coefficients, root = basis.solve(r)
    if covariance is None and np.linalg.cond(r[:-1, :-1]) > 1e6:
        # One step of iterative refinement, b += (RᵀR)⁻¹ Xᵀ(y − Xb), with the residuals in long doubles.
        precise = basis.design(rows.x, np.longdouble)
        X, residuals = (_whitened(v, rows, autocorrelation) for v in (precise, y - precise @ coefficients))
        coefficients = coefficients + root @ (root.T @ (residuals @ X)).astype(float)
    # The last column of R holds what each term explains in turn, and then the residual.
    squares = r[basis.intercept :, -1] ** 2
    quality = f_test(float(squares[-1]), float(squares.sum()), len(squares) - 1, len(y) - len(root))
    root = root * math.sqrt(quality["residual_variance"])
    return basis.fields(design, r, coefficients, root) | quality | {"_weights": weights}


def _whitened(values: Array, rows: CompleteRows, autocorrelation: float) -> Array:
    """The weighted rows v with independent errors: (vₖ − ρ vₖ₋₁) / √(1 − ρ²), as in Prais-Winsten."""
    if not -1 < finite(autocorrelation, "autocorrelation") < 1:
        raise WwtpError(f"autocorrelation is {autocorrelation:g}. Give a value between -1 and 1.")
    by_row = values.T if rows.weights is None else values.T * np.sqrt(rows.weights)
    if autocorrelation:
        correlation = float(autocorrelation) ** np.diff(np.flatnonzero(rows.kept))
        innovations = (by_row[..., 1:] - correlation * by_row[..., :-1]) / np.sqrt(1 - correlation**2)
        by_row = np.concatenate([by_row[..., :1], innovations], axis=-1)
    return by_row.T


def _cholesky(covariance: Any, rows: CompleteRows) -> Array:
    size = len(rows.kept)
    try:
        matrix = np.asarray(covariance, dtype=float)
        if matrix.shape == (size, size):
            matrix = matrix[np.ix_(rows.kept, rows.kept)]
            if np.abs(matrix - matrix.T).max() <= 1e-10 * np.abs(matrix).max():
                return linalg.cholesky(matrix, lower=True)
    except (TypeError, ValueError):
        pass
    raise WwtpError(
        f"covariance must be a symmetric, positive definite matrix of {size} by {size} numbers. "
        "For independent errors give weights instead."
    )
