"""Columns of text as time stamps, however the dates are spelled."""

import datetime
import re
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from wwtp._core.errors import WwtpError, warn
from wwtp._core.spelling import AFTER_HOUR, HOUR, REWRITES, date_fields, kind, plain
from wwtp._core.time_parser.columns_of_text import Columns, distinct, null_unless
from wwtp._core.time_parser.time_zones import abbreviations

DATE_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_DAY = np.timedelta64(1, "D")
_TYPED_CLOCK = re.compile(r"^(\d\d?)(?: ?[.h-]? ?(\d\d)(?:[.m-]?(\d\d))?)?(?= ?[AaPp]|$)")
# MM/DD/YYYY, also with the letters of German, French, Spanish, Italian and Russian.
_DATE_FORMAT = r"(?<![^\W_])([dmytjagдмг])(\1{0,3})([-./]?)([dmtjgмд])\4{0,2}\3([dytjagдг])\5{0,3}(?![^\W_])"


def stated_order(text: str) -> str | None:
    """The order of day, month and year in a format such as ``DD.MM.YYYY``."""
    for found in re.finditer(_DATE_FORMAT, text.lower()):
        first, doubled, mark, second, last = found.groups()
        is_format = (doubled or mark or found[0] in DATE_ORDERS) and (first in "mм") != (second in "mм")
        if is_format and first != last and len(doubled) < 3:  # Dates that start with YYYY show it.
            return "mdy" if first in "mм" else "ymd" if first in "ya" or last in "dtд" else "dmy"
    return None


def to_stamps(
    texts: pa.ChunkedArray, table: Columns, what: str, order: str | None
) -> tuple[np.ndarray, np.ndarray | None, str | None]:
    """Local times, NaT where a cell is no date; any offsets from UTC in seconds; and any order settled."""
    present = null_unless(texts, pc.not_equal(texts, ""))
    try:
        return present.cast(pa.timestamp("us")).to_numpy(), None, None
    except pa.ArrowInvalid:
        sample = texts.take(np.linspace(0, len(texts) - 1, 40).astype(int)).to_pylist()
        sample += present.drop_null()[:40].to_pylist()
    for pattern, replacement in REWRITES.items():
        if any(re.match(pattern, cell) for cell in sample):
            texts = pc.replace_substring_regex(texts, pattern, replacement)
    dates, which, seconds, offset = _split_stamps(texts, abbreviations(table.timezone))
    within_day = (seconds * 1e6).round().astype("timedelta64[us]")
    within_day[seconds > 86400] = np.timedelta64("NaT", "us")
    days = {each: np.array([_day(date, each, order) for date in dates], "M8[D]") for each in DATE_ORDERS}
    end = np.array([] if table.earlier.end is None else [table.earlier.end.tz_localize(None)], "M8[us]")
    order = _choose_order(
        days, dates, lambda each: np.append(days[each][which] + within_day, end), what, order
    )
    _check_half_converted(dates, what)
    return days[order or "dmy"][which] + within_day, None if np.isnan(offset).all() else offset, order


def to_seconds(texts: pa.ChunkedArray, in_minutes: bool) -> np.ndarray:
    """Times of day, or durations: h:mm or m:ss, h:mm:ss, or with days in front as pandas writes them."""
    if pc.any(pc.match_substring(texts, "day")).as_py():
        return pd.to_timedelta(texts.to_pylist(), errors="coerce").total_seconds().to_numpy(copy=True)
    dates, which, seconds, _ = _split_stamps(texts, {})
    colons = pc.count_substring(texts, ":").to_numpy()
    seconds[np.array([bool(date) for date in dates])[which] | (colons == 0)] = np.nan
    return np.where(in_minutes & (colons == 1), seconds / 60, seconds)


