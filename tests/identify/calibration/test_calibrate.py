import pickle

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from scipy import optimize, stats

import wwtp
from wwtp import WwtpError, WwtpWarning
from wwtp.identify import calibrate, fit_curve

x, u, k, g, spare, doubled = sp.symbols("x u k g spare doubled")
TANK = wwtp.Model(
    rates={x: -k * x + g * u},
    inputs={u: 1.0},
    parameters={k: 1.0, g: 1.0, spare: 1.0},
    initial={x: 1.0},
    outputs={doubled: 2 * x},
    bounds={k: (0, None)},
    time_unit="h",
)
TIME = np.linspace(0, 8, 40)


def solved(t, k, g, x):
    return g / k + (x - g / k) * np.exp(-k * t)


DATA = pd.DataFrame({"x": solved(TIME, 0.5, 2, 0.3) + np.random.default_rng(0).normal(0, 0.05, 40)}, TIME)


def test_calibration_equals_a_fit_of_the_closed_form():
    data = (2 * DATA).rename(columns={"x": "doubled"}).mask((TIME[5] == TIME)[:, None])
    tuned = calibrate(TANK, data, ["k", "g", "x"], measurement_sd={"doubled": 0.1})
    direct = fit_curve(solved, TIME, data["doubled"] / 2, [1, 1, 1])
    assert_allclose(tuned.table(), direct.table(), rtol=1e-3)
    assert_allclose(tuned.correlation, direct.correlation, atol=1e-4)
    assert tuned.residual_variance == pytest.approx(direct.residual_variance / 0.05**2)
    assert tuned.r_squared["doubled"] == pytest.approx(direct.r_squared)
    assert tuned.r["doubled"] == pytest.approx(direct.r)
    assert tuned.f_statistic == pytest.approx(direct.f_statistic)
    assert "on 2 and 36 degrees of freedom, p <0.0001" in tuned.summary()
    assert_allclose(tuned.predict("doubled"), 2 * direct.predict(TIME), rtol=1e-4)
    assert (tuned.plant.parameters["k"], tuned.plant.initial["x"]) == (tuned["k"], tuned["x"])
    assert tuned.rows_left_out == 1


def test_growth_and_transfer_constants_are_recovered_from_time_stamped_readings():
    plant = wwtp.plants.activated_sludge()
    hours = np.arange(0, 120, 0.5)
    stamps = pd.Timestamp("2024-01-01") + pd.to_timedelta(hours, "h")
    inputs = {"D": np.where(hours % 60 < 30, 0.04, 0.12), "W": np.where(hours % 24 < 12, 50.0, 100.0)}
    noise = {"S": 1.0, "DO": 0.1}
    data = wwtp.measure(plant, wwtp.simulate(plant, stamps, inputs), noise, seed=0)
    data.loc[hours % 2 != 0, "S"] = np.nan
    tuned = calibrate(plant, data, {"mu_max": 0.3, "K_S": 40, "alpha": 0.03}, measurement_sd=noise)
    assert (np.abs(tuned.coefficients - [0.15, 100, 0.018]) < 3 * tuned.standard_errors).all()
    assert (tuned.standard_errors < 0.05 * tuned.coefficients).all()
    assert tuned.correlation.loc["mu_max", "K_S"] > 0.9
    assert tuned.residual_variance == pytest.approx(1, abs=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("adjusted", "options", "message"),
    [
        (["k", "g", "x", "spare"], {}, "'spare' has no effect"),
        (["k", "g", "x", "u"], {}, "cannot determine 'g' and 'u' separately"),
        (["k", "g", "x"], {"bounds": {"k": (0.6, None)}}, "'k' ended on its bound, 0.6"),
    ],
)
def test_what_the_record_cannot_determine_is_named(adjusted, options, message):
    with pytest.warns(WwtpWarning, match=message):
        calibrate(TANK, DATA, adjusted, measurement_sd={"x": 0.05}, **options)


def test_the_search_backs_away_from_values_that_blow_up():
    runaway = wwtp.Model(rates={x: k * x**2}, parameters={k: 0.07}, initial={x: 1.0})
    data = pd.DataFrame({"x": 1 / (1 - 0.12 * TIME)}, TIME)
    assert calibrate(runaway, data, ["k"], measurement_sd={"x": 1})["k"] == pytest.approx(0.12)
    with pytest.raises(wwtp.DivergenceError):
        calibrate(runaway, data, {"k": 1}, measurement_sd={"x": 1})


