"""Classifying the digester's operating regime, and warning before it fails."""

import numpy as np
import pandas as pd

from wwtp._arrays import Array
from wwtp._compiled.integrate import advance, restart, workspace
from wwtp._compiled.kernel import kernel
from wwtp._compiled.linalg import assign
from wwtp._compiled.system import System, Workspace
from wwtp._compiled.views import view
from wwtp._core import numeric
from wwtp._core.errors import WwtpError, at_most, positive
from wwtp._core.model import Model
from wwtp._core.names import Values, by_name
from wwtp.controllers._digester.akar_observer import estimate_biomass, read_digester
from wwtp.controllers._digester.steady_state import STATES, check_digester, largest_flow
from wwtp.observers._estimate import Estimate

_THRESHOLDS = {"washout": 0.1, "acidified": 2.0, "overload": 3.0, "margin": 0.2}
_REGIMES = ("normal", "overload", "acidified", "washout")
_FORECAST_STEP = 0.25  # Days between the checks of a forecast against the thresholds.
_FORECAST_RTOL = 1e-5


def monitor_digester(
    plant: Model,
    data: pd.DataFrame,
    *,
    estimate: Estimate | None = None,
    every: float = 0.25,
    horizon: float = 10.0,
    thresholds: Values | None = None,
) -> pd.DataFrame:
    """Classify the digester's regime along a record, and give two early warnings of failure.

    Fomenkova et al. (2022) ask for such a monitor but do not define one. The classes, the warnings and their
    thresholds are our own, and are illustrative. Each assessment uses only the data up to its own time.

    Parameters
    ----------
    plant : Model
        The monitor's model, from `wwtp.plants.digester`.
    data : DataFrame
        As for `estimate_biomass`.
    estimate : Estimate, optional
        Any observer's estimate from ``data``. By default, `estimate_biomass` is used.
    every : float, optional
        The time between assessments, in days.
    horizon : float, optional
        The length of each forecast, in days. Temperature, flow and feed are held constant during it.
    thresholds : mapping, optional
        The regime is the first of these that applies: ``washout`` (B2 below 0.1 g/L), ``acidified`` (P above
        2 g/L), ``overload`` (S + P above 3 g/L), or else normal. A margin below ``margin`` (0.2) raises a
        warning.

    Returns
    -------
    DataFrame
        One row per assessment: the estimated states; the ``regime``, which changes once two successive
        assessments agree; the ``margin``, 1 − Q/Q_washout, and ``margin_warning``; ``days_left`` until the
        forecast is acidified or washed out, which is infinite if that does not happen within the horizon; and
        ``forecast_warning``, which two successive forecasts of failure raise.
    """
    check_digester(plant)
    limit = _THRESHOLDS | by_name(thresholds, _THRESHOLDS, "threshold", "thresholds", positive)
    record, conditions = read_digester(plant, data, ())
    if estimate is None:
        estimate = estimate_biomass(plant, data)
    elif not (isinstance(estimate, Estimate) and {*STATES} <= {*estimate.states}):
        raise WwtpError("estimate is not an Estimate of the digester. Give what an observer returned.")
    elif not estimate.states.index.equals(record.index):
        raise WwtpError("The estimate and the data have different times. Run the observer on this data.")
    periods = np.floor((record.times - record.times[0]) / positive(every, "every") + 1e-9)
    rows = np.unique(periods, return_index=True)[1]
    index = estimate.states.index[rows]
    now = {name: estimate.states[name].to_numpy()[rows] for name in STATES}
    now |= {name: values[rows] for name, values in conditions.items()}

    tests = [
        now["B2"] < limit["washout"],
        now["P"] > limit["acidified"],
        now["S"] + now["P"] > limit["overload"],
    ]
    found = pd.Series(np.select(tests, [3, 2, 1], 0))
    confirmed = found.where(found == found.shift(fill_value=found[0])).ffill().astype(int)
    capacity = largest_flow(plant, now["theta"], now["S_in"], halvings=20)  # To about 1e-6.
    margin = 1 - np.divide(now["Q"], capacity, out=np.full(len(rows), np.inf), where=capacity > 0)
    days_left = _days_left(plant, index, now, at_most(positive(horizon, "horizon"), "horizon", 1e6), limit)
    failing = np.isfinite(days_left)
    verdicts = {
        "regime": pd.Categorical.from_codes(confirmed, _REGIMES, ordered=True),
        "margin": margin,
        "margin_warning": margin < limit["margin"],
        "days_left": days_left,
        "forecast_warning": failing & np.append(False, failing[:-1]),
    }
    return pd.DataFrame({name: now[name] for name in STATES} | verdicts, index)


def _days_left(
    plant: Model, index: pd.Index, starts: dict[str, Array], horizon: float, limit: dict[str, float]
) -> Array:
    """The time until a forecast from each start passes a threshold, or infinity."""
    frozen = np.zeros(len(index))  # The rates u1 and u2 of an actuated digester.
    x, u = (np.column_stack([starts.get(name, frozen) for name in g]) for g in (plant.states, plant.inputs))
    sizes = numeric.typical_sizes(plant, numeric.state_vector(plant))
    system, work = numeric.system(plant, sizes, _FORECAST_RTOL, clip=True), workspace(x.shape[1], u.shape[1])
    checks, days = int(np.ceil(horizon / _FORECAST_STEP)), np.full(len(x), np.inf)
    ranges = {"P": (-np.inf, limit["acidified"]), "B2": (limit["washout"], np.inf)}
    safe = np.array([ranges.get(name, (-np.inf, np.inf)) for name in plant.states])
    status, row = _forecast(system, work, x, u, np.arange(checks + 1) * (horizon / checks), safe, days)
    if status:
        when = index[row], f"{index[row]}, in the forecast"
        remedy = "Check the units of the data and the model's constants."
        raise numeric.diverged(plant, status, when, x[row], system, remedy)
    return days


@kernel
def _forecast(
    system: System, work: Workspace, states: Array, inputs: Array, times: Array, safe: Array, days: Array
) -> tuple[int, int]:
    """Write to ``days`` the first of the even ``times`` at which each row's run is outside ``safe``."""
    system, work, states, inputs, times, safe, days = view((system, work, states, inputs, times, safe, days))
    for row in range(len(states)):
        x = states[row]
        restart(work)
        assign(work.held, inputs[row])
        for k in range(len(times)):
            status = advance(system, work, x, times[1]) if k else 0
            if status:
                return status, row
            for i in range(len(x)):
                if x[i] < safe[i, 0] or x[i] > safe[i, 1]:
                    days[row] = times[k]
            if days[row] < np.inf:
                break
    return 0, 0
