"""What `estimate` returns."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from wwtp._errors import WwtpError
from wwtp._model import names
from wwtp.observers._estimate import Estimate
from wwtp.softsensor._settings import Settings
from wwtp.softsensor._state import State
from wwtp.softsensor._verdict import OUTLIER, STUCK, USED, Verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_MARKS = 2000


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result(Estimate):
    """An `~wwtp.observers.Estimate`, with its verdict and all that is needed to repeat or continue it.

    ``readings`` has every reading, and ``plant`` the tuned parameters. The innovations are those of
    the forward pass, even if the states are smoothed.

    Attributes
    ----------
    verdict : Verdict
    settings : Settings
        Complete: a run that is given them repeats this one.
    end_state : State or None
        For the next run's ``resume``. None for another observer than the EKF.
    flags : DataFrame
        ``"used"``, ``"outlier"`` or ``"stuck"`` for each reading.
    outputs, outputs_sd : DataFrame
        The plant's outputs at the estimate, and the deviations of those that depend on a state.
    """

    verdict: Verdict
    settings: Settings
    end_state: State | None
    flags: pd.DataFrame
    outputs: pd.DataFrame
    outputs_sd: pd.DataFrame

    def table(self, *, details: bool = False) -> pd.DataFrame:
        """What the command writes: ``X``, ``X_sd`` and so on, for the states and then the outputs.

        With ``details``, each sensor adds ``_reading``, ``_forecast``, ``_forecast_sd`` and ``_flag``.
        """
        groups = [{"": self.states, "_sd": self.sd}, {"": self.outputs, "_sd": self.outputs_sd}]
        if details:
            forecasts = {"_forecast": self.readings - self.innovations, "_forecast_sd": self.innovation_sd}
            groups.append({"_reading": self.readings, **forecasts, "_flag": self.flags})
        columns = {}
        for group in groups:
            for name in next(iter(group.values())):
                for ending, frame in group.items():
                    if frame is not None and name in frame:
                        if name + ending in columns:
                            raise WwtpError(
                                f"Two columns would be named {name}{ending}. Rename it in the model."
                            )
                        columns[name + ending] = frame[name].array
        return pd.DataFrame(columns, index=self.states.index.rename("time"), copy=False)

    def plot(self, truth: pd.DataFrame | None = None, *, show: Iterable[str] | None = None) -> "Figure":
        """Draw the states or outputs in ``show`` with their 95 % bands, and mark the flagged readings.

        By default it shows the states and any output that is measured.
        """
        from wwtp._figures import COLOURS, trajectories

        shown = names(dict.fromkeys([*self.states, *self.readings]) if show is None else show)
        estimates = {self.method: pd.concat([self.states, self.outputs], axis=1)}
        sd = None if self.sd is None else pd.concat([self.sd, self.outputs_sd], axis=1)
        used = self.readings.where(self.flags == USED)
        figure = trajectories(self.plant, truth, estimates, show=shown, sd=sd, readings=used)
        for axes, name in zip(figure.axes, shown, strict=True):
            if name not in self.flags:
                continue
            low, high = axes.get_ylim()
            marks = {OUTLIER: ("x", COLOURS[1]), STUCK: ("|", COLOURS[3])}
            for flag, (marker, colour) in marks.items():
                # A wild value is drawn at the edge, where it cannot flatten the rest.
                values = self.readings[name][self.flags[name] == flag].clip(low, high)
                if len(values):
                    values = values.iloc[:: 1 + len(values) // _MOST_MARKS]
                    axes.plot(values, marker, color=colour, markersize=4, clip_on=False, label=flag, zorder=4)
            axes.set_ylim(low, high)
            if axes.get_legend_handles_labels()[0]:
                axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderpad=0)
        return figure
