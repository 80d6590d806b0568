"""The extended H∞ filter, for sampled data."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from wwtp._arrays import Array
from wwtp._compiled.kernel import inlined, inner
from wwtp._compiled.linalg import add, assign
from wwtp._core import numeric
from wwtp._core.errors import DivergenceError, WwtpError, at_most, positive
from wwtp._core.model import Model
from wwtp._core.names import Values
from wwtp.observers._estimate import Estimate
from wwtp.observers._kalman import ekf
from wwtp.observers._kalman.prediction import keep_open
from wwtp.observers._run import Method, Run, filter_run
from wwtp.observers._steps import Shared, correct, forecast, predict
from wwtp.observers._uncertainty import Covariance, Uncertainty

_ESCAPED = -1
# The most that the quadratic term may add to P in one substep, as a fraction of P.
_GROWTH = 0.01
# At its smallest γ the filter is on the point of diverging, so the soft sensor takes this multiple of it.
_MARGIN = 2.0


def hinf(
    plant: Model,
    data: pd.DataFrame,
    *,
    gamma: float,
    measurement_sd: Values | None = None,
    initial: Values | None = None,
    initial_sd: Values | None = None,
    process_sd: Values | None = None,
    initial_covariance: Covariance = None,
    process_covariance: Covariance = None,
    measurement_covariance: Covariance = None,
    weights: Values | None = None,
    between: str = "hold",
    keep_covariance: bool = False,
) -> Estimate:
    """Estimate the states with the extended H∞ filter.

    This is the extended Kalman filter with an extra term between rows: dP/dt = AP + PAᵀ + Q + P²/γ². For a
    linear plant, the time integral of the squared error is then less than γ² times the energy of the
    disturbances. These are the initial error, the process noise and the measurement errors, each divided by
    its stated standard deviation. Readings with the standard deviation σ, taken a time h apart, act as a
    continuous sensor with R = σ²h.

    Parameters
    ----------
    plant, data, measurement_sd, initial, initial_sd, process_sd, between, keep_covariance
        As for `ekf`.
    initial_covariance, process_covariance, measurement_covariance
        As for `ekf`.
    gamma : float
        The bound γ, in the states' unit times the square root of the time unit. The larger it is,
        the nearer this filter comes to `ekf`. See `smallest_gamma`.
    weights : mapping, optional
        The states whose errors count, and the weight of each. Use this where the states have different units.
        By default every state has the weight 1.

    Returns
    -------
    Estimate
        Its ``sd``, ``nis`` and ``loglik`` come from P, which is larger than the Kalman filter's.

    Raises
    ------
    DivergenceError
        If γ is so small that P escapes to infinity; the message then gives the time and a γ that works. Also
        raised if the estimate diverges.
    """
    uncertainty = Uncertainty(
        initial_sd, process_sd, measurement_sd, initial_covariance, process_covariance, measurement_covariance
    )
    run = filter_run(METHOD, plant, data, initial, uncertainty, between, gamma=gamma, weights=weights)
    return run.finish(keep_covariance)


def smallest_gamma(
    plant: Model,
    data: pd.DataFrame,
    *,
    measurement_sd: Values | None = None,
    initial: Values | None = None,
    initial_sd: Values | None = None,
    process_sd: Values | None = None,
    initial_covariance: Covariance = None,
    process_covariance: Covariance = None,
    measurement_covariance: Covariance = None,
    weights: Values | None = None,
    between: str = "hold",
) -> float:
    """The smallest γ with which `hinf` reaches the end of this record, to four digits.

    The limit is found by bisection, in about twenty runs. At the limit, P almost escapes to infinity and the
    filter trusts every reading fully, so use a γ well above it, such as 1.5 times the limit. The search
    assumes that every larger γ also works, which is guaranteed only for a linear plant.

    Parameters
    ----------
    plant, data, measurement_sd, initial, initial_sd, process_sd, weights, between
        As for `hinf`.
    initial_covariance, process_covariance, measurement_covariance
        As for `ekf`.

    Returns
    -------
    float
        A γ that was tried and works. Zero if no weighted state is uncertain, or no time passes.
    """
    uncertainty = Uncertainty(
        initial_sd, process_sd, measurement_sd, initial_covariance, process_covariance, measurement_covariance
    )
    run = filter_run(METHOD, plant, data, initial, uncertainty, between, gamma=math.inf, weights=weights)
    return _smallest(run)


class HInfinity(NamedTuple):
    kalman: ekf.EKF
    gamma: float
    weights: Array
    saved_x: Array
    saved_p: Array

    @inlined
    def predict(self, shared: Shared, span: float) -> int:
        """Integrate dP/dt = A P + P Aᵀ + Q + P W P, where W is the diagonal of (weights / γ)².

        Each substep is half of the quadratic term, the Kalman prediction, and the other half.
        """
        x, p, work = shared.x, shared.p, shared.work
        left, rate = span, _growth_rate(self, p)
        while left > 0:
            work.clock.reached = span - left
            if not _growth_rate(self, p) * span < 1e9:  # P would be infinite within a billionth of the span.
                return _ESCAPED
            h = left / max(1.0, np.ceil(min(left * rate / _GROWTH, 1e12)))
            assign(self.saved_x, x)
            assign(self.saved_p, p)
            _inflate(self, p, h / 2)
            status = predict(self.kalman, shared, h)
            if status:
                work.clock.reached += span - left
                return status
            reached = _growth_rate(self, p)
            if reached * h > 2 * _GROWTH:  # P grew by itself, so the substep was too long.
                if h < 1e-11 * span:
                    work.clock.reached = span - left
                    return _ESCAPED
                assign(x, self.saved_x)
                assign(p, self.saved_p)
                rate = 4 * _GROWTH / h
                continue
            _inflate(self, p, h / 2)
            add(work.held, h, work.slope)
            left, rate = left - h, max(reached, rate / 2)
        keep_open(shared.system.switches, shared, span)
        return 0

    @inlined
    def forecast(self, shared: Shared, u: Array) -> int:
        return forecast(self.kalman, shared, u)

    @inlined
    def correct(self, shared: Shared, row: int) -> tuple[int, float, float]:
        return correct(self.kalman, shared, row)


@inlined
def _growth_rate(steps: HInfinity, p: Array) -> float:
    """The trace of W P, which bounds the relative rate at which the quadratic term makes P grow."""
    total = 0.0
    for i in range(len(p)):
        total += (steps.weights[i] / steps.gamma) ** 2 * p[i, i]
    return total


@inner
def _inflate(steps: HInfinity, p: Array, h: float) -> None:
    """Solve dP/dt = P W P over h: P ← (P⁻¹ − hW)⁻¹, a state at a time."""
    column = steps.kalman.vectors[0]
    for k in range(len(p)):
        assign(column, p[k])
        weight = h * (steps.weights[k] / steps.gamma) ** 2
        share = weight / (1 - weight * column[k])
        for i in range(len(p)):
            for j in range(len(p)):
                p[i, j] += share * (column[i] * column[j])


def _build(run: Run, *, gamma: float, weights: Values | None = None) -> HInfinity:
    gamma = math.inf if isinstance(gamma, float) and gamma == math.inf else positive(gamma, "gamma")
    everything = dict.fromkeys(run.plant.states, 1.0) if weights is None else {}
    factors = numeric.deviations(run.plant, weights, everything, "weights")
    if not at_most(factors.max(), "The largest of weights", 1e150):
        raise WwtpError("No state has a positive weight. Give at least one in weights.")
    return HInfinity(ekf.build(run), gamma, factors, run.shared.x.copy(), run.shared.p.copy())


def _review(run: Run, status: int, time: float) -> None:
    if status == _ESCAPED:
        gamma, (when, words) = run.steps.gamma, run.record.moment(run.plant, time)
        raise DivergenceError(
            f"gamma = {gamma:g} is too small: the Riccati equation escapes to infinity at {words}. "
            f"gamma = {_working(run, gamma):g} works on this record, and smallest_gamma finds the limit.",
            when,
        )


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


def _attempt(run: Run, gamma: float) -> tuple[int, float]:
    run.steps = run.steps._replace(gamma=gamma)
    return run.attempt()


def _kalman_error(run: Run) -> float:
    """The L2 norm that the Kalman filter expects of its error. Raises if even that filter diverges."""
    run.check(*_attempt(run, math.inf))
    variance = ((np.asarray(run.result().sd) * run.steps.weights) ** 2).sum(axis=1)
    return math.sqrt(variance.mean() * np.ptp(run.record.times))


def _working(run: Run, gamma: float) -> float:
    """A round γ above this one that works with a margin. One exists if the Kalman filter works."""
    gamma = max(gamma, _kalman_error(run) / 1000)
    in_a_row = 0
    while in_a_row < 2:
        gamma = _rounded(1.5 * gamma, 2)
        in_a_row = 0 if _attempt(run, gamma)[0] else in_a_row + 1
    return gamma


def _smallest(run: Run) -> float:
    guess = _kalman_error(run)
    if guess == 0:
        return 0.0
    low = high = _working(run, guess)
    while not _attempt(run, low)[0]:
        low, high = _rounded(low / 4, 4), low
    while low < (middle := _rounded(math.sqrt(low * high), 4)) < high:
        low, high = (middle, high) if _attempt(run, middle)[0] else (low, middle)
    return high


METHOD = Method(
    "H∞",
    _build,
    resumes=True,
    review=_review,
    finders={"gamma": lambda run_with: _rounded(_MARGIN * _smallest(run_with(gamma=math.inf)), 3)},
)
