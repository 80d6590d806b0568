"""Step 4: the final run of the observer, with the bands widened and the readings flagged."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from wwtp._arrays import Array
from wwtp._core import numeric
from wwtp._core.errors import counted, warn
from wwtp._core.model import Model
from wwtp._core.record import Record
from wwtp._core.timeline import in_model_time
from wwtp.observers._estimate import Estimate
from wwtp.observers._identifiability import warn_if_confounded
from wwtp.observers._methods import method_named
from wwtp.observers._passes import Passes, Progress
from wwtp.softsensor._bands import ParameterEffects, add_parameter_variance, fresh_memory, widen_by_samples
from wwtp.softsensor._observer import VariedFilter, options_of, run_of
from wwtp.softsensor._parameter_covariance import parameters_with_sd
from wwtp.softsensor._request import Request
from wwtp.softsensor._resolved import Resolved
from wwtp.softsensor._stored.resume import memory_for, saved, settled_row
from wwtp.softsensor._stored.settings import Settings, changed
from wwtp.softsensor._stored.state import State
from wwtp.softsensor._tuning.tuning import Tuned

USED, OUTLIER, STUCK = "used", "outlier", "stuck"


@dataclass(frozen=True)
class ObserverRun:
    """The rows to report. The parts after ``flags`` are there if the observer supports them.

    ``widening`` is the factor by which the innovations of sparse samples inflate each row's variances.
    """

    estimate: Estimate
    settings: Settings
    inputs: pd.DataFrame
    outputs: pd.DataFrame
    outputs_sd: pd.DataFrame
    flags: pd.DataFrame
    seen: pd.Series | None = None
    end_state: State | None = None
    effects: ParameterEffects | None = None
    widening: Array | None = None

    @functools.cached_property
    def usual_point(self) -> tuple[Array, Array]:
        """The medians of the states and of the inputs."""
        return np.median(self.estimate.states, axis=0), np.median(self.inputs, axis=0)

    def column(self, name: str) -> tuple[pd.Series, pd.Series | None]:
        """The estimate of a state or an output, and its standard deviation if it has one."""
        if name in self.outputs:
            return self.outputs[name], self.outputs_sd.get(name)
        return self.estimate.states[name], None if self.estimate.sd is None else self.estimate.sd[name]


def run_observer(request: Request, resolved: Resolved, tuned: Tuned, progress: Progress) -> ObserverRun:
    plant, settings = tuned.plant, tuned.settings
    record, method = resolved.rows.record(settings.between), method_named(settings.observer)
    spread = numeric.deviations(plant, settings.initial_sd, {}, "initial_sd")
    warn_if_confounded(plant, record, numeric.state_vector(plant, settings.initial), spread)
    if not method.sampled:
        given = {"measured": record.measured, "initial": settings.initial, **options_of(settings)}
        return _reported(resolved, tuned, record, method.build(plant, record, **given), {}, None)
    for name in method.finders.keys() - settings.options.keys():
        found = method.finders[name](functools.partial(run_of, plant, record, settings))
        settings = changed(settings, {"options": {name: found}})
    return _sampled_run(request, resolved, dataclasses.replace(tuned, settings=settings), record, progress)


def _sampled_run(
    request: Request, resolved: Resolved, tuned: Tuned, record: Record, progress: Progress
) -> ObserverRun:
    plant, settings, rows = tuned.plant, tuned.settings, resolved.rows
    method = method_named(settings.observer)
    passes, saved_row = Passes(run_of(plant, record, settings)), settled_row(rows)
    fresh = passes.start | (fresh_memory(settings, passes.start) if method.bayesian else {})
    resumed = memory_for(request.resume, fresh) if request.resume else None
    uncertain = parameters_with_sd(settings) if method.bayesian else []
    moving = {plant.symbols[name] for name in (*plant.states, *uncertain) if method.models_noise}
    outputs = [name for name, expression in plant.outputs.items() if expression.free_symbols & moving]
    sweep: dict[str, Any] = {"outputs": outputs, "saved_row": saved_row, "smooth": request.smooth}
    passes.restart(resumed)
    centre = passes.sweep(**sweep, progress=progress)

    extras: dict[str, Any] = {}
    if method.bayesian and not method.ensemble:  # Spurious correlations would distort it.
        began = in_model_time(plant, pd.Index([rows.origin]), rows.origin)[0]
        shares = passes.share_seen(lambda coarse: Passes(run_of(plant, coarse, settings)), began, progress)
        extras["seen"] = pd.Series(shares[: len(plant.states)], list(plant.states))
    # The result's tables are views of the sweep's arrays, so the bands are widened in place.
    if uncertain:
        perturbed = VariedFilter(plant, record, settings)
        extras["effects"] = add_parameter_variance(perturbed, passes, centre, resumed, sweep, progress)
        del perturbed  # Its arrays are as large as the result.
    if method.bayesian and settings.widening:
        extras["widening"] = widen_by_samples(passes, settings, centre, resumed or fresh, saved_row)
    if method.resumes:
        plain = Settings(**vars(settings))
        extras["end_state"] = saved(plant, rows, plain, saved_row, centre.memory, request.resume)
    title = f"Smoothed {method.title}" if request.smooth else method.title
    loglik = passes.log_likelihood(resolved.first)
    estimate = dataclasses.replace(passes.result(), method=title, loglik=loglik)
    run = _reported(resolved, tuned, record, estimate, {n: centre.sd[n] for n in outputs}, passes.weights)
    return dataclasses.replace(run, **extras)


def _reported(
    resolved: Resolved,
    tuned: Tuned,
    record: Record,
    estimate: Estimate,
    outputs_sd: dict[str, Array],
    weights: Array | None,
) -> ObserverRun:
    """The rows that are new, without the states that the filter added, and with every reading flagged."""
    plant, rows, first, sensors = tuned.plant, resolved.rows, resolved.first, list(record.measured)
    index, new, tables = rows.index[first:], slice(rows.start + first, None), {}
    labels = {"states": plant.states, "sd": plant.states, "innovations": sensors, "innovation_sd": sensors}
    for name, columns in labels.items():
        if (table := getattr(estimate, name)) is not None:
            tables[name] = table.iloc[first:, : len(columns)].set_axis(list(columns), axis=1).set_axis(index)
    if estimate.nis is not None:
        tables["nis"] = estimate.nis.iloc[first:].set_axis(index)
    readings, flags = rows.table[sensors].iloc[new], {}
    for k, name in enumerate(sensors):
        outlying = False if weights is None else weights[first:, k] < 1
        cases = [readings[name].isna(), rows.stuck[name].iloc[new], outlying]
        flags[name] = pd.Categorical.from_codes(np.select(cases, [-1, 2, 1]), [USED, OUTLIER, STUCK])
    inputs = pd.DataFrame(record.inputs[first:], index, list(plant.inputs), copy=False)
    return ObserverRun(
        dataclasses.replace(estimate, plant=plant, readings=readings, **tables),
        Settings(**vars(tuned.settings)),
        inputs,
        *_outputs(plant, tables["states"], inputs, {name: sd[first:] for name, sd in outputs_sd.items()}),
        pd.DataFrame(flags, index),
    )


def _outputs(
    plant: Model, states: pd.DataFrame, inputs: pd.DataFrame, sds: dict[str, Array]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The outputs and their standard deviations. Values that are not finite become NaN, with a warning."""
    index, values = states.index, np.empty((len(states), 0))
    if plant.outputs:
        function, parameters = numeric.compiled(plant, plant.outputs), numeric.parameter_vector(plant)
        values = numeric.along(function, states.to_numpy(), inputs.to_numpy(), parameters)
    for name, column in zip(plant.outputs, values.T, strict=True):
        sd, no_value = sds.get(name, np.zeros(len(index))), ~np.isfinite(column)
        no_gradient = ~np.isfinite(sd) & ~no_value
        column[no_value] = sd[no_value | no_gradient] = np.nan
        for empty, what in ((no_value, "value"), (no_gradient, "gradient, and so no standard deviation,")):
            if empty.any():
                warn(
                    f"The output {name} has no finite {what} in {counted(empty.sum(), 'row')}, first at "
                    f"{index[empty.argmax()]}, so the result is NaN there. Look for a division by zero, or a "
                    "root or logarithm of zero or less. Bounds on the states can prevent these."
                )
    return pd.DataFrame(values, index, list(plant.outputs), copy=False), pd.DataFrame(sds, index, copy=False)
