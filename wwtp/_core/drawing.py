"""The style of all figures, and the drawing of tables against time."""

import contextlib
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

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
SOLID: dict[str, Any] = {"color": "black", "linewidth": 1.1}
DOTS: dict[str, Any] = {"color": "#999999", "linestyle": "", "marker": ".", "markersize": 3, "zorder": 1.5}
_SAMPLES = {"color": COLOURS[1], "markersize": 8, "zorder": 4}


class Line(NamedTuple):
    """A table to draw in the style ``look``, with its 95 % band if it has an ``sd``."""

    label: str
    table: pd.DataFrame
    look: dict[str, Any]
    sd: pd.DataFrame | None = None


def dashed(number: int) -> dict[str, Any]:
    return {"color": COLOURS[number % len(COLOURS)], "linestyle": "--", "zorder": 3}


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
    lines = [] if truth is None else [Line(truth_label, truth, SOLID)]
    for number, (name, table) in enumerate((estimates or {}).items()):
        lines.append(Line(name, table, dashed(number), None if number else sd))
    if not lines:
        raise WwtpError("There is nothing to draw. Give truth, estimates or both.")
    if readings is not None:
        lines.append(Line("readings", readings, DOTS))
    return panels(plant, lines, plant.states if show is None else show)


def panels(
    plant: Model,
    lines: list[Line],
    show: Iterable[str],
    mark: Callable[[Any, str], dict[str, Any]] | None = None,
) -> Figure:
    """One panel for each column in ``show``. ``mark`` adds to a panel, and returns its legend entries."""
    asked = names(show)
    lines = [
        Line(
            text,
            _drawable(plant, table, text, asked),
            look,
            sd if sd is None else _drawable(plant, sd, "sd", asked),
        )
        for text, table, look, sd in lines
    ]
    if len({isinstance(line.table.index, pd.DatetimeIndex) for line in lines}) > 1:
        raise WwtpError("Some tables have time stamps and others do not. Use one kind of time.")
    available = dict.fromkeys(column for line in lines for column in line.table)
    shown = [one_of(name, available, "column") for name in asked]
    if not shown:
        raise WwtpError("show is empty. Name at least one column.")
    columns = 2 if len(shown) > 3 else 1
    rows = -(-len(shown) // columns)
    with style():
        figure, grid = plt.subplots(rows, columns, sharex=True, squeeze=False, figsize=(7, 1 + 1.7 * rows))
        legend = {}
        for axes, name in zip(grid.flat, shown, strict=False):
            drawn = [line for line in lines if name in line.table]
            for text, table, look, _ in drawn:
                points = thinned(table[name])
                sparse = look.get("marker") == DOTS["marker"] and len(points) <= 60
                (legend["samples" if sparse else plain(text)],) = axes.plot(
                    points, **(look | _SAMPLES if sparse else look)
                )
            for line in drawn:
                if line.sd is not None and name in line.sd:
                    legend["95 % band"] = _band(axes, plant, line.table[name], line.sd[name])
            legend |= mark(axes, name) if mark else {}
            axes.set(ylabel=label(plant, name), title=plain(plant.descriptions.get(name, "")))
        times = lines[0].table.index
        space_dates(figure, times, most=8 if columns == 1 else 5)
        for axes in grid.flat[len(shown) - columns : len(shown)]:
            axes.set_xlabel(time_label(times, plant.time_unit))
            axes.tick_params(labelbottom=True)
        for axes in grid.flat[len(shown) :]:
            axes.remove()
        if len(legend) > 1:
            size = "small" if len(legend) > 5 else "medium"
            figure.legend(
                legend.values(), legend, loc="outside upper center", ncols=min(len(legend), 5), fontsize=size
            )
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
