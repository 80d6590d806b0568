"""An optimal control problem as a sparse nonlinear programme, by direct collocation.

Each step has the same variables: its inputs, the states at its collocation points, and the violations of
the soft limits. All are divided by their typical sizes, and so is the objective, so that units do not matter.
The objective's size is found anew for each solve, since it may change with the state or with a tariff.
"""

import copy
import math
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np
import sympy as sp

from wwtp._arrays import Array
from wwtp._core import numeric
from wwtp._core.errors import WwtpError
from wwtp._core.model import Model, measured_expressions
from wwtp._optimisation.translation import translate
from wwtp.controllers._predictive.objective import Objective
from wwtp.controllers._predictive.solvers import Bounds, Solver, build_solvers

_MOST_VARIABLES = 50_000
_MOST_SUBSTEPS, _MODE_ERROR = 100, 1e-3
_HIGH_PRICE = 1e3  # The default price of a typical violation, against a typical cost of 1.


class Transcription:
    """``signals`` are the symbols that are neither states nor driven, with their default values."""

    def __init__(
        self,
        plant: Model,
        objective: Objective,
        limits: Mapping[str, tuple[float, float]],
        signals: Mapping[str, float],
        *,
        horizon: int,
        step: float,
        degree: int,
        substeps: int | None,
        max_iterations: int,
    ) -> None:
        self.plant, self.driven, self.signals = plant, list(limits), signals
        self.horizon, self.step, self._degree = horizon, step, degree
        self._set_limits(limits)
        start = numeric.state_vector(plant)
        self._x_size = numeric.typical_sizes(plant, start)
        self._nominal = start, self.default_inputs, list(signals.values())

        self._rates = self._function("The rate of {}", plant.states, numeric.guarded_rates(plant))
        a, b = (numeric.check_finite(each, plant.states, "The slope") for each in self._slopes(self._rates))
        self._u_size = self._input_sizes(a, b)
        self.substeps = substeps or self._enough_substeps(a)
        self._points = self.substeps * degree
        if (count := horizon * (len(limits) + self._points * len(start))) > _MOST_VARIABLES:
            raise WwtpError(
                f"A plan would have {count:,} variables, but the limit is {_MOST_VARIABLES:,}. Shorten the "
                f"horizon, use a smaller model, or lower the degree ({degree}) or substeps ({self.substeps})."
            )
        self._sides = _sides(objective)
        self._solvers = build_solvers(*self._programme(objective), horizon, max_iterations)

    def _set_limits(self, limits: Mapping[str, tuple[float, float]]) -> None:
        self._limits = np.array([limits[name] for name in self.driven]).T
        self.default_inputs = np.clip([self.plant.inputs[name] for name in self.driven], *self._limits)

    def with_limits(self, limits: Mapping[str, tuple[float, float]]) -> "Transcription":
        changed = copy.copy(self)
        changed._set_limits(limits)
        return changed

    def solver(self) -> Solver:
        low, high = self._limits / self._u_size
        counts = [len(self._x_size) * self._points, len(self._sides)]  # of states, and of violations
        low, high = np.append(low, np.repeat([-np.inf, 0], counts)), np.append(high, [np.inf] * sum(counts))
        return Solver(self._solvers, Bounds(low, high, np.repeat([0, -np.inf], counts)), self.horizon)

    def guess(self, x: Array, u: Array) -> Array:
        """One step's variables, if the states and inputs stayed as they are."""
        return np.concatenate([u / self._u_size, *[x / self._x_size] * self._points, [0] * len(self._sides)])

    def inputs(self, variables: Array) -> Array:
        return np.clip(variables[..., : len(self.driven)] * self._u_size, *self._limits)

    def states(self, variables: Array) -> Array:
        """The states at the end of each step."""
        end = len(self.driven) + self._points * len(self._x_size)
        return variables[:, end - len(self._x_size) : end] * self._x_size

    def _function(self, title: str, names: Any, expressions: Any) -> ca.Function:
        """A function of the states x, the driven inputs u and the signals w."""
        equations = {
            title.format(name): _without_poles(self.plant, each)
            for name, each in zip(names, expressions, strict=True)
        }
        return translate("f", equations, {"x": self.plant.states, "u": self.driven, "w": self.signals})

    def _slopes(self, function: ca.Function) -> list[Array]:
        """The Jacobians by x and by u, at the model's initial state and default inputs."""
        point = function.sx_in()
        jacobians = [ca.jacobian(function(*point), each) for each in point[:2]]
        return [each.full() for each in ca.Function("slopes", point, jacobians)(*self._nominal)]

    def _input_sizes(self, a: Array, b: Array) -> Array:
        """An input's default or, if that is zero, what moves a state by its size within the horizon."""
        response = np.linalg.lstsq(np.eye(len(a)) / (self.horizon * self.step) - a, b)[0]
        effect = abs(response / self._x_size[:, None]).max(axis=0)
        sizes = np.where(self.default_inputs, abs(self.default_inputs), 1 / np.where(effect, effect, 1))
        return np.minimum(sizes, self._limits[1] - self._limits[0])

    def _enough_substeps(self, a: Array) -> int:
        modes = self.step * np.linalg.eigvals(a)
        weights = np.array(ca.collocation_coeff(ca.collocation_points(self._degree, "radau"))[0]).T
        for count in range(1, _MOST_SUBSTEPS + 1):
            equations = weights[:, 1:] - (modes / count)[:, None, None] * np.eye(self._degree)
            growth = np.linalg.solve(equations, -weights[None, :, :1])[:, -1, 0]
            with np.errstate(all="ignore"):
                exact = np.exp(modes)
                if (abs(growth**count - exact) < _MODE_ERROR * np.maximum(1, abs(exact))).all():
                    return count
        raise WwtpError("The model oscillates or grows too fast for this step. Shorten it, or give substeps.")

    def _later(self, w: ca.SX, fraction: float) -> ca.SX:
        """The signals after this fraction of a step, in which only the time moves."""
        return w + ca.DM([fraction * self.step * (name == self.plant.time) for name in self.signals])

    def _defects(self, x: ca.SX, inner: ca.SX, u: ca.SX, w: ca.SX) -> list[ca.SX]:
        """For each substep's polynomial, its slope minus the model's rate at each collocation point."""
        points, defects = ca.collocation_points(self._degree, "radau"), []
        for substep, states in enumerate(ca.horzsplit(inner, self._degree)):
            slopes = ca.horzcat(x, states) @ ca.collocation_coeff(points)[0]
            for j, point in enumerate(points):
                rate = self._rates(states[:, j], u, self._later(w, (substep + point) / self.substeps))
                defects.append((slopes[:, j] - self.step / self.substeps * rate) / self._x_size)
            x = states[:, -1]  # Radau's last point is the end of the substep.
        return defects

    def _programme(self, objective: Objective) -> tuple[dict[str, ca.SX], ca.SX]:
        """The programme, whose last parameter is the objective's size, and the costs without violations."""
        n, m, soft, sides = len(self._x_size), len(self.driven), objective.soft_limits, self._sides
        costs = self._function("The {}", ["cost", "terminal cost"], [objective.cost, objective.terminal_cost])
        limited = self._function("The output {}", soft, measured_expressions(self.plant, soft))
        by_x, by_u = map(abs, self._slopes(limited))
        changes = np.nan_to_num(by_x @ self._x_size + by_u @ self._u_size, posinf=0)
        y_size = [float(changes[i]) or abs(end) or 1.0 for i, _, end in sides]
        move_price = ca.DM([objective.move_price.get(name, 0.0) for name in self.driven])

        variables = ca.SX.sym("v", m + n * self._points + len(sides), self.horizon)
        x, u, w = ca.SX.sym("x", n), ca.SX.sym("u", m), ca.SX.sym("w", len(self.signals), self.horizon)
        known, total, constraints = ca.vertcat(x, u, ca.vec(w)), 0, []
        violations = variables[m + n * self._points :, :]
        for k in range(self.horizon):
            before, u = u, variables[:m, k] * self._u_size
            inner = ca.diag(self._x_size) @ ca.reshape(variables[m : m + n * self._points, k], n, -1)
            constraints += self._defects(x, inner, u, w[:, k])
            end = (x := inner[:, -1]), u, self._later(w[:, k], 1.0)
            total += self.step * costs(*end)[0] + ca.dot(move_price, (u - before) ** 2)
            y = limited(*end)
            for j, (i, sign, limit) in enumerate(sides):
                constraints.append(sign * (y[i] - limit) / y_size[j] - violations[j, k])
        total += costs(*end)[1]

        size, penalty = ca.SX.sym("size"), 0
        for j, (i, _, _) in enumerate(sides):
            price = objective.violation_price.get([*soft][i])
            weight = _HIGH_PRICE if price is None else price * self.step * y_size[j] / size
            penalty += weight * ca.sum2(violations[j, :])
        programme = {"x": ca.vec(variables), "p": ca.vertcat(known, size), "f": total / size + penalty}
        return programme | {"g": ca.vertcat(*constraints)}, total


def _sides(objective: Objective) -> list[tuple[int, int, float]]:
    """Each finite side of a soft limit: the number of that limit, -1 or 1 for low or high, and its value."""
    return [
        (i, sign, end)
        for i, ends in enumerate(objective.soft_limits.values())
        for sign, end in zip((-1, 1), ends, strict=True)
        if math.isfinite(end)
    ]


def _without_poles(plant: Model, expression: sp.Expr) -> sp.Expr:
    """In each denominator, a state that cannot be negative counts as zero wherever it is below zero.

    A collocation point may overshoot, and beyond the pole of x / (K + x) the equations have false solutions.
    """
    floored = [plant.symbols[name] for name in plant.states if plant.bounds.get(name, (-1,))[0] >= 0]
    held = {state: sp.Max(state, 0, evaluate=False) for state in floored}
    divisors = [power for power in expression.atoms(sp.Pow) if power.exp.is_negative]
    return expression.xreplace({power: power.base.xreplace(held) ** power.exp for power in divisors})
