import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy.integrate import cumulative_trapezoid

import wwtp
from wwtp import WwtpError, WwtpWarning
from wwtp.controllers import akar, akar_observer, closed_loop, estimate_biomass
from wwtp.plants import digester

OPEN, PLANT = digester(), digester(actuated=True)
GUESS = {"B1": 0.5 * OPEN.initial["B1"], "B2": 1.5 * OPEN.initial["B2"]}
NOISE = {name: 0.01 * OPEN.initial[name] for name in "SPG"} | {"theta": 0.05}
REST = pd.DataFrame(OPEN.initial, index=np.arange(801) / 100)


def loop(effluent, *, truth=PLANT, feed=None, smoothing=0.0, gains=None, push=2, days=60, **options):
    controller = akar(PLANT, 0.55, effluent=effluent, feed=feed, gains=gains, check=False)
    observer = akar_observer(PLANT, initial=GUESS, smoothing=smoothing, feed=feed)
    disturbances = {"u1": 1, "u2": push} if effluent else {"u1": 1}
    return closed_loop(truth, controller, days, observer=observer, disturbances=disturbances, **options)


def last_outside(error, band):
    return error.index[error.abs() > band].max()


def test_at_rest_the_errors_decay_at_l1_and_l2():
    error = estimate_biomass(OPEN, REST, initial=GUESS).states[["B1", "B2"]] / REST[["B1", "B2"]] - 1
    assert_allclose(np.log(error.loc[2] / error.loc[0]) / 2, [-1.04, -0.979], atol=5e-4)
    assert_allclose([last_outside(error[name], 0.01) for name in error], [3.75, 3.98], atol=0.03)


def test_on_a_moving_plant_the_error_is_the_integral_of_l():
    t = np.linspace(0, 4, 8001)
    run = wwtp.simulate(OPEN, t, {"Q": 25 + 10 * np.sin(t), "theta": 35 - t, "S_in": 10 + t})
    at = wwtp.measure(OPEN, run, dict.fromkeys(["D", "mu1", "mu2", "q1", "gamma"], 0))
    rates = {"B1": at["mu1"] - at["D"] - 0.4 * at["q1"], "B2": at["mu2"] - at["D"] - 0.6 * at["gamma"]}
    states = estimate_biomass(OPEN, run, initial=GUESS, smoothing=0).states
    for name, rate in rates.items():
        expected = (GUESS[name] - OPEN.initial[name]) * np.exp(cumulative_trapezoid(rate, t, initial=0))
        assert_allclose(states[name] - run[name], expected, atol=2e-4)


@pytest.mark.parametrize(
    ("effluent", "days", "end"), [(None, 15.6, [32.162, 25]), (2, 14.6, [36.218, 23.836])]
)
def test_the_loop_closed_on_the_estimates(effluent, days, end):
    run = loop(effluent)
    assert last_outside(run["G"] - 0.55, 5e-4) == approx(days, abs=0.1)
    assert_allclose(run.loc[60, ["theta", "Q"]], end, atol=1e-3)


@pytest.mark.parametrize("effluent", [None, 2])
def test_the_median_of_ten_noisy_runs_is_within_the_reference_ranges(effluent):
    end = loop(effluent).iloc[-1]
    noise = NOISE | {name: 0.01 * end[name] for name in "SPG"}

    def errors(seed):
        tail = loop(effluent, smoothing=0.05, measurement_sd=noise, seed=seed).loc[40:]
        biomass = [tail[f"{name}_hat"] / tail[name] - 1 for name in ("B1", "B2")]
        return np.sqrt(np.mean(np.square([*biomass, tail["G"] - 0.55, tail["S"] + tail["P"] - 2]), axis=1))

    B1, B2, gas, outflow = np.median([errors(seed) for seed in range(10)], axis=0)
    assert 0.0027 < B1 < 0.0036
    assert 0.0027 < B2 < 0.0036
    assert 2.4e-4 < gas < 5.1e-4
    if effluent:
        assert 1.1e-3 < outflow < 1.6e-3


