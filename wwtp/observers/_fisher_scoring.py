"""The likelihood of a filter's errors, its maximisation by Fisher scoring, and the covariance of the fit.

Scoring takes the Fisher information from the same runs as the gradient, so it needs a few tens of runs of the
filter where a general optimiser needs several hundred.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh

from wwtp._arrays import Array
from wwtp.observers._outliers import log_likelihood

# Two rows: each reading's error, and the log of its predicted standard deviation. None after divergence.
Forecasts = Array | None

# The finite-difference step, which is far above the integrator's error.
_DIFFERENCE = 0.02
# A step changes no value by more than a factor of e^1.5, beyond which the linearisation means little.
_LONGEST_STEP = 1.5
# A move of one standard deviation gains this much log-likelihood.
_NEGLIGIBLE_GAIN = 0.5
# A search takes five to ten steps as a rule. One that needs more than this is reported as unfinished.
ROUNDS = 30
# Enough stretches to give a covariance, each of them long enough to outlast the errors' correlation.
_STRETCHES = 12


@dataclass(frozen=True)
class Posterior:
    """Values to find, with a Gaussian prior of standard deviation ``spread`` about zero, within bounds.

    A reading whose error is not independent of its neighbours' has a weight under 1.
    """

    forecasts: Callable[[Array], Forecasts]
    spread: Array
    low: Array
    high: Array
    limit: float
    weights: Array | float = 1.0

    def log_density(self, point: Array, found: Forecasts) -> float:
        if found is None:
            return -np.inf
        prior = -float(np.sum((point / self.spread) ** 2)) / 2
        return log_likelihood(found[0], found[1], self.limit, self.weights) + prior

    def jacobian(self, point: Array, found: Array) -> Array:
        """The derivatives of the errors and their log standard deviations with respect to each free value."""
        jacobian = np.zeros((len(point), *found.shape))
        for i, direction in enumerate(np.eye(len(point))):
            h = _DIFFERENCE if point[i] + _DIFFERENCE <= self.high[i] else -_DIFFERENCE
            if self.low[i] < self.high[i] and (near := self.forecasts(point + h * direction)) is not None:
                jacobian[i] = (near - found) / h
        return jacobian

    def scores_and_information(self, jacobian: Array, found: Array) -> tuple[Array, Array]:
        """Each reading's score (z² − 1) ∇log σ − z ∇e/σ, and I = Σ ∇e ∇eᵀ/σ² + 2 ∇log σ ∇log σᵀ."""
        errors, precision, weights = found[0], np.exp(-found[1]), self.weights
        precision /= np.maximum(np.abs(errors) * precision / self.limit, 1)
        normalised, d_errors, d_log_sd = errors * precision, jacobian[:, 0] * precision, jacobian[:, 1]
        scores = weights * (d_log_sd * (normalised**2 - 1) - d_errors * normalised)
        return scores, weights * d_errors @ d_errors.T + 2 * weights * d_log_sd @ d_log_sd.T


def _step(posterior: Posterior, point: Array, gradient: Array, information: Array) -> Array:
    """Newton's step for the values that no bound holds, damped until it is short enough to trust."""
    free = ~(((point <= posterior.low) & (gradient <= 0)) | ((point >= posterior.high) & (gradient >= 0)))
    step, damping = np.zeros(len(point)), 0.0
    while True:
        matrix = information[np.ix_(free, free)] + damping * np.eye(free.sum())
        step[free] = np.linalg.solve(matrix, gradient[free])
        if not np.abs(step).max() > _LONGEST_STEP:
            return step
        damping = 2 * damping + 0.5


def _climb(posterior: Posterior, point: Array, found: Array, jacobian: Array) -> tuple[Array, Array]:
    """One step of scoring, doubled if it raises the posterior, and otherwise shortened until it does."""
    scores, information = posterior.scores_and_information(jacobian, found)
    gradient = scores.sum(axis=1) - point / posterior.spread**2
    step, start = _step(posterior, point, gradient, information + np.diag(posterior.spread**-2)), point
    best = before = posterior.log_density(point, found)
    for length in (1.0, 2.0, 0.4, 0.1):
        if length < 1 if best > before else length > 1:
            continue
        trial = np.clip(start + length * step, posterior.low, posterior.high)
        tried = posterior.forecasts(trial)
        if tried is not None and (value := posterior.log_density(trial, tried)) > best:
            point, found, best = trial, tried, value
    return point, found


def maximise(
    posterior: Posterior, point: Array, held: int = 0, rounds: int = ROUNDS
) -> tuple[Array, float, bool]:
    """The best point, its log-posterior, and whether the search converged. The first ``held`` stay 0."""
    moves = np.arange(len(point)) >= held
    posterior = replace(posterior, low=posterior.low * moves, high=posterior.high * moves)
    found = posterior.forecasts(point)
    best = posterior.log_density(point, found)
    if found is None or not moves.any():
        return point, best, True
    for _ in range(rounds):
        point, found = _climb(posterior, point, found, posterior.jacobian(point, found))
        before, best = best, posterior.log_density(point, found)
        if best - before < _NEGLIGIBLE_GAIN:
            return point, best, True
    return point, best, False


def covariance_of(posterior: Posterior, point: Array, held_covariance: Array) -> tuple[Array, Array]:
    """The covariance of the error of ``point``, and how far each half of the readings would move it.

    The first values of ``point`` were not fitted, but held. Each half is fitted with the errors linearised.

    With H the fitted values' information, prior included, their own covariance is the sandwich H⁻¹ B H⁻¹.
    B is H if the model is right, but more where stretches of the record disagree: it comes from the scatter
    of their scores. A held value that is off by δ moves the fit by −H⁻¹ I δ, with I their cross information.
    """
    found, held = posterior.forecasts(point), len(held_covariance)
    assert found is not None
    jacobian = posterior.jacobian(point, found)
    scores, information = posterior.scores_and_information(jacobian, found)
    h = information[held:, held:] + np.diag(posterior.spread[held:] ** -2)
    shifts = np.vstack([np.eye(held), -np.linalg.solve(h, information[held:, :held])])
    covariance = shifts @ held_covariance @ shifts.T
    sums = np.array([each.sum(axis=1) for each in np.array_split(scores[held:], _STRETCHES, axis=1)])
    ratios, directions = eigh(_STRETCHES * np.atleast_2d(np.cov(sums.T)), h)
    covariance[held:, held:] += directions * np.maximum(ratios, 1) @ directions.T
    linear = replace(posterior, forecasts=lambda trial: found + np.tensordot(trial - point, jacobian, 1))
    is_late = np.arange(found.shape[1]) >= found.shape[1] // 2
    halves = [replace(linear, weights=linear.weights * half) for half in (~is_late, is_late)]
    return covariance, np.array([maximise(each, point, held)[0] - point for each in halves])
