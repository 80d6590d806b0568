"""Which columns of a table hold its time."""

import re
from typing import Any

import pandas as pd

from wwtp._core.errors import option, warn
from wwtp._core.spelling import CONTENTS, VALUES, date_fields, kind
from wwtp._core.time_parser.columns_of_text import Columns
from wwtp._core.time_units import OTHER_LANGUAGES, SECONDS_IN, seconds_in

_UNIT = "|".join(SECONDS_IN)
_TIME = "time|elapsed|zeit|temps|tiempo|tijd|timp|время"
# Names of times that state no unit, one of no fixed length, or one in another language.
_NO_UNIT = "date|datum|fecha|дата|datetime|timestamp|stamp|epoch|unix|months?|years?|yrs?|tage|stunden|jours"
# Names that surely mean time. Alone, h, d, s and min are more often height, depth, substrate and minimum.
_PLAIN = re.compile(
    rf"(t(?= |$)|(elapsed|sample|unix|epoch|date)? ?({_TIME}|date) ?(stamp|elapsed)?)( ?(in ?)?({_UNIT}))?"
    rf"|datum|fecha|epoch|day ?fraction.*|(?!(.|ms|min)$)({_UNIT})"
)
_LOOSE = re.compile(rf"\b({_TIME}|{_NO_UNIT}|hours|minutes|seconds|days?|t({_UNIT}))\b")
_TIME_OF_DAY = re.compile(
    r"((sampl|collect)\w+ ?|local )?(time( of day)?|(uhr)?zeit|clock|hour|hr|heure|h?ora|tijd|время|час)"
)
_BRACKETS = re.compile(r"[(\[]\s*(.*?)\s*[)\]]")
# A cell that has a time of day in it, or that starts or ends with a year.
_STAMP_LIKE = re.compile(r"\d:\d\d|^(19|20)\d\d[-/. ]|[-/. ](19|20)\d\d\D{0,3}$")
_PADDED = r"(?=(.* )?0\d)(([01]\d|2[0-3])[.h][0-5]\d( |$))+"  # No measured number is written like 08.30.
NO_DAY = r"^(1899-12-3[01]|1900-01-01)[ T]"  # What databases put in front of a time of day.
MIDNIGHT = r"[ T](0?0:00(:00(\.0+)?)?|12:00(:00)? AM)$"


def words(name: Any) -> str:
    """A name in lower-case words, without any brackets. A capital T, for temperature, is kept."""
    text = str(name)
    if (unit := _BRACKETS.search(text)) and unit[1].lower() in SECONDS_IN:
        text = text.lower()
    found = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", _BRACKETS.sub(" ", text)))
    return " ".join(word if word == "T" else word.lower() for word in found)


def names_time(name: Any) -> bool:
    return bool(_PLAIN.fullmatch(words(name))) and "°" not in str(name)


def stated_unit(name: Any) -> str:
    """The unit in a name such as ``Time (h)``, ``time_min`` or ``day``, known or not. Empty if none."""
    bracketed = [unit.lower().rstrip(".") for unit in _BRACKETS.findall(str(name))]
    named = re.findall(rf"(?:\b|(?<=time)(?![sd]))(?:{_NO_UNIT}|{_UNIT})\b", words(name) if name else "")
    unit = ["", *named, *bracketed][-1]
    return "d" if re.match("day ?fraction", words(name)) else OTHER_LANGUAGES.get(unit, unit)


def is_compact(table: Columns, position: int) -> bool:
    """Whether a column of numbers holds dates such as 20240313 or 202403130830."""
    pattern = r"(19|20)\d\d[01]\d[0-3]\d(\d{4}|\d{6})?"
    return table.kinds[position] == "number" and all(re.fullmatch(pattern, c) for c in table.sample(position))


def date_columns(table: Columns) -> list[int]:
    named = (_LOOSE.search(words(heading.name)) for heading in table.headings)
    return [j for j, name in enumerate(named) if table.kinds[j] == "date" or (name and is_compact(table, j))]


