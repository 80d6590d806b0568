"""Local clock time: offsets from UTC, and the hours that daylight saving repeats or skips."""

import datetime
import functools
import itertools
import re
import zoneinfo
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from wwtp._core.errors import WwtpError, counted, warn
from wwtp._core.spelling import folded, plain

OFFSET = r"(?i:utc|gmt|^|(?<=[ (\[])(?=[+-]\d\d:?\d\d))[ :=]*([+-]) ?([01]?\d(?::?[0-5]\d|\.\d+)?)(?!\d)"
# What may be a zone's name: words joined by slashes, or all that stands in brackets or after a colon.
_NAMES = r"\w+(?:/[\w+-]+)+", r"(?:^|(?<=[(\[:=]))[\w /+-]+(?=[)\]]|\W*$)"
_ZONE_HOURS = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2,
    "eet": 2, "eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6,
    "pst": -8, "pdt": -7, "jst": 9, "kst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13,
}  # fmt: skip
_HOUR = np.timedelta64(1, "h")
_ZONE = "--timezone ZONE (timezone= in read_table), or a heading like 'Time (Europe/Berlin)'"


@functools.cache
def _database() -> dict[str, str]:
    """The names of zones by their folded form. Those of whole regions, such as CET, come first."""
    names = sorted(zoneinfo.available_timezones(), key=lambda name: (not name.isupper(), name))
    return {folded(name): name for name in names if name != "localtime"}


def time_zone(name: Any) -> datetime.tzinfo:
    if isinstance(name, datetime.tzinfo):
        return name
    if fixed := re.fullmatch(r"(?:UTC|GMT)?([+-])([01]?\d)(?::?([0-5]\d)|(\.\d+))?", str(name), re.I):
        offset = datetime.timedelta(hours=int(fixed[2]) + float(fixed[4] or 0), minutes=int(fixed[3] or 0))
        return datetime.timezone(offset if fixed[1] == "+" else -offset)
    if folded(str(name)) not in _database():
        raise WwtpError(
            f"Unknown time zone {name!r}. Give a name such as America/Denver or Europe/Berlin, "
            "or an offset such as UTC+01:00."
        )
    return zoneinfo.ZoneInfo(_database()[folded(str(name))])


def abbreviations(zone: datetime.tzinfo | None) -> dict[str, float]:
    """Hours from UTC by abbreviation. Some have several meanings, and then that in the user's zone wins."""
    seasons = [datetime.datetime(2024, month, 15, tzinfo=zone) for month in (1, 7) if zone]
    return _ZONE_HOURS | {f"{at:%Z}".lower(): pd.Timedelta(at.utcoffset()) / _HOUR for at in seasons}


def stated_zone(texts: Sequence[str], what: str, given: datetime.tzinfo | None) -> datetime.tzinfo | None:
    """The first zone that ``texts`` state. The ``given`` zone overrules an abbreviation, unless it is UTC."""
    for text in map(plain, texts):
        for name in (name for pattern in _NAMES for name in re.findall(pattern, text)):
            if name.strip().lower() not in _ZONE_HOURS and folded(name) in _database():
                return time_zone(name)
        # Windows names a zone by its winter offset all year, as in "(UTC-07:00) Mountain Time".
        if re.search(r"0\) [A-Z][a-z]|Standard", text):
            continue
        if offset := re.search(OFFSET, text):
            return time_zone(offset[1] + offset[2])
        found = re.findall(r"(?<![A-Za-z])(?!WES?T[ _]\w)([A-Z]{3,4}|[Uu]tc|gmt)(?![A-Za-z]|[._]\d)", text)
        hours = {_ZONE_HOURS[word]: word for word in map(str.lower, found) if word in _ZONE_HOURS}
        if len(hours) == 1:  # EST/EDT is not a single offset.
            ((hour, word),) = hours.items()
            if word not in ("utc", "gmt") and given and str(given) != "UTC":
                return None
            if word in ("wet", "cet", "eet"):
                warn(
                    f"{what} is marked {word.upper()}, which was taken to include summer time. For a clock "
                    f"that never changes, give --timezone UTC{hour:+} or put that in the heading."
                )
                return time_zone(word)
            return time_zone(f"{hour:+}")
    return None


