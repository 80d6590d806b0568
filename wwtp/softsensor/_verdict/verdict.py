"""The assessment at the end of every run, as numbers and as text."""

import math
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from wwtp.softsensor._reference import FEWEST_READINGS
from wwtp.softsensor._verdict.forecasts import in_words
from wwtp.softsensor._verdict.levels import WEAKLY_OBSERVABLE
from wwtp.softsensor._verdict.reference_scores import reference_in_words

_WIDTH = 88


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Verdict:
    """An assessment of how far a run can be trusted. Print it to read it in words.

    Attributes
    ----------
    summary : str
        The opening lines: whether to rely on the run, each quantity's value and status, and what to do next.
    quantities : DataFrame
        One row per quantity that the model is meant to estimate, without those that a probe reads unless
        probes read them all. ``value`` is its last estimate, and ``band`` is the half-width of its 95 % band,
        in its ``unit``. Its ``status`` is ``"checked"`` (against a reference), ``"determined"`` (by the
        record, under the model's assumptions) or ``"pattern only"`` (its level is not known). ``reliable``
        says whether to rely on the value.
    next_step : str
        The one thing to do next.
    sensors : DataFrame
        One row per sensor. Of its ``readings``, ``scored`` were compared with their one-step forecasts,
        outliers included; ``held_out`` is true if none of these was used for tuning. ``error`` is the
        root-mean-square (RMS) forecast error, ``trivial_error`` is the RMS error of the persistence forecast,
        which repeats the last reading, and ``ratio`` is the first divided by the second. ``calm_ratio`` is
        the same ratio without each outlier and the reading after it. ``absolute_error`` and
        ``absolute_ratio`` use the mean absolute error instead. ``level`` is the median reading, ``bias`` the
        mean of forecast minus reading, ``coverage`` the fraction of readings within the 95 % band, and
        ``nis`` the mean normalised innovation squared (NIS): the squared error divided by its predicted
        variance. ``wins`` is true if the forecasts are significantly better than persistence. ``outliers``
        and ``stuck`` count readings in the whole run, and ``left_out`` those that the settings exclude.
    reference : DataFrame or None
        One row per column of the reference. ``scored``, ``held_out``, ``error``, ``absolute_error``, ``bias``
        and ``coverage`` are as above, but describe the estimate. The errors are autocorrelated, and
        ``independent`` is their effective sample size. ``rival`` names the best baseline, ``rival_error`` is
        its RMS error, and ``wins`` is true if the estimate is significantly better. ``set_aside`` counts the
        readings up to the end of tuning, and ``left_out`` counts the unusable readings.
    rivals : DataFrame or None
        The RMS error of each simple baseline, for each column of the reference.
    seen : Series or None
        For each state, the fraction (0 to 1) by which the sensors reduce its standard deviation, compared
        with the model running alone. None unless the observer is ``ekf`` or ``ukf``.
    doubts : tuple of str
        The warnings: reasons not to rely on the run. Empty if the run passes every check.
    assumed : tuple of str
        The inputs with no column or a long gap, and the tuned parameters that the record did not determine.
    notes : tuple of str
        Notes on what was tuned, assumed and left out.
    """

    summary: str = ""
    quantities: pd.DataFrame = field(default_factory=pd.DataFrame)
    next_step: str = ""
    sensors: pd.DataFrame
    seen: pd.Series | None
    doubts: tuple[str, ...]
    assumed: tuple[str, ...]
    notes: tuple[str, ...]
    reference: pd.DataFrame | None = None
    rivals: pd.DataFrame | None = None
    _units: Mapping[str, str]

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        """Earlier releases had no summary, and the first had fewer scores."""
        vars(self).update({"quantities": pd.DataFrame()} | pickled)
        if "wins" not in self.sensors:
            absent = dict.fromkeys(["absolute_error", "absolute_ratio"], math.nan)
            vars(self)["sensors"] = self.sensors.assign(wins=self.sensors["ratio"] < 1, **absent)

    @property
    def barely_seen(self) -> tuple[str, ...]:
        """The weakly observable states, which have ``seen`` under 0.2 and too few readings to test them."""
        faint = () if self.seen is None else self.seen.index[self.seen < WEAKLY_OBSERVABLE]
        return tuple(name for name in faint if self.sensors["scored"].get(name, 0) < FEWEST_READINGS)

    def __repr__(self) -> str:
        look = textwrap.TextWrapper(_WIDTH, subsequent_indent="  ", break_on_hyphens=False)
        parts = [self.summary.splitlines(), *([title, *lines] for title, lines in sections(self).items())]
        # A number and its per cent sign stay on one line.
        blocks = ["\n".join(look.fill(line.replace(" %", "\xa0%")) for line in part) for part in parts]
        return "\n\n".join(blocks).replace("\xa0%", " %").lstrip()


def sections(verdict: Verdict) -> dict[str, list[str]]:
    """The text after the summary, by heading. A single warning is in the summary already."""
    scores = [in_words(name, row, verdict._units.get(name, "")) for name, row in verdict.sensors.iterrows()]
    for name, row in () if verdict.reference is None else verdict.reference.iterrows():
        scores.append(reference_in_words(name, row, verdict._units.get(name, "")))
    if verdict.seen is None:
        scores.append("Weakly observable states are identified only for the observers ekf and ukf.")
    elif weak := ", ".join(verdict.barely_seen):
        scores.append(f"These states are weakly observable, so they rely on the model: {weak}.")
    warnings = [
        f"{each[0].upper() if each.startswith('the') else each[0]}{each[1:]}." for each in verdict.doubts
    ]
    listed = {"Warnings": warnings} if len(warnings) > bool(verdict.summary) else {}
    return listed | {"Statistics": scores, "Notes": list(verdict.notes)}
