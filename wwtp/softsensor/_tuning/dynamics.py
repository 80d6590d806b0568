"""Which sensor lags, correlated sensor noise and trends the tuning tries, and their starting values."""

import numpy as np
from scipy.special import chdtri

from wwtp._arrays import Array
from wwtp._core import numeric
from wwtp.softsensor._augmentation import time_constant
from wwtp.softsensor._observer import is_bayesian
from wwtp.softsensor._request import Request
from wwtp.softsensor._resolved import Resolved
from wwtp.softsensor._stored.settings import CompleteSettings, changed
from wwtp.softsensor._tuning.hyperparameters import PROCESS_SPREAD, SENSOR_SPREAD, Hyperparameter
from wwtp.softsensor._tuning.likelihood_search import LikelihoodSearch

# Fewer readings cannot determine three more values for a sensor.
_ENOUGH_READINGS = 100
# A time constant this far below the step between readings is as good as none, and slow to integrate.
_SHORTEST = 1 / 30
# The prior standard deviations of the logarithms.
_SPREADS = {
    "lag": PROCESS_SPREAD,
    "ripple_sd": SENSOR_SPREAD,
    "ripple_time": SENSOR_SPREAD,
    "trend_sd": PROCESS_SPREAD,
}
# A lag that the model states is known within a factor of 2. With a wider prior, it takes the tank's place.
_STATED_LAG = 0.6
# The test of correlation only saves a search, so its usual size and level serve.
_LAGS_TESTED, _CHANCE = 10, 0.01


def with_dynamics(
    request: Request, resolved: Resolved, lagging: list[str]
) -> tuple[CompleteSettings, list[Hyperparameter]]:
    """The settings with trends and with dynamics for the ``lagging`` sensors, and all that is to tune."""
    plant, given, start, free = request.plant, request.given, resolved.settings, list(resolved.free)
    if not is_bayesian(start):
        return start, free
    times = {**plant.trend_time, **given.trend_time}
    starts = {("trend_sd", name): start.process_sd[name] / time**0.5 for name, time in times.items()}
    ranges, default = {}, (numeric.state_vector(plant), numeric.input_vector(plant))
    for name in start.measurement_sd:
        step, typical = resolved.rows.usual_step(name, resolved.early_rows), plant.sensor_lag.get(name)
        longest = np.inf if typical else time_constant(plant, name, *default)
        # Correlated noise that decays by the next reading is white noise, which the sensor has already.
        ranges["ripple_time", name], ranges["lag", name] = (step, np.inf), (_SHORTEST * step, longest)
        lag = typical or min(step, longest / 2)
        readings = resolved.rows.table[name].iloc[: resolved.early_rows].count()
        if name in lagging and readings >= _ENOUGH_READINGS and lag > _SHORTEST * step:
            starts["lag", name], starts["ripple_sd", name] = lag, start.measurement_sd[name]
            starts["ripple_time", name] = max(lag, step)
    starts |= {(table, name): value for table in _SPREADS for name, value in getattr(given, table).items()}
    start = changed(start, {"trend_time": times})
    for (table, name), value in starts.items():
        start = changed(start, {table: {name: value}})
        used = starts.get(("ripple_sd", name)) if table == "ripple_time" else value
        if used and (request.retune or name not in getattr(given, table)):
            stated = table == "lag" and name in plant.sensor_lag
            each = Hyperparameter(table, (name,), _STATED_LAG if stated else _SPREADS[table])
            least, most = ranges.get((table, name), (0, 0))
            free.append(each.within(least / value, most / value) if least else each)
    return start, free


def correlated_sensors(search: LikelihoodSearch, resolved: Resolved) -> list[str]:
    """The sensors whose innovations correlate with their own past, or with the inputs' latest changes."""
    if not is_bayesian(settings := resolved.settings):
        return []
    found = []
    search.forecasts(search.point)
    normalised = np.clip(
        np.divide(*search.filter.innovations()), -settings.outlier_limit, settings.outlier_limit
    )
    for name, column in zip(settings.measurement_sd, normalised.T, strict=True):
        if (read := ~np.isnan(column)).sum() >= _ENOUGH_READINGS:
            values, inputs = column[read] - column[read].mean(), search.record.inputs
            changes = np.diff(inputs[read], axis=0, prepend=inputs[:1])
            if any(_predicts(each, values) for each in [np.roll(values, 1), *changes.T]):
                found.append(name)
    return found


def _predicts(cause: Array, values: Array) -> bool:
    """The Box-Pierce test: n Σ ρ² is χ² if the ``values`` are white and independent of ``cause``."""
    products = np.array([values[lag:] @ cause[: len(cause) - lag] for lag in range(_LAGS_TESTED)])
    limit = chdtri(_LAGS_TESTED, _CHANCE) * (values @ values) * (cause @ cause)
    return len(values) * (products @ products) > limit
