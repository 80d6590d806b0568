"""The times at which something happens in a loop, and what its sensors add at each sample."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from wwtp._analysis.simulate import random_stream
from wwtp._arrays import Array, Indices
from wwtp._core.errors import WwtpError, positive
from wwtp._core.names import low_and_high
from wwtp.controllers._loop.instruments import Sensor
from wwtp.controllers._loop.loop_kernel import Readings

_MOST_SAMPLES = 20_000_000


class Schedule:
    """``samples`` are the controller's times. ``stops`` adds the measurements' times and the ``reported``."""

    def __init__(self, duration: float, step: float, sensors: Mapping[str, Sensor], reported: Array) -> None:
        steps = positive(duration, "The duration") / step * (1 + 1e-12)
        if not 1 <= steps <= _MOST_SAMPLES:
            raise WwtpError(
                f"A duration of {duration:g} is {steps:.3g} steps of {step:g}. "
                f"Give a duration of 1 to {_MOST_SAMPLES:,} steps, or change the step."
            )
        self._digits, self._sensors = 13 - math.ceil(math.log10(duration)), sensors
        self.samples, self.reported = self.rounded(np.arange(steps // 1 + 1) * step), self.rounded(reported)
        # When the measurement was made that each sensor shows at each sample. It may precede the run.
        self._made = {n: _multiple_below(self.samples - s.delay, s.interval) for n, s in sensors.items()}
        self.stops = np.unique(np.concatenate([self.samples, self.reported, *map(self._taken, sensors)]))

    def rounded(self, times: ArrayLike) -> Array:
        """Rounded, so that a sample meant for t = 0.3 is found there, and sees a jump that happens then."""
        return np.round(np.asarray(times, float), self._digits)

    def _taken(self, name: str) -> Array:
        """The times at which the plant is read for a sensor, one for each sample."""
        return (
            np.clip(self.rounded(self._made[name]), 0, self.samples) if name in self._made else self.samples
        )

    def readings(self, names: Sequence[str], stops: Array, seed: int | None) -> Readings:
        """The sensors ``names`` on the final ``stops``. One that was not described is exact."""
        shape = len(self.samples), len(names)
        sources, errors, ranges = np.empty(shape, np.int64), np.zeros(shape), np.empty((len(names), 2))
        draws = random_stream(seed, 1).standard_normal((len(self.samples), len(self._sensors)))
        for column, name in enumerate(names):
            sources[:, column] = np.searchsorted(stops, self._taken(name))
            ranges[column] = low_and_high(self._sensors.get(name, Sensor()).range, name)
        for (name, sensor), noise in zip(self._sensors.items(), draws.T, strict=True):
            drawn = _multiple_below(self._made[name], sensor.noise_interval)
            held = noise[np.cumsum(np.diff(drawn, prepend=drawn[0]) > 0)]
            errors[:, names.index(name)] = sensor.sd * held + sensor.drift * np.maximum(self._made[name], 0)
        return Readings(sources, errors, ranges, np.empty((len(stops), len(names))))


def positions(stops: Array, times: Array) -> Indices:
    """For each stop, its position among ``times``, or -1."""
    found, places = np.full(len(stops), -1), np.searchsorted(stops, times)
    found[places] = np.arange(len(places))
    return found


def _multiple_below(times: Array, interval: float) -> Array:
    # The margin keeps a time that is meant to be a multiple of the interval from falling short of it.
    return np.floor(times / interval + 1e-6) * interval if interval else times
