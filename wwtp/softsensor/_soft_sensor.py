"""The soft sensor from end to end: validate, resolve the settings, tune, run and judge."""

from collections.abc import Callable, Iterable
from typing import Any

import pandas as pd

from wwtp._core.model import Model
from wwtp.observers._passes import quiet
from wwtp.softsensor._observer_run import run_observer
from wwtp.softsensor._request import validate
from wwtp.softsensor._resolved import resolve
from wwtp.softsensor._result import Result, result_of
from wwtp.softsensor._stored.settings import Settings
from wwtp.softsensor._stored.state import State
from wwtp.softsensor._tuning.tuning import tune_settings
from wwtp.softsensor._verdict.judgement import judge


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
        larger plant. A record with a row every minute or faster is tuned on a whole day, if it has one.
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
    request = validate(plant, settings, changes, tune, tune_until, retune, smooth, resume)
    resolved = resolve(request, data, reference)
    tuned = tune_settings(request, resolved, progress or quiet)
    run = run_observer(request, resolved, tuned, progress or quiet)
    verdict, comparisons = judge(resolved, tuned, run)
    return result_of(resolved, run, verdict, comparisons)
