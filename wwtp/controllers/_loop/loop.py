"""A closed loop that is checked and compiled once, to be run many times."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from wwtp._analysis.simulate import random_stream
from wwtp._compiled.integrate import workspace
from wwtp._compiled.kernel import Array
from wwtp._core import numeric
from wwtp._core.errors import DivergenceError, WwtpError, non_negative, positive
from wwtp._core.forcing import Forcing
from wwtp._core.model import Model
from wwtp._core.names import Values, by_name
from wwtp._core.timeline import moment, timed_signals
from wwtp.controllers._controller import Controller
from wwtp.controllers._loop.loop_kernel import NOT_FINITE, Scenario, Signals, run_samples
from wwtp.controllers._loop.loop_observer import LoopObserver, attach, checked
from wwtp.controllers._loop.wiring import ESTIMATE, Wiring

_MOST_SAMPLES = 20_000_000
_REMEDY = (
    "The loop may be unstable, or driven beyond what the model describes. Check the signs of the gains, "
    "lower them or shorten the step, and check the limits and the inputs."
)


@dataclass(frozen=True)
class Trace:
    """A run as plain arrays. If it failed, the rows after ``time`` are NaN."""

    status: int
    time: float
    last_state: Array
    values: Array
    columns: list[str]

    @property
    def failed(self) -> bool:
        return self.status != 0

    def __getitem__(self, column: str) -> Array:
        return self.values[:, self.columns.index(column)]


class Loop:
    """Takes the arguments of `closed_loop`. The noise is drawn once, and is the same in every run."""

    def __init__(
        self,
        plant: Model,
        controller: Controller,
        duration: float,
        *,
        inputs: Values | None = None,
        disturbances: Values | None = None,
        settings: Values | None = None,
        limits: Values | None = None,
        initial: Values | None = None,
        measurement_sd: Values | None = None,
        observer: Controller | LoopObserver | None = None,
        seed: int | None = None,
        rtol: float = 1e-8,
    ) -> None:
        blocks = _blocks(plant, controller, observer)
        self._plant, self.times = plant, _sample_times(duration, controller.step)
        inputs, disturbances, settings = (
            timed_signals(plant, s, self.times, controller.parameters)
            for s in (inputs, disturbances, settings)
        )
        self._observer = observer if isinstance(observer, LoopObserver) else None
        measurable = [*plant.states, *plant.outputs]
        sd = by_name(measurement_sd, measurable, "state or output", "measurement_sd", non_negative)
        estimated: tuple[str, ...] = ()
        if self._observer:
            sd |= {name: 0.0 for name in checked(self._observer, plant)[0] if name not in sd}
            estimated = self._observer.plant.states
        self._wiring = wiring = Wiring(plant, blocks, sd, estimated, limits)
        x = numeric.state_vector(plant, initial)
        sizes = numeric.typical_sizes(plant, x, exact=True)
        self._system = numeric.system(plant, sizes, positive(rtol, "rtol"), clip=False)
        self._work = workspace(len(x), len(plant.inputs))
        self._start = np.concatenate([x, numeric.input_vector(plant), np.zeros(len(plant.outputs))])
        self._bus, self._parameter_slots = wiring.start(), wiring.controller_slots(controller.parameters)
        self._weights = _weights(blocks, len(self.times))

        noise = np.zeros((len(self.times), len(wiring.sensors)))
        draws = random_stream(seed, 1).standard_normal((len(self.times), len(sd)))
        noise[:, [wiring.sensors.index(name) for name in sd]] = draws * numeric.vector(sd.values())
        varied = by_name(settings, controller.parameters, "parameter", "settings", _as_given)
        schedule = self._lay(varied)
        for row in {*schedule.argmin(axis=0), *schedule.argmax(axis=0)}:
            controller.with_values(**dict(zip(varied, schedule[row], strict=True)))  # Runs its check.
        forced = self._forcing(inputs, disturbances)
        self._scenario = Scenario(self.times, forced, noise, schedule, wiring.controller_slots(varied))
        if observer is None:
            last = {n: u for n, u in zip(plant.inputs, forced[-1], strict=True) if n not in wiring.driven}
            last.pop(plant.time or "", None)
            values = controller.parameters | dict(zip(varied, schedule[-1], strict=True))
            controller._check_loop(plant.with_values(**last), values)

    def _lay(self, signals: Mapping[str, Any], plant: Model | None = None) -> Array:
        """Signals at the samples: one column for each input of ``plant``, or else for each signal."""
        if plant is None:
            plant = Model({" ": 0}, dict.fromkeys(signals, 0.0), time_unit=self._plant.time_unit)
        return Forcing(plant, signals, pd.Index(self.times), self.times).on(self.times, False)

    def _forcing(self, inputs: Values | None, disturbances: Values | None) -> Array:
        plant, driven = self._plant, self._wiring.driven
        given = by_name(inputs, plant.inputs, "input", "inputs", _as_given)
        if plant.time in driven:
            raise WwtpError(f"The controller drives {plant.time!r}, which is the time. Rename its output.")
        if both := given.keys() & driven:
            raise WwtpError(f"The controller drives {min(both)!r}. To add to its command, use disturbances=.")
        added = dict.fromkeys(driven, 0.0) | by_name(
            disturbances, driven, "driven input", "disturbances", _as_given
        )
        values = self._lay(given, plant)
        values[:, self._wiring.circuit.drives[:, 0]] = self._lay(added)
        return values

    def run(self, values: Array | None = None, weights: Array | None = None) -> Trace:
        """Run the loop once. Parameter ``values`` given here bypass the controller's own check."""
        bus, columns = self._bus.copy(), self._wiring.columns
        if values is not None:
            bus.flat[self._parameter_slots] = values
        weights = self._weights if weights is None else np.ascontiguousarray(weights, dtype=float)
        assert weights.shape == self._weights.shape  # The kernel checks no index.
        plant, n, m = self._start.copy(), len(self._plant.states), len(self._plant.inputs)
        trace = np.full((len(self.times), len(columns)), np.nan)
        now = Signals(plant, plant[:n], plant[n : n + m], plant[n + m :], bus, np.empty_like(bus), trace)
        parts = self._system, self._work, self._wiring.circuit, self._scenario, weights, now
        if self._observer is None:
            status, time, _ = run_samples(*parts, None)
        else:
            run, attached = attach(self._observer, self._plant, self._wiring, self._scenario)
            status, time, observer_failed = run_samples(*parts, attached)
            if observer_failed:
                run.end_at(time)  # Later rows have no readings, and an explanation may filter them again.
                run.check(status, time)
            if not status:
                run.method.review(run, 0, self.times[-1])
        return Trace(status, time, now.x, trace, columns)

    def table(self, trace: Trace) -> pd.DataFrame:
        """The trace with its labels, or the error that says why it failed."""
        index = pd.Index(self.times, name="time")
        when = moment(self._plant, index, trace.time)
        if trace.status == NOT_FINITE:
            row = trace.values[np.searchsorted(self.times, trace.time)]
            bad = ", ".join(
                name for name, value in zip(trace.columns, row, strict=True) if not math.isfinite(value)
            )
            raise DivergenceError(
                f"The run diverged at {when[1]}: no finite value for {bad}. {_REMEDY}", when[0]
            )
        if trace.failed:
            raise numeric.diverged(self._plant, trace.status, when, trace.last_state, self._system, _REMEDY)
        n, m = len(self._plant.states), len(self._plant.inputs)
        numeric.check_output_bounds(self._plant, index, trace.values[:, :n], trace.values[:, n : n + m])
        table = pd.DataFrame(trace.values, index, trace.columns)
        return table[
            [name for name in trace.columns if name in self._plant.symbols or not name.startswith("_")]
        ]


