import numpy as np
import pandas as pd
import pytest

import wwtp
from wwtp.softsensor import Settings, State

CLOCKS = {
    "hours": (np.arange(600) / 4, "10..12.5", "1..1.25 every 6"),
    "stamps": (
        pd.date_range("2025-03-28", periods=600, freq="15min", tz="Europe/Berlin"),
        "2025-03-28 10:00..2025-03-28 12:30",
        "2025-03-28 01:00 .. 2025-03-28 01:15 every 6h",
    ),
    "durations": (pd.to_timedelta(np.arange(600) * 15, "min"), "10h..750min", "1..1.25 every 6h"),
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_spells_and_a_ceiling_give_what_emptied_cells_give(lag, known, lag_record, clock):
    index, once, recurring = CLOCKS[clock]
    data, rows = lag_record()[1].set_axis(index), np.arange(600)
    asked = {"leave_out": {"x": [once, recurring], "u": once}, "ceiling": {"x": 1}}
    spell = (rows >= 40) & (rows <= 50)
    wall_rows = rows + 4 * (rows >= 200) * (clock == "stamps")  # Summer time begins on the third day.
    unwanted = spell | np.isin(wall_rows % 24, [4, 5]) | (data["x"] >= 1)
    result = wwtp.estimate(lag, data, known, tune=False, **asked)
    emptied = data.assign(x=data["x"].mask(unwanted), u=data["u"].mask(spell))
    pd.testing.assert_frame_equal(result.table(), wwtp.estimate(lag, emptied, known, tune=False).table())
    assert result.verdict.sensors.loc["x", "left_out"] == unwanted.sum() > 61
    assert Settings.from_toml(result.settings.to_toml()) == result.settings
    assert data["x"].notna().all()


def test_a_spell_can_be_left_out_of_a_reference(lag, known, lag_record):
    truth, data = lag_record()
    verdict = wwtp.estimate(
        lag, data, known, tune=False, reference=truth["z"], leave_out={"z": "0..9.75"}
    ).verdict
    assert verdict.reference.loc["z", ["scored", "left_out"]].tolist() == [560, 40]


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize("step", ["1h", 1])
def test_averaging_gives_the_means_of_the_rows(lag, known, lag_record, clock, step):
    data = lag_record()[1].set_axis(CLOCKS[clock][0])
    means = pd.DataFrame(data.to_numpy().reshape(150, 4, 2).mean(axis=1), data.index[::4], data.columns)
    ours, theirs = wwtp.estimate(lag, data, known, average=step), wwtp.estimate(lag, means, known)
    pd.testing.assert_frame_equal(ours.table(), theirs.table(), check_freq=False, check_index_type=False)


@pytest.mark.parametrize(("spell", "count"), [("2025-03-29", 96), ("2025-03-29..2025-03-30", 96 + 92)])
def test_a_date_stands_for_its_whole_day(lag, known, lag_record, spell, count):
    data = lag_record()[1].set_axis(CLOCKS["stamps"][0])
    assert (
        wwtp.estimate(lag, data, known, leave_out={"x": spell}).verdict.sensors.loc["x", "left_out"] == count
    )


@pytest.mark.parametrize("asked", [{"leave_out": {"x": "900..901"}}, {"ceiling": {"w": 1}}])
def test_an_option_that_can_leave_nothing_out_is_warned_of(lag, lag_record, asked):
    with pytest.warns(wwtp.WwtpWarning, match="No value of . is left out"):
        wwtp.estimate(lag, lag_record(rows=30)[1], tune=False, **asked)


def test_a_sample_keeps_its_time_among_averaged_rows(lag, known, lag_record):
    data = lag_record()[1].assign(w=pd.Series({2.75: 0.5}))
    assert wwtp.estimate(lag, data, known, average=1).readings["w"].dropna().to_dict() == {2.75: 0.5}


def test_a_fault_code_is_left_out_before_averaging():
    data = pd.DataFrame({"DO": [2.0, -9999, 2.2, 2.4], "air": 500.0}, np.arange(4) / 60)
    with pytest.warns(wwtp.WwtpWarning, match="left out 1 value"):
        result = wwtp.estimate(wwtp.plants.aeration_tank(), data, average="2min", tune=False)
    assert result.readings["DO"].tolist() == pytest.approx([2.0, 2.3])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("end", "start"), [(300, 300), (302, 201)])
def test_an_averaged_run_resumes_and_may_leave_out_new_spells(lag, known, lag_record, end, start):
    data, asked = lag_record()[1], {"leave_out": {"x": "100..105"}}
    first = wwtp.estimate(lag, data.iloc[:end], known, average=1)
    later = wwtp.estimate(lag, data.iloc[start:], resume=State.from_json(first.end_state.to_json()), **asked)
    whole = wwtp.estimate(lag, data, first.settings, **asked).table()
    pd.testing.assert_frame_equal(later.table(), whole.loc[75:], check_exact=True)


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"leave_out": {"x": "5.."}}, "not two times in order. Write both in full, like '0.0..0.25'"),
        ({"leave_out": {"x": "5..3"}}, "not two times in order"),
        ({"leave_out": {"x": "1..3 every 2"}}, "as long as its period"),
        ({"leave_out": {"x": "1..3 every so often"}}, "The period of"),
        ({"leave_out": {"X": "1..3"}}, "Did you mean 'x'"),
        ({"ceiling": {"x": "high"}}, "ceiling of x"),
        ({"ceiling": {"x": -99}}, "all values of x"),
        ({"average": 0}, "Give a positive time"),
        ({"average": "often"}, "Give a positive time"),
        ({"average": [1]}, "Give a positive time"),
    ],
)
def test_mistakes_are_named(lag, lag_record, asked, message):
    with pytest.raises(wwtp.WwtpError, match=message):
        wwtp.estimate(lag, lag_record(rows=30)[1], **asked)
