"""Scoring one sensor's forecasts, and the warnings that follow from the scores."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from wwtp._arrays import Array
from wwtp._core.autocorrelation import clearly_smaller
from wwtp._core.errors import counted
from wwtp.softsensor._observer_run import OUTLIER, STUCK
from wwtp.softsensor._reference import FEWEST_READINGS
from wwtp.softsensor._verdict.wording import Finding, with_unit

# Real errors are never quite Gaussian, so a 95 % band may cover anything in this range.
_COVERAGE = 0.90, 0.98
# A figure this many standard errors from its expected value is significant at about 1 %.
_BEYOND_CHANCE = 2.5
# A bias is half of the squared error at 0.7 of the RMS error. With few readings, it takes up to 0.95.
_BIAS = 0.7, 0.95
# No probe resolves changes below this fraction of its reading.
_STILL = 1e-4
# Cleanings and other true spikes are rarer than this.
_MANY_OUTLIERS = 0.05
_FIGURES = (
    *("error", "trivial_error", "ratio", "calm_ratio", "level", "bias", "coverage", "nis"),
    *("absolute_error", "absolute_ratio"),
)
_IMPROVE_MODEL = "map any missing input and check the units; then tune more parameters, or make one unknown"


def rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2))) if len(values) else math.nan


def _ratio(errors: Array, changes: Array) -> float:
    return rms(errors) / rms(changes) if rms(changes) else math.inf


def scored_rows(errors: Array, changes: Array, tuned_rows: int) -> tuple[Any, bool]:
    """The rows to score, and whether they are held out: the rows after the tuning if enough, else all."""
    rows = np.flatnonzero(~np.isnan(errors + changes))
    later = rows[rows >= tuned_rows]
    held_out = tuned_rows > 0 and len(later) >= min(FEWEST_READINGS, max(len(rows), 1))
    return later if held_out else rows, held_out


def score(
    readings: Array, errors: Array, sd: Array | None, changes: Array, flags: pd.Series, tuned_rows: int
) -> dict[str, Any]:
    """One sensor's row of `Verdict.sensors`. ``changes`` are the errors of the persistence forecast."""
    (rows, held_out), outlying = scored_rows(errors, changes, tuned_rows), (flags == OUTLIER).to_numpy()
    figures: dict[str, Any] = dict.fromkeys(_FIGURES, math.nan) | {"wins": False}
    if len(rows):
        errors, changes, is_outlier = errors[rows], changes[rows], outlying[rows]
        # A spike is one large error for any model, and two for persistence, so the ratio tends to 1/√2.
        calm = ~(is_outlier | np.append(False, is_outlier[:-1]))
        figures["error"], figures["trivial_error"] = rms(errors), rms(changes)
        figures["ratio"], figures["calm_ratio"] = _ratio(errors, changes), _ratio(errors[calm], changes[calm])
        figures["level"], figures["bias"] = np.median(readings[rows]), -np.mean(errors)
        figures["absolute_error"], persistence = np.mean(np.abs(errors)), np.mean(np.abs(changes))
        figures["absolute_ratio"] = figures["absolute_error"] / persistence if persistence else math.inf
        figures["wins"] = figures["ratio"] < 1 and clearly_smaller(errors[calm], changes[calm])
        if sd is not None:
            normalised = np.abs(errors / sd[rows])
            figures["coverage"], figures["nis"] = np.mean(normalised <= 1.96), np.mean(normalised**2)
    counts = {"outliers": int(outlying.sum()), "stuck": int((flags == STUCK).sum())}
    return {"readings": int(flags.count()), "scored": len(rows), "held_out": held_out, **figures, **counts}


def biased(row: Any) -> bool:
    """Whether most of the error is an offset. Tuning would hide that as sensor noise, with wide bands."""
    return row.scored >= 4 and abs(row.bias) > row.error * np.clip(_BEYOND_CHANCE / row.scored**0.5, *_BIAS)


def too_few_covered(coverage: float, count: float) -> bool:
    return coverage < min(_COVERAGE[0], 0.95 - _BEYOND_CHANCE * math.sqrt(0.95 * 0.05 / max(count, 1)))


