"""The search for a nonlinear model's least-squares coefficients."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from wwtp._core.errors import WwtpError
from wwtp.identify._observations import Array, Mask
from wwtp.identify._regression.qr import EPSILON, pseudo_inverse, triangle

FINE = 1e-10  # A rougher model needs longer differences, but is searched and judged no less strictly.


@dataclass(frozen=True)
class Problem:
    """Bring ``model(values)`` close to ``target``. Both are already weighted.

    ``typical`` is the size of each coefficient, which frees the search from units, and ``precision``
    is the relative error with which the model is computed.
    """

    model: Callable[[Array], Array]
    target: Array
    low: Array
    high: Array
    typical: Array
    precision: float = EPSILON

    def cost(self, values: Array) -> float:
        with np.errstate(all="ignore"):
            return float(np.nan_to_num(np.sum((self.model(values) - self.target) ** 2), nan=np.inf))

    def slopes(self, values: Array, model: Callable[[Array], Array] | None = None) -> Array:
        """The Jacobian of the model, or of another with the same coefficients, by differences."""
        model = model or self.model
        with np.errstate(all="ignore"):
            centre = model(values)
            return np.column_stack([self._slope(model, values, centre, j) for j in range(len(values))])

    def _slope(self, model: Callable[[Array], Array], values: Array, centre: Array, j: int) -> Array:
        def moved(to: float) -> tuple[float, Array]:
            trial = values.copy()
            trial[j] = np.clip(to, self.low[j], self.high[j])
            result = centre if trial[j] == values[j] else model(trial)
            return (trial[j], result) if (np.isfinite(result) >= known).all() else (values[j], centre)

        known = np.isfinite(centre)
        share, noise = self.precision ** (1 / 3), self.precision * np.linalg.norm(centre[known])
        step = share * (abs(values[j]) or self.typical[j])
        longest = min(100 * share, 0.5) * max(abs(values[j]), self.typical[j])
        for _ in range(6):
            (left, below), (right, above) = moved(values[j] - step), moved(values[j] + step)
            change = np.linalg.norm((above - below)[known])
            central = (left, right) == (values[j] - step, values[j] + step)
            bend = np.linalg.norm((above - 2 * centre + below)[known]) if central else 0.0
            if change < 0.1 * noise / math.sqrt(self.precision) and bend <= 100 * noise and step < longest:
                step = min(1000 * step, longest)  # A coefficient near zero: the change drowns in rounding.
            elif bend > 0.01 * change + 100 * noise and step > 1e3 * EPSILON * abs(values[j]):
                step = longest = step / 100  # A coefficient far from zero: the step skips over detail.
            else:
                break
        if change <= 10 * noise:
            return 0 * centre
        return (above - below) / (right - left)


@dataclass(frozen=True)
class Solution:
    """Where a search ended. ``root @ root.T`` is the covariance for noise of variance 1."""

    values: Array
    residual_sum: float
    root: Array
    idle: Mask
    undetermined: Mask
    on_bound: Mask
    converged: bool

    @property
    def sound(self) -> bool:
        return self.converged and not self.undetermined.any()

    def covariance(self, variance: float) -> Array:
        covariance = variance * self.root @ self.root.T
        covariance[self.undetermined] = covariance[:, self.undetermined] = np.nan
        covariance[self.undetermined, self.undetermined] = np.inf
        return covariance


def search(problem: Problem, start: Array, *, evaluations: int = 2000, retry: bool = True) -> Solution:
    """Run SciPy's trust-region solver, and again in more careful ways if it ends badly."""
    with np.errstate(all="ignore"):
        if not np.isfinite(problem.model(start)).all():
            raise WwtpError(
                "The model is not finite at the starting values. Look for a division by zero, an overflow, "
                "or a root or logarithm of a negative number, and choose another start."
            )
        best = _descend(problem, start, evaluations, 1.0, False)
        if retry and best.converged and best.undetermined.any():
            # Coefficients that were as undetermined at the start are not the search's fault.
            retry = bool((best.undetermined & ~_judge(problem, triangle(problem.slopes(start)))[1]).any())
        # A long first step can land on a plateau, where some coefficient no longer matters.
        for reach, by_slopes in ((0.01, False), (1.0, True)):
            if best.sound or not retry:
                break
            other = _descend(problem, start, evaluations, reach, by_slopes)
            if other.residual_sum < best.residual_sum * (1 + 1e-9 if other.sound else 1 - 1e-9):
                best = other
    return best


def _judge(problem: Problem, r: Array) -> tuple[Array, Mask]:
    """The covariance's root and the undetermined coefficients, as far as differences can tell."""
    return pseudo_inverse(r, max(10 * math.sqrt(min(problem.precision, FINE)), problem.precision ** (2 / 3)))


def _descend(problem: Problem, start: Array, evaluations: int, reach: float, by_slopes: bool) -> Solution:
    from scipy.optimize import least_squares

    # The solver's first step is as long as its start, so it starts at 1 in units of the step we allow.
    unit, origin = reach * problem.typical, np.ones(len(start))
    size = 1e-8 * (np.linalg.norm(problem.target) or 1.0)

    def values_at(point: Array) -> Array:
        return np.clip(start + (point - origin) * unit, problem.low, problem.high)

    result = least_squares(
        lambda point: (problem.model(values_at(point)) - problem.target) / size,
        origin,
        jac=lambda point: problem.slopes(values_at(point)) * unit / size,
        bounds=(origin + (problem.low - start) / unit, origin + (problem.high - start) / unit),
        x_scale="jac" if by_slopes else 1.0,
        ftol=10 * min(problem.precision, FINE),
        xtol=10 * min(problem.precision, FINE),
        gtol=10 * EPSILON,
        max_nfev=evaluations,
    )
    return _examine(problem, values_at(result.x), result.jac * size / unit, finished=result.status > 0)


def _examine(problem: Problem, values: Array, slopes: Array, finished: bool) -> Solution:
    """Take a last Gauss-Newton step, which lands exactly on any bound, and judge the end point."""
    from scipy.optimize import lsq_linear

    residuals = problem.target - problem.model(values)
    r = triangle(slopes, residuals)
    left, right, cost = r[:-1, :-1], r[:-1, -1], float(residuals @ residuals)
    lengths = np.linalg.norm(left, axis=0)
    root, undetermined = _judge(problem, left)

    free, trial = ~undetermined, values.copy()
    promised = 0.0
    if cost > 0 and free.any():
        unit = math.sqrt(cost) / lengths[free]
        room = ((problem.low - values)[free] / unit, (problem.high - values)[free] / unit)
        step = lsq_linear(left[:, free] / lengths[free], right / math.sqrt(cost), room, method="bvls")
        ends = [problem.low[free], problem.high[free]]
        trial[free] = np.select(
            [step.active_mask < 0, step.active_mask > 0], ends, values[free] + step.x * unit
        )
        promised = float(right @ right - 2 * step.cost * cost)
    fine = min(problem.precision, FINE)
    rounding = max(fine, 10 * problem.precision**2) * float(problem.target @ problem.target)
    # At a minimum, a further step would move the coefficients by far less than a standard error.
    at_minimum = promised <= max(cost / (len(residuals) - len(values)), rounding)
    if at_minimum and (trial_cost := problem.cost(trial)) <= cost * (1 + 1e-9) + rounding * fine:
        values, cost = trial, trial_cost
    near = math.sqrt(fine) * np.maximum(np.abs(values), 1e-4 * problem.typical)
    on_bound = np.minimum(values - problem.low, problem.high - values) <= near
    return Solution(values, cost, root, lengths == 0, undetermined, on_bound, finished and at_minimum)
