import dataclasses

import numpy as np
import pandas as pd
import pytest
import sympy as sp

import wwtp
from wwtp.softsensor import Settings, State
from wwtp.softsensor._excitation import input_variation, revealing_inputs
from wwtp.softsensor._tuning.hyperparameters import window

T, loss, power, gain, room = sp.symbols("T loss power gain room")
# A heated vessel, unlike the book's plants. Only a change of the power can tell its gain from a loss.
VESSEL = wwtp.Model(
    {T: gain * power - loss - 2 * (T - room), loss: 0},
    {power: 10.0, room: 20.0},
    {gain: 5.0},
    {T: 30, loss: 30},
    units={loss: "K/h"},
    time_unit="h",
    uncertain=[gain],
    process_sd={T: 0.05, loss: 0.3},
    plausible={loss: (0, 100)},
)
HOURS = np.arange(900) / 12


def record(swing, plant=VESSEL, **inputs):
    inputs = {"power": 10 + 10 * swing * np.sign(np.sin(HOURS)), **inputs}
    truth = wwtp.simulate(plant, HOURS, inputs, process_sd=VESSEL.process_sd, seed=0)
    return truth, wwtp.measure(plant, truth, {"T": 0.02}, seed=0)[["power", "T"]].assign(room=20.0)


@pytest.mark.slow
def test_the_summary_gives_the_last_value_its_band_its_status_and_one_step():
    result = wwtp.estimate(VESSEL, record(0.4)[1])
    value, band = result.states["loss"].iloc[-1], 1.96 * result.sd["loss"].iloc[-1]
    assert result.verdict.quantities.loc["loss"].tolist() == [value, band, "K/h", "determined", True]
    opening, quantity, step = str(result.verdict).partition("\n\n")[0].splitlines()
    assert opening.endswith("rely on these estimates if the model holds.")
    shown_value, shown_band = map(float, quantity.removeprefix("loss = ").partition(" K/h")[0].split("±"))
    assert (shown_value, shown_band) == pytest.approx((value, band), abs=band / 20)
    assert step == f"Next: {result.verdict.next_step}."


@pytest.mark.slow
def test_only_the_rows_that_were_tuned_on_can_determine_a_level_even_in_later_runs():
    data = record(np.where(HOURS < 25, 0.1, 0.4))[1]
    quiet, varied = (wwtp.estimate(VESSEL, data, tune_until=end) for end in (24, 70))
    assert quiet.verdict.doubts == (
        "the record does not determine the level of loss: power varied by only ±10 % in the tuning period",
    )
    assert "rely on the pattern, but not on the level" in quiet.verdict.summary
    for first, status in (quiet, "pattern only"), (varied, "determined"):
        settings = Settings.from_toml(first.settings.to_toml())
        start = wwtp.estimate(VESSEL, data.iloc[:200], settings)
        later = wwtp.estimate(VESSEL, data, resume=State.from_json(start.end_state.to_json()))
        assert {each.verdict.quantities.loc["loss", "status"] for each in (first, start, later)} == {status}


@pytest.mark.slow
def test_a_parameter_from_outside_or_a_reference_needs_no_variation():
    truth, data = record(0.0)
    known = wwtp.estimate(VESSEL, data, parameters={"gain": 5}, parameter_sd={"gain": 0.1})
    for verdict in known.verdict, wwtp.estimate(VESSEL, data, known.settings).verdict:
        assert verdict.quantities.loc["loss", "status"] == "determined"
    checked = wwtp.estimate(VESSEL, data, reference=truth["loss"]).verdict
    assert checked.quantities.loc["loss", "status"] == "checked"


def test_a_level_needs_a_changing_input_only_if_no_steady_state_shows_it():
    point = np.array([30.0, 30.0]), np.array([10.0, 20.0])
    assert revealing_inputs(VESSEL, ["T"], ["gain"], ["loss"], *point) == {"loss": ["power", "room"]}
    assert revealing_inputs(VESSEL, ["loss"], ["gain"], ["T"], *point) == {"T": ["power", "room"]}
    # With the heater off, its gain does not matter.
    assert revealing_inputs(VESSEL, ["T"], ["gain"], ["loss"], point[0], np.array([0.0, 45.0])) == {}


