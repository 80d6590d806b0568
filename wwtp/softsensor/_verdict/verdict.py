"""The judgement that ends every run, in figures and in plain words."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from wwtp.softsensor._verdict.forecasts import FEWEST_READINGS, in_words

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
        95 % band, and ``nis`` the mean squared error over its expected variance. ``outliers`` and
        ``stuck`` count over the whole run.
    seen : Series or None
        For each state, the share of its deviation that the sensors remove, from 0 to 1, against the
        model running alone. None unless the observer is ``ekf``, ``ukf`` or ``enkf``.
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
    _units: Mapping[str, str]
    _trusts_kinetics: bool = True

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
        lines = [*self.notes, *scores, self._sight(), self._conclusion()]
        look = textwrap.TextWrapper(_WIDTH, subsequent_indent="  ", break_on_hyphens=False)
        # A number and its per cent sign stay on one line.
        return "\n".join(look.fill(line.replace(" %", "\xa0%")) for line in lines).replace("\xa0%", " %")

    def _sight(self) -> str:
        if self.seen is None:
            return "Which states the sensors barely see is judged for ekf, ukf and enkf only."
        if not self.barely_seen:
            return "Barely seen by the sensors: no state."
        return f"Barely seen by the sensors, and so only as good as the model: {', '.join(self.barely_seen)}."

    def _conclusion(self) -> str:
        if self.doubts:
            return (
                f"Verdict: do not rely on this run yet: {'; '.join(self.doubts)}. Check the probes, the "
                "columns and their units. Then tune more parameters, or let one be unknown."
            )
        bars = ", and their error bars are consistent" if self._judged["coverage"].notna().all() else ""
        text = (
            f"Verdict: the forecasts of {', '.join(self._judged.index)} beat repeating the last value{bars}."
        )
        if not self._trusts_kinetics:
            text = (
                "Verdict: this observer follows the sensors that stand in for the kinetics, so they cannot "
                "test it. It is as good as the yields, the flows and the influent."
            )
        if self.assumed:
            text += f" The other estimates rest on assumed values of {', '.join(self.assumed)}."
        return text