def _zone_with(instants: pd.DatetimeIndex, offsets: np.ndarray, likely: list[Any]) -> datetime.tzinfo:
    """A zone that has these offsets at these instants, so that each stamp keeps its time of day.

    The ``likely`` zones are tried first. If no zone fits, the first of them is returned.
    """
    changes = np.flatnonzero(offsets[1:] != offsets[:-1])[:50]
    rows = np.concatenate([changes, changes + 1, np.linspace(0, len(offsets) - 1, 50)]).astype(int)
    due = [(instants[row], pd.Timedelta(offsets[row])) for row in np.unique(rows)]
    zones = itertools.chain(likely, map(zoneinfo.ZoneInfo, _database().values() if len(changes) else ()))
    fitting = (zone for zone in zones if all(at.tz_convert(zone).utcoffset() == offset for at, offset in due))
    return next(fitting, likely[0])


def shared_zone(indexes: Sequence[pd.DatetimeIndex]) -> datetime.tzinfo:
    """The first index's zone or, if that is only an offset, a zone in which all keep their times of day."""
    zones = [index.tz for index in indexes]
    if zones[0].utcoffset(None) is None:
        return zones[0]
    instants = indexes[0].tz_convert("UTC").append([index.tz_convert("UTC") for index in indexes[1:]])
    return _zone_with(instants, np.concatenate([utc_offsets(index) for index in indexes]), zones)


def utc_offsets(index: pd.DatetimeIndex) -> np.ndarray:
    return (index.tz_localize(None) - index.tz_convert(None)).to_numpy()


def to_instants(
    clock: np.ndarray, offset: np.ndarray, values: list[np.ndarray], what: str, zone: Any, end: Any
) -> pd.DatetimeIndex:
    """One series' stamps, in file order, as an index. ``values`` distinguish a repeated hour from a copy.

    ``end`` is the time at which the previous run of a scheduled job ended, or None.
    """
    stated = ~np.isnan(offset)
    if zone is None and not stated.any():
        _check_unzoned(clock, values, what)
        return pd.DatetimeIndex(clock)
    if zone is None and not stated.all():
        raise WwtpError(f"{what} has an offset from UTC in some rows only. For the others, give {_ZONE}.")
    shift = offset.astype("timedelta64[s]")
    universal = clock - shift
    if not stated.all():
        universal[~stated] = _localize(clock[~stated], what, zone, end)
    index = pd.DatetimeIndex(universal).tz_localize("UTC")
    return index.tz_convert(zone or _zone_with(index, shift, [datetime.timezone(shift[0].item())]))


def _oldest_first(clock: np.ndarray) -> slice:
    """The slice that reverses a newest-first export, and leaves any other as it is."""
    is_reversed = (clock[1:] < clock[:-1]).sum() > 0.9 * (clock[1:] != clock[:-1]).sum()
    return slice(None, None, -1 if is_reversed else 1)


def _localize(clock: np.ndarray, what: str, zone: datetime.tzinfo, end: Any) -> np.ndarray:
    """Clock times in UTC. In a repeated hour, the order of the rows tells the two passes apart."""
    index = pd.DatetimeIndex(clock)
    local = (index.tz_localize(zone, np.full(len(clock), dst), nonexistent="NaT") for dst in (True, False))
    passes = [each.tz_convert(None).to_numpy() for each in local]
    early, late = np.minimum(*passes), np.maximum(*passes)
    if (skipped := np.isnat(early)).any():
        warn(
            f"{what}: left out {counted(skipped.sum(), 'row')} in an hour that the clocks of {zone} skipped "
            f"({index[skipped][0]}). If this clock keeps one time all year, give an offset such as UTC-07:00."
        )
    twice = np.flatnonzero(early < late)[_oldest_first(clock)]
    nights = clock[twice].astype("datetime64[D]")
    for night in np.unique(nights):
        rows = twice[nights == night]
        second = pd.Index(clock[rows]).duplicated()
        back = np.flatnonzero(clock[rows][1:] < clock[rows][:-1])
        if len(back) == 1:
            second = np.arange(len(rows)) > back[0]
        elif 2 * second.sum() == len(rows):
            pass
        elif not len(back) and (is_second := _is_second_pass(early, late, rows, what, end)) is not None:
            second |= is_second
        else:
            warn(
                f"{what}: left out {counted(len(rows), 'row')} from {index[rows].min()}, since the clocks of "
                f"{zone} showed that hour twice and the order of the rows does not tell which is meant."
            )
            early[rows] = np.datetime64("NaT", "us")
            continue
        early[rows[second]] = late[rows[second]]
    return early


