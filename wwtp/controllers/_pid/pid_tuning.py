"""Scoring and tuning classical and fractional PID controllers on the same terms."""

import copy
import functools
import math
import numbers
import secrets
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from wwtp._analysis.simulate import random_stream
from wwtp._arrays import Array
from wwtp._core import numeric
from wwtp._core.errors import WwtpError, finite, non_negative, one_of, positive, whole
from wwtp._core.model import Model, check_model
from wwtp._core.names import name_of
from wwtp.controllers._loop.loop import Loop, Trace
from wwtp.controllers._pid.fractional_pid import FractionalPID
from wwtp.controllers._pid.global_search import POPULATION, search
from wwtp.controllers._pid.margins import UNSTABLE, LinearLoop
from wwtp.controllers._pid.operating_point import linearize_at_setpoint
from wwtp.controllers._pid.pid_equations import ERROR
from wwtp.controllers._pid.pid_space import PIDSpace

_SCENARIO_KEYS = (
    "inputs",
    "disturbances",
    "settings",
    "limits",
    "initial",
    "measurement_sd",
    "sensors",
    "actuators",
    "process_sd",
    "seed",
    "rtol",
)
_FEWEST_EVALUATIONS = 4 * POPULATION


class TuningProblem:
    """A plant, scenarios and a cost, by which any `FractionalPID` is scored or tuned.

    A scenario's cost is the integral of ``abs(error) ** power`` by the trapezoidal rule, plus
    ``effort_price`` times the actuator's travel, which is the sum of the sizes of its moves. The
    error is that of the true quantity, not of its noisy reading.

    Parameters
    ----------
    plant : Model
    measured, actuator : str
        The state or output that is controlled, and the input that controls it.
    setpoint, step, duration : float
        The set point, the time between samples, and the length of a run.
    scenarios : list of mappings, optional
        Each mapping holds keywords of `closed_loop`, other than ``observer``. A scenario without a ``seed``
        uses its position in the list. The default is one scenario, from the plant's initial state.
    power : float, optional
    effort_price : float, optional

    Attributes
    ----------
    bias : float
        The actuator's steady value at the set point, to which the controller's output is added.
    linear : control.StateSpace
        The plant linearised there, from the actuator to the measured quantity. Stability is judged on it,
        without the lags and delays of a scenario's sensors and actuators.
    """

    def __init__(
        self,
        plant: Model,
        measured: str,
        actuator: str,
        *,
        setpoint: float,
        step: float,
        duration: float,
        scenarios: Sequence[Mapping[str, Any]] = ({},),
        power: float = 1.0,
        effort_price: float = 0.0,
    ) -> None:
        check_model(plant)
        self._plant, self._step, self._setpoint = plant, positive(step, "step"), finite(setpoint, "setpoint")
        measured = one_of(name_of(measured), [*plant.states, *plant.outputs], "state or output")
        actuator = one_of(name_of(actuator), plant.inputs, "input")
        self._measured, self._actuator = measured, actuator
        self._power, self._price = positive(power, "power"), non_negative(effort_price, "effort_price")
        self.linear, self.bias = linearize_at_setpoint(plant, measured, actuator, self._setpoint)
        self._linear_loop = LinearLoop(self.linear, self._step)
        self._reading = numeric.compiled(plant, [measured])
        blank = FractionalPID(0).controller(
            measured, actuator, setpoint=setpoint, step=step, bias=self.bias, allow_unstable=True
        )
        self._duration, self._scenarios = duration, _checked(scenarios)
        self._loops = [Loop(plant, blank, duration, **options) for options in self._scenarios]

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy is built anew: the loops hold addresses of compiled code, which no other process may use."""
        options: dict[str, Any] = {"setpoint": self._setpoint, "step": self._step, "duration": self._duration}
        options |= {"scenarios": self._scenarios, "power": self._power, "effort_price": self._price}
        return functools.partial(type(self), **options), (self._plant, self._measured, self._actuator)

    def run(self, pid: FractionalPID, scenario: int = 0, *, allow_unstable: bool = False) -> pd.DataFrame:
        """One scenario's table, as from `closed_loop`. An unstable loop is refused unless allowed."""
        if not (isinstance(scenario, numbers.Integral) and 0 <= scenario < len(self._loops)):
            raise WwtpError(f"scenario is {scenario!r}. Give a position from 0 to {len(self._loops) - 1}.")
        self._check(pid, allow_unstable)
        loop = self._loops[scenario]
        return loop.table(loop.run(*self._settings(pid)))

    def score(self, pid: FractionalPID, *, allow_unstable: bool = False) -> pd.DataFrame:
        """The ``error``, ``travel`` and ``cost``, a row for each scenario.

        An unstable loop is rejected unless ``allow_unstable`` is set, since it can score well in a short run.
        """
        self._check(pid, allow_unstable)
        settings, rows = self._settings(pid), []
        for loop in self._loops:
            trace = loop.run(*settings)
            if trace.failed:
                loop.table(trace)  # Raises the error that says why.
            rows.append(self._score(trace))
        return pd.DataFrame(rows, columns=["error", "travel", "cost"]).rename_axis("scenario")

    def tune(
        self,
        orders: tuple[float, float] | None = None,
        *,
        start: FractionalPID | None = None,
        evaluations: int = 4000,
        seed: int = 0,
    ) -> FractionalPID:
        """The stable controller of lowest mean cost that a global search finds.

        kp and kd may take either sign, and ki takes the sign that allows stability. The controller's
        in-phase, lagging and leading parts may each be up to 200 times the inverse of the plant's gain, at a
        frequency midway between the lowest and highest that the duration and the step resolve. Orders range
        from 0.01 to 1.99. A candidate that is unstable, or whose run fails, has an infinite cost.

        Parameters
        ----------
        orders : (float, float), optional
            Fixes λ and μ; ``(1, 1)`` tunes a classical PID. By default they are searched too.
        start : FractionalPID, optional
            A controller to try first, such as the one now in use. Fixed ``orders`` replace its own.
        evaluations : int, optional
            Exactly this many candidates are tried, whatever the orders.
        seed : int, optional
            The search is a random one: try several seeds to see whether it has converged.
        """
        whole(evaluations, "evaluations", 1e7, least=_FEWEST_EVALUATIONS)  # Every candidate is kept.
        if orders is not None and np.shape(orders) != (2,):
            raise WwtpError(
                f"orders is {orders!r}. Give (integral order, derivative order), or leave it out."
            )
        if orders is not None:
            checked = FractionalPID(0, 0, 0, *orders)
            orders = checked.integral_order, checked.derivative_order
        if start is not None:
            self._check(start, allow_unstable=True)
        frequency = math.sqrt(math.pi / self._step / self._loops[0].times[-1])
        plant_gain = abs(self._linear_loop.plant_response(np.array([1j * frequency]))[0])
        if plant_gain == 0:
            raise WwtpError(f"{self._actuator} has no effect on {self._measured}. Choose another actuator.")
        space = PIDSpace(frequency, plant_gain, self._linear_loop.integral_sign(), orders)
        best = search(
            lambda point: self._cost(space.controller(point)),
            space.size,
            evaluations,
            random_stream(seed, 2),
            None if start is None else space.point(start),
        )
        if best is None:
            raise WwtpError(
                f"None of {evaluations} candidates was stable and finished every scenario. Give more "
                "evaluations, a shorter step or milder scenarios. Perhaps no PID can stabilise this plant."
            )
        return space.controller(best)

    def _check(self, pid: FractionalPID, allow_unstable: bool) -> None:
        if not isinstance(pid, FractionalPID):
            raise WwtpError(f"The controller is {pid!r}. Give a FractionalPID.")
        if not (allow_unstable or self._linear_loop.is_stable(pid)):
            raise WwtpError(UNSTABLE)

    def _settings(self, pid: FractionalPID) -> tuple[Array, Array]:
        """The parameters and the weights of `FractionalPID.controller`."""
        weights = pid._weights(self._step, len(self._loops[0].times))
        return np.array([self._setpoint, self.bias, *weights[:, 0]]), weights

    def _cost(self, pid: FractionalPID) -> float:
        if not self._linear_loop.is_stable(pid):
            return math.inf
        settings, total = self._settings(pid), 0.0
        for loop in self._loops:
            trace = loop.run(*settings)
            if trace.failed:
                return math.inf
            total += self._score(trace)[-1]
        return total / len(self._loops)

    def _score(self, trace: Trace) -> tuple[float, float, float]:
        """error = ∫ |e|^power dt, travel = Σ |u_k - u_(k-1)| from the bias on, and the cost."""
        errors, noisy = trace[ERROR.name], f"{self._measured}_measured"
        if noisy in trace.columns:
            errors = errors + trace[noisy] - self._truth(trace)
        sizes, commands = np.abs(errors) ** self._power, trace[self._actuator]
        error = self._step * (sizes.sum() - (sizes[0] + sizes[-1]) / 2)
        travel = abs(commands[0] - self.bias) + np.abs(commands[1:] - commands[:-1]).sum()
        return error, travel, error + self._price * travel

    def _truth(self, trace: Trace) -> Array:
        plant, n = self._plant, len(self._plant.states)
        if self._measured in plant.states:
            return trace[self._measured]
        states, inputs = trace.values[:, :n], trace.values[:, n : n + len(plant.inputs)].copy()
        # A sensor is read before the actuator moves.
        driven, lagged = list(plant.inputs).index(self._actuator), f"{self._actuator}_applied"
        held = [plant.inputs[self._actuator], *inputs[:-1, driven]]
        inputs[:, driven] = trace[lagged] if lagged in trace.columns else held
        return numeric.along(self._reading, states, inputs, numeric.parameter_vector(plant))[:, 0]


def _checked(scenarios: Any) -> list[dict[str, Any]]:
    if not (isinstance(scenarios, Sequence) and scenarios and all(isinstance(s, Mapping) for s in scenarios)):
        raise WwtpError(
            "scenarios is not a list of mappings. Give at least one, such as [{'initial': {...}}]."
        )
    for scenario in scenarios:
        for key in scenario:
            one_of(key, _SCENARIO_KEYS, "keyword in a scenario")
    # Copy the scenarios and fix their seeds, so that copies of the problem always get the same runs.
    plain = ({key: dict(v) if isinstance(v, Mapping) else v for key, v in each.items()} for each in scenarios)
    kept = [{"seed": position, **copy.deepcopy(each)} for position, each in enumerate(plain)]
    return [each | {"seed": secrets.randbits(64)} if each["seed"] is None else each for each in kept]
