"""The style of all figures, and the drawing of tables against time."""

import contextlib
import threading
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.figure import Figure

from wwtp._core.errors import WwtpError, one_of
from wwtp._core.model import SECONDS, Model
from wwtp._core.names import names
from wwtp._core.timeline import timed

# Okabe and Ito's palette, which readers with the common kinds of colour blindness can tell apart.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#777777"]
_STYLE: Any = {
    "axes.prop_cycle": plt.cycler(color=COLOURS),
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": "medium",
    "axes.formatter.useoffset": False,
    "date.converter": "concise",
    "figure.constrained_layout.use": True,
    "figure.dpi": 110,
    "figure.figsize": (7.0, 3.4),
    "font.size": 10.5,
    "grid.color": "#E6E6E6",
    "legend.frameon": False,
    "lines.linewidth": 1.5,
}
_STYLING = threading.RLock()  # Overlapping contexts would restore each other's settings.
_MOST_POINTS = 4000
_DOTS: dict[str, Any] = {"color": "#999999", "linestyle": "", "marker": ".", "markersize": 3, "zorder": 1.5}
_SAMPLES = {"color": COLOURS[1], "markersize": 8, "zorder": 4}


def use_style() -> None:
    """Give all later Matplotlib figures the book's style."""
    plt.rcParams.update(_STYLE)


@contextlib.contextmanager
def style() -> Iterator[None]:
    """A context in which figures take the book's style, leaving the user's settings alone."""
    with _STYLING, plt.rc_context(_STYLE):
        yield


