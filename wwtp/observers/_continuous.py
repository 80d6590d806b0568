"""Running a continuous-time observer on sampled readings.

When a reading arrives, the observer is integrated up to it along the straight line from the reading
before. Rows with no reading get the model's prediction, so no row uses a later one.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import sympy as sp

from wwtp._arrays import Array, Mask
from wwtp._compiled.codegen import Function
from wwtp._compiled.derivatives import STEPS
from wwtp._compiled.integrate import STEP_VANISHED, advance, load_span, workspace
from wwtp._compiled.kernel import check_interrupt, inner, kernel
from wwtp._compiled.linalg import all_finite, assign
from wwtp._compiled.steppers import evaluate
from wwtp._compiled.switching import compile_switches, find_switches
from wwtp._compiled.system import System, Workspace
from wwtp._compiled.views import view
from wwtp._core import numeric
from wwtp._core.errors import DivergenceError, positive, warn
from wwtp._core.model import Model
from wwtp._core.record import Record
from wwtp.observers._estimate import Estimate, assemble

_RTOL = 1e-7
_USUAL_GAPS = 10


@functools.cache
def placeholders(name: str, count: int) -> tuple[sp.Symbol, ...]:
    """Symbols that clash with none of a model's, and are the same at every call, so that code is reused."""
    return tuple(sp.Dummy(f"{name}{i}", real=True) for i in range(count))


@dataclass(frozen=True)
class Continuous:
    """An observer's differential equation, whose inputs are the plant's and then the readings.

    Its states are the plant's, in any coordinates, followed by extra states that start at zero. ``transform``
    maps a plant state to those coordinates. ``inverse`` maps rows of coordinates and observer inputs back to
    plant states, or to NaN where none exist. ``step`` is the step of Euler's method, or 0 for adaptive steps.
    """

    method: str
    rates: Function
    parameters: Array
    sizes: Array
    remedy: str
    transform: Callable[[Array], Array] = np.copy
    inverse: Callable[[Array, Array], Array] = lambda path, _: path
    step: float = 0.0


def observe(
    plant: Model, record: Record, observer: Continuous, start: Array, longest_gap: float | None
) -> Estimate:
    """Run the observer while all its sensors report, and the model alone while they do not."""
    read = np.count_nonzero(~np.isnan(record.readings), axis=1) > 0
    signals = np.hstack([record.inputs, _joined_readings(record, read)])
    times, inputs, signals = (np.array(each, order="C") for each in (record.times, record.inputs, signals))
    n, held = len(start), 0 if record.linear else inputs.shape[1]
    model = numeric.system(plant, numeric.typical_sizes(plant, start), _RTOL, clip=True)
    predicted, corrected = (np.full((len(times), n), np.nan) for _ in range(2))
    predicted[0] = start
    x, reached = start.copy(), 0

    def predict(rows: slice) -> None:
        """Move ``x`` along the rows by the model, restarting it from each corrected estimate."""
        work, out = workspace(n, inputs.shape[1]), predicted[rows]
        status, time = _run(model, work, x, times[rows], inputs[rows], held, 0.0, corrected[rows], out)
        if status:
            when = record.moment(plant, time)
            raise numeric.diverged(plant, status, when, x, model, observer.remedy)

    def correct(rows: slice) -> None:
        """Run the observer along the rows, from ``x``."""
        path = np.full((len(times[rows]), len(observer.sizes)), np.nan)
        path[0, :n], path[0, n:] = observer.transform(x), 0.0
        system, work = _system(plant, observer), workspace(path.shape[1], signals.shape[1])
        _run(system, work, path[0].copy(), times[rows], signals[rows], held, observer.step, path[:0], path)
        estimates = observer.inverse(path[:, :n], signals[rows])
        if (lost := ~np.isfinite(estimates).all(axis=1)).any():
            time, words = record.moment(plant, float(times[rows][np.argmax(lost)]))
            raise DivergenceError(f"The observer diverged by {words}. {observer.remedy}", time)
        corrected[rows] = np.where(read[rows, None], np.clip(estimates, model.low, model.high), np.nan)

    for first, last in _stretches(plant, record, read, longest_gap):
        predict(slice(reached, first + 1))
        correct(slice(first, last + 1))
        predict(slice(first, last + 1))
        reached = last
    predict(slice(reached, None))

    sensors = numeric.compiled(plant, record.measured)
    innovations = record.readings - numeric.along(sensors, predicted, record.inputs, model.parameters)
    states = np.where(np.isnan(corrected), predicted, corrected)
    return assemble(plant, record, observer.method, states, innovations)


