"""The square root of a covariance matrix (chapter 5)."""

import numpy as np

from ._types import Array


def square_root(P: Array) -> Array:
    """The symmetric matrix whose square is the covariance P, which may be singular."""
    variances, directions = np.linalg.eigh(P)
    if variances[0] < -1e-12 * variances[-1]:
        raise ValueError("The covariance has a negative eigenvalue. Check its entries.")
    return directions * np.sqrt(np.maximum(variances, 0)) @ directions.T
