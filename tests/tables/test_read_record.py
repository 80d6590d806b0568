"""Long forms, merging, model names and units."""

import argparse
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest

from wwtp import WwtpError, WwtpWarning, read_table
from wwtp.cli._reading import add_reading_arguments, pairs, reading_options
from wwtp.tables import _merge, read_columns, read_record

LONG = "Tagname,TimeStamp,Value\n"
OXYGEN = "AI.101,9/27/2019 16:46:15,2.5\nAI.101,9/27/2019 16:47:03,2.25\n"
AIR = "FI.7,9/27/2019 16:46:40,900\nFI.7,9/27/2019 16:47:03,950\n"
TAGS = {"DO": "ai.101", "air": "FI.7"}


def assert_is_merged(record):
    assert list(record.index.strftime("%F %T")) == [
        f"2019-09-27 16:{end}" for end in ("46:15", "46:40", "47:03")
    ]
    np.testing.assert_equal(record.to_numpy(), [[2.5, np.nan], [np.nan, 900], [2.25, 950]])


@pytest.mark.parametrize("header", [LONG, "", "Messstelle,Zeitstempel,Betrag\n"])
def test_tags_in_one_file_or_one_each_keep_their_own_stamps(file, header):
    assert_is_merged(read_record(file(header + OXYGEN + AIR), TAGS))
    assert_is_merged(read_record([file(header + AIR, "a.csv"), file(header + OXYGEN, "b.csv")], TAGS))


def test_read_table_gives_a_column_for_each_tag(file):
    frame = read_table(file(LONG + OXYGEN + AIR))
    assert list(frame.columns) == ["AI.101", "FI.7"]
    assert_is_merged(frame)


def test_a_tag_typed_in_another_case_loses_no_rows(file):
    with pytest.warns(WwtpWarning, match=r"'FI\.7' and 'fi\.7' for one tag"):
        assert_is_merged(read_record(file(LONG + AIR.replace("FI", "fi", 1) + OXYGEN), TAGS))


def test_a_merged_table_over_the_limit_is_refused(file, monkeypatch):
    monkeypatch.setattr(_merge, "CELL_LIMIT", 5)
    with pytest.raises(WwtpError, match="2 series at 3 different times"):
        read_table(file(LONG + OXYGEN + AIR))


def test_a_label_beside_a_value_is_no_long_form(file):
    assert list(read_table(file("Date,Operator,COD\n2024-01-13,ann,400\n2024-01-14,bo,380\n")).columns) == [
        "Operator",
        "COD",
    ]


def test_each_value_may_have_its_own_column_of_stamps(file):
    rows = ["t1,DO,t2,air", "{0}46:15,2.5,{0}46:40,900", "{0}47:03,2.25,{0}47:03,950"]
    assert_is_merged(read_table(file("\n".join(rows).format("9/27/2019 16:"))))


def test_files_of_one_series_go_by_their_names(file):
    files = [
        file("Time,Value\n" + rows.replace(f"{tag},", ""), f"{tag}.csv")
        for tag, rows in (("AI.101", OXYGEN), ("FI.7", AIR))
    ]
    assert_is_merged(read_record(files, TAGS))


def test_the_values_of_several_tags_are_never_taken_for_one_series(file):
    with pytest.raises(WwtpError, match=r"values of 2 tags.*'AI\.101', 'FI\.7'"):
        read_record(file(LONG + OXYGEN + AIR), {"DO": "Value"})
    with pytest.raises(WwtpError, match=r"'AI\.101' or 'FI\.7', depending on the file"):
        read_record([file(LONG + OXYGEN, "a.csv"), file(LONG + AIR, "b.csv")], {"DO": "Value"})
    assert list(read_record(file(LONG + OXYGEN), {"DO": "Value"})["DO"]) == [2.5, 2.25]


def test_a_long_form_states_units_and_quality(file):
    path = file("Time,Tag,Value,Unit,Quality\n0,MLSS,3,g/L,Good\n1,MLSS,0,g/L,Bad\n1,T,20,C,Good\n")
    with pytest.warns(WwtpWarning, match="1 cell .*bad quality"):
        np.testing.assert_equal(
            read_record(path, {"X": "MLSS"}, units={"X": "mg/L"})["X"].to_numpy(), [3000, np.nan]
        )


