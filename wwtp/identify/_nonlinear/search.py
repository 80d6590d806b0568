"""The search for a nonlinear model's least-squares coefficients."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from wwtp._arrays import Array, Mask
from wwtp._core.errors import WwtpError
from wwtp.identify._regression.qr import EPSILON, pseudo_inverse, r_factor

# The loosest tolerance of a search. A noisier model gets longer differences, but no looser tolerance.
TOLERANCE = 1e-10
# A coefficient below this fraction of its typical size has lost digits to that size.
_FAR_BELOW = 1e-4


@dataclass(frozen=True)
class Problem:
    """Bring ``model(values)`` close to ``target``. Both are already weighted.

    ``typical`` is the size of each coefficient, which frees the search from units, and ``precision``
    is the relative error with which the model is computed. ``nuisance`` counts unknowns that the model
    fits within itself, each of which costs a degree of freedom.
    """

    model: Callable[[Array], Array]
    target: Array
    low: Array
    high: Array
    typical: Array
    precision: float = EPSILON
    nuisance: int = 0

    @property
    def tolerance(self) -> float:
        return min(self.precision, TOLERANCE)

    def cost(self, values: Array) -> float:
        with np.errstate(all="ignore"):
            return float(np.nan_to_num(np.sum((self.model(values) - self.target) ** 2), nan=np.inf))

    def jacobian(self, values: Array, model: Callable[[Array], Array] | None = None) -> Array:
        """The Jacobian of the model, or of another with the same coefficients, by differences."""
        model = model or self.model
        with np.errstate(all="ignore"):
            centre = model(values)
            return np.column_stack([self._derivative(model, values, centre, j) for j in range(len(values))])

    def _derivative(self, model: Callable[[Array], Array], values: Array, centre: Array, j: int) -> Array:
        """(f(v + h) − f(v − h)) / 2h along coefficient j. One-sided at a bound or where f is not finite."""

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
            curvature = np.linalg.norm((above - 2 * centre + below)[known]) if central else 0.0
            drowned = change < 0.1 * noise / math.sqrt(self.precision) and curvature <= 100 * noise
            if drowned and step < longest:
                step = min(1000 * step, longest)  # A coefficient near zero: the change drowns in rounding.
            elif curvature > 0.01 * change + 100 * noise and step > 1e3 * EPSILON * abs(values[j]):
                step = longest = step / 100  # A coefficient far from zero: the step skips over detail.
            else:
                break
        if change <= 10 * noise:
            return 0 * centre
        return (above - below) / (right - left)


@dataclass(frozen=True)
class Solution:
    """Where a search ended. ``root @ root.T`` is the covariance for noise of variance 1."""

    problem: Problem
    values: Array
    residual_sum: float
    root: Array
    no_effect: Mask
    undetermined: Mask
    on_bound: Mask
    converged: bool

    @property
    def well_determined(self) -> bool:
        return self.converged and not self.undetermined.any()

    @property
    def degrees_of_freedom(self) -> int:
        return len(self.problem.target) - len(self.values) - self.problem.nuisance

    @property
    def variance(self) -> float:
        return self.residual_sum / self.degrees_of_freedom

    @property
    def covariance(self) -> Array:
        covariance = self.variance * self.root @ self.root.T
        covariance[self.undetermined] = covariance[:, self.undetermined] = np.nan
        covariance[self.undetermined, self.undetermined] = np.inf
        return covariance

    def standard_errors(self, model: Callable[[Array], Array]) -> Array:
        """The standard errors of a model's values, by the delta method: √diag(J covariance Jᵀ)."""
        jacobian = self.problem.jacobian(self.values, model)
        return np.linalg.norm(jacobian @ self.root, axis=1) * math.sqrt(self.variance)


def bounds_and_sizes(start: Mapping[str, float], bounds: Mapping[str, tuple[float, float]]) -> list[Array]:
    """A problem's ``low``, ``high`` and ``typical``, from initial estimates and bounds by name."""
    low, high = np.array([bounds.get(name, (-np.inf, np.inf)) for name in start], dtype=float).T
    for (name, value), least, most in zip(start.items(), low, high, strict=True):
        if not least <= value <= most:
            raise WwtpError(
                f"{name!r} starts at {value:g}, outside its bounds [{least:g}, {most:g}]. Start within them."
            )
    sizes = np.abs(list(start.values()))
    return [low, high, np.where(sizes > 0, sizes, np.where(np.isfinite(high - low), high - low, 1.0))]


