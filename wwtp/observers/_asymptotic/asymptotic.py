"""The asymptotic observer, for sampled data."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import scipy.linalg

from wwtp._arrays import Array, Indices
from wwtp._compiled.integrate import advance, restart, workspace
from wwtp._compiled.kernel import call, inlined, inner
from wwtp._compiled.linalg import add, assign, fill
from wwtp._compiled.system import System, Workspace
from wwtp._core import numeric
from wwtp._core.errors import WwtpError, one_of, warn
from wwtp._core.model import Model
from wwtp._core.names import Values, names
from wwtp._core.record import as_record
from wwtp.observers._asymptotic.invariants import Reduced, without_kinetics
from wwtp.observers._estimate import Estimate
from wwtp.observers._run import Method, Run
from wwtp.observers._steps import Shared

_NEVER_READ = -1.0
# A jump in a reading is integrated as a ramp of this duration, too short for anything else to change.
_INSTANT = 1e-15
_MOST_ROWS_JUDGED = 5000
_DESIGNS: WeakKeyDictionary[Run, Reduced] = WeakKeyDictionary()  # Compiled steps can hold only numbers.
_REMEDY = "Check the yields, the inputs and the units of the readings, or choose other sensors."


def asymptotic(
    plant: Model,
    data: pd.DataFrame,
    *,
    measured: Iterable[str],
    kinetics: Iterable[str],
    initial: Values | None = None,
    between: str = "hold",
) -> Estimate:
    """Estimate the states without the kinetics, with Bastin and Dochain's asymptotic observer.

    The observer integrates the reaction invariants, the combinations of states that no reaction changes, and
    obtains the other states from the readings. It relies on the yields, the flows and the influent. Its error
    decays at the rate at which the flows wash it out, and sensor noise enters the estimates unfiltered.

    Each reading is held until the next one arrives. The estimate is then corrected as if the sensor had moved
    along a straight line. No row uses a later reading, and the error is of second order in the time between
    readings. Readings and estimates are clipped to the model's bounds.

    Parameters
    ----------
    plant : Model
    data : DataFrame
        As for `ekf`.
    measured : list of str
        States or outputs, at least one for each independent reaction. An output may contain the kinetics, as
        a gas flow does; it counts as zero until its first reading. If there are more sensors than needed,
        such outputs are used first and the others follow in the order given, except that sensors with under
        half as many readings as the most frequent one come last. A spare sensor of a state sets that state. A
        spare sensor of an output is only forecast.
    kinetics : list of str
        The outputs whose equations are unreliable, such as growth rates.
    initial : mapping, optional
        The estimate at the first row. States left out take the model's initial values. The first reading of a
        state replaces its value here, and changes no other state.
    between : {"hold", "linear"}
        Whether an input is held constant or interpolated linearly between its values.

    Returns
    -------
    Estimate
        It has no standard deviations, because this observer has no model of the noise.

    Raises
    ------
    WwtpError
        If the sensors are too few, or the wrong ones. The message lists sets of sensors that suffice.

    Warns
    -----
    WwtpWarning
        If an error does not decay, as in a batch reactor, or if a state's estimate is exact only at steady
        state because its rate is not linear in the kinetics.
    """
    record = as_record(plant, data, measured, between)
    return Run(METHOD, plant, record, initial, None, {"kinetics": kinetics}).finish()


class Asymptotic(NamedTuple):
    """The model without kinetics, and arrays with one entry per sensor."""

    system: System
    work: Workspace
    inputs: Array
    vectors: Array  # The estimate at the row before, and two spare ones.
    states: Indices  # The state that the sensor reads, or -1.
    slots: Indices  # The input that takes its signal, or -1 for a spare sensor.
    meters: Indices
    ages: Array  # The time since the sensor was last read.
    held: Array  # A meter's last reading.
    slopes: Array

    @inlined
    def predict(self, shared: Shared, span: float) -> int:
        """Integrate the balances, with every reading held."""
        assign(self.vectors[0], shared.x)
        for k in range(len(self.ages)):
            self.slopes[k] = 0.0
            self.ages[k] += span if self.ages[k] != _NEVER_READ else 0.0
        return _follow(self, shared.work.held, shared.work.slope, shared.x, span)

    @inlined
    def forecast(self, shared: Shared, u: Array) -> int:
        call(shared.sensors, shared.x, u, shared.system.parameters, shared.expected)
        for k in range(len(self.held)):
            if self.meters[k]:
                shared.expected[k] = self.held[k]
        return 0

    @inner
    def correct(self, shared: Shared, row: int) -> tuple[int, float, float]:
        """Repeat the last step, interpolating each new reading linearly from that sensor's previous one."""
        x, e, start, system = shared.x, shared.innovation, self.vectors[0], self.system
        span, read = shared.work.clock.span if row else 0.0, False
        if not row:
            assign(start, x)
        for k in range(len(e)):
            if math.isnan(e[k]):
                continue
            i, age, read = self.states[k], self.ages[k], True
            if i >= 0:  # A line that left the bounds would move the other states, and not this one.
                e[k] = min(max(e[k], system.low[i] - x[i]), system.high[i] - x[i])
            if i >= 0 and age == _NEVER_READ:
                start[i] += e[k]
            elif self.slots[k] >= 0 and not 0 < age == span:
                change = e[k] * (1 - span / age) if age > 0 else e[k]
                status = _catch_up(self, self.inputs[max(row - 1, 0)], k, change, max(age - span, _INSTANT))
                if status:
                    return status, 0.0, 0.0
        if not read:
            return 0, 0.0, 0.0
        for k in range(len(e)):
            self.slopes[k] = e[k] / self.ages[k] if self.ages[k] > 0 and not math.isnan(e[k]) else 0.0
        status = _follow(self, shared.work.held, shared.work.slope, start, span) if span else 0
        for k in range(len(e)):
            if not math.isnan(e[k]):
                self.ages[k], self.held[k] = 0.0, shared.expected[k] + e[k]
                if self.states[k] >= 0:
                    start[self.states[k]] = self.held[k]
        assign(x, start)
        return status, 0.0, 0.0

    def snapshot(self) -> dict[str, Array]:
        return {"ages": self.ages.copy(), "held": self.held.copy()}

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        self.ages[:], self.held[:] = snapshot["ages"], snapshot["held"]