@pytest.mark.parametrize(
    ("header", "good", "bad"),
    [
        ("VarName;TimeString;VarValue;Validity", "1", "0"),
        ("Messstelle;Zeit;Betrag;Quality", "192", "24"),
        ("Source;When;Amount;IsGood", "True", "False"),
    ],
)
def test_a_long_form_under_other_names_keeps_only_its_valid_values(file, header, good, bad):
    rows = [("O2", 0, "2,1", good), ("Air", 0, "810", good), ("O2", 5, "0", bad), ("O2", 9, "2,3", good)]
    path = file("\n".join([header, *("{};21.10.2024 10:0{};{};{}".format(*row) for row in rows)]))
    with pytest.warns(WwtpWarning, match="1 cell .*bad quality"):
        assert list(read_record(path, {"DO": "O2"})["DO"].dropna()) == [2.1, 2.3]


def test_flags_beside_a_column_are_used_or_named(file):
    text = "t,DO,DO quality,air,Quality\n0,2,Good,900,A\n1,0,Bad,950,E\n"
    with pytest.warns(WwtpWarning) as said:
        record = read_record(file(text), optional=["DO", "air"])
    np.testing.assert_equal(record.to_numpy(), [[2, 900], [np.nan, 950]])
    assert "kept the values flagged 'a', 'e'" in str(said[0].message)


def test_tags_with_no_clear_column_of_values_get_a_remedy_that_works(file):
    rows = "\n2024-10-21 10:00,O2,2.1,7\n2024-10-21 10:05,O2,2.3,8\n"
    with pytest.raises(WwtpError, match=r"name that column 'Tag'.*'Value'"):
        read_record(file("When,What,Amount,Row" + rows), {"DO": "O2"})
    assert list(read_record(file("When,Tag,Value,Row" + rows), {"DO": "O2"})["DO"]) == [2.1, 2.3]


def test_a_laboratory_sheet_joins_an_export_under_another_time_column(file):
    export = file("Stamp,DO,air\n2024-01-13 08:00,2,5\n2024-01-13 09:00,3,5\n", "export.csv")
    sheet = file("Sampled;COD (g/L)\n13.01.2024 08:30;0,25\n", "lab.csv")
    record = read_record(
        [export, sheet], {"S": "cod"}, time="Stamp", optional=["do", "S", "X"], units={"S": "mg/L"}
    )
    np.testing.assert_equal(record.to_dict("list"), {"S": [np.nan, 250, np.nan], "do": [2, np.nan, 3]})
    assert record.attrs["units"] == {"S": "mg/L", "do": "", "time": ""}
    assert record.attrs["columns"] == {"S": "COD (g/L)", "do": "DO"}
    logged, sampled = json.loads(json.dumps(record.attrs["provenance"]))
    facts = [logged[key] for key in ("time_column", "first", "last", "step", "conversions")]
    assert facts == ["Stamp", "2024-01-13 08:00:00", "2024-01-13 09:00:00", 3600, []]
    assert sampled["conversions"] == [
        {"name": "S", "column": "COD (g/L)", "from": "g/L", "to": "mg/L", "unit_source": "its heading"}
    ]


def test_consecutive_exports_are_joined_in_one_unit(file):
    files = [
        file("t (h),X (g/L)\n0,1\n1,2\n", "a.csv"),
        file("t (min),X (mg/L)\n60,2000\n120,3000\n", "b.csv"),
    ]
    with pytest.warns(WwtpWarning, match="left out 1 repeat"):
        assert read_record(files, {"X": "X"})["X"].to_dict() == {0: 1, 1: 2, 2: 3}


def test_different_values_for_one_time_are_averaged_aloud(file):
    path = file("Date,COD\n2024-01-13,400\n2024-01-13,420\n2024-01-14,380\n")
    with pytest.warns(WwtpWarning, match="mean of 2 values at 1 time"):
        assert list(read_record(path)["COD"]) == [410, 380]
    assert len(read_table(path)) == 3


