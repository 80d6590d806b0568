"""The result of fitting one measured quantity."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from wwtp._arrays import Array
from wwtp._core.errors import WwtpError
from wwtp.identify._coefficients import Coefficients
from wwtp.identify._observations import as_weights

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# From new inputs, or None for the fitted rows, to the model's values and their standard errors.
Predictor = Callable[[Any], tuple[pd.Series, Array]]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit(Coefficients):
    """A least-squares fit. ``fit["name"]`` is one coefficient, and printing it gives a summary.

    Intervals and tests assume normal errors, which are independent unless stated otherwise. They are exact
    for a model that is linear in its coefficients, and rely on a linearisation for any other model.

    Attributes
    ----------
    names : tuple of str
    coefficients : numpy.ndarray
        In the order of ``names``, an intercept first.
    covariance : numpy.ndarray
        The covariance matrix of the estimated coefficients.
    observed, fitted : pandas.Series
        The measurements that were used, and the model's values for them.
    residual_variance : float
        The estimated variance of a measurement of weight 1.
    degrees_of_freedom : float
        The rows used minus the coefficients fitted.
    r_squared : float
        The fraction of the variation that the model explains: about the mean, or about zero for a
        regression without an intercept.
    f_statistic : float
        The F statistic of the model against a constant (against zero, without an intercept). NaN for a curve
        with one coefficient, since the constant model has as many.
    rows_left_out : int
        Rows that lacked a value.
    converged : bool
        False if the search stalled before it reached a minimum.
    notes : tuple of str
        Warnings and remarks about this fit.
    """

    observed: pd.Series
    fitted: pd.Series
    r_squared: float
    _inputs: pd.DataFrame
    _predictor: Predictor
    _weights: Array | None = None

    @property
    def residuals(self) -> pd.Series:
        """Observed minus fitted values."""
        return (self.observed - self.fitted.to_numpy()).rename("residual")

    @property
    def rms(self) -> float:
        """The root mean square (RMS) of the residuals, without weights."""
        return math.sqrt(np.mean(self.residuals.to_numpy() ** 2))

    @property
    def r(self) -> float:
        """The multiple correlation coefficient, which is the square root of R², or zero if R² is negative."""
        return math.sqrt(max(self.r_squared, 0.0))

    def predict(self, x: Any = None, *, level: float = 0.95, weights: Any = None) -> pd.DataFrame:
        """The model's values, with confidence and prediction intervals.

        Parameters
        ----------
        x : array_like or pandas.DataFrame, optional
            New inputs, in the same form as the fitted ones. For a `ResponseFit` they are indexed by time, and
            the process starts at steady state. By default, the rows that were fitted.
        level : float
            The confidence level, between 0 and 1.
        weights : float or array_like, optional
            The weights that measurements at ``x`` would have. A weighted fit needs them.

        Returns
        -------
        pandas.DataFrame
            ``fit``; ``confidence_low`` and ``confidence_high``, which enclose the true mean; and
            ``prediction_low`` and ``prediction_high``, which enclose one new measurement.
        """
        if weights is None and x is not None and self._weights is not None:
            raise WwtpError("A weighted fit needs the precision of each new measurement. Give weights=.")
        own = np.ones(1) if self._weights is None else self._weights
        precision = own if weights is None else as_weights(weights)
        values, errors = self._predictor(x)
        if len(precision) not in (1, len(values)):
            raise WwtpError(f"There are {len(precision)} weights for {len(values)} rows. Give one per row.")
        return self._intervals(values, errors, self.residual_variance / precision, level)

    def plot(self, *, level: float = 0.95) -> "Figure":
        """Draw the data, the model with its intervals at this confidence ``level``, and the residuals."""
        from wwtp.identify._fit_plots import plot_fit

        weighted, single = self._weights is not None, self._inputs.shape[1] == 1
        x = self._inputs.iloc[:, 0] if single else self.fitted.rename(f"fitted {self.observed.name}")
        residuals = self.residuals * np.sqrt(1.0 if self._weights is None else self._weights)
        observed, residuals = (each.set_axis(x).sort_index() for each in (self.observed, residuals))
        return plot_fit(observed, residuals, self._bands(x, level) if single else None, level, weighted)

    def _bands(self, x: pd.Series, level: float) -> pd.DataFrame:
        """`predict` over the range of the only input, indexed by that input."""
        grid = np.linspace(x.min(), x.max(), 300)
        bands = self.predict(pd.DataFrame({x.name: grid}), level=level, weights=1.0).set_axis(grid)
        # A function that integrates along its rows has other values on a grid, so it keeps its own rows.
        if np.abs(np.interp(x, grid, bands["fit"]) - self.fitted).max() > 0.01 * np.ptp(self.fitted):
            return self.predict(level=level).set_axis(x.to_numpy()).sort_index()
        return bands

    def _statistics(self) -> list[str]:
        return [
            f"Rows: {len(self.observed)} used, {self.rows_left_out} left out for missing values",
            f"Residual variance {self.residual_variance:.4g}, RMS residual {self.rms:.4g}",
            f"R {self.r:.4f}, R² {self.r_squared:.4f}",
        ]