def candidates(table: Columns) -> tuple[list[int], bool]:
    """The columns that are equally likely to be the time, and whether it is clear that one of them is."""
    kinds, names = table.kinds, [heading.name for heading in table.headings]
    if dated := date_columns(table):
        # A laboratory result counts when the sample was taken, not when it was reported.
        return sorted(dated, key=lambda j: not re.search("(?i)sampl|collect|taken", names[j])), True
    named, clocks, rising, unread = [], [], [], []
    for j, name in enumerate(names):
        unit = table.headings[j].unit
        is_loose = _LOOSE.search(words(name)) and not re.search("°|[Zz]one", name)
        # Over a unit that is not one of time, t is a temperature or a mass.
        is_plain = names_time(name) and (len(name) > 1 or not unit or seconds_in(unit))
        if is_plain and kinds[j] in ("number", "clock"):
            named.append(j)
        elif kinds[j] == "clock":
            clocks.append(j)
        elif kinds[j] == "number" and is_loose:
            values = pd.to_numeric(pd.Series(table.sample(j)).str.replace(",", "."), errors="coerce").dropna()
            # Unix time is known by its size, even with the newest row first.
            if (values.is_monotonic_increasing or values.min() > 6e8) and values.nunique() > 1:
                rising.append(j)
        elif kinds[j] == "text":
            alike = [_STAMP_LIKE.search(c) or (is_loose and re.search(r"\d", c)) for c in table.sample(j)]
            if is_plain or all(alike):
                unread.append(j)
    return named or clocks or unread or rising, bool(named or clocks or unread)


def chosen(table: Columns, found: list[int], is_clear: bool, remedy: str) -> int:
    """The first of the `candidates`, with a warning if there is any doubt. A resumed job keeps its choice."""
    for position in found:
        if table.headings[position].name == table.known.get("time_column"):
            return position
    others = set(found) - {found[0], time_of_day(table, found[0])}
    if others or not is_clear:
        why = f"out of {len(others) + 1} columns that could be" if others else "because no column clearly is"
        warn(f"{table.describe(found[0])} was taken as the time, {why}. {remedy}")
    return found[0]


def is_split(table: Columns, position: int) -> bool:
    """Whether a column such as "Day" is a part of a date, and not an elapsed time."""
    names = [words(heading.name) for heading in table.headings]
    is_part = names[position] not in ("t", "time") and position not in date_columns(table)
    return is_part and bool({"year", "month"} & set(names))


def has_days_only(table: Columns, position: int) -> bool:
    """Whether no cell has a time of day. A spreadsheet counts days in five digits."""
    cells = (re.sub(MIDNIGHT, "", cell) for cell in table.sample(position) if kind(cell) in VALUES)
    return all(date_fields(cell) or re.fullmatch(r"[2-6]\d{4}", cell) for cell in cells)


def time_of_day(table: Columns, date: int) -> int | None:
    """The column that holds the time of day of a column of days: by its name, or as a neighbour like 8:30."""
    for j in sorted(range(len(table.kinds)), key=lambda j: (abs(j - date), j < date))[1:]:
        heading, holds = table.headings[j], table.kinds[j]
        is_named = _TIME_OF_DAY.fullmatch(words(heading.name)) and seconds_in(heading.unit) in (None, 3600)
        is_short = holds != "date" or all(
            len(re.sub(NO_DAY, "", cell)) <= len("08.30.15") for cell in table.sample(j)
        )
        is_padded = abs(j - date) == 1 and re.fullmatch(_PADDED, " ".join(table.sample(j)))
        if (
            (is_named and holds in CONTENTS and is_short)
            or is_padded
            or (holds == "clock" and abs(j - date) == 1)
        ):
            return j if has_days_only(table, date) else None
    return None


def with_partner(table: Columns, position: int) -> list[int]:
    """A date and a time of day in two columns make one stamp, whichever of them ``position`` is."""
    if table.kinds[position] == "clock":
        dates = (j for j in date_columns(table) if has_days_only(table, j))
        return [*sorted(dates, key=lambda j: abs(j - position))[:1], position]
    if (clock := time_of_day(table, position)) is not None:
        return [position, clock]
    if "clock" in table.kinds and has_days_only(table, position):
        warn(
            f"{table.describe(table.kinds.index('clock'))} was not taken as the time of day. "
            f"To use it, name it 'Time' or give {option('time', 'COLUMN')}."
        )
    return [position]
