"""The Kalman filter whose gain comes from the algebraic Riccati equation at each estimate."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.linalg import null_space

from wwtp._analysis.observability import hidden_states, revealed
from wwtp._compiled.integrate import COVARIANCE, REACHED, STEP_VANISHED, advance, load_span
from wwtp._compiled.kernel import Array, call, inner, kernel
from wwtp._compiled.linalg import all_finite, assign, factor, multiply, solve
from wwtp._compiled.steppers import System, Workspace
from wwtp._compiled.views import view
from wwtp._core.errors import WwtpError
from wwtp._core.model import Model
from wwtp._core.names import Values
from wwtp._core.timeline import moment
from wwtp.observers._estimate import Estimate
from wwtp.observers._kalman.correction import Filter, Outputs, Scratch, correct
from wwtp.observers._kalman.covariance import MEAN_SLOPES, NOISE, TRANSITION, carry, discretize
from wwtp.observers._kalman.filtering import Filtering
from wwtp.observers._kalman.uncertainty import Covariance, Uncertainty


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
    """Estimate the states with the steady-state Kalman gain of the plant frozen at each estimate.

    This is the Galați report's filter, for sampled data. The covariance is not carried along: at
    each row it solves the algebraic Riccati equation for the record's typical step, with each
    sensor weighted by how often it is read. So it has no prior covariance, and its deviations know
    nothing of a bad start or a gap. As the step shrinks, its gain tends to that of ``control.lqe``.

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
    run = Filtering(plant, data, initial, uncertainty, between, keep_covariance)
    record = run.record
    if not run.parts.process_variance.any():
        raise WwtpError(
            "With no process noise the steady-state gain is zero. Give process_sd for some state."
        )
    read = ~np.isnan(record.readings)
    steps = np.diff(np.unique(record.times[read.any(axis=1)]))
    if not len(steps):
        raise WwtpError("A steady state needs readings at two times or more. Give more rows, or use ekf.")
    precision = np.zeros_like(run.r)
    for pattern, count in pd.DataFrame(read).value_counts().items():
        together = np.ix_(pattern, pattern)
        precision[together] += np.linalg.inv(run.r[together]) * count / (len(steps) + 1)
    rows = record.times, record.inputs, record.readings, record.linear
    steady = float(np.median(steps)), precision, np.zeros((6, *run.p.shape))
    status, time, loglik = _filter(
        run.system, run.work, run.parts, run.space, run.x, run.p, *rows, run.out, *steady
    )
    if status == COVARIANCE:
        raise WwtpError(
            f"The algebraic Riccati equation has no solution at {moment(plant, record.index, time)[1]}: "
            "the sensors miss a state that does not settle by itself. Measure more, or use ekf."
        )
    estimate = run.result("frozen EKF", status, time, loglik)
    _check_stabilising(run)
    return estimate


def _check_stabilising(run: Filtering) -> None:
    """States, or combinations of them, that no noise reaches get no gain, so they must not grow."""
    slopes, gathered = run.space.matrices[MEAN_SLOPES], np.diag(run.space.matrices[NOISE])
    sd = np.sqrt(np.where(gathered > 0, gathered, run.system.sizes**2))
    reached = revealed(slopes.T, run.q, 1 / sd)  # Reachability is the dual of observability.
    certain = null_space(reached.T @ reached, rcond=0.5)
    block = certain.T @ (slopes * sd / sd[:, None]) @ certain
    if np.linalg.eigvals(block).real.max(initial=0) > 1e-6 * np.abs(block).max(initial=0):
        involved = hidden_states(run.plant, reached)
        listed = ("a combination of " if len(involved) > len(block) else "") + ", ".join(involved)
        raise WwtpError(
            f"No process noise reaches {listed}, so the steady-state gain leaves an unstable mode "
            "uncorrected. Give process_sd there, or use ekf."
        )


@inner
def _transpose(a: Array, out: Array) -> None:
    for i in range(len(a)):
        for j in range(len(a)):
            out[i, j] = a[j, i]


@inner
def _solve_riccati(
    a: Array, g: Array, p: Array, spare: Array, pivots: NDArray[np.int64], sizes: Array
) -> bool:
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
        _transpose(a, other)
        assign(solved, p)
        for i in range(n):
            solve(factors, pivots, solved[i])  # The rows of W P, which is symmetric.
            solve(factors, pivots, other[i])
        _transpose(other, moved)  # W A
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
        _transpose(a, other)
        multiply(other, product, solved)
        for i in range(n * n):
            g.flat[i] += solved.flat[i]
        multiply(a, moved, product)
        assign(a, product)
    return False


@kernel
def _filter(
    system: System,
    work: Workspace,
    parts: Filter,
    space: Scratch,
    x: Array,
    p: Array,
    times: Array,
    inputs: Array,
    readings: Array,
    linear: bool,
    out: Outputs,
    step: float,
    precision: Array,
    spare: Array,
) -> tuple[int, float, float]:
    system, work, parts, space, x, p, out = view((system, work, parts, space, x, p, out))
    times, inputs, readings, precision, spare = view((times, inputs, readings, precision, spare))
    m, information, loglik = space.matrices, spare[5], 0.0
    for row in range(len(times)):
        status = advance(system, work, x, load_span(work, times, inputs, row, linear)) if row else 0
        if status:
            return status, times[row - 1] + work.memory[REACHED], loglik
        call(parts.jacobian, x, inputs[row], system.parameters, m[MEAN_SLOPES])
        call(parts.sensor_jacobian, x, inputs[row], system.parameters, space.slopes)
        if not (all_finite(m[MEAN_SLOPES]) and all_finite(space.slopes)):
            return STEP_VANISHED, times[row], loglik
        for i in range(len(x)):
            for j in range(len(x)):
                information[i, j] = 0.0
            for k in range(len(precision)):
                weighted = 0.0
                for other in range(len(precision)):
                    weighted += space.slopes[other, i] * precision[other, k]
                for j in range(len(x)):
                    information[i, j] += weighted * space.slopes[k, j]
        discretize(parts.process_variance, system.sizes, m, step)
        assign(p, m[NOISE])
        if not _solve_riccati(m[TRANSITION], information, p, spare, work.pivots, system.sizes):
            return COVARIANCE, times[row], loglik
        status, gained = correct(system, parts, space, x, p, inputs[row], readings[row], out, row)
        if status:
            return status, times[row], loglik
        loglik += gained
    return 0, times[len(times) - 1], loglik
