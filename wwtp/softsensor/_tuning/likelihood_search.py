"""One maximum-likelihood search, for one choice of the model and of the inputs' interpolation."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from wwtp._arrays import Array
from wwtp._core.autocorrelation import effective_count
from wwtp._core.errors import DivergenceError, WwtpError
from wwtp._core.model import Model
from wwtp._core.record import Record
from wwtp.observers._fisher_scoring import ROUNDS, Forecasts, Posterior, covariance_of, maximise
from wwtp.softsensor._observer import VariedFilter, is_bayesian
from wwtp.softsensor._parameter_covariance import cholesky_factor, parameters_with_sd, with_covariance
from wwtp.softsensor._reference import Reference
from wwtp.softsensor._stored.settings import FASTEST_ADAPTATION, CompleteSettings
from wwtp.softsensor._tuning.hyperparameters import Hyperparameter, of_parameter

# The errors before the fit are far more correlated than those after it. If the readings counted as fewer
# independent ones than this, the prior could outweigh them.
_FEWEST_INDEPENDENT = 300
# A drift's mean over the rows should be zero to within this fraction of its standard deviation.
_DRIFT_MEAN = 0.2


class LikelihoodSearch:
    """A ``point`` has a step for each held parameter (uncertain, but not fitted), then each free value."""

    def __init__(
        self,
        plant: Model,
        record: Record,
        start: CompleteSettings,
        free: list[Hyperparameter],
        on_trial: Callable[[], None],
    ) -> None:
        self._plant, self._start, self._on_trial, self.record = plant, start, on_trial, record
        self.fitted = {each.names[0]: each for each in free if each.table == "parameters"}
        self._held = [name for name in parameters_with_sd(start) if name not in self.fitted]
        self._varied = [*(of_parameter(plant, name, start.parameter_sd[name]) for name in self._held), *free]
        # An observer with no likelihood of its own takes the noise levels and parameters that suit the EKF.
        filtered = start if is_bayesian(start) else dataclasses.replace(start, observer="ekf", options={})
        self.filter = VariedFilter(plant, record, filtered)
        spread, low, high = np.reshape([(h.spread, h.low, h.high) for h in self._varied], (-1, 3)).T
        self._posterior = Posterior(self.forecasts, spread, low, high, start.outlier_limit)
        self.point, self.log_posterior, self.converged = np.zeros(len(self._varied)), -np.inf, True

    def _tables(self, point: Array, digits: int = 17) -> dict[str, Any]:
        """The tables of the settings that differ from the start at ``point``."""
        tables: dict[str, Any] = {}
        for each, step in zip(self._varied, point, strict=True):
            old = getattr(self._start, each.table)
            if step and each.names:
                new = {name: float(f"{each.moved(old[name], step):.{digits}g}") for name in each.names}
                tables[each.table] = tables.get(each.table, old) | new
            elif step:
                tables[each.table] = min(float(f"{each.moved(old, step):.{digits}g}"), FASTEST_ADAPTATION)
        return tables

    def _restart(self, point: Array) -> None:
        self._on_trial()
        self.filter.vary(self._tables(point))

    def forecasts(self, point: Array) -> Forecasts:
        """The errors of the sensors' one-step forecasts."""
        self._restart(point)
        with contextlib.suppress(DivergenceError):
            self.filter.advance()
            (innovations, sd), read = self.filter.innovations(), ~np.isnan(self.record.readings)
            return np.array([innovations[read], np.log(sd[read])])
        return None

    def _reference_errors(
        self, references: Mapping[str, Reference], drifts: list[str], point: Array
    ) -> Forecasts:
        """The errors of the estimates against the ``references``, and then the mean of each drift.

        The drift states compensate for wrong parameters, so the reference alone would not reveal them. But a
        drift decays while there are no readings, and the estimate then depends on the parameters being right.
        """
        self._restart(point)
        try:
            values, sd, _ = self.filter.sweep([name for name in references if name in self._plant.outputs])
        except DivergenceError:
            return None
        parts: list[tuple[Any, Any]] = []
        for name, each in references.items():
            errors = each.readings.to_numpy() - each.at(values[name])
            parts.append((errors, np.hypot(each.at(sd[name]), self._start.reference_sd[name])))
        parts += [([values[name].mean()], [_DRIFT_MEAN * self._start.initial_sd[name]]) for name in drifts]
        found = np.hstack([(errors, np.log(spread)) for errors, spread in parts])
        return found if np.isfinite(found).all() else None

    def aim_at(self, references: Mapping[str, Reference]) -> "LikelihoodSearch":
        """Fit to the references. Their errors can be correlated for hours, so readings are down-weighted."""
        drifts = [name for name in _drifts(self._plant) if self._start.initial_sd[name]]
        errors_at = functools.partial(self._reference_errors, references, drifts)
        if (found := errors_at(self.point)) is None:
            raise WwtpError("An output has no finite value where its reference was read. Bound its states.")
        counts = [len(each.readings) for each in references.values()]
        errors = np.split(found[0], np.cumsum(counts))[:-1]
        shares = [min(1.0, max(effective_count(each), _FEWEST_INDEPENDENT) / len(each)) for each in errors]
        weights = np.repeat([*shares, 1.0], [*counts, len(drifts)])
        self._posterior = dataclasses.replace(self._posterior, forecasts=errors_at, weights=weights)
        return self

    def climb(self, rounds: int = ROUNDS) -> "LikelihoodSearch":
        """Carry on from the present point. If the filter diverges even there, that is the user's error."""
        found = maximise(self._posterior, self.point, len(self._held), rounds)
        self.point, self.log_posterior, self.converged = found
        if self.log_posterior == -np.inf:
            self._restart(self.point)
            self.filter.advance()
        return self

    def at_limit(self) -> list[str]:
        """The parameters that ended at a bound, or at the edge of the search."""
        steps = dict(zip(self._varied, self.point, strict=True))
        return [name for name, each in self.fitted.items() if not each.low < steps[each] < each.high]

    def settings(self) -> tuple[CompleteSettings, list[str]]:
        """The settings at the present point, and the parameters on which the two halves of the rows disagree.

        Such a parameter's standard deviation is raised towards its distance from the further half's value.
        """
        tables = self._tables(self.point, digits=4)  # Further digits are the search's noise.
        for each, step in zip(self._varied, self.point, strict=True):
            if step and each.table == "lag" and step <= each.low:  # Too short for these readings to show.
                tables["lag"][each.names[0]] = 0.0
            if step and each.table == "parameters" and (name := each.names[0]) in self._plant.bounds:
                tables["parameters"][name] = np.clip(tables["parameters"][name], *self._plant.bounds[name])
        settings = dataclasses.replace(self._start, **tables)
        if not self.fitted:
            return settings, []
        order = [*self._held, *self.fitted]
        at = [i for i, each in enumerate(self._varied) if each.table == "parameters"]
        # The search's coordinates are logarithms, or multiples of a prior standard deviation.
        units = np.array([self._varied[i].unit or settings.parameters[self._varied[i].names[0]] for i in at])
        factor = cholesky_factor(self._start, self._held) / units[: len(self._held), None]
        covariance, offsets = covariance_of(self._posterior, self.point, factor @ factor.T)
        covariance, offsets = covariance[np.ix_(at, at)], offsets[:, at]
        # Positive where a half's value lies outside the parameter's 95 % interval.
        excess = 1 - 1.96**2 * covariance.diagonal() / np.maximum(offsets**2, 1e-30)
        furthest = offsets[excess.max(axis=1).argmax()]
        covariance += max(excess.max(), 0) * np.outer(furthest, furthest)
        unsteady = [name for name, each in zip(order, excess.max(axis=0), strict=True) if each > 0]
        return with_covariance(settings, order, covariance * np.outer(units, units)), unsteady


def _drifts(plant: Model) -> list[str]:
    """The states that start at zero, may take either sign, and would only decay."""
    return [
        name
        for name, rate in plant.rates.items()
        if rate.free_symbols == {state := plant.symbols[name]}
        and (rate / state).is_negative
        and not plant.initial[name]
        and plant.bounds.get(name, (-1,))[0] < 0
    ]
