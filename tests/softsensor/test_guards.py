import numpy as np
import pandas as pd
import pytest
import sympy as sp

import wwtp
from wwtp.softsensor import Settings


def test_with_its_guards_off_it_is_the_ekf():
    plant, noise = wwtp.plants.activated_sludge(), {"X": 0.5, "S": 0.5, "DO": 0.1, "Xr": 1.0}
    truth = wwtp.simulate(plant, np.arange(400) / 4, process_sd=noise, seed=1)
    data = wwtp.measure(plant, truth, {"S": 1.0, "DO": 0.1}, seed=1)
    given = {"process_sd": noise, "measurement_sd": {"S": 1.0, "DO": 0.1}}
    plain = wwtp.observers.ekf(plant, data, **given, keep_covariance=True)
    soft = wwtp.estimate(plant, data, **given, tune=False, adaptation=0, outlier_limit=np.inf)
    assert ((soft.states - plain.states).abs() / plain.sd).max(axis=None) < 0.02
    np.testing.assert_allclose(soft.sd, plain.sd, rtol=0.01)
    assert soft.loglik == pytest.approx(plain.loglik, abs=0.5)

    last = plain.states.iloc[-1]
    point = {plant.symbols[name]: value for name, value in {**last, **plant.parameters}.items()}
    jacobian = np.array(plant.jacobian(["mu"]).subs(point), dtype=float)[0]
    assert soft.outputs["mu"].iloc[-1] == pytest.approx(float(plant.outputs["mu"].subs(point)), rel=1e-3)
    assert soft.outputs_sd["mu"].iloc[-1] == pytest.approx(
        (jacobian @ plain.covariance[-1] @ jacobian) ** 0.5, 0.01
    )


def test_a_spike_is_flagged_and_barely_moves_the_estimate(lag, known, lag_record):
    _, data = lag_record()
    spiked = data.copy()
    spiked.loc[50.0, "x"] += 50
    clean, guarded = wwtp.estimate(lag, data, known), wwtp.estimate(lag, spiked, known)
    unguarded = wwtp.estimate(lag, spiked, known, outlier_limit=np.inf)
    assert list(guarded.flags.index[guarded.flags["x"] == "outlier"]) == [50.0]
    assert (guarded.states - clean.states).abs().max(axis=None) < 0.3
    assert (unguarded.states - clean.states).abs().max(axis=None) > 10
    assert guarded.innovation_sd.loc[50.0, "x"] == pytest.approx(clean.innovation_sd.loc[50.0, "x"])


def test_a_true_jump_is_believed_within_a_few_readings(lag, known, lag_record):
    _, data = lag_record()
    data.loc[50.0:, "x"] += 20
    result = wwtp.estimate(lag, data, known)
    assert (result.states["x"] - data["x"]).loc[54.0:].abs().max() < 0.6


def test_the_first_reading_is_believed_however_far_it_is_from_the_prior(lag, known, lag_record):
    result = wwtp.estimate(lag, lag_record()[1], known, initial={"x": 100}, initial_sd={"x": 1})
    assert abs(result.states["x"].iloc[0]) < 1.5


def test_bands_follow_a_change_in_the_noise(lag, known, lag_record):
    truth, data = lag_record(rows=2000)
    data["x"] = truth["x"] + (data["x"] - truth["x"]) * np.where(np.arange(2000) < 1000, 1, 5)

    def late_coverage(adaptation):
        result = wwtp.estimate(lag, data, known, adaptation=adaptation)
        return (result.innovations.abs() < 1.96 * result.innovation_sd)["x"].iloc[1100:].mean()

    assert late_coverage(0.0) < 0.6
    assert 0.9 < late_coverage(0.05) < 0.98


def test_a_stuck_probe_is_left_out_and_the_bands_widen(lag, known, lag_record):
    _, data = lag_record()
    data.loc[50.0:70.0, "x"] = data.loc[50.0, "x"]
    result = wwtp.estimate(lag, data, known)
    stuck = result.flags.index[result.flags["x"] == "stuck"]
    assert (stuck[0], stuck[-1], len(stuck)) == (51.5, 70.0, 75)
    assert result.sd.loc[70.0, "x"] > 5 * result.sd.loc[49.0, "x"]
    assert "left out 75 readings stuck at one value, from 51.5 to 70.0" in " ".join(result.verdict.notes)
    assert not (wwtp.estimate(lag, data, known, stuck_after={"x": 0}).flags == "stuck").any(axis=None)


