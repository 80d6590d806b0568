"""The extended Kalman filter for real records: it doubts outliers, and its noise levels adapt."""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from wwtp._compiled.integrate import REACHED, load_span
from wwtp._compiled.kernel import Array, call, inlined, kernel
from wwtp._compiled.linalg import assign
from wwtp._compiled.steppers import System, Workspace
from wwtp._compiled.views import view
from wwtp._core.model import Model
from wwtp.observers._kalman.correction import Filter, Outputs, Scratch, correct, outputs
from wwtp.observers._kalman.covariance import LINK
from wwtp.observers._kalman.filtering import Filtering
from wwtp.observers._kalman.prediction import predict
from wwtp.observers._kalman.uncertainty import Uncertainty
from wwtp.softsensor._screening import Rows
from wwtp.softsensor._stored.settings import Settings

# No sensor is good to four digits, and tuning runs the filter many times.
_RTOL = 1e-4
# A noise scale returns to 1 at this share of the rate at which it adapts.
_RETURN = 0.1
# One reading moves a noise scale no further than a reading this many deviations off would.
_LARGEST_SURPRISE = 4.0
# A streak so long that the next reading is believed whatever it says.
_BELIEVED = 64.0


class Noise(NamedTuple):
    """The nominal variances, and what the filter remembers of recent readings.

    ``scales`` multiply the variances: one for each sensor, then one for the process. ``streaks``
    counts each sensor's consecutive outliers, with the sign of their side.
    """

    process: Array
    measurement: Array
    scales: Array
    streaks: Array
    outlier_limit: float
    adaptation: Array


class Trail(NamedTuple):
    """Each row's weights of its readings, and its scale of the process noise."""

    weights: Array
    scales: Array


class Links(NamedTuple):
    """What the smoother needs of each row. With no rows, the filter does not work it out."""

    transitions: Array
    slopes: Array
    variances: Array


class RobustFilter(Filtering):
    """One record's filter, which can be run a stretch of rows at a time, and run again."""

    def __init__(self, plant: Model, rows: Rows, settings: Settings) -> None:
        uncertainty = Uncertainty(settings.initial_sd, settings.process_sd, settings.measurement_sd)
        between = str(settings.between)
        super().__init__(plant, rows.laid(between), settings.initial, uncertainty, between, False)
        self.record = dataclasses.replace(self.record, index=rows.index)
        self.system = self.system._replace(rtol=_RTOL)
        m = len(self.record.measured)
        self.noise = Noise(
            self.parts.process_variance.copy(),
            self.parts.measurement_variance.copy(),
            np.ones(m + 1),
            np.full(m, _BELIEVED),
            settings.outlier_limit,
            np.array([settings.adaptation], dtype=float),
        )
        self.allocate()

    def allocate(self) -> None:
        """Make the arrays that a run over the record fills."""
        count, n, m = len(self.record.times), len(self.x), len(self.record.measured)
        self.out, self.trail = outputs(count, n, m, False), Trail(np.empty((count, m)), np.empty(count))

    def links(self, count: int) -> Links:
        n, m = len(self.x), len(self.record.measured)
        return Links(np.empty((count, n, n)), np.empty((count, m, n)), np.empty((count, m)))

    @property
    def memory(self) -> dict[str, Array]:
        """Everything that one row hands to the next."""
        return {
            "mean": self.x,
            "covariance": self.p,
            "scales": self.noise.scales,
            "streaks": self.noise.streaks,
        }

    def snapshot(self) -> dict[str, Array]:
        return {name: values.copy() for name, values in self.memory.items()}

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        for name, values in self.memory.items():
            values[...] = snapshot[name]

    def advance(
        self, first: int, stop: int, covariance: Array | None = None, links: Links | None = None
    ) -> tuple[int, float]:
        """Filter the rows from ``first`` up to ``stop``. Return 0 or a `Failure`, and the time reached.

        ``covariance`` and ``links`` are filled for each row, from the one before ``first`` if there is one.
        """
        record, rows = self.record, slice(max(first - 1, 0), stop)
        out = Outputs(*(each[rows] for each in self.out))
        out = out if covariance is None else out._replace(covariance=covariance)
        trail = Trail(*(each[rows] for each in self.trail))
        data = record.times[rows], record.inputs[rows], record.readings[rows], record.linear, min(first, 1)
        fixed = self.system, self.work, self.parts, self.space
        return _filter(*fixed, self.noise, self.x, self.p, *data, out, trail, links or self.links(0))

    def check(self, status: int, time: float) -> None:
        """Raise the error for what `advance` returned, if it failed."""
        if status:
            stamped = not pd.api.types.is_numeric_dtype(self.record.index)
            self.result("EKF", status, time - self.record.times[0] if stamped else time, 0.0)


