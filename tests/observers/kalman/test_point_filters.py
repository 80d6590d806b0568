"""The unscented and ensemble filters, against the exact Kalman filter, filterpy and closed forms."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.stats import multivariate_normal

import wwtp
from wwtp.observers import ekf, enkf, ukf

pytestmark = pytest.mark.filterwarnings("error::wwtp.WwtpWarning")
BOTH = pytest.mark.parametrize("method", [ukf, enkf])
# With 40 members the bands of a slow state are too narrow, through sampling error alone.
BOTH_WITH_TRUE_BANDS = pytest.mark.parametrize(
    "method", [ukf, partial(enkf, members=400)], ids=["ukf", "enkf"]
)

x, v, w, u, y, k = sp.symbols("x v w u y k")
LINEAR = wwtp.Model(
    {x: v - 0.2 * x, v: -x - 0.1 * v + w, w: k * (u - w)}, {u: 0}, {k: 1}, outputs={y: x + 2 * w}
)
SLUDGE = wwtp.plants.activated_sludge()
SENSORS = {"S": 1.0, "DO": 0.1}
NOISE = {"X": 1.0, "S": 0.5, "DO": 0.05, "Xr": 2.0}
CORRELATED = {
    "initial_covariance": np.array([[1, 0.5, 0], [0.5, 2, -0.3], [0, -0.3, 1]]),
    "process_covariance": np.array([[0, 0, 0], [0, 0.09, 0.1], [0, 0.1, 0.25]]),
    "measurement_covariance": np.array([[0.04, -0.05], [-0.05, 0.16]]),
}


def linear_record(rows):
    random = np.random.default_rng(3)
    steps = random.choice([0, 0.01, 0.3, 2, 10], rows - 1, p=[0.05, 0.3, 0.4, 0.2, 0.05])
    data = pd.DataFrame(random.normal(size=(rows, 3)) / 3, np.cumsum([0, *steps]), ["u", "y", "v"])
    return data.mask(random.random(data.shape) < [0, 0.3, 0.6])


def kalman(data, speed, initial_covariance, process_covariance, measurement_covariance):
    a, c = np.array([[-0.2, 1, 0], [-1, -0.1, 1], [0, 0, -speed]]), np.array([[1, 0, 2], [0, 1, 0]])
    stationary, rest = solve_continuous_lyapunov(a, -process_covariance), -np.linalg.solve(a, [0, 0, speed])
    mean, p, loglik, means, covariances = np.zeros(3), initial_covariance, 0, [], []
    held, steps = data["u"].shift(fill_value=0), np.diff(data.index, prepend=0)
    for step, push, reading in zip(steps, held, data[["y", "v"]].values, strict=True):
        phi, seen = expm(a * step), ~np.isnan(reading)
        mean, p = rest * push + phi @ (mean - rest * push), stationary + phi @ (p - stationary) @ phi.T
        if seen.any():
            s, innovation = (c @ p @ c.T + measurement_covariance)[seen][:, seen], (reading - c @ mean)[seen]
            gain = p @ c[seen].T @ np.linalg.inv(s)
            loglik += multivariate_normal.logpdf(innovation, cov=s)
            mean, p = mean + gain @ innovation, p - gain @ s @ gain.T
        means.append(mean)
        covariances.append(p)
    return np.array(means), np.array(covariances), loglik


def sludge_record(plant=SLUDGE, rows=300, seed=0, sensors=SENSORS, noise=NOISE, **options):
    truth = wwtp.simulate(plant, np.arange(rows) / 10, process_sd=noise, seed=seed, **options)
    return truth[list(plant.states)], wwtp.measure(plant, truth, sensors, seed=seed)


@pytest.mark.parametrize(("speed", "alpha"), [(1.0, 1.0), (1.0, 0.1), (1e5, 1.0)])
def test_on_a_linear_plant_at_uneven_times_the_ukf_is_the_kalman_filter(speed, alpha):
    data = linear_record(120)
    means, covariances, loglik = kalman(data, speed, **CORRELATED)
    found = ukf(LINEAR.with_values(k=speed), data, **CORRELATED, keep_covariance=True, alpha=alpha)
    assert_allclose(found.states, means, atol=1e-6)
    assert_allclose(found.covariance, covariances, atol=1e-6)
    assert found.loglik == pytest.approx(loglik, rel=1e-6)


@pytest.mark.parametrize("alpha", [1.0, 0.3])
def test_on_a_nonlinear_plant_the_ukf_is_filterpys_and_not_the_ekf(alpha):
    """Logistic growth at an unknown rate has a flow in closed form, so the peer needs no integrator."""

    def flow(state, step):
        return np.array([1 / (1 + (1 / state[0] - 1) * np.exp(-state[1] * step)), state[1]])

    plant = wwtp.Model({x: v * x * (1 - x), v: 0}, initial={x: 0.2, v: 1}, outputs={y: x / (0.3 + x)})
    times = np.cumsum([0, 0.5, 1, 0.1, 2, 0.4, 1.5])
    data = pd.DataFrame({"y": [np.nan, 0.38, 0.52, 0.5, 0.69, 0.7, 0.76]}, times)
    points = MerweScaledSigmaPoints(2, alpha, beta=2, kappa=0)
    peer = UnscentedKalmanFilter(2, 1, None, lambda state: state[:1] / (0.3 + state[0]), flow, points)
    peer.x, peer.P, peer.Q, peer.R = (
        np.array([0.2, 1]),
        np.diag([0.1, 0.4]) ** 2,
        0 * peer.Q,
        0.02**2 * peer.R,
    )
    expected = []
    for step, reading in zip(np.diff(times), data["y"].iloc[1:], strict=True):
        peer.predict(step)
        peer.update(reading)
        expected.append([*peer.x, *np.sqrt(peer.P.diagonal())])
    noise = {"measurement_sd": {"y": 0.02}, "initial_sd": {"x": 0.1, "v": 0.4}}
    ours, linearised = ukf(plant, data, **noise, alpha=alpha), ekf(plant, data, **noise)
    assert_allclose(np.hstack([ours.states, ours.sd])[1:], expected, rtol=1e-5)
    assert (ours.states - linearised.states).abs().max(axis=None) > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("speed", [1.0, 30.0])
def test_the_ensemble_tends_to_the_kalman_filter_as_members_are_added(speed):
    data = linear_record(40)
    means, covariances, _ = kalman(data, speed, **CORRELATED)
    sd, errors = np.sqrt(np.einsum("kii->ki", covariances)), []
    for members in (25, 2500):
        with warnings.catch_warnings(action="ignore"):  # The readings are mere noise.
            found = enkf(LINEAR.with_values(k=speed), data, **CORRELATED, members=members)
        errors.append([np.sqrt(np.mean(e**2)) for e in ((found.states - means) / sd, found.sd / sd - 1)])
    assert (np.divide(*errors) > 5).all()  # Ten, by the root of the members.
    assert np.less(errors[1], [0.1, 0.025]).all()  # The readings lie 2.4 deviations off: 2.4 / √2500.


@pytest.mark.slow
@pytest.mark.parametrize("span", [0.01, 1.0, 1000.0])
def test_the_ensembles_noise_has_the_variance_of_the_closed_form_however_fast_the_state(span):
    plant = wwtp.Model({x: -x, v: 0, w: v})
    start = {"measurement_sd": {}, "initial_sd": dict.fromkeys("xvw", 0), "members": 4000}
    found = enkf(plant, pd.DataFrame(index=[0, span]), process_sd={"x": 1, "v": 1}, **start)
    assert_allclose(found.sd.iloc[-1] ** 2, [-np.expm1(-2 * span) / 2, span, span**3 / 3], rtol=0.07)


@BOTH
def test_inputs_and_the_clock_move_within_a_row(method):
    t = sp.Symbol("t")
    plant = wwtp.Model({x: u + t, v: -v}, {u: 0}, time=t)
    data = pd.DataFrame({"u": [0, 4.0, 0]}, [1, 3, 7])
    noise = {"measurement_sd": {}, "initial_sd": {"x": 0}, "process_sd": {"v": 1}}
    found = method(plant, data, between="linear", **noise)
    assert_allclose(found.states["x"], [0, 4, 12] + (data.index**2 - 1) / 2, atol=1e-4)


@BOTH
def test_a_state_known_exactly_stays_so(method):
    plant = SLUDGE.with_unknown("mu_max")
    _, data = sludge_record()
    known = {"initial_sd": {"mu_max": 0, "S": 0}, "process_sd": NOISE | {"mu_max": 0}}
    found, expected = (each(plant, data, measurement_sd=SENSORS, **known) for each in (method, ekf))
    assert (found.states["mu_max"] == SLUDGE.parameters["mu_max"]).all()
    assert (found.sd["mu_max"] == 0).all()
    assert ((found.states - expected.states) / expected.sd).iloc[100:, :4].abs().mean(axis=None) < 0.5


def test_the_ukf_takes_a_prior_that_is_singular_along_a_mixture_of_states():
    data = linear_record(30)
    singular = CORRELATED | {"initial_covariance": np.outer([1, 1 / 3, -0.7], [1, 1 / 3, -0.7])}
    singular["process_covariance"] = np.zeros((3, 3))
    assert_allclose(ukf(LINEAR, data, **singular).states, kalman(data, 1, **singular)[0], atol=1e-6)


@BOTH_WITH_TRUE_BANDS
def test_a_nearly_perfect_sensor_is_followed_and_the_covariance_stays_semidefinite(method):
    sensors = {"S": 1e-10, "DO": 1e-10}
    truth, data = sludge_record(sensors=sensors)
    with pytest.warns(wwtp.WwtpWarning, match="round-off may have"):
        found = method(SLUDGE, data, measurement_sd=sensors, process_sd=NOISE, keep_covariance=True)
    assert_allclose(found.states[["S", "DO"]], data[["S", "DO"]], atol=1e-9)
    assert_allclose(found.sd[["S", "DO"]], 1e-10, rtol=1e-3)
    assert ((found.states - truth) / found.sd).abs().max(axis=None) < 5
    correlations = found.covariance / np.einsum("ki,kj->kij", found.sd, found.sd)
    assert np.linalg.eigvalsh(correlations).min() > -1e-12


@BOTH_WITH_TRUE_BANDS
def test_points_past_a_bound_do_no_harm_at_an_oxygen_near_zero(method):
    air = pd.Series([80.0, 0.5, 80.0], [0, 5, 22])
    truth, data = sludge_record(inputs={"W": air})
    found = method(SLUDGE, data, measurement_sd=SENSORS, process_sd=NOISE, initial_sd={"DO": 10})
    assert (found.states["DO"] < 2 * found.sd["DO"]).sum() > 20  # Rows with a sigma point below zero.
    assert (found.states > 0).all(axis=None)
    assert ((found.states - truth).abs() < 1.96 * found.sd).mean().min() > 0.8


@BOTH
def test_a_logarithmic_sensor_has_a_value_at_every_point(method):
    plant = wwtp.Model({x: 0.01 - x}, initial={x: 1}, outputs={y: sp.log(x)}, bounds={x: (0, None)})
    noise = {"measurement_sd": {"y": 0.1}, "process_sd": {"x": 0.02}, "initial_sd": {"x": 5}}
    found = method(plant, pd.DataFrame({"y": np.log(0.01)}, np.arange(19.0)), **noise)
    assert found.states["x"].iloc[-5:].between(0.005, 0.025).all()  # Its process noise is 0.02 a row.


@BOTH
def test_a_point_that_blows_up_is_named(method):
    plant = wwtp.Model({x: x**2 - x}, initial={x: 0.5})
    with pytest.raises(wwtp.DivergenceError, match="x grew without bound"):
        method(plant, pd.DataFrame(index=[0, 10]), measurement_sd={}, initial_sd={"x": 1})


def test_the_seed_alone_decides_the_ensemble_and_is_not_that_of_the_simulation():
    _, data = sludge_record()
    first, again, other = (
        enkf(SLUDGE, data, measurement_sd=SENSORS, process_sd=NOISE, seed=seed) for seed in (0, 0.0, 1)
    )
    assert_array_equal(first.states, again.states)
    assert 0.05 < ((first.states - other.states) / first.sd).abs().mean(axis=None) < 1


def test_inflation_widens_the_spread_at_rows_with_a_reading_only():
    plant, data = wwtp.Model({x: 0}), pd.DataFrame({"x": [np.nan, 0.3, np.nan, np.nan]})
    plain, wider = (enkf(plant, data, measurement_sd={"x": 1}, inflation=each).sd["x"] for each in (1, 1.1))
    assert_allclose(wider / plain, [1, 1.1, 1.1, 1.1])


def test_a_collapse_is_reported_and_inflation_cures_it():
    truth, data = sludge_record(rows=1000)
    with pytest.warns(wwtp.WwtpWarning, match="collapsed: its persistent error in .* inflation"):
        collapsed = enkf(SLUDGE, data, measurement_sd=SENSORS, members=10)
    cured = enkf(SLUDGE, data, measurement_sd=SENSORS, members=10, inflation=1.1)
    errors = [(each.states["S"] - truth["S"]).iloc[500:].std() for each in (cured, collapsed)]
    assert errors[0] < errors[1]
    with pytest.warns(wwtp.WwtpWarning, match="all forecast the same"):
        enkf(SLUDGE, data.iloc[:5], measurement_sd=SENSORS, initial_sd=dict.fromkeys(SLUDGE.states, 0))


@pytest.mark.parametrize("seed", range(5))
def test_a_sound_ensemble_is_not_reported_even_if_its_sensors_are_noisier_than_it_is_told(seed):
    _, data = sludge_record(seed=seed, sensors={"S": 3.0, "DO": 0.3})
    found = enkf(SLUDGE, data, measurement_sd=SENSORS, process_sd=NOISE, seed=seed)
    assert found.nis.mean() > 5


@pytest.mark.parametrize(
    ("method", "option", "message"),
    [
        (ukf, {"alpha": 1e-3}, "from 0.1 to 1"),
        (enkf, {"members": 1}, "from 2"),
        (enkf, {"members": 2.5}, "whole number"),
        (enkf, {"inflation": 0.02}, "1.02 for 2 %"),
        (enkf, {"seed": None}, "seed is None"),
        (enkf, {"seed": -1}, "zero or more"),
        (enkf, {"seed": 0.5}, "whole number"),
    ],
)
def test_options_are_checked(method, option, message):
    with pytest.raises(wwtp.WwtpError, match=message):
        method(LINEAR, pd.DataFrame({"x": [1.0]}), measurement_sd={"x": 1}, **option)


def test_sigma_points_that_stop_short_of_a_bound_keep_the_mean_and_the_variance():
    others = sp.symbols("z0:8")
    plant = wwtp.Model({x: 0} | {z: -z for z in others}, initial={x: 0.8}, bounds={x: (0, 1)})
    data = pd.DataFrame({"z0": np.sin(np.arange(50))})
    found = ukf(plant, data, measurement_sd={"z0": 0.1}, initial_sd={"x": 0.2})  # Three deviations is 1.4.
    assert_allclose([found.states["x"].iloc[-1], found.sd["x"].iloc[-1]], [0.8, 0.2])


@pytest.mark.slow
@BOTH
def test_a_point_at_which_the_ph_has_no_value_is_moved_to_where_it_has(method):
    plant, sensors = wwtp.plants.am2(), {"S1": 0.05, "q_M": 1, "pH": 0.02}
    truth = wwtp.simulate(plant, np.arange(0, 3, 0.1))
    data = wwtp.measure(plant, truth, sensors, seed=0)
    found = method(plant, data, measurement_sd=sensors, initial_sd={"C": 10})
    assert (found.states["C"] - found.states["Z"] - truth["C"] + truth["Z"]).iloc[10:].abs().max() < 1


@pytest.mark.slow
@pytest.mark.parametrize("observer", ["ukf", "enkf"])
def test_resuming_is_exact_at_a_bound_too(observer):
    _, data = sludge_record(rows=60, inputs={"W": 0.5}, initial={"DO": 0.02})
    whole = wwtp.estimate(SLUDGE, data, observer=observer, tune=False, initial={"DO": 0.02}, process_sd=NOISE)
    for cut in range(10, 50, 7):
        state = wwtp.estimate(SLUDGE, data.iloc[:cut], whole.settings).end_state
        later = wwtp.estimate(SLUDGE, data, resume=state).states
        assert_array_equal(later, whole.states.loc[later.index])


@pytest.mark.slow
def test_a_constant_that_only_chance_has_narrowed_is_reported_and_one_that_is_seen_is_not():
    unseen, seen = (wwtp.Model({x: 0, v: share * x - v}, initial={x: 1}) for share in (0, 1))
    noise = {"measurement_sd": {"v": 0.1}, "process_sd": {"v": 0.1}}
    data = wwtp.simulate(unseen, np.arange(1000.0), **noise, seed=0)[["v"]]
    with pytest.warns(wwtp.WwtpWarning, match="may have collapsed in x"):
        assert enkf(unseen, data, **noise).sd["x"].iloc[-1] < 0.25 / 2
    assert enkf(unseen, data, **noise, members=2000).sd["x"].iloc[-1] > 0.2
    assert enkf(seen, data.iloc[:100] + 1, **noise).sd["x"].iloc[-1] < 0.02


NOISY_V = {"measurement_sd": {"v": 0.1}, "process_sd": {"v": 0.1}, "inflation": 1.02}


def readings_of_v(rows=600):
    return pd.DataFrame({"v": np.random.default_rng(0).normal(0, 0.1, rows)}, np.arange(rows) / 10)


@pytest.mark.slow
def test_a_state_that_no_sensor_is_linked_to_is_neither_corrected_nor_inflated():
    plant = wwtp.Model({v: -v, x: -0.001 * x}, initial={x: 5})
    found = enkf(plant, readings_of_v(), **NOISY_V, initial_sd={"v": 1, "x": 1})
    decay = np.exp(-0.001 * found.sd.index)
    assert_allclose(found.states["x"], 5 * decay, rtol=1e-5)
    assert_allclose(found.sd["x"], found.sd["x"].iloc[0] * decay, rtol=1e-5)


@pytest.mark.slow
def test_a_state_is_not_inflated_while_only_other_sensors_are_read():
    data = readings_of_v().assign(x=[0.0] * 25 + [np.nan] * 575)
    noise = NOISY_V | {"measurement_sd": {"v": 0.1, "x": 0.1}, "initial_sd": {"v": 1, "x": 1}}
    found = enkf(wwtp.Model({v: -v, x: -0.001 * x}), data, **noise).sd["x"].iloc[24:]
    assert_allclose(found, found.iloc[0] * np.exp(-0.001 * (found.index - 2.4)), rtol=1e-5)


@pytest.mark.slow
def test_inflation_leaves_an_unobservable_difference_no_wider_than_its_prior_and_the_sum_alert():
    plant, data = wwtp.Model({v: x + w - v, x: 0, w: 0}), readings_of_v()
    data.iloc[300:] += 1
    found = enkf(plant, data, **NOISY_V, initial_sd={"v": 1, "x": 1, "w": 3}, members=400)
    assert found.sd["x"].max() < 1.01 and found.sd["w"].iloc[50:].max() < 1.1
    assert found.states[["x", "w"]].iloc[-1].sum() == pytest.approx(1, abs=0.1)  # Without inflation, 0.5.


@pytest.mark.slow
def test_inflation_gives_an_observed_constant_the_variance_of_exponential_forgetting():
    found = enkf(
        wwtp.Model({x: 0}),
        readings_of_v().rename(columns={"v": "x"}),
        measurement_sd={"x": 0.1},
        inflation=1.02,
    )
    assert found.sd["x"].iloc[-1] ** 2 == pytest.approx(0.1**2 * (1.02**2 - 1))


@pytest.mark.slow
def test_an_estimate_that_inflation_lets_wander_over_a_long_record_is_reported():
    with pytest.warns(wwtp.WwtpWarning, match="say little of x, w"):
        enkf(wwtp.Model({v: x + w - v, x: 0, w: 0}), readings_of_v(6000), **NOISY_V)