@inner
def _follow(self: Asymptotic, u: Array, slope_of_u: Array, x: Array, span: float) -> int:
    """Move x on by ``span``, with the sensors moving at their ``slopes``."""
    work = self.work
    for j in range(len(u)):
        work.held[j], work.slope[j] = u[j], slope_of_u[j]
    for k in range(len(self.slots)):
        if self.slots[k] >= 0:
            signal = (self.held[k], self.slopes[k]) if self.meters[k] else (self.slopes[k], 0.0)
            work.held[self.slots[k]], work.slope[self.slots[k]] = signal
    restart(work)
    return advance(self.system, work, x, span)


@inner
def _catch_up(self: Asymptotic, u: Array, k: int, change: float, duration: float) -> int:
    """Correct the previous row's estimate, because sensor k was held while it really moved by ``change``.

    The rows in between are not stored, so the correction is computed with the latest inputs.
    """
    start, steady = self.vectors[0], self.work.slope
    for trial in (1, 2):
        fill(steady, 0.0)
        fill(self.slopes, 0.0)
        self.slopes[k] = change / duration if trial == 1 else 0.0
        assign(self.vectors[trial], start)
        status = _follow(self, u, steady, self.vectors[trial], duration)
        if status:
            return status
    add(self.vectors[1], -1.0, self.vectors[2])
    add(start, 1.0, self.vectors[1])
    self.held[k] += change
    return 0


def _ranks(run: Run, first: list[str]) -> tuple[tuple[str, ...], ...]:
    """Rank the sensors: those in ``first`` in order, then the frequent ones, then the rarely read ones."""
    counts = dict(zip(run.record.measured, np.isfinite(run.record.readings).sum(axis=0), strict=True))
    often = {name: 2 * count >= max(counts.values()) for name, count in counts.items() if name not in first}
    rest = (tuple(name for name in often if often[name] == wanted) for wanted in (True, False))
    return (*((name,) for name in dict.fromkeys(first)), *rest)


