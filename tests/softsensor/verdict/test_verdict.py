import numpy as np
import pandas as pd
import pytest
import sympy as sp

import wwtp


def test_its_figures_are_those_of_the_forecasts(lag, known, lag_record):
    _, data = lag_record()
    data.iloc[100:120, 1] = np.nan
    result = wwtp.estimate(lag, data, known)
    errors, sd = result.innovations["x"].dropna().iloc[1:], result.innovation_sd["x"].dropna().iloc[1:]
    row = result.verdict.sensors.loc["x"]
    assert row.error == pytest.approx((errors**2).mean() ** 0.5)
    assert row.trivial_error == pytest.approx((data["x"].dropna().diff() ** 2).mean() ** 0.5)
    assert row.coverage == (errors.abs() <= 1.96 * sd).mean()
    assert row.absolute_ratio == pytest.approx(errors.abs().mean() / data["x"].dropna().diff().abs().mean())
    assert (row.readings, row.scored) == (580, 579)
    assert result.verdict.doubts == ()
    assert f"(ratio {row.ratio:.2f})" in " ".join(str(result.verdict).split())


def test_observability_is_not_mentioned_if_no_state_is_weakly_observable(lag, known, lag_record):
    truth, data = lag_record()
    verdict = wwtp.estimate(lag, data.assign(w=truth["w"]), known).verdict
    assert verdict.barely_seen == ()
    assert "observable" not in str(verdict)


@pytest.mark.parametrize(("factor", "fault"), [(0.4, "too narrow"), (3, "too wide")])
def test_wrong_noise_levels_are_caught(lag, known, lag_record, factor, fault):
    wrong = {
        name: {k: factor * v for k, v in getattr(known, name).items()}
        for name in ("process_sd", "measurement_sd")
    }
    verdict = wwtp.estimate(lag, lag_record()[1], known, **wrong).verdict
    assert f"the error bars of x are {fault}" in verdict.doubts
    assert "do not rely" in str(verdict)


def test_a_model_that_loses_to_the_last_value_is_caught(lag, lag_record):
    _, data = lag_record()
    verdict = wwtp.estimate(lag, data.assign(u=-data["u"])).verdict
    assert "the forecasts of x are no better than persistence" in verdict.summary


def test_the_summary_says_by_how_much_persistence_did_better(lag, known, lag_record):
    _, data = lag_record()
    data.iloc[-20:, 1] = data.iloc[-21, 1]
    verdict = wwtp.estimate(lag, data.assign(u=-data["u"]), known).verdict
    assert verdict.next_step == "inspect that probe"
    assert f"with {verdict.sensors.loc['x', 'ratio']:.2f} times its RMS error" in verdict.summary


def test_an_offset_that_tuning_hides_as_noise_is_caught(lag, lag_record):
    truth, data = lag_record(rows=1500)
    data["z"] = truth["z"].iloc[::50] + 2
    verdict = wwtp.estimate(lag, data).verdict
    assert verdict.sensors.loc["z", "coverage"] > 0.85
    assert any(doubt.startswith("the forecasts of z are too low by") for doubt in verdict.doubts)


@pytest.mark.parametrize("scale", [1.0, 0.3, 4.0])
def test_a_state_that_no_sensor_sees_is_named_whatever_the_noise_does(lag, known, lag_record, scale):
    verdict = wwtp.estimate(lag, lag_record()[1] * scale, known, adaptation=0.05).verdict
    assert verdict.barely_seen == ("w",)
    assert verdict.seen["w"] < 0.05
    assert "weakly observable, so they rely on the model: w." in str(verdict)


def test_the_share_seen_is_that_of_the_steady_deviations(lag, known, lag_record):
    result = wwtp.estimate(lag, lag_record()[1], known)
    alone = 0.3 / np.sqrt(2 * 0.05)
    assert result.verdict.seen["z"] == pytest.approx(1 - result.sd["z"].iloc[-1] / alone, abs=0.005)


def test_a_dead_probe_earns_no_trust(lag):
    verdict = wwtp.estimate(lag, pd.DataFrame({"x": 2.0}, np.arange(100.0))).verdict
    assert verdict.sensors.loc["x", "stuck"] == 99
    assert verdict.doubts[0] == "the sensor of x is stuck at 2 throughout"
    assert "x: 1 usable reading, too few" in str(verdict)


