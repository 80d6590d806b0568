"""The ensemble Kalman filter, in its square-root form."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from wwtp._analysis.simulate import random_stream
from wwtp._arrays import Array
from wwtp._compiled.integrate import restart
from wwtp._compiled.kernel import inlined, inner, kernel
from wwtp._compiled.linalg import add, assign, dot, fill
from wwtp._compiled.views import view
from wwtp._core.errors import WwtpError, finite
from wwtp._core.model import Model, measured_expressions
from wwtp._core.names import Values
from wwtp._core.numeric import symbols_of
from wwtp.observers._estimate import Estimate
from wwtp.observers._kalman.collapse import warn_of_collapse
from wwtp.observers._kalman.ensemble_noise import jump, secant_jacobian, slice_count
from wwtp.observers._kalman.points import (
    REMEDY,
    Points,
    add_covariance,
    anything_read,
    cholesky,
    confine,
    correct_points,
    integrate_points,
    points_for,
    read_points,
    regress,
)
from wwtp.observers._run import Method, Run, filter_run
from wwtp.observers._steps import Shared
from wwtp.observers._uncertainty import Covariance, Uncertainty

_MOST_MEMBERS = 1_000_000


def enkf(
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
    members: int = 40,
    seed: int = 0,
    inflation: float = 1.0,
) -> Estimate:
    """Estimate the states with the ensemble Kalman filter (EnKF).

    The filter simulates a random sample of states (the members), each with its own process noise, and takes
    their mean and covariance. It propagates no uncertainty through a Jacobian, so it suits large plants and
    non-smooth equations. It uses the square-root update, which does not perturb the readings. A member that
    crosses a bound is moved back inside. A warning is given if the ensemble has collapsed: if its spread has
    vanished or is far below its errors, or if chance correlations alone could explain the narrow band of an
    unknown constant.

    Parameters
    ----------
    plant, data, measurement_sd, initial, initial_sd, process_sd, between, keep_covariance
        As for `ekf`.
    initial_covariance, process_covariance, measurement_covariance
        As for `ekf`.
    members : int
        The ensemble size N. The cost grows with N, and the sampling error falls as 1 / √N.
    seed : int
        The same seed gives the same numbers.
    inflation : float
        At each row, the anomalies (the members minus their mean) of the states that affect its readings are
        multiplied by this factor. Try 1.01 to 1.05 to prevent a collapse. It never takes a standard deviation
        above both its initial value and its value before the readings. Since it would sustain chance
        correlations, a reading then corrects only states that equations or covariances link to its sensor.

    Returns
    -------
    Estimate

    Raises
    ------
    DivergenceError
        If a member diverges. The message gives the time.
    """
    uncertainty = Uncertainty(
        initial_sd, process_sd, measurement_sd, initial_covariance, process_covariance, measurement_covariance
    )
    options: dict[str, Any] = {"members": members, "seed": seed, "inflation": inflation}
    return filter_run(METHOD, plant, data, initial, uncertainty, between, **options).finish(keep_covariance)


@inner
def _centre(values: Array, mean: Array) -> None:
    """Take the members' mean, and turn their values into (value − mean) / √(N − 1)."""
    count = len(values[0])
    scale = 1 / math.sqrt(count - 1)
    for i in range(len(values)):
        total = 0.0
        for k in range(count):
            total += values[i, k] - values[i, 0]  # Equal members keep their value to the last bit.
        mean[i] = values[i, 0] + total / count
        for k in range(count):
            values[i, k] = scale * (values[i, k] - mean[i])


@inner
def _members(shared: Shared, deviations: Array, states: Array) -> None:
    """Undo `_centre`, about the present estimate."""
    scale = math.sqrt(len(states[0]) - 1)
    for i in range(len(states)):
        for k in range(len(states[i])):
            states[i, k] = shared.x[i] + scale * deviations[i, k]
    confine(shared, states)


