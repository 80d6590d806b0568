import numpy as np
import pandas as pd
import pytest
import sympy as sp

import wwtp
from benchmarks import tanks
from wwtp.observers._fisher_scoring import Posterior, covariance_of, maximise
from wwtp.softsensor import State

x, z, u, a, b, y = sp.symbols("x z u a b y")
# At rest z = x − a − b u. So an error in a or b goes straight into z, and the forecasts never show it.
OFFSETS = wwtp.Model(
    {x: z + a + b * u - x, z: 0}, {u: 2.0}, {a: 1.0, b: 1.0}, {x: 9, z: 6}, outputs={y: a * u}
)
KNOWN = {"process_sd": {"x": 0.1, "z": 0.1}, "measurement_sd": {"x": 0.1}, "tune": False, "adaptation": 0}
STEADY = pd.DataFrame({"x": 9 + np.random.default_rng(0).normal(size=200) / 10}, np.arange(200.0))


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("correlation", [0, -0.9, 0.5])
def test_the_parameters_doubt_adds_what_the_closed_form_says(correlation, smooth):
    doubt = {"parameter_sd": {"a": 0.6, "b": 0.2}, "correlation": {"a": {"b": correlation}}}
    exact, wide = (wwtp.estimate(OFFSETS, STEADY, **KNOWN, **each, smooth=smooth) for each in ({}, doubt))
    added = 0.6**2 + 0.4**2 + 2 * correlation * 0.6 * 0.4
    np.testing.assert_allclose((wide.sd["z"] ** 2 - exact.sd["z"] ** 2).iloc[50:], added, rtol=0.01)
    np.testing.assert_allclose(wide.sd["x"].iloc[50:], exact.sd["x"].iloc[50:], rtol=0.01)
    np.testing.assert_allclose(wide.outputs_sd["y"], 0.6 * 2, rtol=1e-5)
    pd.testing.assert_frame_equal(wide.states, exact.states, check_exact=True)


def test_pinning_a_parameter_conditions_the_others_on_it():
    doubt = {"parameter_sd": {"a": 0.6, "b": 0.2}, "correlation": {"a": {"b": 0.8}}}
    settings = wwtp.estimate(OFFSETS, STEADY, **KNOWN, **doubt).settings
    pinned = wwtp.estimate(OFFSETS, STEADY, settings, parameters={"a": 1.0}).settings
    assert pinned.parameter_sd == pytest.approx({"b": 0.2 * 0.6}, rel=1e-5)
    with pytest.warns(wwtp.WwtpWarning, match="tuned with a = 1. Retune"):
        wwtp.estimate(OFFSETS, STEADY, settings, parameters={"a": 2.0})


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"parameter_sd": {"c": 1}}, "Unknown parameter 'c'"),
        (
            {"parameter_sd": {"a": 1}, "correlation": {"a": {"b": 0.5}}},
            "Unknown parameter with a parameter_sd",
        ),
        ({"lag": {"z": 1}}, "Unknown sensor 'z'"),
        ({"ripple_sd": {"x": 1}}, "no ripple_time"),
        ({"trend_sd": {"z": 1}}, "no trend_time"),
        ({"widening": {"x": 2}}, "from 0 to 1"),
    ],
)
def test_mistakes_are_named(given, message):
    with pytest.raises(wwtp.WwtpError, match=message):
        wwtp.estimate(OFFSETS, STEADY, **KNOWN, **given)


def test_the_covariance_is_that_of_repeated_fits_when_a_held_value_is_off_and_errors_last():
    random, terms = np.random.default_rng(0), np.array([np.linspace(0, 1, 600), np.ones(600)])
    fits, variances = [], []
    for _ in range(300):
        readings = random.normal(0, 0.2) * terms[0] + np.repeat(random.normal(size=60), 10)

        def forecasts(point, readings=readings):
            return np.array([readings - point @ terms, np.zeros(600)])

        wide = np.full(2, 100.0)
        point = maximise(Posterior(forecasts, wide, -wide, wide, np.inf), np.zeros(2), held=1)[0]
        covariance, _ = covariance_of(
            Posterior(forecasts, wide, -wide, wide, np.inf), point, np.array([[0.04]])
        )
        fits, variances = [*fits, point[1]], [*variances, covariance[1, 1]]
    assert np.mean(variances) == pytest.approx(1 / 60 + 0.04 / 4, rel=0.15)
    assert np.mean(variances) == pytest.approx(np.var(fits), rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "hard"), [(1, False), (3, False), (12, False), (26, False), (5, True), (8, True)]
)
def test_a_simulated_tank_is_covered_or_gets_a_warning(seed, hard):
    run = tanks.judge(seed, hard)
    assert run["covered"] or run["warned"]


@pytest.mark.slow
def test_a_well_excited_tank_passes_and_its_band_narrows_as_constants_are_pinned():
    tank, bands = tanks.simulated_tank(43), []
    for pins in ({}, {"K_DO": 0.25}, {"K_DO": 0.25, "DO_sat": 9, "through_flow": 0}):
        result = wwtp.estimate(wwtp.plants.aeration_tank(), tank.data, parameters=pins)
        band = 1.96 * result.outputs_sd["uptake"]
        assert result.verdict.doubts == ()
        assert (result.outputs["uptake"] / tank.uptake).median() == pytest.approx(1, abs=0.06)
        bands.append((band / tank.uptake).median())
    assert bands[0] > bands[1] > 2 * bands[2]


