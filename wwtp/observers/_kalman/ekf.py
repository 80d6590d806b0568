"""The continuous-discrete extended Kalman filter."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from wwtp._arrays import Array
from wwtp._compiled.integrate import STEP_VANISHED, accept, begin, clip, propose, restart
from wwtp._compiled.kernel import call, inlined
from wwtp._compiled.linalg import LARGE, add, assign, dot, fill
from wwtp._core import numeric
from wwtp._core.model import Model
from wwtp._core.names import Values
from wwtp.observers._estimate import Estimate
from wwtp.observers._kalman.correction import decorrelate, joseph_update, variance_along
from wwtp.observers._kalman.covariance import JACOBIAN, JACOBIAN_AFTER, JACOBIAN_BEFORE, SLOTS, propagate
from wwtp.observers._kalman.prediction import (
    end_of_step,
    follow_sparsely,
    jacobian_at,
    jacobian_change,
    keep_open,
    saltation,
)
from wwtp.observers._kalman.sparse import Sparse, sparse_for
from wwtp.observers._run import Method, Run, filter_run
from wwtp.observers._steps import Shared
from wwtp.observers._uncertainty import Covariance, Uncertainty

# A substep is shortened until its length times the change of A along it is under this many √rtol.
_LARGEST_CHANGE = 10


def ekf(
    plant: Model,
    data: pd.DataFrame,
    *,
    measurement_sd: Values | None = None,
    initial: Values | None = None,
    initial_sd: Values | None = None,
    process_sd: Values | None = None,
    initial_covariance: Covariance = None,
    process_covariance: Covariance = None,
    measurement_covariance: Covariance = None,
    between: str = "hold",
    keep_covariance: bool = False,
) -> Estimate:
    """Estimate the states with the extended Kalman filter (EKF).

    Between rows, the filter integrates the model and the covariance in adaptive substeps. At each row, it
    corrects the estimate with the readings that are present. Estimates are clipped to the model's bounds.

    Parameters
    ----------
    plant : Model
    data : DataFrame
        Indexed by time, evenly spaced or not, with columns named after inputs and measured quantities. NaN
        means that a quantity was not measured at that time. An input with no column takes its default.
    measurement_sd : mapping, optional
        Each measured state or output, and the standard deviation of one reading.
    initial, initial_sd : mapping, optional
        The initial estimate and its standard deviations. States left out take the model's defaults.
    process_sd : mapping, optional
        The standard deviation of the white noise on each state's rate, per square root of the time unit.
        States left out take the model's default, which is zero unless the model declares one.
    initial_covariance, process_covariance, measurement_covariance : DataFrame or array_like, optional
        Covariance matrices, for correlated errors. A DataFrame has the same names on its rows and columns, in
        any order. Quantities that it leaves out are independent, and may be given standard deviations
        instead; no name may have both. An array covers all of ``plant.states``, in that order, or for the
        sensors each column of ``data`` that is a state or output, in the data's order. Each matrix must be
        symmetric and positive semidefinite, and ``measurement_covariance`` positive definite.
        ``process_covariance`` is a spectral density, per time unit. filterpy's Q is the covariance of one
        step h, so give Q / h if h is short compared with the plant's time constants.
    between : {"hold", "linear"}
        Whether an input is held constant or interpolated linearly between its values.
    keep_covariance : bool
        Keep the whole covariance matrix of every row, not only the standard deviations.

    Returns
    -------
    Estimate

    Raises
    ------
    DivergenceError
        If the estimate or its covariance diverges. The message gives the time.
    """
    uncertainty = Uncertainty(
        initial_sd, process_sd, measurement_sd, initial_covariance, process_covariance, measurement_covariance
    )
    return filter_run(METHOD, plant, data, initial, uncertainty, between).finish(keep_covariance)


class EKF(NamedTuple):
    """The addresses of A = ∂f/∂x and C = ∂h/∂x, and arrays to work in."""

    jacobian: int
    sensor_jacobian: int
    matrices: Array
    vectors: Array
    r: Array
    sparse: Sparse | None  # With None, as for a small plant, the code that uses it is not even compiled.

    @inlined
    def predict(self, shared: Shared, span: float) -> int:
        """Integrate dx/dt = f(x, u) and dP/dt = A P + P Aᵀ + Q, with A constant over each substep."""
        system, work, x, m = shared.system, shared.work, shared.x, self.matrices
        before, after, mean, end = m[JACOBIAN_BEFORE], m[JACOBIAN_AFTER], m[JACOBIAN], self.vectors[0]
        restart(work)
        begin(system, work, x, span)
        call(self.jacobian, x, work.inputs, system.parameters, before)
        longest, most = span, _LARGEST_CHANGE * math.sqrt(system.rtol)
        while work.clock.reached < span:
            status, h = propose(system, work, x, span, longest)
            if status:
                return status
            t = end_of_step(system.switches, work, h, end)
            clip(system, end)
            jacobian_at(system.switches, system, work, self.jacobian, end, t, after)
            change = jacobian_change(self.sparse, before, after, system.sizes, h)
            if change > most and h > 1e-6 * span:  # The floor lets a step cross a kink in the equations.
                longest = h * max(0.1, 0.8 * math.sqrt(most / change))
                continue
            if not work.stepping.at_event:
                longest = 2 * h if change < most / 4 else h
            accept(system, work, x, span, h)
            if self.sparse is None:
                total = 0.0
                for i in range(mean.size):
                    mean.flat[i] = entry = (before.flat[i] + after.flat[i]) / 2
                    before.flat[i], total = after.flat[i], total + entry
                if not math.isfinite(total):
                    return STEP_VANISHED
                propagate(shared, m, h)
            elif follow_sparsely(self.sparse, system.switches, shared, m, span, h, most):
                return STEP_VANISHED
            saltation(system.switches, shared, m, h)
            if work.stepping.at_event:
                jacobian_at(system.switches, system, work, self.jacobian, x, work.clock.reached, before)
        keep_open(system.switches, shared, span)
        return 0

    @inlined
    def forecast(self, shared: Shared, u: Array) -> int:
        """ŷ = h(x, u), with the variances on the diagonal of C P Cᵀ."""
        call(shared.sensors, shared.x, u, shared.system.parameters, shared.expected)
        call(self.sensor_jacobian, shared.x, u, shared.system.parameters, shared.c)
        for k in range(len(shared.c)):
            shared.variance[k] = variance_along(shared.p, shared.c[k], self.vectors[0])
        return 0

    @inlined
    def correct(self, shared: Shared, row: int) -> tuple[int, float, float]:
        """x ← x + K e and P ← (I − K C) P, with the gain K = P Cᵀ (C P Cᵀ + R)⁻¹.

        Sensors are taken one at a time, all linearised at the prediction. Once their noises are independent
        that equals the joint update, and needs no inverse.
        """
        shift, cross, gain, r = self.vectors[0], self.vectors[1], self.vectors[2], self.r
        assign(r, shared.r)
        fill(shift, 0.0)
        squares = log_determinant = 0.0
        for k in range(len(r)):
            if math.isnan(shared.innovation[k]):
                continue
            decorrelate(k, shared.innovation, shared.c, r)
            innovation = shared.innovation[k] - dot(shared.c[k], shift)
            variance = variance_along(shared.p, shared.c[k], cross) + r[k, k]
            for i in range(len(gain)):
                gain[i] = cross[i] / variance
                shift[i] += gain[i] * innovation
            joseph_update(shared.p, shared.c[k], cross, gain, r[k, k], self.vectors[3])
            squares += innovation * innovation / variance
            log_determinant += math.log(variance)
        add(shared.x, 1.0, shift)
        return 0, squares, log_determinant


def build(run: Run) -> EKF:
    plant, (m, n) = run.plant, run.shared.c.shape
    a, c = (numeric.compiled(plant, each, jacobian=True).address for each in (None, run.record.measured))
    sparse = sparse_for(plant) if n >= LARGE else None
    return EKF(a, c, np.zeros((SLOTS, n, n)), np.zeros((4, n)), np.zeros((m, m)), sparse)


METHOD = Method("EKF", build, bayesian=True, resumes=True, smooths=True)
