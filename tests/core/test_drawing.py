import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import sympy as sp

import wwtp
from wwtp.identify import calibrate, fit_step
from wwtp.plots import trajectories

SLUDGE = wwtp.plants.activated_sludge()
RUN = pd.DataFrame(1.0, index=np.arange(60.0), columns=list(SLUDGE.states))


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def draw_run(times):
    return trajectories(SLUDGE, RUN.set_axis(times))


def draw_calibration(times):
    data = wwtp.simulate(SLUDGE, times, measurement_sd={"DO": 0.1}, seed=0)[["DO"]]
    return calibrate(SLUDGE, data, ["alpha"], measurement_sd={"DO": 0.1}).plot()


def draw_step(times):
    since = np.arange(len(times)) - 5
    rise = -np.expm1(-since.clip(0) / 8) + np.random.default_rng(0).normal(0, 0.01, len(times))
    return fit_step(times, (since >= 0) * 1.0, rise, delay=False).plot()


@pytest.mark.parametrize(("draw", "unit", "end"), [(draw_calibration, "h", 59), (draw_step, "s", 59 * 3600)])
def test_a_fits_elapsed_times_are_drawn_in_the_unit_on_the_axis(draw, unit, end):
    figure = draw(pd.to_timedelta(RUN.index, "h"))
    assert figure.axes[-1].get_xlabel() == f"time ({unit})"
    assert all(axes.dataLim.intervalx.tolist() == [0, end] for axes in figure.axes)


def test_elapsed_times_are_drawn_in_the_unit_on_the_axis():
    run = RUN.set_axis(pd.to_timedelta(RUN.index, "h"))
    (axes,) = trajectories(SLUDGE, estimates={"EKF": run}, sd=run, show=["X"]).axes
    assert axes.get_xlabel() == "time (h)"
    assert axes.dataLim.intervalx.tolist() == [0, 59]


@pytest.mark.slow
@pytest.mark.parametrize("step", ["1min", "1h", "8h", "7D"])
@pytest.mark.parametrize("draw", [draw_run, draw_calibration])
def test_dates_do_not_overlap_on_narrow_panels(draw, step):
    figure = draw(pd.date_range("2024", periods=60, freq=step, tz="Asia/Tokyo"))
    figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in figure.axes[-1].get_xticklabels()]
    assert len(boxes) > 1
    assert not any(left.overlaps(right) for left, right in itertools.pairwise(boxes))


def test_a_record_of_march_is_not_drawn_as_april():
    run = RUN.set_axis(pd.date_range("2025-03-03", "2025-03-31", periods=60))
    figure = trajectories(SLUDGE, run, show=["X"])
    figure.draw_without_rendering()
    assert figure.axes[0].xaxis.get_offset_text().get_text() == "2025-Mar"


@pytest.mark.slow
@pytest.mark.parametrize("draw", [draw_calibration, draw_step])
def test_a_fit_to_march_is_not_drawn_as_april(draw):
    figure = draw(pd.date_range("2025-03-03", "2025-03-31", periods=60))
    figure.draw_without_rendering()
    assert figure.axes[-1].xaxis.get_offset_text().get_text() == "2025-Mar"


def test_a_long_record_is_thinned_but_keeps_its_spike():
    run = pd.DataFrame({"X": np.where(np.arange(100_000) == 54_321, 9.0, 1.0)})
    drawn = trajectories(SLUDGE, run, show="X").axes[0].lines[0].get_ydata()
    assert len(drawn) <= 4000 and drawn.max() == 9


def test_names_are_drawn_as_text():
    odd = sp.Symbol("$a^$")
    figure = trajectories(wwtp.Model({odd: 0}), pd.DataFrame({odd.name: [0, 1]}))
    figure.draw_without_rendering()
    assert figure.axes[0].get_ylabel() == r"\$a^\$"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "nothing to draw"),
        ({"estimates": RUN}, "a label for each table"),
        ({"truth": RUN["X"]}, "truth is a Series"),
        ({"truth": RUN, "show": []}, "show is empty"),
        ({"truth": RUN, "show": ["xr"]}, "Did you mean 'Xr'"),
        ({"truth": RUN, "readings": RUN.set_axis(pd.date_range("2024", periods=60))}, "one kind of time"),
    ],
)
def test_bad_arguments_are_explained(arguments, message):
    with pytest.raises(wwtp.WwtpError, match=message):
        trajectories(SLUDGE, **arguments)
