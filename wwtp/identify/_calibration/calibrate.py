"""The adjustable-model method: tune a plant's parameters until its simulation follows a record."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from wwtp._arrays import Array
from wwtp._core import numeric
from wwtp._core.errors import DivergenceError, WwtpError, one_of
from wwtp._core.model import Model
from wwtp._core.names import Values, by_name, low_and_high, names
from wwtp.identify._calibration.experiment import RTOL, Experiment, experiments
from wwtp.identify._coefficients import Coefficients
from wwtp.identify._nonlinear.inference import coefficient_fields, fit_warnings
from wwtp.identify._nonlinear.search import Problem, bounds_and_sizes, search
from wwtp.identify._observations import check_enough, warned

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Calibration(Coefficients):
    """A plant calibrated on a record. ``calibration["name"]`` is one value, and printing gives a summary.

    Attributes
    ----------
    plant : Model
        The plant with the fitted values, ready to simulate or observe.
    plants : dict
        For several experiments, each one's plant by label, with its own initial state. Otherwise empty.
    names, coefficients, covariance, degrees_of_freedom, converged, notes
        As for `Fit`.
    observed, fitted : pandas.DataFrame
        The readings, and the calibrated model's values for them. Several experiments are indexed by label and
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
        """Observed minus fitted values, with one column per sensor."""
        return self.observed - self.fitted.to_numpy()

    @property
    def rms(self) -> pd.Series:
        """The root mean square of each sensor's residuals."""
        return (self.residuals**2).mean() ** 0.5

    @property
    def r_squared(self) -> pd.Series:
        """The fraction of each sensor's variation that the plant explains."""
        return 1 - self.rms**2 / self.observed.var(ddof=0)

    @property
    def r(self) -> pd.Series:
        """The square root of each sensor's R², or zero where that is negative."""
        return self.r_squared.clip(lower=0) ** 0.5

    def predict(self, sensor: str, *, level: float = 0.95) -> pd.DataFrame:
        """The fitted model's values for one ``sensor`` at every row, with intervals as in `Fit.predict`."""
        sd = self._noise[one_of(sensor, list(self._noise), "sensor")].to_numpy()
        errors = self._errors[sensor].to_numpy()
        return self._intervals(self.fitted[sensor], errors, self.residual_variance * sd**2, level)

    def plot(self) -> "Figure":
        """Draw each sensor's readings with the calibrated model, and its residuals."""
        from wwtp.identify._fit_plots import plot_calibration

        runs = {label: (self.observed.loc[label], self.fitted.loc[label]) for label in self.plants}
        return plot_calibration(self.plant, runs or {None: (self.observed, self.fitted)})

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
            f"Residual variance {self.residual_variance:.3g} times the stated noise variance",
        ]


