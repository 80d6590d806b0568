"""The soft sensor from end to end: defaults, tuning, the run and its verdict."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import pandas as pd

from wwtp._core import numeric
from wwtp._core.errors import WwtpError, warn
from wwtp._core.model import Model, check_model
from wwtp._core.names import names
from wwtp._core.timeline import clock_offset, in_model_time
from wwtp.observers._identifiability import warn_if_confounded
from wwtp.observers._methods import check_options, method_named, require
from wwtp.observers._run import Method
from wwtp.softsensor._defaults import completed, configured
from wwtp.softsensor._observer import continuous_estimate, needs_an_ensemble, run_of, with_found_options
from wwtp.softsensor._report import Finished, report
from wwtp.softsensor._result import Result
from wwtp.softsensor._screening import Rows, usable_columns
from wwtp.softsensor._stored.resume import joined, kept_settings, memory_for, saved, settled_row
from wwtp.softsensor._stored.settings import Settings, changed
from wwtp.softsensor._stored.state import State
from wwtp.softsensor._sweep import likelihood, sweep
from wwtp.softsensor._tuning.hyperparameters import open_hyperparameters, window
from wwtp.softsensor._tuning.tuning import Progress, Tuned, tuned_settings
from wwtp.softsensor._verdict.notes import on_tuning
from wwtp.softsensor._verdict.sensor_share import share_seen

_UNTUNED = (
    "Nothing was tuned, since a fit would rest on the kinetics. An output that holds the kinetics is "
    "computed from the model's law, and is no better than that law."
)


def estimate(
    plant: Model,
    data: pd.DataFrame,
    settings: Settings | None = None,
    *,
    tune: bool | Iterable[str] = True,
    tune_until: Any = None,
    retune: bool = False,
    smooth: bool = False,
    resume: State | None = None,
    progress: Callable[[str, float], None] | None = None,
    **changes: Any,
) -> Result:
    """Estimate what a plant does not measure, and say how far to trust it.

    Noise levels that are not given, and the plant's ``uncertain`` parameters, are fitted by likelihood
    to the early part of the record. Then an observer runs over all of it. The default, an EKF, down-weights
    outliers, leaves out stuck readings, and lets its noise levels follow calm and rough spells. So does the
    ensemble filter, which a plant such as `wwtp.plants.bsm1` gets if no settings or observer are given:
    one with over 100 states, and corners or switches in its equations.

    Parameters
    ----------
    plant : Model
    data : DataFrame
        With its times, as for `wwtp.observers.ekf`. Every column named after a state or an output is
        a sensor. A laboratory result belongs in the row of the time when its sample was taken.
    settings : Settings, optional
        Such as those of an earlier result. What they give is not tuned.
    tune : bool or list of str
        More parameters to fit, or False to fit nothing.
    tune_until : number or time stamp, optional
        The last time to tune on. By default the first two thirds of the rows, but for a long record or
        a large plant fewer: 9000 rows of up to four states, rising to 30 000 for a year of minutes.
    retune : bool
        Fit the given noise levels and uncertain parameters too, starting from their values.
    smooth : bool
        Let each estimate use the later readings as well.
    resume : State, optional
        The ``end_state`` of an earlier result. The run keeps its settings and gives the same numbers as
        one long run with them. It reports from the first row that is new or has changed.
    progress : callable, optional
        Called with the name of the present stage and the share of it that is done.
    **changes
        Any attribute of `~wwtp.softsensor.Settings`, such as ``unknown=["alpha"]``.

    Returns
    -------
    ~wwtp.softsensor.Result

    Raises
    ------
    DivergenceError
        If the estimate blows up. The message says when.
    """
    check_model(plant)
    if not isinstance(settings, Settings | None):
        raise WwtpError(f"settings is {settings!r}. Give a result's settings, or Settings.from_toml(text).")
    given, progress = changed(settings or Settings(), changes), progress or _quiet
    chosen = () if isinstance(tune, bool) else names(tune)
    if (chosen or retune or tune_until is not None) and (resume is not None or tune is False):
        raise WwtpError("A run that is resumed, or told not to tune, tunes nothing. Drop one of the two.")
    if resume is not None:
        given = kept_settings(plant, resume, given)
    elif settings is None and "observer" not in changes and not smooth and needs_an_ensemble(plant):
        given = changed(given, {"observer": "enkf"})
    check_options(given.observer, given.options, getattr(method_named(given.observer), "finders", ()))
    if smooth:
        require(given.observer, "smooths", "smooth")
    if resume is not None:
        require(given.observer, "resumes", "resume")
    tunable = getattr(method_named(given.observer), "trusts_kinetics", True)
    if not tunable and (chosen or retune):
        raise WwtpError(
            f"The observer {given.observer} cannot be tuned, since a fit would rest on the kinetics. "
            "Give the parameters' values."
        )
    model = configured(plant, given)
    table = usable_columns(model, data)
    if given.observer in ("ekf", "ukf") and needs_an_ensemble(model):
        warn(
            f"With {len(model.states)} states and corners in the equations, the {given.observer.upper()} is "
            "slow and may diverge. Use the observer enkf, or a reduced model."
        )

    if resume is not None:
        rows, first, notes = joined(model, resume, table)
        run = _observed(model, rows, given, smooth, resume, first, progress)
        return report(run, rows, first, Tuned(given), notes)

    if model.time is not None:  # As a column, the clock is kept in the saved state.
        times = in_model_time(model, table.index)
        logged = table[model.time].to_numpy() if model.time in table else None
        table[model.time] = times + clock_offset(model, table.index[0], times, logged)
    count = window(model, table.index, tune_until)
    tuned = Tuned(completed(model, table, given, table.iloc[: count or None]))
    used = [*(name for name in model.inputs if name in table), *tuned.settings.measurement_sd]
    rows = Rows(model, table.reindex(columns=used), tuned.settings.stuck_after, table.index[0])
    notes = [] if tunable else [_UNTUNED]
    if tunable and tune is not False:
        readings = rows.table.iloc[:count].count()
        free = open_hyperparameters(model, given, tuned.settings, chosen, retune, readings)
        if count and (free or given.between is None):
            tuned = tuned_settings(model, rows, count, tuned.settings, free, given.between is None, progress)
            model = configured(plant, tuned.settings)
        elif free:
            notes.append("Nothing was tuned: the record is too short, or the plant too large.")
    notes += on_tuning(model, rows, tuned)
    return report(_observed(model, rows, tuned.settings, smooth, None, 0, progress), rows, 0, tuned, notes)


def _quiet(stage: str, share: float) -> None:
    """The progress report of a caller who wants none."""


def _observed(
    plant: Model,
    rows: Rows,
    settings: Settings,
    smooth: bool,
    resume: State | None,
    first: int,
    progress: Progress,
) -> Finished:
    record, method = rows.record(str(settings.between)), method_named(settings.observer)
    spread = numeric.deviations(plant, settings.initial_sd, {}, "initial_sd")
    warn_if_confounded(plant, record, numeric.state_vector(plant, settings.initial), spread)
    if not isinstance(method, Method):
        return Finished(continuous_estimate(plant, record, settings), settings, record.inputs)
    settings = with_found_options(plant, record, settings)
    run, saved_row = run_of(plant, record, settings), settled_row(rows)
    if resume is not None:
        run.start = memory_for(resume, run.start)
        run.restore(run.start)
    snapshot, outputs_sd = sweep(run, saved_row, smooth, progress)
    title = f"Smoothed {method.title}" if smooth else method.title
    began = in_model_time(plant, pd.Index([rows.origin]), rows.origin)[0]
    return Finished(
        dataclasses.replace(run.result(), method=title, loglik=likelihood(run, first)),
        settings,
        record.inputs,
        run.rows.weights if method.bayesian else None,
        outputs_sd,
        share_seen(run, settings, began, progress) if method.bayesian else None,
        saved(plant, rows, settings, saved_row, snapshot) if method.resumes else None,
    )
