"""Recursive least squares with forgetting, in square-root form."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from wwtp._arrays import Array
from wwtp._compiled.kernel import check_interrupt, kernel
from wwtp._core.errors import WwtpError, finite
from wwtp.identify._fit import Fit
from wwtp.identify._observations import complete_rows, warned
from wwtp.identify._regression.qr import Basis, r_factor


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RecursiveFit(Fit):
    """The `Fit` after the last row, with the history of the coefficients.

    With forgetting, R² and the residual variance weight recent rows more, as the fit does, and the degrees of
    freedom are based on the effective number of rows.

    Attributes
    ----------
    history : pandas.DataFrame
        The coefficients after each row. NaN while the rows remembered do not determine them.
    """

    history: pd.DataFrame


@kernel
def _givens_updates(design: Array, y: Array, fading: float, r: Array, row: Array, history: Array) -> None:
    """For each row, update the R factor by Givens rotations, RᵀR ← fading² RᵀR + row rowᵀ, and solve."""
    size = design.shape[1]
    for n in range(len(y)):
        if n % 4096 == 0:
            check_interrupt()
        for j in range(size):
            row[j] = design[n, j]
        row[size] = y[n]
        for i in range(size + 1):
            length = math.hypot(fading * r[i, i], row[i])
            cosine, sine = (fading * r[i, i] / length, row[i] / length) if length > 0 else (1.0, 0.0)
            for j in range(i, size + 1):
                old = fading * r[i, j]
                r[i, j], row[j] = cosine * old + sine * row[j], cosine * row[j] - sine * old
        for i in range(size - 1, -1, -1):
            rest, column = r[i, size], 0.0
            for j in range(i + 1, size):
                rest -= r[i, j] * history[n, j]
            for j in range(i):
                column += abs(r[j, i])
            history[n, i] = rest / r[i, i] if r[i, i] > 1e-12 * column else math.nan


def regress_recursively(X: Any, y: Any, intercept: bool = True, *, forgetting: float = 1.0) -> RecursiveFit:
    """Update a linear regression one row at a time, so that it can follow a drifting process.

    The method needs no initial estimate. Without forgetting, the estimate after each row equals the result of
    `regress` on the rows so far.

    Parameters
    ----------
    X, y, intercept
        As for `regress`, with the rows in order of time.
    forgetting : float
        Each complete row multiplies the weight of all earlier ones by this factor, in (0, 1].
        The fit remembers about ``1 / (1 - forgetting)`` rows.

    Returns
    -------
    RecursiveFit
    """
    if not 0 < finite(forgetting, "forgetting") <= 1:
        raise WwtpError(f"forgetting is {forgetting:g}. Give a factor above 0 and at most 1, such as 0.98.")
    rows = complete_rows(X, y)
    basis = Basis(rows, 1, intercept)
    design, measured, size = np.array(basis.design(rows.x), order="C"), np.array(rows.y), len(basis.names)
    weights = float(forgetting) ** np.arange(len(measured))[::-1]
    remembered = weights.sum() ** 2 / (weights**2).sum()
    if remembered <= size:
        raise WwtpError(
            f"forgetting={forgetting:g} remembers {remembered:.2g} rows, too few for {size} coefficients. "
            "Bring it nearer to 1."
        )
    r, path = np.zeros((size + 1, size + 1)), np.empty(design.shape)
    _givens_updates(design, measured, math.sqrt(forgetting), r, np.empty(size + 1), path)
    coefficients, inverse = basis.solve(r)

    # These weights express age, not precision, so the covariance is σ² (XᵀWX)⁻¹ XᵀW²X (XᵀWX)⁻¹.
    leverage = r_factor(design * weights[:, None]) @ inverse
    variance = float(r[-1, -1] ** 2 / (weights.sum() - (leverage**2).sum()))
    root = inverse @ leverage.T
    slopes = coefficients[basis.intercept :]
    wald = float((np.linalg.lstsq(root[basis.intercept :], slopes)[0] ** 2).sum())  # σ² bᵀ Cov(b)⁻¹ b

    history = pd.DataFrame(path @ basis.to_powers().T, rows.y.index, list(basis.names))
    fields = basis.fields(design, r, coefficients, root * math.sqrt(variance))
    fields["notes"] += warned(_forgotten(history))
    return RecursiveFit(
        **fields,
        residual_variance=variance,
        degrees_of_freedom=float(remembered - size),
        f_statistic=wald / len(slopes) / variance if variance else math.inf,
        _tested=len(slopes),
        history=history,
    )


def _forgotten(history: pd.DataFrame) -> Iterator[str]:
    known = history.notna().all(axis=1).to_numpy()
    lost = ~known & np.maximum.accumulate(known)
    if lost.any():
        yield (
            f"From row {history.index[np.argmax(lost)]}, the inputs were constant for so long that their "
            f"effects were forgotten: {lost.sum()} rows of the history are NaN. Bring forgetting nearer to 1."
        )