@pytest.mark.parametrize(
    ("low", "rows", "expected"),
    [(5, 4, 0.25), (5, 2, 0), (9, 4, 0.05), (6, 50, 0.25), (6, 40, 0.25), (10, 4, 0)],
)
def test_short_deep_dips_count_as_variation_if_the_rows_resolve_them(low, rows, expected):
    table = pd.DataFrame({"power": np.where(np.arange(1000) % 100 < rows, low, 10.0)})
    assert input_variation(VESSEL, table) == {"power": expected, "room": 0}


@pytest.mark.parametrize(
    ("step", "hours", "tuned_hours"), [("3s", 72, 24), ("3s", 25, 24), ("3s", 18, 12), ("15min", 27, 18)]
)
def test_a_fast_export_is_tuned_on_a_whole_day(step, hours, tuned_hours):
    index = pd.date_range("2025-01-01", freq=step, periods=pd.Timedelta(hours=hours) // pd.Timedelta(step))
    span = window(VESSEL, index, None, {}) * pd.Timedelta(step)
    assert span / pd.Timedelta("1h") == pytest.approx(tuned_hours, rel=1e-4)


@pytest.mark.slow
def test_an_estimate_outside_its_plausible_range_is_a_warning():
    data = record(0.4, VESSEL.with_values(gain=20, loss=180))[1]
    for plant in VESSEL.with_values(gain=20), VESSEL.with_values(gain=20).with_unknown("gain"):
        verdict = wwtp.estimate(plant, data, initial={"loss": 180}).verdict
        assert "outside its plausible range of 0 to 100" in verdict.doubts[0]
        assert not verdict.quantities["reliable"].any()


@pytest.mark.slow
def test_a_parameter_that_changes_halfway_gets_an_interval_that_covers_both_values():
    changing = VESSEL.with_input("gain")
    steady, moved = (
        wwtp.estimate(VESSEL, record(0.4, changing, gain=np.where(HOURS < 37.5, 5, late))[1], tune_until=75)
        for late in (5, 6)
    )
    value, sd = moved.settings.parameters["gain"], moved.settings.parameter_sd["gain"]
    assert value - 1.96 * sd < 5 and value + 1.96 * sd > 6 and sd < 0.7
    assert steady.settings.parameter_sd["gain"] < 0.02
    assert ["halves" in str(each.verdict) for each in (steady, moved)] == [False, True]


@pytest.mark.slow
def test_a_probe_that_drifts_after_the_tuning_is_noticed():
    tank, hours = wwtp.plants.aeration_tank(alpha=0.008, OUR=35), np.arange(2000) / 12
    truth = wwtp.simulate(
        tank, hours, {"air": 700 + 200 * np.sign(np.sin(hours))}, process_sd={"OUR": 0.3}, seed=0
    )
    data = wwtp.measure(tank, truth, {"DO": 0.03}, seed=0)
    drift = 1.5 * np.clip(hours / 50 - 1.2, 0, 1)
    known = {"parameters": {"through_flow": 0}, "tune_until": 60}
    sound, drifted = (wwtp.estimate(tank, data.assign(DO=data["DO"] + k * drift), **known) for k in (0, 1))
    assert sound.verdict.doubts == ()
    assert drifted.states["OUR"].iloc[-300:].mean() < 0.8 * truth["OUR"].iloc[-300:].mean()
    assert "would raise it by" in drifted.verdict.doubts[0] and "drifted" in drifted.verdict.next_step


def test_a_model_names_what_it_is_meant_to_estimate():
    y = sp.Symbol("y")
    plant = wwtp.Model(VESSEL.rates, VESSEL.inputs, VESSEL.parameters, outputs={y: 2 * loss}, targets=[y])
    result = wwtp.estimate(plant, record(0.4)[1], tune=False)
    assert result.verdict.quantities["value"].to_dict() == {"y": 2 * result.states["loss"].iloc[-1]}
    assert plant.with_unknown("gain").targets == ("y", "gain")
    for wrong in {"targets": ["z"]}, {"plausible": {"z": (0, 1)}}, {"plausible": {"T": (1, 0)}}:
        with pytest.raises(wwtp.WwtpError, match=r"Unknown|low < high"):
            wwtp.Model(VESSEL.rates, VESSEL.inputs, VESSEL.parameters, **wrong)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*cannot be told apart")
@pytest.mark.parametrize(("swing", "status"), [(0.0, "pattern only"), (0.4, "determined")])
def test_an_unknown_parameter_needs_variation_like_a_fitted_one(swing, status):
    verdict = wwtp.estimate(VESSEL, record(swing)[1], unknown=["gain"]).verdict
    assert verdict.quantities.loc["loss", "status"] == status


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The ensemble may have collapsed")
@pytest.mark.parametrize("observer", ["ekf", "enkf"])
def test_what_the_sensors_cannot_see_or_separate_is_not_determined(observer):
    x, a, b, c, d, twice = sp.symbols("x a b c d twice")
    rates, start = {x: a + b - x, a: 0, b: 0, c: 0, d: x - d}, {x: 4, a: 2, b: 2, c: 1, d: 4}
    plant = wwtp.Model(rates, initial=start, outputs={twice: 2 * c}, targets=[a, c, d, twice])
    data = wwtp.simulate(plant, HOURS, measurement_sd={"x": 0.1}, seed=0)[["x"]]
    table = wwtp.estimate(plant, data, observer=observer, tune=False).verdict.quantities
    assert list(table.index[table["status"] == "determined"]) == ["d"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "reason", "step"),
    [
        ({"average": "1h"}, "more than the plant's time constant", "average over steps shorter than"),
        ({"data": record(0.4)[1][["T"]]}, "power has no column", "map a column to power"),
        ({"parameters": {"gain": 5}, "parameter_sd": {"gain": 3}}, "its band is typically", "measure loss"),
    ],
)
def test_other_reasons_for_an_unknown_level_come_with_their_remedies(change, reason, step):
    verdict = wwtp.estimate(VESSEL, **{"data": record(0.4)[1]} | change).verdict
    assert reason in verdict.doubts[0] and verdict.next_step.startswith(step)


