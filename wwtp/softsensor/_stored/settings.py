"""The settings that determine a run, and their TOML format."""

import dataclasses
import math
import tomllib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import tomli_w

from wwtp._core.errors import WwtpError, finite, non_negative, one_of, positive
from wwtp._core.names import name_of, names
from wwtp.softsensor._stored.versions import contents, heading

# The keys that each version adds. Settings are written in the oldest version that can hold them.
_ADDED_KEYS = {
    2: {"parameter_sd", "correlation", "lag", "ripple_sd", "ripple_time", "trend_sd", "trend_time"}
    | {"widening", "reference_sd"},
    3: {"fitted", "input_variation", "leave_out", "ceiling", "average"},
}
FASTEST_ADAPTATION = 0.5


def _count(value: Any, what: str) -> int:
    number = non_negative(value, what)
    if not number.is_integer():
        raise WwtpError(f"{what} is {number:g}. Give a whole number of readings.")
    return int(number)


def _plain(value: Any, what: str) -> Any:
    """A value in the types that TOML and JSON both hold."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {name_of(key): _plain(each, what) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each, what) for each in value]
    if isinstance(value, complex):
        return str(value).strip("()")
    if not isinstance(value, str | int | float):
        raise WwtpError(f"{what} holds {value!r}. Give numbers, text, or lists or tables of them.")
    return value


def _within(low: float, high: float) -> Callable[[Any, str], float]:
    def check(value: Any, what: str) -> float:
        if not low <= (number := finite(value, what)) <= high:
            raise WwtpError(f"{what} is {number:g}. Give a value from {low:g} to {high:g}.")
        return number

    return check


def _correlations(row: Any, what: str) -> dict[str, float]:
    if not hasattr(row, "items"):
        raise WwtpError(f"{what} is {row!r}. Give a table of its correlations with other parameters.")
    return {name_of(key): _within(-1, 1)(value, f"{what} with {key}") for key, value in row.items()}


_TABLES: dict[str, Callable[[Any, str], Any]] = {
    "parameters": finite,
    "initial": finite,
    "initial_sd": non_negative,
    "process_sd": non_negative,
    "measurement_sd": positive,
    "parameter_sd": non_negative,
    "correlation": _correlations,
    "lag": non_negative,
    "ripple_sd": non_negative,
    "ripple_time": positive,
    "trend_sd": non_negative,
    "trend_time": positive,
    "widening": _within(0, 1),
    "reference_sd": positive,
    "stuck_after": _count,
    "input_variation": non_negative,
    "leave_out": lambda spells, what: list(names(spells)),
    "ceiling": finite,
    "options": _plain,
    "source": _plain,
}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The settings of a run of `estimate`. A value that is not given here is tuned, or takes a default.

    The settings of a finished run are complete, so a run that is given them tunes nothing.

    Attributes
    ----------
    observer : str
        ``"ekf"``, ``"ukf"``, ``"enkf"``, ``"frozen-ekf"``, ``"hinf"``, ``"luenberger"``, ``"sliding-mode"``
        or ``"asymptotic"``. The first three (the extended, unscented and ensemble Kalman filters) down-weight
        outliers, adapt their noise levels and can resume. Only ``"ekf"`` can smooth.
    options : mapping
        Further arguments of an observer other than ``"ekf"``, such as ``members``, ``gamma`` or ``poles``.
    unknown : sequence of str
        Parameters or inputs to estimate as random walks.
    between : {"hold", "linear"} or None
        How inputs are interpolated. With None, the tuning takes the likelier way.
    parameters : mapping
        Values for the plant's parameters, and for inputs that have no column. They are not tuned, and
        count as exact unless they are in ``parameter_sd`` too.
    parameter_sd : mapping
        Standard deviations of parameters, which the bands include. For a tuned parameter, this is its prior.
        For an ``unknown`` one, it is the default of its ``initial_sd``.
    correlation : mapping
        The correlations of those parameters, such as ``{"alpha": {"DO_sat": -0.3}}``. Tuning fills it in.
    initial, initial_sd, process_sd, measurement_sd : mapping
        As for `wwtp.observers.ekf`. Every column named after a state or output is measured.
    lag, ripple_sd, ripple_time : mapping
        For each sensor, the time constant of its response, and the standard deviation and correlation time of
        its correlated (coloured) noise. A ``lag`` or ``ripple_sd`` of 0 means none.
    trend_sd, trend_time : mapping
        For each state, the standard deviation and correlation time of a smooth drift in its rate.
    widening : mapping
        For each sparse sensor, such as a laboratory analysis, the weight (0 to 1) of its latest innovation
        in the factor that widens the bands.
    reference_sd : mapping
        The standard deviation of each reference's noise. The verdict is based on the quantities named here.
    outlier_limit : float
        A reading more than this many standard deviations from its forecast is down-weighted. Infinity turns
        the down-weighting off.
    adaptation : float or None
        The rate at which the noise levels adapt to each reading, from 0 (they are fixed) to 0.5.
    stuck_after : mapping
        For each sensor, how many equal readings in a row are accepted. Further repeats count as stuck, and
        are left out. 0 means no limit.
    leave_out : mapping
        For each column, the spells to leave out, as in ``{"DO": ["2025-03-12 10:00..2025-03-12 14:00"]}``.
        Both ends are included, and a date alone means its whole day.
        A spell that recurs ends with its period, as in ``"... every 1h"``.
    ceiling : mapping
        For each column, the top of its probe's range. Values at or above it are left out.
    average : str, float or None
        Replace the rows by their means over steps of this length: ``"5min"``, or a time in the model's unit.
    fitted, input_variation : sequence of str, mapping
        The parameters that were fitted, and by what fraction each input varied in the rows that they were
        fitted to. Tuning fills both in, so that a later run knows which levels are determined.
    source : mapping
        The plant's name and how to read the files. Only the command uses it.
    """

    observer: str = "ekf"
    options: Mapping[str, Any] = field(default_factory=dict)
    unknown: Sequence[str] = ()
    between: str | None = None
    parameters: Mapping[str, float] = field(default_factory=dict)
    initial: Mapping[str, float] = field(default_factory=dict)
    initial_sd: Mapping[str, float] = field(default_factory=dict)
    process_sd: Mapping[str, float] = field(default_factory=dict)
    measurement_sd: Mapping[str, float] = field(default_factory=dict)
    parameter_sd: Mapping[str, float] = field(default_factory=dict)
    correlation: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    lag: Mapping[str, float] = field(default_factory=dict)
    ripple_sd: Mapping[str, float] = field(default_factory=dict)
    ripple_time: Mapping[str, float] = field(default_factory=dict)
    trend_sd: Mapping[str, float] = field(default_factory=dict)
    trend_time: Mapping[str, float] = field(default_factory=dict)
    widening: Mapping[str, float] = field(default_factory=dict)
    reference_sd: Mapping[str, float] = field(default_factory=dict)
    outlier_limit: float = 4.0
    adaptation: float | None = None
    stuck_after: Mapping[str, int] = field(default_factory=dict)
    leave_out: Mapping[str, Sequence[str]] = field(default_factory=dict)
    ceiling: Mapping[str, float] = field(default_factory=dict)
    average: str | float | None = None
    fitted: Sequence[str] = ()
    input_variation: Mapping[str, float] = field(default_factory=dict)
    source: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {}
        for what, check in _TABLES.items():
            table = getattr(self, what)
            if not hasattr(table, "items"):
                raise WwtpError(f"{what} is {table!r}. Give a table of values by name.")
            checked[what] = {name_of(key): check(value, f"{what} of {key}") for key, value in table.items()}
        for what in ("unknown", "fitted"):
            if not isinstance(listed := getattr(self, what), str | list | tuple):
                raise WwtpError(f"{what} is {listed!r}. Give a list of names.")
            checked[what] = names(listed)
        if self.average is not None:
            checked["average"] = _plain(self.average, "average")
        checked["observer"] = str(self.observer).replace("_", "-")
        if self.between is not None:
            one_of(self.between, ("hold", "linear"), "choice for between")
        limit = self.outlier_limit
        checked["outlier_limit"] = (
            math.inf if limit in (math.inf, "inf") else positive(limit, "outlier_limit")
        )
        if self.adaptation is not None:
            checked["adaptation"] = _within(0, FASTEST_ADAPTATION)(self.adaptation, "adaptation")
        for what, value in checked.items():
            object.__setattr__(self, what, value)

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        vars(self).update(vars(Settings()) | pickled)  # An older pickle lacks the newer tables.

    def to_toml(self) -> str:
        """The text of a settings file."""
        return tomli_w.dumps(as_document(self))

    @classmethod
    def from_toml(cls, text: str) -> "Settings":
        """Read the text of a settings file, of this release or any earlier one."""
        try:
            document = tomllib.loads(text.removeprefix("\ufeff"))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise WwtpError(
                f"The text is not valid TOML: {error}. Correct it, or save the settings again."
            ) from None
        return from_document(document)