def plain(text: object) -> str:
    """Text that Matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def label(plant: Model, name: str) -> str:
    unit = plant.units.get(name)
    return plain(f"{name} ({unit})" if unit else name)


def thinned(series: pd.Series) -> pd.Series:
    """Few enough points to draw, keeping the lowest and highest of every stretch."""
    series = series.dropna()
    if len(series) <= _MOST_POINTS:
        return series
    stretches = series.reset_index(drop=True).groupby(
        np.arange(len(series)) * _MOST_POINTS // 2 // len(series)
    )
    return series.iloc[np.union1d(stretches.idxmin(), stretches.idxmax())]


def trajectories(
    plant: Model,
    truth: pd.DataFrame | None = None,
    estimates: Mapping[str, pd.DataFrame] | None = None,
    *,
    show: Iterable[str] | None = None,
    sd: pd.DataFrame | None = None,
    readings: pd.DataFrame | None = None,
    truth_label: str = "truth",
) -> Figure:
    """Draw quantities against time, one per panel, with true values as solid lines and estimates dashed.

    Parameters
    ----------
    plant : Model
        The model, which supplies the units.
    truth : DataFrame, optional
    estimates : mapping, optional
        A table for each label.
    show : list of str, optional
        The columns to draw. By default, the plant's states.
    sd : DataFrame, optional
        Standard deviations of the first estimate, drawn as its 95 % band.
    readings : DataFrame, optional
        Measurements, drawn as dots.
    truth_label : str

    Returns
    -------
    matplotlib.figure.Figure
    """
    if estimates is not None and not isinstance(estimates, Mapping):
        raise WwtpError(
            'estimates needs a label for each table. Give {"EKF": estimate.states}, for instance.'
        )
    lines = [] if truth is None else [(truth_label, truth, {"color": "black", "linewidth": 1.1})]
    for number, (name, table) in enumerate((estimates or {}).items()):
        lines.append((name, table, {"color": COLOURS[number % len(COLOURS)], "linestyle": "--", "zorder": 3}))
    if not lines:
        raise WwtpError("There is nothing to draw. Give truth, estimates or both.")
    if readings is not None:
        lines.append(("readings", readings, _DOTS))
    asked = names(plant.states if show is None else show)
    lines = [(text, _drawable(plant, table, text, asked), look) for text, table, look in lines]
    if len({isinstance(table.index, pd.DatetimeIndex) for _, table, _ in lines}) > 1:
        raise WwtpError("Some tables have time stamps and others do not. Use one kind of time.")
    banded = lines[truth is not None][1] if estimates and sd is not None else pd.DataFrame()
    spread = pd.DataFrame() if sd is None else _drawable(plant, sd, "sd", asked)
    available = dict.fromkeys(column for _, table, _ in lines for column in table)
    shown = [one_of(name, available, "column") for name in asked]
    if not shown:
        raise WwtpError("show is empty. Name at least one column.")
    columns = 2 if len(shown) > 3 else 1
    rows = -(-len(shown) // columns)
    with style():
        figure, grid = plt.subplots(rows, columns, sharex=True, squeeze=False, figsize=(7, 1 + 1.7 * rows))
        legend = {}
        for axes, name in zip(grid.flat, shown, strict=False):
            for text, table, look in lines:
                if name in table:
                    points = thinned(table[name])
                    sparse = look is _DOTS and len(points) <= 60
                    (line,) = axes.plot(points, **(look | _SAMPLES if sparse else look))
                    legend["samples" if sparse else plain(text)] = line
            if name in banded and name in spread:
                legend["95 % band"] = _band(axes, plant, banded[name], spread[name])
            axes.set(ylabel=label(plant, name), title=plain(plant.descriptions.get(name, "")))
        times = lines[0][1].index
        space_dates(figure, times, most=8 if columns == 1 else 5)
        for axes in grid.flat[len(shown) - columns : len(shown)]:
            axes.set_xlabel(time_label(times, plant.time_unit))
            axes.tick_params(labelbottom=True)
        for axes in grid.flat[len(shown) :]:
            axes.remove()
        if len(legend) > 1:
            figure.legend(legend.values(), legend, loc="outside upper center", ncols=min(len(legend), 5))
    return figure


def _drawable(plant: Model, table: pd.DataFrame, what: str, shown: tuple[str, ...]) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame):
        raise WwtpError(
            f"{what} is a {type(table).__name__}. Give a DataFrame, such as an estimate's states."
        )
    return in_time_unit(timed(plant, table, others=shown), plant.time_unit)


def in_time_unit(table: Any, unit: str | None) -> Any:
    """A table or series with its elapsed times as numbers: Matplotlib would draw their raw ticks."""
    if isinstance(table.index, pd.TimedeltaIndex):
        return table.set_axis(table.index.total_seconds() / SECONDS[unit or "s"])
    return table


def time_label(times: pd.Index, unit: str | None, name: object = "time") -> str:
    return plain(name if isinstance(times, pd.DatetimeIndex) or not unit else f"{name} ({unit})")


def space_dates(figure: Figure, times: pd.Index, most: int) -> None:
    """Tick the panels' shared axis, if it holds dates. Matplotlib's own ticks overlap on a narrow panel."""
    if not isinstance(times, pd.DatetimeIndex):
        return
    for axes in figure.axes:
        axes.set_xmargin(0)  # A tick beyond the record could put the next month's name on the axis.
    locator = dates.AutoDateLocator(times.tz, minticks=2, maxticks=most)
    formatter = dates.ConciseDateFormatter(locator, times.tz)
    figure.axes[0].xaxis.set(major_locator=locator, major_formatter=formatter)


def _band(axes: Any, plant: Model, centre: pd.Series, sd: pd.Series) -> Any:
    every = slice(None, None, max(1, len(centre) // _MOST_POINTS))
    bounds = plant.bounds.get(str(centre.name), (None, None))
    low, high = ((centre + sign * 1.96 * sd).iloc[every].clip(*bounds) for sign in (-1, 1))
    # Scale to the band's quantiles, since a wide start would otherwise flatten the whole run.
    axes.update_datalim([(0, low.quantile(0.03)), (0, high.quantile(0.97))], updatex=False)
    axes.autoscale_view()
    axes.set_ylim(axes.get_ylim())
    return axes.fill_between(low.index, low, high, color=COLOURS[0], alpha=0.18, linewidth=0)