def test_a_coarsely_rounded_probe_is_not_stuck(lag, known):
    times = np.arange(3000) / 60
    data = pd.DataFrame({"x": np.sin(times).round(1)}, times)
    assert (data["x"].diff() == 0).mean() > 0.8
    assert wwtp.estimate(lag, data, known).verdict.sensors.loc["x", "stuck"] == 0


def test_a_laboratory_value_copied_down_counts_once(lag, known, lag_record):
    _, data = lag_record()
    sparse = data.assign(x=data["x"].iloc[::50])
    once, copied = wwtp.estimate(lag, sparse, known), wwtp.estimate(lag, sparse.ffill(), known)
    pd.testing.assert_frame_equal(copied.states, once.states)


def test_a_laboratory_result_counts_at_its_own_time_between_rows(lag, known, lag_record):
    _, data = lag_record()
    data.loc[30.1, "w"] = 0.5
    result = wwtp.estimate(lag, data.sort_index(), known, measurement_sd={"w": 0.001})
    assert result.states.loc[:30.0, "w"].abs().max() == 0
    assert result.states.loc[31.0, "w"] == pytest.approx(0.5 * np.exp(-0.2 * 0.9), rel=1e-3)


def test_inputs_outside_their_bounds_are_mended_and_counted():
    data = pd.DataFrame({"DO": 2 + np.sin(np.arange(20)) / 10, "air": 500.0}, np.arange(20) / 12)
    faulty, mended = data.copy(), data.copy()
    faulty.iloc[[5, 9], 1], mended.iloc[5, 1] = [-0.3, -9999], 0.0
    with pytest.warns(wwtp.WwtpWarning) as caught:
        result = wwtp.estimate(wwtp.plants.aeration_tank(), faulty, tune=False)
    assert [str(each.message)[:22] for each in caught] == ["air: moved to the boun", "air: left out 1 value "]
    expected = wwtp.estimate(wwtp.plants.aeration_tank(), mended, tune=False)
    pd.testing.assert_frame_equal(result.states, expected.states)


def test_a_fault_code_among_the_readings_is_left_out_but_noise_below_zero_is_kept():
    data = pd.DataFrame({"DO": [-9999, 0.1, -0.05, 0.02], "air": 50.0}, np.arange(4) / 12)
    with pytest.warns(wwtp.WwtpWarning, match="DO: left out 1 value outside"):
        result = wwtp.estimate(wwtp.plants.aeration_tank(), data)
    np.testing.assert_array_equal(result.readings["DO"], [np.nan, 0.1, -0.05, 0.02])


def test_a_record_longer_than_one_stretch_has_no_seams(lag, known, lag_record, monkeypatch):
    _, data = lag_record()
    whole = wwtp.estimate(lag, data, known, adaptation=0.1)
    monkeypatch.setattr("wwtp.observers._passes._STRETCH", 333)
    stages = []
    pieces = wwtp.estimate(lag, data, known, adaptation=0.1, progress=lambda *report: stages.append(report))
    pd.testing.assert_frame_equal(pieces.table(details=True), whole.table(details=True), check_exact=True)
    assert pieces.loglik == pytest.approx(whole.loglik)
    assert sum(stage == "filtering" for stage, _ in stages) > 10 and stages == sorted(stages)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"proces_sd": {"x": 1}}, "Did you mean 'process_sd'"),
        ({"measurement_sd": {"x": 0}}, "must be positive"),
        ({"initial": {"y": 1}}, "Unknown state 'y'"),
        ({"parameters": {"K": 1}}, "Did you mean 'k'"),
        ({"stuck_after": {"x": 2.5}}, "whole number"),
        ({"adaptation": 2}, "from 0 to 0.5"),
        ({"observer": "kalman"}, "Unknown observer"),
        ({"observer": "luenberger"}, "needs poles"),
        ({"observer": "hinf", "smooth": True}, "cannot smooth.*use ekf"),
        ({"options": {"gamma": 3}}, "Unknown option of ekf"),
        ({"tune": ["x"]}, "Unknown parameter to tune"),
        ({"tune": ["k"], "unknown": ["k"]}, "both tuned and unknown"),
        ({"tune": ["k"], "parameters": {"k": 0}}, "k is 0"),
        ({"tune": False, "retune": True}, "tunes nothing"),
        ({"tune_until": 0.5}, "Only 3 rows"),
        ({"tune_until": "May"}, "Give a time like '7.25'"),
        ({"resume": "state.json"}, "from_json"),
    ],
)
def test_mistakes_are_named(lag, lag_record, arguments, message):
    with pytest.raises(wwtp.WwtpError, match=message):
        wwtp.estimate(lag, lag_record(rows=30)[1], **arguments)