@pytest.mark.parametrize(
    ("data", "adjusted", "options", "message"),
    [
        (DATA, ["K"], {}, "Did you mean 'k'"),
        (DATA, [], {}, "nothing to adjust"),
        (DATA.assign(u=1.0), ["u"], {}, "'u' is in the data"),
        (DATA * np.nan, ["k"], {}, "'x' has no readings"),
        (DATA.iloc[:2], ["k", "g"], {}, "Too few points: 2"),
        (DATA, {"k": -1}, {}, "outside its bounds"),
        (DATA, ["k"], {"bounds": {"k": (-2, -1)}}, "does not overlap"),
    ],
)
def test_bad_input_is_named(data, adjusted, options, message):
    with pytest.raises(WwtpError, match=message):
        calibrate(TANK, data, adjusted, measurement_sd={"x": 0.05}, **options)


B, L = sp.symbols("B L")
BOTTLE = wwtp.Model({B: k * (L - B)}, parameters={k: 0.2, L: 200.0}, time_unit="d")
DAYS = np.array([1, 2, 3, 4, 5, 7, 10.0])
SEALED = pd.Timestamp("2024-03-01 09:00")
DEMAND = pd.DataFrame({"B": 250 * -np.expm1(-0.23 * DAYS)})


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("times", "start"),
    [
        (DAYS, 0),
        (DAYS + 40, 40),
        (pd.to_timedelta(DAYS, "D"), 0),
        (pd.to_timedelta(DAYS + 1, "D"), pd.Timedelta(hours=24)),
        (SEALED + pd.to_timedelta(DAYS, "D"), SEALED),
        (SEALED.tz_localize("Asia/Tokyo") + pd.to_timedelta(DAYS, "D"), "2024-03-01 09:00"),
        (SEALED.tz_localize("Asia/Tokyo") + pd.to_timedelta(DAYS, "D"), "2024-03-01T00:00Z"),
    ],
)
def test_an_experiment_may_begin_before_its_first_reading(times, start):
    fit = calibrate(BOTTLE, DEMAND.assign(t=times), ["k", "L"], measurement_sd={"B": 3}, start=start)
    assert_allclose(fit.coefficients, [0.23, 250], rtol=1e-6)
    assert fit.fitted.index.equals(pd.Index(times))
    assert fit.notes == ()


@pytest.mark.parametrize(
    ("times", "sd", "message"),
    [(SEALED + pd.to_timedelta(DAYS, "D"), 3, "51.37, is far from the start"), (DAYS, 30, "at time 1.0")],
)
def test_a_fixed_start_in_doubt_is_reported(times, sd, message):
    with pytest.warns(WwtpWarning, match=message):
        fit = calibrate(BOTTLE, DEMAND.set_axis(times), ["k", "L"], measurement_sd={"B": sd})
    assert message in fit.notes[0]
    assert calibrate(BOTTLE, DEMAND.set_axis(times), ["k", "L", "B"], measurement_sd={"B": sd}).notes == ()


def batches():
    """Each has its own length, kind of time, input, sensor and start."""
    rng, late = np.random.default_rng(1), TIME[4:25]
    fed = pd.DataFrame({"x": solved(TIME, 0.5, 2, 0.3) + rng.normal(0, 0.05, 40)}, TIME)
    rich = pd.DataFrame({"u": 3.0, "doubled": 2 * solved(late, 0.5, 6, 20) + rng.normal(0, 0.2, 21)})
    return {"fed": fed, "rich": rich.assign(logged=SEALED + pd.to_timedelta(late, "h"))}