def _bars(row: Any) -> str:
    """Coverage outside its range counts only if chance does not explain it."""
    if row.scored < FEWEST_READINGS:
        return "tested on too few readings to judge"
    if too_few_covered(row.coverage, row.scored):
        return "too narrow"
    # The cube root of a mean of squared normal errors is nearly normal (Wilson and Hilferty).
    chance = 2 / (9 * row.scored)
    if row.coverage > _COVERAGE[1] and row.nis ** (1 / 3) < 1 - chance - _BEYOND_CHANCE * math.sqrt(chance):
        return "too wide"
    return "wide enough, but off centre" if biased(row) else "consistent with the errors"


def forecast_warnings(
    scores: pd.DataFrame, units: Mapping[str, str], trusts_kinetics: bool
) -> Iterator[Finding]:
    # An observer without kinetics deliberately forecasts the sensors that replace them by persistence.
    for name, row in (scores if trusts_kinetics else scores[(scores["ratio"] - 1).abs() > 1e-6]).iterrows():
        yield from sensor_warnings(name, row, units.get(name), trusts_kinetics)
    enough = scores[scores["scored"] >= FEWEST_READINGS]
    close = ", ".join(enough.index[(enough["ratio"] < 1) & (enough["calm_ratio"] < 1)])
    if trusts_kinetics and close and not enough["wins"].any():
        yield Finding(
            f"the forecasts of {close} are not significantly better than persistence", _IMPROVE_MODEL
        )


def sensor_warnings(name: str, row: Any, unit: str | None, filters: bool) -> Iterator[Finding]:
    """Only an observer that ``filters`` out noise is expected to beat the persistence forecast."""
    if row.trivial_error <= _STILL * abs(row.level):
        yield Finding(
            f"{name} hardly changes in the scored rows, so they cannot test a forecast", "inspect that probe"
        )
        return
    if biased(row):
        offset = f"{'high' if row.bias > 0 else 'low'} by {with_unit(abs(row.bias), unit)}"
        remedy = f"calibrate the sensor of {name}, or correct the parameters that you set"
        yield Finding(f"the forecasts of {name} are too {offset} on average", remedy)
    if filters and row.scored >= FEWEST_READINGS and (row.ratio >= 1 or row.calm_ratio >= 1):
        text = f"the forecasts of {name} are no better than persistence (repeating the last reading)"
        ratio, where = (row.ratio, "") if row.ratio >= 1 else (row.calm_ratio, " between the outliers")
        yield Finding(f"{text}, with {ratio:.2f} times its RMS error{where}", _IMPROVE_MODEL, True)
    if (bars := _bars(row)).startswith("too"):
        yield Finding(
            f"the error bars of {name} are {bars}", "retune the noise levels, or raise their adaptation"
        )
    yield from outlier_warnings(name, row)


def outlier_warnings(name: str, row: Any) -> Iterator[Finding]:
    if row.outliers > max(2, _MANY_OUTLIERS * row.readings):
        yield Finding(
            f"the model disagrees with many readings of {name}",
            "inspect that sensor, or leave out its bad spells",
        )


def in_words(name: str, row: Any, unit: str) -> str:
    if not row.scored:
        return f"{name}: {counted(row.readings - row.stuck, 'usable reading')}, too few to score a forecast."
    readings = counted(row.scored, "held-out reading" if row.held_out else "reading")
    calm = f", or {row.calm_ratio:.2f} without the outliers" if abs(row.calm_ratio - row.ratio) > 0.05 else ""
    close = row.ratio < 1 and row.calm_ratio < 1 and not row.wins
    chance = " The improvement is not statistically significant." if close else ""
    text = (
        f"{name}, on {readings}: the one-step forecast has an RMS error of {with_unit(row.error, unit)}, "
        f"against {with_unit(row.trivial_error, unit)} for the persistence forecast "
        f"(ratio {row.ratio:.2f}{calm}).{chance} The mean absolute error is "
        f"{with_unit(row.absolute_error, unit)} (ratio {row.absolute_ratio:.2f})."
    )
    if math.isnan(row.coverage):
        return f"{text} This observer has no error bars."
    return f"{text} The 95 % bands cover {100 * row.coverage:.1f} % of the readings, and are {_bars(row)}."