@dataclass(frozen=True, kw_only=True)
class CompleteSettings(Settings):
    """Settings with a value for every parameter, state and sensor. Users get them as plain `Settings`."""

    between: str = "hold"
    adaptation: float = 0.0


AnySettings = TypeVar("AnySettings", bound=Settings)


def changed(settings: AnySettings, changes: Mapping[str, Any]) -> AnySettings:
    """A copy with ``changes``. A table is changed name by name."""
    for name in changes:
        one_of(name, vars(settings), "setting")
    given = Settings(**changes)
    merged = {name: getattr(given, name) for name in changes}
    for name in _TABLES.keys() & merged:
        merged[name] = getattr(settings, name) | merged[name]
    return dataclasses.replace(settings, **merged)


def was_saved(settings: Settings) -> bool:
    """Whether a run wrote these settings. A user who writes them leaves one of these two to the tuning."""
    return None not in (settings.between, settings.adaptation)


def as_document(settings: Settings) -> dict[str, Any]:
    given = {name: value for name, value in vars(settings).items() if value not in (None, {})}
    if settings.outlier_limit == math.inf:
        given["outlier_limit"] = "inf"  # JSON has no infinite number.
    if not settings.fitted:
        del given["fitted"]
    needed = (version for version, keys in _ADDED_KEYS.items() if keys & given.keys())
    return heading("settings", max(needed, default=1)) | given


def from_document(document: Any) -> Settings:
    return changed(Settings(), contents(document, "settings", max(_ADDED_KEYS)))