def _joined_readings(record: Record, read: Mask) -> Array:
    """Straight lines between the rows that have a reading. A sensor missing there repeats its last."""
    if not np.isnan(record.readings).any():
        return record.readings
    joined = pd.DataFrame(record.readings).ffill().to_numpy(copy=True)
    if read.any():
        for column in joined.T:
            column[~read] = np.interp(record.times[~read], record.times[read], column[read])
    return joined


def _stretches(plant: Model, record: Record, read: Mask, longest_gap: float | None) -> list[tuple[int, int]]:
    """The first and last row of each stretch in which no sensor is silent for too long."""
    given = None if longest_gap is None else positive(longest_gap, "longest_gap")
    rows = np.flatnonzero(read)
    times = record.times[rows]
    live = np.ones(max(len(rows) - 1, 0), dtype=bool)
    for name, column in zip(record.measured, record.readings[rows].T, strict=True):
        present = ~np.isnan(column)
        gaps = np.diff(np.unique(times[present]))
        if not len(gaps):
            warn(f"{name!r} has fewer than two readings, so only the model is used. Give more readings.")
            return []
        limit = given or _USUAL_GAPS * float(np.median(gaps))
        heard = np.r_[record.times[0], times[present], record.times[-1]]
        if (late := np.diff(heard) > limit).any():
            since = record.moment(plant, heard[np.argmax(late)])[1]
            span = f"{limit:.3g} {plant.time_unit or ''}".strip()
            warn(
                f"{name!r} has no reading for more than {span}, first after {since}. The estimate follows "
                "the model alone through such gaps. To interpolate across them instead, raise longest_gap."
            )
        live &= times[1:] - np.maximum.accumulate(np.where(present, times, -np.inf))[:-1] <= limit
    edges = rows[np.flatnonzero(np.diff(live, prepend=False, append=False))].tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def _system(plant: Model, observer: Continuous) -> System:
    """The observer as the integrator takes it: with no bounds, and with the plant's switches located."""
    free = np.full(len(observer.sizes), np.inf)
    system = System(observer.rates.address, 0, observer.parameters, observer.sizes, -free, free, _RTOL, False)
    if observer.step or not any(rate.has(*STEPS, sp.Piecewise) for rate in plant.rates.values()):
        return system
    rates, groups, _ = observer.rates.recipe
    locked, modes = find_switches(rates, *groups[:2], None, frozenset())
    return system._replace(switches=compile_switches(locked, modes, *groups) if modes else None)


@kernel
def _run(
    system: System,
    work: Workspace,
    x: Array,
    times: Array,
    inputs: Array,
    held: int,
    step: float,
    restarts: Array,
    out: Array,
) -> tuple[int, float]:
    """Integrate ``x`` into ``out``, and after each row reset it to that row of ``restarts``, if finite.

    The first ``held`` inputs are held between rows, and the rest joined by straight lines.
    """
    system, work, x, times, inputs, restarts, out = view((system, work, x, times, inputs, restarts, out))
    for row in range(1, len(times)):
        span = load_span(work, times, inputs, row, True)
        for j in range(held):
            work.slope[j] = 0.0
        status = _euler(system, work, x, span, step) if step else advance(system, work, x, span)
        if status:
            return status, times[row - 1] + work.clock.reached
        assign(out[row], x)
        if len(restarts) and all_finite(restarts[row]):
            assign(x, restarts[row])
    return 0, 0.0


@inner
def _euler(system: System, work: Workspace, x: Array, span: float, longest: float) -> int:
    """Equal steps x ← x + h f(x), for rates that chatter, on which an adaptive step would vanish."""
    count = math.ceil(span / longest - 1e-6)
    for k in range(count):
        if k % 4096 == 0:
            check_interrupt()
        evaluate(system, work, x, k * span / count, work.rate)
        for i in range(len(x)):
            x[i] += work.rate[i] * span / count
    return 0 if all_finite(x) else STEP_VANISHED
