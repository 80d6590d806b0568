"""What the time column of a table says."""

import datetime
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from wwtp._core.errors import counted, warn
from wwtp._core.spelling import ZONE_AFTER_STAMP
from wwtp._core.time_parser import time_zones as zones
from wwtp._core.time_parser.columns_of_text import Columns
from wwtp._core.time_parser.dates import DATE_ORDERS, stated_order, to_clock, to_seconds, to_stamps
from wwtp._core.time_parser.finding import MIDNIGHT, NO_DAY, is_compact, with_partner
from wwtp._core.time_units import seconds_in

ZONE_LABEL = r"(?i)\btz(_cd)?\b|time ?zone|zeitzone|(utc|gmt|time) offset|times (are )?in\b"
_DATE_NAME = re.compile(r"dat[eua]|stamp|stempel|fecha", re.IGNORECASE)
_MINUTES = r"(?i)(?<![:a-z])m+(in)?:s"  # mm:ss, but not hh:mm:ss
Numbers = Callable[[int], tuple[Any, str]]


class Times:
    """Each row's time: ``values`` are numbers in ``unit``, or dates with a UTC ``offset`` or a ``zone``.

    ``numbers`` reads a column of numbers, with its unit. A ``unit`` that is given overrules the table's.
    """

    def __init__(self, table: Columns, position: int, numbers: Numbers, unit: str | None = None) -> None:
        self.table, self.positions, self.unit = table, [position], unit or ""
        self.offset: np.ndarray | None = None
        self.zone: datetime.tzinfo | None = None
        self.order: str | None = None
        self.what, kind = table.describe(position), table.kinds[position]
        is_dated = kind == "date" or (is_compact(table, position) and not unit)
        if is_dated or kind == "clock":
            self.positions = with_partner(table, position)
        if is_dated or len(self.positions) > 1:
            self._read_stamps(table.column(self.positions[0]))
        elif kind == "clock":
            stated = unit or table.headings[position].unit
            in_minutes = seconds_in(stated) == 60 or re.search(_MINUTES, f"{self.header} {stated}")
            self.values, self.unit = to_seconds(table.column(position), bool(in_minutes)), "s"
            self.values = self.values if in_minutes else _past_midnight(self.values, self.what)
        else:
            self.values, stated = numbers(position)
            self.unit = unit or stated
            if not unit and (seconds_in(stated) is None or re.search("(?i)unix|epoch", self.header)):
                numbers_to_dates(self)
            if self.has_dates and len(partnered := with_partner(table, position)) > 1:
                self.positions, days = partnered, pa.array(self.values.astype("M8[D]")).cast(pa.string())
                self._read_stamps(pa.chunked_array([days.fill_null("")]))

    @property
    def name(self) -> str:
        return " + ".join(self.table.headings[j].name for j in self.positions)

    @property
    def header(self) -> str:
        return " ".join(self.table.headings[j].text for j in self.positions)

    @property
    def has_dates(self) -> bool:
        return self.values.dtype.kind == "M"

    def index(self, rows: np.ndarray, values: list[np.ndarray]) -> pd.Index:
        """The times of ``rows``, NaT where a clock change makes one ambiguous. ``values`` are their data."""
        if not self.has_dates:
            return pd.Index(self.values[rows])
        given, end = self.table.timezone, self.table.earlier.end
        offset = np.broadcast_to(np.nan, len(rows)) if self.offset is None else self.offset[rows]
        index = zones.to_instants(self.values[rows], offset, values, self.what, self.zone or given, end)
        return index.tz_convert(given) if given else index

    def inferred(self) -> dict[str, Any]:
        """What a later, shorter piece of this table may not show by itself."""
        name = self.table.headings[self.positions[0]].name
        found = {"columns": self.table.layout, "time_column": name, "dated": self.has_dates}
        stated = {"date_order": self.order, "timezone": self.zone and str(self.zone)}
        return self.table.known | found | {key: value for key, value in stated.items() if value}

    def find_zone(self, beside: list[str]) -> None:
        """Take the zone that stands ``beside`` each stamp, in the heading, or on a line above the table."""
        table = self.table
        lines = [line[label.end() :] for line in table.preamble if (label := re.search(ZONE_LABEL, line))]
        self.zone = zones.stated_zone([*beside, self.header, *lines], self.what, table.timezone)
        if not (self.zone or table.timezone) and "timezone" in table.known:
            self.zone = zones.time_zone(table.known["timezone"])

    def _read_stamps(self, dates: pa.ChunkedArray) -> None:
        table = self.table
        self.what, self.unit = table.describe(self.positions[0]), ""
        texts = self._with_zone(self._with_time_of_day(dates))
        asked, stated = table.date_order, stated_order(" ".join([self.header, *table.preamble]))
        if asked and stated and asked != stated:
            warn(f"{self.what} is marked {DATE_ORDERS[stated]}, but the option says {DATE_ORDERS[asked]}.")
        order = asked or stated or table.known.get("date_order")
        clock, self.offset, self.order = to_stamps(texts, table, self.what, order)
        # Databases and spreadsheets write years such as 1, 1899 and 9999 for "no date".
        is_usual = (clock >= np.datetime64("1901")) & (clock <= np.datetime64("2200"))
        self.values = np.where(is_usual, clock, np.datetime64("NaT", "us")) if is_usual.any() else clock

    def _with_time_of_day(self, dates: pa.ChunkedArray) -> pa.ChunkedArray:
        table, last = self.table, self.positions[-1]
        clocks = table.column(last)
        if len(self.positions) > 1 and table.kinds[last] != "clock":
            in_hours = seconds_in(table.headings[last].unit) == 3600
            clocks = to_clock(
                pc.replace_substring_regex(clocks, NO_DAY, ""), dates, table.describe(last), in_hours
            )
        if len(self.positions) == 1 or clocks is None:
            del self.positions[1:]
            return dates
        if table.kinds[last + 1 : last + 2] == ["text"] and set(table.sample(last + 1)) <= {
            "AM",
            "PM",
            "am",
            "pm",
        }:
            clocks = _joined(clocks, table.column(last + 1))
        # A log sheet gives the date on each day's first row only.
        is_dated = pc.or_(pc.not_equal(dates, ""), pc.equal(clocks, "")).to_numpy()
        latest = np.maximum.accumulate(np.arange(len(dates)) * is_dated)
        return _joined(pc.replace_substring_regex(dates, MIDNIGHT, "").take(latest), clocks)

    def _with_zone(self, texts: pa.ChunkedArray) -> pa.ChunkedArray:
        """An offset or an abbreviation goes with each stamp. A zone's name counts for the whole column."""
        table, sample = self.table, self.table.sample(self.positions[0])
        names = {found[1] for cell in sample if (found := re.search(ZONE_AFTER_STAMP, cell))}
        texts = pc.replace_substring_regex(texts, ZONE_AFTER_STAMP, "") if len(names) == 1 else texts
        labelled = (j for j, heading in enumerate(table.headings) if re.fullmatch(ZONE_LABEL, heading.name))
        if (column := next(labelled, None)) is not None:
            cells, known = set(table.sample(column)), zones.abbreviations(table.timezone)
            if not all(cell.lower() in known or re.match(zones.OFFSET, cell) for cell in cells):
                names |= cells
            elif len(self.positions) > 1 or ":" in "".join(sample):
                texts = _joined(texts, table.column(column))
        self.find_zone([*names] if len(names) == 1 else [])
        return texts