def _is_second_pass(
    early: np.ndarray, late: np.ndarray, rows: np.ndarray, what: str, end: Any
) -> bool | None:
    """Which pass of a repeated hour a record starts or ends in, if the rows next to it tell. Else None."""
    first, last = early[rows[0]], late[rows[-1]]
    before, after = early[early < first], early[early > last]
    if len(before) and not len(after) and first - before.max() <= _HOUR:
        return False
    if len(after) and not len(before) and after.min() - last <= _HOUR:
        return True
    ended = end.to_datetime64() if getattr(end, "tz", None) else np.datetime64("NaT", "us")
    if len(before) or len(after) or not first - _HOUR <= ended < last:
        return None
    if is_second := bool(ended >= early[rows[-1]]):
        warn(f"{what} was read as the second pass of a repeated hour, since the last run ended at {end}.")
    return is_second


def may_change(hours: pd.DatetimeIndex) -> np.ndarray:
    """Whether clocks are commonly changed in these hours: on a Sunday night in spring or autumn."""
    later = hours + pd.Timedelta(hours=1)
    return (later.day_of_week == 6) & (later.hour <= 4) & np.isin(later.month, [3, 4, 9, 10, 11])


def _check_unzoned(clock: np.ndarray, values: list[np.ndarray], what: str) -> None:
    """Without a zone, refuse a repeated hour and point out a skipped one."""
    if len(clock) < 3 or (clock == clock.astype("M8[D]")).all():
        return
    forwards = _oldest_first(clock)
    clock = clock[forwards]
    steps = np.diff(clock)
    if (steps <= 0 * _HOUR).any():
        _refuse_repeated_hour(clock, [column[forwards] for column in values], what)
        clock = np.sort(clock)
        steps = np.diff(clock)
    gaps = np.flatnonzero((steps > _HOUR) & (steps <= 2 * _HOUR))
    skipped = pd.DatetimeIndex(clock[gaps].astype("datetime64[h]") + _HOUR)
    whole = clock[gaps + 1] >= skipped.to_numpy() + _HOUR
    suspects = skipped[whole & may_change(skipped)]
    if len(suspects) and np.median(steps) <= _HOUR:
        warn(f"{what} skips the hour from {suspects[0]}. If the clocks went forward then, give {_ZONE}.")


def _refuse_repeated_hour(clock: np.ndarray, values: list[np.ndarray], what: str) -> None:
    """Refuse an hour with two of three signs: a step back, every stamp twice, a usual clock-change time."""
    hours = clock.astype("datetime64[h]")
    steps = np.diff(clock)
    back = (steps <= np.timedelta64(-30, "m")) & (hours[1:] == hours[:-1])
    in_order = (steps < 0 * _HOUR).sum() <= max(1, len(steps) / 20)
    rows = pd.DataFrame(dict(enumerate([clock, *values])))
    fresh = ~rows.duplicated().to_numpy()
    again = rows[0].duplicated().to_numpy()
    marks = {"rows": 1, "again": again, "changed": again & fresh, "back": np.append(False, back) & in_order}
    by_hour = pd.DataFrame(marks).groupby(hours).sum()
    doubled = (2 * by_hour["again"] == by_hour["rows"]) & (by_hour["changed"] > 0)
    if doubled.sum() > max(1, len(by_hour) / 20):  # Samples in duplicate, not a change of the clocks.
        doubled[:] = False
    copied = (by_hour["again"] > 0) & (by_hour["changed"] == 0) & (2 * by_hour["again"] != by_hour["rows"])
    steps_back = (by_hour["back"] == 1) & ~copied
    signs = doubled.astype(int) + steps_back + may_change(pd.DatetimeIndex(by_hour.index))
    if (signs >= 2).any():
        raise WwtpError(
            f"{what} has the hour from {signs.index[signs >= 2][0]} twice, as when clocks go back. "
            f"Give {_ZONE}. If the clock never changes, its zone is an offset such as UTC+01:00."
        )
