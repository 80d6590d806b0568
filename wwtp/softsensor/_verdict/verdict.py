"""The judgement that ends every run, in figures and in plain words."""

import math
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from wwtp.softsensor._verdict.forecasts import FEWEST_READINGS, in_words
from wwtp.softsensor._verdict.reference_scores import reference_in_words

_BARELY = 0.2
_WIDTH = 84


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Verdict:
    """How far a run can be trusted. Print it to read it.

    Attributes
    ----------
    sensors : DataFrame
        One row a sensor. Of its ``readings``, ``scored`` were compared with their forecasts, outliers
        included; ``held_out`` says that none of these was tuned on. ``error`` is the root mean square of
        the one-step error, ``trivial_error`` that of repeating the last value, and ``ratio`` their
        quotient. ``calm_ratio`` leaves out each outlier and the reading after it. ``level`` is the median
        reading, ``bias`` the mean of the forecast minus the reading, ``coverage`` the share within the
        95 % band, and ``nis`` the mean squared error over its expected variance. ``absolute_error`` is
        the mean absolute error, and ``absolute_ratio`` its quotient with the trivial one. ``wins`` says that
        the forecasts beat the last value by more than chance. ``outliers`` and ``stuck`` count over the
        whole run.
    reference : DataFrame or None
        One row for each column of the reference. ``scored``, ``held_out``, ``error``, ``absolute_error``,
        ``bias`` and ``coverage`` are as above, but of the estimate. Errors last, so the scored readings are
        worth fewer ``independent`` ones. ``rival`` names the best rival, and ``wins`` says that the estimate
        beats its ``rival_error`` by more than chance. ``set_aside`` counts the readings up to the end of
        tuning, and ``left_out`` those that were not usable.
    rivals : DataFrame or None
        The root mean square error of each simple rival, for each column of the reference.
    seen : Series or None
        For each state, the share of its deviation that the sensors remove, from 0 to 1, against the
        model running alone. None unless the observer is ``ekf`` or ``ukf``.
    doubts : tuple of str
        What speaks against the run. Empty if it passes every check.
    assumed : tuple of str
        The inputs with no column or a long gap, and the tuned parameters that the record did not determine.
    notes : tuple of str
        What was tuned, assumed and set aside.
    """

    sensors: pd.DataFrame
    seen: pd.Series | None
    doubts: tuple[str, ...]
    assumed: tuple[str, ...]
    notes: tuple[str, ...]
    reference: pd.DataFrame | None = None
    rivals: pd.DataFrame | None = None
    _units: Mapping[str, str]
    _trusts_kinetics: bool = True
    _calibrated: tuple[str, ...] = ()
    _remedy: str = ""

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        vars(self).update(pickled)
        if "wins" not in self.sensors:  # The first release did not score these.
            older = {
                "wins": self.sensors["ratio"] < 1,
                "absolute_error": math.nan,
                "absolute_ratio": math.nan,
            }
            vars(self)["sensors"] = self.sensors.assign(**older)

    @property
    def _judged(self) -> pd.DataFrame:
        return self.sensors[self.sensors["scored"] >= FEWEST_READINGS]

    @property
    def barely_seen(self) -> tuple[str, ...]:
        """The states with a ``seen`` under 0.2, unless readings of their own have tested them."""
        faint = () if self.seen is None else self.seen.index[self.seen < _BARELY]
        return tuple(name for name in faint if name not in self._judged.index)

    def __repr__(self) -> str:
        scores = [in_words(str(n), row, self._units.get(str(n), "")) for n, row in self.sensors.iterrows()]
        for name, row in () if self.reference is None else self.reference.iterrows():
            scores.append(reference_in_words(str(name), row, self._units.get(str(name), "")))
        lines = [*self.notes, *scores, self._sight(), self._conclusion()]
        look = textwrap.TextWrapper(_WIDTH, subsequent_indent="  ", break_on_hyphens=False)
        # A number and its per cent sign stay on one line.
        return "\n".join(look.fill(line.replace(" %", "\xa0%")) for line in lines).replace("\xa0%", " %")

    def _sight(self) -> str:
        if self.seen is None:
            return "Which states the sensors barely see is judged for ekf and ukf only."
        if not self.barely_seen:
            return "Barely seen by the sensors: no state."
        return f"Barely seen by the sensors, and so only as good as the model: {', '.join(self.barely_seen)}."

    def _conclusion(self) -> str:
        if self.doubts:
            then = (
                "tune more parameters, or let one be unknown" if self._trusts_kinetics else "check the yields"
            )
            remedies = [self._remedy] * bool(self._remedy)
            if len(self.doubts) > len(remedies):
                remedies.append(f"Check the probes, the columns and their units. Then {then}.")
            return f"Verdict: do not rely on this run yet: {'; '.join(self.doubts)}. {' '.join(remedies)}"
        bars = ", and their error bars are consistent" if self._judged["coverage"].notna().all() else ""
        winners = ", ".join(self._judged.index[self._judged["wins"]])
        text = f"Verdict: the forecasts of {winners} beat repeating the last value{bars}."
        if self.reference is not None and self.reference["held_out"].all():
            text = (
                f"Verdict: against the reference, {', '.join(self.reference.index)} beats the rivals tried"
                f"{', and its band holds' if self.reference['coverage'].notna().all() else ''}."
            )
        elif self._calibrated:
            tested = ", ".join(name for name in self._calibrated if name in self._judged.index)
            text = f"Verdict: the sensor was calibrated on a reference of {', '.join(self._calibrated)}, " + (
                f"and the samples of {tested} agree with it."
                if tested
                else "but too few samples test it here."
            )
        elif not self._trusts_kinetics:
            text = (
                "Verdict: this observer follows the sensors that stand in for the kinetics, so they cannot "
                "test it. It is as good as the yields, the flows and the influent."
            )
        if self.assumed:
            text += f" The other estimates rest on assumed values of {', '.join(self.assumed)}."
        return text