@pytest.mark.parametrize("sheet", ["", "t,COD\n", "t,COD\n0,\n", "t,BOD\n0,200\n"])
def test_a_day_may_lack_a_laboratory_result_if_the_caller_says_so(file, sheet):
    files, columns = [file("t,DO\n0,2\n", "a.csv"), file(sheet, "b.csv")], {"S": "COD", "DO": "DO"}
    with pytest.raises(WwtpError):
        read_record(files, columns)
    with pytest.warns(WwtpWarning, match=r"no value for S|b\.csv: left out") as said:
        record = read_record(files, columns, may_lack=["S"], file_units={"S": "g/L"})
    assert (record.to_dict("list"), len(said)) == ({"DO": [2]}, 2)


def test_a_file_that_gives_nothing_is_pointed_out(file):
    with pytest.warns(WwtpWarning, match=r"b\.csv: left out all of it"):
        assert len(read_record([file("t,x\n0,1\n", "a.csv"), file("t,y\n5,1\n", "b.csv")], {"x": "x"})) == 1


@pytest.mark.parametrize(
    ("other", "options", "said"),
    [
        ("t,y\n0,1\n", {}, "plain number"),
        ("t,y\n2024-01-13T00:00Z,1\n", {}, "--timezone"),
        ("a,b\n0,1\n", {}, "--time COLUMN.*'a', 'b'"),
        ("t,y\n2024-01-13,1\n", {"columns": {"x": 2}}, "depending on the file"),
        ("t,y\n2024-01-13,1\n", {"columns": {"x": "t"}}, "is the time"),
        ("t,oxygen\n2024-01-13,1\n", {"columns": {"x": "oxigen"}}, "Did you mean 'oxygen'"),
        ("t,y\n2024-01-13,1\n", {"time": "when"}, "Unknown column 'when'"),
        ("t,y\n2024-01-13,1\n", {"optional": ["DO"]}, "--map"),
        ("t,y\n2024-01-13,1\n", {"file_units": {"z": "g"}}, "Unknown name with a unit 'z'"),
    ],
)
def test_what_cannot_be_merged_or_found_is_refused(file, other, options, said):
    with pytest.raises(WwtpError, match=said):
        read_record([file("t,x\n2024-01-13,1\n", "a.csv"), file(other, "b.csv")], **options)


@pytest.mark.parametrize(
    ("name", "wanted", "value"),
    [
        ("x (g/m3)", "mg/L", 10),
        ("x [kg COD.m-3]", "mg/L", 10_000),
        ("x (µg N/l)", "g N/m³", 0.01),
        ("x (MG/L)", "ppm", 10),
        ("x (L/s)", "m³/h", 36),
        ("x (ML/d)", "m3/d", 10_000),
        ("x (MGD)", "m3/d", 37854.118),
        ("x (Nm³/h)", "m³/d", 240),
        ("Z6.Flow.SCFM", "m³/h", 16.990108),
        ("x (1/d)", "h⁻¹", 10 / 24),
        ("x (g O2/m3/d)", "mg/(L h)", 10 / 24),
        ("x (°F)", "°C", -12.222222),
        ("x (degC)", "K", 283.15),
        ("x", "mg/L", 10),
    ],
)
def test_units_are_converted(file, name, wanted, value):
    record = read_record(file(f"t,{name}\n0,10\n"), {"q": name}, units={"q": wanted})
    assert record["q"].item() == pytest.approx(value, rel=1e-7)


