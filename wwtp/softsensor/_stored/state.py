"""The end of a run, from which the next run continues, and its JSON format."""

import json
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from wwtp._arrays import Array
from wwtp._core.errors import WwtpError
from wwtp._core.time_parser.columns_of_text import FIRST_RUN, Earlier
from wwtp._core.time_parser.time_zones import time_zone
from wwtp.softsensor._augmentation import added_states
from wwtp.softsensor._stored.late_values import Used
from wwtp.softsensor._stored.settings import Settings, as_document, from_document
from wwtp.softsensor._stored.versions import contents, heading

# Version 2 adds arrays. Version 3 adds what was inferred from the tables, the values used, and a checksum.
_VERSION = 3
CLOCKS = {
    "number": "plain numbers",
    "local": "time stamps with no time zone",
    "utc": "time stamps with a time zone",
    "elapsed": "durations",
}
_COMMON = ("mean", "covariance", "scales", "streaks")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class State:
    """What `estimate` needs to continue a run. Save it with `to_json`, and load it with `from_json`.

    The filter is saved before the last two values of every column, together with the later rows. A laboratory
    result that arrives or is corrected days later is therefore still used at the time of its sample.

    Attributes
    ----------
    settings : Settings
        The settings of the run, which a resumed run keeps.
    """

    settings: Settings
    _states: tuple[str, ...]
    _origin: Any
    _time: Any
    _memory: Mapping[str, Array]
    _rates: Array
    _repeats: Mapping[str, int]
    _recent: pd.DataFrame
    _inferred: Sequence[Mapping[str, Any]] = ()
    _used: Mapping[str, Used] | None = None  # None in a state of version 1 or 2.

    def __repr__(self) -> str:
        return f"State(of {list(self._states)}, with rows up to {self._recent.index[-1]})"

    def to_json(self) -> str:
        """The text of a state file. Numbers keep every digit."""
        clock = clock_of(self._recent.index)
        origin, time, *rest = _written(self._recent.index.insert(0, self._time).insert(0, self._origin))
        own = {name: values.tolist() for name, values in self._memory.items() if name not in _COMMON}
        settings = as_document(self.settings)
        older_version = 2 if own or settings["version"] > 1 else 1
        document = heading("state", older_version if self._used is None else _VERSION) | {
            "settings": settings,
            "states": self._states,
            "sensors": list(self.settings.measurement_sd),
            "clock": clock,
            "origin": origin,
            "time": time,
            **{name: self._memory[name].tolist() for name in _COMMON},
            **({"own": own} if own else {}),
            "rates": _listed(self._rates),
            "repeats": self._repeats,
            "times": rest,
            "columns": {name: _listed(column.to_numpy()) for name, column in self._recent.items()},
        }
        if self._used is not None:
            document["zone"] = _zone_name(self._recent.index) if clock == "utc" else None
            document["inferred"] = self._inferred
            document["used"] = {
                name: {"complete": since is None, "times": _written(values.index), "values": values.tolist()}
                for name, (values, since) in self._used.items()
            }
            document["checksum"] = _checksum(document)
        lines = (f' "{key}": {json.dumps(value, allow_nan=False)}' for key, value in document.items())
        return "{\n" + ",\n".join(lines) + "\n}\n"

    @classmethod
    def from_json(cls, text: str) -> "State":
        """Read the text of a state file, of this release or any earlier one."""
        try:
            document = json.loads(text.removeprefix("\ufeff"))
            stored = contents(document, "state", _VERSION)
            state = _from_document(stored)
            if document["version"] < 3:
                return state
            if stored["checksum"] != _checksum(document):
                raise ValueError("its contents do not match its checksum")
            return _with_version_3(state, stored)
        except WwtpError:
            raise
        except (AttributeError, KeyError, OverflowError, RecursionError, TypeError, ValueError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise WwtpError(
                f"The text is not a saved state, or is damaged ({cause}). Restore a copy, or start a new run."
            ) from None


def earlier_runs(state: State | None) -> Earlier:
    """What the reader of the next rows should know."""
    if state is None:
        return FIRST_RUN
    end = state._recent.index[-1]
    return Earlier(state._inferred, end if isinstance(end, pd.Timestamp) else None)


def used_values(state: State) -> Mapping[str, Used]:
    """An older state knows only each column's last value."""
    if state._used is not None:
        return state._used
    last = {str(name): column.dropna() for name, column in state._recent.loc[: state._time].items()}
    return {name: Used(values, values.index[0] if len(values) else None) for name, values in last.items()}


def is_behind(state: State, other: State) -> bool:
    """Whether both are states of one run, and the ``other`` has gone further."""
    ends = state._recent.index, other._recent.index
    return (
        clock_of(ends[0]) == clock_of(ends[1])
        and state._origin == other._origin
        and ends[0][-1] < ends[1][-1]
    )


def in_zone(state: State, zone: Any) -> State:
    """A state whose times have no zone, with those times taken as clock times in ``zone``."""
    if clock_of(state._recent.index) != "local":
        return state

    def placed(times: Any) -> Any:
        is_summer = True if isinstance(times, pd.Timestamp) else np.ones(len(times), bool)
        return times.tz_localize(zone, ambiguous=is_summer, nonexistent="shift_forward")

    used = {
        name: Used(placed(values), since and placed(since))
        for name, (values, since) in used_values(state).items()
    }
    times = {name: placed(getattr(state, name)) for name in ("_origin", "_time", "_recent")}
    return replace(state, **times, _used=used)


def clock_of(index: pd.Index) -> str:
    if isinstance(index, pd.DatetimeIndex):
        return "local" if index.tz is None else "utc"
    return "elapsed" if isinstance(index, pd.TimedeltaIndex) else "number"


def _listed(values: Array) -> list[float | None]:
    return np.where(np.isfinite(values), values.astype(object), np.array(None)).tolist()


def _written(times: pd.Index) -> list[Any]:
    clock = clock_of(times)
    times = times.tz_convert("UTC") if clock == "utc" else times
    return times.tolist() if clock == "number" else [each.isoformat() for each in times]


def _zone_name(index: pd.Index) -> str:
    """The zone's name in the tz database or, if it has none, its latest offset."""
    return getattr(index.tz, "key", None) or getattr(index.tz, "zone", None) or f"UTC{index[-1]:%z}"


def _checksum(document: Mapping[str, Any]) -> str:
    """It depends on the values alone, so a file may be indented, or have 1 for 1.0."""
    values = json.loads(json.dumps({k: v for k, v in document.items() if k != "checksum"}), parse_int=float)
    return f"{zlib.crc32(json.dumps(values, sort_keys=True).encode()):08x}"


def _with_version_3(state: State, stored: dict[str, Any]) -> State:
    used = {}
    for name, each in stored["used"].items():
        values = pd.Series(each["values"], _times(stored["clock"], each["times"]), dtype=float)
        used[name] = Used(values, None if each["complete"] else values.index[0])
    times = ("_origin", "_time", "_recent") if stored["zone"] else ()
    zoned = {name: getattr(state, name).tz_convert(time_zone(stored["zone"])) for name in times}
    return replace(state, **zoned, _inferred=stored["inferred"], _used=used)


def _times(clock: str, written: list[Any]) -> pd.Index:
    if not all(isinstance(each, int | float if clock == "number" else str) for each in written):
        raise ValueError("a time is missing, or of the wrong kind")
    if clock == "number":
        return pd.Index(written, dtype=float)
    if clock == "elapsed":
        return pd.to_timedelta(written)
    return pd.to_datetime(written, format="ISO8601", utc={"local": False, "utc": True}[clock])


def _is_complete(stored: Mapping[str, Any], settings: Settings, states: tuple[str, ...]) -> bool:
    """Whether the settings hold all that a finished run writes. A missing value would take its default."""
    has_keys = {"observer", "outlier_limit", "between", "adaptation"} <= stored.keys()
    tables = settings.initial, settings.initial_sd, settings.process_sd
    return has_keys and all(set(table) == set(states) for table in tables)


def _from_document(stored: dict[str, Any]) -> State:
    settings, states = from_document(stored["settings"]), tuple(stored["states"])
    n, m = len(states) + len(added_states(settings)), len(settings.measurement_sd)
    shapes = zip(_COMMON, [(n,), (n, n), (m + 1,), (m,)], strict=True)
    memory = {name: np.array(stored[name], dtype=float).reshape(shape) for name, shape in shapes}
    memory = {name: np.array(values, dtype=float) for name, values in stored.get("own", {}).items()} | memory
    times = _times(stored["clock"], [stored["origin"], stored["time"], *stored["times"]])
    recent = pd.DataFrame(stored["columns"], index=times[2:], dtype=float)
    repeats = {name: int(stored["repeats"][name]) for name in settings.measurement_sd}
    p, scales = memory["covariance"], np.append(memory["scales"], memory.get("perturbed_scales", ()))
    variances = np.append(p.diagonal(), memory.get("perturbed_covariance", p).diagonal(0, -2, -1))
    sd = np.sqrt(abs(p.diagonal()))
    largest = np.outer(sd + 1e-3 * sd.max(), sd + 1e-3 * sd.max())  # With room for round-off.
    sound = {
        "a number is not finite": all(np.isfinite(values).all() for values in memory.values()),
        "a variance is negative": (variances >= 0).all() and (scales > 0).all(),
        "its covariance is impossible": (np.abs([p, 10 * (p - p.T)]) <= largest).all(),
        "a count is impossible": all(
            0 <= count < 2**53 for count in [*repeats.values(), *abs(memory["streaks"])]
        ),
        "a column is not a list": all(isinstance(each, list) for each in stored["columns"].values()),
        "its times are out of order": recent.index.is_monotonic_increasing and times[1] in recent.index,
        "its sensors disagree": stored["sensors"] == list(repeats) == list(settings.stuck_after),
        "its random generator is not four whole numbers": all(
            word.is_integer() and 0 <= word < 2**32
            for word in np.append(memory.get("generator", ()), memory.get("perturbed_generator", ()))
        ),
        "a sensor has no column": set(repeats) <= set(recent),
        "its settings are incomplete": _is_complete(stored["settings"], settings, states),
    }
    for fault, holds in sound.items():
        if not holds:
            raise ValueError(fault)
    return State(
        settings=settings,
        _states=states,
        _origin=times[0],
        _time=times[1],
        _memory=memory,
        _rates=np.array(stored["rates"], dtype=float).reshape(len(states)),
        _repeats=repeats,
        _recent=recent,
    )
