"""Spellings of numbers, and cells that hold none."""

import numpy as np
import pytest

from wwtp import WwtpError, WwtpWarning, read_table
from wwtp.tables import read_columns


@pytest.fixture
def column(file):
    def read(cells, separator="\t", **form):
        rows = [f"{i}{separator}{cell}" for i, cell in enumerate(cells)]
        return read_columns(file("\n".join([f"i{separator}x", *rows])), ["x"], **form)["x"].tolist()

    return read


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,234.5", "1,234", "12"], [1234.5, 1234, 12]),
        (["1.234,5", "1.234", "0,5"], [1234.5, 1234, 0.5]),
        (["1.234.567", "1.234"], [1234567, 1234]),
        (["1\u00a0234,5", "1'234.5", "12,34,567.5"], [1234.5, 1234.5, 1234567.5]),
        (["2.5", "2,5"], [2.5, 2.5]),
        (["1.234", "2.345"], [1.234, 2.345]),
        (["−0.3", "0.3-", "+4", ".5", "１２．５"], [-0.3, -0.3, 4, 0.5, 12.5]),
        (["1.5E-3", "1,234e3", "1.0D+02"], [0.0015, 1234, 100]),
        (["45 %", "50%"], [45, 50]),
        (["2.5 mg/L", "3"], [2.5, 3]),
        (["ON", "off", "TRUE"], [1, 0, 1]),
    ],
)
def test_spellings(column, cells, values):
    assert column(cells) == values


@pytest.mark.parametrize(
    "cell", ["Bad", "?", "n/a", "#DIV/0!", "inf", "1e999", ">100", "about 2", "10³", "1.2.3", "5 g", "2-3"]
)
def test_a_cell_without_a_number_is_counted_and_shown(column, cell):
    with pytest.warns(WwtpWarning, match="left out 2 cells") as said:
        np.testing.assert_equal(column(["1.5", cell, "", cell, "2"]), [1.5, np.nan, np.nan, np.nan, 2])
    assert repr(cell) in str(said[0].message)


def test_only_the_chosen_columns_are_reported(file):
    assert read_columns(file("x,y\n1,Bad\n2,3\n"), ["x"])["x"].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("cell", "separator", "by_point", "by_comma"), [("1,234", "\t", 1234, 1.234), ("1.234", ";", 1.234, 1234)]
)
def test_a_doubtful_mark_needs_the_option(column, cell, separator, by_point, by_comma):
    with pytest.raises(WwtpError, match="--decimal point or --decimal comma"):
        column([cell, "7"], separator)
    assert column([cell, "7"], separator, decimal="point") == [by_point, 7]
    assert column([cell, "7"], separator, decimal=",") == [by_comma, 7]


def test_another_column_settles_a_doubtful_mark(file):
    assert read_table(file("DO;air\n2,5;1.234\n2,6;987\n"))["air"].tolist() == [1234, 987]


@pytest.mark.parametrize(("choice", "value"), [("missing", np.nan), ("zero", 0), ("half", 2.5), ("limit", 5)])
def test_results_below_a_detection_limit(column, choice, value):
    with pytest.warns(WwtpWarning, match="2 results below a detection limit.*--below-limit") as said:
        np.testing.assert_equal(column(["<5", "< 5,0", "8"], below_limit=choice), [value, value, 8])
    assert len(said) == 1


def test_a_filler_value_is_pointed_out_and_can_be_declared(column):
    with pytest.warns(WwtpWarning, match="--missing=-9999"):
        assert column(["1", "-9999.0", "2"]) == [1, -9999, 2]
    with pytest.warns(WwtpWarning, match="left out 1 cell"):
        np.testing.assert_equal(column(["1", "-9999.0", "2"], missing=[-9999]), [1, np.nan, 2])


def test_brackets_mean_negative_and_are_pointed_out(column):
    with pytest.warns(WwtpWarning, match="1 number in brackets"):
        assert column(["(0.3)", "1"]) == [-0.3, 1]


def test_a_chosen_column_of_text_is_refused(column):
    with pytest.raises(WwtpError, match="holds no numbers, only cells like 'pump'"):
        column(["pump", "pump"])


def test_text_columns_stay_text(file):
    frame = read_table(file("x,status,code\n1,ok,A1\n2,bad,7\n3,ok,B2\n"))
    assert frame.to_dict("list") == {"x": [1, 2, 3], "status": ["ok", "bad", "ok"], "code": ["A1", "7", "B2"]}