def _build(run: Run, *, kinetics: Iterable[str], order: Iterable[str] = ()) -> Asymptotic:
    plant, sensors, shared = run.plant, run.record.measured, run.shared
    unreliable = names(kinetics)
    if not (unreliable and plant.outputs):
        raise WwtpError("Name the kinetics: the model's outputs whose equations are unreliable, such as mu.")
    ranks = _ranks(run, [one_of(name, sensors, "sensor") for name in names(order)])
    reduced = without_kinetics(plant, ranks, tuple(one_of(k, plant.outputs, "output") for k in unreliable))
    _DESIGNS[run] = reduced
    n, m, p = len(plant.states), len(sensors), len(plant.inputs)
    work = workspace(n, p + len(reduced.used))._replace(
        clock=shared.work.clock, stepping=shared.work.stepping
    )
    return Asymptotic(
        numeric.system(reduced.model, shared.system.sizes, shared.system.rtol, clip=True),
        work,
        run.record.inputs,
        vectors=np.zeros((3, n)),
        states=np.array([plant.states.index(name) if name in plant.states else -1 for name in sensors]),
        slots=np.array([p + reduced.used.index(name) if name in reduced.used else -1 for name in sensors]),
        meters=np.array([int(name in reduced.meters) for name in sensors]),
        ages=np.full(m, _NEVER_READ),
        held=np.zeros(m),
        slopes=np.zeros(m),
    )


def _review(run: Run, status: int, time: float) -> None:
    if status:
        return
    reduced = _DESIGNS[run]
    unread = [name for name, age in zip(run.record.measured, run.steps.ages, strict=True) if age < 0]
    for message in reduced.warnings:
        warn(message)
    if silent := [name for name in reduced.used if name in unread]:
        warn(f"There is no reading of {', '.join(silent)}, so the estimates rely on a guess. Add readings.")
    elif lasting := _lasting_errors(run, reduced, unread):
        warn(
            f"An error in {', '.join(lasting)} does not decay, and may grow: on average over this record, no "
            "flow washes it out. Measure these states or, for a batch, give their true initial values."
        )


def _lasting_errors(run: Run, reduced: Reduced, unread: list[str]) -> list[str]:
    """The states in the error modes that do not decay, judged by the Jacobian averaged over the record."""
    plant, record, parameters = run.plant, run.record, run.shared.system.parameters
    rows = np.linspace(0, len(record.times) - 1, min(len(record.times), _MOST_ROWS_JUDGED)).astype(int)
    x, u, sizes = run.rows.states[rows], record.inputs[rows], run.shared.system.sizes
    signals = np.zeros((len(rows), len(reduced.used)))
    for j, name in enumerate(reduced.used):
        if name in reduced.meters:
            signals[:, j] = pd.Series(record.readings[:, record.measured.index(name)]).ffill().fillna(0)[rows]
    a = numeric.along(numeric.compiled(reduced.model, jacobian=True), x, np.hstack([u, signals]), parameters)
    weights = np.diff(record.times[rows])
    if not weights.any():
        return []
    a = np.average(np.nan_to_num(a[:-1]), axis=0, weights=weights) * sizes / sizes[:, None]
    pinned = [k for k in record.measured if k in (*plant.states, *reduced.used) and k not in unread]
    free = np.eye(len(sizes))
    if pinned := [name for name in pinned if name not in reduced.meters]:
        c = numeric.compiled(plant, pinned, jacobian=True)(x[-1], u[-1], parameters)
        free = scipy.linalg.null_space(np.nan_to_num(c) * sizes)
    poles, modes = np.linalg.eig(free.T @ a @ free)
    shares = np.abs(free @ modes[:, poles.real * weights.sum() > -1e-6])
    return [name for name, share in zip(plant.states, shares, strict=True) if (share > 1e-3).any()]


METHOD = Method(
    "Asymptotic",
    _build,
    models_noise=False,
    resumes=True,
    trusts_kinetics=False,
    review=_review,
    remedy=_REMEDY,
    finders={"order": lambda trial: list(_DESIGNS[trial()].order)},  # Kept, so that a resumed run agrees.
)