class EnKF(NamedTuple):
    """``deviations`` holds the scaled anomalies. ``spreads`` logs each forecast's variance, without R.

    ``priors`` has a row for each sensor: the initial variance of each state that affects it, or else -1.
    """

    deviations: Array
    points: Points
    random: np.random.Generator
    inflation: float
    jacobian: Array
    spreads: Array
    priors: Array

    @inlined
    def predict(self, shared: Shared, span: float) -> int:
        """Integrate each member, with a random jump at both ends of each slice of the span."""
        points, work = self.points, shared.work
        secant_jacobian(shared, self.jacobian)
        slices = slice_count(shared, self.jacobian, span)
        h = span / slices
        cholesky(shared.q, points.root)
        _members(shared, self.deviations, points.states)
        restart(work)
        for done in range(slices + 1):
            jump(shared, points, self.random, self.jacobian, h, done > 0, done < slices)
            status = integrate_points(shared, points, 0, h) if done < slices else 0
            if status:
                work.clock.reached += done * h
                return status
            add(work.held, h, work.slope)
        _centre(points.states, shared.x)
        assign(self.deviations, points.states)
        return 0

    @inlined
    def forecast(self, shared: Shared, u: Array) -> int:
        _members(shared, self.deviations, self.points.states)
        read_points(shared, self.points, u)
        _centre(self.points.states, self.points.mean)
        _centre(self.points.readings, shared.expected)
        for k in range(len(shared.variance)):
            shared.variance[k] = dot(self.points.readings[k], self.points.readings[k])
        return 0

    @inlined
    def correct(self, shared: Shared, row: int) -> tuple[int, float, float]:
        assign(self.spreads[row], shared.variance)
        squares = log_determinant = 0.0
        if anything_read(shared):
            squares, log_determinant = correct_points(shared, self.points)
            if self.inflation > 1:
                _inflate(self, shared.innovation)
            assign(self.deviations, self.points.states)
        fill(shared.p, 0.0)
        add_covariance(self.deviations, shared.p)
        return 0, squares, log_determinant

    def snapshot(self) -> dict[str, Array]:
        """The generator's 128 bits are kept as four numbers that a float holds exactly."""
        words = self.random.bit_generator.state["state"]["state"].to_bytes(16, "little")
        return {"ensemble": self.deviations.copy(), "generator": np.frombuffer(words, "<u4").astype(float)}

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        state = self.random.bit_generator.state
        state["state"]["state"] = int.from_bytes(snapshot["generator"].astype("<u4").tobytes(), "little")
        self.deviations[...], self.random.bit_generator.state = snapshot["ensemble"], state


@inner
def _inflate(steps: EnKF, innovation: Array) -> None:
    """Widen the corrected anomalies of the states that the readings depend on, up to each state's ceiling.

    The excess over a ceiling is also taken from the correlated states, which keeps their linear relations.
    """
    states, ceilings, excess = steps.points.states, steps.points.state, steps.points.weights
    for i in range(len(states)):
        ceilings[i] = -1.0
        for k in range(len(innovation)):
            if steps.priors[k, i] >= 0 and not math.isnan(innovation[k]):
                ceilings[i] = max(steps.priors[k, i], dot(steps.deviations[i], steps.deviations[i]))
        add(states[i], steps.inflation - 1 if ceilings[i] >= 0 else 0.0, states[i])
    for i in range(len(states)):
        assign(excess, states[i])
        variance = dot(excess, excess)
        for j in range(len(states) if variance > ceilings[i] > 0 else 0):
            if ceilings[j] >= 0:
                regress(states[j], excess, variance, 1 - math.sqrt(ceilings[i] / variance))


def _links(run: Run) -> tuple[Array, Array]:
    """The `Points.groups` and the `EnKF.priors`, from the states that each equation contains."""
    plant, shared, states, n = run.plant, run.shared, symbols_of(run.plant)[0], len(run.shared.x)
    equations = (*plant.rates.values(), *measured_expressions(plant, run.record.measured))
    direct = np.eye(len(equations), dtype=bool)
    direct[:, :n] |= [[x in used for x in states] for used in (each.free_symbols for each in equations)]
    either = direct | direct.T
    either[:n, :n] |= (shared.p != 0) | (shared.q != 0)
    either[n:, n:] |= shared.r != 0
    affects, linked = (np.linalg.matrix_power(each, len(each)) for each in (direct, either))
    return linked.argmax(axis=1), np.where(affects[n:, :n], shared.p.diagonal(), -1.0)


@kernel
def _square_root(p: Array, root: Array) -> None:
    cholesky(view(p), view(root))


def build(run: Run, *, members: int = 40, seed: int = 0, inflation: float = 1.0) -> EnKF:
    count, inflation = finite(members, "members"), finite(inflation, "inflation")
    if not (count.is_integer() and 2 <= count <= _MOST_MEMBERS):
        raise WwtpError(f"members is {count:g}. Give a whole number from 2 to a million, such as 40.")
    if inflation < 1:
        raise WwtpError(f"inflation is {inflation:g}. Give a factor of 1 or more, such as 1.02 for 2 %.")
    if not finite(seed, "seed").is_integer():
        raise WwtpError(f"seed is {seed!r}. Give a whole number, zero or more.")
    # Use a separate stream: with the stream of `simulate`, a member could draw the true plant's own noise.
    random, points = random_stream(int(seed), 3), points_for(run.shared, int(count))
    _square_root(run.shared.p, points.root)
    draws = random.standard_normal(points.states.shape)
    deviations = points.root @ (draws - draws.mean(axis=1, keepdims=True)) / math.sqrt(count - 1)
    priors = np.full_like(run.shared.c, -1.0)
    if inflation > 1:
        points.groups[:], priors = _links(run)
    jacobian, spreads = np.zeros_like(run.shared.p), np.zeros_like(run.record.readings)
    return EnKF(deviations, points, random, inflation, jacobian, spreads, priors)


# A loose tolerance suffices, because the sampling error is far larger than the integration error.
METHOD = Method(
    "EnKF",
    build,
    bayesian=True,
    ensemble=True,
    resumes=True,
    rtol=1e-5,
    review=warn_of_collapse,
    remedy=REMEDY,
)
