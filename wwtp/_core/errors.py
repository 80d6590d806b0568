"""The wording of error messages, the checks of single values, and the errors and warnings themselves."""

import difflib
import math
from collections.abc import Collection, Hashable, Iterable
from numbers import Integral
from typing import Any

from wwtp._exceptions import DivergenceError as DivergenceError
from wwtp._exceptions import WwtpError as WwtpError
from wwtp._exceptions import WwtpWarning as WwtpWarning
from wwtp._exceptions import warn as warn
from wwtp._exceptions import withheld as withheld

# The largest number whose square is finite, and so the largest standard deviation.
LARGEST_ROOT = 1.3e154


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
