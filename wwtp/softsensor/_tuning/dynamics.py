"""Which lags, ripples and trends the tuning tries, and where it starts them."""

import numpy as np
from scipy.special import chdtri

from wwtp._compiled.kernel import Array
from wwtp._core.model import Model
from wwtp.softsensor._autocorrelation import autocorrelation
from wwtp.softsensor._observer import is_bayesian
from wwtp.softsensor._screening import Rows
from wwtp.softsensor._stored.settings import Settings, changed
from wwtp.softsensor._tuning.hyperparameters import Hyperparameter
from wwtp.softsensor._tuning.trials import Trials

_FEWEST_READINGS = 100
# A time constant this far below the step between readings is as good as none, and slow to integrate.
_SHORTEST = 1 / 30
# Beyond this many times a typical lag, a ripple would stand in for the plant's own slow changes.
_LONGEST = 10.0
# The prior deviations of the logarithms.
_SPREADS, _STATED_LAG = {"lag": 1.5, "ripple_sd": 1.0, "ripple_time": 1.0, "trend_sd": 1.5}, 0.6
_LAGS_TESTED, _CHANCE = 10, 1e-3


def with_dynamics(
    plant: Model, rows: Rows, count: int, given: Settings, start: Settings, lagging: list[str], retune: bool
) -> tuple[Settings, list[Hyperparameter]]:
    """``start`` with the ``lagging`` sensors' lags and ripples and the plant's trends; and what to tune."""
    if not is_bayesian(start):
        return start, []
    new: dict[str, dict[str, float]] = {
        table: {} for table in ("lag", "ripple_sd", "ripple_time", "trend_sd")
    }
    steps = {name: rows.usual_step(name, count) for name in start.measurement_sd}
    for name in lagging:
        if name in steps and rows.table[name].iloc[:count].count() >= _FEWEST_READINGS:
            lag = plant.sensor_lag.get(name, steps[name])
            if lag > _SHORTEST * steps[name]:
                new["lag"][name], new["ripple_sd"][name] = lag, start.measurement_sd[name]
                new["ripple_time"][name] = max(lag, steps[name])
    times = {**plant.trend_time, **given.trend_time}
    new["trend_sd"] = {name: start.process_sd[name] / time**0.5 for name, time in times.items()}
    new = {table: values | dict(getattr(given, table)) for table, values in new.items()}
    start = changed(start, new | {"trend_time": times})
    free = []
    for table, values in new.items():
        for name, value in values.items():
            used = start.ripple_sd.get(name) if table == "ripple_time" else value
            if used and (retune or name not in getattr(given, table)):
                stated = name in plant.sensor_lag
                each = Hyperparameter(
                    table, (name,), _STATED_LAG if stated and table == "lag" else _SPREADS[table]
                )
                if table in ("lag", "ripple_time") and steps[name]:
                    # A ripple that is gone by the next reading is white noise, which the sensor has already.
                    shortest = steps[name] * (_SHORTEST if table == "lag" else 1)
                    each = each.within(shortest / value, _LONGEST if stated else _LONGEST**2)
                free.append(each)
    return start, free


def correlated_sensors(trials: Trials, point: Array, settings: Settings) -> list[str]:
    """The sensors whose innovations are not white, by the test of Box and Pierce."""
    trials.forecasts(point)
    out, limit = trials.run.rows, settings.outlier_limit
    normalised = np.clip(out.innovations / out.innovation_sd, -limit, limit)
    found = []
    for name, column in zip(settings.measurement_sd, normalised.T, strict=True):
        values = column[~np.isnan(column)]
        if len(values) >= _FEWEST_READINGS:
            statistic = len(values) * np.sum(autocorrelation(values)[1 : _LAGS_TESTED + 1] ** 2)
            found += [name] * bool(statistic > chdtri(_LAGS_TESTED, _CHANCE))
    return found