def test_a_unit_that_cannot_fit_is_refused_and_can_be_overruled(file):
    path = file("t,DO (% sat),x (furlongs)\n0,10,1\n")
    with pytest.raises(WwtpError, match=r"cannot be converted to mg/L.*--unit DO="):
        read_record(path, {"DO": "DO"}, units={"DO": "mg/L"})
    assert read_record(path, {"DO": "DO"}, units={"DO": "mg/L"}, file_units={"DO": "g/L"})[
        "DO"
    ].item() == pytest.approx(1e4)
    with pytest.warns(WwtpWarning, match="No conversion is known"):
        assert read_record(path, {"x": "x"}, units={"x": "m"})["x"].item() == 1


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_sheets_for_one_period_stay_apart(tmp_path):
    inlet, outlet = [("t", "COD"), (0, 480), (1, 520)], [("t", "COD", "TSS"), (0, 31, 8), (1, 35, 9)]
    path = workbook(tmp_path / "lab.xlsx", In=inlet, Out=outlet)
    both = read_record(path, sheet=["in", "out"])
    assert both.to_dict("list") == {"In COD": [480, 520], "Out COD": [31, 35], "TSS": [8, 9]}
    named = read_record(path, {"a": "in cod", "b": "Out!COD", "c": "TSS"})
    np.testing.assert_equal(named.to_numpy(), both.to_numpy())
    with pytest.raises(WwtpError, match="In COD, Out COD"):
        read_record(path, {"a": "COD", "c": "TSS"})
    with pytest.warns(WwtpWarning, match="read the sheet 'In', not 'Out'"):
        assert list(read_record(path, {"a": "COD"})["a"]) == [480, 520]


def test_sheets_for_consecutive_periods_are_joined(tmp_path):
    path = workbook(
        tmp_path / "lab.xlsx", May=[("t", "x"), (0, 5), (1, 6)], June=[("t", "x"), (2, 7), (3, 8)]
    )
    assert list(read_record(path, {"x": "x"}, sheet=["May", "June"])["x"]) == [5, 6, 7, 8]


def test_a_column_that_may_lack_but_is_mistyped_gets_a_suggestion(file):
    with pytest.warns(WwtpWarning, match="no value for S.*Did you mean 'COD'"):
        read_record(file("t,DO,COD\n0,2,400\n"), {"DO": "DO", "S": "C0D"}, may_lack=["S"])


def test_command_line_options_reach_the_reader(file):
    parser = argparse.ArgumentParser()
    add_reading_arguments(parser)
    words = ["--date-order", "mdy", "--decimal", "comma", "--timezone", "UTC-07:00", "--separator", "tab"]
    record = read_record(
        file("t\ta=b\n1/2/2024\t1,234\n"),
        pairs(["x = a=b"], "--map"),
        **reading_options(parser.parse_args(words)),
    )
    assert record["x"].to_dict() == {pd.Timestamp("2024-01-02 07:00Z"): 1.234}


@pytest.mark.parametrize(("words", "said"), [(["DO"], "equals sign"), (["DO=a", "DO=b"], "twice")])
def test_bad_pairs_are_refused(words, said):
    with pytest.raises(WwtpError, match=said):
        pairs(words, "--map")


def test_tags_are_columns_for_a_regression_too(file):
    assert_is_merged(read_columns(file(LONG + OXYGEN + AIR), ["AI.101", "FI.7"]))
    with pytest.raises(WwtpError, match=r"Did you mean 'FI\.7'"):
        read_columns(file(LONG + OXYGEN + AIR), ["AI.101", "FI.8"])


def test_an_analyte_at_two_places_is_two_tags(file):
    sheet = "Date,Location,Parameter,Result\n2019-09-27,Inlet,COD,500\n2019-09-27,Outlet,{},30\n"
    assert read_table(file(sheet.format("COD"))).iloc[0].to_dict() == {"Inlet COD": 500, "Outlet COD": 30}
    assert read_table(file(sheet.format("TSS"))).iloc[0].to_dict() == {"COD": 500, "TSS": 30}
    with pytest.raises(WwtpError, match="Inlet COD, Outlet COD"):
        read_record(file(sheet.format("COD")), {"S": "COD"})


def test_other_columns_of_a_long_form_are_not_dropped_in_silence(file):
    with pytest.warns(WwtpWarning, match="leaves out 'depth'"):
        table = read_table(file("time,name,value,depth\n2024-01-01,a,1,5\n2024-01-01,b,2,6\n"))
    assert table.iloc[0].to_dict() == {"a": 1, "b": 2}


@pytest.mark.parametrize("direction", [1, -1])
def test_rows_of_one_time_can_be_kept_in_their_order(file, direction):
    rows = ["0,0\n", "1,0\n", "1,5\n", "2,5\n"][::direction]
    record = read_record(file("time,u\n" + "".join(rows)), keep_repeats=True)
    assert list(record["u"].items()) == [(0, 0), (1, 0), (1, 5), (2, 5)]
