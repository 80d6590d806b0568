import dataclasses
import itertools

import numpy as np
import pandas as pd
import pytest

import wwtp
from wwtp.softsensor import State

CLOCKS = {
    "number": lambda hours: hours + 1000.1,
    "local": lambda hours: pd.Timestamp("2024-03-30 00:00:07") + pd.to_timedelta(hours, "h"),
    "zoned": lambda hours: pd.Timestamp("2024-03-30", tz="Europe/Madrid") + pd.to_timedelta(hours, "h"),
    "elapsed": lambda hours: pd.to_timedelta(hours, "h"),
}


@pytest.fixture
def rough(lag_record):
    """A sparse input, a laboratory, a jump, a stuck spell and empty rows."""
    truth, data = lag_record(rows=300)
    data = data.assign(u=data["u"].iloc[::7], z=truth["z"].iloc[5::40])
    data.iloc[98:103, 1] += 30
    data.iloc[196:215, 1] = 0.25
    data.iloc[148:152] = np.nan
    return data.set_axis(data.index / 3)


@pytest.fixture
def settings(known):
    sensors = {"measurement_sd": {"x": 0.1, "z": 0.05}, "stuck_after": {"x": 6, "z": 6}}
    return dataclasses.replace(known, between="linear", adaptation=0.1, **sensors)


def stored(result):
    return State.from_json(result.end_state.to_json())


@pytest.mark.slow
@pytest.mark.parametrize(("clock", "between"), [*((each, "linear") for each in CLOCKS), ("local", "hold")])
@pytest.mark.filterwarnings("error::wwtp.WwtpWarning")
def test_many_short_runs_equal_one_long_run_to_the_last_bit(lag, rough, settings, clock, between):
    data = rough.set_axis(CLOCKS[clock](rough.index))
    long = wwtp.estimate(lag, data, settings, between=between)
    assert {"outlier", "stuck"} <= set(long.flags["x"])
    results = [wwtp.estimate(lag, data.iloc[:50], settings, between=between)]
    for first, stop in itertools.pairwise([50, 51, 100, 150, 199, 210, 300]):
        results.append(wwtp.estimate(lag, data.iloc[first:stop], resume=stored(results[-1])))
    joined = pd.concat(result.table(details=True) for result in results)
    assert joined.index.has_duplicates == (between == "linear")
    joined = joined[~joined.index.duplicated(keep="last")]
    pd.testing.assert_frame_equal(joined, long.table(details=True), check_exact=True, check_index_type=False)


def test_a_late_laboratory_result_counts_at_the_time_of_its_sample(lag, rough, settings):
    early = rough.iloc[:140].copy()
    early.iloc[125, 2] = np.nan
    late = pd.concat([rough.iloc[[125], [2]], rough.iloc[140:]])
    resumed = wwtp.estimate(lag, late, resume=stored(wwtp.estimate(lag, early, settings)))
    long = wwtp.estimate(lag, rough, settings)
    pd.testing.assert_frame_equal(resumed.states, long.states.iloc[125:], check_exact=True)
    assert "15 rows from" in " ".join(resumed.verdict.notes)


def test_a_result_older_than_the_state_reaches_is_counted(lag, rough, settings, monkeypatch):
    monkeypatch.setattr("wwtp.softsensor._stored.resume._MOST_ROWS_KEPT", 10)
    early = rough.iloc[:140].copy()
    early.iloc[125, 2] = np.nan
    with pytest.warns(wwtp.WwtpWarning, match="Left out 1 value of z"):
        wwtp.estimate(lag, rough, resume=stored(wwtp.estimate(lag, early, settings)))


@pytest.mark.filterwarnings("error::wwtp.WwtpWarning")
@pytest.mark.parametrize("row", [125, 100, 85], ids=["corrected", "out of order", "corrected later"])
def test_a_recent_result_that_changes_or_comes_out_of_order_is_used(lag, rough, settings, row):
    state = stored(wwtp.estimate(lag, rough.iloc[:140], settings))
    rough.iloc[row, 2] = 0.7
    resumed = wwtp.estimate(lag, rough, resume=state)
    pd.testing.assert_frame_equal(
        resumed.table(), wwtp.estimate(lag, rough, settings).table().iloc[row:], check_exact=True
    )


