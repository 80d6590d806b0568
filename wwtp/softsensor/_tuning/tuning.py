"""Step 3: tuning on the early part of a record. It decides which searches to try, and which to keep."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from wwtp._core.model import Model
from wwtp.observers._passes import Progress
from wwtp.softsensor._defaults import reference_noise
from wwtp.softsensor._excitation import input_variation
from wwtp.softsensor._parameter_covariance import parameters_with_sd
from wwtp.softsensor._reference import Reference, with_pseudo_samples
from wwtp.softsensor._request import Request
from wwtp.softsensor._resolved import Resolved
from wwtp.softsensor._stored.settings import CompleteSettings, changed, was_saved
from wwtp.softsensor._tuning.dynamics import correlated_sensors, with_dynamics
from wwtp.softsensor._tuning.likelihood_search import LikelihoodSearch

# A sensor's lag and correlated noise are three more values, which gain this much log-likelihood by chance
# about once in fifty records.
_CLEAR_GAIN = 5.0
# After this many rounds a search is near enough to its maximum to be compared with another.
_TRIAL_ROUNDS = 4
# Beyond this relative standard deviation, a parameter's 95 % interval spans a factor of over 3.
_VAGUE = 0.3


@dataclass(frozen=True)
class Tuned:
    """What was fitted: the ``settings``, and the ``plant`` with their values. ``rows`` is 0 if nothing was.

    Of the parameters ``fitted`` in this run, the record says little of the ``undetermined`` ones, those
    ``at_limit`` ended at a bound, and the ``unsteady`` ones differ between the halves of the rows.
    """

    plant: Model
    settings: CompleteSettings
    rows: int = 0
    fitted: Sequence[str] = ()
    undetermined: Sequence[str] = ()
    at_limit: Sequence[str] = ()
    unsteady: Sequence[str] = ()
    converged: bool = True


def tune_settings(request: Request, resolved: Resolved, progress: Progress) -> Tuned:
    """The likeliest settings, given the early forecasts or any early reference readings."""
    plant, start, count = request.plant, resolved.settings, resolved.early_rows
    if not (request.tunes and count and (resolved.free or request.given.between is None)):
        return Tuned(plant, _with_history(request, start, [], resolved.rows.table))
    references = {name: each.up_to(count) for name, each in resolved.references.items() if resolved.free}
    noise = {name: reference_noise(plant, name, each.readings) for name, each in references.items()}
    noise |= start.reference_sd if references or not request.retune else {}
    rows, references = with_pseudo_samples(resolved.rows, references, count)
    start = dataclasses.replace(start, reference_sd=noise)
    resolved = dataclasses.replace(resolved, rows=rows, settings=start)

    lagging = list(plant.sensor_lag)
    search = _best_search(request, resolved, lagging, references, progress)
    correlated = correlated_sensors(search, resolved) if resolved.free and not references else []
    if more := [name for name in correlated if name not in lagging]:
        richer = _best_search(request, resolved, lagging + more, {}, progress)
        search = richer if richer.log_posterior > search.log_posterior + _CLEAR_GAIN else search

    settings, unsteady = search.settings()
    settings = _with_history(request, settings, [*search.fitted], rows.table.iloc[:count])
    plant = plant.with_values(**{name: settings.parameters[name] for name in search.fitted})
    scaled = [name for name, each in search.fitted.items() if not each.unit]
    vague = [n for n in scaled if settings.parameter_sd[n] > _VAGUE * abs(plant.parameters[n])]
    return Tuned(
        plant, settings, count, [*search.fitted], vague, search.at_limit(), unsteady, search.converged
    )


def _with_history(
    request: Request, settings: CompleteSettings, fitted: list[str], table: pd.DataFrame
) -> CompleteSettings:
    """Record which parameters were left to these rows, and how much the inputs varied in them."""
    plant, given, uncertain = request.plant, request.given, parameters_with_sd(settings)
    if was_saved(given) and not (fitted or request.retune):
        return settings
    variation = input_variation(plant, table)
    if set(given.fitted) - set(fitted):  # These keep the values that an earlier record gave them.
        variation |= given.input_variation
    untuned = [name for name in uncertain if name in plant.uncertain and name not in given.parameters]
    listed = list(dict.fromkeys([*given.fitted, *fitted, *untuned]))
    return changed(settings, {"fitted": listed, "input_variation": variation})


def _best_search(
    request: Request,
    resolved: Resolved,
    lagging: list[str],
    references: Mapping[str, Reference],
    progress: Progress,
) -> LikelihoodSearch:
    """The search with the likelier interpolation of the inputs. The ``lagging`` sensors get dynamics."""
    plant, rows, trials = request.plant, resolved.rows, itertools.count(1)
    start, free = with_dynamics(request, resolved, lagging) if resolved.free else (resolved.settings, [])

    def on_trial() -> None:
        # The number of runs is not known in advance, but is usually about four for each value.
        progress("tuning", (done := next(trials)) / (done + 4 * (len(free) + 2)))

    logged = (rows.table[name] for name in plant.inputs if name in rows.table and name != plant.time)
    is_open = request.given.between is None and any(column.min() < column.max() for column in logged)
    searches = []
    for between in ("hold", "linear") if is_open else (start.between,):
        record = rows.record(between).take(np.arange(resolved.early_rows))  # A copy, which frees the rest.
        search = LikelihoodSearch(plant, record, changed(start, {"between": between}), free, on_trial)
        # The forecasts decide, since a reference says little about the interpolation.
        searches.append(search.climb(0 if references else _TRIAL_ROUNDS))
    best = max(searches, key=lambda each: each.log_posterior)
    if references:
        return best.aim_at(references).climb()
    return best if best.converged else best.climb()
