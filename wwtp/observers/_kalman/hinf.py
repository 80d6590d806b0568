"""The extended H∞ filter, for sampled data."""

import math

import numpy as np
import pandas as pd

from wwtp._compiled.integrate import REACHED, load_span
from wwtp._compiled.kernel import Array, inlined, inner, kernel
from wwtp._compiled.linalg import assign
from wwtp._compiled.steppers import System, Workspace
from wwtp._compiled.views import view
from wwtp._core import numeric
from wwtp._core.errors import DivergenceError, WwtpError, positive
from wwtp._core.model import Model
from wwtp._core.names import Values
from wwtp._core.timeline import moment
from wwtp.observers._estimate import Estimate
from wwtp.observers._kalman.correction import Filter, Outputs, Scratch, correct
from wwtp.observers._kalman.filtering import Filtering
from wwtp.observers._kalman.prediction import predict
from wwtp.observers._kalman.uncertainty import Covariance, Uncertainty

_ESCAPED = -1
# The most that the quadratic term may add to P in one substep, as a share of P.
_GROWTH = 0.01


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

    It is the extended Kalman filter with one more term between rows: dP/dt = AP + PAᵀ + Q + P²/γ².
    For a linear plant, the time integral of the squared error is then under γ² times the energy of
    the disturbances: the wrong start, the process noise and each reading's error, all counted in
    their stated deviations. Readings of deviation σ, a time h apart, act as a continuous sensor
    with R = σ²h.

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
        The states whose errors count, and the factor on each. Use it where states differ in unit.
        By default every state counts, with the factor 1.

    Returns
    -------
    Estimate
        Its ``sd``, ``nis`` and ``loglik`` come from P, which is larger than the Kalman filter's.

    Raises
    ------
    DivergenceError
        If γ is too small, so that P escapes to infinity. The message says when, and gives a γ
        that works. Also if the estimate blows up.
    """
    gamma = gamma if isinstance(gamma, float) and gamma == math.inf else positive(gamma, "gamma")
    uncertainty = Uncertainty(
        initial_sd, process_sd, measurement_sd, initial_covariance, process_covariance, measurement_covariance
    )
    run = Filtering(plant, data, initial, uncertainty, between, keep_covariance)
    trials = _Trials(run, weights)
    status, time, loglik = trials.attempt(gamma)
    if status == _ESCAPED:
        when, words = moment(plant, run.record.index, time)
        raise DivergenceError(
            f"gamma = {gamma:g} is too small: the Riccati equation escapes to infinity at {words}. "
            f"gamma = {trials.working(gamma):g} works on this record, and smallest_gamma finds the limit.",
            when,
        )
    return run.result("H∞", status, time, loglik)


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

    It is found by bisection, in some twenty runs. At the limit P all but escapes and the filter
    trusts every reading, so use a γ well above it, such as one and a half times. The search takes
    it that every larger γ works too. That is certain only for a linear plant.

    Parameters
    ----------
    plant, data, measurement_sd, initial, initial_sd, process_sd, weights, between
        As for `hinf`.
    initial_covariance, process_covariance, measurement_covariance
        As for `ekf`.

    Returns
    -------
    float
        A γ that was tried and works. Zero if nothing that counts is uncertain, or no time passes.
    """
    uncertainty = Uncertainty(
        initial_sd, process_sd, measurement_sd, initial_covariance, process_covariance, measurement_covariance
    )
    run = Filtering(plant, data, initial, uncertainty, between, False)
    trials = _Trials(run, weights)
    guess = trials.kalman_error()
    if guess == 0:
        return 0.0
    low = high = trials.working(guess)
    while trials.works(low):
        low, high = _rounded(low / 4, 4), low
    while low < (middle := _rounded(math.sqrt(low * high), 4)) < high:
        low, high = (low, middle) if trials.works(middle) else (middle, high)
    return high


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


