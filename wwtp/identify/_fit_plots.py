"""Pictures of fits and of their residuals."""

from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from wwtp._core.columns import as_times
from wwtp._core.drawing import COLOURS, in_time_unit, label, plain, space_dates, style, thinned, time_label
from wwtp.identify._fit import Fit

if TYPE_CHECKING:
    from wwtp.identify._calibration.calibration import Calibration
    from wwtp.identify._response.response_fit import ResponseFit


def plot_fit(fit: Fit, level: float) -> Figure:
    """Against the input if there is only one, and otherwise against the fitted value."""
    name, single = plain(fit.observed.name), fit._inputs.shape[1] == 1
    along = fit._inputs.iloc[:, 0] if single else fit.fitted
    order = np.argsort(along.to_numpy())

    def placed(values: Any) -> Any:
        return values.set_axis(along.to_numpy()).iloc[order]

    with style():
        figure, (top, bottom) = plt.subplots(2, sharex=True, height_ratios=(2.2, 1), figsize=(7, 4.4))
        _dots(top, placed(fit.observed), "data")
        if single:
            grid = np.linspace(along.min(), along.max(), 300)
            bands = fit.predict(pd.DataFrame({along.name: grid}), level=level, weights=1.0).set_axis(grid)
            # A curve that integrates along its rows is another curve on other rows.
            if np.abs(np.interp(along, grid, bands["fit"]) - fit.fitted).max() > 0.01 * np.ptp(fit.fitted):
                bands = placed(fit.predict(level=level))
            # A weighted fit has no one prediction interval: it depends on the new point's weight.
            _model(top, bands, level, predictions=fit._weights is None)
        else:
            top.plot(*[[along.min(), along.max()]] * 2, "--", color=COLOURS[0], label="perfect fit")
        weighted = fit._weights is not None
        _residuals(bottom, placed(fit.residuals * np.sqrt(1.0 if fit._weights is None else fit._weights)))
        top.set(ylabel=name)
        bottom.set(
            xlabel=plain(along.name) if single else f"fitted {name}",
            ylabel="weighted\nresidual" if weighted else "residual",
        )
        figure.legend(loc="outside upper center", ncols=4, columnspacing=1.2)
    return figure


def plot_response(fit: "ResponseFit", level: float) -> Figure:
    observed, bands, residuals, inputs = (
        in_time_unit(each, "s")
        for each in (fit.observed, fit.predict(level=level), fit.residuals, fit._inputs)
    )
    times = fit.observed.index
    unit = "s" if isinstance(times, pd.TimedeltaIndex) else None
    heights = (2.4, 1, *[1] * inputs.shape[1])
    with style():
        size = (7, 0.8 + 0.9 * sum(heights))
        figure, (top, middle, *rest) = plt.subplots(
            len(heights), sharex=True, height_ratios=heights, figsize=size
        )
        _dots(top, observed, "data")
        _model(top, bands, level, predictions=True)
        _residuals(middle, residuals)
        top.set(ylabel=plain(fit.observed.name))
        middle.set(ylabel="residual")
        for axes, channel in zip(rest, fit._channels, strict=True):
            values = thinned(inputs[channel.name])
            values = pd.concat([pd.Series(channel.steps.before, inputs.index[:1]), values])
            axes.plot(values, drawstyle="steps-post", color=COLOURS[1])
            axes.set(ylabel=plain(channel.name))
        space_dates(figure, times, most=8)
        rest[-1].set(xlabel=time_label(times, unit, times.name))
        figure.legend(loc="outside upper center", ncols=4, columnspacing=1.2)
        figure.align_ylabels()
    return figure


def plot_calibration(calibration: "Calibration") -> Figure:
    plant, tables = calibration.plant, (calibration.observed, calibration.fitted, calibration.residuals)
    runs = {run: [table.loc[run] for table in tables] for run in calibration.plants} or {None: list(tables)}
    heights = [0.9 + 1.7 * np.count_nonzero(observed.count()) for observed, *_ in runs.values()]
    with style():
        figure = plt.figure(figsize=(7, sum(heights)))
        parts: Any = figure.subfigures(len(runs), height_ratios=heights) if len(runs) > 1 else [figure]
        for part, (run, own) in zip(parts, runs.items(), strict=True):
            observed, fitted, residuals = (
                in_time_unit(t.set_axis(as_times(t.index)), plant.time_unit) for t in own
            )
            sensors = observed.columns[observed.count() > 0]
            grid = part.subplots(len(sensors), 2, sharex=True, squeeze=False, width_ratios=(2, 1))
            grid[0, 0].set(title="" if run is None else plain(f"Experiment {run}"))
            for (left, right), name in zip(grid, sensors, strict=True):
                _dots(left, observed[name], "readings")
                left.plot(thinned(fitted[name]), "--", color=COLOURS[0], label="tuned plant")
                left.set(ylabel=label(plant, name))
                _residuals(right, residuals[name])
                right.set(ylabel="residual")
            space_dates(part, observed.index, most=5)
            for axes in grid[-1]:
                axes.set(xlabel=time_label(observed.index, plant.time_unit))
        figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure


def _dots(axes: Any, values: pd.Series, name: str | None = None) -> None:
    size = 7 if values.count() < 100 else 3
    axes.plot(thinned(values), ".", color="#555555", markersize=size, label=name)


def _residuals(axes: Any, values: pd.Series) -> None:
    axes.axhline(0, color=COLOURS[0], linestyle="--", linewidth=1)
    _dots(axes, values)


def _model(axes: Any, bands: pd.DataFrame, level: float, predictions: bool) -> None:
    axes.plot(thinned(bands["fit"]), "--", color=COLOURS[0], label="model", zorder=3)
    bands = bands.iloc[:: max(1, len(bands) // 2000)]
    for kind, shade in [("confidence", 0.35), ("prediction", 0.13)][: 1 + predictions]:
        ends, name = (bands[f"{kind}_low"], bands[f"{kind}_high"]), f"{100 * level:g} % {kind}"
        axes.fill_between(bands.index, *ends, color=COLOURS[0], alpha=shade, linewidth=0, label=name)
