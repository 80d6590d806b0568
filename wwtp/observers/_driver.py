"""The one compiled loop that takes every sampled observer through the rows of a record."""

import math
from typing import Any, NamedTuple

from wwtp._arrays import Array
from wwtp._compiled.integrate import COVARIANCE, STEP_VANISHED, clip, load_span
from wwtp._compiled.kernel import inner, kernel
from wwtp._compiled.linalg import add, all_finite, assign, fill, identity
from wwtp._compiled.views import view
from wwtp.observers._adaptation import Noise, adapt, scale_noise
from wwtp.observers._outliers import down_weight
from wwtp.observers._steps import Shared, correct, forecast, predict

_LOG_TWO_PI = math.log(2 * math.pi)


class Rows(NamedTuple):
    """A record's arrays, and those that the driver fills. The last two are empty unless the noise adapts."""

    times: Array
    inputs: Array
    readings: Array
    linear: bool
    states: Array
    sd: Array
    innovations: Array
    innovation_sd: Array
    nis: Array
    loglik: Array
    weights: Array
    process_scales: Array


class History(NamedTuple):
    """The matrices stored for each row that one call filters. An array with no rows is not filled."""

    p: Array
    transition: Array
    gathered: Array
    c: Array
    r: Array
    undo: Array  # The prediction minus the corrected estimate.


@kernel
def drive(
    steps: Any, shared: Shared, noise: Noise, rows: Rows, kept: History, first: int, stop: int
) -> tuple[int, float]:
    """Filter the rows from ``first`` up to ``stop``. Return the status, and the time of any failure."""
    steps, shared, noise, rows, kept = view((steps, shared, noise, rows, kept))
    return filter_rows(steps, shared, noise, rows, kept, first, stop)


@inner
def filter_rows(
    steps: Any, shared: Shared, noise: Noise, rows: Rows, kept: History, first: int, stop: int
) -> tuple[int, float]:
    """As `drive`, for a kernel that has taken views of the arrays."""
    x, p, times, smoothing = shared.x, shared.p, rows.times, len(kept.transition) > 0
    for row in range(first, stop):
        if noise.robust:
            scale_noise(noise, shared.q, shared.r)
        if smoothing:
            identity(shared.transition)
            fill(shared.gathered, 0.0)
        if row:
            status = predict(steps, shared, load_span(shared.work, times, rows.inputs, row, rows.linear))
            if status:
                return status, times[row - 1] + shared.work.clock.reached

        status = forecast(steps, shared, rows.inputs[row])
        if status:
            return status, times[row]
        count = 0
        for k in range(len(shared.innovation)):
            innovation, sd = math.nan, math.nan
            if not math.isnan(rows.readings[row, k]):
                innovation = rows.readings[row, k] - shared.expected[k]
                sd = math.sqrt(shared.variance[k] + shared.r[k, k])
                count += 1
                if not math.isfinite(innovation + sd):
                    return STEP_VANISHED if all_finite(p) else COVARIANCE, times[row]
            shared.innovation[k] = rows.innovations[row, k] = innovation
            rows.innovation_sd[row, k] = sd
        if noise.robust:
            down_weight(noise.outliers, shared, rows.innovation_sd[row], rows.weights[row])
            adapt(noise, shared.innovation, rows.innovation_sd[row])
            rows.process_scales[row] = noise.scales[len(shared.innovation)]
        if smoothing:
            assign(kept.transition[row - first], shared.transition)
            assign(kept.gathered[row - first], shared.gathered)
            assign(kept.undo[row - first], x)
            assign(kept.c[row - first], shared.c)
            assign(kept.r[row - first], shared.r)

        status, squares, log_determinant = correct(steps, shared, row)
        if status:
            return status, times[row]
        if not all_finite(p):
            return COVARIANCE, times[row]
        if not (all_finite(x) and math.isfinite(squares)):
            return STEP_VANISHED, times[row]
        if smoothing:
            add(kept.undo[row - first], -1.0, x)
        clip(shared.system, x)
        for i in range(len(x)):
            rows.states[row, i], rows.sd[row, i] = x[i], math.sqrt(max(p[i, i], 0.0))
        rows.nis[row] = squares / count if count else math.nan
        rows.loglik[row] = -(squares + log_determinant + count * _LOG_TWO_PI) / 2
        if len(kept.p):
            assign(kept.p[row - first], p)
    return 0, 0.0
