"""The oxygen transfer coefficient from a clean-water re-aeration test."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from wwtp._arrays import Array
from wwtp._core.errors import WwtpError, positive
from wwtp.identify._coefficients import t_quantile
from wwtp.identify._elapsed import elapsed, start_time, timed_table
from wwtp.identify._fit import Fit
from wwtp.identify._nonlinear.inference import TableModel, fit_fields, fit_warnings, serial_correlation
from wwtp.identify._nonlinear.search import Problem, Solution, search
from wwtp.identify._observations import complete_rows, warned

# KLa times the length of the run: from a record that is straight to one that is a jump.
_GRID = np.geomspace(1e-3, 1e3, 61)


def _oxygen(saturation: float | None, x: pd.DataFrame, values: Array) -> Array:
    kla, initial, final = values if saturation is None else (*values, saturation)
    return initial - (final - initial) * np.expm1(-kla * x.to_numpy()[:, 0])


def fit_reaeration(time: Any, oxygen: Any, *, saturation: float | None = None, start: Any = None) -> Fit:
    """Fit C(t) = saturation − (saturation − initial) exp(−KLa t) to a re-aeration test.

    Parameters
    ----------
    time : array_like
        Numbers, or time stamps, which are converted to seconds. The oxygen transfer coefficient KLa is per
        that time unit. The time t is counted from the start, also in the fit's ``predict``.
    oxygen : array_like
        Dissolved oxygen, from when the air is on and any sulphite is used up.
    saturation : float, optional
        The saturation concentration, if it is known. Otherwise it is fitted.
    start : number or time stamp, optional
        The time for which ``initial`` is wanted, if before the first row. KLa does not depend on it.

    Returns
    -------
    Fit
        With the coefficients ``KLa``, ``initial`` and, unless it was given, ``saturation``.

    Warns
    -----
    WwtpWarning
        If saturation and KLa cannot be separated: the run closes less than 80 % of the fitted
        deficit, KLa is uncertain by more than a quarter, or the oxygen goes on rising where the fitted
        curve levels off. Also if the oxygen falls before it rises.
    """
    table = timed_table(time, oxygen=oxygen)
    since = elapsed(table.index, start_time(table.index, start))
    rows = complete_rows(pd.Series(since, table.index, name=table.index.name), table)
    known = None if saturation is None else positive(saturation, "saturation")
    names = ["KLa", "initial", "saturation"][: 3 if known is None else 2]
    rows.check(names)
    times, y = rows.x.iloc[:, 0].to_numpy(), rows.y.to_numpy()
    if times[-1] == times[0]:
        raise WwtpError("Every row has the same time. Check that time is the right column.")

    model_at = TableModel(functools.partial(_oxygen, known), rows.x)
    low, high = np.full(len(names), -np.inf), np.full(len(names), np.inf)
    low[0], high[0] = _GRID[[0, -1]] / times[-1]
    problem = Problem(model_at(None)[1], y, low, high, np.full(len(names), np.ptp(y)))
    guess = min((_best_levels(kla, times, y, known) for kla in _GRID / times[-1]), key=problem.cost)
    problem = replace(problem, typical=np.append(guess[0], np.maximum(np.abs(guess[1:]), np.ptp(y))))
    solution = search(problem, guess, evaluations=200, retry=False)

    residuals = y - problem.model(solution.values)
    inseparable = _inseparable(solution, times, residuals) if known is None else []
    concerns = inseparable or list(fit_warnings(solution, names))
    if min(y[0], y[-1]) - y.min() > np.ptp(y) / 4:
        concerns.append(
            f"The oxygen falls until {rows.y.idxmin()} and only then rises. Leave out the earlier rows."
        )
    notes = (*warned(concerns), *serial_correlation(residuals, y, rows.y.name))
    return Fit(**fit_fields(rows, names, solution, model_at), notes=notes)


def _best_levels(kla: float, times: Array, y: Array, saturation: float | None) -> Array:
    """KLa with the levels that fit best for it. The curve is linear in them."""
    remaining = np.exp(-kla * times)
    if saturation is None:
        return np.append(kla, np.linalg.lstsq(np.column_stack([remaining, 1 - remaining]), y)[0])
    return np.append(kla, np.linalg.lstsq(remaining[:, None], y - saturation * (1 - remaining))[0])


def _inseparable(solution: Solution, times: Array, residuals: Array) -> list[str]:
    kla, initial, saturation = solution.values
    half_width = t_quantile(solution.degrees_of_freedom, 0.95) * np.sqrt(solution.covariance[0, 0])
    closed = -np.expm1(-kla * (times[-1] - times[0]))
    if closed < 0.8:
        cause = f"the run closes only {closed:.0%} of the fitted deficit"
    elif not half_width <= kla / 4:
        cause = f"KLa is uncertain by {half_width / kla:.0%}"
    elif _late_rise(times, residuals) > 0.03 * abs(saturation - initial):
        cause = "the oxygen goes on rising where the fitted curve levels off"
    else:
        return []
    return [
        f"'saturation' and 'KLa' cannot be separated: {cause}. Give saturation=, from the water's "
        "temperature and pressure, or aerate until the oxygen levels off."
    ]


def _late_rise(times: Array, residuals: Array) -> float:
    """How far the residuals climb over the second half of the run, or zero if noise could explain it."""
    late = times >= np.median(times)
    if len(np.unique(times[late])) < 4:
        return 0.0
    share = (times[late] - times[-1]) / np.ptp(times[late])
    (rise, _), covariance = np.polyfit(share, residuals[late], 1, cov=True)
    return float(rise) if rise > t_quantile(late.sum() - 2, 0.99) * np.sqrt(covariance[0, 0]) else 0.0
