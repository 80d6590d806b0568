import re

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy.optimize import minimize

import wwtp


def test_it_finds_the_maximum_that_scipy_finds_for_the_plain_ekf(lag, lag_record):
    _, data = lag_record(rows=1500, k=0.6)
    given = {"process_sd": {"x": 0.1, "w": 0.2}, "adaptation": 0, "outlier_limit": np.inf, "between": "hold"}
    result = wwtp.estimate(lag, data, tune=["k"], tune_until=data.index[-1], **given)

    def misfit(logarithms):
        k, load, sensor = np.exp(logarithms)
        noise = {"process_sd": given["process_sd"] | {"z": load}, "measurement_sd": {"x": sensor}}
        return -wwtp.observers.ekf(lag.with_values(k=k), data, **noise).loglik

    best = minimize(misfit, np.log([0.6, 0.3, 0.1]), method="L-BFGS-B", options={"eps": 1e-4, "maxiter": 12})
    settings = result.settings
    found = [settings.parameters["k"], settings.process_sd["z"], settings.measurement_sd["x"]]
    assert found == pytest.approx(np.exp(best.x), rel=0.04)
    assert found == pytest.approx([0.6, 0.3, 0.1], rel=0.15)
    assert result.loglik > -best.fun - 1
    assert settings.process_sd["x"] == 0.1


@pytest.mark.parametrize("between", ["hold", "linear"])
def test_it_finds_how_the_inputs_moved(lag, lag_record, between):
    assert wwtp.estimate(lag, lag_record(between=between)[1]).settings.between == between


def test_it_never_looks_past_the_end_of_tuning(lag, lag_record):
    _, data = lag_record()
    other = data.copy()
    other.loc[100.1:, "x"] = 0.01 * np.random.default_rng(0).normal(size=199)
    first, second = (wwtp.estimate(lag, each, tune=["k"], tune_until=100) for each in (data, other))
    assert first.settings == second.settings
    assert first.verdict.sensors.loc["x", ["scored", "held_out"]].tolist() == [199, True]


def test_a_results_settings_repeat_it_without_tuning(lag, lag_record):
    _, data = lag_record()
    first = wwtp.estimate(lag, data, tune=["k"])
    stages = set()
    again = wwtp.estimate(lag, data, first.settings, progress=lambda stage, _: stages.add(stage))
    pd.testing.assert_frame_equal(again.table(), first.table(), check_exact=True)
    assert stages == {"filtering", "judging", "widening the bands"}


def test_retuning_starts_from_given_values_and_moves_them(lag, known, lag_record):
    result = wwtp.estimate(lag, lag_record()[1], known, measurement_sd={"x": 1.0}, retune=True)
    assert result.settings.measurement_sd["x"] == pytest.approx(0.1, rel=0.25)


@pytest.mark.slow
def test_the_uncertain_parameters_are_found_and_reported_with_their_errors():
    times, model = np.arange(1500) / 12, wwtp.plants.aeration_tank()
    air = {"air": 900 + 300 * np.random.default_rng(0).uniform(-1, 1, len(times))}
    truth = wwtp.simulate(model.with_values(alpha=0.009), times, air, process_sd={"OUR": 1.0}, seed=0)
    result = wwtp.estimate(model, wwtp.measure(model, truth, {"DO": 0.03}, seed=0))
    assert result.plant.parameters["alpha"] == pytest.approx(0.009, rel=0.05)
    assert result.plant.parameters["exponent"] == pytest.approx(0.65, rel=0.05)
    assert (result.states["OUR"] / truth["OUR"]).median() == pytest.approx(1, abs=0.05)
    assert any(
        re.match(r"Fitted parameters: alpha = .* \(sd \d+ %\), exponent", note)
        for note in result.verdict.notes
    )


def test_a_parameter_that_the_record_cannot_show_is_named(lag):
    data = pd.DataFrame({"w": np.random.default_rng(0).normal(size=200)}, np.arange(200.0))
    notes = wwtp.estimate(lag, data, tune=["k"]).verdict.notes
    assert "The record does not determine these parameters, so check them yourself: k = 1." in notes


def test_the_result_does_not_depend_on_units():
    x, k = sp.symbols("x k")
    readings = (
        5 + np.cumsum(np.random.default_rng(0).normal(size=300)) / 30 + np.sin(np.arange(300) ** 2) / 10
    )

    def run(size, pace):
        plant = wwtp.Model({x: -k * x}, parameters={k: 0.001 / pace}, initial={x: 5 * size})
        data = pd.DataFrame({"x": readings * size}, np.arange(300.0) * pace)
        return wwtp.estimate(plant, data).table().to_numpy() / size

    np.testing.assert_allclose(run(1e-6, 3600), run(1, 1), rtol=1e-3)


@pytest.mark.parametrize("rows", [1, 2, 9])
def test_a_very_short_record_runs_untuned_and_says_so(lag, lag_record, rows):
    result = wwtp.estimate(lag, lag_record(rows=10)[1].iloc[:rows])
    assert np.isfinite(result.table()).all(axis=None)
    assert "Nothing was tuned" in str(result.verdict)
    assert result.verdict.doubts[0] == "there are too few readings to check the forecasts"


def test_unknowns_that_cannot_be_told_apart_are_warned_of_once():
    plant = wwtp.plants.aeration_tank()
    data = wwtp.measure(plant, wwtp.simulate(plant, np.arange(100) / 10), {"DO": 0.05}, seed=0)
    with pytest.warns(wwtp.WwtpWarning, match="cannot be told apart") as caught:
        wwtp.estimate(plant, data, unknown=["alpha"])
    assert len(caught) == 1
