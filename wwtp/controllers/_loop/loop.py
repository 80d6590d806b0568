"""A closed loop that is checked and compiled once, to be run many times."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from wwtp._analysis.simulate import noise_jumps, warn_of_lost_noise
from wwtp._arrays import Array
from wwtp._compiled.integrate import workspace
from wwtp._core import numeric
from wwtp._core.errors import DivergenceError, WwtpError, non_negative, positive, warn
from wwtp._core.model import Model
from wwtp._core.names import Values, by_name
from wwtp._core.timeline import moment
from wwtp.controllers._controller import Controller
from wwtp.controllers._function_controller import FunctionController
from wwtp.controllers._loop.given_signals import GivenSignals
from wwtp.controllers._loop.instruments import Actuator, Lagged, Sensor, of_kind
from wwtp.controllers._loop.loop_kernel import NOT_FINITE, Scenario, Signals, run_samples
from wwtp.controllers._loop.loop_observer import LoopObserver, attach, checked
from wwtp.controllers._loop.schedule import Schedule, positions
from wwtp.controllers._loop.wiring import ESTIMATE, Wiring, driven_inputs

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
    reported: Array  # The states at the times of the loop's ``record``.

    @property
    def failed(self) -> bool:
        return self.status != 0

    def __getitem__(self, column: str) -> Array:
        return self.values[:, self.columns.index(column)]


class Loop:
    """Takes the arguments of `closed_loop`. The noise is drawn once, and is the same in every run.

    A ``record`` is a table of inputs that change at its own times, whether or not those are samples.
    """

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
        sensors: Values | None = None,
        actuators: Values | None = None,
        process_sd: Values | None = None,
        observer: Controller | LoopObserver | None = None,
        seed: int | None = None,
        rtol: float = 1e-8,
        record: pd.DataFrame | None = None,
    ) -> None:
        _check_blocks(plant, controller, observer)
        self._plant = plant
        self._observer = observer if isinstance(observer, LoopObserver) else None
        self.driven = driven_inputs(plant, controller)
        instruments = self._connect(controller, observer, sensors, measurement_sd, actuators, limits)

        record = pd.DataFrame() if record is None else record
        schedule = Schedule(duration, controller.step, instruments, record.index.to_numpy(float))
        given = GivenSignals(plant, controller, schedule, record, inputs, disturbances, settings)
        self.times, self._reported = schedule.samples, (len(record), len(plant.states))
        self._weights = _weights(self._blocks, len(self.times))

        self._noise = numeric.deviations(plant, process_sd, {}, "process_sd")
        x, u = numeric.state_vector(plant, initial), given.inputs_at(self.times[:1])[0]
        u[self._wiring.circuit.drives["target"]] = [plant.inputs[name] for name in self.driven]
        self._prepare_integrator(x, u, rtol)
        self._scenario = self._plan(schedule, given, x, u, seed)
        if observer is None:
            given.check_final_loop()

    def _connect(
        self,
        controller: Controller,
        observer: Controller | LoopObserver | None,
        sensors: Values | None,
        measurement_sd: Values | None,
        actuators: Values | None,
        limits: Values | None,
    ) -> dict[str, Sensor]:
        """Add the lags to the plant, and wire it to the blocks. Return the sensors to schedule."""
        plant, described = self._plant, _sensors(self._plant, sensors, measurement_sd)
        observed = checked(self._observer, plant)[0] if self._observer else ()
        every = described | {name: Sensor() for name in observed if name not in described}
        lags = by_name(actuators, self.driven, "driven input", "actuators", partial(of_kind, Actuator))
        self._lagged = Lagged(plant, every, lags)
        estimated = self._observer.plant.states if self._observer else ()
        readable = [*plant.inputs] if sensors is None else [*described, plant.time or ""]
        self._blocks = blocks = _blocks(controller, observer, estimated, readable, limits)
        self._wiring = wiring = Wiring(self._lagged, blocks, every, estimated, limits)
        self._bus, self._parameter_slots = wiring.start(), wiring.controller_slots(blocks[-1].parameters)
        if sensors is not None or measurement_sd:
            sensed = every if sensors is None else described
            _check_sensed(plant, [n for n in wiring.sensors if n not in sensed], strict=sensors is not None)
        # An exact sensor draws no random numbers, so adding one leaves the others' noise as it was.
        # With measurement_sd it does draw them, because users' seeded results depend on that.
        return every if sensors is None else {n: each for n, each in every.items() if each != Sensor()}

    def _prepare_integrator(self, x: Array, u: Array, rtol: float) -> None:
        """The plant starts from ``x`` and ``u``, with its lags at rest."""
        model, start = self._lagged.model, self._lagged.at_rest(x, u)
        possible = dict(zip(model.inputs, map(tuple, self._wiring.circuit.possible), strict=True))
        model.bounds |= {state: possible[name] for name, state in self._lagged.applied.items()}
        sizes = numeric.typical_sizes(model, start, exact=True)
        self._system = numeric.system(model, sizes, positive(rtol, "rtol"), clip=bool(self._noise.any()))
        self._work = workspace(len(start), len(u))
        self._start = np.concatenate([start, u, np.zeros(len(self._plant.outputs))])

    def _plan(
        self, schedule: Schedule, given: GivenSignals, x: Array, u: Array, seed: int | None
    ) -> Scenario:
        """Draw the noise, and list what happens at each stop. Process noise adds stops of its own."""
        stops, jumps = schedule.stops, np.empty((0, len(x)))
        if self._noise.any():
            stops, jumps = noise_jumps(self._plant, self._system, stops, x, u, self._noise, seed)
        return Scenario(
            stops,
            positions(stops, self.times),
            positions(stops, schedule.reported),
            given.inputs_at(stops),
            jumps,
            schedule.readings([*self._wiring.sensors, *self._lagged.applied.values()], stops, seed),
            given.settings,
            self._wiring.controller_slots(given.varied),
        )

    def run(self, values: Array | None = None, weights: Array | None = None) -> Trace:
        """Run the loop once. Parameter ``values`` given here bypass the controller's own check."""
        bus, columns = self._bus.copy(), self._wiring.columns
        if values is not None:
            bus.flat[self._parameter_slots] = values
        weights = self._weights if weights is None else np.ascontiguousarray(weights, dtype=float)
        assert weights.shape == self._weights.shape  # The kernel checks no index.
        plant, n, m = self._start.copy(), len(self._system.sizes), len(self._plant.inputs)
        trace, spare = np.full((len(self.times), len(columns)), np.nan), np.zeros_like(bus)
        reported = np.empty(self._reported)
        now = Signals(plant, plant[:n], plant[n : n + m], plant[n + m :], bus, spare, trace, reported)
        circuit, laws, run, attached = self._wiring.circuit, {}, None, None
        for b, block in enumerate(self._blocks):
            if isinstance(block, FunctionController):
                laws[block] = block._serve(self.times, bus[b + 1], spare[b + 1])
                circuit.blocks["address"][b] = laws[block].address
        if self._observer:
            run, attached = attach(self._observer, self._plant, self._wiring, self._scenario)
        parts = self._system, self._work, circuit, self._scenario, weights, now, attached
        status, time, observer_failed = run_samples(*parts)
        for block, law in laws.items():
            law.raise_pending()
            block._end_run()
        if run and observer_failed:
            run.end_at(time)  # Later rows have no readings, and an explanation may filter them again.
            run.check(status, time)
        if run and not status:
            run.method.review(run, 0, self.times[-1])
        return Trace(status, time, now.x, trace, columns, reported)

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
            model = self._lagged.model
            raise numeric.diverged(model, trace.status, when, trace.last_state, self._system, _REMEDY)
        n, m = len(self._plant.states), len(self._plant.inputs)
        states, inputs = trace.values[:, :n], trace.values[:, n : n + m]
        numeric.check_output_bounds(self._plant, index, states, inputs)
        if self._noise.any():
            half_slices = np.diff(self._scenario.stops)[self._scenario.samples[:-1] >= 0]
            warn_of_lost_noise(self._plant, half_slices, states, inputs, self._noise)
        table = pd.DataFrame(trace.values, index, trace.columns, copy=False)
        return table[
            [name for name in trace.columns if name in self._plant.symbols or not name.startswith("_")]
        ]