def test_a_record_with_no_sensor_is_refused(lag, lag_record):
    with pytest.raises(wwtp.WwtpError, match="Nothing is measured"):
        wwtp.estimate(lag, lag_record(rows=30)[1].rename(columns={"x": "probe"}))


@pytest.mark.slow
def test_a_large_plant_with_corners_gets_the_ensemble_filter_or_a_warning(monkeypatch):
    monkeypatch.setattr("wwtp.softsensor._observer._MANY_STATES", 1)
    x, z = sp.symbols("x z")
    smooth, cornered = (wwtp.Model({x: 1 - x, z: inflow - z}) for inflow in (x, sp.Min(x, 2)))
    data = wwtp.simulate(smooth, range(8), measurement_sd={"z": 0.1}, seed=0)[["z"]]
    assert [wwtp.estimate(plant, data).method for plant in (smooth, cornered)] == ["EKF", "EnKF"]
    for asked in ({"observer": "ekf"}, {"smooth": True}, {"settings": Settings()}):
        with pytest.warns(wwtp.WwtpWarning, match="With 2 states and non-smooth.* enkf"):
            assert wwtp.estimate(cornered, data, **asked).settings.observer == "ekf"


def test_a_column_named_like_a_parameter_is_warned_of_once(lag, known, lag_record):
    with pytest.warns(wwtp.WwtpWarning, match="with_input") as caught:
        wwtp.estimate(lag, lag_record(rows=30)[1].assign(k=2.0), known)
    assert len(caught) == 1


@pytest.mark.parametrize("smooth", [False, True])
def test_an_output_with_no_value_has_no_deviation_and_is_announced(smooth):
    x, level, size = sp.symbols("x level size")
    plant = wwtp.Model({x: -x}, outputs={level: sp.log(x), size: 3 * x})
    data = pd.DataFrame({"x": [1.0, 0.5, -0.5, -1.0, 1.0]})
    given = {"process_sd": {"x": 1}, "measurement_sd": {"x": 0.01}, "tune": False, "smooth": smooth}
    with pytest.warns(wwtp.WwtpWarning, match="level has no finite value in 2 rows, first at 2"):
        table = wwtp.estimate(plant, data, **given).table()
    np.testing.assert_allclose(table["level_sd"], (table["x_sd"] / table["x"]).where(table["x"] > 0))
    np.testing.assert_allclose(table["size_sd"], 3 * table["x_sd"])


def test_an_output_with_no_slope_or_an_infinite_value_is_announced():
    x, root, ratio = sp.symbols("x root ratio")
    plant = wwtp.Model(
        {x: -x}, initial={x: 1}, outputs={root: sp.sqrt(x), ratio: 1 / x}, bounds={x: (0, None)}
    )
    data = pd.DataFrame({"x": [1.0, 0.5, -0.1, 0.5]})
    with pytest.warns(wwtp.WwtpWarning) as caught:
        table = wwtp.estimate(
            plant, data, process_sd={"x": 1}, measurement_sd={"x": 0.01}, tune=False
        ).table()
    said = " ".join(str(each.message) for each in caught)
    assert "ratio has no finite value in 1 row" in said and table[["ratio", "ratio_sd"]].iloc[2].isna().all()
    assert table["root"].iloc[2] == 0
    assert np.isfinite(table["root_sd"].iloc[2]) != ("root has no finite slope" in said)
