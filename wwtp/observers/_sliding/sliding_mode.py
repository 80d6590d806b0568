"""Sliding-mode observers: step by step in the normal form, and input-free in the plant's own states."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import sympy as sp

from wwtp._compiled.codegen import compile_function
from wwtp._compiled.kernel import Array
from wwtp._core import numeric
from wwtp._core.errors import WwtpError, one_of, positive, warn
from wwtp._core.model import Model
from wwtp._core.names import Values
from wwtp._core.record import Record, as_record
from wwtp.observers._algebra import symbols_of
from wwtp.observers._continuous import Continuous, observe, placeholders
from wwtp.observers._estimate import Estimate
from wwtp.observers._sliding.normal_form import NormalForm, normal_form

_SWITCHES = {"tanh": sp.tanh, "sign": sp.sign}
_STEPS_IN_FILTER_TIME = 50
_MOST_STEPS = 1e10
_FEWEST_TO_JUDGE = 20
_REMEDY = (
    "The estimate or a reading may have reached a point where the transform is singular (see "
    "normal_form's determinant). Leave out such readings, start nearer the truth, or change the gains."
    " With sign, try a shorter step."
)


def sliding_mode(
    plant: Model,
    data: pd.DataFrame,
    *,
    measured: str | Iterable[str],
    gains: Sequence[float],
    initial: Values | None = None,
    switch: str = "tanh",
    width: float | Sequence[float] = 1.0,
    filter_time: float | None = None,
    step: float | None = None,
    input_free: bool = False,
    frozen: Iterable[str] = (),
    between: str = "hold",
    longest_gap: float | None = None,
) -> Estimate:
    """Estimate the states from one sensor with a sliding-mode observer.

    By default this is the step-by-step observer (121) of the Galați report, in the coordinates z of
    `normal_form`. Readings are joined by straight lines, and a row with no reading gets the model's
    prediction. Reported estimates are clipped to the model's bounds.

    Parameters
    ----------
    plant : Model
    data : DataFrame
        As for `ekf`.
    measured : str
        One state or output.
    gains : list of float
        One for each coordinate, in its unit per time unit. Step i slides once its gain exceeds the
        error of z[i + 1].
    initial : mapping, optional
        The estimate at the first row. States left out take the model's defaults.
    switch : {"tanh", "sign"}
    width : float or list of float
        For tanh, the error at which it begins to saturate, in each coordinate's unit.
    filter_time : float, optional
        The time constant of the low-pass filter between steps. Needed for sign, optional for tanh.
    step : float, optional
        Integrate by Euler's method with steps of at most this. By default sign takes a fiftieth of
        ``filter_time``, and tanh is integrated adaptively.
    input_free : bool
        Use the report's observer (107), which needs no inverse transform. All inputs must be constant,
        and each gain must exceed the rate of its coordinate, not only the error of that rate.
    frozen : list of str, optional
        Inputs that are constant in ``data`` and count as part of the drift, as in `normal_form`.
    between : {"hold", "linear"}
        What an input does between its values.
    longest_gap : float, optional
        Through a longer silence of the sensor the model runs alone, with a warning. By default, ten
        times the median time between readings.

    Returns
    -------
    Estimate

    Raises
    ------
    DivergenceError
        If the estimate blows up, or crosses a singularity of the transform. The message says when.

    Warns
    -----
    WwtpWarning
        If the first step does not slide in the last quarter of the record, as when its gain is too small.
    """
    record = as_record(plant, data, measured, between)
    start = numeric.state_vector(plant, initial)
    here = plant.with_values(**dict(zip(plant.states, start, strict=True)))
    form = normal_form(here, record.measured, frozen=plant.inputs if input_free else frozen)
    _check_form(form, record, input_free)
    n = len(start)
    switching = _Switching(one_of(switch, _SWITCHES, "switch"), n, filter_time is not None)
    if switch == "sign" and filter_time is None:
        raise WwtpError("The sign switch needs a low-pass filter. Give filter_time, in the model's unit.")
    lag = 1.0 if filter_time is None else positive(filter_time, "filter_time")
    widths = _one_a_step(width if np.iterable(width) else [width] * n, n, "width")
    strengths = _one_a_step(gains, n, "gains")
    euler = _euler_step(step, lag / _STEPS_IN_FILTER_TIME if switch == "sign" else 0.0, filter_time, record)

    x, u, p = (symbols_of(plant, group) for group in (plant.states, plant.inputs, plant.parameters))
    own, rates = (x, _input_free(form, switching)) if input_free else _step_by_step(form, switching)
    chart = _Chart(form, record.inputs[0], input_free, len(switching.filters))
    chart.check_start(start)
    sizes = numeric.typical_sizes(plant, start) if input_free else np.abs(chart.enter(start)[:n]) + widths
    observer = Continuous(
        "sliding mode",
        compile_function(
            rates, [*own, *switching.filters], [*u, switching.reading], [*p, *switching.settings]
        ),
        np.r_[numeric.parameter_vector(plant), strengths, widths, lag],
        np.concatenate([sizes, np.ones(len(switching.filters))]),
        _REMEDY,
        chart.enter,
        chart.leave,
        euler,
    )
    estimate = observe(plant, record, observer, start, longest_gap)
    band = 3 * (widths[0] if switch == "tanh" else strengths[0] * euler)
    _warn_unless_sliding(plant, record, estimate.states.to_numpy(), band)
    return estimate


class _Switching:
    """The symbols of the switches and their filters."""

    def __init__(self, switch: str, order: int, filtered: bool) -> None:
        self._function = _SWITCHES[switch]
        self._gains, self._widths = placeholders("gain", order), placeholders("width", order)
        self._lag, self.reading = placeholders("switching", 2)
        self.filters = placeholders("filter", order - 1 if filtered else 0)
        self.settings = [*self._gains, *self._widths, self._lag]

    def stage(self, i: int, error: sp.Expr) -> tuple[sp.Expr, sp.Expr, list[sp.Expr]]:
        """Step i's switching term, its equivalent value, and the rate of its filter if it has one."""
        gain, switched = self._gains[i], self._function(error / self._widths[i], evaluate=False)
        if i >= len(self.filters):
            return gain * switched, gain * switched, []
        return gain * switched, gain * self.filters[i], [(switched - self.filters[i]) / self._lag]