def calibrate(
    plant: Model,
    data: pd.DataFrame | Sequence[pd.DataFrame] | Mapping[Any, pd.DataFrame],
    parameters: Iterable[str] | Values,
    *,
    measurement_sd: Values | Sequence[Values],
    initial: Values | Sequence[Values] | None = None,
    start: Any = None,
    bounds: Values | None = None,
    between: str = "hold",
) -> Calibration:
    """Find the parameter values with which a plant's simulation best follows one record or several.

    The plant is simulated from its initial state, with the recorded inputs alone. All disagreement is
    attributed to sensor noise, so with large unmeasured disturbances, prefer an observer on
    ``plant.with_unknown(...)``.

    Parameters
    ----------
    plant : Model
    data : pandas.DataFrame, or a list or mapping of them
        Times, inputs and readings, as for an observer. NaN means "not measured". Several tables are
        experiments that share the parameters. Each of ``measurement_sd``, ``initial`` and ``start`` is then
        either common to all experiments, or a list or mapping like ``data``.
    parameters : list of str, or mapping
        The quantities to fit, starting from the plant's values or from those in the mapping. A state's name
        stands for its initial value, and the name of an input with no column for its constant level. A state
        is fitted separately for each experiment; ``"a: k"`` fits ``k`` for experiment ``a`` alone.
    measurement_sd : mapping
        Each measured quantity and the standard deviation of its noise, which sets its weight in the fit.
    initial : mapping, optional
        Initial states that differ from the model's defaults. For a fitted state, the initial estimate.
    start : number or time stamp, optional
        When the experiment began, if before the first row. That row's inputs then apply from this time. A
        number is in the model's time unit.
    bounds : mapping, optional
        ``(low, high)`` by name, within the plant's own bounds. None leaves a side open.
    between : {"hold", "linear"}
        Whether an input is held constant or interpolated linearly between its values.

    Returns
    -------
    Calibration

    Warns
    -----
    WwtpWarning
        If the search stalls or ends on a bound, or if the record does not determine a parameter. Also if an
        initial state that is not fitted disagrees with the first reading, or if one experiment lacks the
        column of an input or a sensor that another has.
    """
    runs = experiments(plant, data, measurement_sd, initial, start, between)
    first, quantities = _initial_estimate(plant, runs, parameters)
    asked = by_name(bounds, first | dict.fromkeys(quantities.values()), "parameter", "bounds", low_and_high)
    ends = {n: _overlap(plant.bounds.get(q), asked.get(n, asked.get(q)), q) for n, q in quantities.items()}
    low, high, typical = bounds_and_sizes(first, ends)

    def stacked(tables: Iterable[Array]) -> pd.DataFrame:
        parts = {run.label: run.table(table) for run, table in zip(runs, tables, strict=True)}
        return parts[None] if None in parts else pd.concat(parts, names=["experiment", "time"])

    observed, sd = stacked(run.readings for run in runs), stacked(run.sd for run in runs)
    present, scale = observed.notna().to_numpy(), sd.to_numpy()
    for name in observed.columns[~present.any(axis=0)]:
        raise WwtpError(f"{name!r} has no readings. Take it out of measurement_sd.")
    check_enough(int(present.sum()), 0, list(first))
    notes = tuple(note for run in runs for note in run.absences(runs))

    def weighted(values: Array) -> Array:
        try:
            return np.vstack([run.simulated(values) for run in runs]) / scale
        except DivergenceError:
            return np.full(present.shape, np.nan)  # The search backs away from such values.

    guess = numeric.vector(first.values())
    stacked(run.simulated(guess) for run in runs)  # Raises if the initial estimate itself diverges.
    target = (observed.to_numpy() / scale)[present]
    problem = Problem(lambda values: weighted(values)[present], target, low, high, typical, RTOL)
    solution = search(problem, guess, evaluations=100)

    means = (observed / sd**2).sum() / (present / sd**2).sum()
    total = float(np.nansum(((observed - means) / scale) ** 2))
    notes += warned(fit_warnings(solution, list(first)))
    for run in runs:
        notes += run.notes(solution.values)
    errors = solution.standard_errors(lambda values: weighted(values).ravel()).reshape(present.shape) * sd
    plants = {run.label: run.tuned(solution.values) for run in runs}
    shared = {n: value for n, value in zip(first, solution.values, strict=True) if n in plant.symbols}
    return Calibration(
        **coefficient_fields(solution, list(first), total, len(means)),
        rows_left_out=int((~present.any(axis=1)).sum()),
        notes=notes,
        plant=plants.pop(None, plant.with_values(**shared)),
        plants=plants,
        observed=observed,
        fitted=stacked(run.simulated(solution.values) for run in runs),
        _errors=errors,
        _noise=sd,
    )


def _initial_estimate(
    plant: Model, runs: list[Experiment], parameters: Any
) -> tuple[dict[str, float], dict[str, str]]:
    """Each coefficient's initial estimate and its name in the plant. Also fills each run's ``adjusted``."""
    own = plant.parameters | plant.initial | plant.inputs
    known = dict.fromkeys([*own, *(run.prefix + name for run in runs for name in own)])
    if hasattr(parameters, "items"):
        asked = by_name(parameters, known, "parameter", "parameters")
    else:
        asked = dict.fromkeys(one_of(name, known, "parameter") for name in names(parameters))
    if not asked:
        raise WwtpError("There is nothing to adjust. Name at least one parameter.")
    first, quantities = {}, {}
    for given, guess in asked.items():
        for run in runs:
            quantity = given.removeprefix(run.prefix)
            if quantity not in own or (given != run.prefix + quantity in asked):
                continue  # It is another experiment's, or this one has its own.
            if quantity in run.logged:
                raise WwtpError(
                    f"The input {quantity!r} is in the data, so it cannot be adjusted. Drop its column."
                )
            name = run.prefix + quantity if quantity in plant.states else given
            first[name] = (own | run.plant.initial)[quantity] if guess is None else guess
            quantities[name], run.adjusted[quantity] = quantity, list(first).index(name)
    return first, quantities


def _overlap(
    own: tuple[float, float] | None, asked: tuple[float, float] | None, name: str
) -> tuple[float, float]:
    """The bounds that respect the plant's and the user's."""
    lows, highs = zip(own or (-np.inf, np.inf), asked or (-np.inf, np.inf), strict=True)
    if max(lows) >= min(highs):
        raise WwtpError(f"bounds[{name!r}] does not overlap the plant's bounds, {own}. Widen it.")
    return max(lows), min(highs)
