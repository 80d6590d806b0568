"""Running another observer than the EKF with the same settings."""

import inspect
from typing import Any

import pandas as pd

from wwtp import observers
from wwtp._core.errors import WwtpError, one_of
from wwtp._core.model import Model
from wwtp.observers._estimate import Estimate
from wwtp.softsensor._stored.settings import Settings, changed

OBSERVERS = ("ekf", "frozen-ekf", "hinf", "luenberger", "sliding-mode")
_SHARED = ("initial", "initial_sd", "process_sd", "measurement_sd", "between")
_NOT_OPTIONS = {*_SHARED, "plant", "data", "measured"}
# At its smallest level the H∞ filter is on the point of diverging.
_GAMMA_MARGIN = 2.0


def _arguments(observer: str) -> Any:
    return inspect.signature(getattr(observers, observer.replace("-", "_"))).parameters


def check_observer(settings: Settings) -> None:
    """Refuse an unknown observer or option, or a missing one, before any long work."""
    observer = one_of(settings.observer, OBSERVERS, "observer")
    taken = {} if observer == "ekf" else _arguments(observer)
    options = [name for name in taken if name not in _NOT_OPTIONS and not name.endswith("_covariance")]
    for name in settings.options:
        one_of(name, options, f"option of {observer}")
    for name in options:
        if taken[name].default is inspect.Parameter.empty and name not in {*settings.options, "gamma"}:
            raise WwtpError(
                f"The observer {observer} needs {name}. Give --option {name}=A,B,... (options= in Python)."
            )


def _number(value: Any) -> Any:
    """Stored settings hold a complex pole as text."""
    if isinstance(value, list):
        return [_number(each) for each in value]
    try:
        return complex(value) if isinstance(value, str) and value.endswith("j") else value
    except ValueError:
        return value


def observe(plant: Model, data: pd.DataFrame, settings: Settings) -> tuple[Estimate, Settings]:
    """The estimate, and the settings with any option that had to be found."""
    taken = _arguments(settings.observer)
    offered = {name: getattr(settings, name) for name in _SHARED} | {"measured": [*settings.measurement_sd]}
    shared: dict[str, Any] = {name: value for name, value in offered.items() if name in taken}
    if "gamma" in taken and "gamma" not in settings.options:
        gamma = _GAMMA_MARGIN * observers.smallest_gamma(plant, data, **shared, **settings.options)
        settings = changed(settings, {"options": {"gamma": float(f"{gamma:.3g}")}})
    options = {name: _number(value) for name, value in settings.options.items()}
    return getattr(observers, settings.observer.replace("-", "_"))(plant, data, **shared, **options), settings
