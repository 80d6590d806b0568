"""The options that commands share: those for reading files, and ``NAME=VALUE`` pairs."""

import argparse
import sys
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import wwtp
from wwtp._core.errors import WwtpError, finite
from wwtp._core.time_units import SECONDS

if TYPE_CHECKING:
    import pandas as pd

_OPTIONS: dict[str, dict[str, Any]] = {
    "sheet": {"metavar": "NAME", "action": "append", "help": "a sheet's name or position; may be repeated"},
    "encoding": {"metavar": "NAME", "help": "the text encoding, such as cp1251"},
    "separator": {"metavar": "MARK", "help": "the column separator: one character, tab or space"},
    "decimal": {"metavar": "{point,comma}", "help": "the decimal mark"},
    "header": {"metavar": "LINE", "type": int, "help": "the line of the column names, from 1; 0 for none"},
    "below_limit": {
        "choices": ["missing", "zero", "half", "limit"],
        "help": "what a result like <5 counts as (default: missing)",
    },
    "missing": {"metavar": "VALUE", "action": "append", "help": "a code for missing data: --missing=-9999"},
}
_DATE_OPTIONS: dict[str, dict[str, Any]] = {
    "date_order": {"choices": ["dmy", "mdy", "ymd"], "help": "day, month or year first"},
    "timezone": {"metavar": "ZONE", "help": "the zone of the clock, such as America/Denver or UTC+01:00"},
}
READING_OPTIONS = _OPTIONS | _DATE_OPTIONS


def add_reading_arguments(parser: argparse.ArgumentParser, *, dates: bool = True) -> None:
    group = parser.add_argument_group("reading", "These options are needed only if a file is ambiguous.")
    for name, settings in (READING_OPTIONS if dates else _OPTIONS).items():
        group.add_argument(f"--{name.replace('_', '-')}", **settings)


def reading_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The options that were given, as the readers of `wwtp.tables` take them."""
    given = {name: getattr(arguments, name, None) for name in READING_OPTIONS}
    return {name: value for name, value in given.items() if value is not None}


def read_files(
    arguments: argparse.Namespace, paths: Any, columns: dict[str, str], **options: Any
) -> "pd.DataFrame":
    """`read_record` with ``--time``, ``--unit`` and the reading options."""
    options |= {"time": arguments.time, "file_units": pairs(arguments.unit, "--unit")}
    return wwtp.tables.read_record(paths, columns, **options, **reading_options(arguments))


def show_provenance(arguments: argparse.Namespace, *tables: "pd.DataFrame | None") -> dict[str, Any]:
    """Say what was understood of each file, unless the command prints JSON. Return it as a part of that."""
    entries = [each for table in tables if table is not None for each in table.attrs["provenance"]]
    for entry in () if getattr(arguments, "json", False) else entries:
        for line in provenance_in_words(entry):
            print(f"wwtp: {line}", file=sys.stderr)
    return {"provenance": entries}


def provenance_in_words(entry: dict[str, Any]) -> Iterator[str]:
    yield f"read {entry['file']}: {_times_in_words(entry)}."
    for each in entry["conversions"]:
        units = f"from {each['from']} to {each['to']}; the unit came from {each['unit_source']}"
        yield f"converted {each['column']!r} {units}."


def _times_in_words(entry: dict[str, Any]) -> str:
    if entry["time_column"] is None:
        return f"lines {entry['first']:.0f} to {entry['last']:.0f}, without regard to time"
    first, last, step, unit = (entry[key] for key in ("first", "last", "step", "step_unit"))
    if not isinstance(first, str | None):
        first, last = f"{first:.10g}", f"{last:.10g} {unit}".strip()
    elif step:
        unit = max(
            (name for name, size in SECONDS.items() if size <= step), key=SECONDS.__getitem__, default="s"
        )
        step /= SECONDS[unit]
    usually = f", usually in steps of {step:.4g} {unit}".rstrip() if step else ""
    return f"the time is {entry['time_column']!r}, from {first} to {last}{usually}"


def add_pairs(parser: argparse._ActionsContainer, flag: str, value: str, text: str) -> None:
    parser.add_argument(flag, action="append", metavar=f"NAME={value}", help=text)


def numbers(arguments: argparse.Namespace, flag: str) -> dict[str, float]:
    """The ``NAME=NUMBER`` arguments of one flag."""
    given = pairs(getattr(arguments, flag.removeprefix("--").replace("-", "_")), flag)
    return {name: finite(value, f"{flag} {name}") for name, value in given.items()}


def pairs(words: Iterable[str] | None, flag: str) -> dict[str, str]:
    """``NAME=VALUE`` arguments as a mapping."""
    found: dict[str, str] = {}
    for word in words or ():
        name, _, value = (part.strip() for part in word.partition("="))
        if not name or not value:
            raise WwtpError(
                f"{flag} {word!r} needs a name, an equals sign and a value, as in {flag} NAME=VALUE."
            )
        if name in found:
            raise WwtpError(f"{flag} gives {name} twice: {found[name]!r} and {value!r}. Keep one.")
        found[name] = value
    return found
