"""Sliding-mode observers: step by step in the normal form, and input-free in the plant's own states."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import sympy as sp

from wwtp._arrays import Array
from wwtp._compiled.codegen import Function, compile_function
from wwtp._core import numeric
from wwtp._core.errors import WwtpError, one_of, positive, warn
from wwtp._core.model import Model
from wwtp._core.names import Values
from wwtp._core.numeric import symbols_of
from wwtp._core.record import Record, as_record
from wwtp.observers._continuous import Continuous, observe, placeholders
from wwtp.observers._estimate import Estimate
from wwtp.observers._run import Method
from wwtp.observers._sliding.normal_form import NormalForm, normal_form

_SWITCHES = {"tanh": sp.tanh, "sign": sp.sign}
_STEPS_IN_FILTER_TIME = 50
_MOST_STEPS = 1e10
_FEWEST_TO_JUDGE = 20
_REMEDY = (
    "The estimate or a reading may have reached a point where the transform is singular (see normal_form's "
    "determinant). Leave out such readings, improve the initial estimate, or change the gains. With "
    "switch='sign', try a shorter step."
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
        One gain for each coordinate, in that coordinate's unit per time unit. Step i reaches its sliding mode
        once its gain exceeds the error of z[i + 1].
    initial : mapping, optional
        The estimate at the first row. States left out take the model's defaults.
    switch : {"tanh", "sign"}
    width : float or list of float
        For tanh, the error at which it begins to saturate, in each coordinate's unit.
    filter_time : float, optional
        The time constant of the low-pass filter between steps. Needed for sign, optional for tanh.
    step : float, optional
        Integrate by Euler's method, with steps no longer than this. By default, the sign switch uses a
        fiftieth of ``filter_time``, and tanh is integrated adaptively.
    input_free : bool
        Use observer (107) of the Galați report, which needs no inverse transform. All inputs must be
        constant, and each gain must exceed the rate of its coordinate, not only the error of that rate.
    frozen : list of str, optional
        Inputs that are constant in ``data`` and count as part of the drift, as in `normal_form`.
    between : {"hold", "linear"}
        Whether an input is held constant or interpolated linearly between its values.
    longest_gap : float, optional
        The longest gap between readings to interpolate across. In a longer gap the model runs alone, with a
        warning. The default is ten times the median time between readings.

    Returns
    -------
    Estimate

    Raises
    ------
    DivergenceError
        If the estimate diverges, or crosses a singularity of the transform. The message gives the time.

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
    if one_of(switch, _SWITCHES, "switch") == "sign" and filter_time is None:
        raise WwtpError("The sign switch needs a low-pass filter. Give filter_time, in model time units.")
    lag = 1.0 if filter_time is None else positive(filter_time, "filter_time")
    widths = _per_coordinate(width if np.iterable(width) else [width] * n, n, "width")
    gain_values = _per_coordinate(gains, n, "gains")
    euler = _euler_step(step, lag / _STEPS_IN_FILTER_TIME if switch == "sign" else 0.0, filter_time, record)

    filters = 0 if filter_time is None else n - 1
    rates = _equations(form, switch, filters, input_free)
    transform, inverse = _coordinate_maps(form, record.inputs[0], start, input_free)
    sizes = numeric.typical_sizes(plant, start) if input_free else np.abs(transform(start)) + widths
    parameters = np.r_[numeric.parameter_vector(plant), gain_values, widths, lag]
    observer = Continuous(
        "sliding mode", rates, parameters, np.r_[sizes, np.ones(filters)], _REMEDY, transform, inverse, euler
    )
    estimate = observe(plant, record, observer, start, longest_gap)
    band = 3 * (widths[0] if switch == "tanh" else gain_values[0] * euler)
    _warn_unless_sliding(plant, record, estimate.states.to_numpy(), band)
    return estimate


def _equations(form: NormalForm, switch: str, filters: int, input_free: bool) -> Function:
    """The observer's rates. Step i adds the switching term gain_i switch(error_i / width_i).

    That term, low-pass filtered or not, is the step's equivalent value v_(i+1), and v_0 is the reading.
    In the Galați report's equation (107), v_i is the reading of z_i, so error_i = v_i - Φ_i(x). In its
    equation (121), each v_i after the first is error_i itself, and corrects z_i.
    """
    (x, u, p), z = symbols_of(form.plant), form.coordinates
    gains, widths = placeholders("gain", len(z)), placeholders("width", len(z))
    (lag, reading), filtered = placeholders("switching", 2), placeholders("filter", filters)
    terms, equivalent, filter_rates = [], [reading], []
    for i, estimated in enumerate(form.transform if input_free else [z[0], *[0] * (len(z) - 1)]):
        switched = _SWITCHES[switch]((equivalent[i] - estimated) / widths[i], evaluate=False)
        terms.append(gains[i] * switched)
        equivalent.append(gains[i] * (filtered[i] if i < filters else switched))
        if i < filters:
            filter_rates.append((switched - filtered[i]) / lag)
    if input_free:
        # Cramer's rule divides by the determinant alone; elimination would add pivots that can vanish.
        adjugate = form.jacobian.adjugate(method="laplace") if len(z) > 1 else sp.eye(1)
        rates = adjugate * sp.Matrix(terms) / form.determinant
    else:
        corrected = [(z[0], reading), *((z[i], z[i] + equivalent[i]) for i in range(1, len(z)))]
        rates = [rate.xreplace(dict(corrected[: i + 1])) + terms[i] for i, rate in enumerate(form.rates)]
    states = [*(x if input_free else z), *filtered]
    return compile_function([*rates, *filter_rates], states, [*u, reading], [*p, *gains, *widths, lag])


def _coordinate_maps(
    form: NormalForm, inputs: Array, start: Array, input_free: bool
) -> tuple[Callable[[Array], Array], Callable[[Array, Array], Array]]:
    """The ``transform`` and ``inverse`` of `Continuous`. Of ``inputs``, only the frozen ones matter."""
    x, u, p = symbols_of(form.plant)

    def along(expressions: Iterable[sp.Expr], rows: Array, of: Sequence[sp.Symbol] = x) -> Array:
        function, held = compile_function(expressions, of, u, p), np.broadcast_to(inputs, (len(rows), len(u)))
        return numeric.along(function, rows, held, numeric.parameter_vector(form.plant))

    def inverse(path: Array, signals: Array) -> Array:
        """NaN beyond a singularity, which a fixed step can jump without failing."""
        states = [path]
        if not input_free:
            as_read = np.column_stack([signals[:, -1], path[:, 1:]])
            states = [along(form.inverse.values(), z, form.coordinates) for z in (path, as_read)]
        sides = np.sign(np.hstack([along([form.determinant], each) for each in states]))
        return np.where((sides * sides[0, 0]).min(axis=1, keepdims=True) > 0, states[0], np.nan)

    if not 0 < abs(along([form.determinant], start[None]).item()) < np.inf:
        raise WwtpError(
            f"The transform from {form.measured!r} is singular at the initial estimate. "
            "Choose an initial estimate at which normal_form's determinant is not zero."
        )
    return np.copy if input_free else lambda state: along(form.transform, state[None])[0], inverse


def _check_form(form: NormalForm, record: Record, input_free: bool) -> None:
    if not form.triangular:
        raise WwtpError(
            f"The normal form from {form.measured!r} is not triangular: an input term contains a coordinate "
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
    residuals = record.readings[late] - numeric.along(sensor, states[late], record.inputs[late], parameters)
    if len(late) >= _FEWEST_TO_JUDGE and (residuals.min() > band or residuals.max() < -band):
        warn(
            f"The observer is not sliding: its residuals for the last {len(late)} readings of "
            f"{record.measured[0]!r} all have the same sign, so its estimates have not converged. Raise the "
            "gains, or improve the initial estimate."
        )


def _per_coordinate(values: Any, order: int, what: str) -> Array:
    if np.array(values, dtype=object).shape != (order,):
        raise WwtpError(f"{what} is {values!r}. Give a list of {order} numbers, one for each coordinate.")
    return numeric.vector(positive(value, f"{what}[{i}]") for i, value in enumerate(values))


def _euler_step(given: float | None, default: float, filter_time: float | None, record: Record) -> float:
    step = default if given is None else positive(given, "step")
    if filter_time is not None and step > float(filter_time):
        raise WwtpError(f"step is {step:g}, so the filter would not smooth. Keep it well below filter_time.")
    if step and np.ptp(record.times) > _MOST_STEPS * step:
        raise WwtpError(
            f"This record needs too many steps of {step:g}. Lengthen step or filter_time, or use tanh."
        )
    return step


METHOD = Method("sliding mode", sliding_mode, sampled=False, models_noise=False)
