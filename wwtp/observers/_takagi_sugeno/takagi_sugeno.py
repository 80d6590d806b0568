"""The Takagi-Sugeno observer: the model, extended linearly beyond a box, with a certified constant gain."""

import functools
from collections.abc import Iterable

import numpy as np
import pandas as pd
import sympy as sp

from wwtp._arrays import Array
from wwtp._compiled.codegen import Function, compile_function
from wwtp._core import numeric
from wwtp._core.errors import WwtpError, warn
from wwtp._core.model import Model, measured_expressions
from wwtp._core.names import Values, names
from wwtp._core.numeric import symbols_of
from wwtp._core.record import Record, as_record
from wwtp._core.timeline import moment
from wwtp.observers._algebra import clipped
from wwtp.observers._continuous import Continuous, observe, placeholders
from wwtp.observers._estimate import Estimate
from wwtp.observers._takagi_sugeno.lmi import TakagiSugenoDesign
from wwtp.observers._takagi_sugeno.sectors import Split, split

Terms = tuple[sp.Expr, ...]
_NOISE_ALLOWANCE = 4
_REMEDY = (
    "Check the units of the data, and that the plant stays in the design's box. "
    "Bounds on the states keep the model's predictions where its equations hold."
)


def takagi_sugeno(
    plant: Model,
    data: pd.DataFrame,
    *,
    design: TakagiSugenoDesign,
    measured: Iterable[str] | None = None,
    initial: Values | None = None,
    between: str = "hold",
    longest_gap: float | None = None,
) -> Estimate:
    """Estimate states and unknown parameters with a gain from `design_takagi_sugeno`.

    There is one constant gain, not one for each submodel. Under drift or noise its certificate bounds
    the error, and does not promise convergence.

    Readings are joined by straight lines, and the certificate counts their distance from the true
    signal as noise. A row with no reading gets the model's prediction. Reported estimates are clipped
    to the model's bounds, but not to the box.

    Parameters
    ----------
    plant : Model
        The plant of the design.
    data : DataFrame
        As for `ekf`. A sensor that is missing from a row repeats its last reading there.
    design : TakagiSugenoDesign
    measured : list of str, optional
        The design's sensors, which are the default.
    initial : mapping, optional
        The estimate at the first row. It may lie outside the box.
    between : {"hold", "linear"}
        Whether an input is held constant or interpolated linearly between its values.
    longest_gap : float, optional
        The longest gap in a sensor's readings to interpolate across. In a longer gap the model runs alone,
        with a warning. The default is ten times the median time between that sensor's readings.

    Returns
    -------
    Estimate

    Warns
    -----
    WwtpWarning
        If an input leaves the box, a reading leaves it by more than its noise explains, or an estimate
        is outside it after the start-up. The certificate may then not apply.
    """
    _check_design(plant, design, measured)
    record = as_record(plant, data, design.measurement_sd, between)
    start = numeric.state_vector(plant, initial)
    ends = np.array([design.box.get(name, (-np.inf, np.inf)) for name in plant.states])
    settings = [numeric.parameter_vector(plant), ends.T, design.middle_slope, design.gain.to_numpy()]
    rates = _equations(split(plant), tuple(measured_expressions(plant, record.measured)), *symbols_of(plant))
    parameters = np.concatenate([each.ravel() for each in settings])
    observer = Continuous("Takagi-Sugeno", rates, parameters, numeric.typical_sizes(plant, start), _REMEDY)
    for name, values in zip(plant.inputs, record.inputs.T, strict=True):
        _warn_if_outside(design, record, "The input", name, values)
    for (name, sd), values in zip(design.measurement_sd.items(), record.readings.T, strict=True):
        _warn_if_outside(design, record, "The reading of", name, values, _NOISE_ALLOWANCE * sd)
    estimate = observe(plant, record, observer, start, longest_gap)

    # An estimate may start anywhere. After it settles, it is the only evidence about an unmeasured state.
    elapsed = record.times - record.times[0]
    settled = elapsed > min(3 / -design.poles.real.max(), elapsed[-1] / 2)
    for name in estimate.states.columns.difference(record.measured, sort=False):
        values = np.where(settled, estimate.states[name], np.nan)
        _warn_if_outside(design, record, "The estimate of", name, values)
    return estimate


@functools.lru_cache(maxsize=16)
def _equations(parts: Split, sensors: Terms, x: Terms, u: Terms, p: Terms) -> Function:
    """dx/dt = affine(x) + N r(c) + G₀ (x - c) + L (y - C x), with c the point of the box nearest x."""
    n, m = len(x), len(sensors)
    low, high, readings = placeholders("low", n), placeholders("high", n), placeholders("reading", m)
    middle, gain = placeholders("middle", n * n), placeholders("gain", n * m)
    nearest = list(map(clipped, x, low, high))
    affine, mixing, nonlinear = parts
    rates = (
        affine
        + mixing * nonlinear.xreplace(dict(zip(x, nearest, strict=True)))
        + sp.Matrix(n, n, middle) * (sp.Matrix(x) - sp.Matrix(nearest))
        + sp.Matrix(n, m, gain) * (sp.Matrix(readings) - sp.Matrix(sensors))
    )
    return compile_function(rates, x, [*u, *readings], [*p, *low, *high, *middle, *gain])


def _check_design(plant: Model, design: TakagiSugenoDesign, measured: Iterable[str] | None) -> None:
    if not isinstance(design, TakagiSugenoDesign):
        raise WwtpError(f"design is a {type(design).__name__}. Give the result of design_takagi_sugeno.")
    designed = design.plant
    given, wanted = ((p.states, set(p.inputs), p.rates, p.outputs) for p in (plant, designed))
    if given != wanted or len({plant.time_unit, designed.time_unit} - {None}) > 1:
        raise WwtpError(
            "The design is for a plant with other equations or inputs, or with another time unit. "
            "Pass design.plant, or redesign it."
        )
    if measured is not None and set(names(measured)) != set(design.measurement_sd):
        raise WwtpError(
            f"The design is for the sensors {list(design.measurement_sd)}. Measure those, or redesign it."
        )
    if changed := [
        name for name, value in plant.parameters.items() if designed.parameters.get(name) != value
    ]:
        warn(
            f"The design was certified for another value of {changed[0]!r}. To certify its gain for this "
            "plant, pass gain=design.gain to design_takagi_sugeno."
        )


def _warn_if_outside(
    design: TakagiSugenoDesign, record: Record, what: str, name: str, values: Array, slack: float = 0.0
) -> None:
    low, high = design.box.get(name, (-np.inf, np.inf))
    outside = (values < low - slack) | (values > high + slack)
    if outside.any():
        when = moment(design.plant, record.index, float(record.times[np.argmax(outside)]))[1]
        warn(
            f"{what} {name!r} is outside its box [{low:g}, {high:g}], first at {when}. The certificate holds "
            "only while the plant is inside. Widen the box and repeat the design."
        )
