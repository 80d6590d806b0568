"""The figure of a result: estimates with their bands, readings, references and inputs."""

from collections.abc import Iterable
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from wwtp._core.drawing import COLOURS, DOTS, SOLID, Line, dashed, in_time_unit, panels
from wwtp.softsensor._observer_run import OUTLIER, STUCK, USED

# More marks than the first number cannot be told apart. A reference with more than the second is a line.
_MOST_MARKS, _MOST_DOTS = 2000, 200


def draw_result(result: Any, truth: pd.DataFrame | None, show: Iterable[str] | None) -> Figure:
    comparisons = result._comparisons or {}
    sd = None if result.sd is None else pd.concat([result.sd, result.outputs_sd], axis=1)
    estimate = pd.concat([result.states, result.outputs], axis=1)
    lines = [] if truth is None else [Line("truth", truth, SOLID)]
    lines.append(Line(result.method, estimate, dashed(0) | {"linewidth": 1.0}, sd))
    # Above the estimate, which would otherwise hide a probe's readings.
    dots = DOTS | {"zorder": 3.5, "markersize": 1.5}
    lines.append(Line("readings", result.readings.where(result.flags == USED), dots))
    for name, table in comparisons.items():
        look = {"linewidth": 0.8} if len(table) > _MOST_DOTS else {"linestyle": "", "marker": "s", "ms": 3}
        for label, style in (("reference", SOLID | look), ("best baseline", dashed(2) | {"linestyle": ":"})):
            lines.append(Line(label, table[label].to_frame(name), style))
    if result._inputs is not None:
        lines.append(Line("input", result._inputs, {"color": COLOURS[-1], "linewidth": 0.8}))

    def mark(axes: Any, name: str) -> dict[str, Any]:
        marks, unit = {}, result.plant.time_unit
        low, high = axes.set_ylim(axes.get_ylim())
        for flag, marker, colour in ((OUTLIER, "x", "black"), (STUCK, "|", COLOURS[3])):
            if name in result.flags and len(values := result.readings[name][result.flags[name] == flag]):
                # An extreme value is drawn at the edge, so that it does not stretch the axis.
                values = in_time_unit(values.clip(low, high).iloc[:: 1 + len(values) // _MOST_MARKS], unit)
                (marks[flag],) = axes.plot(values, marker, color=colour, ms=5, clip_on=False, zorder=4)
        if result._end_of_tuning is not None:
            (end,) = in_time_unit(pd.Series(0, [result._end_of_tuning]), unit).index
            marks["end of tuning"] = axes.axvline(end, color=COLOURS[4], linewidth=1.2)
        return marks

    shown = dict.fromkeys([*result.states, *result.readings, *comparisons]) if show is None else show
    return panels(result.plant, lines, shown, mark)