@pytest.mark.slow
def test_older_settings_cannot_vouch_for_a_level_but_raise_no_new_warning():
    data = record(0.4)[1]
    older = dataclasses.replace(wwtp.estimate(VESSEL, data).settings, fitted=(), input_variation={})
    verdict = wwtp.estimate(VESSEL, data, older).verdict
    assert (verdict.doubts, verdict.next_step) == ((), "retune once")
    assert verdict.quantities.loc["loss", "status"] == "pattern only"
    assert wwtp.estimate(VESSEL, data, older, retune=True).verdict.quantities.loc["loss", "reliable"]


def test_variation_is_counted_from_the_low_end_of_a_plausible_range():
    plant = wwtp.Model(VESSEL.rates, VESSEL.inputs, VESSEL.parameters, plausible={room: (273, 313)})
    assert input_variation(plant, pd.DataFrame({"room": [288.0, 298.0] * 50}))["room"] == 5 / 20


@pytest.mark.slow
def test_samples_determine_a_level_under_a_steady_input_even_on_a_day_without_one():
    truth, data = record(0.0)
    first = wwtp.estimate(VESSEL, data.assign(loss=truth["loss"].iloc[:800:40]).iloc[:800])
    later = wwtp.estimate(VESSEL, data.iloc[800:], resume=first.end_state)
    assert {each.verdict.quantities.loc["loss", "status"] for each in (first, later)} == {"determined"}


@pytest.mark.slow
@pytest.mark.parametrize(("swing", "status"), [(0.0, "pattern only"), (0.4, "determined")])
def test_a_gain_that_the_model_writes_as_a_state_is_judged_by_the_variation(swing, status):
    plant = wwtp.Model(VESSEL.rates | {gain: 0}, VESSEL.inputs, initial=VESSEL.initial | {"gain": 5})
    result = wwtp.estimate(plant, record(swing)[1])
    assert result.settings.input_variation["power"] == swing
    assert result.verdict.quantities.loc["loss", "status"] == status