def to_clock(
    texts: pa.ChunkedArray, dates: pa.ChunkedArray, what: str, in_hours: bool
) -> pa.ChunkedArray | None:
    """Times of day such as 08.30, 8h30, 830 or 0.354, written with colons. None if they are not such."""
    cells, which = distinct(texts)
    cells = [re.sub(r"(?i) ?(uhr|hrs|h)$", "", plain(each)) * (kind(each) != "missing") for each in cells]
    values = pd.to_numeric(np.array([each.replace(",", ".") for each in cells], object), errors="coerce")
    known, filled, how = values[np.isfinite(values)], sum(map(bool, cells)), "hours and minutes"
    is_sure = in_hours or len(known) <= filled / 2 or any(re.match(r"0\d", each) for each in cells)
    if not (known % 1).any() and not in_hours:  # As numbers, 0830 and 0005 have lost their zeros.
        width = max(len(each) for each in ["", *cells] if each.isdecimal() or not each)
        cells = [each.zfill(width + width % 2) if each.isdecimal() else each for each in cells]
        if 0 < width <= 2 and len(pc.unique(dates)) == len(known) > 2 and (np.diff(known) > 0).all():
            cells = []  # A count of the days.
    elif (
        in_hours
        or ((known < 1).all() and not is_sure)
        or not np.isin(np.round(known % 1 * 100, 6), range(60)).all()
    ):
        size, how = (86400, "fractions of a day") if (known < 1).all() and not in_hours else (3600, "hours")
        seconds = np.round(values * size)
        cells = [
            f"{s // 3600:.0f}:{s // 60 % 60:02.0f}:{s % 60:02.0f}" if s >= 0 else c
            for s, c in zip(seconds, cells, strict=True)
        ]
    else:
        cells = [f"{value:.2f}" if value >= 0 else each for value, each in zip(values, cells, strict=True)]
    cells = [_TYPED_CLOCK.sub(lambda parts: ":".join(parts.groups("00")), each) for each in cells]
    if sum(bool(re.match(r"([01]?\d|2[0-4]):[0-5]\d", each)) for each in cells) <= 0.8 * filled:
        warn(f"{what} was not used as the time of day. If it should be, write its cells like 08:30.")
        return None
    if not is_sure:
        warn(
            f"{what} was read as the time of day, in {how}. If it holds something else, rename the column. "
            "If its times were misread, write them like 08:30."
        )
    return pa.chunked_array([pa.array(cells, pa.string()).take(which)])


def _split_stamps(
    texts: pa.ChunkedArray, zones: Mapping[str, float]
) -> tuple[list[str], np.ndarray, np.ndarray, np.ndarray]:
    """The different dates, and for each row its date, its seconds after midnight and its UTC offset.

    Each stamp is cut at its first colon. There are few distinct halves, and Python parses each once.
    """
    halves = pc.split_pattern(pc.binary_join_element_wise(texts, "", ":"), ":", max_splits=1)
    heads, head_of = distinct(pc.list_element(halves, 0))
    tails, tail_of = distinct(pc.list_element(halves, 1))
    has_clock = np.array([bool(tail) for tail in tails])[tail_of]
    timed = np.zeros(len(heads), bool)
    timed[head_of[has_clock]] = True
    dates: dict[str, int] = {}
    date_of, hours = [], []
    for head, has_hour in zip(heads, timed, strict=True):
        parts = HOUR.fullmatch(plain(head)) if has_hour and len(head) < 80 else None
        date_of.append(dates.setdefault(parts[1] if parts else head, len(dates)))
        hours.append(float(parts[2]) if parts else np.nan if has_hour else 0.0)
    seconds, noon, offset = (
        part[tail_of] for part in np.array([_after_hour(tail, zones) for tail in tails]).T
    )
    hour = np.array(hours)[head_of]
    hour = np.where(np.isnan(noon) | (hour > 12), hour, hour % 12 + noon)
    hour[timed[head_of] & ~has_clock] = np.nan
    return list(dates), np.array(date_of)[head_of], hour * 3600 + seconds, offset


def _after_hour(tail: str, zones: Mapping[str, float]) -> tuple[float, float, float]:
    """Seconds past the hour; 0 for AM or 12 for PM; and the offset from UTC."""
    if not tail:
        return 0.0, np.nan, np.nan
    parts = AFTER_HOUR.fullmatch(plain(tail[:-1]).lower())
    if parts is None or (parts[4] and parts[4] not in zones):
        return np.nan, np.nan, np.nan
    minutes, seconds, half, zone, sign, zone_hours, zone_minutes = parts.groups()
    offset = 3600.0 * zones[zone] if zone else np.nan
    if sign:
        offset = (3600 * int(zone_hours) + 60 * int(zone_minutes or 0)) * (1 if sign == "+" else -1)
    past = 60 * int(minutes) + float((seconds or "0").replace(",", "."))
    return past, {"a": 0, "p": 12}.get(half, np.nan), offset