def test_without_smoothing_noise_drives_the_heater_to_its_limit():
    raw, smooth = (loop(None, smoothing=s, measurement_sd=NOISE, seed=0).loc[40:, "u1"] for s in (0, 0.05))
    assert (raw.abs() == 5).mean() > 0.2 > (smooth.abs() == 5).mean()


def test_the_sampled_observer_agrees_with_the_one_for_records():
    run = loop(2, smoothing=0.05, measurement_sd=NOISE, seed=0, days=10)
    data = run[["Q", "S_in"]].assign(**{name: run[f"{name}_measured"] for name in NOISE})
    states = estimate_biomass(PLANT, data, initial=GUESS).states
    assert_allclose(states.loc[5:, ["B1", "B2", "S"]], run.loc[5:, ["B1_hat", "B2_hat", "S_hat"]], rtol=5e-4)


@pytest.mark.parametrize("effluent", [None, 2])
@pytest.mark.parametrize(
    ("change", "feed"),
    [
        ({"k11": 4.92 * 1.05}, None),
        ({"k10": 0.74 * 0.9}, None),
        ({"k2": 13.2, "k6": 12}, None),
        ({"c": 0.09}, None),
        ({"sigma": 0}, None),
        ({}, 9),
        ({}, 11),
    ],
)
def test_the_gas_settles_although_the_model_is_wrong(effluent, change, feed):
    run = loop(effluent, truth=PLANT.with_values(**change), feed=feed, push=0)
    assert last_outside(run["G"] - 0.55, 5e-4) < 17


def test_a_wrong_model_biases_the_estimate():
    gassy = loop(None, truth=PLANT.with_values(k11=4.92 * 1.05)).iloc[-1]
    assert gassy["B2_hat"] / gassy["B2"] == approx(1.05, abs=0.003)
    fed = loop(None, feed=11).iloc[-1]
    assert fed["B1_hat"] / fed["B1"] == approx(1.12, abs=0.005)


def test_a_slower_inner_loop_and_a_wrong_feed_oscillate_for_good():
    gas = loop(2, feed=11, gains={"T1": 0.2}, push=0, days=200)["G"]
    assert np.ptp(gas.loc[150:]) > 0.9 * np.ptp(gas.loc[100:150]) > 5e-3


def test_time_stamps_gaps_and_daily_rows():
    data = REST.iloc[::100].copy()
    expected = estimate_biomass(OPEN, REST, initial=GUESS).states.iloc[::100]
    data.iloc[[0, 3, 4], 0] = np.nan
    data.index = pd.date_range("2024-03-01", periods=len(data), freq="D")
    estimate = estimate_biomass(OPEN, data, initial=GUESS)
    assert_allclose(estimate.states, expected, rtol=1e-6)
    assert estimate.states.index.equals(data.index)
    assert estimate.innovations["S"].isna().sum() == 3


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: estimate_biomass(OPEN, REST.assign(P=-0.6)), "'P' falls to -0.6"),
        (lambda: estimate_biomass(OPEN, REST.assign(S=20.0)), "B1 falls well below zero"),
        (lambda: estimate_biomass(OPEN, REST.assign(G=REST["G"].loc[:1])), "'G' goes 7 d without a reading"),
        (lambda: akar_observer(OPEN, gains={"n1": 0.05}), "n1 below k4/k2"),
    ],
)
def test_doubtful_input_is_announced(attempt, message):
    with pytest.warns(WwtpWarning, match=message):
        attempt()


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: estimate_biomass(OPEN, REST.drop(columns="G")), "'G' is measured, but"),
        (lambda: estimate_biomass(OPEN, REST.assign(S=np.nan)), "'S' has no readings"),
        (lambda: estimate_biomass(OPEN, REST.assign(Q=-1)), "Q = -1 is outside"),
        (lambda: estimate_biomass(OPEN, REST, initial={"B1": -1}), "cannot be negative"),
        (lambda: estimate_biomass(OPEN, REST, smoothing=-1), "cannot be negative"),
        (lambda: akar_observer(OPEN, gains={"n2": 0}), "must be positive"),
        (lambda: akar_observer(OPEN, step=2), "unstable .* below 1.9 d"),
    ],
)
def test_bad_input_is_explained(attempt, message):
    with pytest.raises(WwtpError, match=message):
        attempt()
