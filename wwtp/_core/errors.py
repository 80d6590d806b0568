"""The package's errors and warnings, and the checks of single values that raise them."""

import difflib
import math
import sys
import warnings
from collections.abc import Collection, Hashable, Iterable
from pathlib import Path
from typing import Any

_PACKAGE = str(Path(__file__).parents[1])


class WwtpError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


class DivergenceError(WwtpError):
    """A run diverged or left its bounds. ``time`` is the time at which that happened."""

    def __init__(self, message: str, time: Any = None) -> None:
        super().__init__(message)
        self.time = time


class WwtpWarning(UserWarning):
    """A result was computed, but should be checked. The message says why."""


def warn(message: str) -> None:
    """Warn at the caller's line, however deep in the package the cause was found."""
    level, frame = 2, sys._getframe(1)
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, WwtpWarning, stacklevel=level)


def option(name: str, value: str) -> str:
    """An option as a message names it, for users of the commands and of Python alike."""
    return f"--{name.replace('_', '-')} {value} ({name}= in Python)"


def counted(number: Any, noun: str) -> str:
    return f"{int(number):,} {noun}{'' if number == 1 else 's'}"


def quoted(text: str) -> str:
    """Users' text for a message: short, and with control characters spelled out."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def unknown_name(name: object, known: Iterable[object], kind: str) -> WwtpError:
    """The error for a name that is not among ``known``, with the nearest one suggested."""
    choices = [str(each) for each in known]
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.5)
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    listed = ", ".join(choices[:30]) + (", ..." if len(choices) > 30 else "")
    remedy = f"Choose from: {listed}." if choices else "There is none to choose from: leave it out."
    return WwtpError(f"Unknown {kind} {str(name)!r}.{hint} {remedy}")


def one_of(value: str, choices: Collection[str], what: str) -> str:
    if not isinstance(value, Hashable) or value not in choices:
        raise unknown_name(value, choices, what)
    return value


def finite(value: Any, what: str) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise WwtpError(f"{what} is {value!r}. Give a finite number.")
    return number


def positive(value: Any, what: str) -> float:
    number = finite(value, what)
    if number <= 0:
        raise WwtpError(f"{what} is {number:g}, but must be positive. Give a value above zero.")
    return number


def non_negative(value: Any, what: str) -> float:
    number = finite(value, what)
    if number < 0:
        raise WwtpError(f"{what} is {number:g}, but cannot be negative. Give zero or more.")
    return number
