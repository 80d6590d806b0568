"""Running any plant under a sampled controller."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from wwtp import _numeric
from wwtp._compiled.integrate import workspace
from wwtp._compiled.kernel import Array
from wwtp._errors import DivergenceError, WwtpError, non_negative, one_of, positive
from wwtp._forcing import Forcing
from wwtp._model import Model, Values, by_name, names
from wwtp._simulate import random_stream
from wwtp._timeline import moment
from wwtp.controllers._controller import Controller
from wwtp.controllers._loop_ekf import LoopEKF, RunningEKF
from wwtp.controllers._loop_kernel import NOT_FINITE, Scenario, Signals, run_samples
from wwtp.controllers._wiring import ESTIMATE, Wiring

_MOST_SAMPLES = 20_000_000
_REMEDY = (
    "The loop may be unstable, or driven beyond what the model describes. Check the signs of the gains, "
    "lower them or shorten the step, and check the limits and the inputs."
)


def closed_loop(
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
    observer: Controller | LoopEKF | None = None,
    seed: int | None = None,
    rtol: float = 1e-8,
) -> pd.DataFrame:
    """Simulate a plant under a sampled controller.

    At each sample the sensors are read, the observer and the controller are evaluated, and the commands
    are limited and then held while the plant is integrated to the next sample.

    A signal in ``inputs``, ``disturbances`` or ``settings`` is a number, a function of time, a Series
    indexed by time, or an array with one value a sample. It too is read at the samples and held.

    Parameters
    ----------
    plant : Model
        The true plant.
    controller : Controller
    duration : float
        The run goes from time 0 to the last sample within this time.
    inputs : mapping, optional
        Signals for the inputs that the controller does not drive.
    disturbances : mapping, optional
        Signals added to driven inputs after the limits, unknown to the controller. They cannot push
        an input beyond its bounds in the plant.
    settings : mapping, optional
        Signals for parameters of the controller, such as a set point.
    limits : mapping, optional
        ``(low, high)`` for driven inputs. By default the controller's limits, else the plant's bounds.
    initial : mapping, optional
        States that start elsewhere than the model's default.
    measurement_sd : mapping, optional
        The Gaussian noise on each reading of these states or outputs. Others are read exactly.
    observer : Controller or LoopEKF, optional
        Stands between the sensors and the controller. Where it has an output or memory ``X_hat``, the
        controller is given that in place of ``X``.
    seed : int, optional
        Makes the noise repeatable, and the same for every controller.
    rtol : float
        The relative error allowed in one step of the integration.

    Returns
    -------
    DataFrame
        Indexed by time: the true states, the inputs (driven ones as commanded, after the limits),
        each noisy reading as ``X_measured``, and the observer's and controller's own signals.

    Raises
    ------
    DivergenceError
        If the plant blows up or leaves its bounds, or a command is not finite. The message says when.
    """
    loop = Loop(
        plant,
        controller,
        duration,
        inputs=inputs,
        disturbances=disturbances,
        settings=settings,
        limits=limits,
        initial=initial,
        measurement_sd=measurement_sd,
        observer=observer,
        seed=seed,
        rtol=rtol,
    )
    return loop.table(loop.run())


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
    """What `closed_loop` is given, checked, compiled and with its noise drawn, to be run many times."""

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
        observer: Controller | LoopEKF | None = None,
        seed: int | None = None,
        rtol: float = 1e-8,
    ) -> None:
        blocks = _blocks(plant, controller, observer)
        self._plant, self.times = plant, _sample_times(duration, controller.step)
        self._ekf = observer if isinstance(observer, LoopEKF) else None
        measurable = [*plant.states, *plant.outputs]
        sd = by_name(measurement_sd, measurable, "state or output", "measurement_sd", non_negative)
        if self._ekf:
            sd |= {
                one_of(n, measurable, "sensor"): 0.0 for n in names(self._ekf.measurement_sd) if n not in sd
            }
        self._wiring = wiring = Wiring(plant, blocks, sd, self._ekf.plant.states if self._ekf else (), limits)
        x = _numeric.state_vector(plant, initial)
        self._system = _numeric.system(
            plant, _numeric.typical_sizes(plant, x), positive(rtol, "rtol"), clip=False
        )
        self._work = workspace(len(x), len(plant.inputs))
        self._start = np.concatenate([x, _numeric.input_vector(plant), np.zeros(len(plant.outputs))])
        self._bus, self._parameter_slots = wiring.start(), wiring.controller_slots(controller.parameters)
        self._weights = _weights(blocks, len(self.times))

        noise = np.zeros((len(self.times), len(wiring.sensors)))
        draws = random_stream(seed, 1).standard_normal((len(self.times), len(sd)))
        noise[:, [wiring.sensors.index(name) for name in sd]] = draws * _numeric.vector(sd.values())
        varied = by_name(settings, controller.parameters, "parameter", "settings", _as_given)
        schedule = self._lay(varied)
        for row in {*schedule.argmin(axis=0), *schedule.argmax(axis=0)}:
            controller.with_values(**dict(zip(varied, schedule[row], strict=True)))  # Runs its check.
        forced = self._forcing(inputs, disturbances)
        self._scenario = Scenario(self.times, forced, noise, schedule, wiring.controller_slots(varied))

    def _lay(self, signals: Mapping[str, Any], plant: Model | None = None) -> Array:
        """Signals at the samples: one column for each input of ``plant``, or else for each signal."""
        if plant is None:
            plant = Model({" ": 0}, dict.fromkeys(signals, 0.0), time_unit=self._plant.time_unit)
        return Forcing(plant, signals, pd.Index(self.times), self.times).on(self.times, False)

    def _forcing(self, inputs: Values | None, disturbances: Values | None) -> Array:
        plant, driven = self._plant, self._wiring.driven
        given = by_name(inputs, plant.inputs, "input", "inputs", _as_given)
        for name in given.keys() & driven:
            raise WwtpError(f"The controller drives {name!r}. To add to its command, use disturbances=.")
        added = dict.fromkeys(driven, 0.0) | by_name(
            disturbances, driven, "driven input", "disturbances", _as_given
        )
        values = self._lay(given, plant)
        values[:, self._wiring.circuit.drives[:, 0]] = self._lay(added)
        return values

    def run(self, values: Array | None = None, weights: Array | None = None) -> Trace:
        """One run. Other ``values`` of the controller's parameters skip its check."""
        bus, columns = self._bus.copy(), self._wiring.columns
        if values is not None:
            bus.flat[self._parameter_slots] = values
        weights = self._weights if weights is None else np.ascontiguousarray(weights, dtype=float)
        if weights.shape != self._weights.shape:
            raise WwtpError(f"The weights have shape {weights.shape}. Give shape {self._weights.shape}.")
        plant, n, m = self._start.copy(), len(self._plant.states), len(self._plant.inputs)
        trace = np.full((len(self.times), len(columns)), np.nan)
        now = Signals(plant, plant[:n], plant[n : n + m], plant[n + m :], bus, np.empty_like(bus), trace)
        parts = self._system, self._work, self._wiring.circuit, self._scenario, weights, now
        if self._ekf:
            status, time = self._run_with(self._ekf, parts, now)
        else:
            status, time = run_samples(*parts, 0, len(self.times) + 1)
        return Trace(status, time, now.x, trace, columns)

    def _run_with(self, spec: LoopEKF, parts: tuple[Any, ...], now: Signals) -> tuple[int, float]:
        ekf, wiring = RunningEKF(spec), self._wiring
        sensors = [wiring.sensors.index(name) for name in names(spec.measurement_sd)]
        estimates = [wiring.slots["filter", ESTIMATE.format(name)] for name in spec.plant.states]
        told = [j for j, name in enumerate(spec.plant.inputs) if name in self._plant.inputs]
        columns = [wiring.columns.index(name) for name in spec.plant.inputs if name in self._plant.inputs]
        for turn in range(len(self.times)):
            status, time = run_samples(*parts, turn, turn + 1)
            if status:
                return status, time
            ekf.inputs[told] = now.trace[turn - 1, columns] if turn else now.plant[columns]
            now.bus[0, estimates] = ekf.update(self.times[max(turn - 1, 0) : turn + 1], now.bus[0, sensors])
        return run_samples(*parts, len(self.times), len(self.times) + 1)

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
            raise _numeric.diverged(self._plant, trace.status, when, trace.last_state, self._system, _REMEDY)
        table = pd.DataFrame(trace.values, index, trace.columns)
        return table[
            [name for name in trace.columns if name in self._plant.symbols or not name.startswith("_")]
        ]


def _as_given(value: Any, _: str) -> Any:
    return value


def _blocks(plant: Any, controller: Any, observer: Any) -> list[Controller]:
    if not (isinstance(plant, Model) and isinstance(controller, Controller)):
        raise WwtpError(f"Got {plant!r} and {controller!r}. Give a Model, and then a Controller.")
    if observer is None or isinstance(observer, LoopEKF):
        return [controller]
    if not isinstance(observer, Controller):
        raise WwtpError(f"observer is {observer!r}. Give its equations as a Controller, or give a LoopEKF.")
    if observer.step != controller.step:
        raise WwtpError(
            f"The observer's step is {observer.step:g}, but the controller's is {controller.step:g}. "
            "Give both the same step."
        )
    if not any(name.endswith(ESTIMATE.format("")) for name in observer.outputs | observer.updates):
        raise WwtpError(f"{observer!r} estimates nothing. Name its estimate of X {ESTIMATE.format('X')}.")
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
                f"The weights of {name!r} are unusable. Return {count} finite numbers when asked."
            )
        row[:] = given
    return rows
