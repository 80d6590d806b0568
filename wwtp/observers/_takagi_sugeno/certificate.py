"""The linear matrix inequalities of a polytopic observer: solved, then checked without the solver.

Everything here is scaled: the error obeys de/dt = (A - L C) e + E d - L v, for some convex combination A of
the vertices, with errors e, drifts d and noises v all of size one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wwtp._arrays import Array

# The solver is asked for this much slack, so that its own tolerance cannot void the certificate.
_SLACK = 1e-3
_SMALLEST_P = 1e-6


class Certificate(NamedTuple):
    lyapunov: Array
    gain: Array
    gamma: float


@dataclass(frozen=True)
class Inequalities:
    vertices: Array
    sensors: Array
    drifts: Array
    decay: float
    radius: float | None

    def solve(self, gain: Array | None = None) -> Certificate | None:
        """The certificate of least gamma, for this gain if one is given. None if none passes the check."""
        m, n = self.sensors.shape
        upper = np.triu_indices(n)

        def unpack(unknowns: Array) -> tuple[Array, Array, float]:
            p = np.empty((n, n))
            p[upper] = p.T[upper] = unknowns[1 : 1 + len(upper[0])]
            return p, unknowns[-n * m :].reshape(n, m) if gain is None else p @ gain, unknowns[0]

        count = 1 + len(upper[0]) + (n * m if gain is None else 0)
        best = _minimise_first(lambda unknowns: self._conditions(*unpack(unknowns)), count)
        if best is None:
            return None
        p, y, g = unpack(best)
        if g < 0 or np.linalg.eigvalsh(p)[0] <= 0:
            return None
        found = np.linalg.solve(p, y).astype(float) if gain is None else gain
        # The slack is absolute, and would swamp a small gamma: first try with it in proportion.
        tight = min(g, max(g - _SLACK, 0.0) * (1 + _SLACK))
        # An inaccurate solution may pass the check once P and gamma are scaled up a little.
        trials = [(1.0, tight), (1.003, tight), (1.0, g), (1.003, g), (1.03, g)]
        candidates = (Certificate(k * p, found, k * float(np.sqrt(square))) for k, square in trials)
        return next(filter(self._holds, candidates), None)

    def margin(self, found: Certificate) -> float:
        """The largest eigenvalue, at any vertex, of the matrix that must be negative definite."""
        p, y = found.lyapunov, found.lyapunov @ found.gain
        return float(np.linalg.eigvalsh(self._dissipation(p, y, found.gamma**2)).max())

    def _holds(self, found: Certificate) -> bool:
        poles = np.linalg.eigvals(self.vertices - found.gain @ self.sensors)
        slow_enough = self.radius is None or np.abs(poles).max() <= 1.01 * self.radius
        return bool(slow_enough and self.margin(found) < 0)

    def _dissipation(self, p: Array, y: Array, g: float) -> Array:
        """Negative definite if dV/dt + 2 decay V + |e|² < g (|d|² + |v|²), with V = eᵀPe and Y = PL."""
        h = p @ self.vertices - y @ self.sensors
        entering = np.hstack([p @ self.drifts, -y])
        corner = h + h.mT + 2 * self.decay * p + np.eye(len(p))
        return _symmetric(corner, entering, -g * np.eye(entering.shape[1]))

    def _conditions(self, p: Array, y: Array, g: float) -> list[Array]:
        """The matrices that must be positive semidefinite."""
        dissipation = self._dissipation(p, y, g)
        matrices = [p - _SMALLEST_P * np.eye(len(p)), *(-dissipation - _SLACK * np.eye(dissipation.shape[1]))]
        if self.radius is not None:
            matrices += list(_symmetric(p, (p @ self.vertices - y @ self.sensors) / self.radius, p))
        return matrices


def _symmetric(first: Array, off: Array, last: Array) -> Array:
    """The block matrix [[first, off], [offᵀ, last]] for each vertex. A block may be common to all."""
    n, size = first.shape[-1], first.shape[-1] + last.shape[-1]
    out = np.empty((*(first.shape[:-2] or off.shape[:-2]), size, size))
    out[:, :n, :n], out[:, :n, n:], out[:, n:, :n], out[:, n:, n:] = first, off, off.mT, last
    return out


def _minimise_first(matrices: Callable[[Array], list[Array]], count: int) -> Array | None:
    """The vector of least first entry that keeps these affine matrices positive semidefinite.

    CVXPY is given their coefficients: parsing products of block matrices would take longer than solving.
    """
    import cvxpy as cp

    unknowns = cp.Variable(count)
    constraints = []
    for constant, *steps in zip(*map(matrices, np.eye(count + 1, count, -1)), strict=True):
        coefficients = (np.array(steps) - constant).reshape(count, -1).T
        matrix = cp.reshape(coefficients @ unknowns + constant.ravel(), constant.shape, "C")
        constraints.append(cp.PSD(matrix))
    # These are the steps of `solve` without its warning of an inaccurate solution, which the caller checks.
    problem = cp.Problem(cp.Minimize(unknowns[0]), constraints)
    data, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts={})
    found = chain.invert(chain.solve_via_data(problem, data), inverse).primal_vars.get(unknowns.id)
    return found if found is not None and np.isfinite(found).all() else None
