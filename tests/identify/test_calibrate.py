import numpy as np
import pandas as pd
import pytest
import sympy as sp
from numpy.testing import assert_allclose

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
        (DATA, ["k"], {"bounds": {"k": (-2, -1)}}, "no room"),
    ],
)
def test_bad_input_is_named(data, adjusted, options, message):
    with pytest.raises(WwtpError, match=message):
        calibrate(TANK, data, adjusted, measurement_sd={"x": 0.05}, **options)
