import numpy as np
import pandas as pd
import pytest
import sympy as sp

import wwtp
from wwtp.softsensor import State

x, load, u, k, offset, used = sp.symbols("x load u k offset used")
# No forecast of x can tell the offset from the load. Only a reference can.
PLANT = wwtp.Model(
    {x: u - k * x - used + offset, load: 0},
    {u: 10.0},
    {k: 1.0, offset: 0.0},
    {x: 4, load: 3},
    outputs={used: 2 * load},
    time_unit="h",
    uncertain=[offset],
    parameter_sd={offset: 2.0},
    process_sd={x: 0.05, load: 0.2},
)
TIMES = pd.date_range("2025-01-01", periods=1500, freq="15min")
UNTIL = TIMES[700]


@pytest.fixture(scope="module")
def plant_record():
    true, flow = PLANT.with_values(offset=-1.5), 10 + np.random.default_rng(0).normal(size=1500).round()
    truth = wwtp.simulate(true, TIMES, {"u": flow}, process_sd=PLANT.process_sd, seed=1)
    read = wwtp.measure(true, truth, {"x": 0.05, "load": 0.03, "used": 0.06}, seed=1)
    return read[["u", "x"]], read[["load", "used"]]


@pytest.fixture(scope="module")
def calibrated(plant_record):
    data, probe = plant_record
    return wwtp.estimate(PLANT, data, reference=probe[["load"]], tune_until=UNTIL)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["load", "used"])
def test_a_reference_between_the_rows_fixes_what_no_forecast_can(plant_record, name):
    data, probe = plant_record
    between = probe[name].rolling(2).mean().shift(freq="-450s").iloc[1::5]
    blind, result = wwtp.estimate(PLANT, data), wwtp.estimate(PLANT, data, reference=between)
    # Without it, only the priors speak: that of the offset, and that of twice the first load.
    assert blind.settings.parameter_sd["offset"] == pytest.approx((2**-2 + 1.5**-2) ** -0.5, rel=0.02)
    assert blind.sd["load"].median() == pytest.approx(blind.settings.parameter_sd["offset"] / 2, rel=0.05)
    assert result.plant.parameters["offset"] == pytest.approx(-1.5, abs=0.1)
    assert result.sd["load"].median() < 0.2 and result.states.index.equals(data.index)
    assert result.verdict.reference.loc[name, ["scored", "held_out"]].tolist() == [100, True]
    assert list(result.readings) == ["x"]


def test_later_reference_readings_change_no_estimate(plant_record, calibrated):
    data, probe = plant_record
    early, later = probe[["load"]].loc[:UNTIL], probe[["load"]].iloc[701:]
    for rest in (later.iloc[:0], later * 0 + 7, (later * 2).shift(freq="7min")):
        other = wwtp.estimate(PLANT, data, reference=pd.concat([early, rest]), tune_until=UNTIL)
        assert other.settings == calibrated.settings
        pd.testing.assert_frame_equal(
            other.table(details=True), calibrated.table(details=True), check_exact=True
        )
    assert "the band of load is too narrow to cover its reference readings" in other.verdict.doubts


def test_the_filter_sees_none_of_them_even_while_samples_are_rehearsed(plant_record):
    data, probe = plant_record
    data = data.assign(load=probe["load"].iloc[720::24])
    result = wwtp.estimate(PLANT, data, reference=probe["load"], tune_until=UNTIL)
    pd.testing.assert_frame_equal(
        wwtp.estimate(PLANT, data, result.settings).table(), result.table(), check_exact=True
    )
    assert result.verdict.reference.loc["load", ["scored", "left_out"]].tolist() == [799 - 33, 33]
    assert "the last sample" in result.verdict.rivals.index


def test_the_scores_are_those_of_the_later_readings(plant_record, calibrated):
    probe = plant_record[1]["load"]
    errors, row = (calibrated.states["load"] - probe).iloc[701:], calibrated.verdict.reference.loc["load"]
    band = 1.96 * np.hypot(calibrated.sd["load"].iloc[701:], calibrated.settings.reference_sd["load"])
    expected = [(errors**2).mean() ** 0.5, errors.abs().mean(), errors.mean(), (errors.abs() <= band).mean()]
    assert row[["error", "absolute_error", "bias", "coverage"]].tolist() == pytest.approx(expected)
    mean = ((probe.iloc[701:] - probe.iloc[:701].mean()) ** 2).mean() ** 0.5
    assert calibrated.verdict.rivals.loc["the mean", "load"] == pytest.approx(mean)
    assert row.rival_error == calibrated.verdict.rivals["load"].min()
    assert 0.9 < row.coverage < 0.99


def test_good_forecasts_do_not_excuse_an_estimate_that_loses_to_a_rival(plant_record):
    data, _ = plant_record
    daily = pd.Series(3 + np.sin(np.arange(1500) * 2 * np.pi / 96), TIMES, name="load")
    verdict = wwtp.estimate(PLANT, data, reference=daily, tune=False, tune_until=None).verdict
    assert verdict.sensors.loc["x", "wins"]
    row = verdict.reference.loc["load"]
    assert f"{row.error / row.rival_error:.3g} times that of the daily profile" in verdict.summary
    assert verdict.quantities.loc["load", ["status", "reliable"]].tolist() == ["checked", False]


def test_a_reference_that_is_all_tuned_on_proves_nothing(plant_record):
    data, probe = plant_record
    verdict = wwtp.estimate(PLANT, data, reference=probe["load"].loc[:UNTIL], tune_until=UNTIL).verdict
    assert verdict.doubts == ("too few readings of load come after the tuning to test it",)


def test_a_resumed_run_is_scored_on_its_own_rows(plant_record, calibrated):
    data, probe = plant_record
    state = State.from_json(wwtp.estimate(PLANT, data.loc[:UNTIL], calibrated.settings).end_state.to_json())
    row = wwtp.estimate(PLANT, data, resume=state, reference=probe["load"]).verdict.reference.loc["load"]
    assert row.error == pytest.approx(calibrated.verdict.reference.loc["load", "error"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda probe: probe.iloc[:9], "too few readings of load: 9 usable"),
        (lambda probe: probe.iloc[695:], "6 usable up to 2025-01-08 07:00:00.* a later end of tuning"),
        (lambda probe: probe.shift(freq="400D"), "no reading within the record"),
        (lambda probe: probe * np.nan, "no reading of load"),
        (lambda probe: probe * 0, "too few readings"),
        (lambda probe: probe.iloc[:0], "has no readings"),
        (lambda probe: [1, 2], "Give a DataFrame"),
        (lambda probe: probe.rename(columns={"load": "lode"}), "Did you mean 'load'"),
        (lambda probe: probe.rename(columns={"load": "x"}), "must be hidden from the filter"),
        (lambda probe: probe.tz_localize("UTC"), "Use the same kind of time"),
    ],
)
def test_a_reference_that_cannot_serve_is_refused(plant_record, change, message):
    data, probe = plant_record
    with pytest.raises(wwtp.WwtpError, match=message):
        wwtp.estimate(PLANT, data, reference=change(probe[["load"]]), tune_until=UNTIL)
