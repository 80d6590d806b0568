"""The result of calibrating a plant."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd

from wwtp._core.errors import one_of
from wwtp._core.model import Model
from wwtp.identify._coefficients import Coefficients

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Calibration(Coefficients):
    """A plant tuned to a record. ``calibration["name"]`` is one value, and printing it gives a summary.

    Attributes
    ----------
    plant : Model
        The plant with the fitted values, ready to simulate or observe.
    plants : dict
        For several experiments, that of each by its label, with its own start. Otherwise empty.
    names, coefficients, covariance, degrees_of_freedom, converged, notes
        As for `Fit`.
    observed, fitted : pandas.DataFrame
        The readings, and the tuned plant's values for them. Several experiments are indexed by label and
        time, so that ``fitted.loc[label]`` is one of them.
    residual_variance : float
        The mean square of the residuals in units of ``measurement_sd``. Near 1 if the model and the
        stated noise are right. The covariance is scaled by it.
    f_statistic : float
        The F test of the plant against one constant for each sensor, in the same units. NaN unless
        there are more parameters than sensors.
    rows_left_out : int
        Rows with no reading at all. Their inputs still act.
    """

    plant: Model
    plants: Mapping[Any, Model] = field(default_factory=dict)
    observed: pd.DataFrame
    fitted: pd.DataFrame
    _errors: pd.DataFrame
    _noise: pd.DataFrame

    @property
    def residuals(self) -> pd.DataFrame:
        """Observed less fitted, one column a sensor."""
        return self.observed - self.fitted.to_numpy()

    @property
    def rms(self) -> pd.Series:
        """The root mean square of each sensor's residuals."""
        return (self.residuals**2).mean() ** 0.5

    @property
    def r_squared(self) -> pd.Series:
        """The share of each sensor's variation that the plant explains."""
        return 1 - self.rms**2 / self.observed.var(ddof=0)

    @property
    def r(self) -> pd.Series:
        """The root of each sensor's R², or zero where that is negative."""
        return self.r_squared.clip(lower=0) ** 0.5

    def predict(self, sensor: str, *, level: float = 0.95) -> pd.DataFrame:
        """The tuned plant's values for one ``sensor`` at every row, with intervals as in `Fit.predict`."""
        noise = (
            self.residual_variance * self._noise[one_of(sensor, list(self._noise), "sensor")].to_numpy() ** 2
        )
        return self._intervals(self.fitted[sensor], self._errors[sensor].to_numpy(), noise, level)

    def plot(self) -> "Figure":
        """Draw each sensor's readings with the tuned plant, and its residuals."""
        from wwtp.identify._fit_plots import plot_calibration

        return plot_calibration(self)

    def _statistics(self) -> list[str]:
        counts, rms, r, r_squared = self.observed.count(), self.rms, self.r, self.r_squared
        return [
            f"Rows: {len(self.observed) - self.rows_left_out} used, {self.rows_left_out} with no reading",
            *(
                f"{n}: {counts[n]} readings, RMS residual {rms[n]:.3g}, R {r[n]:.4f}, R² {r_squared[n]:.4f}"
                for n in rms.index
            ),
            *(
                f"Experiment {label}: RMS residual " + ", ".join(f"{n} {v**0.5:.3g}" for n, v in mean.items())
                for label in self.plants
                for mean in [(self.residuals.loc[label] ** 2).mean().dropna()]
            ),
            f"Residual variance {self.residual_variance:.3g} times that of the stated noise",
        ]