def _day(text: str, order: str, asked: str | None) -> datetime.date | None:
    fields = date_fields(text)
    if fields is None:
        return None
    *numbers, named = fields
    if len(numbers[0]) == 4:
        order = "ymd"
    elif named:
        order = "ymd" if asked == "ymd" and len(numbers[2]) < 4 else "dmy"
    day, month, year = (numbers[order.index(letter)] for letter in "dmy")
    if len(year) not in (2, 4):
        return None
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
    try:
        return datetime.date(century + int(year), int(month), int(day))
    except ValueError:
        return None


def _choose_order(
    days: dict[str, np.ndarray],
    dates: list[str],
    stamps: Callable[[str], np.ndarray],
    what: str,
    asked: str | None,
) -> str | None:
    """The order of day, month and year, or None if all agree. ``days`` has the ``dates`` in each order."""
    valid = {order: ~np.isnat(found) for order, found in days.items()}
    most = max(found.sum() for found in valid.values())
    # The option applies to all files of a run, so ignore it for a file whose dates contradict it.
    if asked and valid[asked].sum() >= 0.75 * most:
        return asked
    orders = [order for order in DATE_ORDERS if valid[order].sum() == most]
    if orders[-1] == "ymd" and len(orders) > 1:
        # A two-digit year seldom comes first. Accept that only if the dates then span less time.
        spans = [np.ptp(days[order][valid[order]]) for order in orders]
        if spans[-1] > min(spans[:-1]) or (spans[-1] == min(spans[:-1]) and "-" not in "".join(dates)):
            orders.pop()
    best = orders[0]
    flags = " or --date-order ".join(orders if len(orders) > 1 else ["dmy", "mdy"])
    remedy = f"--date-order {flags} (date_order= in read_table), or a heading like 'Date (DD/MM/YYYY)'"
    if best != "ymd" and (other := (valid["dmy"] | valid["mdy"]) & ~valid[best]).any():
        one = dates[int(np.argmax(valid[best] & ~(valid["dmy"] & valid["mdy"])))]
        raise WwtpError(
            f"{what} mixes day-first and month-first dates: {one!r} and {dates[int(np.argmax(other))]!r}. "
            f"Correct the file, or give {remedy}, to leave out the dates that do not fit."
        )
    differing = np.any([days[order].view(np.int64) != days[best].view(np.int64) for order in orders], axis=0)
    if not differing.any():
        if asked:
            warn(f"{what} cannot be read {DATE_ORDERS[asked]}, so it was read {DATE_ORDERS[best]}.")
        return best if len(orders) == 1 else None
    readings = " or ".join(DATE_ORDERS[order] for order in orders)
    ambiguity = f"{what} holds {dates[int(np.argmax(differing))]!r}, which may be {readings}."
    steps = {order: np.diff(np.unique(stamps(order))) for order in orders}
    gaps = {order: np.nanmax(np.append(found, 0 * _DAY)) for order, found in steps.items()}
    unbroken = [order for order in orders if gaps[order] < 27 * _DAY]
    if len(unbroken) != 1 or gaps[unbroken[0]] >= _DAY:
        raise WwtpError(f"{ambiguity} Give {remedy}.")
    warn(
        f"{ambiguity} It was read {DATE_ORDERS[unbroken[0]]}, since only that order leaves no gap. "
        f"To confirm the order, give {remedy}."
    )
    return unbroken[0]


def _check_half_converted(dates: list[str], what: str) -> None:
    """A spreadsheet set to the other order swaps day and month where it can, and leaves the rest as text."""
    numeric = [fields for fields in map(date_fields, dates) if fields and not fields[3]]
    converted = [int(day) for year, _, day, _ in numeric if len(year) == 4]
    left = [max(int(first), int(second)) for first, second, _, _ in numeric if len(first) < 4]
    if len(converted) > 1 and left and max(converted) <= 12 < min(left):
        warn(
            f"{what} writes days up to the 12th in one format, and later days in another. A spreadsheet may "
            "have swapped day and month in the former: check them against the original."
        )