@inlined
def _adapted(scale: float, square: float, rate: float) -> float:
    """λ ← λ + g λ (z² − 1) + g (1 − λ) / 10, for a reading z deviations from its forecast."""
    return scale + rate * (scale * (square - 1) + _RETURN * (1 - scale))


@inlined
def _weigh(parts: Filter, space: Scratch, noise: Noise, p: Array, y: Array, weights: Array) -> None:
    """Set each reading's variance for this row, and let the readings move the noise scales.

    An outlier's variance is raised until it lies just at the limit. The limit doubles with each
    further outlier on the same side, so that a true jump is believed within a few readings.
    """
    m, count, squares = len(y), 0, 0.0
    for k in range(m):
        weights[k] = math.nan
        if math.isnan(y[k]):
            continue
        own = noise.measurement[k] * noise.scales[k]
        variance = own
        for i in range(len(p)):
            for j in range(len(p)):
                variance += space.slopes[k, i] * p[i, j] * space.slopes[k, j]
        surprise = (y[k] - space.expected[k]) / math.sqrt(max(variance, own))
        side, streak = math.copysign(1.0, surprise), noise.streaks[k]
        streak = streak if streak == _BELIEVED else max(0.0, streak * side)
        weights[k] = 1.0
        if abs(surprise) > noise.outlier_limit and streak != _BELIEVED:
            weights[k] = min(1.0, (noise.outlier_limit * 2.0**streak / surprise) ** 2)
            noise.streaks[k] = side * (streak + 1)
        else:
            noise.streaks[k] = 0.0
        parts.measurement_variance[k] = own + variance * (1 / weights[k] - 1)
        square = min(surprise**2, _LARGEST_SURPRISE**2)
        noise.scales[k] = _adapted(noise.scales[k], square, noise.adaptation[0])
        count, squares = count + 1, squares + square
    if count:
        noise.scales[m] = _adapted(noise.scales[m], squares / count, noise.adaptation[0])


@kernel
def _filter(
    system: System,
    work: Workspace,
    parts: Filter,
    space: Scratch,
    noise: Noise,
    x: Array,
    p: Array,
    times: Array,
    inputs: Array,
    readings: Array,
    linear: bool,
    first: int,
    out: Outputs,
    trail: Trail,
    links: Links,
) -> tuple[int, float]:
    system, work, parts, space, noise, x, p = view((system, work, parts, space, noise, x, p))
    times, inputs, readings, out, trail, links = view((times, inputs, readings, out, trail, links))
    n, m, link, linked = len(x), len(noise.streaks), space.matrices[LINK], len(links.transitions) > 0
    for row in range(first, len(times)):
        if linked:
            for i in range(n * n):
                link.flat[i] = 0.0 if i % (n + 1) else 1.0
        if row:
            for i in range(n):
                parts.process_variance[i] = noise.process[i] * noise.scales[m]
            span = load_span(work, times, inputs, row, linear)
            status = predict(system, work, parts, space, x, p, span, linked)
            if status:
                return status, times[row - 1] + work.memory[REACHED]
        call(parts.sensors, x, inputs[row], system.parameters, space.expected)
        call(parts.sensor_jacobian, x, inputs[row], system.parameters, space.slopes)
        _weigh(parts, space, noise, p, readings[row], trail.weights[row])
        status, _ = correct(system, parts, space, x, p, inputs[row], readings[row], out, row)
        if status:
            return status, times[row]
        for k in range(m):
            out.innovation_sd[row, k] *= math.sqrt(trail.weights[row, k])  # As expected before the reading.
        trail.scales[row] = noise.scales[m]
        if linked:
            assign(links.transitions[row], link)
            assign(links.slopes[row], space.slopes)
            assign(links.variances[row], parts.measurement_variance)
    return 0, times[len(times) - 1]
