import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from wwtp.cli import main

EXAMPLE = Path(__file__).parents[2] / "data" / "identification" / "synthetic_step.csv"
COLUMNS = ["--time", "time", "--input", "water", "--output", "temperature"]


@pytest.fixture
def step(capsys):
    def run(*words):
        return main(["step", *map(str, words)]), *capsys.readouterr()

    return run


def test_the_synthetic_example_gives_its_constants_back(step):
    code, out, err = step(EXAMPLE, *COLUMNS, "--order", 2, "--no-delay", "--json")
    result = json.loads(out)
    assert (code, err, result["delay"], result["time_unit"]) == (0, "", 0, "h")
    found = np.array([result["offset"], result["gain"], *result["time_constants"]])
    assert (np.abs(found - [0, 2, 3.2063, 1.7659]) < 3 * np.array(result["standard_errors"])).all()
    assert result["rms"] == pytest.approx(0.01, rel=0.2)


def test_time_stamps_a_missing_reading_and_a_plot(step, tmp_path):
    minutes = np.arange(60.0)
    table = pd.DataFrame(
        {"air": 100 + 50 * (minutes >= 5), "DO": 2 - np.expm1(-np.maximum(minutes - 7.5, 0) / 9)},
        pd.date_range("2024-05-01", periods=60, freq="min", name="stamp"),
    )
    table.assign(DO=table.DO.mask(minutes == 20)).to_csv(tmp_path / "test.csv")
    words = tmp_path / "test.csv", "--input", "air", "--output", "DO"
    result = json.loads(step(*words, "--json")[1])
    assert_allclose([result["gain"], *result["time_constants"], result["delay"]], [0.02, 540, 150], rtol=1e-6)
    out = step(*words, "--time-unit", "min", "--plot", tmp_path / "test.svg")[1]
    assert "times in min" in out
    assert "59 used, 1 left out" in out
    assert next(line for line in out.splitlines() if line.startswith("T ")).split()[1] == "9"
    assert "time (min)" in (tmp_path / "test.svg").read_text()


def test_a_record_that_begins_after_its_step(step, tmp_path):
    pd.read_csv(EXAMPLE).iloc[4:].to_csv(tmp_path / "late.csv", index=False)
    code, out, err = step(tmp_path / "late.csv", *COLUMNS)
    assert (code, out) == (2, "")
    assert "--input-before" in err
    out = step(tmp_path / "late.csv", *COLUMNS, "--input-before", 0, "--order", 2, "--json")[1]
    assert json.loads(out)["gain"] == pytest.approx(2, rel=0.02)


def test_times_are_converted_from_a_stated_unit(step, tmp_path):
    pd.read_csv(EXAMPLE).rename(columns={"time (h)": "time"}).to_csv(tmp_path / "bare.csv", index=False)
    hours = json.loads(step(EXAMPLE, *COLUMNS, "--json")[1])
    out = step(tmp_path / "bare.csv", *COLUMNS, "--unit", "time=h", "--time-unit", "min", "--json")[1]
    assert json.loads(out)["delay"] == pytest.approx(60 * hours["delay"], rel=1e-4)


def test_a_step_logged_before_and_after_at_one_time(step, tmp_path):
    after = "".join(f"{t},1,{-2 * np.expm1(-t / 6)}\n" for t in range(30))
    (tmp_path / "twice.csv").write_text("0,0,0\n" + after)
    _, out, err = step(tmp_path / "twice.csv", "--time", 1, "--input", 2, "--output", 3, "--json")
    assert_allclose(json.loads(out)["coefficients"], [0, 2, 6, 0], atol=1e-6)
    assert err == ""


def test_one_column_cannot_be_input_and_output(step):
    code, _, err = step(EXAMPLE, "--input", "water", "--output", "water")
    assert code == 2
    assert "water" in err


def test_tclab_file_with_no_header(step, outside_data):
    path = outside_data / "tclab" / "siso_step_kelvin.csv"
    result = json.loads(step(path, "--time", 1, "--input", 2, "--output", 3, "--order", 2, "--json")[1])
    assert round(result["rms"], 3) <= 0.313
    assert_allclose(
        [result["gain"], *result["time_constants"], result["delay"]], [0.3626, 136.5, 10, 4.7], rtol=0.01
    )


@pytest.mark.parametrize("start", ["0", "2024-05-01 08:00"])
def test_a_step_that_was_made_before_the_file_begins(step, tmp_path, start):
    minutes = np.arange(4.0, 60)
    stamps = pd.Timestamp("2024-05-01 08:00") + pd.to_timedelta(minutes, "min")
    time = pd.Index(60 * minutes, name="time (s)") if start == "0" else stamps.rename("stamp")
    pd.DataFrame({"air": 150, "DO": 2 - np.expm1(-minutes / 9)}, time).to_csv(tmp_path / "test.csv")
    words = "--input", "air", "--output", "DO", "--input-before", 100, "--no-delay", "--time-unit", "min"
    result = json.loads(step(tmp_path / "test.csv", *words, "--start", start, "--json")[1])
    assert_allclose(result["coefficients"], [2, 0.02, 9])
