import functools

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import wwtp
from wwtp import WwtpError
from wwtp.controllers import estimate_biomass, monitor_digester
from wwtp.plants import digester

PLANT = digester()
NOISE = {name: 0.01 * PLANT.initial[name] for name in "SPG"}
T = np.arange(8001) / 100
SINCE, FAULT = np.maximum(T - 10, 0), T >= 10
SCENARIOS = {
    "flow ramp": {"Q": np.minimum(25 + SINCE, 70)},
    "flow step": {"Q": 25 + 40 * FAULT},
    "rich ramp": {"Q": np.minimum(25 + 2 * SINCE, 80), "S_in": 10 + 10 * FAULT},
    "cooling": {"theta": np.maximum(35 - SINCE / 2, 18)},
    "shock": {"S_in": 10 + 30 * FAULT},
    "routine": {"Q": 25 + 5 * np.sin(2 * np.pi * T / 7), "S_in": 10 + 2 * np.sin(2 * np.pi * T / 3)},
}


@functools.cache
def truth(scenario):
    return wwtp.simulate(PLANT, T, SCENARIOS[scenario])


def noisy(scenario, seed):
    data = wwtp.measure(PLANT, truth(scenario), NOISE, seed=seed)
    return data.assign(theta=data["theta"] + np.random.default_rng(seed).normal(0, 0.05, len(T)))


def first(flags):
    return flags.idxmax() if flags.any() else None


@pytest.mark.parametrize(
    ("scenario", "margin", "forecast", "failures"),
    [
        ("flow ramp", 33.25, 40.75, {"washout": 45.39}),
        ("flow step", 10.0, 10.25, {"washout": 15.20}),
        ("rich ramp", 25.5, 26.25, {"acidified": 28.87, "washout": 42.04}),
        ("cooling", 33.5, 42.0, {"acidified": 50.45, "washout": 63.94}),
        ("shock", None, 10.25, {"acidified": 11.76}),
    ],
)
def test_warnings_come_before_the_failure(scenario, margin, forecast, failures):
    run = truth(scenario)
    verdicts = monitor_digester(PLANT, run)
    assert (first(verdicts["margin_warning"]), first(verdicts["forecast_warning"])) == (margin, forecast)
    failed = {"washout": run["B2"] < 0.1, "acidified": run["P"] > 2}
    assert {name: first(failed[name]) for name in failures} == approx(failures, abs=0.02)


def test_regimes_change_once_two_verdicts_agree():
    ramp = monitor_digester(PLANT, truth("flow ramp"))["regime"]
    assert ramp[ramp != ramp.shift()].to_dict() == {0: "normal", 18.5: "overload", 45.75: "washout"}
    shock = monitor_digester(PLANT, truth("shock"))["regime"]
    assert truth("shock")["P"].max() == approx(2.944, abs=2e-3)
    assert "acidified" in set(shock)
    assert first(shock.loc[12:] == "normal") == 16.25


def test_under_frozen_inputs_the_forecast_counts_down_to_the_true_failure():
    run = truth("flow step")
    verdicts = monitor_digester(PLANT, run, estimate=estimate_biomass(PLANT, run, smoothing=0))
    days_left = verdicts.loc[10:15, "days_left"]
    assert set(days_left + days_left.index) == {15.25}  # The first look after the washout at 15.20.


@pytest.mark.slow
def test_noise_hardly_moves_the_warnings_and_raises_no_false_alarm():
    for seed in range(10):
        ramp = monitor_digester(PLANT, noisy("flow ramp", seed))
        assert first(ramp["margin_warning"]) == approx(33.25, abs=0.25)
        assert first(ramp["forecast_warning"]) == approx(40.75, abs=0.25)
        routine = monitor_digester(PLANT, noisy("routine", seed))
        assert set(routine["regime"]) == {"normal"}
        assert not routine[["margin_warning", "forecast_warning"]].any(axis=None)


def test_a_verdict_does_not_depend_on_later_rows():
    data = noisy("rich ramp", 0)
    data.iloc[1::3, 3:] = np.nan
    pd.testing.assert_frame_equal(
        monitor_digester(PLANT, data.loc[:27]), monitor_digester(PLANT, data).loc[:27]
    )


@pytest.mark.slow
def test_time_stamps_the_actuated_model_and_another_observer_give_the_same_warning():
    data = noisy("flow ramp", 0).iloc[::25]
    stamped = data.set_axis(pd.date_range("2024-01-01", periods=len(data), freq="6h"))
    ekf = wwtp.observers.ekf(PLANT, data, measurement_sd=NOISE)
    for verdicts in (
        monitor_digester(PLANT, stamped),
        monitor_digester(digester(actuated=True), data),
        monitor_digester(PLANT, data, estimate=ekf),
    ):
        assert np.argmax(verdicts["forecast_warning"]) / 4 == approx(40.75, abs=0.5)


def test_no_feed_means_no_margin():
    data = truth("routine").loc[:1].assign(S_in=0.0)
    assert monitor_digester(PLANT, data)["margin_warning"].all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"every": 0}, "every is 0"),
        ({"horizon": -1}, "horizon is -1"),
        ({"thresholds": {"acid": 1}}, "Did you mean 'acidified'"),
        ({"estimate": "ekf"}, "not an Estimate"),
    ],
)
def test_bad_input_is_explained(options, message):
    with pytest.raises(WwtpError, match=message):
        monitor_digester(PLANT, truth("routine").loc[:1], **options)


def test_an_estimate_of_other_data_is_refused():
    run = truth("routine")
    with pytest.raises(WwtpError, match="different times"):
        monitor_digester(PLANT, run.loc[:1], estimate=estimate_biomass(PLANT, run.loc[:2]))
