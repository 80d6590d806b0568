"""The extended Luenberger observer, for sampled data."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from wwtp._arrays import Array, Indices
from wwtp._compiled.integrate import STEP_VANISHED, clip
from wwtp._compiled.kernel import call, inlined, inner
from wwtp._compiled.linalg import all_finite, dot
from wwtp._core import numeric
from wwtp._core.errors import DivergenceError, warn
from wwtp._core.model import Model
from wwtp._core.names import Values
from wwtp._core.record import as_record
from wwtp.observers._estimate import Estimate
from wwtp.observers._kalman import ekf
from wwtp.observers._kalman.covariance import JACOBIAN
from wwtp.observers._luenberger.gain_schedule import GainSchedule, plan
from wwtp.observers._luenberger.observer_gain import Designer
from wwtp.observers._luenberger.pole_placement import Placement, place, pose
from wwtp.observers._run import Method, Run
from wwtp.observers._steps import Shared, forecast, predict

_UNPLACED = -1
# Errors must shrink over a window of this many slowest time constants, and this many readings per state.
_TIME_CONSTANTS, _READINGS = 10, 2
_REMEDY = "Improve the initial estimate, sample faster and evenly, change the poles or sensors, or use ekf."


def luenberger(
    plant: Model,
    data: pd.DataFrame,
    *,
    measured: Iterable[str],
    poles: ArrayLike,
    initial: Values | None = None,
    between: str = "hold",
) -> Estimate:
    """Estimate the states with an extended Luenberger observer, placing its poles anew at each estimate.

    Between rows, the observer integrates the model. At a row that comes a time h after the last readings, it
    adds h L times the innovations, with L from `observer_gain` for that step. The linearised error therefore
    has the requested poles however slow the sampling is. For the first readings, h is the usual step. After a
    gap, h is limited to a few usual steps.

    Parameters
    ----------
    plant : Model
    data : DataFrame
        As for `ekf`. If a row lacks some readings, the poles are placed with the remaining sensors.
    measured : list of str
        The measured states or outputs.
    poles : array_like
        One pole per state, in 1 / time unit, with negative real parts. Poles may repeat, and complex ones
        come in conjugate pairs.
    initial : mapping, optional
        The estimate at the first row, before its readings. States left out take the model's defaults.
    between : {"hold", "linear"}
        Whether an input is held constant or interpolated linearly between its values.

    Returns
    -------
    Estimate
        It has no standard deviations, because this observer has no model of the noise.

    Raises
    ------
    WwtpError
        If a state is unobservable, or the placement is ill-conditioned.
    DivergenceError
        If the estimate diverges, or reaches a point where the poles cannot be placed.

    Warns
    -----
    WwtpWarning
        If errors grow although each step's poles are stable, if a correction ran into the model's
        bounds, or if some rows had too few readings to be used.
    """
    record = as_record(plant, data, measured, between)
    return Run(METHOD, plant, record, initial, None, {"poles": poles}).finish()


class Luenberger(NamedTuple):
    """The observer's steps. To judge stability, it propagates trial errors as columns of ``transition``."""

    kalman: ekf.EKF  # With P = Q = 0 it only linearises.
    design: Placement
    schedule: GainSchedule
    inputs: Array
    lag: int  # The inputs that act just before a row are those of this many rows earlier.
    growth: Array  # The logarithm of the trial errors' growth at each row.
    clipped: Indices

    @inlined
    def predict(self, shared: Shared, span: float) -> int:
        """Integrate dx/dt = f(x, u), and de/dt = A e for the trial errors."""
        return predict(self.kalman, shared, span)

    @inlined
    def forecast(self, shared: Shared, u: Array) -> int:
        forecast(self.kalman, shared, u)
        return 0 if all_finite(shared.expected) else STEP_VANISHED

    @inner
    def correct(self, shared: Shared, row: int) -> tuple[int, float, float]:
        """x ← x + h L × innovation, with L placed at x, and e ← (I − hLC) e for the trial errors."""
        design, system, m, errors = self.design, shared.system, self.kalman.matrices, shared.transition
        h, gain = self.schedule.intervals[row], self.schedule.gains[self.schedule.choices[row]]
        if h > 0:
            shortest = 1e-6 / -design.poles[len(errors) - 1, 0]  # Below it, Φ − I would be mostly round-off.
            acted = self.inputs[max(row - self.lag, 0)]
            call(self.kalman.jacobian, shared.x, acted, system.parameters, m[JACOBIAN])
            pose(design, m, shared.c, system.sizes, shared.innovation, max(h, shortest))
            if not place(design, gain):
                return _UNPLACED, 0.0, 0.0
            _apply(design, system.sizes, gain, h, shared.innovation, shared.x)
            self.clipped[row] = int(clip(system, shared.x))
            error = self.kalman.vectors[0]
            for j in range(len(errors)):
                for i in range(len(errors)):
                    error[i] = errors[i, j]
                for k in range(len(gain)):
                    shared.innovation[k] = -dot(shared.c[k], error)
                _apply(design, system.sizes, gain, h, shared.innovation, error)
                for i in range(len(errors)):
                    errors[i, j] = error[i]
        self.growth[row] = _rescale(errors, system.sizes)
        return 0, 0.0, 0.0


