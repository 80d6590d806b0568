"""What `estimate` returns."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from wwtp._core.errors import WwtpError
from wwtp.observers._estimate import Estimate, without_rows
from wwtp.softsensor._observer_run import ObserverRun
from wwtp.softsensor._resolved import Resolved
from wwtp.softsensor._stored.settings import Settings
from wwtp.softsensor._stored.state import State
from wwtp.softsensor._verdict.verdict import Verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result(Estimate):
    """An `~wwtp.observers.Estimate`, with its verdict and all that is needed to repeat or continue it.

    ``readings`` holds every reading, and ``plant`` has the tuned parameters. The innovations come from
    the forward pass, even if the states are smoothed.

    Attributes
    ----------
    verdict : Verdict
    settings : Settings
        The complete settings. A run with these settings reproduces this result.
    end_state : State or None
        The state to pass as ``resume`` to the next run. None if the observer cannot resume.
    flags : DataFrame
        ``"used"``, ``"outlier"`` or ``"stuck"`` for each reading.
    outputs, outputs_sd : DataFrame
        The plant's outputs at the estimate, and the standard deviations of the outputs that depend on a state
        or on an uncertain parameter.
    """

    verdict: Verdict
    settings: Settings
    end_state: State | None
    flags: pd.DataFrame
    outputs: pd.DataFrame
    outputs_sd: pd.DataFrame
    # For figures. A result that an earlier release pickled has none of them.
    _inputs: pd.DataFrame | None = None
    _comparisons: Mapping[str, pd.DataFrame] | None = None
    _end_of_tuning: Any = None

    def table(self, *, details: bool = False) -> pd.DataFrame:
        """The table that ``wwtp estimate`` writes: ``X``, ``X_sd`` and so on, for each state and output.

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
        """Draw the states, outputs or inputs in ``show``, with 95 % bands, readings and any reference.

        By default it shows the states, and any output that is measured or has a reference.
        """
        from wwtp.softsensor._figure import draw_result

        return draw_result(self, truth, show)


def result_of(
    resolved: Resolved, run: ObserverRun, verdict: Verdict, comparisons: Mapping[str, pd.DataFrame]
) -> Result:
    rows, early = resolved.rows, resolved.early_rows
    logged = [name for name in run.inputs if name in rows.table and name != rows.plant.time]
    tables = {
        "flags": run.flags,
        "outputs": run.outputs,
        "outputs_sd": run.outputs_sd,
        "_inputs": run.inputs[logged],
    }
    return Result(
        **without_rows(vars(run.estimate) | tables, run.flags.index, rows.added)
        | {"_provenance": rows.provenance},
        verdict=verdict,
        settings=run.settings,
        end_state=run.end_state,
        _comparisons=comparisons,
        _end_of_tuning=rows.index[early - 1] if early else None,
    )