def _as_given(value: Any, _: str) -> Any:
    return value


def _blocks(plant: Any, controller: Any, observer: Any) -> list[Controller]:
    if not (isinstance(plant, Model) and isinstance(controller, Controller)):
        hint = " Make one with its method controller(...)." if hasattr(controller, "controller") else ""
        raise WwtpError(f"Got {plant!r} and {controller!r}. Give a Model, and then a Controller.{hint}")
    for block in controller, observer:
        if (unit := getattr(block, "_time_unit", None)) and plant.time_unit not in (None, unit):
            raise WwtpError(
                f"{block!r} was derived from a model whose time unit is {unit}, but the plant's is "
                f"{plant.time_unit}. Write both models in the same time unit."
            )
    if observer is None or isinstance(observer, LoopObserver):
        return [controller]
    if not isinstance(observer, Controller):
        raise WwtpError(f"observer is {observer!r}. Give its equations as a Controller, or a LoopObserver.")
    if observer.step != controller.step:
        raise WwtpError(
            f"The observer's step is {observer.step:g}, but the controller's is {controller.step:g}. "
            "Give both the same step."
        )
    if not any(name.endswith(ESTIMATE.format("")) for name in observer.outputs | observer.updates):
        raise WwtpError(f"{observer!r} estimates nothing. Call its estimate of X {ESTIMATE.format('X')}.")
    return [observer, controller]


def _sample_times(duration: float, step: float) -> Array:
    steps = positive(duration, "The duration") / step * (1 + 1e-12)
    if not 1 <= steps <= _MOST_SAMPLES:
        raise WwtpError(
            f"A duration of {duration:g} is {steps:.3g} steps of {step:g}. "
            f"Give a duration of 1 to {_MOST_SAMPLES:,} steps, or change the step."
        )
    # Rounded, so that a sample meant for t = 0.3 is found there and sees a jump that happens then.
    return np.round(np.arange(int(steps) + 1) * step, 13 - math.ceil(math.log10(duration)))


def _weights(blocks: list[Controller], count: int) -> Array:
    sums = [(name, weights) for block in blocks for name, (_, weights) in block.sums.items()]
    rows = np.empty((len(sums), count))
    for row, (name, weights) in zip(rows, sums, strict=True):
        given = np.asarray(weights(count), dtype=float)
        if given.shape != (count,) or not np.isfinite(given).all():
            raise WwtpError(
                f"The weights of {name!r} are unusable. Their function must return {count} finite numbers."
            )
        row[:] = given
    return rows