def _step_by_step(form: NormalForm, switching: _Switching) -> tuple[Sequence[sp.Symbol], list[sp.Expr]]:
    """Equation (121): each step's equivalent value corrects the next coordinate."""
    z, rates, filters = form.coordinates, [], []
    corrected, error = {z[0]: switching.reading}, switching.reading - z[0]
    for i, rate in enumerate(form.rates):
        term, error, filter_rate = switching.stage(i, error)
        rates.append(rate.xreplace(corrected) + term)  # z[i + 1] is not corrected yet, and stays.
        filters += filter_rate
        if i + 1 < len(z):
            corrected[z[i + 1]] = z[i + 1] + error
    return z, rates + filters


def _input_free(form: NormalForm, switching: _Switching) -> list[sp.Expr]:
    """Equation (107): each step's equivalent value is the reading of the next."""
    terms, filters, target = [], [], switching.reading
    for i, coordinate in enumerate(form.transform):
        term, target, filter_rate = switching.stage(i, target - coordinate)
        terms.append(term)
        filters += filter_rate
    # Cramer's rule divides by the determinant alone; elimination would add pivots that can vanish.
    adjugate = form.jacobian.adjugate(method="laplace") if len(terms) > 1 else sp.eye(1)
    return [*(adjugate * sp.Matrix(terms) / form.determinant), *filters]