@inner
def _apply(design: Placement, sizes: Array, gain: Array, h: float, innovation: Array, x: Array) -> None:
    """x ← x + h L × innovation, for the sensors that the gain was placed with."""
    for k in range(len(gain)):
        if math.isfinite(design.lengths[k]):
            for i in range(len(x)):
                x[i] += h * sizes[i] * gain[k, i] * innovation[k] / design.lengths[k]


@inner
def _rescale(errors: Array, sizes: Array) -> float:
    """Bring the trial errors back to unit size, and return the logarithm of their growth."""
    total = 1e-300
    for i in range(len(sizes)):
        for j in range(len(sizes)):
            total += (errors[i, j] / sizes[i]) ** 2
    for i in range(errors.size):
        errors.flat[i] /= math.sqrt(total)
    return math.log(total) / 2


def _build(run: Run, *, poles: ArrayLike) -> Luenberger:
    record, x, count = run.record, run.shared.x, len(run.record.times)
    designer = Designer(run.plant, record.measured, poles, x, numeric.input_vector(run.plant))
    run.shared.system.sizes[:] = designer.sizes
    run.shared = run.shared._replace(transition=np.diag(designer.sizes) / math.sqrt(len(x)))
    schedule, lag = plan(designer, record, x), 0 if record.linear else 1
    growth, clipped = np.zeros(count), np.zeros(count, np.int64)
    return Luenberger(ekf.build(run), designer.design, schedule, record.inputs, lag, growth, clipped)


def _review(run: Run, status: int, time: float) -> None:
    if status == _UNPLACED:
        when, words = run.record.moment(run.plant, time)
        estimate = zip(run.plant.states, run.shared.x, strict=True)
        where = ", ".join(f"{name} = {value:.3g}" for name, value in estimate)
        raise DivergenceError(
            f"The poles cannot be placed at {words}: the estimate has reached {where}, where the "
            f"plant is not observable or the placement is ill-conditioned. {_REMEDY}",
            when,
        )
    if not status:
        _warn_if_unsound(run, run.steps)


def _warn_if_unsound(run: Run, steps: Luenberger) -> None:
    """Stable poles at each step do not ensure stability if the steps differ or a correction is clipped."""

    def when(row: int) -> str:
        return run.record.moment(run.plant, run.record.times[row])[1]

    if (clipped := steps.clipped).any():
        warn(
            f"The estimate ran into the model's bounds at {clipped.sum()} of {len(clipped)} rows, "
            f"last at {when(np.flatnonzero(clipped)[-1])}, and the poles do not apply there. {_REMEDY}"
        )
    real_parts = steps.design.poles[:, 0]
    decay = -real_parts.max() * steps.schedule.intervals / _TIME_CONSTANTS
    windows = np.cumsum(np.minimum(decay, 1 / (_READINGS * len(real_parts)))).astype(int)
    # An error may well peak in the first window, and the last one is incomplete.
    grown = np.flatnonzero(np.bincount(windows, steps.growth)[1:-1] > 0) + 1
    if len(grown):
        warn(
            f"The observer is unstable from {when(int(np.searchsorted(windows, grown[0])))}: errors grow "
            f"although each step's poles are stable, because successive steps differ too much. {_REMEDY}"
        )


METHOD = Method("Luenberger", _build, models_noise=False, review=_review, remedy=_REMEDY)
