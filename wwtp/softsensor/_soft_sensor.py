"""The soft sensor from end to end: defaults, tuning, the run and its verdict."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import pandas as pd

from wwtp._core.errors import WwtpError, warn
from wwtp._core.model import Model, check_model
from wwtp._core.names import names
from wwtp._core.timeline import clock, clock_changes, in_model_time, with_rows_at
from wwtp.observers._methods import check_options, method_named, require
from wwtp.softsensor._augmentation import added_states
from wwtp.softsensor._defaults import check_dynamics, completed, configured, reference_noise
from wwtp.softsensor._finished import run_observer
from wwtp.softsensor._observer import is_bayesian, needs_an_ensemble
from wwtp.softsensor._parameter_covariance import pinned
from wwtp.softsensor._reference import checked, placed
from wwtp.softsensor._report import report
from wwtp.softsensor._result import Result
from wwtp.softsensor._screening import Rows, usable_columns
from wwtp.softsensor._stored.resume import joined, kept_settings
from wwtp.softsensor._stored.settings import Settings, changed
from wwtp.softsensor._stored.state import State, earlier_runs
from wwtp.softsensor._tuning.hyperparameters import open_hyperparameters, window
from wwtp.softsensor._tuning.tuning import Tuned, Tuning
from wwtp.softsensor._verdict.notes import on_tuning

_UNTUNED = (
    "Nothing was tuned, because a fit would depend on the kinetics, which this observer avoids. Any output "
    "that contains the kinetics is computed from the model's rate law, and is only as accurate as that law."
)


def estimate(
    plant: Model,
    data: pd.DataFrame,
    settings: Settings | None = None,
    *,
    tune: bool | Iterable[str] = True,
    tune_until: Any = None,
    reference: pd.DataFrame | pd.Series | None = None,
    retune: bool = False,
    smooth: bool = False,
    resume: State | None = None,
    progress: Callable[[str, float], None] | None = None,
    **changes: Any,
) -> Result:
    """Estimate the unmeasured states of a plant, and report how far the estimates can be trusted.

    Noise levels that are not given, and the plant's ``uncertain`` parameters, are fitted by maximum
    likelihood to the early part of the record. Then an observer runs over the whole record. The default, an
    extended Kalman filter (EKF), down-weights outliers, leaves out stuck readings, and adapts its noise
    levels as conditions change. So does the ensemble Kalman filter, which is chosen if no settings or
    observer are given and the plant, like `wwtp.plants.bsm1`, has over 100 states and non-smooth equations.

    The standard deviations include the uncertainty of each parameter that is fitted or has a
    ``parameter_sd``.

    Parameters
    ----------
    plant : Model
    data : DataFrame
        The record with its times, as for `wwtp.observers.ekf`. Every column named after a state or an output
        is a sensor. A laboratory result belongs in the row of the time when its sample was taken.
    settings : Settings, optional
        For example, the settings of an earlier result. Values that they specify are not tuned.
    tune : bool or list of str
        Further parameters to fit, or False to fit nothing.
    tune_until : number or time stamp, optional
        The last time to tune on. By default, tuning uses the first two thirds of the rows, up to a limit:
        9000 rows for up to four states, rising to 30 000 for a year of one-minute data, and fewer rows for a
        larger plant.
    reference : DataFrame, optional
        Readings of states or outputs that are withheld from the filter, with their own times. The tuning fits
        the readings up to ``tune_until`` (by default, the first two thirds). The later readings score the
        estimate, its band and some simple baselines, and the verdict is based on that score.
    retune : bool
        Fit the given noise levels and uncertain parameters too, starting from their values.
    smooth : bool
        Let each estimate use the later readings as well.
    resume : State, optional
        The ``end_state`` of an earlier result. The run keeps its settings and gives the same numbers as
        one long run with them. It reports from the first row that is new or has changed.
    progress : callable, optional
        Called with the name of the current stage and the fraction of that stage that is done.
    **changes
        Any attribute of `~wwtp.softsensor.Settings`, such as ``unknown=["alpha"]``.

    Returns
    -------
    ~wwtp.softsensor.Result

    Raises
    ------
    DivergenceError
        If the estimate diverges. The message gives the time.
    """
    check_model(plant)
    if not isinstance(settings, Settings | None):
        raise WwtpError(f"settings is {settings!r}. Give a result's settings, or Settings.from_toml(text).")
    given = _with_changes(plant, settings or Settings(), changes, retune, resume is not None)
    progress = progress or _quiet
    chosen = () if isinstance(tune, bool) else names(tune)
    if (chosen or retune or tune_until is not None) and (resume is not None or tune is False):
        raise WwtpError(
            "A tuning option was given, but a run that is resumed, or has tuning turned off, tunes nothing. "
            "Remove one of the two options."
        )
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
            f"The observer {given.observer} cannot be tuned, because a fit would depend on the kinetics. "
            "Give the parameters' values."
        )
    if added_states(given) and not is_bayesian(given):
        warn(
            f"The observer {given.observer} ignores the sensor lags, correlated sensor noise and trends in "
            "the settings. Retune the settings for this observer."
        )
        given = dataclasses.replace(given, lag={}, ripple_sd={}, trend_sd={})
    model = configured(plant, given)
    table = usable_columns(model, data, earlier=earlier_runs(resume))
    provenance = table.attrs.pop("provenance", ())
    if given.observer in ("ekf", "ukf") and needs_an_ensemble(model):
        warn(
            f"With {len(model.states)} states and non-smooth equations, the {given.observer.upper()} is "
            "slow and may diverge. Use the observer enkf, or a reduced model."
        )

    if resume is not None:
        check_dynamics(model, given, given.measurement_sd)
        rows, first, notes = joined(model, resume, table, provenance)
        references = checked(placed(model, reference, rows.table.iloc[rows.start + first :]), 0, rows.index)
        run = run_observer(model, rows, given, smooth, resume, first, progress)
        return report(run, rows, first, Tuned(given), notes, references)

    added = clock_changes(model, table.index)
    table = with_rows_at(table, added)
    if model.time is not None:  # As a column, the clock is kept in the saved state.
        logged = table[model.time].to_numpy() if model.time in table else None
        table[model.time] = clock(
            model, table.index, table.index[0], in_model_time(model, table.index), logged
        )
    references = placed(model, reference, table)
    tunes = tunable and tune is not False
    count = window(model, table.index, tune_until, references if tunes else {})
    start = completed(model, table, given, table.iloc[: count or None], tunes and bool(references))
    used = [*(name for name in model.inputs if name in table), *start.measurement_sd]
    rows = Rows(
        model,
        table.reindex(columns=used),
        start.stuck_after,
        table.index[0],
        added=added,
        provenance=provenance,
    )
    readings = rows.table.iloc[:count].count()
    free = open_hyperparameters(model, given, start, chosen, retune, readings) if tunes else []
    split = count if free or tune_until is not None else 0
    references, tuned, notes = (
        checked(references, split, rows.index),
        Tuned(start),
        [] if tunable else [_UNTUNED],
    )
    fitted = {name: each.up_to(count) for name, each in references.items() if free}
    if tunes and count and (free or given.between is None):
        noise = {
            n: reference_noise(r.readings.to_numpy(), model.measurement_sd.get(n)) for n, r in fitted.items()
        }
        start = dataclasses.replace(
            start, reference_sd=noise | dict(start.reference_sd) if fitted or not retune else {}
        )
        tuned = Tuning(model, rows, count, fitted, given, retune, progress).tuned(start, free)
        model = configured(plant, tuned.settings)
    elif free:
        notes.append("Nothing was tuned, because the record is too short or the plant is too large.")
    notes += on_tuning(model, rows, tuned, fitted)
    run = run_observer(model, rows, tuned.settings, smooth, None, 0, progress)
    return report(run, rows, 0, tuned, notes, references, split)


def _with_changes(
    plant: Model, settings: Settings, changes: Mapping[str, Any], retune: bool, resumed: bool
) -> Settings:
    """A parameter counts as exact if it is set without a standard deviation.

    The ``parameter_sd`` of an unknown becomes its ``initial_sd``, which a ``resumed`` run has no use for.
    """
    given, alone = changed(settings, changes), changed(Settings(), changes)
    known = alone.parameters.keys() - alone.parameter_sd.keys()
    for name in known & settings.parameter_sd.keys() if settings.correlation and not retune else ():
        if name in settings.parameters and given.parameters[name] != settings.parameters[name]:
            warn(f"The other parameters were tuned with {name} = {settings.parameters[name]:g}. Retune them.")
    unknown, spread = {*plant.unknowns, *given.unknown}, dict(given.initial_sd)
    for each in () if resumed else (settings, alone):
        spread |= {n: sd for n, sd in each.parameter_sd.items() if n in unknown} | dict(each.initial_sd)
    given = pinned(given, known | unknown)
    others = {name: sd for name, sd in given.parameter_sd.items() if name not in unknown}
    return dataclasses.replace(given, initial_sd=spread, parameter_sd=others)


def _quiet(stage: str, share: float) -> None:
    """The progress report of a caller who wants none."""
