"""The package's errors and warnings, and the checks of single values that raise them."""

import contextlib
import difflib
import math
import sys
import warnings
from collections.abc import Collection, Hashable, Iterable, Iterator
from contextvars import ContextVar
from numbers import Integral
from pathlib import Path
from typing import Any

_PACKAGE = str(Path(__file__).parents[1])
_HEARD: ContextVar[list[str] | None] = ContextVar("heard", default=None)
# The largest number whose square is finite, and so the largest standard deviation.
LARGEST_ROOT = 1.3e154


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
    if (heard := _HEARD.get()) is not None:
        heard.append(message)
        return
    level, frame = 2, sys._getframe(1)
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, WwtpWarning, stacklevel=level)


@contextlib.contextmanager
def withheld() -> Iterator[list[str]]:
    """Collect this thread's messages to `warn`. Python's warning filters would affect every thread."""
    heard: list[str] = []
    token = _HEARD.set(heard)
    try:
        yield heard
    finally:
        _HEARD.reset(token)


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
    except (OverflowError, TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise WwtpError(f"{what} is {value!r}. Give a finite number.")
    return number


def at_most(number: float, what: str, limit: float) -> float:
    if number > limit:
        raise WwtpError(f"{what} is {number:g}, but its limit is {limit:,.10g}. Give a smaller value.")
    return number


def whole(value: Any, what: str, limit: float = math.inf, least: int = 1) -> int:
    if not isinstance(value, Integral) or int(value) < least:
        raise WwtpError(f"{what} is {value!r}. Give a whole number of at least {least}.")
    at_most(finite(value, what), what, limit)
    return int(value)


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
