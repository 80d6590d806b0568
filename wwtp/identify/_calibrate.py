"""The adjustable-model method: tune a plant's parameters until its simulation follows a record."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from wwtp import _numeric
from wwtp._errors import DivergenceError, WwtpError, one_of, positive, warn
from wwtp._model import Model
from wwtp._names import Values, by_name, low_and_high, names
from wwtp._record import as_record
from wwtp._simulate import simulate
from wwtp.identify._calibration import Calibration
from wwtp.identify._curve import limits, sizes
from wwtp.identify._diagnose import doubts, serial_correlation
from wwtp.identify._fit import adequacy
from wwtp.identify._rows import Array, check_enough
from wwtp.identify._search import Problem, search

_RTOL = 1e-10


def calibrate(
    plant: Model,
    data: pd.DataFrame,
    parameters: Iterable[str] | Values,
    *,
    measurement_sd: Values,
    bounds: Values | None = None,
    between: str = "hold",
) -> Calibration:
    """Find the parameter values with which a plant's simulation best follows a record.

    The plant runs on the recorded inputs alone, from its initial state. All disagreement is put
    down to the sensors, so with large unmeasured disturbances prefer an observer on
    ``plant.with_unknown(...)``.

    Parameters
    ----------
    plant : Model
    data : pandas.DataFrame
        As for an observer: indexed by time, with columns for inputs and readings. NaN is "not measured".
    parameters : list of str, or mapping
        What to adjust, starting from the plant's values or from those in the mapping. A state's name
        stands for its initial value, and that of an input with no column for its constant level.
    measurement_sd : mapping
        The noise of each sensor. Its keys say what is measured, and its values weight the sensors.
    bounds : mapping, optional
        ``(low, high)`` by name, within the plant's own bounds. None leaves a side open.
    between : {"hold", "linear"}
        What an input does between its values.

    Returns
    -------
    Calibration

    Warns
    -----
    WwtpWarning
        If the search stalls, ends on a bound, or the record does not determine a parameter.
    """
    noise = by_name(
        measurement_sd, [*plant.states, *plant.outputs], "state or output", "measurement_sd", positive
    )
    if not noise:
        raise WwtpError("Nothing is measured. Name each sensor and its noise in measurement_sd.")
    record = as_record(plant, data, noise, between)
    logged = {name: record.inputs[:, j] for j, name in enumerate(plant.inputs) if name in names(data.columns)}
    first = _first_guess(plant, parameters, logged)
    low, high = limits(
        first, _both(plant.bounds, by_name(bounds, first, "parameter", "bounds", low_and_high))
    )
    present = ~np.isnan(record.readings)
    for name, kept in zip(noise, present.T, strict=True):
        if not kept.any():
            raise WwtpError(f"{name!r} has no readings. Take it out of measurement_sd.")
    check_enough(int(present.sum()), 0, list(first))
    sensors, sd = _numeric.compiled(plant, noise), _numeric.vector(noise.values())

    def tuned(values: Array) -> Model:
        return plant.with_values(**dict(zip(first, values, strict=True)))

    def readings(values: Array) -> Array:
        trial = tuned(values)
        run = simulate(trial, record.index, logged, between=between, rtol=_RTOL)
        states, inputs = (run[list(group)].to_numpy() for group in (plant.states, plant.inputs))
        return _numeric.along(sensors, states, inputs, _numeric.parameter_vector(trial))

    def weighted(values: Array) -> Array:
        try:
            return readings(values) / sd
        except DivergenceError:
            return np.full(present.shape, np.nan)  # The search backs away from such values.

    start = _numeric.vector(first.values())
    readings(start)  # A divergence at the start is the user's to see.
    target = (record.readings / sd)[present]
    problem = Problem(
        lambda values: weighted(values)[present], target, low, high, sizes(start, low, high), _RTOL
    )
    solution = search(problem, start, evaluations=100)

    total = float(np.nansum(((record.readings - np.nanmean(record.readings, axis=0)) / sd) ** 2))
    quality = adequacy(solution.residual_sum, total, len(start) - len(noise), len(target) - len(start))
    variance = quality["residual_variance"]
    notes = tuple(doubts(solution, list(first), variance, problem.typical))
    for note in notes:
        warn(note)
    observed = pd.DataFrame(record.readings, record.index, list(noise))
    fitted = pd.DataFrame(readings(solution.values), record.index, list(noise))
    for name, kept in zip(noise, present.T, strict=True):
        values = observed[name].to_numpy()[kept]
        notes += serial_correlation(values - fitted[name].to_numpy()[kept], values, name)
    slopes = problem.slopes(solution.values, lambda values: weighted(values).ravel())
    errors = np.linalg.norm(slopes @ solution.root, axis=1).reshape(present.shape) * sd * np.sqrt(variance)
    return Calibration(
        names=tuple(first),
        coefficients=solution.values,
        covariance=solution.covariance(variance),
        **quality,
        rows_left_out=int((~present.any(axis=1)).sum()),
        converged=solution.converged,
        notes=notes,
        plant=tuned(solution.values),
        observed=observed,
        fitted=fitted,
        _errors=pd.DataFrame(errors, record.index, list(noise)),
        _noise=noise,
    )


def _first_guess(plant: Model, parameters: Any, logged: Mapping[str, Array]) -> dict[str, float]:
    own = plant.parameters | plant.initial | plant.inputs
    if hasattr(parameters, "items"):
        first = by_name(parameters, own, "parameter", "parameters")
    else:
        first = {name: own[one_of(name, own, "parameter")] for name in names(parameters)}
    if not first:
        raise WwtpError("There is nothing to adjust. Name at least one parameter.")
    for name in first.keys() & logged.keys():
        raise WwtpError(f"The input {name!r} is in the data, so it cannot be adjusted. Drop its column.")
    return first


def _both(own: Values, asked: Values) -> dict[str, tuple[float, float]]:
    """The bounds that respect the plant's and the user's."""
    merged = {**own, **asked}
    for name in own.keys() & asked.keys():
        merged[name] = max(own[name][0], asked[name][0]), min(own[name][1], asked[name][1])
        if merged[name][0] >= merged[name][1]:
            raise WwtpError(f"bounds[{name!r}] leaves no room within the plant's own, {own[name]}. Widen it.")
    return merged
