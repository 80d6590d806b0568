"""The linear matrix inequalities of a polytopic observer: solved, then checked without the solver.

Everything here is scaled: the error obeys de/dt = (A - L C) e + E d - L v, for some blend A of the
vertices, with errors, drifts d and noises v all of size one.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from wwtp._compiled.kernel import Array

# The solver is asked for this much slack, so that its own tolerance cannot void the certificate.
_SLACK = 1e-3
_SMALLEST_P = 1e-6
_ADDED_EACH_ROUND = 12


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
        """The certificate of least gamma, for this gain if one is given. None if none passes the check.

        Few vertices bind at the optimum. So it starts with two and adds the most violated, which gives
        the same optimum several times faster than posing them all.
        """
        chosen = {0, len(self.vertices) - 1}
        while (found := self._solve_at(sorted(chosen), gain)) is not None:
            excess = np.maximum(self.margins(found) / _SLACK + 0.9, self._speeds(found) - 1.001)
            worst = [int(i) for i in np.argsort(-excess) if excess[i] > 0 and i not in chosen]
            if not worst:
                return found if self._holds(found) else None
            chosen.update(worst[:_ADDED_EACH_ROUND])
        return None

    def margins(self, found: Certificate) -> Array:
        """At each vertex, the largest eigenvalue of the matrix that must be negative definite."""
        p, y = found.lyapunov, found.lyapunov @ found.gain
        blocks = [self._dissipation(np.block, a, p, y, found.gamma**2) for a in self.vertices]
        return np.linalg.eigvalsh(blocks)[:, -1]

    def _holds(self, found: Certificate) -> bool:
        poles = np.linalg.eigvals(self.vertices - found.gain @ self.sensors)
        slow_enough = self.radius is None or np.abs(poles).max() <= 1.01 * self.radius
        return bool(slow_enough and self.margins(found).max() < 0)

    def _speeds(self, found: Certificate) -> Array:
        """The norm of each vertex's error dynamics in the metric of P, over the radius allowed."""
        if self.radius is None:
            return np.zeros(len(self.vertices))
        root = np.linalg.cholesky(found.lyapunov).T
        loops = root @ (self.vertices - found.gain @ self.sensors) @ np.linalg.inv(root)
        return np.linalg.norm(loops, 2, axis=(1, 2)) / self.radius

    def _dissipation(self, block: Callable[..., Any], a: Array, p: Any, y: Any, g: Any) -> Any:
        """Negative definite if dV/dt + 2 decay V + |e|² < g (|d|² + |v|²), with V = eᵀPe and Y = PL."""
        h = p @ a - y @ self.sensors
        entering = block([[p @ self.drifts, -y]]) if self.drifts.size else -y
        corner = h + h.T + 2 * self.decay * p + np.eye(len(a))
        return block([[corner, entering], [entering.T, -g * np.eye(entering.shape[1])]])

    def _solve_at(self, chosen: list[int], gain: Array | None) -> Certificate | None:
        import cvxpy as cp

        m, n = self.sensors.shape
        p, g = cp.Variable((n, n), symmetric=True), cp.Variable()
        y = cp.Variable((n, m)) if gain is None else p @ gain
        constraints = [p >> _SMALLEST_P * np.eye(n)]
        for a in self.vertices[chosen]:
            matrix = self._dissipation(cp.bmat, a, p, y, g)
            constraints.append(matrix << -_SLACK * np.eye(matrix.shape[0]))
            if self.radius is not None:
                h = (p @ a - y @ self.sensors) / self.radius
                constraints.append(cp.bmat([[p, h], [h.T, p]]) >> 0)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")  # The check decides.
            try:
                cp.Problem(cp.Minimize(g), constraints).solve(solver=cp.CLARABEL)
            except cp.SolverError:
                return None
        if p.value is None or not np.isfinite(p.value).all() or np.linalg.eigvalsh(p.value)[0] <= 0:
            return None
        found = np.linalg.solve(p.value, y.value) if gain is None else gain
        return Certificate(p.value, found, float(np.sqrt(max(g.value, 0.0))))
