"""The final run of the observer, with all that the result and the verdict need of it."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from wwtp._compiled.kernel import Array
from wwtp._core import numeric
from wwtp._core.model import Model
from wwtp._core.timeline import in_model_time
from wwtp.observers._estimate import Estimate
from wwtp.observers._identifiability import warn_if_confounded
from wwtp.observers._methods import method_named
from wwtp.observers._run import Method
from wwtp.softsensor._augmentation import without_added
from wwtp.softsensor._bands import ParameterVariance, add_parameter_variance, fresh_memory, widening
from wwtp.softsensor._observer import continuous_estimate, run_of, with_found_options
from wwtp.softsensor._screening import Rows
from wwtp.softsensor._stored.resume import memory_for, saved, settled_row
from wwtp.softsensor._stored.settings import Settings
from wwtp.softsensor._stored.state import State
from wwtp.softsensor._sweep import likelihood, sweep
from wwtp.softsensor._verdict.sensor_share import share_seen


@dataclass(frozen=True)
class Finished:
    """A run over all of its `Rows`. The parts after ``inputs`` are there if the observer supports them.

    ``widening`` is the factor by which the innovations of sparse samples inflate each row's variances.
    """

    estimate: Estimate
    settings: Settings
    inputs: Array
    weights: Array | None = None
    outputs_sd: dict[str, Array] = dataclasses.field(default_factory=dict)
    seen: pd.Series | None = None
    end_state: State | None = None
    added_variance: ParameterVariance | None = None
    widening: Array | None = None


def run_observer(
    plant: Model,
    rows: Rows,
    settings: Settings,
    smooth: bool,
    resume: State | None,
    first: int,
    progress: Callable[[str, float], None],
) -> Finished:
    record, method = rows.record(str(settings.between)), method_named(settings.observer)
    spread = numeric.deviations(plant, settings.initial_sd, {}, "initial_sd")
    warn_if_confounded(plant, record, numeric.state_vector(plant, settings.initial), spread)
    if not isinstance(method, Method):
        return Finished(continuous_estimate(plant, record, settings), settings, record.inputs)
    settings = with_found_options(plant, record, settings)
    run, saved_row = run_of(plant, record, settings), settled_row(rows)
    if method.bayesian:
        run.start |= fresh_memory(settings, run.start)
    if resume is not None:
        run.start = memory_for(resume, run.start)
        run.restore(run.start)
    states = {plant.symbols[name] for name in plant.states if method.models_noise}
    outputs = [name for name, expression in plant.outputs.items() if expression.free_symbols & states]
    snapshot, outputs_sd = sweep(run, saved_row, smooth, outputs, progress)
    began = in_model_time(plant, pd.Index([rows.origin]), rows.origin)[0]
    judged = method.bayesian and "ensemble" not in snapshot  # Spurious correlations would distort it.
    seen = share_seen(plant, run, settings, began, progress) if judged else None

    # The result's tables are views of the run's arrays, so the bands are widened in place.
    sds = dict(zip(plant.states, run.rows.sd.T, strict=False)) | outputs_sd
    added_variance = factors = None
    if "perturbed_mean" in run.start:
        spare = run_of(plant, record, settings)
        added_variance = add_parameter_variance(
            plant, run, spare, sds, settings, saved_row, smooth, resume is not None, progress
        )
        del spare
        snapshot |= added_variance.memory
    if "misses" in run.start:
        factors, snapshot["misses"] = widening(run, settings, saved_row)
        for name, sd in sds.items():
            if name not in settings.measurement_sd or name in settings.widening:
                sd *= np.sqrt(factors)
    title = f"Smoothed {method.title}" if smooth else method.title
    estimate = without_added(run.result(), plant, record.measured)
    return Finished(
        dataclasses.replace(estimate, method=title, loglik=likelihood(run, first)),
        settings,
        record.inputs,
        run.rows.weights if method.bayesian else None,
        {name: sds[name] for name in plant.outputs if name in sds},
        seen,
        saved(plant, rows, settings, saved_row, snapshot, resume) if method.resumes else None,
        added_variance,
        factors,
    )