@pytest.mark.parametrize(
    ("row", "column", "words"), [(30, "z", r"\. The"), (45, "z", ", in place"), (9, "x", ", in place")]
)
def test_an_older_change_is_named_with_its_value_and_time(lag, rough, settings, row, column, words):
    state = stored(wwtp.estimate(lag, rough.iloc[:140], settings))
    rough.loc[rough.index[row], column] = 0.7
    with pytest.warns(
        wwtp.WwtpWarning, match=f"Left out 1 value of {column} .*: 0.7 at {rough.index[row]}{words}"
    ):
        assert "Left out 1" in " ".join(wwtp.estimate(lag, rough, resume=state).verdict.notes)


def test_values_older_than_the_state_remembers_are_counted(lag, rough, settings, monkeypatch):
    monkeypatch.setattr("wwtp.softsensor._stored.late_values._REMEMBERED", 40)
    resumed = wwtp.estimate(lag, rough, resume=stored(wwtp.estimate(lag, rough.iloc[:140], settings)))
    assert f"6 values of x from before {rough.index[6]} could not be checked" in " ".join(
        resumed.verdict.notes
    )


def test_text_dates_keep_the_order_of_the_first_run(lag, rough, settings):
    stamps = pd.date_range("2024-03-31", periods=300, freq="20min")
    data = rough.reset_index(drop=True).assign(Date=stamps.strftime("%d/%m/%Y %H:%M"))
    resumed = wwtp.estimate(lag, data[150:160], resume=stored(wwtp.estimate(lag, data[:60], settings)))
    assert resumed.states.index[-1] == stamps[159]


def test_a_file_that_grows_is_not_taken_in_twice(lag, rough, settings):
    state = stored(wwtp.estimate(lag, rough.iloc[:120], settings))
    resumed = wwtp.estimate(lag, rough, settings, resume=state, smooth=True)
    long = wwtp.estimate(lag, rough, settings, smooth=True)
    pd.testing.assert_frame_equal(resumed.table(), long.table().iloc[120:], check_exact=True)
    assert "Skipped 120 rows that earlier runs have covered." in resumed.verdict.notes
    assert resumed.verdict.barely_seen == ("w",)


def test_a_day_with_no_laboratory_column_runs_and_says_so(lag, rough, settings):
    state = stored(wwtp.estimate(lag, rough.iloc[:130], settings))
    resumed = wwtp.estimate(lag, rough.iloc[130:160, :2], resume=state)
    assert "There is no new value of z." in resumed.verdict.notes


def test_what_does_not_fit_the_state_is_refused(lag, rough, settings):
    state, later = stored(wwtp.estimate(lag, rough.iloc[:120], settings)), rough.iloc[120:]
    for plant, data, arguments, message in [
        (lag, rough.iloc[:120], {}, "nothing new"),
        (lag, later, {"adaptation": 0.2}, "adaptation differs"),
        (lag, later, {"tune": ["k"]}, "tunes nothing"),
        (lag, later.assign(w=1.0), {}, "had no w"),
        (lag, later.set_axis(CLOCKS["local"](later.index)), {}, "times are plain numbers"),
        (lag, pd.concat([later.iloc[:1], later]), {}, "same time"),
        (lag.with_unknown("u"), later, {}, "has x, z, w, but"),
        (wwtp.plants.aeration_tank(), later, {}, "has x, z, w, but"),
    ]:
        with pytest.raises(wwtp.WwtpError, match=message):
            wwtp.estimate(plant, data, resume=state, **arguments)


def test_changed_equations_are_noticed(lag, rough, settings):
    state = stored(wwtp.estimate(lag, rough.iloc[:120], settings))
    rates = lag.rates | {"z": -0.06 * lag.symbols["z"]}
    edited = wwtp.Model(rates, lag.inputs, lag.parameters, time_unit="h")
    with pytest.warns(wwtp.WwtpWarning, match="equations have changed"):
        wwtp.estimate(edited, rough, resume=state)
