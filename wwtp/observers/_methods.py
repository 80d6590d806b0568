"""The observers that the soft sensor, the command and `closed_loop` know by name."""

import inspect
import pkgutil
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

from wwtp._core.errors import WwtpError, one_of

if TYPE_CHECKING:
    from wwtp.observers._run import Method

# Each is a `Method`, which is loaded on first use.
METHODS = {
    "ekf": "wwtp.observers._kalman.ekf:METHOD",
    "ukf": "wwtp.observers._kalman.ukf:METHOD",
    "enkf": "wwtp.observers._kalman.enkf:METHOD",
    "frozen-ekf": "wwtp.observers._kalman.frozen_ekf:METHOD",
    "hinf": "wwtp.observers._kalman.hinf:METHOD",
    "luenberger": "wwtp.observers._luenberger.luenberger:METHOD",
    "sliding-mode": "wwtp.observers._sliding.sliding_mode:METHOD",
    "asymptotic": "wwtp.observers._asymptotic.asymptotic:METHOD",
}
_NOT_OPTIONS = ("run", "plant", "data", "measured", "initial", "between")


def method_named(name: str) -> "Method":
    known = {each.replace("_", "-"): place for each, place in METHODS.items()}
    return pkgutil.resolve_name(known[one_of(str(name).replace("_", "-"), known, "observer")])


def check_options(name: str, given: Mapping[str, Any], supplied: Collection[str] = ()) -> None:
    """Reject an unknown option, or a missing one that will not be ``supplied``, before any slow work."""
    if not isinstance(given, Mapping):
        raise WwtpError(f"options is {given!r}. Give a mapping by name, such as {{'gamma': 50}}.")
    taken = inspect.signature(method_named(name).build).parameters
    options = [option for option in taken if option not in _NOT_OPTIONS]
    for option in given:
        one_of(option, options, f"option of {name}")
    for option in options:
        if taken[option].default is inspect.Parameter.empty and option not in {*given, *supplied}:
            raise WwtpError(
                f"The observer {name} needs {option}. Give --option {option}=A,B,... (options= in Python)."
            )


def require(name: str, ability: str, job: str) -> None:
    """Reject a ``job`` if the observer lacks this `Method` attribute, and name the observers that have it."""
    if not getattr(method_named(name), ability):
        *others, last = [each for each in METHODS if getattr(method_named(each), ability)]
        able = f"{', '.join(others)} or {last}" if others else last
        raise WwtpError(f"The observer {name} cannot {job}. Leave that out, or use {able}.")
