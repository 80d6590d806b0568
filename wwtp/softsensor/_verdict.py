"""The judgement that ends every run, in figures and in plain words."""

import math
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from wwtp._compiled.kernel import Array
from wwtp.softsensor._rows import counted

USED, OUTLIER, STUCK = "used", "outlier", "stuck"
FEWEST_READINGS = 10
_BARELY = 0.2
_STILL = 1e-4
_COVERAGE = 0.90, 0.98


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Verdict:
    """How far a run can be trusted. Print it to read it.

    Attributes
    ----------
    sensors : DataFrame
        One row a sensor. ``scored`` readings were compared with their forecasts, outliers included;
        ``held_out`` says that none of them was tuned on. ``error`` is the root mean square of the
        one-step error, ``trivial_error`` that of repeating the last value, and ``ratio`` their quotient.
        ``bias`` is the mean of the forecast minus the reading, and ``level`` that of the readings.
        ``coverage`` is the share within the 95 % band, and ``nis`` the mean squared error over its
        expected variance. ``outliers`` and ``stuck`` count over the whole run.
    seen : Series or None
        For each state, the share of its deviation that the sensors remove, from 0 to 1, against the
        model running alone. None for another observer than the EKF.
    notes : tuple of str
        What was tuned, assumed and set aside.
    """

    sensors: pd.DataFrame
    seen: pd.Series | None
    notes: tuple[str, ...]
    _units: dict[str, str]

    @property
    def barely_seen(self) -> tuple[str, ...]:
        """The states of whose deviation the sensors remove less than a fifth."""
        return () if self.seen is None else tuple(self.seen.index[self.seen < _BARELY])

    @property
    def doubts(self) -> tuple[str, ...]:
        """What speaks against the run. Empty if it passes every check."""
        found = []
        for name, row in self.sensors.iterrows():
            if row.trivial_error <= _STILL * abs(row.level):
                found.append(f"{name} hardly changes, so its readings cannot test a forecast")
                continue
            if row.scored >= FEWEST_READINGS and not row.ratio < 1:
                found.append(f"{name} is forecast no better than by repeating its last value")
            if (bars := _bars(row)).startswith("too") and row.scored >= FEWEST_READINGS:
                found.append(f"the error bars of {name} are {bars}")
            if _biased(row):
                way = "high" if row.bias > 0 else "low"
                found.append(f"the forecasts of {name} are too {way} by {abs(row.bias):.3g} on average")
            if row.outliers > max(2, 0.05 * row.readings):
                found.append(f"the model disagrees with many readings of {name}")
        if (self.sensors["scored"] < FEWEST_READINGS).all():
            found.append("there are too few readings to check the forecasts")
        return tuple(found)

    def __repr__(self) -> str:
        paragraphs = [
            _forecasts(str(name), row, self._units.get(str(name), ""))
            for name, row in self.sensors.iterrows()
        ]
        lines = [*self.notes, *paragraphs, self._sight(), self._conclusion()]
        return "\n".join(
            textwrap.fill(line, 84, subsequent_indent="  ", break_on_hyphens=False) for line in lines
        )

    def _sight(self) -> str:
        if self.seen is None:
            return "Which states the sensors barely see is judged for the EKF only."
        if not self.barely_seen:
            return "Barely seen by the sensors: no state."
        return f"Barely seen by the sensors, and so only as good as the model: {', '.join(self.barely_seen)}."

    def _conclusion(self) -> str:
        if self.doubts:
            return (
                f"Verdict: do not rely on this run yet: {'; '.join(self.doubts)}. Check the columns and "
                "their units, then tune more parameters or let one be unknown."
            )
        judged = self.sensors[self.sensors["scored"] >= FEWEST_READINGS]
        names = ", ".join(judged.index)
        bars = ", and their error bars are consistent" if judged["coverage"].notna().all() else ""
        unseen = f" Nothing here checks {', '.join(self.barely_seen)}." if self.barely_seen else ""
        return f"Verdict: the forecasts of {names} beat repeating the last value{bars}.{unseen}"


def _biased(row: Any) -> bool:
    """Whether most of the error is an offset. Tuning would hide that as sensor noise, with wide bands."""
    return row.scored >= 4 and abs(row.bias) > row.error * max(0.7, min(0.95, 2.5 / math.sqrt(row.scored)))


def _bars(row: Any) -> str:
    """Coverage outside its range counts only if chance does not explain it."""
    if math.isnan(row.coverage):
        return ""
    if row.coverage < min(_COVERAGE[0], 0.95 - 2.5 * math.sqrt(0.95 * 0.05 / row.scored)):
        return "too narrow"
    # The cube root of a mean of squared normal errors is nearly normal (Wilson and Hilferty).
    chance = 2 / (9 * row.scored)
    if row.coverage > _COVERAGE[1] and row.nis ** (1 / 3) < 1 - chance - 2.5 * math.sqrt(chance):
        return "too wide"
    return "consistent"


def _forecasts(name: str, row: Any, unit: str) -> str:
    if not row.scored:
        return f"{name}: {counted(row.readings, 'reading')}, too few to score a forecast."
    which = "held-out reading" if row.held_out else "reading"
    text = (
        f"{name}, on {counted(row.scored, which)}: one-step error {f'{row.error:.3g} {unit}'.strip()}, "
        f"against {row.trivial_error:.3g} for repeating the last value (ratio {row.ratio:.2f}). "
    )
    if math.isnan(row.coverage):
        return text + "This observer has no error bars."
    judgement = _bars(row) if row.scored >= FEWEST_READINGS else "too few to judge"
    if judgement == "consistent" and _biased(row):
        judgement = "wide enough, but off centre"
    return text + f"The 95 % bands cover {100 * row.coverage:.1f} %: {judgement}."


def score(
    readings: Array, errors: Array, sd: Array | None, changes: Array, flags: pd.Series, tuned_rows: int
) -> dict[str, Any]:
    """One sensor's row of `Verdict.sensors`. ``changes`` are the errors of repeating the last value."""
    rows = np.flatnonzero(~np.isnan(errors + changes))
    later = rows[rows >= tuned_rows]
    held_out = tuned_rows > 0 and len(later) >= min(FEWEST_READINGS, max(len(rows), 1))
    rows = later if held_out else rows
    figures: dict[str, Any] = dict.fromkeys(
        ["error", "trivial_error", "ratio", "level", "bias", "coverage", "nis"], math.nan
    )
    if len(rows):
        error, trivial = (float(np.sqrt(np.mean(each[rows] ** 2))) for each in (errors, changes))
        figures |= {
            "error": error,
            "trivial_error": trivial,
            "ratio": error / trivial if trivial else math.inf,
        }
        figures |= {"level": np.mean(readings[rows]), "bias": -np.mean(errors[rows])}
        if sd is not None:
            surprises = np.abs(errors[rows] / sd[rows])
            figures |= {"coverage": np.mean(surprises <= 1.96), "nis": np.mean(surprises**2)}
    counts = {"outliers": int((flags == OUTLIER).sum()), "stuck": int((flags == STUCK).sum())}
    return {"readings": int(flags.count()), "scored": len(rows), "held_out": held_out, **figures, **counts}
