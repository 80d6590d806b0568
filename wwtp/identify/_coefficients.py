"""What every fit reports about its coefficients."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from wwtp._arrays import Array
from wwtp._core.errors import WwtpError, finite, one_of, whole


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Coefficients:
    """Estimated coefficients with their uncertainty. Documented on `Fit`."""

    names: tuple[str, ...]
    coefficients: Array
    covariance: Array
    residual_variance: float
    degrees_of_freedom: float
    f_statistic: float
    _tested: int
    rows_left_out: int
    converged: bool = True
    notes: tuple[str, ...] = ()

    def __getitem__(self, name: str) -> float:
        return float(self.coefficients[self.names.index(one_of(name, self.names, "coefficient"))])

    @property
    def standard_errors(self) -> Array:
        """The standard error of each coefficient. It is infinite where the data do not determine it."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def correlation(self) -> pd.DataFrame:
        """The correlation matrix of the estimates. Near ±1, two coefficients are hard to tell apart."""
        return pd.DataFrame(correlations(self.covariance), list(self.names), list(self.names))

    @property
    def f_p_value(self) -> float:
        """The F test's p-value, which is the probability of so large an F if the inputs had no effect."""
        return float(special.fdtrc(self._tested, self.degrees_of_freedom, self.f_statistic))

    def table(self, *, level: float = 0.95) -> pd.DataFrame:
        """One row per coefficient, with its confidence interval and its t test against zero.

        Parameters
        ----------
        level : float
            The confidence level, between 0 and 1.

        Returns
        -------
        pandas.DataFrame
            The columns ``estimate``, ``standard_error``, ``low``, ``high``, ``t`` and ``p``.
        """
        errors = self.standard_errors
        half_width = t_quantile(self.degrees_of_freedom, level) * errors
        with np.errstate(divide="ignore", invalid="ignore"):
            t = self.coefficients / errors
        columns = {
            "estimate": self.coefficients,
            "standard_error": errors,
            "low": self.coefficients - half_width,
            "high": self.coefficients + half_width,
            "t": t,
            "p": 2 * special.stdtr(self.degrees_of_freedom, -np.abs(t)),
        }
        return pd.DataFrame(columns, index=list(self.names))

    def summary(self, *, level: float = 0.95, digits: int = 4) -> str:
        """The fit as readable text, which is also what printing it shows.

        Parameters
        ----------
        level : float
            The confidence level of the intervals.
        digits : int
            Significant digits of the estimates and their intervals.
        """
        percent, digits = f"{100 * level:g}%", whole(digits, "digits", 1000, least=0)
        cells = [["", "estimate", "std error", f"{percent} low", f"{percent} high", "t", "p"]]
        for name, (estimate, error, low, high, t, p) in self.table(level=level).iterrows():
            values = [f"{estimate:.{digits}g}", f"{error:.3g}", f"{low:.{digits}g}", f"{high:.{digits}g}"]
            cells.append([name, *values, f"{t:.3g}", probability(p)])
        first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
        lines = ["  ".join([name.ljust(first), *map(str.rjust, row, widths)]) for name, *row in cells]
        lines += ["", *self._statistics()]
        if self._tested > 0:
            freedom = f"{self._tested} and {self.degrees_of_freedom:.7g} degrees of freedom"
            lines.append(f"F {self.f_statistic:.4g} on {freedom}, p {probability(self.f_p_value)}")
        return "\n".join([*lines, *(f"Note: {note}" for note in self.notes)])

    def _intervals(
        self, values: pd.Series, errors: Array, noise_variance: Array | float, level: float
    ) -> pd.DataFrame:
        """Half-widths t·errors for the mean, and t·√(errors² + noise_variance) for one measurement."""
        t = t_quantile(self.degrees_of_freedom, level)
        mean, single = t * errors, t * np.sqrt(errors**2 + noise_variance)
        fit = values.to_numpy()
        columns = {
            "fit": fit,
            "confidence_low": fit - mean,
            "confidence_high": fit + mean,
            "prediction_low": fit - single,
            "prediction_high": fit + single,
        }
        return pd.DataFrame(columns, index=values.index)

    def _statistics(self) -> list[str]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.summary()


def f_test(residual_sum: float, total_sum: float, tested: int, degrees_of_freedom: float) -> dict[str, Any]:
    """The fields of a result for s² = RSS / degrees_of_freedom and F = (TSS − RSS) / (tested s²)."""
    variance = residual_sum / degrees_of_freedom
    with np.errstate(divide="ignore", invalid="ignore"):
        f_statistic = np.float64(max(total_sum - residual_sum, 0.0)) / (tested * variance)
    return {
        "residual_variance": variance,
        "degrees_of_freedom": degrees_of_freedom,
        "f_statistic": float(f_statistic) if tested > 0 else math.nan,
        "_tested": tested,
    }


def t_quantile(degrees_of_freedom: float, level: float) -> float:
    if not 0 < finite(level, "level") < 1:
        raise WwtpError(f"level is {level:g}. Give a probability between 0 and 1, such as 0.95.")
    return float(special.stdtrit(degrees_of_freedom, (1 + level) / 2))


def probability(p: float) -> str:
    return "<0.0001" if p < 1e-4 else f"{p:.2g}"


def correlations(covariance: Array) -> Array:
    errors = np.sqrt(np.diag(covariance))
    with np.errstate(divide="ignore", invalid="ignore"):
        return covariance / np.outer(errors, errors)
