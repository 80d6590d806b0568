"""Every function that takes a record finds its time, wherever and however the table holds it."""

import functools
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import sympy as sp
from numpy.testing import assert_allclose

import wwtp
from wwtp import WwtpError, WwtpWarning, controllers, identify, observers
from wwtp.softsensor._tuning.hyperparameters import window

pytestmark = pytest.mark.filterwarnings("error::wwtp.WwtpWarning")

x, u, k, t, T = sp.symbols("x u k t T")
TANK = wwtp.Model(
    {x: k * (2 * u - x)}, {u: 1.0}, {k: 0.5}, {x: 1.0}, process_sd={x: 0.05}, initial_sd={x: 1}, time_unit="h"
)
SD = {"x": 0.02}
HOURS = np.arange(60) / 4
MIDNIGHT = pd.Timestamp("2024-03-13")
RECORD = wwtp.measure(TANK, wwtp.simulate(TANK, HOURS, {"u": 1.0 + (HOURS >= 5)}), SD, seed=0)
DIGESTER, BSM1 = wwtp.plants.digester(), wwtp.plants.bsm1()
R_MISSING = np.array([0x7FF00000000007A2], np.uint64).view(float)[0]


def stamps(hours):
    return MIDNIGHT + pd.to_timedelta(hours, "h")


def resumed(data):
    first = wwtp.estimate(TANK, data.iloc[:30], tune=False, measurement_sd=SD)
    state = wwtp.softsensor.State.from_json(first.end_state.to_json())
    return wwtp.estimate(TANK, data.iloc[30:], resume=state).states


def simulated(data):
    stamped = any(each.kind == "M" for each in [*data.dtypes, data.index.dtype])
    return wwtp.simulate(TANK, stamps(HOURS) if stamped else HOURS, data.drop(columns="x"))


def controlled(signal, name, data):
    pid = controllers.FractionalPID(1.0).controller("x", "u", setpoint=2, step=0.25, bias=1)
    table = data.drop(columns="x").rename(columns={"u": name})
    return controllers.closed_loop(TANK.with_input("k"), pid, 14, **{signal: table})


def response(data):
    """Its results are in the table's unit of time, so the prediction is what can be compared."""
    return identify.fit_response(data, "x", {"u": 1}).predict()


def drawn(data):
    line = wwtp.plots.trajectories(TANK, data).axes[0].lines[0].get_xydata()
    plt.close("all")
    stamped = line[0, 0] > 1000
    return (line - [line[0, 0], 0]) * [24 if stamped else 1, 1]


@functools.cache
def design():
    return observers.design_takagi_sugeno(TANK, {"x": (0, 5), "u": (0, 3)}, measurement_sd=SD, pole_radius=5)


@functools.cache
def record_for(name):
    if name == "run_protocol":
        influent = wwtp.bsm1.generated_influent()
        return influent.set_axis(24 * influent.index)
    if name in ("estimate_biomass", "monitor_digester"):
        run = wwtp.simulate(DIGESTER, HOURS / 24)
        return wwtp.measure(DIGESTER, run, dict.fromkeys(["S", "P", "G"], 0.01), seed=0).set_axis(HOURS)
    return RECORD


TAKERS = {
    "ekf": lambda data: observers.ekf(TANK, data, measurement_sd=SD).states,
    "frozen_ekf": lambda data: observers.frozen_ekf(TANK, data, measurement_sd=SD).states,
    "hinf": lambda data: observers.hinf(TANK, data, measurement_sd=SD, gamma=10).states,
    "smallest_gamma": lambda data: observers.smallest_gamma(TANK, data, measurement_sd=SD),
    "luenberger": lambda data: observers.luenberger(TANK, data, measured=["x"], poles=[-1]).states,
    "sliding_mode": lambda data: observers.sliding_mode(TANK, data, measured=["x"], gains=[1]).states,
    "takagi_sugeno": lambda data: observers.takagi_sugeno(TANK, data, design=design()).states,
    "estimate": lambda data: wwtp.estimate(TANK, data, tune=False, measurement_sd=SD).states,
    "resume": resumed,
    "calibrate": lambda data: identify.calibrate(TANK, data, {"k": 1}, measurement_sd=SD).predict("x"),
    "fit_response": response,
    "predict": lambda data: identify.fit_step(
        pd.Index(HOURS, name="t (h)"), RECORD.u, RECORD.x.values
    ).predict(data),
    "simulate": simulated,
    "closed_loop inputs": functools.partial(controlled, "inputs", "k"),
    "closed_loop disturbances": functools.partial(controlled, "disturbances", "u"),
    "closed_loop settings": functools.partial(controlled, "settings", "setpoint"),
    "measure": lambda data: (
        observers.ekf(TANK, wwtp.measure(TANK, data.ffill(), SD, seed=0), measurement_sd=SD).states
    ),
    "trajectories": drawn,
    "estimate_biomass": lambda data: controllers.estimate_biomass(DIGESTER, data).states,
    "monitor_digester": lambda data: controllers.monitor_digester(
        DIGESTER, data, estimate=controllers.estimate_biomass(DIGESTER, data)
    )[["B1", "B2", "margin"]],
    "run_protocol": lambda data: wwtp.bsm1.run_protocol(BSM1, data).eqi,
}
FORMS = {
    "minutes": lambda table, hours: table.assign(time_min=60 * hours),
    "durations": lambda table, hours: table.assign(since=pd.to_timedelta(hours, "h")),
    "stamps": lambda table, hours: table.assign(logged=stamps(hours)),
    "arrow": lambda table, hours: table.set_axis(pd.Index(stamps(hours), dtype="timestamp[us][pyarrow]")),
}


