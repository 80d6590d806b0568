"""Arguments that are given by name: lists of names, and mappings from them."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import sympy as sp

from wwtp._core.errors import WwtpError, finite, unknown_name

Values = Mapping[Any, Any]


def name_of(key: Any) -> str:
    return key.name if isinstance(key, sp.Symbol) else str(key)


def names(keys: Iterable[Any] | str) -> tuple[str, ...]:
    """Names from a list of names or symbols, or from a single one."""
    single = isinstance(keys, str) or not isinstance(keys, Iterable)
    listed = tuple(name_of(key) for key in ([keys] if single else keys))
    for name in listed:
        if listed.count(name) > 1:
            raise WwtpError(f"{name!r} is listed twice. Name it once.")
    return listed


def by_name(
    values: Values | None,
    known: Collection[str],
    kind: str,
    what: str,
    check: Callable[[Any, str], Any] = finite,
) -> dict[str, Any]:
    """Key ``values`` by name, checking each name against ``known`` and each value with ``check``."""
    if values is None:
        return {}
    if not hasattr(values, "items"):
        example = next(iter(known), "x")
        raise WwtpError(f"{what} is {values!r}. Give a mapping by name, such as {{{example!r}: ...}}.")
    named = {}
    for key, value in values.items():
        name = name_of(key)
        if name not in known:
            raise unknown_name(name, known, kind)
        named[name] = check(value, f"{what}[{name!r}]")
    return named


def low_and_high(ends: Any, what: str) -> tuple[float, float]:
    try:
        low, high = ends
        low, high = -math.inf if low is None else float(low), math.inf if high is None else float(high)
    except (OverflowError, TypeError, ValueError):
        low = high = math.nan
    if not low < high:
        raise WwtpError(f"{what} is {ends!r}. Give (low, high) with low < high; None leaves a side open.")
    return low, high