def test_a_dead_probe_is_a_doubt_beside_a_live_one(lag, known, lag_record):
    verdict = wwtp.estimate(lag, lag_record()[1].assign(w=0.5), known).verdict
    assert verdict.doubts == ("the sensor of w is stuck at 0.5 throughout",)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("missing", "gap"),
    [
        (slice(200, None), "49.75 and 149.75"),
        (slice(None, 100), "0.0 and 25.0"),
        (slice(100, 200), "24.75 and 50.0"),
        (slice(None, 2), None),
        (slice(100, 110), None),
        (np.arange(600) % 200 > 0, None),
    ],
)
def test_a_long_gap_in_an_input_is_named(lag, known, lag_record, missing, gap):
    _, data = lag_record()
    data.iloc[missing, data.columns.get_loc("u")] = np.nan
    result = wwtp.estimate(lag, data, known)
    named = [note for note in result.verdict.notes if "has no value" in note]
    assert named == ([f"u has no value between {gap}, so it is assumed there."] if gap else [])
    assert result.verdict.assumed == (("u",) if gap else ())
    filled = wwtp.estimate(lag, data.assign(u=data["u"].ffill().bfill()), known)
    pd.testing.assert_frame_equal(result.states, filled.states)


def test_swapped_columns_are_caught_though_the_filter_follows_them():
    wave = np.sin(np.arange(300) / 9)
    data = pd.DataFrame({"DO": 500 + 50 * wave, "air": 2 + wave / 5}, np.arange(300) / 12)
    for initial, caught in (({}, True), ({"DO": 500}, False)):
        verdict = wwtp.estimate(wwtp.plants.aeration_tank(), data, tune=False, initial=initial).verdict
        assert (
            any("DO starts near 524, where the model expects 2" in each for each in verdict.doubts) == caught
        )


def test_an_input_with_no_column_is_named(lag, known, lag_record):
    verdict = wwtp.estimate(lag, lag_record()[1][["x"]], known).verdict
    assert "These inputs have no column, and are taken as constant: u = 0." in verdict.notes
    assert verdict.assumed == ("u",)


def test_spikes_cannot_make_a_bad_model_look_good(lag, lag_record):
    _, data = lag_record()
    data.iloc[[450, 500, 550], 1] += 1000
    verdict = wwtp.estimate(lag, data.assign(u=-data["u"])).verdict
    assert verdict.sensors.loc["x", "ratio"] < 0.8
    assert "the forecasts of x are no better than persistence" in verdict.summary


def test_a_probe_that_is_still_stuck_is_a_doubt(lag, known, lag_record):
    _, data = lag_record()
    data.iloc[-20:, 1] = data.iloc[-21, 1]
    assert wwtp.estimate(lag, data, known).verdict.doubts == (
        "the sensor of x is stuck at the end of the record",
    )


def test_readings_in_the_wrong_unit_pin_a_state_to_its_bound():
    data = pd.DataFrame({"DO": 2000 + 300 * np.sin(np.arange(300) / 9), "air": 500.0}, np.arange(300) / 12)
    doubts = wwtp.estimate(wwtp.plants.aeration_tank(), data).verdict.doubts
    assert "the estimate of OUR is often held at its bound" in doubts


def test_a_record_of_march_is_not_drawn_as_april(lag, known, lag_record):
    from matplotlib import pyplot

    data = lag_record()[1].set_axis(pd.date_range("2025-03-03", "2025-03-31", periods=600))
    figure = wwtp.estimate(lag, data, known).plot(show=["x"])
    figure.draw_without_rendering()
    pyplot.close(figure)
    assert figure.axes[0].xaxis.get_offset_text().get_text() == "2025-Mar"


def test_a_forecast_within_chance_of_the_last_value_is_no_win():
    x = sp.Symbol("x")
    walk = np.cumsum(np.random.default_rng(2).normal(size=300))
    data = pd.DataFrame({"x": walk + 0.3 * np.random.default_rng(1).normal(size=300)}, np.arange(300.0))
    given = {"process_sd": {"x": 1}, "measurement_sd": {"x": 0.3}, "tune": False}
    verdict = wwtp.estimate(wwtp.Model({x: 0}), data, **given).verdict
    assert 0.98 < verdict.sensors.loc["x", "ratio"] < 1
    assert verdict.doubts == ("the forecasts of x are not significantly better than persistence",)


def test_a_fit_that_ends_at_its_bound_is_a_doubt_and_stays_one(lag, lag_record):
    bounded = wwtp.Model(lag.rates, lag.inputs, lag.parameters, bounds={"k": (0.8, 2)}, uncertain=["k"])
    data = lag_record(k=0.5)[1]
    result = wwtp.estimate(bounded, data)
    for verdict in result.verdict, wwtp.estimate(bounded, data, result.settings).verdict:
        assert "the fit of k ended at its bound, 0.8" in verdict.doubts
