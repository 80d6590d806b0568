"""The unscented Kalman filter."""

import math
from typing import Any, NamedTuple

import pandas as pd

from wwtp._arrays import Array
from wwtp._compiled.integrate import clip
from wwtp._compiled.kernel import inlined, inner
from wwtp._compiled.linalg import dot, fill
from wwtp._core.errors import WwtpError, finite
from wwtp._core.model import Model
from wwtp._core.names import Values
from wwtp.observers._estimate import Estimate
from wwtp.observers._kalman import ekf
from wwtp.observers._kalman.points import (
    REMEDY,
    Points,
    add_covariance,
    anything_read,
    cholesky,
    confine,
    correct_points,
    integrate_points,
    points_for,
    read_points,
)
from wwtp.observers._run import Method, Run, filter_run
from wwtp.observers._steps import Shared, predict
from wwtp.observers._uncertainty import Covariance, Uncertainty

# The mean magnifies the integrator's error by 1 / α².
_SMALLEST_ALPHA = 0.1
# A point goes at most this fraction of the way to a bound, but at least this many standard deviations.
_SHARE_OF_ROOM, _SHORTEST = 0.9, 0.5


def ukf(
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
    between: str = "hold",
    keep_covariance: bool = False,
    alpha: float = 1.0,
) -> Estimate:
    """Estimate the states with the unscented Kalman filter (UKF).

    Instead of a Jacobian, 2n + 1 sigma points propagate the uncertainty of the n states through the model and
    the sensors. Only the process noise that accumulates between two rows is propagated as in `ekf`. A point
    stops short of a bound, and is reweighted so that the mean and covariance stay the same. The estimate is
    biased away from a bound only when it lies within half a standard deviation of it.

    Parameters
    ----------
    plant, data, measurement_sd, initial, initial_sd, process_sd, between, keep_covariance
        As for `ekf`.
    initial_covariance, process_covariance, measurement_covariance
        As for `ekf`.
    alpha : float
        From 0.1 to 1. The points lie α √n standard deviations from the mean. The other constants of the
        scaled unscented transform are β = 2 and κ = 0.

    Returns
    -------
    Estimate

    Raises
    ------
    DivergenceError
        If the estimate or one of its sigma points diverges. The message gives the time.
    """
    uncertainty = Uncertainty(
        initial_sd, process_sd, measurement_sd, initial_covariance, process_covariance, measurement_covariance
    )
    return filter_run(METHOD, plant, data, initial, uncertainty, between, alpha=alpha).finish(keep_covariance)


@inlined
def _room(shared: Shared, root: Array, j: int, side: float, reach: float) -> float:
    """How many standard deviations a point may go along one ``side`` of column j, within the bounds."""
    room = reach
    for i in range(j, len(root)):
        if root[i, j] != 0:
            bound = shared.system.high[i] if side * root[i, j] > 0 else shared.system.low[i]
            room = min(room, _SHARE_OF_ROOM * (bound - shared.x[i]) / (side * root[i, j]))
    return max(room, min(reach, _SHORTEST))


@inner
def _draw(shared: Shared, points: Points, alpha: float) -> None:
    """The sigma points x, x + a Lⱼ and x − b Lⱼ, for each column of the Cholesky factor L of P.

    Away from the bounds a = b = α √n. With the weights 1 / (a (a + b)) and 1 / (b (a + b)), a pair has the
    mean x and the covariance Lⱼ Lⱼᵀ for any a and b, so stopping short of a bound changes neither.
    """
    n, states, root = len(shared.x), points.states, points.root
    cholesky(shared.p, root)
    reach = alpha * math.sqrt(n)
    for j in range(n):
        a, b = _room(shared, root, j, 1.0, reach), _room(shared, root, j, -1.0, reach)
        points.weights[1 + j], points.weights[1 + n + j] = (
            1 / math.sqrt(a * (a + b)),
            1 / math.sqrt(b * (a + b)),
        )
        states[j, 0] = shared.x[j]
        for i in range(n):
            states[i, 1 + j], states[i, 1 + n + j] = (
                shared.x[i] + a * root[i, j],
                shared.x[i] - b * root[i, j],
            )
    confine(shared, states)


@inner
def _centre(values: Array, root_weights: Array, mean: Array, alpha: float) -> None:
    """Take the weighted mean of the sigma points' values Y, and turn them into a root of their covariance.

    With d = Σ wᵢ (Yᵢ − Y₀), the mean is Y₀ + d and the covariance is
    Σ wᵢ (Yᵢ − Y₀)(Yᵢ − Y₀)ᵀ + (2 − α²) d dᵀ. That is the usual one, written so that no weight is negative.
    """
    for i in range(len(values)):
        shift = 0.0
        for k in range(1, len(values[i])):
            values[i, k] = root_weights[k] * (values[i, k] - values[i, 0])
            shift += root_weights[k] * values[i, k]
        mean[i], values[i, 0] = values[i, 0] + shift, math.sqrt(2 - alpha * alpha) * shift


class UKF(NamedTuple):
    kalman: Any
    points: Points
    alpha: float

    @inlined
    def predict(self, shared: Shared, span: float) -> int:
        """Integrate each sigma point. From P = 0, the EKF's step gives the central one and the noise."""
        _draw(shared, self.points, self.alpha)
        fill(shared.p, 0.0)
        status = predict(self.kalman, shared, span) or integrate_points(shared, self.points, 1, span)
        if status:
            return status
        for i in range(len(shared.x)):
            self.points.states[i, 0] = shared.x[i]
        _centre(self.points.states, self.points.weights, shared.x, self.alpha)
        clip(shared.system, shared.x)
        add_covariance(self.points.states, shared.p)
        return 0

    @inlined
    def forecast(self, shared: Shared, u: Array) -> int:
        """Evaluate the sensors at new sigma points, which include the process noise."""
        _draw(shared, self.points, self.alpha)
        read_points(shared, self.points, u)
        _centre(self.points.states, self.points.weights, self.points.mean, self.alpha)
        _centre(self.points.readings, self.points.weights, shared.expected, self.alpha)
        for k in range(len(shared.variance)):
            shared.variance[k] = dot(self.points.readings[k], self.points.readings[k])
        return 0

    @inlined
    def correct(self, shared: Shared, row: int) -> tuple[int, float, float]:
        if not anything_read(shared):
            return 0, 0.0, 0.0
        squares, log_determinant = correct_points(shared, self.points)
        fill(shared.p, 0.0)
        add_covariance(self.points.states, shared.p)
        return 0, squares, log_determinant


def build(run: Run, *, alpha: float = 1.0) -> UKF:
    alpha = finite(alpha, "alpha")
    if not _SMALLEST_ALPHA <= alpha <= 1:
        raise WwtpError(
            f"alpha is {alpha:g}. Give a value from {_SMALLEST_ALPHA} to 1: closer sigma points would "
            "magnify the integrator's error."
        )
    return UKF(ekf.build(run), points_for(run.shared, 2 * len(run.shared.x) + 1), alpha)


METHOD = Method("UKF", build, bayesian=True, resumes=True, remedy=REMEDY)
