"""Step 1: what the user asked for, checked before any data are read."""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from wwtp._core.errors import WwtpError, warn
from wwtp._core.model import Model, check_model
from wwtp._core.names import by_name, names
from wwtp.observers._methods import check_options, method_named, require
from wwtp.softsensor._augmentation import added_states
from wwtp.softsensor._observer import is_bayesian, needs_an_ensemble
from wwtp.softsensor._parameter_covariance import pinned
from wwtp.softsensor._stored.resume import kept_settings
from wwtp.softsensor._stored.settings import Settings, changed
from wwtp.softsensor._stored.state import State


@dataclass(frozen=True)
class Request:
    """The values that were ``given``, and the ``plant`` with those values and their unknowns as states.

    ``to_fit`` names the parameters to fit besides the plant's uncertain ones.
    """

    plant: Model
    given: Settings
    tunes: bool
    to_fit: tuple[str, ...]
    tune_until: Any
    retune: bool
    smooth: bool
    resume: State | None


def validate(
    plant: Model,
    settings: Settings | None,
    changes: Mapping[str, Any],
    tune: bool | Iterable[str],
    tune_until: Any,
    retune: bool,
    smooth: bool,
    resume: State | None,
) -> Request:
    """The arguments of `estimate` as one request."""
    check_model(plant)
    if not isinstance(settings, Settings | None):
        raise WwtpError(f"settings is {settings!r}. Give a result's settings, or Settings.from_toml(text).")
    to_fit, tunes = () if isinstance(tune, bool) else names(tune), tune is not False and resume is None
    if (to_fit or retune or tune_until is not None) and not tunes:
        raise WwtpError(
            "A tuning option was given, but a run that is resumed, or has tuning turned off, tunes nothing. "
            "Remove one of the two options."
        )
    given = _with_changes(plant, settings or Settings(), changes, retune, resume is not None)
    if resume is not None:
        given = kept_settings(plant, resume, given)
    elif settings is None and "observer" not in changes and not smooth and needs_an_ensemble(plant):
        given = changed(given, {"observer": "enkf"})
    values = by_name(given.parameters, [*plant.parameters, *plant.inputs], "parameter", "parameters")
    plant = plant.with_values(**values)
    if unknown := [name for name in given.unknown if name not in plant.unknowns]:
        plant = plant.with_unknown(*unknown)
    tunes &= method_named(given.observer).trusts_kinetics
    return _suited_to_observer(Request(plant, given, tunes, to_fit, tune_until, retune, smooth, resume))


def _suited_to_observer(request: Request) -> Request:
    """Refuse what the observer cannot do, and drop the settings that it cannot use."""
    given, name = request.given, request.given.observer
    check_options(name, given.options, method_named(name).finders)
    if request.smooth:
        require(name, "smooths", "smooth")
    if request.resume is not None:
        require(name, "resumes", "resume")
    if (request.to_fit or request.retune) and not request.tunes:
        raise WwtpError(
            f"The observer {name} cannot be tuned, because a fit would depend on the kinetics. "
            "Give the parameters' values."
        )
    if name in ("ekf", "ukf") and needs_an_ensemble(request.plant):
        warn(
            f"With {len(request.plant.states)} states and non-smooth equations, the {name.upper()} is "
            "slow and may diverge. Use the observer enkf, or a reduced model."
        )
    if is_bayesian(given) or not added_states(given):
        return request
    warn(
        f"The observer {name} ignores the sensor lags, correlated sensor noise and trends in the settings. "
        "Retune the settings for this observer."
    )
    return dataclasses.replace(request, given=dataclasses.replace(given, lag={}, ripple_sd={}, trend_sd={}))


def _with_changes(
    plant: Model, settings: Settings, changes: Mapping[str, Any], retune: bool, resumed: bool
) -> Settings:
    """A parameter that is set no longer counts as fitted, and is exact unless it has a standard deviation.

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
    fitted = [name for name in given.fitted if name not in {*unknown, *alone.parameters}]
    return dataclasses.replace(given, initial_sd=spread, parameter_sd=others, fitted=fitted)
