"""Sensors and actuators, and the states that their lags add to a plant."""

import copy
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from scipy.special import gammaincinv

from wwtp._arrays import Array
from wwtp._core import numeric
from wwtp._core.errors import WwtpError, finite, non_negative, whole
from wwtp._core.model import Model
from wwtp._core.names import low_and_high

_MOST_LAGS = 50


@dataclass(frozen=True, kw_only=True)
class Sensor:
    """How a signal of the plant becomes a reading. Times are in the plant's unit. The default is exact.

    The signal passes through the lags, and is sampled. The drift and the noise are added, and the sum is
    clipped to the range. It reaches the controller after the delay. Before time 0 the signal was constant.

    Parameters
    ----------
    sd : float
        The standard deviation of the Gaussian noise, which is independent from one measurement to the next.
    lag, order : float, int
        The time constant of each of ``order`` equal first-order lags in series.
    delay : float
        The time from a measurement to its arrival.
    interval : float
        The time between measurements, each of which is held until the next. Zero is a continuous sensor.
    range : (float, float)
        The lowest and the highest reading. None leaves a side open.
    drift : float
        The change of the reading's error per unit of time, from zero at time 0.
    noise_interval : float
        If given, the noise is drawn only this often, however often the sensor is read.

    Examples
    --------
    >>> round(Sensor(sd=0.1, lag=2, delay=1, range=(0, 10)).response_time, 2)
    5.61
    """

    sd: float = 0.0
    lag: float = 0.0
    order: int = 1
    delay: float = 0.0
    interval: float = 0.0
    range: tuple[float | None, float | None] = (None, None)
    drift: float = 0.0
    noise_interval: float = 0.0

    def __post_init__(self) -> None:
        _convert(self, non_negative, "sd", "lag", "delay", "interval", "noise_interval")
        _convert(self, finite, "drift")
        whole(self.order, "The sensor's order", _MOST_LAGS)
        low_and_high(self.range, "The sensor's range")
        object.__setattr__(self, "range", tuple(self.range))  # So that sensors can be compared.

    @property
    def response_time(self) -> float:
        """The time in which the reading covers 90 % of a step, apart from any wait for a measurement."""
        return self.delay + self.lag * float(gammaincinv(self.order, 0.9))


@dataclass(frozen=True, kw_only=True)
class Actuator:
    """An input that follows its command with a lag. It starts at the plant's default value for that input.

    Parameters
    ----------
    lag, order : float, int
        The time constant, in the plant's unit, of each of ``order`` equal first-order lags in series.
    """

    lag: float
    order: int = 1

    def __post_init__(self) -> None:
        _convert(self, non_negative, "lag")
        whole(self.order, "The actuator's order", _MOST_LAGS)


def _convert(device: Sensor | Actuator, check: Any, *fields: str) -> None:
    for field in fields:
        what = f"The {type(device).__name__.lower()}'s {field}"
        object.__setattr__(device, field, check(getattr(device, field), what))


def of_kind(kind: type, device: Any, what: str) -> Any:
    if not isinstance(device, kind):
        raise WwtpError(f"{what} is {device!r}. Give a wwtp.controllers.{kind.__name__}(...).")
    return device


class Lagged:
    """``model`` is the plant with a state for each lag, so that the integrator controls their error too.

    ``shown`` gives the state that each lagging sensor reads, and ``applied`` the one that replaces an input.
    """

    def __init__(
        self, plant: Model, sensors: Mapping[str, Sensor], actuators: Mapping[str, Actuator]
    ) -> None:
        self.plant, self.model = plant, (model := copy.copy(plant))
        for group in "symbols", "rates", "parameters", "initial", "initial_sd", "bounds":
            setattr(model, group, dict(getattr(plant, group)))
        self._sources: dict[str, str] = {}
        self.applied = {n: self._chain(n, "actuator", each) for n, each in actuators.items() if each.lag}
        swaps = tuple((model.symbols[name], model.symbols[state]) for name, state in self.applied.items())
        if swaps:
            model.rates |= zip(plant.rates, _swapped(tuple(plant.rates.values()), swaps), strict=True)
            model.outputs = dict(
                zip(plant.outputs, _swapped(tuple(plant.outputs.values()), swaps), strict=True)
            )
        self.shown = self.applied | {
            name: self._chain(self.applied.get(name, name), "sensor", each)
            for name, each in sensors.items()
            if each.lag
        }

    def _chain(self, source: str, role: str, device: Sensor | Actuator) -> str:
        """Add the lags that follow ``source``, and return the name of the last."""
        model, lag = self.model, sp.Symbol(f"the lag of {source}'s {role}")
        model.symbols[lag.name], model.parameters[lag.name] = lag, device.lag
        signal = model.outputs.get(source, model.symbols[source])
        for number in range(1, device.order + 1):
            state = sp.Symbol(f"stage {number} of {source}'s {role}")
            model.symbols[state.name], model.rates[state.name] = state, (signal - state) / lag
            model.initial[state.name], model.initial_sd[state.name] = 0.0, model.initial_sd.get(source, 1.0)
            model.states, self._sources[state.name], signal = (*model.states, state.name), source, state
        return state.name

    def at_rest(self, x: Array, u: Array) -> Array:
        """The plant's state ``x``, followed by the lags' states as if x and ``u`` had always held."""
        model, start = self.model, np.append(x, np.zeros(len(self._sources)))
        for state, source in self._sources.items():
            if source in model.outputs:
                (value,) = numeric.compiled(model, [source])(start, u, numeric.parameter_vector(model))
            else:
                value = np.append(start, u)[[*model.states, *model.inputs].index(source)]
            start[model.states.index(state)] = value
        return numeric.check_finite(start, model.states, "The initial value")


@functools.cache
def _swapped(
    expressions: tuple[sp.Expr, ...], swaps: tuple[tuple[sp.Symbol, sp.Symbol], ...]
) -> tuple[sp.Expr, ...]:
    rule = dict(swaps)
    return tuple(expression.xreplace(rule) for expression in expressions)
