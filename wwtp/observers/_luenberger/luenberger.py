"""The extended Luenberger observer, for sampled data."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from wwtp._compiled.integrate import REACHED, STEP_VANISHED, clip, load_span, workspace
from wwtp._compiled.kernel import Array, call, inner, kernel
from wwtp._compiled.linalg import all_finite, assign
from wwtp._compiled.steppers import System, Workspace
from wwtp._compiled.views import view
from wwtp._core import numeric
from wwtp._core.errors import DivergenceError, warn
from wwtp._core.model import Model
from wwtp._core.names import Values
from wwtp._core.record import Record, as_record
from wwtp._core.timeline import moment
from wwtp.observers._estimate import Estimate, assemble
from wwtp.observers._kalman.correction import Filter, Scratch
from wwtp.observers._kalman.covariance import LINK, MEAN_SLOPES
from wwtp.observers._kalman.prediction import predict
from wwtp.observers._luenberger.gain_schedule import Schedule, plan
from wwtp.observers._luenberger.observer_gain import Designer
from wwtp.observers._luenberger.pole_placement import Placement, place, pose

_RTOL = 1e-8
_UNPLACED = -1
# Errors must shrink over this many of the slowest pole's time constants, and this many readings a state.
_TIME_CONSTANTS, _READINGS = 10, 2
_REMEDY = "Start nearer the truth, sample faster and evenly, choose other poles or sensors, or use ekf."


class Trace(NamedTuple):
    """One row a time. ``growth`` is the logarithm of what the row did to a small error."""

    states: Array
    innovations: Array
    growth: Array
    clipped: NDArray[np.int64]


def luenberger(
    plant: Model,
    data: pd.DataFrame,
    *,
    measured: Iterable[str],
    poles: ArrayLike,
    initial: Values | None = None,
    between: str = "hold",
) -> Estimate:
    """Estimate the states with an observer whose poles are placed afresh at each estimate.

    Between rows it integrates the model. At a row that comes a time h after the last readings, it
    adds h L times the innovations, with L from `observer_gain` for that step. So the linearised
    error has the asked poles however slow the sampling is. The first readings stand for the usual
    step. Those after a gap stand for a few usual steps, not for the whole gap.

    Parameters
    ----------
    plant : Model
    data : DataFrame
        As for `ekf`. A row that lacks some readings has its poles placed with the others.
    measured : list of str
        The measured states or outputs.
    poles : array_like
        One a state, per time unit, with negative real parts. They may repeat, and complex ones come
        in conjugate pairs.
    initial : mapping, optional
        The estimate at the first row, before its readings. States left out take the model's start.
    between : {"hold", "linear"}
        What an input does between its values.

    Returns
    -------
    Estimate
        Without deviations: this observer has no model of the noise.

    Raises
    ------
    WwtpError
        If the sensors miss a state, or the placement is ill-conditioned.
    DivergenceError
        If the estimate blows up, or strays to where the poles cannot be placed.

    Warns
    -----
    WwtpWarning
        If errors grow although each step's poles are stable, if a correction ran into the model's
        bounds, or if some rows had too few readings to be used.
    """
    x = numeric.state_vector(plant, initial)
    designer = Designer(plant, measured, poles, x, numeric.input_vector(plant))
    record = as_record(plant, data, designer.sensors, between)
    schedule = plan(designer, record, x)
    rows, n = len(data), len(x)
    system = numeric.system(plant, designer.sizes, _RTOL, clip=True)
    sensors = numeric.compiled(plant, designer.sensors)
    slopes = designer.rate_slopes.address, sensors.address, designer.sensor_slopes.address
    parts = Filter(*slopes, np.zeros(n), np.zeros(len(designer.sensors)))
    out = Trace(np.empty((rows, n)), np.empty_like(record.readings), np.zeros(rows), np.zeros(rows, np.int64))
    designer.space.matrices[LINK] = np.diag(designer.sizes) / math.sqrt(n)
    tools = system, workspace(n, len(plant.inputs)), parts, designer.space, designer.design, schedule
    table = record.times, record.inputs, record.readings, record.linear
    status, time = _observe(*tools, x, np.zeros((n, n)), *table, out)
    if status:
        when = moment(plant, record.index, time)
        if status != _UNPLACED:
            raise numeric.diverged(plant, status, when, x, system, _REMEDY)
        where = ", ".join(f"{name} = {value:.3g}" for name, value in zip(plant.states, x, strict=True))
        raise DivergenceError(
            f"The poles cannot be placed at {when[1]}: the estimate has come to {where}, where the "
            f"plant is not observable or the placement is ill-conditioned. {_REMEDY}",
            when[0],
        )
    _warn_if_unsound(designer, record, schedule.intervals, out)
    return assemble(plant, record, "Luenberger", out.states, out.innovations)


def _warn_if_unsound(designer: Designer, record: Record, intervals: Array, out: Trace) -> None:
    """Stable poles at every step promise nothing once the steps differ, or the bounds cut a correction."""

    def when(row: int) -> str:
        return moment(designer.plant, record.index, record.times[row])[1]

    if out.clipped.any():
        warn(
            f"The estimate ran into the model's bounds at {out.clipped.sum()} of {len(intervals)} rows, "
            f"last at {when(np.flatnonzero(out.clipped)[-1])}, and the poles do not hold there. {_REMEDY}"
        )
    decay = -designer.poles.real.max() * intervals / _TIME_CONSTANTS
    windows = np.cumsum(np.minimum(decay, 1 / (_READINGS * len(designer.poles)))).astype(int)
    # An error may well peak in the first window, and the last one is incomplete.
    grown = np.flatnonzero(np.bincount(windows, out.growth)[1:-1] > 0) + 1
    if len(grown):
        warn(
            f"The observer is unstable from {when(int(np.searchsorted(windows, grown[0])))}: errors grow "
            f"although each step's poles are stable, because one step is too unlike the next. {_REMEDY}"
        )


@inner
def _apply(design: Placement, sizes: Array, gain: Array, h: float, surprise: Array, x: Array) -> None:
    """x ← x + hL × surprise, for the sensors that the gain was placed with."""
    for k in range(len(gain)):
        if math.isfinite(design.lengths[k]):
            for i in range(len(x)):
                x[i] += h * sizes[i] * gain[k, i] * surprise[k] / design.lengths[k]


@inner
def _correct_errors(design: Placement, space: Scratch, sizes: Array, gain: Array, h: float) -> None:
    """e ← (I − hLC) e, for each of the small trial errors that are the columns of LINK."""
    errors, error, surprise = space.matrices[LINK], space.vectors[0], space.expected
    for j in range(len(sizes)):
        for i in range(len(sizes)):
            error[i] = errors[i, j]
        for k in range(len(gain)):
            surprise[k] = 0.0
            for i in range(len(sizes)):
                surprise[k] -= space.slopes[k, i] * error[i]
        _apply(design, sizes, gain, h, surprise, error)
        for i in range(len(sizes)):
            errors[i, j] = error[i]


@inner
def _rescale(errors: Array, sizes: Array) -> float:
    """Bring the small errors back to unit size, and return the logarithm of their growth."""
    total = 1e-300
    for i in range(len(sizes)):
        for j in range(len(sizes)):
            total += (errors[i, j] / sizes[i]) ** 2
    for i in range(errors.size):
        errors.flat[i] /= math.sqrt(total)
    return math.log(total) / 2


@kernel
def _observe(
    system: System,
    work: Workspace,
    parts: Filter,
    space: Scratch,
    design: Placement,
    schedule: Schedule,
    x: Array,
    p: Array,
    times: Array,
    inputs: Array,
    readings: Array,
    linear: bool,
    out: Trace,
) -> tuple[int, float]:
    system, work, parts, space, design, schedule = view((system, work, parts, space, design, schedule))
    x, p, times, inputs, readings, out = view((x, p, times, inputs, readings, out))
    shortest = 1e-6 / -design.poles[len(x) - 1, 0]  # Below it, Φ − I would be mostly round-off.
    for row in range(len(times)):
        if row:  # The covariance p stays zero: the filter's step is used for its transition matrix.
            span = load_span(work, times, inputs, row, linear)
            status = predict(system, work, parts, space, x, p, span, True)
            if status:
                return status, times[row - 1] + work.memory[REACHED]
        call(parts.sensors, x, inputs[row], system.parameters, space.expected)
        if not all_finite(space.expected):
            return STEP_VANISHED, times[row]
        for k in range(len(space.expected)):
            out.innovations[row, k] = readings[row, k] - space.expected[k]
        h, gain = schedule.intervals[row], schedule.gains[schedule.choices[row]]
        if h > 0:
            acted = inputs[row if linear else max(row - 1, 0)]
            call(parts.jacobian, x, acted, system.parameters, space.matrices[MEAN_SLOPES])
            call(parts.sensor_jacobian, x, inputs[row], system.parameters, space.slopes)
            pose(design, space, system.sizes, readings[row], max(h, shortest))
            if not place(design, gain):
                return _UNPLACED, times[row]
            _apply(design, system.sizes, gain, h, out.innovations[row], x)
            _correct_errors(design, space, system.sizes, gain, h)
            out.clipped[row] = int(clip(system, x))
        out.growth[row] = _rescale(space.matrices[LINK], system.sizes)
        assign(out.states[row], x)
    return 0, times[len(times) - 1]
