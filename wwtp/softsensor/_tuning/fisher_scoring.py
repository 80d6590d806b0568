"""The likelihood of a filter's forecasts, and its maximum by Fisher's method of scoring.

Scoring takes the Fisher information from the same runs as the gradient, so it needs a few tens of runs of the
filter where a general optimiser needs several hundred.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from wwtp._compiled.kernel import Array

# Each reading's error, and the logarithm of its expected deviation; None where the filter diverged.
Forecasts = tuple[Array, Array] | None

_DIFFERENCE = 0.02  # Of the finite differences: far above the integrator's error.
_LONGEST_STEP = 1.5
_NEGLIGIBLE_GAIN, _NEGLIGIBLE_GAIN_A_READING = 0.5, 5e-4
_CLEAR = 3.0  # Standard errors.


def log_likelihood(errors: Array, log_sd: Array, limit: float) -> float:
    """Gaussian, with each outlier's deviation raised until it lies at ``limit``."""
    squares = (errors * np.exp(-log_sd)) ** 2
    raised = np.maximum(squares / limit**2, 1)
    return -float(np.sum(log_sd + (np.log(2 * np.pi * raised) + squares / raised) / 2))


@dataclass(frozen=True)
class Problem:
    """Values to find, with a Gaussian prior of deviation ``spread`` about zero, within bounds."""

    forecasts: Callable[[Array], Forecasts]
    spread: Array
    low: Array
    high: Array
    limit: float

    def log_posterior(self, point: Array, found: Forecasts) -> float:
        if found is None:
            return -np.inf
        return log_likelihood(*found, self.limit) - np.sum((point / self.spread) ** 2) / 2

    def gradient_and_information(self, point: Array, errors: Array, log_sd: Array) -> tuple[Array, Array]:
        """g = Σ (z² − 1) ∇log σ − z ∇e/σ and I = Σ ∇e ∇eᵀ/σ² + 2 ∇log σ ∇log σᵀ, plus the prior's."""
        d_errors, d_log_sd = np.zeros((2, len(point), len(errors)))
        for i, direction in enumerate(np.eye(len(point))):
            if self.low[i] == self.high[i]:
                continue
            h = _DIFFERENCE if point[i] + _DIFFERENCE <= self.high[i] else -_DIFFERENCE
            if near := self.forecasts(point + h * direction):
                d_errors[i], d_log_sd[i] = (near[0] - errors) / h, (near[1] - log_sd) / h
        precision = np.exp(-log_sd)
        root_weight = 1 / np.maximum(np.abs(errors) * precision / self.limit, 1)
        normalised = errors * precision * root_weight
        d_errors *= precision * root_weight
        gradient = d_log_sd @ (normalised**2 - 1) - d_errors @ normalised - point / self.spread**2
        return gradient, d_errors @ d_errors.T + 2 * d_log_sd @ d_log_sd.T + np.diag(self.spread**-2)


def _step(problem: Problem, point: Array, gradient: Array, information: Array) -> Array:
    """Newton's step for the values that no bound holds, damped until it is short enough to trust."""
    free = ~(((point <= problem.low) & (gradient < 0)) | ((point >= problem.high) & (gradient > 0)))
    step, damping = np.zeros(len(point)), 0.0
    while True:
        matrix = information[np.ix_(free, free)] + damping * np.eye(free.sum())
        step[free] = np.linalg.solve(matrix, gradient[free])
        if not np.abs(step).max() > _LONGEST_STEP:
            return step
        damping = 2 * damping + 0.5


def maximise(problem: Problem, point: Array, rounds: int) -> tuple[Array, Array, bool]:
    """The best point, its covariance, and whether the search had settled within ``rounds``."""
    found = problem.forecasts(point)
    best, covariance = problem.log_posterior(point, found), np.diag(problem.spread**2)
    for _ in range(rounds):
        if found is None:
            break
        negligible = max(_NEGLIGIBLE_GAIN, _NEGLIGIBLE_GAIN_A_READING * len(found[0]))
        gradient, information = problem.gradient_and_information(point, *found)
        covariance = np.linalg.inv(information).astype(float)
        step, start, before = _step(problem, point, gradient, information), point, best
        for length in (1.0, 2.0, 0.4, 0.1):
            # Line search: try twice the length if the full step gained, and shorter ones if it did not.
            if length < 1 if best > before else length > 1:
                continue
            trial = np.clip(start + length * step, problem.low, problem.high)
            tried = problem.forecasts(trial)
            if (value := problem.log_posterior(trial, tried)) > best:
                point, found, best = trial, tried, value
        if best - before < negligible:
            return point, covariance, True
    return point, covariance, False


def simplified(
    point: Array, covariance: Array, optional: NDArray[np.bool_]
) -> tuple[Array, NDArray[np.bool_]]:
    """Set to zero, least clear first, the ``optional`` values that are not clearly anything else.

    Return the point, with the other values moved to make up for it, and which were set to zero.
    """
    dropped = np.zeros(len(point), dtype=bool)
    while len(left := np.flatnonzero(optional & ~dropped)):
        z_squared = point[left] ** 2 / np.maximum(np.diag(covariance)[left], 1e-300)
        if z_squared.min() > _CLEAR**2:
            break
        i = left[np.argmin(z_squared)]
        coupling = covariance[i] / covariance[i, i]
        point, covariance = point - coupling * point[i], covariance - np.outer(coupling, covariance[i])
        dropped[i] = True
    return np.where(dropped, 0.0, point), dropped