class _Trials:
    """Runs of one filter over one record, each from the same prior."""

    def __init__(self, run: Filtering, weights: Values | None) -> None:
        self._run, self._prior = run, (run.x.copy(), run.p.copy())
        everything = dict.fromkeys(run.plant.states, 1.0) if weights is None else {}
        self._weights = numeric.deviations(run.plant, weights, everything, "weights")
        if not self._weights.any():
            raise WwtpError("weights counts no state's error. Give some state a factor above zero.")

    def attempt(self, gamma: float) -> tuple[int, float, float]:
        run, record = self._run, self._run.record
        run.x[:], run.p[:] = self._prior
        with np.errstate(over="ignore"):
            penalty = (self._weights / gamma) ** 2
        saved = np.empty_like(run.x), np.empty_like(run.p)
        rows = record.times, record.inputs, record.readings, record.linear
        return _filter(
            run.system, run.work, run.parts, run.space, run.x, run.p, *rows, run.out, penalty, saved
        )

    def works(self, gamma: float) -> bool:
        return not self.attempt(gamma)[0]

    def kalman_error(self) -> float:
        """The L2 norm that the Kalman filter expects of its error. Raises if even that filter diverges."""
        self._run.result("H∞", *self.attempt(math.inf))
        variance = ((self._run.out.sd * self._weights) ** 2).sum(axis=1)
        return math.sqrt(variance.mean() * np.ptp(self._run.record.times))

    def working(self, gamma: float) -> float:
        """A round γ above this one that works with room to spare. Some γ does, if the Kalman filter does."""
        gamma = max(gamma, self.kalman_error() / 1000)
        in_a_row = 0
        while in_a_row < 2:
            gamma = _rounded(1.5 * gamma, 2)
            in_a_row = in_a_row + 1 if self.works(gamma) else 0
        return gamma


@inlined
def _pace(p: Array, penalty: Array) -> float:
    """A bound on the relative rate at which the quadratic term makes P grow."""
    total = 0.0
    for i in range(len(penalty)):
        total += penalty[i] * p[i, i]
    return total


@inner
def _inflate(p: Array, penalty: Array, h: float, column: Array) -> None:
    """Solve dP/dt = P W P over h, for the diagonal W in ``penalty``: P ← (P⁻¹ − hW)⁻¹, a state at a time."""
    n = len(penalty)
    for k in range(n):
        assign(column, p[k])
        share = h * penalty[k] / (1 - h * penalty[k] * column[k])
        for i in range(n):
            for j in range(n):
                p[i, j] += share * (column[i] * column[j])


@kernel
def _filter(
    system: System,
    work: Workspace,
    parts: Filter,
    space: Scratch,
    x: Array,
    p: Array,
    times: Array,
    inputs: Array,
    readings: Array,
    linear: bool,
    out: Outputs,
    penalty: Array,
    saved: tuple[Array, Array],
) -> tuple[int, float, float]:
    """Each substep is half of the quadratic term, the Kalman prediction, and the other half."""
    system, work, parts, space, x, p, out = view((system, work, parts, space, x, p, out))
    times, inputs, readings, penalty, saved = view((times, inputs, readings, penalty, saved))
    loglik = 0.0
    for row in range(len(times)):
        span = load_span(work, times, inputs, row, linear) if row else 0.0
        left, pace = span, _pace(p, penalty)
        while left > 0:
            if not _pace(p, penalty) * span < 1e9:  # P would be infinite within a billionth of the span.
                return _ESCAPED, times[row] - left, loglik
            h = left / max(1.0, np.ceil(min(left * pace / _GROWTH, 1e12)))
            assign(saved[0], x)
            assign(saved[1], p)
            _inflate(p, penalty, h / 2, space.vectors[0])
            status = predict(system, work, parts, space, x, p, h, False)
            if status:
                return status, times[row] - left + work.memory[REACHED], loglik
            reached = _pace(p, penalty)
            if reached * h > 2 * _GROWTH:  # P grew by itself, so the substep was too long.
                if h < 1e-11 * span:
                    return _ESCAPED, times[row] - left, loglik
                assign(x, saved[0])
                assign(p, saved[1])
                pace = 4 * _GROWTH / h
                continue
            _inflate(p, penalty, h / 2, space.vectors[0])
            for j in range(len(work.held)):
                work.held[j] += h * work.slope[j]
            left, pace = left - h, max(reached, pace / 2)
        status, gained = correct(system, parts, space, x, p, inputs[row], readings[row], out, row)
        if status:
            return status, times[row], loglik
        loglik += gained
    return 0, times[len(times) - 1], loglik
