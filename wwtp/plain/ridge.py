"""Ridge regression, a baseline for a soft sensor (chapter 19)."""

import numpy as np

from ._types import Array


def ridge(terms: Array, readings: Array, fitted: Array, penalty: float) -> Array:
    """The prediction at every row, from a fit on the rows where fitted is True.

    Each column of ``terms`` is standardised. The penalty multiplies the sum of the squared coefficients, and
    is added to the mean squared residual.
    """
    U = np.asarray_chkfinite((terms - terms[fitted].mean(0)) / terms[fitted].std(0))
    y = np.asarray_chkfinite(readings[fitted])
    normal = U[fitted].T @ U[fitted] + penalty * len(y) * np.eye(U.shape[1])
    return y.mean() + U @ np.linalg.solve(normal, U[fitted].T @ y)