@functools.cache
def expected(name):
    record = record_for(name)
    in_days = name in ("estimate_biomass", "monitor_digester", "run_protocol")
    return np.asarray(TAKERS[name](record.set_axis(record.index.to_numpy() / (24 if in_days else 1))))


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", TAKERS)
def test_every_function_finds_the_time(name, form):
    record = record_for(name)
    # Row numbers as a filter and a concat leave them: with gaps, and starting again.
    table = FORMS[form](record.set_axis(np.arange(len(record)) * 3 % 100), record.index.to_numpy())
    if name.startswith("closed_loop") and form in ("stamps", "arrow"):
        with pytest.raises(WwtpError, match="one kind of time"):  # Its run has no date.
            TAKERS[name](table)
    else:
        assert_allclose(np.asarray(TAKERS[name](table)), expected(name), rtol=1e-5, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [float, np.float32])
@pytest.mark.parametrize("name", [name for name in TAKERS if record_for(name) is RECORD])
def test_the_missing_value_of_r_is_an_ordinary_gap(name, dtype):
    values = RECORD.to_numpy(dtype, copy=True)
    values[[7, 40]] = np.nan
    quiet = pd.DataFrame(values.copy(), HOURS, RECORD.columns)
    values[[7, 40]] = R_MISSING if dtype is float else np.array([0x7F8007A2], np.uint32).view(dtype)
    signalling = pd.DataFrame(values, HOURS, RECORD.columns)
    assert_allclose(TAKERS[name](signalling), TAKERS[name](quiet))


def found_hours(table, plant=TANK):
    index = observers.ekf(plant, table, measurement_sd=SD).states.index
    return index if index.dtype.kind in "if" else (index - index[0]) / pd.Timedelta(hours=1)


ROWS, DAYS = RECORD.reset_index(drop=True), 24 * np.arange(60)
ZONED = stamps(DAYS).tz_localize("UTC").tz_convert("Europe/Berlin")  # The clocks change within it.
SPELLINGS = [
    (HOURS, stamps(HOURS).astype(str)),
    (HOURS, stamps(HOURS).strftime("%d/%m/%Y %H:%M")),
    (HOURS, stamps(HOURS).strftime("%m/%d/%Y %I:%M %p")),
    (HOURS, stamps(HOURS).strftime("%H:%M")),
    (HOURS, stamps(HOURS).time),
    (HOURS, stamps(HOURS).to_period("min")),
    (HOURS, pd.to_timedelta(HOURS, "h")),
    (HOURS, pd.array(pd.to_timedelta(HOURS, "h"), pd.ArrowDtype(pa.duration("s")))),
    (DAYS, pd.to_timedelta(DAYS, "h").astype(str)),
    (DAYS, stamps(DAYS).date),
    (DAYS, stamps(DAYS).strftime("%d-%b-%Y")),
    (DAYS, stamps(DAYS).strftime("%d.%m.%Y")),
    (DAYS, pd.array(stamps(DAYS).date, pd.ArrowDtype(pa.date32()))),
    (DAYS, pd.Categorical(stamps(DAYS))),
    (DAYS, ZONED.astype(str)),
    (DAYS, pd.array(ZONED, pd.ArrowDtype(pa.timestamp("us", "Europe/Berlin")))),
]


@pytest.mark.slow
@pytest.mark.parametrize(("hours", "times"), SPELLINGS)
def test_stamps_and_durations_in_any_form(hours, times):
    assert_allclose(found_hours(ROWS.assign(when=times)), hours)
    assert_allclose(found_hours(ROWS.set_axis(pd.Index(times))), hours)
    run = wwtp.simulate(TANK, times, {"u": pd.Series(0.0, pd.Index(times))})
    assert_allclose(run["x"], np.exp(-0.5 * hours), atol=1e-6)
    oxygen = 9 - 8 * np.exp(-4 * hours / hours[-1])
    assert 3600 * identify.fit_reaeration(times, oxygen)["KLa"] == pytest.approx(4 / hours[-1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "an_hour"),
    [
        *[(name, 1) for name in ("t", "time", "TIME", "Time (h)", "T [h]", "hours", "Zeit", "time in hr")],
        *[(name, 60) for name in ("time_min", "Time/min", "ElapsedMinutes", "Elapsed time [min.]", "t, min")],
        *[(name, 1 / 24) for name in ("day", "Days", "t_d", "Time (days)")],
        ("Timestamp (s)", 3600),
    ],
)
@pytest.mark.parametrize("dtype", [float, "Float64", "double[pyarrow]", str])
def test_a_stated_unit_is_converted(name, an_hour, dtype):
    assert_allclose(found_hours(ROWS.assign(**{name: pd.Series(HOURS * an_hour).astype(dtype)})), HOURS)