def _check_blocks(plant: Any, controller: Any, observer: Any) -> None:
    if not (isinstance(plant, Model) and isinstance(controller, Controller)):
        hint = " Make one with its method controller(...)." if hasattr(controller, "controller") else ""
        hint += " Wrap a Python function in FunctionController." if callable(controller) else ""
        raise WwtpError(f"Got {plant!r} and {controller!r}. Give a Model, and then a Controller.{hint}")
    for block in controller, observer:
        if (unit := getattr(block, "_time_unit", None)) and plant.time_unit not in (None, unit):
            raise WwtpError(
                f"{block!r} was derived from a model whose time unit is {unit}, but the plant's is "
                f"{plant.time_unit}. Write both models in the same time unit."
            )
    if observer is None or isinstance(observer, LoopObserver):
        return
    if not isinstance(observer, Controller) or isinstance(observer, FunctionController):
        raise WwtpError(f"observer is {observer!r}. Give its equations as a Controller, or a LoopObserver.")
    if observer.step != controller.step:
        raise WwtpError(
            f"The observer's step is {observer.step:g}, but the controller's is {controller.step:g}. "
            "Give both the same step."
        )
    if not any(name.endswith(ESTIMATE.format("")) for name in observer.outputs | observer.updates):
        raise WwtpError(f"{observer!r} estimates nothing. Call its estimate of X {ESTIMATE.format('X')}.")