SENSORS, STARTS = {"x": 0.05, "doubled": 0.2}, {"rich": SEALED}


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_several_experiments_equal_scipy_on_the_stacked_closed_forms():
    data = batches()

    def residuals(values):
        k, g, fed, rich = values
        first = (solved(TIME, k, g, fed) - data["fed"]["x"]) / 0.05
        return np.r_[first, (2 * solved(TIME[4:25], k, 3 * g, rich) - data["rich"]["doubled"]) / 0.2]

    peer = optimize.least_squares(residuals, [1, 1, 1, 1], xtol=1e-14, ftol=1e-14)
    covariance = np.linalg.inv(peer.jac.T @ peer.jac) * 2 * peer.cost / 57
    with pytest.warns(WwtpWarning, match="There is no column"):
        fit = calibrate(TANK, data, ["k", "g", "x"], measurement_sd=SENSORS, start=STARTS)
    assert fit.names == ("k", "g", "fed: x", "rich: x")
    assert_allclose(fit.coefficients, peer.x, rtol=1e-6)
    assert_allclose(fit.covariance, covariance, rtol=1e-3)
    band = fit.predict("doubled").loc["rich"]
    errors = 0.2 * np.sqrt(np.diag(peer.jac @ covariance @ peer.jac.T))[40:]
    assert_allclose(band["confidence_high"] - band["fit"], stats.t.ppf(0.975, 57) * errors, rtol=1e-3)
    assert fit.predict("x").notna().all(axis=None)
    assert (fit.plant.parameters["k"], fit.plant.initial["x"]) == (fit["k"], 1)
    assert fit.plants["rich"].initial["x"] == fit["rich: x"]
    assert "Experiment rich: RMS residual doubled" in str(pickle.loads(pickle.dumps(fit)))
    figure = fit.plot()
    figure.canvas.draw()
    assert [len(axes.lines[0].get_xdata()) for axes in figure.axes[::2]] == [40, 21]


@pytest.mark.slow
def test_each_experiment_has_its_own_given_start_noise_and_parameter():
    data = [pd.DataFrame({"x": solved(TIME, 0.5, g, x)}, TIME) for g, x in [(2, 0), (2, 9), (5, 3)]]
    options = {"measurement_sd": [{"x": 0.1}, {"x": 0.1}, {"x": 0.2}], "initial": [{"x": 0}, {"x": 9}, None]}
    fit = calibrate(TANK, data, ["k", "g", "2: g", "2: x"], **options)
    assert_allclose(fit.coefficients, [0.5, 2, 5, 3], rtol=1e-6)
    with pytest.warns(WwtpWarning, match="'2: g' ended on its bound, 4"):
        calibrate(TANK, data, ["k", "g", "2: g", "2: x"], bounds={"g": (0, 4)}, **options)
    with pytest.warns(WwtpWarning, match="2: The first reading of 'x', 3, is far"):
        calibrate(TANK, data, ["k", "g", "2: g"], **options)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start": 0}, "experiment 'rich': The start is 0. Give a time like"),
        ({"start": [1, SEALED]}, "experiment 'fed': The start is 1"),
        ({"start": [0]}, "1 entries for 2 experiments"),
        ({"start": {"ritch": SEALED}}, "Did you mean 'rich'"),
        ({"initial": {"fed": {"k": 1}}}, "it is a parameter"),
        ({"measurement_sd": {"x": 1}}, "experiment 'rich': There is no reading of x"),
        ({"parameters": ["k", "u"]}, "'u' is in the data"),
        ({"data": [DATA, None]}, "experiment 1: data is a NoneType"),
    ],
)
def test_a_bad_experiment_is_named(changes, message):
    with pytest.raises(WwtpError, match=message):
        calibrate(TANK, **{"data": batches(), "parameters": ["k"], "measurement_sd": SENSORS} | changes)


def test_an_input_that_one_experiment_lacks_is_announced_unless_it_is_fitted():
    logged = pd.DataFrame({"x": solved(TIME, 0.5, 3, 1), "u": 3.0}, TIME)
    data = [logged, logged.rename(columns={"u": "feed"})]
    with pytest.warns(WwtpWarning, match="1: There is no column 'u'.* default, 1.*'1: u'"):
        assert "no column 'u'" in calibrate(TANK, data, ["k"], measurement_sd={"x": 0.1}).notes[0]
    fit = calibrate(TANK, data, ["k", "1: u"], measurement_sd={"x": 0.1})
    assert_allclose(fit.coefficients, [0.5, 3], rtol=1e-6)
    assert fit.notes == ()


@pytest.mark.slow
def test_a_sensor_that_one_experiment_lacks_is_announced_unless_that_is_stated():
    first = pd.DataFrame({"x": solved(TIME, 0.5, 1, 1)}, TIME)
    data, noise = [first.assign(doubled=2 * first.x), first], {"x": 0.1, "doubled": 0.1}
    with pytest.warns(WwtpWarning, match="1: There is no column 'doubled'"):
        calibrate(TANK, data, ["k"], measurement_sd=noise)
    assert calibrate(TANK, data, ["k"], measurement_sd=[noise, {"x": 0.1}]).notes == ()
