"""Linear least squares by QR, on columns that are centred and scaled first."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from wwtp._arrays import Array, Mask
from wwtp._core.errors import WwtpError
from wwtp.identify._observations import CompleteRows, as_inputs, listing, warned

# Powers above about 40 are collinear to round-off, whatever the data.
HIGHEST_DEGREE = 100
EPSILON = float(np.finfo(float).eps)
_BLOCK = 4096  # Rows factorised at once, few enough to stay in the processor's cache.
_LARGEST_INFLATION = 1e4


def r_factor(*columns: Array) -> Array:
    """The square R of the QR factorisation of these columns, side by side. Q is never formed."""
    width = sum(1 if each.ndim == 1 else each.shape[1] for each in columns)
    r = np.zeros((width, width))
    for first in range(0, len(columns[0]), _BLOCK):
        block = np.column_stack([each[first : first + _BLOCK] for each in columns])
        r = np.asarray(np.linalg.qr(np.vstack([block, r]), mode="r"))
    return r


def pseudo_inverse(r: Array, tolerance: float) -> tuple[Array, Mask]:
    """L with LLᵀ = (RᵀR)⁺, by an SVD, and the columns that are zero or combinations of others."""
    lengths = np.linalg.norm(r, axis=0)
    lengths[lengths == 0] = 1.0
    _, singular, directions = np.linalg.svd(r / lengths)
    kept = singular > tolerance
    dependent = np.linalg.norm(directions[~kept], axis=0) > max(1e-4, math.sqrt(tolerance))
    return directions[kept].T / singular[kept] / lengths[:, None], dependent


def term_names(columns: Any, degree: int, intercept: bool) -> tuple[str, ...]:
    terms = [name if k == 1 else f"{name}^{k}" for name in columns for k in range(1, degree + 1)]
    names = ("intercept", *terms) if intercept else tuple(terms)
    for name in columns:
        if names.count(name) > 1:
            raise WwtpError(
                f"The column {name!r} has the name of a term that the fit adds. Drop or rename it."
            )
    return names


class Basis:
    """Powers of the rows' inputs, each first mapped onto [-1, 1] to keep a polynomial well conditioned."""

    def __init__(self, rows: CompleteRows, degree: int = 1, intercept: bool = True) -> None:
        self.rows, self.degree, self.intercept = rows, degree, bool(intercept)
        self.columns = tuple(rows.x.columns)
        self.names = term_names(self.columns, degree, intercept)
        rows.check(self.names, about_zero=not intercept)
        low, high = rows.x.min().to_numpy(), rows.x.max().to_numpy()
        self.centres = (low + high) / 2 if intercept else np.zeros_like(low)
        spreads = np.maximum(high - self.centres, self.centres - low)
        for name, spread, value in zip(self.columns, spreads, self.centres, strict=True):
            if spread <= 4 * EPSILON * abs(value):
                same = ", which makes it collinear with the intercept" if intercept else ""
                raise WwtpError(f"{name!r} is {value:g} in every row{same}. Leave it out.")
        self.spreads = 2 ** np.ceil(np.log2(spreads))  # Dividing by a power of two adds no rounding error.

    def design(self, x: pd.DataFrame, dtype: Any = float) -> Array:
        design = np.ones((len(x), len(self.names)), dtype, order="F")
        for place, name in enumerate(self.columns):
            first = self.intercept + place * self.degree
            design[:, first] = (x[name].to_numpy(dtype) - self.centres[place]) / self.spreads[place]
            for column in range(first + 1, first + self.degree):
                design[:, column] = design[:, column - 1] * design[:, first]
        return design

    def to_powers(self) -> Array:
        """The matrix that turns coefficients of this basis into those of the plain powers."""
        change = np.eye(len(self.names))
        for place, (centre, spread) in enumerate(zip(self.centres, self.spreads, strict=True)):
            before = self.intercept + place * self.degree - 1
            for k in range(1, self.degree + 1):
                for power in range(0 if self.intercept else 1, k + 1):
                    share = math.comb(k, power) * (-centre / spread) ** (k - power) / spread**power
                    change[before + power if power else 0, before + k] = share
        return change

    def solve(self, r: Array) -> tuple[Array, Array]:
        """From the R factor [[R, z], [0, ρ]] of [design, y]: the coefficients R⁻¹z, and R⁻¹.

        For noise of variance 1, their covariance is R⁻¹R⁻ᵀ. Collinear columns are refused.
        """
        r, z = r[:-1, :-1], r[:-1, -1]
        # Values far from zero carry more rounding error than their centred form shows.
        rounding = max(math.sqrt(len(self.rows.y)), len(r), *np.abs(self.centres) / self.spreads)
        _, dependent = pseudo_inverse(r, 10 * EPSILON * rounding)
        if dependent.any():
            if self.intercept and self.degree == 1:
                dependent[0] = False  # Centring alone can bring the intercept into the combination.
            remedy = "Lower the degree, or leave a column out" if self.degree > 1 else "Leave one out"
            raise WwtpError(
                f"The columns {listing(np.array(self.names)[dependent])} are collinear: one is a "
                f"combination of the others, so the data cannot tell their effects apart. {remedy}."
            )
        return linalg.solve_triangular(r, z), linalg.solve_triangular(r, np.eye(len(r)))

    def predict(self, coefficients: Array, root: Array, x: Any) -> tuple[pd.Series, Array]:
        table = self.rows.x if x is None else as_inputs(x, self.columns)
        design = self.design(table)
        return pd.Series(design @ coefficients, table.index), np.linalg.norm(design @ root, axis=1)

    def fields(self, design: Array, r: Array, coefficients: Array, root: Array) -> dict[str, Any]:
        """The fields of a `Fit` except for its F test. The coefficients' covariance is ``root @ root.T``."""
        change, squares = self.to_powers(), r[self.intercept :, -1] ** 2
        plain_root = change @ root
        return self.rows.fields(design @ coefficients) | {
            "names": self.names,
            "coefficients": change @ coefficients,
            "covariance": plain_root @ plain_root.T,
            "r_squared": float(1 - squares[-1] / squares.sum()),
            "notes": warned(self._near_collinearity(r)),
            "_predictor": functools.partial(self.predict, coefficients, root),
        }

    def _near_collinearity(self, r: Array) -> Iterator[str]:
        """A note on large variance inflation factors, diag((RᵀR)⁻¹) diag(RᵀR). Polynomials are exempt."""
        centred = r[self.intercept : -1, self.intercept : -1]
        inflation = (np.linalg.inv(centred) ** 2).sum(axis=1) * (centred**2).sum(axis=0)
        if self.degree == 1 and inflation.max() >= _LARGEST_INFLATION:
            yield (
                f"The columns {listing(np.array(self.columns)[inflation > inflation.max() / 100])} are "
                "nearly collinear, which makes their standard errors over 100 times larger. Leave one out, "
                "or add rows in which they vary separately."
            )