def _blocks(
    controller: Controller,
    observer: Any,
    estimated: Collection[str],
    sensed: Collection[str],
    limits: Values | None,
) -> list[Controller]:
    """The blocks in the order in which signals pass through them, each adapted to what it can read."""
    blocks = []
    if isinstance(observer, Controller):
        own, suffix = observer.outputs | observer.updates, ESTIMATE.format("")
        blocks, estimated = [observer], {name.removesuffix(suffix) for name in own if name.endswith(suffix)}
    controllers = [each for each in (controller._outer, controller) if each]
    return blocks + [each._for_loop(estimated, sensed, limits) for each in controllers]


def _sensors(plant: Model, sensors: Values | None, measurement_sd: Values | None) -> dict[str, Sensor]:
    if sensors is not None and measurement_sd is not None:
        raise WwtpError("Both sensors and measurement_sd are given. Write each noise as Sensor(sd=...).")
    measurable = [*plant.states, *plant.outputs]
    sd = by_name(measurement_sd, measurable, "state or output", "measurement_sd", non_negative)
    known = [*measurable, *(name for name in plant.inputs if name != plant.time)]
    described = by_name(sensors, known, "signal", "sensors", partial(of_kind, Sensor))
    return described | {name: Sensor(sd=value) for name, value in sd.items()}


def _check_sensed(plant: Model, unsensed: list[str], *, strict: bool) -> None:
    """A signal without a sensor would give a controller the truth, which no real one has."""
    if strict and (missing := [name for name in unsensed if name != plant.time]):
        raise WwtpError(
            f"The controller or its observer reads {', '.join(missing)}, for which there is no sensor. "
            "Add a Sensor for each, or an observer that estimates it. Sensor() is an exact one."
        )
    if exact := [name for name in unsensed if name not in plant.inputs]:
        warn(
            f"The controller or its observer reads the true {', '.join(exact)}, without a sensor. "
            "List each in measurement_sd, where 0 is an exact sensor, or add an observer that estimates it."
        )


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
