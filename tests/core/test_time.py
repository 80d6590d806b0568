"""Time as a symbol in the equations, in every function that runs a plant."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp

import wwtp
from wwtp import observers
from wwtp.cli import main
from wwtp.controllers import Controller, LoopEKF, closed_loop
from wwtp.softsensor import State

x, u, k, t, load = sp.symbols("x u k t load")
DAY = 2 * np.pi / 24
TANK = wwtp.Model(
    {x: load + u - k * x},
    {u: 0.0},
    {k: 0.5},
    {x: 1.0},
    outputs={load: 1 + sp.sin(2 * sp.pi * t / 24)},
    time=t,
    time_unit="h",
)
HOURS = np.array([5.0, 6, 9, 20, 21, 33, 50])
STAMPS = pd.Timestamp("2025-03-03") + pd.to_timedelta(HOURS, "h")
AXES = {
    "numbers": pd.Index(HOURS),
    "stamps": STAMPS,
    "zoned": STAMPS.tz_localize("Asia/Tokyo"),
    "durations": pd.to_timedelta(HOURS, "h"),
}


def exact(hours):
    periodic = 2 + (0.5 * np.sin(DAY * hours) - DAY * np.cos(DAY * hours)) / (0.25 + DAY**2)
    return periodic + (1 - periodic[0]) * np.exp(-0.5 * (hours - hours[0]))


@pytest.mark.parametrize("axis", AXES.values(), ids=AXES)
def test_a_daily_load_follows_the_time_of_day(axis):
    run = wwtp.simulate(TANK, axis)
    np.testing.assert_allclose(run["x"], exact(HOURS), rtol=1e-7)
    np.testing.assert_allclose(wwtp.measure(TANK, run[["x"]], {"load": 0})["load"], 1 + np.sin(DAY * HOURS))


@pytest.mark.slow
@pytest.mark.parametrize("axis", AXES.values(), ids=AXES)
@pytest.mark.parametrize(
    "observe",
    [
        lambda data: observers.ekf(TANK, data, measurement_sd={"x": 1}),
        lambda data: observers.frozen_ekf(TANK, data, measurement_sd={"x": 1}, process_sd={"x": 0.1}),
        lambda data: observers.hinf(TANK, data, measurement_sd={"x": 1}, process_sd={"x": 1}, gamma=3.0),
        lambda data: observers.luenberger(TANK, data, measured=["x"], poles=[-1]),
        lambda data: wwtp.estimate(TANK, data, measurement_sd={"x": 1}, tune=False),
    ],
    ids=["ekf", "frozen_ekf", "hinf", "luenberger", "estimate"],
)
def test_an_observer_forecasts_exact_readings_exactly(observe, axis):
    found = observe(pd.DataFrame({"x": exact(HOURS)}, axis))
    np.testing.assert_allclose(found.states["x"], exact(HOURS), rtol=3e-4)


@pytest.mark.parametrize("labels", [None, list("abcdefg")])
def test_a_column_named_as_the_time_is_the_time(labels):
    found = observers.ekf(
        TANK, pd.DataFrame({"t": HOURS, "x": exact(HOURS)}, labels), measurement_sd={"x": 1}
    )
    np.testing.assert_allclose(found.states["x"], exact(HOURS), rtol=1e-7)
    np.testing.assert_array_equal(found.states.index, HOURS)


def test_the_clock_can_be_set_but_not_stopped():
    np.testing.assert_allclose(wwtp.simulate(TANK, HOURS - 5, {"t": 5})["x"], exact(HOURS), rtol=1e-7)
    with pytest.raises(wwtp.WwtpError, match="do not advance with"):
        wwtp.simulate(TANK, HOURS, {"t": HOURS * 60})
    with pytest.raises(wwtp.WwtpError, match="has no default"):
        TANK.with_values(t=5)
    with pytest.raises(wwtp.WwtpError, match="do not advance with"):
        observers.ekf(TANK, pd.DataFrame({"t": 0.0, "x": 1.0}, STAMPS), measurement_sd={"x": 1})


@pytest.mark.parametrize("zone", [None, "America/Denver"])
def test_a_resumed_run_keeps_the_time_of_day(zone, tmp_path):
    hours = np.arange(5.0, 100)
    data = pd.DataFrame(
        {"x": exact(hours)}, pd.Timestamp("2025-01-06", tz=zone) + pd.to_timedelta(hours, "h")
    )
    first = wwtp.estimate(TANK, data.iloc[:40], measurement_sd={"x": 1}, tune=False)
    data = data.tz_convert("UTC") if zone else data
    later = wwtp.estimate(TANK, data.iloc[70:], resume=State.from_json(first.end_state.to_json()))
    np.testing.assert_allclose(later.states["x"].iloc[-25:], exact(hours)[-25:], rtol=3e-4)
    assert "t" not in first.settings.parameters


def doser(hour):
    """It adds 1 to x in the minute after ``hour`` by the local clock."""
    is_on = (sp.Mod(t, 24) > k) & (sp.Mod(t, 24) < k + sp.Rational(1, 60))
    rates = {x: sp.Piecewise((60, is_on), (0, True)), load: -load}
    return wwtp.Model(rates, parameters={k: hour}, time=t, time_unit="h", local_clock=True)


def resumed(plant, data):
    first = wwtp.estimate(plant, data[:3], measurement_sd={"load": 1}, tune=False)
    state = State.from_json(first.end_state.to_json())
    return pd.concat([first.states, wwtp.estimate(plant, data[3:].tz_convert("UTC"), resume=state).states])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "zone", "hour"),
    [
        ("2024-03-29 07:00", "Europe/Berlin", 6.5),
        ("2024-03-28 07:00", "Europe/Berlin", 6.5),
        ("2024-10-31 07:00", "America/Denver", 7.5),
        ("2024-10-03 07:00", "Australia/Lord_Howe", 6.75),
    ],
)
@pytest.mark.parametrize(
    "run",
    [
        lambda plant, data: wwtp.simulate(plant, data.index),
        lambda plant, data: observers.ekf(plant, data, measurement_sd={"load": 1}).states,
        lambda plant, data: (
            observers.ekf(plant, data.set_axis(data.index.astype(str)), measurement_sd={"load": 1}).states
        ),
        resumed,
    ],
    ids=["simulate", "ekf", "text", "resumed"],
)
def test_a_daily_dose_is_given_once_a_day_when_the_clocks_change_between_rows(run, start, zone, hour):
    data = pd.DataFrame({"load": 0.0}, pd.date_range(start, periods=6, tz=zone))
    found = run(doser(hour), data)
    assert list(found.index) == list(data.index)
    np.testing.assert_allclose(found["x"], range(6), atol=1e-3)


@pytest.mark.parametrize("axis", [AXES["numbers"], STAMPS], ids=["numbers", "stamps"])
def test_a_fit_that_began_before_its_first_reading_keeps_the_clock(axis):
    data = pd.DataFrame({"x": exact(HOURS)}, axis).iloc[5:]
    guess = wwtp.Model({x: TANK.rates["x"] + t / 9}, {u: 0.0}, {k: 1.0}, {x: 1.0}, time=t, time_unit="h")
    data["x"] += 2 / 9 * (HOURS[5:] - 2 - 3 * np.exp(-0.5 * (HOURS[5:] - 5)))  # The answer to the ramp.
    fit = wwtp.identify.calibrate(guess, data, ["k"], measurement_sd={"x": 1}, start=axis[0])
    assert fit["k"] == pytest.approx(0.5, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["t", "clock"])
def test_time_runs_on_between_the_samples_of_a_closed_loop(name):
    rates = {x: TANK.rates["x"].subs(t, sp.Symbol(name))}
    twin = wwtp.Model(rates, {u: 0.0}, {k: 0.5}, {x: 1.0}, time=name)
    idle = Controller({u: 0 * x}, step=3.0)
    run = closed_loop(TANK, idle, 48, inputs={"t": 5}, observer=LoopEKF(twin, measurement_sd={"x": 1e3}))
    for column in ("x", "x_hat"):
        np.testing.assert_allclose(run[column], exact(run.index.to_numpy() + 5), rtol=1e-6)


@pytest.mark.parametrize(
    "examine",
    [
        wwtp.equilibrium,
        wwtp.linearize,
        lambda plant: wwtp.linearize(plant, {"x": 1}),
        lambda plant: wwtp.observability(plant, ["x"]),
    ],
)
def test_no_analysis_picks_a_moment_by_itself(examine):
    with pytest.raises(wwtp.WwtpError, match=r"inputs=\{'t': \.\.\.\}"):
        examine(TANK)


def test_the_steady_state_at_a_given_moment():
    assert wwtp.equilibrium(TANK, {"t": 6})["x"] == pytest.approx(4)


def test_the_algebraic_observers_refuse_time():
    with pytest.raises(wwtp.WwtpError, match="do not change with time"):
        observers.normal_form(TANK, "x")
    with pytest.raises(wwtp.WwtpError, match="do not change with time"):
        observers.design_takagi_sugeno(TANK, box={"x": (0, 5)}, measurement_sd={"x": 1}, pole_radius=5)


def test_the_advice_for_an_undeclared_time_works():
    with pytest.raises(wwtp.WwtpError, match="time='t'"):
        wwtp.Model({x: sp.cos(t)})
    assert wwtp.simulate(wwtp.Model({x: sp.cos(t)}, time="t"), [0, 1])["x"].iloc[-1] == pytest.approx(
        np.sin(1)
    )


def test_the_commands_run_a_model_whose_time_is_named_like_the_files_column(tmp_path):
    model, run, found = (str(tmp_path / name) for name in ("tank.py", "run.csv", "found.csv"))
    with open(model, "w") as file:
        file.write("import sympy as sp, wwtp\nx, t = sp.symbols('x time')\n")
        file.write("plant = wwtp.Model({x: sp.cos(t)}, time=t, measurement_sd={x: 1})\n")
    assert not main(["simulate", model, "--duration", "5", "--step", "1", "--out", run])
    assert not main(["estimate", run, "--plant", model, "--no-tune", "--out", found])
    np.testing.assert_allclose(pd.read_csv(found)["x"], np.sin(np.arange(6)), atol=1e-4)