def test_the_models_own_names_and_other_quantities_are_not_the_time():
    warm = wwtp.Model({x: t * T - x}, {t: 1.0, T: 1.0, u: 1.0}, time_unit="h")
    assert_allclose(found_hours(ROWS.assign(t=HOURS + 5, T=HOURS + 9, time=HOURS), warm), HOURS)
    others = dict.fromkeys(["T", "t (°C)", "t_in", "h", "S", "min"], HOURS) | {"retention time": 9 - HOURS}
    assert_allclose(found_hours(ROWS.assign(**others)), np.arange(60))
    assert_allclose(found_hours(ROWS.assign(Date=stamps(DAYS), day=stamps(DAYS).day_name())), DAYS)


@pytest.mark.parametrize("index", [HOURS, pd.Index(HOURS, dtype="double[pyarrow]"), stamps(HOURS)])
def test_an_index_of_times_stays_the_time(index):
    table = ROWS.assign(day=HOURS // 24, analysed=MIDNIGHT, time_min=60 * HOURS + 5).set_axis(index)
    assert_allclose(found_hours(table), HOURS)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (ROWS.assign(t=60 * HOURS, when=stamps(HOURS)), "'when' and the column 't' give different times"),
        (ROWS.assign(day=HOURS // 24, hours=HOURS), r"\['day', 'hours'\] could each be the time"),
        (ROWS.assign(**{"time (months)": HOURS}), "cannot be converted to h"),
        (ROWS.assign(t=60 * HOURS).set_axis(HOURS), "index and the column 't' give different times"),
        (ROWS.assign(when=stamps(HOURS)).rename_axis("sample"), "give different times"),
        (ROWS.assign(Date=MIDNIGHT), "the same in every row"),
        (ROWS.assign(hour=HOURS % 12), "Sort the rows by hour"),
        (ROWS.assign(t=np.where(HOURS == 1, R_MISSING, HOURS)), "Row 5 has no time"),
        (ROWS.assign(time="soon"), "neither finite numbers"),
        (ROWS[:3].assign(Date=["01/02/2024", "02/02/2024", "03/02/2024"]), "day first or month first"),
    ],
)
def test_a_doubtful_time_is_refused(table, message):
    with pytest.raises(WwtpError, match=message):
        found_hours(table)
    assert_allclose(found_hours(table.rename_axis("time")), table.index)  # The remedy.


@pytest.mark.parametrize(
    ("table", "hours", "message"),
    [
        (ROWS.assign(**{"incubation time (min)": 60 * HOURS}), HOURS, "taken as the time"),
        (ROWS.assign(day=np.arange(60) // 24), np.arange(60) // 24 * 24, "taken as the time"),
        (ROWS.assign(timestamp=1.7e9 + 3600 * HOURS), HOURS, "read as Unix time"),
        (ROWS.set_axis(pd.Index(HOURS, name="time_min")), HOURS, "taken to be in h"),
    ],
)
def test_a_likely_time_is_used_with_a_warning(table, hours, message):
    with pytest.warns(WwtpWarning, match=message):
        assert_allclose(found_hours(table), hours)


def test_a_result_says_how_its_time_was_read():
    for table, expected in [
        (ROWS.assign(time_min=60 * HOURS), ["time_min", 0, 14.75, 0.25, "h"]),
        (RECORD, ["time", 0, 14.75, 0.25, "h"]),
        (
            ROWS.assign(when=stamps(HOURS).astype(str)),
            ["when", str(MIDNIGHT), "2024-03-13 14:45:00", 900, "s"],
        ),
    ]:
        for result in observers.ekf(TANK, table, measurement_sd=SD), wwtp.estimate(TANK, table, tune=False):
            (facts,) = result.provenance
            assert [facts[key] for key in ("time_column", "first", "last", "step", "step_unit")] == expected
            assert [each["from"] for each in facts["conversions"]] == ["min"] * ("time_min" in table)


@pytest.mark.parametrize(
    ("index", "until"),
    [
        *((pd.to_timedelta(HOURS, "h"), until) for until in (10, "10", "600min", "10:00")),
        *((stamps(HOURS), until) for until in ("2024-03-13T10", "13 Mar 2024 10:00", "13.03.2024 10:00")),
    ],
)
def test_the_end_of_tuning_is_read_like_any_time(index, until):
    assert window(TANK, index, until, {}) == 41


def test_a_run_on_the_unconverted_times_of_its_inputs_is_reported():
    inputs = ROWS[["u"]].assign(time_min=60 * HOURS)
    with pytest.warns(WwtpWarning, match="the run's times are not"):
        wwtp.simulate(TANK, inputs["time_min"], inputs)
    assert_allclose(wwtp.simulate(TANK, inputs["time_min"] / 60, inputs), expected("simulate"))


@pytest.mark.slow
def test_the_rule_loads_no_heavy_library():
    program = "import sys, wwtp._core.time_column; print(*{'numba', 'sympy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == ""