@dataclass(frozen=True)
class _Chart:
    """Goes between the plant's states and the observer's, which end with its filters."""

    form: NormalForm
    inputs: Array  # Only the frozen ones matter.
    input_free: bool
    filters: int

    def enter(self, x: Array) -> Array:
        own = x if self.input_free else self._along(self.form.transform, x[None])[0]
        return np.concatenate([own, np.zeros(self.filters)])

    def leave(self, path: Array, signals: Array) -> Array:
        """The plant's states, or NaN beyond a singularity, which a fixed step can jump without failing."""
        own = path[:, : len(self.form.coordinates)]
        used = [own]
        if not self.input_free:
            as_read = np.column_stack([signals[:, -1], own[:, 1:]])
            used = [self._along(self.form.inverse.values(), z, self.form.coordinates) for z in (own, as_read)]
        sides = np.sign(np.hstack([self._along([self.form.determinant], x) for x in used]))
        return np.where((sides * sides[0, 0]).min(axis=1, keepdims=True) > 0, used[0], np.nan)

    def check_start(self, x: Array) -> None:
        determinant = self._along([self.form.determinant], x[None]).item()
        if determinant == 0 or not np.isfinite(determinant):
            raise WwtpError(
                f"The transform from {self.form.measured!r} is singular at the initial estimate. "
                "Start elsewhere: normal_form's determinant must not be zero there."
            )

    def _along(self, expressions: Iterable[sp.Expr], rows: Array, of: Sequence[sp.Symbol] = ()) -> Array:
        plant = self.form.plant
        x, u, p = (symbols_of(plant, group) for group in (plant.states, plant.inputs, plant.parameters))
        inputs = np.broadcast_to(self.inputs, (len(rows), len(u)))
        function = compile_function(expressions, of or x, u, p)
        return numeric.along(function, rows, inputs, numeric.parameter_vector(plant))


def _check_form(form: NormalForm, record: Record, input_free: bool) -> None:
    if not form.triangular:
        raise WwtpError(
            f"The normal form from {form.measured!r} is not triangular: an input's term holds a coordinate "
            "that a later step estimates. Name that input in frozen if it is constant, or use ekf."
        )
    for name, values in zip(form.plant.inputs, record.inputs.T, strict=True):
        if name not in form.inputs and np.ptp(values) > 0:
            remedy = "Leave out input_free" if input_free else "Take it out of frozen"
            raise WwtpError(f"The input {name!r} varies, but the observer takes it as constant. {remedy}.")


def _warn_unless_sliding(plant: Model, record: Record, states: Array, band: float) -> None:
    """A sliding estimate keeps within ``band`` of the readings, or crosses them if they are noisy."""
    late = np.flatnonzero(~np.isnan(record.readings[:, 0]))
    late = late[3 * len(late) // 4 :]
    sensor, parameters = numeric.compiled(plant, record.measured), numeric.parameter_vector(plant)
    misses = record.readings[late] - numeric.along(sensor, states[late], record.inputs[late], parameters)
    if len(late) >= _FEWEST_TO_JUDGE and (misses.min() > band or misses.max() < -band):
        warn(
            f"The observer is not sliding: it misses each of the last {len(late)} readings of "
            f"{record.measured[0]!r} on the same side, so its estimates have not converged. "
            "Raise the gains, or start nearer the truth."
        )


def _one_a_step(values: Any, order: int, what: str) -> Array:
    if np.array(values, dtype=object).shape != (order,):
        raise WwtpError(f"{what} is {values!r}. Give a list of {order} numbers, one for each coordinate.")
    return numeric.vector(positive(value, f"{what}[{i}]") for i, value in enumerate(values))


def _euler_step(given: float | None, default: float, filter_time: float | None, record: Record) -> float:
    step = default if given is None else positive(given, "step")
    if filter_time is not None and step > float(filter_time):
        raise WwtpError(f"step is {step:g}, so the filter would not smooth. Keep it well below filter_time.")
    if step and np.ptp(record.times) > _MOST_STEPS * step:
        raise WwtpError(
            f"Steps of {step:g} are too many for this record. Lengthen step or filter_time, or use tanh."
        )
    return step
