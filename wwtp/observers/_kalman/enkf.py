"""The ensemble Kalman filter, in its square-root form."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from wwtp._analysis.simulate import random_stream
from wwtp._compiled.integrate import REACHED, restart
from wwtp._compiled.kernel import Array, inlined, inner, kernel
from wwtp._compiled.linalg import add, assign, dot, fill
from wwtp._compiled.views import view
from wwtp._core.errors import WwtpError, finite, warn
from wwtp._core.model import Model
from wwtp._core.names import Values
from wwtp.observers._estimate import Estimate
from wwtp.observers._kalman.ensemble_noise import jump, secant_jacobian, slice_count
from wwtp.observers._kalman.points import (
    Points,
    add_covariance,
    cholesky,
    confine,
    correct_points,
    integrate_points,
    points_for,
    read_points,
)
from wwtp.observers._run import Method, Run, filter_run
from wwtp.observers._steps import Shared
from wwtp.observers._uncertainty import Covariance, Uncertainty

_MOST_MEMBERS = 1_000_000
# An ensemble has collapsed if its spread is under this share of every sensor's noise, or if a sensor's
# lasting error is this many times the spread.
_NO_SPREAD, _TOO_NARROW = 1e-3, 4.0
_FEWEST_READINGS = 20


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
    """Estimate the states with the ensemble Kalman filter.

    It simulates a random sample of plants, each with its own process noise, and takes their mean and
    covariance. No uncertainty passes through a Jacobian, so it suits large plants and equations with corners.
    The update is the square-root one, which does not perturb the readings. A member past a bound is moved
    inside. It warns if the ensemble has collapsed: if its spread is gone, or far below its errors.

    Parameters
    ----------
    plant, data, measurement_sd, initial, initial_sd, process_sd, between, keep_covariance
        As for `ekf`.
    initial_covariance, process_covariance, measurement_covariance
        Likewise.
    members : int
        The size of the sample. The cost grows with it, and the sampling error falls with its root.
    seed : int
        The same seed gives the same numbers.
    inflation : float
        At each row with a reading, the members' deviations from their mean are multiplied by this. Try 1.01
        to 1.05 against a collapse. It compounds, so a slow state that no sensor sees gets ever wider bands.

    Returns
    -------
    Estimate

    Raises
    ------
    DivergenceError
        If a member blows up. The message says when.
    """
    uncertainty = Uncertainty(
        initial_sd, process_sd, measurement_sd, initial_covariance, process_covariance, measurement_covariance
    )
    options = {"members": members, "seed": seed, "inflation": inflation}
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
def _members(shared: Shared, states: Array) -> None:
    """Undo `_centre`, about the present estimate."""
    scale = math.sqrt(len(states[0]) - 1)
    for i in range(len(states)):
        for k in range(len(states[i])):
            states[i, k] = shared.x[i] + scale * states[i, k]
    confine(shared, states)


class EnKF(NamedTuple):
    """Between steps the points are centred. ``spreads`` logs each forecast's variance without R."""

    points: Points
    random: np.random.Generator
    inflation: float
    jacobian: Array
    spreads: Array

    @inlined
    def predict(self, shared: Shared, span: float) -> int:
        """Integrate each member, with a random jump at both ends of each slice of the span."""
        points, work = self.points, shared.work
        secant_jacobian(shared, self.jacobian)
        slices = slice_count(shared, self.jacobian, span)
        h = span / slices
        cholesky(shared.q, points.root)
        _members(shared, points.states)
        restart(work)
        for done in range(slices + 1):
            jump(shared, points, self.random, self.jacobian, h, done > 0, done < slices)
            status = integrate_points(shared, points, 0, h) if done < slices else 0
            if status:
                work.memory[REACHED] += done * h
                return status
            add(work.held, h, work.slope)
        _centre(points.states, shared.x)
        return 0

    @inlined
    def forecast(self, shared: Shared, u: Array) -> int:
        _members(shared, self.points.states)
        read_points(shared, self.points, u)
        _centre(self.points.states, shared.x)
        _centre(self.points.readings, shared.expected)
        for k in range(len(shared.variance)):
            shared.variance[k] = dot(self.points.readings[k], self.points.readings[k])
        return 0

    @inlined
    def correct(self, shared: Shared, row: int) -> tuple[int, float, float]:
        states, read = self.points.states, False
        assign(self.spreads[row], shared.variance)
        for k in range(len(shared.innovation)):
            read |= not math.isnan(shared.innovation[k])
        squares, log_determinant = correct_points(shared, self.points)
        if read:
            add(states, self.inflation - 1, states)
        fill(shared.p, 0.0)
        add_covariance(states, shared.p)
        return 0, squares, log_determinant

    def snapshot(self) -> dict[str, Array]:
        """The generator's 128 bits are kept as four numbers that a float holds exactly."""
        words = self.random.bit_generator.state["state"]["state"].to_bytes(16, "little")
        return {"ensemble": self.points.states.copy(), "generator": np.frombuffer(words, "<u4").astype(float)}

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        state = self.random.bit_generator.state
        state["state"]["state"] = int.from_bytes(snapshot["generator"].astype("<u4").tobytes(), "little")
        self.points.states[...], self.random.bit_generator.state = snapshot["ensemble"], state


