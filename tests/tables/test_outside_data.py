"""Other people's files, against pandas and NumPy told exactly how to read them."""

import numpy as np
import pandas as pd
import pytest

from wwtp import WwtpWarning, read_table
from wwtp.tables import read_record


def test_boulder(outside_data):
    path = outside_data / "boulder/basin3.csv"
    expected = pd.read_csv(path, index_col=0, parse_dates=True)
    pd.testing.assert_frame_equal(read_table(path), expected, check_index_type=False, rtol=1e-14, atol=0)


def test_benchmark_tables(outside_data):
    paths = sorted(outside_data.glob("bsm1/*.csv"))
    assert len(paths) == 6
    for path in paths:
        pd.testing.assert_frame_equal(read_table(path), pd.read_csv(path), check_dtype=False)


def test_nist_files_below_their_sixty_lines_of_prose(outside_data):
    paths = sorted(outside_data.glob("nist-*/*.dat"))
    assert len(paths) == 32
    for path in paths:
        with pytest.warns(WwtpWarning, match="starts on line 60"):
            frame = read_table(path)
        assert frame.columns[0] == "y"
        np.testing.assert_array_equal(frame, np.loadtxt(path, skiprows=60))


def test_reaeration_text_files_named_xls(outside_data):
    paths = sorted(outside_data.glob("reaeration/*.xls"))
    assert len(paths) == 24
    for path in paths:
        record = read_record(path, {"DO": "do probe"}, time_unit="s")
        expected = np.loadtxt(path, skiprows=1, usecols=(0, 2))
        np.testing.assert_allclose(record.reset_index(), expected * [86400, 1], rtol=1e-14)


def test_heater_steps(outside_data):
    for name, header_lines in (("siso_step_kelvin.csv", 0), ("mimo_steps_celsius.txt", 1)):
        path = outside_data / "tclab" / name
        np.testing.assert_array_equal(
            read_table(path), np.loadtxt(path, delimiter=",", skiprows=header_lines)
        )


def test_manresa_laboratory_record(outside_data):
    path = outside_data / "manresa/water-treatment.data"
    expected = pd.read_csv(path, header=None, index_col=0, na_values="?")
    expected = expected.set_axis(pd.to_datetime(expected.index, format="D-%d/%m/%y")).sort_index()
    with (
        pytest.warns(WwtpWarning, match="sorted"),
        pytest.warns(WwtpWarning, match=f"{expected.isna().sum().sum()} cells"),
    ):
        frame = read_table(path)
    assert list(frame.index) == list(expected.index)
    np.testing.assert_allclose(frame, expected, rtol=1e-14)
