"""Which column of a file is its time, and what that column says."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from wwtp._errors import WwtpError, WwtpWarning, warn
from wwtp.tables._clock import to_instants
from wwtp.tables._dates import Stamps, to_seconds, to_stamps
from wwtp.tables._form import counted, option, quoted
from wwtp.tables._numbers import to_numbers
from wwtp.tables._spelling import folded
from wwtp.tables._table import Column, Table
from wwtp.tables._units import parse_unit, split_unit, unit_ending

_DATE_NAME = re.compile(r"dat[eua]|stamp|stempel|fecha", re.IGNORECASE)
_TIME_NAME = re.compile(
    r"t|(elapsed|sample)?\.?(time|date|date.?time|time.?stamp|datum|zeit|temps|tiempo|fecha|tijd)|elapsed|epoch"
    r"|(t|time)\.?(ms|s|secs?|min|h|hr|d)|seconds?|minutes?|hours?|days?|dayfraction.*"
)
_MIDNIGHT = r" (0?0:00(:00)?|12:00(:00)? AM)$"
_SPREADSHEET_EPOCH = np.datetime64("1899-12-30", "us")
_UNIX_EPOCH = np.datetime64("1970-01-01", "us")


@dataclass
class Times:
    """The time of each row of a table: stamps, or numbers in ``unit``."""

    table: Table
    positions: tuple[int, ...]
    readings: Stamps | np.ndarray
    unit: str = ""

    @property
    def what(self) -> str:
        return self.table.describe(self.positions[0])

    @property
    def known(self) -> np.ndarray:
        return ~np.isnan(self.readings.clock if isinstance(self.readings, Stamps) else self.readings)

    def index(self, rows: np.ndarray, values: list[np.ndarray]) -> pd.Index:
        """The times of some rows that have one. A row that a change of the clocks puts in doubt gets NaT."""
        if not isinstance(self.readings, Stamps):
            return pd.Index(self.readings[rows])
        clock, offset = self.readings
        chosen = Stamps(clock[rows], None if offset is None else offset[rows])
        return to_instants(chosen, values, self.what, self.table.form.timezone)


def date_columns(table: Table) -> list[int]:
    return [position for position, kind in enumerate(table.kinds) if kind == "date"]


def find_time(table: Table, wanted: Sequence[Column]) -> int | None:
    """The first column of ``wanted`` that the table has, or else the one that looks like its time."""
    for column in wanted:
        if (position := table.find(column)) is not None:
            return position
    if dated := date_columns(table):
        # A laboratory result counts when the sample was taken, not when it was reported.
        sampled = [
            j for j in dated if re.search("sampl|collect|taken", table.headings[j].name, re.IGNORECASE)
        ]
        position = (sampled or dated)[0]
        if len(dated) > 1 and not is_paired(table):
            warn(
                f"{table.describe(position)} was taken as the time, of {len(dated)} with dates. "
                f"Choose with {option('time', 'COLUMN')}."
            )
        return position
    if any(folded(heading.name) in ("year", "month") for heading in table.headings):
        return None  # "Day" is then a part of a date, not an elapsed time.
    named = (
        position
        for position, heading in enumerate(table.headings)
        if _TIME_NAME.fullmatch(folded(split_unit(heading.name)[0]))
        and (heading.name != "T" or position == 0)  # Elsewhere it is a temperature.
        and (not heading.unit or _is_duration(heading.unit) or folded(heading.name)[:2] == "ti")
    )
    return next(named, table.kinds.index("clock") if "clock" in table.kinds else None)


def find_dates(table: Table) -> int | None:
    """The table's time, if that is a date, spelled out or counted."""
    position = find_time(table, ())
    if position is None or table.kinds[position] == "date":
        return position
    if table.kinds[position] != "number":
        return None
    with warnings.catch_warnings(action="ignore", category=WwtpWarning):  # They come when it is read.
        return position if isinstance(_read(table, (position,), None).readings, Stamps) else None


def is_paired(table: Table) -> bool:
    """Whether each column of values has its own column of stamps, as a trend display exports them."""
    kinds = [kind for kind in table.kinds if kind != "empty"]
    return (
        len(kinds) >= 4
        and len(kinds) % 2 == 0
        and set(kinds[::2]) == {"date"}
        and set(kinds[1::2]) <= {"number", "missing"}
    )


def _is_duration(unit: str) -> bool:
    parsed, second = parse_unit(unit), parse_unit("s")
    return parsed is not None and second is not None and parsed.powers == second.powers