def search(problem: Problem, start: Array, *, evaluations: int = 2000, retry: bool = True) -> Solution:
    """Run SciPy's trust-region solver, and again in more careful ways if it ends badly."""
    with np.errstate(all="ignore"):
        if not np.isfinite(problem.model(start)).all():
            raise WwtpError(
                "The model is not finite at the starting values. Look for a division by zero, an overflow, "
                "or a root or logarithm of a negative number, and choose another start."
            )
        best = _trust_region(problem, start, evaluations, 1.0, False)
        if retry and (unfelt := best.no_effect & (problem.typical < _FAR_BELOW)).any():
            # A start next to zero may be too small to have an effect. Search as from a start at zero.
            zeroed = np.clip(np.where(unfelt, 0.0, start), problem.low, problem.high)
            if problem.cost(zeroed) <= 2 * problem.cost(start):
                wider = replace(problem, typical=np.where(unfelt, 1.0, problem.typical))
                if not (other := search(wider, zeroed, evaluations=evaluations)).no_effect[unfelt].all():
                    return other
        if retry and best.converged and best.undetermined.any():
            # Another search cannot help with coefficients that were undetermined at the start already.
            _, at_start = _covariance_root(problem, r_factor(problem.jacobian(start)))
            retry = bool((best.undetermined & ~at_start).any())
        # A long first step can land on a plateau. Try a smaller trust region, then scaling by the Jacobian.
        for radius, rescale in ((0.01, False), (1.0, True)):
            if best.well_determined or not retry:
                break
            other = _trust_region(problem, start, evaluations, radius, rescale)
            if other.residual_sum < best.residual_sum * (1 + 1e-9 if other.well_determined else 1 - 1e-9):
                best = other
        if (np.abs(best.values) < _FAR_BELOW * problem.typical).any():
            # The start misled about a size, unless the coefficient is as good as zero to the model.
            reach = np.linalg.norm(problem.target) / np.linalg.norm(problem.jacobian(best.values), axis=0)
            sizes = np.maximum(np.abs(best.values), reach)
            if (shrunk := (sizes > 0) & (sizes < _FAR_BELOW * problem.typical)).any():
                rescaled = replace(problem, typical=np.where(shrunk, sizes, problem.typical))
                return search(rescaled, best.values, evaluations=evaluations, retry=False)
    return best


def _covariance_root(problem: Problem, r: Array) -> tuple[Array, Mask]:
    """`pseudo_inverse` of the Jacobian's R factor, with a rank tolerance that suits finite differences."""
    return pseudo_inverse(r, max(10 * math.sqrt(problem.tolerance), problem.precision ** (2 / 3)))


def _trust_region(problem: Problem, start: Array, evaluations: int, radius: float, rescale: bool) -> Solution:
    from scipy.optimize import least_squares

    # SciPy takes the first trust radius from the norm of the start, so the start is shifted to ones.
    unit, origin = radius * problem.typical, np.ones(len(start))
    size = 1e-8 * (np.linalg.norm(problem.target) or 1.0)

    def values_at(point: Array) -> Array:
        return np.clip(start + (point - origin) * unit, problem.low, problem.high)

    result = least_squares(
        lambda point: (problem.model(values_at(point)) - problem.target) / size,
        origin,
        jac=lambda point: problem.jacobian(values_at(point)) * unit / size,
        bounds=(origin + (problem.low - start) / unit, origin + (problem.high - start) / unit),
        x_scale="jac" if rescale else 1.0,
        ftol=10 * problem.tolerance,
        xtol=10 * problem.tolerance,
        gtol=10 * EPSILON,
        max_nfev=evaluations,
    )
    return _polish(problem, values_at(result.x), result.jac * size / unit, finished=result.status > 0)


def _polish(problem: Problem, values: Array, jacobian: Array, finished: bool) -> Solution:
    """Take a last Gauss-Newton step, min ‖J step − residuals‖ within the bounds, and test for a minimum."""
    from scipy.optimize import lsq_linear

    residuals = problem.target - problem.model(values)
    r = r_factor(jacobian, residuals)
    left, right, cost = r[:-1, :-1], r[:-1, -1], float(residuals @ residuals)
    lengths = np.linalg.norm(left, axis=0)
    root, undetermined = _covariance_root(problem, left)

    free, trial = ~undetermined, values.copy()
    predicted_fall = 0.0
    if cost > 0 and free.any():
        unit = math.sqrt(cost) / lengths[free]
        room = ((problem.low - values)[free] / unit, (problem.high - values)[free] / unit)
        step = lsq_linear(left[:, free] / lengths[free], right / math.sqrt(cost), room, method="bvls")
        ends = [problem.low[free], problem.high[free]]
        trial[free] = np.select(
            [step.active_mask < 0, step.active_mask > 0], ends, values[free] + step.x * unit
        )
        predicted_fall = float(right @ right - 2 * step.cost * cost)
    rounding = max(problem.tolerance, 10 * problem.precision**2) * float(problem.target @ problem.target)
    # At a minimum, a further step would move the coefficients by far less than a standard error.
    at_minimum = predicted_fall <= max(cost / (len(residuals) - len(values)), rounding)
    if at_minimum and (trial_cost := problem.cost(trial)) <= cost * (1 + 1e-9) + rounding * problem.tolerance:
        values, cost = trial, trial_cost
    near = math.sqrt(problem.tolerance) * np.maximum(np.abs(values), _FAR_BELOW * problem.typical)
    gap = np.minimum(values - problem.low, problem.high - values)
    # A gap that the data resolve is real, however small it is.
    unresolved = 0.01 * math.sqrt(cost) + 100 * problem.precision * np.linalg.norm(problem.target)
    on_bound = (gap <= near) & (gap * lengths <= unresolved)
    converged = finished and at_minimum
    return Solution(problem, values, cost, root, lengths == 0, undetermined, on_bound, converged)
