"""Figures of fits and of their residuals, drawn from plain tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from wwtp._core.drawing import COLOURS, in_time_unit, label, plain, space_dates, style, thinned, time_label
from wwtp._core.model import Model
from wwtp._core.time_parser.frame import as_times


def plot_fit(
    observed: pd.Series,
    residuals: pd.Series,
    bands: pd.DataFrame | None,
    level: float,
    weighted: bool = False,
    inputs: Sequence[tuple[pd.Series, float]] = (),
) -> Figure:
    """The data with the model, and the residuals, against their index: a time, an input or the fitted value.

    Against the fitted value there are no ``bands``. Each (input, earlier level) in ``inputs`` gets a panel.
    """
    x = observed.index
    unit = "s" if isinstance(x, pd.TimedeltaIndex) else None
    heights = [2.4, 1, *[1] * len(inputs)] if inputs else [2.2, 1]
    size = (7, 0.8 + 0.9 * sum(heights) if inputs else 4.4)
    with style():
        figure, panels = plt.subplots(len(heights), sharex=True, height_ratios=heights, figsize=size)
        _dots(panels[0], in_time_unit(observed, unit), plain(observed.name), "data")
        if bands is None:
            panels[0].plot(*[[x.min(), x.max()]] * 2, "--", color=COLOURS[0], label="perfect fit")
        else:
            # A weighted fit has no one prediction interval: it depends on the new point's weight.
            _model(panels[0], in_time_unit(bands, unit), level, predictions=not weighted)
        _residuals(panels[1], in_time_unit(residuals, unit), "weighted\nresidual" if weighted else "residual")
        for axes, (values, before) in zip(panels[2:], inputs, strict=True):
            steps = pd.concat([pd.Series(before, values.index[:1]), thinned(values)])
            axes.plot(in_time_unit(steps, unit), drawstyle="steps-post", color=COLOURS[1])
            axes.set(ylabel=plain(values.name))
        space_dates(figure, x, most=8)
        panels[-1].set(xlabel=time_label(x, unit, x.name))
        figure.legend(loc="outside upper center", ncols=4, columnspacing=1.2)
        if inputs:
            figure.align_ylabels()
    return figure


def plot_calibration(plant: Model, runs: Mapping[Any, tuple[pd.DataFrame, pd.DataFrame]]) -> Figure:
    """``runs`` holds each experiment's readings and fitted values. ``plant`` gives the units."""
    heights = [0.9 + 1.7 * np.count_nonzero(observed.count()) for observed, _ in runs.values()]
    with style():
        figure = plt.figure(figsize=(7, sum(heights)))
        parts: Any = figure.subfigures(len(runs), height_ratios=heights) if len(runs) > 1 else [figure]
        for part, (run, tables) in zip(parts, runs.items(), strict=True):
            observed, fitted = (in_time_unit(t.set_axis(as_times(t.index)), plant.time_unit) for t in tables)
            sensors = observed.columns[observed.count() > 0]
            grid = part.subplots(len(sensors), 2, sharex=True, squeeze=False, width_ratios=(2, 1))
            grid[0, 0].set(title="" if run is None else plain(f"Experiment {run}"))
            for (left, right), name in zip(grid, sensors, strict=True):
                _dots(left, observed[name], label(plant, name), "readings")
                left.plot(thinned(fitted[name]), "--", color=COLOURS[0], label="calibrated model")
                _residuals(right, observed[name] - fitted[name].to_numpy())
            space_dates(part, observed.index, most=5)
            for axes in grid[-1]:
                axes.set(xlabel=time_label(observed.index, plant.time_unit))
        figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure


def _dots(axes: Any, values: pd.Series, ylabel: str, legend: str | None = None) -> None:
    size = 7 if values.count() < 100 else 3
    axes.plot(thinned(values), ".", color="#555555", markersize=size, label=legend)
    axes.set(ylabel=ylabel)


def _residuals(axes: Any, values: pd.Series, ylabel: str = "residual") -> None:
    axes.axhline(0, color=COLOURS[0], linestyle="--", linewidth=1)
    _dots(axes, values, ylabel)


def _model(axes: Any, bands: pd.DataFrame, level: float, predictions: bool) -> None:
    axes.plot(thinned(bands["fit"]), "--", color=COLOURS[0], label="model", zorder=3)
    bands = bands.iloc[:: max(1, len(bands) // 2000)]
    for kind, shade in [("confidence", 0.35), ("prediction", 0.13)][: 1 + predictions]:
        ends, name = (bands[f"{kind}_low"], bands[f"{kind}_high"]), f"{100 * level:g} % {kind}"
        axes.fill_between(bands.index, *ends, color=COLOURS[0], alpha=shade, linewidth=0, label=name)
