"""Linear least squares by QR, on columns that are centred and scaled first."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from wwtp._core.errors import WwtpError, warn
from wwtp.identify._observations import Array, Mask, as_inputs, listing

EPSILON = float(np.finfo(float).eps)
_BLOCK = 4096  # Rows factorised at once, few enough to stay in the processor's cache.
_LARGEST_INFLATION = 1e4


def triangle(*columns: Array) -> Array:
    """The square R of the QR factorisation of these columns, side by side. Q is never formed."""
    width = sum(1 if each.ndim == 1 else each.shape[1] for each in columns)
    r = np.zeros((width, width))
    for first in range(0, len(columns[0]), _BLOCK):
        block = np.column_stack([each[first : first + _BLOCK] for each in columns])
        r = np.asarray(np.linalg.qr(np.vstack([block, r]), mode="r"))
    return r


def pseudo_inverse(r: Array, tolerance: float) -> tuple[Array, Mask]:
    """A root of the inverse of RᵀR, and the columns that are combinations of others, or zero."""
    lengths = np.linalg.norm(r, axis=0)
    lengths[lengths == 0] = 1.0
    _, singular, directions = np.linalg.svd(r / lengths)
    firm = singular > tolerance
    dependent = np.linalg.norm(directions[~firm], axis=0) > max(1e-4, math.sqrt(tolerance))
    return directions[firm].T / singular[firm] / lengths[:, None], dependent


def term_names(columns: Any, degree: int, intercept: bool) -> tuple[str, ...]:
    terms = [name if k == 1 else f"{name}^{k}" for name in columns for k in range(1, degree + 1)]
    names = ("intercept", *terms) if intercept else tuple(terms)
    for name in columns:
        if names.count(name) > 1:
            raise WwtpError(
                f"The column {name!r} has the name of a term that the fit adds. Drop or rename it."
            )
    return names


@dataclass(frozen=True)
class Basis:
    """Powers of the inputs, each first mapped onto [-1, 1], which keeps a polynomial well conditioned."""

    columns: tuple[str, ...]
    centres: Array
    spreads: Array
    degree: int
    intercept: bool

    @classmethod
    def covering(cls, x: pd.DataFrame, degree: int, intercept: bool) -> "Basis":
        low, high = x.min().to_numpy(), x.max().to_numpy()
        centres = (low + high) / 2 if intercept else np.zeros_like(low)
        spreads = np.maximum(high - centres, centres - low)
        for name, spread, value in zip(x.columns, spreads, centres, strict=True):
            if spread <= 4 * EPSILON * abs(value):
                same = ", which makes it collinear with the intercept" if intercept else ""
                raise WwtpError(f"{name!r} is {value:g} in every row{same}. Leave it out.")
        # Dividing by a power of two adds no rounding error.
        return cls(tuple(x.columns), centres, 2 ** np.ceil(np.log2(spreads)), degree, bool(intercept))

    @property
    def names(self) -> tuple[str, ...]:
        return term_names(self.columns, self.degree, self.intercept)

    def design(self, x: pd.DataFrame, dtype: Any = float) -> Array:
        design = np.ones((len(x), len(self.names)), dtype, order="F")
        for place, name in enumerate(self.columns):
            first = self.intercept + place * self.degree
            design[:, first] = (x[name].to_numpy(dtype) - self.centres[place]) / self.spreads[place]
            for column in range(first + 1, first + self.degree):
                design[:, column] = design[:, column - 1] * design[:, first]
        return design

    def to_users(self) -> Array:
        """The matrix that turns coefficients of this basis into those of the plain powers."""
        change = np.eye(len(self.names))
        for place, (centre, spread) in enumerate(zip(self.centres, self.spreads, strict=True)):
            before = self.intercept + place * self.degree - 1
            for k in range(1, self.degree + 1):
                for power in range(0 if self.intercept else 1, k + 1):
                    share = math.comb(k, power) * (-centre / spread) ** (k - power) / spread**power
                    change[before + power if power else 0, before + k] = share
        return change

    def check_independent(self, r: Array, rows: int) -> None:
        # Values far from zero carry more rounding error than their centred form shows.
        rounding = max(math.sqrt(rows), len(r), *np.abs(self.centres) / self.spreads)
        _, dependent = pseudo_inverse(r, 10 * EPSILON * rounding)
        if dependent.any():
            if self.intercept and self.degree == 1:
                dependent[0] = False  # Centring alone can bring the intercept into the combination.
            remedy = "Lower the degree, or leave a column out" if self.degree > 1 else "Leave one out"
            raise WwtpError(
                f"The columns {listing(np.array(self.names)[dependent])} are collinear: one is a "
                f"combination of the others, so the data cannot tell their effects apart. {remedy}."
            )

    def near_collinearity(self, r: Array) -> tuple[str, ...]:
        """Warn of columns whose variance the others inflate greatly. Powers of one input always are."""
        slopes = r[self.intercept :, self.intercept :]
        inflation = (np.linalg.inv(slopes) ** 2).sum(axis=1) * (slopes**2).sum(axis=0)
        if self.degree > 1 or inflation.max() < _LARGEST_INFLATION:
            return ()
        note = (
            f"The columns {listing(np.array(self.columns)[inflation > inflation.max() / 100])} are nearly "
            "collinear, which makes their standard errors over 100 times larger. Leave one out, or add "
            "rows in which they vary separately."
        )
        warn(note)
        return (note,)


def solve_triangle(r: Array) -> tuple[Array, Array]:
    """From the R of [design, y]: the coefficients, and a root of their covariance for unit noise."""
    left = r[:-1, :-1]
    return linalg.solve_triangular(left, r[:-1, -1]), linalg.solve_triangular(left, np.eye(len(left)))


@dataclass(frozen=True)
class LinearPredictor:
    basis: Basis
    coefficients: Array
    root: Array
    fitted_inputs: pd.DataFrame

    def __call__(self, x: Any) -> tuple[pd.Series, Array]:
        table = self.fitted_inputs if x is None else as_inputs(x, self.basis.columns)
        design = self.basis.design(table)
        return pd.Series(design @ self.coefficients, table.index), np.linalg.norm(design @ self.root, axis=1)

    def fields(self) -> dict[str, Any]:
        """The fields of a `Fit` that describe the model, in the user's own terms."""
        change = self.basis.to_users()
        root = change @ self.root
        return {
            "names": self.basis.names,
            "coefficients": change @ self.coefficients,
            "covariance": root @ root.T,
            "_inputs": self.fitted_inputs,
            "_predictor": self,
        }