def _joined(texts: pa.ChunkedArray, more: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.utf8_rtrim(pc.binary_join_element_wise(texts, more, " "), " ")


def _past_midnight(seconds: np.ndarray, what: str) -> np.ndarray:
    known = ~np.isnan(seconds)
    days = np.cumsum(np.diff(seconds[known], prepend=0) < -12 * 3600)
    if days.any() and seconds[known].max() <= 86400:
        warn(f"{what} has no dates, and was taken to pass midnight {counted(days[-1], 'time')}.")
        seconds[known] += 86400 * days
    return seconds


def numbers_to_dates(times: Times) -> None:
    """Turn numbers into dates, if they are a spreadsheet's count of days or Unix time."""
    values, header = times.values, times.header
    if times.has_dates or not len(known := np.unique(values[~np.isnan(values)])):
        return
    low, high, steps = known[0], known[-1], np.diff(known)
    stated = seconds_in(times.unit)
    ticks = [size for size in (1e6, 1e3, 1, 1e-3) if stated in (None, size / 1e6)]  # In microseconds.
    is_days = stated in (None, 86400) and 25_000 < low <= high < 70_000
    is_named = _DATE_NAME.search(header) or times.table.known.get("dated")
    if is_days and (is_named or (len(steps) and np.median(steps) < 0.5)):
        # Days saved with a few decimals are not exact seconds, so round.
        tick = 1e6 if steps.min(initial=1) * 86400 > 0.9 else 1e3
        epoch, since, how = "1899-12-30", np.round(values * 86400e6 / tick) * tick, "a spreadsheet's dates"
        times.find_zone([])
    elif tick := next((size for size in ticks if 6e14 < low * size <= high * size < 4e15), 0):
        epoch, since, how, times.zone = "1970-01-01", np.round(values * tick), "Unix time", datetime.UTC
    else:
        return
    times.values, times.unit = np.datetime64(epoch, "us") + since.astype("timedelta64[us]"), ""
    remedy = "" if stated else " If it is elapsed time, name it like 'time (s)', or give --unit time=UNIT."
    warn(f"{times.what} was read as {how}, from {pd.Timestamp(np.nanmin(times.values))}.{remedy}")