@pytest.mark.slow
def test_under_steady_air_the_level_is_doubted_and_a_step_is_named_even_from_the_settings():
    tank = wwtp.plants.aeration_tank()
    for seed in range(6):
        truth = wwtp.simulate(
            tank.with_values(alpha=0.01, OUR=45), np.arange(400) / 12, process_sd={"OUR": 1}, seed=seed
        )
        data = wwtp.measure(tank, truth, {"DO": 0.03}, seed=seed)
        result = wwtp.estimate(tank, data)
        for verdict in result.verdict, wwtp.estimate(tank, data, result.settings).verdict:
            assert verdict.doubts[0].startswith("the record does not determine the level of OUR")
            assert "steps of 50 % in the air flow" in verdict.next_step


def test_samples_that_keep_missing_widen_the_band_as_the_formula_says(lag, known, lag_record):
    truth, data = lag_record(rows=2000)
    missing = 3 * np.random.default_rng(0).normal(size=2000) * (np.arange(2000) > 1000)
    data["w"] = (truth["w"] + missing).iloc[::20]
    wide, plain = (wwtp.estimate(lag, data, known, tune=False, widening=w) for w in ({}, {"w": 0}))
    squares = ((plain.innovations / plain.innovation_sd)["w"].dropna() ** 2).clip(upper=16)
    means = pd.concat([pd.Series({-1.0: 1.0}), squares]).ewm(alpha=0.1, adjust=False).mean()
    factor = (2 * means.reindex(data.index, method="ffill") - 1).clip(lower=1) ** 0.5
    np.testing.assert_allclose(wide.sd[["w", "z"]], plain.sd[["w", "z"]].mul(factor, axis=0))
    pd.testing.assert_series_equal(wide.sd["x"], plain.sd["x"])
    assert factor.iloc[1200:].min() > 1.5
    assert any(note.startswith("Large forecast errors of w widened") for note in wide.verdict.notes)


@pytest.mark.slow
@pytest.mark.parametrize("observer", ["ekf", "ukf", "enkf"])
def test_a_resumed_run_has_the_bands_of_one_long_run_to_the_last_bit(lag, known, lag_record, observer):
    truth, data = lag_record(rows=200)
    data["z"] = truth["z"].iloc[::9] + 1
    data.iloc[99:101, 1] += 5
    dynamics = {"lag": {"x": 0.2}, "ripple_sd": {"x": 0.1}, "ripple_time": {"x": 0.5}, "adaptation": 0.1}
    dynamics |= {"trend_sd": {"z": 0.1}, "trend_time": {"z": 2}, "parameter_sd": {"k": 0.1}}
    long = wwtp.estimate(lag, data, known, tune=False, observer=observer, **dynamics)
    state = State.from_json(wwtp.estimate(lag, data.iloc[:105], long.settings).end_state.to_json())
    resumed = wwtp.estimate(lag, data.iloc[105:], resume=state)
    assert long.settings.widening == {"z": 0.1} and list(long.states) == ["x", "z", "w"]
    pd.testing.assert_frame_equal(resumed.table(), long.table().iloc[105:], check_exact=True)


@pytest.mark.slow
def test_a_fit_that_swaps_the_tank_with_its_probe_is_doubted():
    run = tanks.judge(50, True)
    assert run["ratio"] > 2 and "may have swapped them" in run["warnings"]


@pytest.mark.slow
@pytest.mark.parametrize("where", ["call", "settings", "model", "joint model", "initial_sd"])
def test_the_parameter_sd_of_an_unknown_is_its_prior(where):
    """With x known to be zero at first, x(1) = b. One reading of it is a scalar Bayesian update."""
    x, b = sp.symbols("x b")
    prior = {"parameter_sd": {"b": 3.0}}
    plant = wwtp.Model({x: b}, {}, {b: 1.0}, initial_sd={x: 0}, **(prior if where == "model" else {}))
    options = {
        "settings": {"settings": wwtp.softsensor.Settings(**prior)},
        "model": {},
        "initial_sd": {"parameter_sd": {"b": 9.0}, "initial_sd": {"b": 3.0}},
    }.get(where, prior) | ({} if where == "joint model" else {"unknown": ["b"]})
    plant = plant.with_unknown("b") if where == "joint model" else plant
    options |= {"measurement_sd": {"x": 4}, "process_sd": {"x": 0, "b": 0}, "adaptation": 0}
    data = pd.DataFrame({"x": [0.0, 6.0, np.nan]})
    found = wwtp.estimate(plant, data, tune=False, **options)
    np.testing.assert_allclose(found.sd["b"], [3, 2.4, 2.4])
    assert found.states["b"].iloc[-1] == pytest.approx(1 + 9 / 25 * 5)
    if where == "call":  # A job may repeat its options, even if its state has another prior.
        later = pd.DataFrame({"x": [9.0]}, [3.0])
        wwtp.estimate(plant, later, resume=found.end_state, unknown=["b"], parameter_sd={"b": 1.0})
