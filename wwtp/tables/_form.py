"""The options that determine how a file is read, and the words that messages use for them."""

import datetime
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from wwtp._core.errors import WwtpError, one_of
from wwtp._core.time_parser.columns_of_text import FIRST_RUN, Earlier
from wwtp._core.time_parser.dates import DATE_ORDERS
from wwtp._core.time_parser.time_zones import time_zone

SHARE_OF_LIMIT = {"missing": float("nan"), "zero": 0.0, "half": 0.5, "limit": 1.0}
_MARKS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "point": "."}


@dataclass(frozen=True)
class Form:
    """The reading options that the user gave. `read_table` describes each field; None means "detect it"."""

    sheet: Sequence[str | int] = ()
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header: int | None = None
    date_order: str | None = None
    timezone: datetime.tzinfo | None = None
    below_limit: str = "missing"
    missing: Sequence[str] = ()
    _earlier: Earlier = FIRST_RUN


def checked_form(options: Mapping[str, Any]) -> Form:
    known = [field.name for field in fields(Form) if field.name in options or field.name[0] != "_"]
    given = {one_of(name, known, "reading option"): x for name, x in options.items() if x is not None}
    for name in given.keys() & {"separator", "decimal"}:
        given[name] = _MARKS.get(str(given[name]).lower(), str(given[name]))
    separator = given.get("separator", ",")
    if len(separator) != 1 or separator in '"\r\n':
        raise WwtpError(f"The separator cannot be {separator!r}. Give one character, 'tab' or 'space'.")
    if given.get("decimal", ".") not in (".", ","):
        raise WwtpError(f"The decimal mark cannot be {given['decimal']!r}. Give 'point' or 'comma'.")
    header = given.get("header", 0)
    if header is True or not isinstance(header, int) or header < 0:
        raise WwtpError(f"The header cannot be {header!r}. Give its line, counted from 1, or 0 for none.")
    one_of(given.get("date_order", "dmy"), DATE_ORDERS, "date order")
    one_of(given.get("below_limit", "missing"), SHARE_OF_LIMIT, "choice for results below a limit")
    if "timezone" in given:
        given["timezone"] = time_zone(given["timezone"])
    given["sheet"] = listed(given.get("sheet"))
    given["missing"] = [str(mark) for mark in listed(given.get("missing"))]
    return Form(**given)


def listed(given: Any) -> list[Any]:
    """An argument that may be None, one value or several, as a list."""
    is_single = isinstance(given, str) or not isinstance(given, Iterable)
    return [] if given is None else [given] if is_single else list(given)
