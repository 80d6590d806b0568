"""Recursive least squares with forgetting, in square-root form."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from wwtp._compiled.kernel import check_interrupt, kernel
from wwtp._core.errors import WwtpError, finite, warn
from wwtp.identify._fit import Fit
from wwtp.identify._observations import Array, complete_rows
from wwtp.identify._regression.qr import LinearPredictor, solve_triangle, triangle
from wwtp.identify._regression.regress import checked_basis


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RecursiveFit(Fit):
    """The `Fit` after the last row, with the way there.

    With forgetting, R² and the residual variance favour recent rows as the fit does, and the degrees
    of freedom count the rows that are in effect remembered.

    Attributes
    ----------
    history : pandas.DataFrame
        The coefficients after each row. NaN while the rows remembered do not determine them.
    """

    history: pd.DataFrame


@kernel
def _recur(design: Array, y: Array, fading: float, r: Array, row: Array, history: Array) -> None:
    """Rotate each row into the triangle ``r`` of [design, y], and solve for the coefficients."""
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

    It needs no starting guess. Without forgetting, the estimate after each row is that of `regress`
    on the rows so far.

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
    basis = checked_basis(rows, 1, intercept)
    design, measured, size = np.array(basis.design(rows.x), order="C"), np.array(rows.y), len(basis.names)
    weights = float(forgetting) ** np.arange(len(measured))[::-1]
    remembered = weights.sum() ** 2 / (weights**2).sum()
    if remembered <= size:
        raise WwtpError(
            f"forgetting={forgetting:g} remembers {remembered:.2g} rows, too few for {size} coefficients. "
            "Bring it nearer to 1."
        )
    r, path = np.zeros((size + 1, size + 1)), np.empty(design.shape)
    _recur(design, measured, math.sqrt(forgetting), r, np.empty(size + 1), path)
    basis.check_independent(r[:-1, :-1], len(measured))
    coefficients, inverse = solve_triangle(r)

    # These weights express age, not precision, so the covariance is σ² (XᵀWX)⁻¹ XᵀW²X (XᵀWX)⁻¹.
    leverage = triangle(design * weights[:, None]) @ inverse
    squares = r[basis.intercept :, -1] ** 2
    variance = float(squares[-1] / (weights.sum() - (leverage**2).sum()))
    root = inverse @ leverage.T
    slopes, spread = coefficients[basis.intercept :], root[basis.intercept :]
    explained = float((np.linalg.lstsq(spread, slopes)[0] ** 2).sum())

    history = pd.DataFrame(path @ basis.to_users().T, rows.y.index, list(basis.names))
    return RecursiveFit(
        **LinearPredictor(basis, coefficients, root * math.sqrt(variance), rows.x).fields(),
        observed=rows.y,
        fitted=pd.Series(design @ coefficients, rows.y.index, name="fitted"),
        residual_variance=variance,
        degrees_of_freedom=float(remembered - size),
        r_squared=float(1 - squares[-1] / squares.sum()),
        f_statistic=explained / len(slopes) / variance if variance else math.inf,
        _tested=len(slopes),
        rows_left_out=rows.left_out,
        notes=basis.near_collinearity(r[:-1, :-1]) + _forgotten(history),
        history=history,
    )


def _forgotten(history: pd.DataFrame) -> tuple[str, ...]:
    known = history.notna().all(axis=1).to_numpy()
    lost = ~known & np.maximum.accumulate(known)
    if not lost.any():
        return ()
    note = (
        f"From row {history.index[np.argmax(lost)]}, the inputs stood still for so long that their effects "
        f"were forgotten: {lost.sum()} rows of the history are NaN. Bring forgetting nearer to 1."
    )
    warn(note)
    return (note,)
