"""The rows in the moving window, and the arrival cost that stands for those before it."""

import functools
import math

import numpy as np

from wwtp._arrays import Array
from wwtp._core import numeric
from wwtp._optimisation.in_place import InPlace
from wwtp.observers._driver import History
from wwtp.observers._moving_horizon.window_problem import problem
from wwtp.observers._run import Run

# The implicit integrator takes an interval that is longer than this many of the fastest time constant.
_STIFF = 200


class Window:
    """Each node is a row. The arrival cost is a prior for node 0, from the readings before that row."""

    def __init__(self, run: Run, horizon: int, threshold: float) -> None:
        plant, n, self._run = run.plant, len(run.plant.states), run
        layout, predict, solvers, kalman = problem(plant, run.record.measured, horizon)
        self._data = np.zeros(1, layout)
        self._data["parameters"], self._data["threshold"] = run.shared.system.parameters, threshold
        self._nodes, self._jacobian = self._data["nodes"][0], numeric.compiled(plant, jacobian=True)
        self._whitening = functools.cache(functools.partial(_whitening, run.shared.r.copy()))
        # CasADi reads and writes these arrays in place. The bounds have a lower and an upper side.
        self._unknowns, self._bounds = np.zeros((horizon + 1, 2, n)), np.zeros((2, horizon + 1, 2, n))
        limits = np.zeros((2, horizon + 1, solvers[0].numel_in("lbg") // (horizon + 1)))
        limits[1, :, n:] = math.inf  # A node's n equations come before the margins of its outputs.
        self._filtered = np.zeros(n), np.zeros((n, n)), np.zeros((n, n))
        arguments = [0 * self._unknowns, self._data, *self._bounds, *limits]
        self._predicted = np.zeros(n)
        self._predict = InPlace(predict, [self._data], [self._predicted])
        self._solvers = [InPlace(each, arguments, [self._unknowns]) for each in solvers]
        self._kalman = InPlace(kalman, [self._unknowns, self._data], self._filtered)
        self.restart(0)

    def restart(self, row: int) -> None:
        """Empty the window, and take the run's estimate as the arrival cost. An empty node lasts no time."""
        shared, nodes = self._run.shared, self._nodes
        nodes[:] = 0
        nodes["guess"], nodes["scale"], nodes["inputs"] = (
            shared.x,
            self._scale(),
            self._run.record.inputs[row],
        )
        self._filtered[0][:], self._filtered[1][:] = shared.x, shared.p

    def add(self, row: int, step: History) -> bool:
        """Move on to a row, after the run's EKF ``step``. Say whether CasADi could follow the plant to it."""
        record, shared, nodes, before = self._run.record, self._run.shared, self._nodes, max(row - 1, 0)
        nodes[:-1] = nodes[1:]
        self._data["prior"], nodes["root"][0] = self._filtered[0], _root(self._filtered[1])
        span, read = record.times[row] - record.times[before], ~np.isnan(record.readings[row])
        a = self._jacobian(shared.x, record.inputs[row], shared.system.parameters)
        stiff = span * np.abs(np.linalg.eigvals(np.nan_to_num(a))).max() > _STIFF
        readings = record.readings[row], self._whitening(tuple(read))
        interval = _root(step.gathered[0]), stiff, record.inputs[before], shared.work.slope, span
        nodes[-1] = True, shared.x, self._scale(), record.inputs[row], *readings, *interval
        if not self._predict.succeeds():
            return False
        # The EKF locates switches, but CasADi may step over a short pulse. Their predictions must agree.
        bounds = shared.system.low, shared.system.high
        nodes["guess"][-1] = np.clip(self._predicted, *bounds)
        difference = np.clip(self._predicted - step.undo[0], *bounds) - shared.x
        return bool((np.abs(difference) < 0.1 * nodes["scale"][-1]).all())

    def solve(self) -> bool:
        """Write the newest state and its covariance into the run, unless the solvers fail."""
        shared, nodes = self._run.shared, self._nodes
        low, high = shared.system.low, shared.system.high
        self._bounds[0], self._bounds[1], filled = -math.inf, math.inf, nodes["filled"][:, 0] > 0
        for side, bound in zip(self._bounds, (low, high), strict=True):
            side[filled, 0] = ((bound - nodes["guess"]) / nodes["scale"])[filled]
        if not (any(solver.succeeds() for solver in self._solvers) and self._kalman.succeeds()):
            return False
        nodes["guess"] = np.clip(nodes["guess"] + nodes["scale"] * self._unknowns[:, 0], low, high)
        shared.x[:], shared.p[:] = nodes["guess"][-1], self._filtered[2]
        return True

    def _scale(self) -> Array:
        """Tolerances are in standard deviations, unless round-off would exceed them."""
        shared = self._run.shared
        return np.sqrt(np.abs(shared.p.diagonal())) + 1e-5 * np.abs(shared.x) + 1e-7 * shared.system.sizes


def _root(covariance: Array) -> Array:
    """G by columns, with G Gᵀ = covariance. Working on the correlations keeps a small state accurate."""
    sd = np.sqrt(np.abs(covariance.diagonal()))
    divisor = np.where(sd > 0, sd, 1)
    values, vectors = np.linalg.eigh(covariance / divisor / divisor[:, None])
    return (sd[:, None] * vectors * np.sqrt(np.maximum(values, 0))).ravel("F")


def _whitening(r: Array, read: tuple[bool, ...]) -> Array:
    """W by columns, with Wᵀ W = R⁻¹ for the sensors that are read. Their order does not matter."""
    block, whitening = np.ix_(read, read), np.zeros_like(r)
    sd = np.sqrt(r[block].diagonal())
    values, vectors = np.linalg.eigh(r[block] / sd / sd[:, None])
    whitening[block] = vectors / np.sqrt(values) @ vectors.T / sd
    return whitening.ravel("F")