def read_times(table: Table, position: int, unit: str | None, *, sparse: bool = False) -> Times:
    """``unit`` is the user's word on a numeric time. In a ``sparse`` column, empty cells are no loss."""
    times = _read(table, _with_partner(table, position), unit)
    unknown = ~times.known
    if not unknown.any():
        return times
    texts = table.column(position)
    written = pc.not_equal(texts, "").to_numpy()
    first = int(np.argmax(unknown & written if (unknown & written).any() else unknown))
    example = f"line {table.lines[first]}: {quoted(texts[first].as_py())}"
    if unknown.all() or (unknown & written).sum() > written.sum() / 2:
        raise WwtpError(
            f"{times.what} does not hold times ({example}). Name the right one with "
            f"{option('time', 'COLUMN')}, or write dates like 2024-01-31 13:45."
        )
    if lost := (unknown & written if sparse else unknown).sum():
        warn(f"{times.what}: left out {counted(lost, 'row')} without a readable time ({example}).")
    return times


def _with_partner(table: Table, position: int) -> tuple[int, ...]:
    """A date and a time of day in neighbouring columns make one stamp."""
    kinds = dict(enumerate(table.kinds))
    for other in (position + 1, position - 1):
        date, clock = (position, other) if kinds[position] == "date" else (other, position)
        is_pair = kinds.get(date) == "date" and kinds.get(clock) == "clock"
        if is_pair and all(":" not in re.sub(_MIDNIGHT, "", cell) for cell in table.sample(date)):
            return date, clock
    return (position,)


def _read(table: Table, positions: tuple[int, ...], unit: str | None) -> Times:
    position, order = positions[0], table.form.date_order
    texts, what, heading = table.column(position), table.describe(position), table.headings[position]
    sample = table.sample(position)
    if len(positions) == 2:
        dates = pc.replace_substring_regex(texts, _MIDNIGHT, "")
        texts = pc.utf8_rtrim(pc.binary_join_element_wise(dates, table.column(positions[1]), " "), " ")
    is_compact = not unit and all(
        re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d(\d{4}|\d{6})?", cell) for cell in sample
    )
    if table.kinds[position] == "date" or is_compact:
        stamps = to_stamps(texts, sample, what, order)
        # Databases and spreadsheets write years such as 1, 1899 and 9999 for "no date".
        is_filler = (stamps.clock < np.datetime64("1901")) | (stamps.clock > np.datetime64("2200"))
        stamps = Stamps(np.where(is_filler, np.datetime64("NaT", "us"), stamps.clock), stamps.offset)
        if stamps.offset is None and re.search(r"(?<![a-z])(utc|gmt)(?![a-z]|\s*[+-])", heading.name.lower()):
            stamps = Stamps(stamps.clock, np.zeros(len(texts)))
        return Times(table, positions, stamps)
    if table.kinds[position] == "clock":
        return Times(table, positions, _past_midnight(to_seconds(texts), what), "s")
    numbers = to_numbers(table, texts, what, heading.unit)
    stated = numbers.unit if _is_duration(numbers.unit) else ""
    stated = stated or ("d" if "dayfraction" in folded(heading.name) else unit_ending(heading.name, "s"))
    if not (unit or stated) and (stamps_found := _counted_dates(numbers.values, heading.name, what)):
        return Times(table, positions, stamps_found)
    return Times(table, positions, numbers.values, unit or stated or numbers.unit)


def _past_midnight(seconds: np.ndarray, what: str) -> np.ndarray:
    known = ~np.isnan(seconds)
    days = np.cumsum(np.diff(seconds[known], prepend=0) < -12 * 3600)
    if days.any() and seconds[known].max() <= 86400:
        warn(
            f"{what} has times of day but no dates. It was taken to pass midnight "
            f"{counted(days[-1], 'time')}."
        )
        seconds[known] += 86400 * days
    return seconds


def _counted_dates(values: np.ndarray, name: str, what: str) -> Stamps | None:
    """Dates stored as a spreadsheet's count of days, or as Unix time."""
    known = values[~np.isnan(values)]
    if not len(known):
        return None
    low, high = known.min(), known.max()
    steps = np.diff(np.unique(known))
    if 25_000 < low <= high < 70_000 and (_DATE_NAME.search(name) or (len(steps) and np.median(steps) < 0.5)):
        # Days printed to a few decimals miss the second that was meant.
        tick = 1e6 if steps.min(initial=1) * 86400 > 0.9 else 1e3
        since = np.round(values * 86400e6 / tick) * tick
        stamps, how = Stamps(_SPREADSHEET_EPOCH + since.astype("timedelta64[us]")), "a spreadsheet's dates"
    elif per_second := next((scale for scale in (1, 1e3) if 6e8 * scale < low <= high < 4e9 * scale), 0):
        since = np.round(values * (1e6 / per_second))
        stamps, how = (
            Stamps(_UNIX_EPOCH + since.astype("timedelta64[us]"), np.zeros(len(values))),
            "Unix time",
        )
    else:
        return None
    warn(
        f"{what} was read as {how}, from {pd.Timestamp(np.nanmin(stamps.clock))}. If it is elapsed time, "
        "put its unit in its name, as in 'time (s)', or give --unit time=UNIT."
    )
    return stamps
