"""The Kalman filter whose gain comes from the algebraic Riccati equation at each estimate."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from wwtp._analysis.observability import hidden_states, revealed
from wwtp._arrays import Array, Indices
from wwtp._compiled.integrate import COVARIANCE, STEP_VANISHED, advance
from wwtp._compiled.kernel import call, inlined, inner
from wwtp._compiled.linalg import add, all_finite, assign, factor, fill, multiply, solve, transpose
from wwtp._core.errors import WwtpError
from wwtp._core.model import Model
from wwtp._core.names import Values
from wwtp.observers._estimate import Estimate
from wwtp.observers._kalman import ekf
from wwtp.observers._kalman.covariance import JACOBIAN, NOISE, TRANSITION, carry, discretize
from wwtp.observers._run import Method, Run, filter_run
from wwtp.observers._steps import Shared, correct, forecast
from wwtp.observers._uncertainty import Covariance, Uncertainty


def frozen_ekf(
    plant: Model,
    data: pd.DataFrame,
    *,
    measurement_sd: Values | None = None,
    initial: Values | None = None,
    process_sd: Values | None = None,
    process_covariance: Covariance = None,
    measurement_covariance: Covariance = None,
    between: str = "hold",
    keep_covariance: bool = False,
) -> Estimate:
    """Estimate the states with the steady-state Kalman gain of the model linearised at each estimate.

    This "frozen" extended Kalman filter (EKF) is the Galați report's filter, adapted to sampled data. The
    covariance is not propagated. At each row, the filter solves the algebraic Riccati equation for the
    record's typical step, with each sensor weighted by how often it is read. It therefore takes no prior
    covariance, and its standard deviations do not reflect a poor initial estimate or a gap in the data. As
    the step shrinks, its gain tends to the gain from ``control.lqe``.

    Parameters
    ----------
    plant, data, measurement_sd, initial, process_sd, process_covariance, measurement_covariance
        As for `ekf`. Some state must have process noise.
    between, keep_covariance
        As for `ekf`.

    Returns
    -------
    Estimate
    """
    uncertainty = Uncertainty(
        None, process_sd, measurement_sd, None, process_covariance, measurement_covariance
    )
    return filter_run(METHOD, plant, data, initial, uncertainty, between).finish(keep_covariance)


class FrozenEKF(NamedTuple):
    kalman: ekf.EKF
    step: float
    precision: Array  # R⁻¹, weighted by how often each sensor is read.
    spare: Array

    @inlined
    def predict(self, shared: Shared, span: float) -> int:
        """Integrate dx/dt = f(x, u) alone."""
        return advance(shared.system, shared.work, shared.x, span)

    @inner
    def forecast(self, shared: Shared, u: Array) -> int:
        """As the EKF does, once P solves P = Φ P (I + Cᵀ R⁻¹ C P)⁻¹ Φᵀ + N for the plant frozen at x."""
        system, m, c, information = shared.system, self.kalman.matrices, shared.c, self.spare[5]
        call(self.kalman.jacobian, shared.x, u, system.parameters, m[JACOBIAN])
        call(self.kalman.sensor_jacobian, shared.x, u, system.parameters, c)
        if not (all_finite(m[JACOBIAN]) and all_finite(c)):
            return STEP_VANISHED
        fill(information, 0.0)
        for i in range(len(information)):
            for k in range(len(c)):
                for other in range(len(c)):
                    add(information[i], c[other, i] * self.precision[other, k], c[k])
        discretize(shared.q, system.sizes, m, self.step)
        assign(shared.p, m[NOISE])
        if not _solve_riccati(
            m[TRANSITION], information, shared.p, self.spare, shared.work.pivots, system.sizes
        ):
            return COVARIANCE
        return forecast(self.kalman, shared, u)

    @inlined
    def correct(self, shared: Shared, row: int) -> tuple[int, float, float]:
        return correct(self.kalman, shared, row)


def _build(run: Run) -> FrozenEKF:
    record, r, step = run.record, run.shared.r, run.record.usual_step()
    if not run.shared.q.any():
        raise WwtpError(
            "With no process noise the steady-state gain is zero. Give process_sd for some state."
        )
    if np.isnan(step):
        raise WwtpError("This filter needs readings at two or more times. Give more rows, or use ekf.")
    read, precision = ~np.isnan(record.readings), np.zeros_like(r)
    moments = len(np.unique(record.times[read.any(axis=1)]))
    for pattern, count in pd.DataFrame(read).value_counts().items():
        together = np.ix_(pattern, pattern)
        precision[together] += np.linalg.inv(r[together]) * count / moments
    return FrozenEKF(ekf.build(run), step, precision, np.zeros((6, *run.shared.p.shape)))


def _review(run: Run, status: int, time: float) -> None:
    if status == COVARIANCE:
        raise WwtpError(
            f"The algebraic Riccati equation has no solution at {run.record.moment(run.plant, time)[1]}: "
            "a state that does not decay by itself is unobservable. Add a sensor, or use ekf."
        )
    if not status:
        _check_stabilising(run)


METHOD = Method("frozen EKF", _build, review=_review)


def _check_stabilising(run: Run) -> None:
    """States, or combinations of them, that no noise reaches get no gain, so they must not grow."""
    a, gathered = run.steps.kalman.matrices[JACOBIAN], np.diag(run.steps.kalman.matrices[NOISE])
    sd = np.sqrt(np.where(gathered > 0, gathered, run.shared.system.sizes**2))
    reached = revealed(a.T, run.shared.q, 1 / sd)  # Reachability is the dual of observability.
    certain = null_space(reached.T @ reached, rcond=0.5)
    block = certain.T @ (a * sd / sd[:, None]) @ certain
    if np.linalg.eigvals(block).real.max(initial=0) > 1e-6 * np.abs(block).max(initial=0):
        involved = hidden_states(run.plant, reached)
        listed = ("a combination of " if len(involved) > len(block) else "") + ", ".join(involved)
        raise WwtpError(
            f"No process noise reaches {listed}, so the steady-state gain leaves an unstable mode "
            "uncorrected. Give process_sd for those states, or use ekf."
        )


@inner
def _solve_riccati(a: Array, g: Array, p: Array, spare: Array, pivots: Indices, sizes: Array) -> bool:
    """Solve P = A P (I + G P)⁻¹ Aᵀ + N, given N in ``p``. Each round doubles the steps covered.

    With W = (I + P G)⁻¹, a round is P ← P + A W P Aᵀ, G ← G + Aᵀ G W A and A ← A W A.
    """
    n = len(p)
    factors, solved, moved, product, other = spare[0], spare[1], spare[2], spare[3], spare[4]
    for _ in range(60):
        multiply(p, g, factors)
        for i in range(n):
            factors[i, i] += 1.0
        factor(factors, pivots)
        transpose(a, other)
        assign(solved, p)
        for i in range(n):
            solve(factors, pivots, solved[i])  # The rows of W P, which is symmetric.
            solve(factors, pivots, other[i])
        transpose(other, moved)  # W A
        settled = True
        for i in range(n):
            settled &= abs(solved[i, i]) < 1e200
        carry(a, p, solved, product)
        for i in range(n):
            settled &= solved[i, i] - p[i, i] <= 1e-12 * p[i, i] + 1e-40 * sizes[i] ** 2
        assign(p, solved)
        if settled:
            return True
        multiply(g, moved, product)
        transpose(a, other)
        multiply(other, product, solved)
        add(g, 1.0, solved)
        multiply(a, moved, product)
        assign(a, product)
    return False
