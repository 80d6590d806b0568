import numpy as np
import pandas as pd
import pytest
import sympy as sp

import wwtp

x, z, u, k, probe, ripple, trend, reading = sp.symbols("x z u k probe ripple trend reading")
PLAIN = wwtp.Model({x: z + u - k * x, z: 0}, {u: 0.0}, {k: 1.0}, initial_sd={x: 1, z: 1}, uncertain=[k])
NOISE = {"x": 0.05, "z": 0.1}
SENSOR = {
    "lag": {"x": 0.2},
    "ripple_sd": {"x": 0.1},
    "ripple_time": {"x": 0.15},
    "measurement_sd": {"x": 0.02},
}


def by_hand(trend_sd):
    rates = {x: z + u - x, z: trend, probe: (x - probe) / 0.2, ripple: -ripple / 0.15, trend: -trend / 2}
    noise = NOISE | {"ripple": 0.1 * (2 / 0.15) ** 0.5, "trend": trend_sd}
    return wwtp.Model(rates, {u: 0.0}, outputs={reading: probe + ripple}, process_sd=noise)


def record(rows=3000, trend_sd=0.0):
    plant, steps = by_hand(trend_sd), np.repeat(np.random.default_rng(0).normal(size=rows // 50), 50)
    truth = wwtp.simulate(plant, np.arange(rows) / 25, {"u": steps}, process_sd=plant.process_sd, seed=0)
    return truth, wwtp.measure(plant, truth, {"reading": 0.02}, seed=0).rename(columns={"reading": "x"})


def test_the_added_states_are_those_of_the_model_written_by_hand():
    _, data = record(600, trend_sd=0.3)
    options = {"tune": False, "adaptation": 0, "outlier_limit": np.inf, "process_sd": NOISE}
    ours = wwtp.estimate(PLAIN, data, **SENSOR, **options, trend_sd={"z": 0.3}, trend_time={"z": 2})
    theirs = wwtp.observers.ekf(
        by_hand(0.3), data.rename(columns={"x": "reading"}), measurement_sd={"reading": 0.02}
    )
    for table in ("states", "sd"):
        expected = getattr(theirs, table)[["x", "z"]].iloc[300:]
        np.testing.assert_allclose(getattr(ours, table).iloc[300:], expected, atol=2e-3)


@pytest.mark.slow
def test_tuning_finds_a_lag_and_a_ripple_that_the_model_does_not_state():
    truth, data = record()
    found, without = (
        wwtp.estimate(PLAIN, data, **each) for each in ({}, {"lag": {"x": 0}, "ripple_sd": {"x": 0}})
    )
    for table in ("lag", "ripple_sd", "ripple_time"):
        assert getattr(found.settings, table) == pytest.approx(SENSOR[table], rel=0.3)
    assert found.plant.parameters["k"] == pytest.approx(1, abs=3 * found.settings.parameter_sd["k"])
    errors = [(each.states["x"] - truth["x"]).std() for each in (found, without)]
    assert errors[0] < 0.6 * errors[1]
    assert any(note.startswith("The sensor of x has a lag of") for note in found.verdict.notes)


@pytest.mark.parametrize("seed", range(3))
def test_a_sensor_with_white_noise_gets_neither(lag, lag_record, seed):
    settings = wwtp.estimate(lag, lag_record(rows=1500, seed=seed)[1]).settings
    assert settings.lag == settings.ripple_sd == {}


def test_a_spike_goes_into_the_ripple_and_a_true_jump_is_still_believed():
    _, data = record(600)
    options = SENSOR | {"tune": False, "process_sd": NOISE}
    clean, rows = wwtp.estimate(PLAIN, data, **options).states, np.arange(600)
    spiked, moved = (
        wwtp.estimate(PLAIN, data.assign(x=data["x"] + 20 * fault), **options).states - clean
        for fault in (rows == 300, rows >= 300)
    )
    assert spiked.abs().max(axis=None) < 0.5
    flags = wwtp.estimate(PLAIN, data.assign(x=data["x"] + 20 * (rows == 300)), **options).flags["x"]
    assert list(rows[flags == "outlier"]) == [300]
    assert (moved["x"].iloc[450:] - 20).abs().max() < 1


def test_a_probe_that_turns_noisy_is_not_taken_for_a_restless_plant():
    truth, data = record()
    data["x"] += 0.5 * np.random.default_rng(1).normal(size=3000) * (np.arange(3000) > 1000)
    ekf, ukf = (
        wwtp.estimate(PLAIN, data, **SENSOR, tune=False, process_sd=NOISE, observer=name)
        for name in ("ekf", "ukf")
    )
    # The unscented filter scales all noises alike.
    errors = [each.innovations["x"].iloc[1500:].std() for each in (ekf, ukf)]
    assert 0.5 < errors[0] < 0.6 < errors[1]
    assert (ekf.states["z"] - truth["z"]).iloc[1500:].std() < (ukf.states["z"] - truth["z"]).iloc[1500:].std()


def test_an_observer_that_cannot_model_them_runs_without_and_says_so():
    data = record(300)[1]
    settings = wwtp.estimate(PLAIN, data, **SENSOR, tune=False).settings
    with pytest.warns(wwtp.WwtpWarning, match="ignores the sensor lags"):
        result = wwtp.estimate(PLAIN, data, settings, observer="frozen-ekf")
    assert isinstance(result.sd, pd.DataFrame) and result.settings.lag == {}


def steady_product(**options):
    """With k u x = 6 at u = 3, x = 2 and k = 1, a probe that starts settled reads 6 throughout."""
    t = sp.Symbol("t")
    plant = wwtp.Model({x: 0}, {u: 1.0}, {k: 1.0}, {x: 2}, outputs={reading: k * u * x + t}, time=t)
    times = 5 + np.arange(60) * 1e-6
    data = pd.DataFrame({"u": 3.0, "reading": 11 + 1e-3 * np.sin(np.arange(60) ** 2)}, times)
    noise = {"measurement_sd": {"reading": 1e-3}, "process_sd": {"x": 0}, "adaptation": 0}
    return wwtp.estimate(
        plant.with_values(k=options.pop("k", 1)), data, lag={"reading": 1}, **noise, **options
    )


@pytest.mark.slow
def test_a_probe_starts_from_the_first_rows_inputs_and_time():
    np.testing.assert_allclose(steady_product(tune=False).states["x"], 2, atol=0.002)


@pytest.mark.slow
def test_a_probes_start_follows_a_parameter_that_is_tuned_or_uncertain():
    tuned = steady_product(k=1.2, tune=["k"], initial_sd={"x": 0})
    assert tuned.settings.parameters["k"] == pytest.approx(1, abs=0.002)
    # x = 6 / (k u), so 1 % in k is 1 % in x.
    held = steady_product(tune=False, parameter_sd={"k": 0.01})
    np.testing.assert_allclose(held.sd["x"], 0.02, rtol=0.03)