@kernel
def _square_root(p: Array, root: Array) -> None:
    cholesky(view(p), view(root))


def build(run: Run, *, members: int = 40, seed: int = 0, inflation: float = 1.0) -> EnKF:
    count, inflation = finite(members, "members"), finite(inflation, "inflation")
    if not (count.is_integer() and 2 <= count <= _MOST_MEMBERS):
        raise WwtpError(f"members is {count:g}. Give a whole number from 2 to a million, such as 40.")
    if inflation < 1:
        raise WwtpError(f"inflation is {inflation:g}. It is a factor: give 1 for none, or 1.02 for 2 %.")
    if not finite(seed, "seed").is_integer():
        raise WwtpError(f"seed is {seed!r}. Give a whole number, zero or more.")
    # A stream of its own: with that of `simulate`, a member could draw the very noise of the true plant.
    random, points = random_stream(int(seed), 3), points_for(run.shared, int(count))
    _square_root(run.shared.p, points.root)
    draws = random.standard_normal(points.states.shape)
    points.states[...] = points.root @ (draws - draws.mean(axis=1, keepdims=True)) / math.sqrt(count - 1)
    return EnKF(points, random, inflation, np.zeros_like(run.shared.p), np.zeros_like(run.record.readings))


def _warn_of_collapse(run: Run, status: int, time: float) -> None:
    """Judged on the later half of each sensor's readings.

    The covariance of successive innovations is the square of the error that lasts, whatever the white noise.
    """
    if status:
        return
    gone, narrow = [], []
    for k, name in enumerate(run.record.measured):
        read = np.flatnonzero(~np.isnan(run.rows.innovations[:, k]))
        if len(late := read[len(read) // 2 :]):
            errors, variance = run.rows.innovations[late, k], run.steps.spreads[late, k].mean()
            gone.append(variance < _NO_SPREAD**2 * run.noise.measurement[k])
            if len(late) >= _FEWEST_READINGS // 2:
                lasting, chance = np.mean(errors[1:] * errors[:-1]), np.mean(errors**2) / len(late) ** 0.5
                if lasting > max(_TOO_NARROW**2 * variance, min(4, 0.8 * len(late) ** 0.5) * chance):
                    narrow.append(f"{name} by {lasting**0.5:.2g} where its spread is {variance**0.5:.2g}")
    if narrow or (gone and all(gone)):
        cause = f"it keeps missing {narrow[0]}" if narrow else "its members all forecast the same readings"
        warn(
            f"The ensemble has collapsed: {cause}. It then ignores the sensors, and its bands may be far too "
            "narrow. Raise process_sd or members, or give an inflation such as 1.02."
        )


# The sampling error dwarfs that of the integrator.
METHOD = Method("EnKF", build, bayesian=True, resumes=True, rtol=1e-5, review=_warn_of_collapse)
