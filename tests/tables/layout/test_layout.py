"""Encodings, separators, headers, and the rows that are not data."""

import codecs
import contextlib
import datetime
import os
import re
import subprocess
import sys
import threading
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from wwtp import WwtpError, WwtpWarning, read_table
from wwtp.tables import read_columns, write_table
from wwtp.tables._files import cells, decode, delimited

HEADER = "Time,DO (mg/L),air\n"
ROWS = ["2024-03-12 23:50,2.51,2074.5\n", "2024-03-12 23:55,2.6,1985\n", "2024-03-13 00:00,-0.3,1999\n"]
BODY = "".join(ROWS)
CLEAN = HEADER + BODY


def assert_is_the_sample(frame):
    assert list(frame.columns) == ["DO (mg/L)", "air"]
    assert list(frame.index) == list(pd.date_range("2024-03-12 23:50", periods=3, freq="5min"))
    assert frame.to_numpy().tolist() == [[2.51, 2074.5], [2.6, 1985], [-0.3, 1999]]


SAME_TABLE = {
    "utf-8 with a mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN[:-1],
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "spaces": CLEAN.replace(",", "   "),
    "spaces after commas": CLEAN.replace(",", ", "),
    "quotes": '"' + CLEAN.replace(",", '", "').replace("\n", '"\n"')[:-1],
    "a declared separator": "sep=~\n" + CLEAN.replace(",", "~"),
    "empty rows": "\n" + CLEAN.replace("\n", "\n,,\n  \n"),
    "a separator ends each row": CLEAN.replace("\n", ",\n"),
    "a separator ends each row of data": HEADER + BODY.replace("\n", ",\n"),
    "a commented header": "# " + CLEAN,
    "a row of units": HEADER + ",mg/L,scfm\n" + BODY,
}


@pytest.mark.slow
@pytest.mark.parametrize("form", SAME_TABLE)
def test_forms_of_one_table_read_alike_and_in_silence(file, form):
    assert_is_the_sample(read_table(file(SAME_TABLE[form], "export.xls")))


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("Basin 3, March 2024\n\n" + CLEAN, "1 line above"),
        ("Report,,\nStart,2024-03-12,\nInterval,5,\n" + CLEAN, "3 lines above"),
        ("2024-03-14 08:00,,\n" + CLEAN, "1 line above"),
        ("Site,North,Train,B\n\n" + CLEAN, "1 line above"),
        ("# a, b, c\n# 1, 2, 3\n" + CLEAN, "2 lines above"),
        (CLEAN + "Mean,1.6,2019.5\nMax,2.6,2074.5\n", "2 rows of headings"),
        (HEADER + ROWS[0] + HEADER + ROWS[1] + "probe cleaned\n" + ROWS[2], r"2 rows .*\(line 3"),
        (HEADER + "yesterday,1,2\n" + BODY, r"1 row without a readable time \(line 2: 'yesterday'"),
        (CLEAN + "0001-01-01 00:00,1,2\n", "1 row without a readable time"),
        (CLEAN.replace("1985", "1985,cleaned"), r"text beyond the last column in 1 row \(line 3"),
        ("TOA5,st,CR1000,123,os\n" + HEADER + "TS,mg/L,RN\n,,Avg\n" + BODY, "2 lines above"),
        (CLEAN + ",1,2\n", "1 row without a readable time"),
        (CLEAN + "2024-03-13 00:05,2,5,1999\n", r"1 row that did not have 3 cells \(line 5"),
    ],
)
def test_what_is_left_out_is_counted(file, text, said):
    with pytest.warns(WwtpWarning, match=said) as caught:
        assert_is_the_sample(read_table(file(text)))
    assert caught[0].filename == __file__


def test_a_total_does_not_become_a_point_of_a_fit(file):
    with pytest.warns(WwtpWarning, match="1 row of"):
        frame = read_columns(file("run,x,y\na,1,2\nmax,2,4\nc,3,7\nTotal,6,13\n"), ["y", 2])
    assert frame.to_dict("list") == {"y": [2, 4, 7], "x": [1, 2, 3]}
    assert list(frame.index) == [2, 3, 4]


@pytest.mark.parametrize("first", ["0,5,1", ",5,1", "0,,"])
def test_a_file_without_a_header_keeps_its_first_row(file, first):
    frame = read_table(file(f"{first}\n1,6,2\n2,7,3\n"))
    assert frame.shape == (3, 3)
    assert list(frame.columns) == ["1", "2", "3"]


def test_a_first_row_of_bad_readings_is_not_the_header(file):
    with pytest.warns(WwtpWarning, match="2 cells"):
        assert read_columns(file("x,y\nBad,Bad\n0,1\n1,2\n"), ["x", "y"]).shape == (3, 2)


def test_a_column_goes_by_its_tag_or_its_description(file):
    path = file("Time,AI1,AI2\n,Oxygen,Air flow\n,mg/L,scfm\n" + BODY)
    assert read_columns(path, ["ai2", "oxygen"]).attrs["units"] == {"AI2": "scfm", "AI1": "mg/L"}


def test_names_with_spaces_between_spaces_are_not_put_on_the_wrong_columns(file):
    with pytest.warns(WwtpWarning, match="1 line above"):
        assert list(read_table(file("air flow DO\n900 2\n950 3\n")).columns) == ["1", "2"]


def test_numbers_can_be_names(file):
    assert list(read_table(file("time,101,102\n" + BODY)).columns) == ["101", "102"]
    assert read_table(file("10,20\n1,2\n3,4\n"), header=1).to_dict("list") == {"10": [1, 3], "20": [2, 4]}


def test_groups_tell_equal_names_apart(file):
    frame = read_table(
        file("Date,Influent,,Effluent,\n,COD,pH,COD,TSS\n,mg/L,-,mg/L,[g/L]\n2024-01-31,400,7,30,2\n")
    )
    assert frame.iloc[0].to_dict() == {"Influent COD": 400, "pH": 7, "Effluent COD": 30, "TSS": 2}
    assert frame.attrs["units"] == {"Influent COD": "mg/L", "Effluent COD": "mg/L", "TSS": "g/L"}


def test_equal_names_are_both_kept_and_cannot_be_chosen_blindly(file):
    path = file("x,y,y\n1,2,3\n4,5,6\n")
    assert list(read_table(path).columns) == ["x", "y #2", "y #3"]
    with pytest.raises(WwtpError, match="could be 'y #2' or 'y #3'"):
        read_columns(path, ["y"])


@pytest.mark.parametrize("name", ["DO (mg/L)", "do", " Do(MG/L)", "ＤＯ", "2", 2])
def test_a_column_is_found_however_it_is_typed(file, name):
    assert read_columns(file(CLEAN), [name]).to_dict("list") == {"DO (mg/L)": [2.51, 2.6, -0.3]}


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("cp1252", "Belüftung (m³/h)"),
        ("cp1252", "Größe °C"),
        ("cp1251", "Расход воздуха"),
        ("gbk", "溶解氧"),
        ("cp949", "용존산소"),
        ("cp932", "溶存酸素のデータ"),
    ],
)
def test_a_code_page_is_guessed_aloud_or_given(file, encoding, name):
    path = file(f"t,{name}\n0,1\n1,2\n".encode(encoding))
    with pytest.warns(WwtpWarning, match="--encoding"):
        assert read_table(path).columns[1] == name
    assert read_table(path, encoding=encoding).columns[1] == name


def test_quoted_cells_hold_separators_and_line_breaks(file):
    frame = read_table(file('x,"air,\ntotal",note\n1,2,"a, ""b""\nc"\n3,4,=1+1\n'))
    assert frame.to_dict("list") == {"x": [1, 3], "air, total": [2, 4], "note": ['a, "b"\nc', "=1+1"]}


@pytest.mark.parametrize("separator", ",;\t")
def test_rows_may_gain_channels_that_the_header_does_not_name(file, separator):
    rows = [f"{row}.0,2.5" + ",0.25,7.5" * (row >= 20) for row in range(30)]
    with pytest.warns(WwtpWarning, match=r"beyond the last column in 10 rows \(line 22"):
        table = read_table(file("\n".join(["t,DO", *rows]).replace(",", separator)))
    assert table.to_dict("list") == {"t": list(range(30)), "DO": [2.5] * 30}


def test_rows_that_grow_because_a_comma_cuts_a_number_are_refused(file):
    rows = [f"{row}.0,{995.5 + row:,}" for row in range(30)]
    with pytest.raises(WwtpError, match="line 7: 3 cells"):
        read_table(file("\n".join(["t,air", *rows])))


@pytest.mark.usefixtures("titled")
@pytest.mark.parametrize("count", [20, 1500])
def test_a_second_table_is_read_by_the_option_that_the_refusal_gives(file, count):
    path = file("Time,Note\n" + "2024-03-01 10:00,Reset\n" * count + "\nData:\n" + CLEAN)
    with pytest.raises(WwtpError, match=f"second table.*--header {count + 4} "):
        read_table(path)
    assert_is_the_sample(read_table(path, header=count + 4))


@pytest.mark.parametrize(("old", "new"), [("workbook.xml", "book.xml"), ("sheet1.xml", "data.xml")])
def test_the_parts_of_a_workbook_may_have_any_names(file, tmp_path, old, new):
    write_table(read_table(file(CLEAN)), tmp_path / "usual.xlsx")
    with (
        zipfile.ZipFile(tmp_path / "usual.xlsx") as usual,
        zipfile.ZipFile(tmp_path / "odd.xlsx", "w") as odd,
    ):
        for part in usual.namelist():
            odd.writestr(part.replace(old, new), usual.read(part).replace(old.encode(), new.encode()))
    assert_is_the_sample(read_table(tmp_path / "odd.xlsx"))


def test_a_cut_off_last_row_is_pointed_out(file):
    with pytest.warns(WwtpWarning, match=r"1 row ended early \(line 5\)"):
        assert np.isnan(read_table(file(CLEAN + "2024-03-13 00:05,2.")).iloc[-1]["air"])


def test_rows_and_lines_survive_being_cut_into_blocks(file, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", 20)
    monkeypatch.setattr(cells, "_BLOCK_CELLS", 7)
    for header in ("x,y", '"x","y"', 'x",y'):
        frame = read_columns(file(header + "".join(f"\n{i},{i * i}\n" for i in range(50))), ["y"])
        assert frame["y"].to_dict() == {2 + 2 * i: i * i for i in range(50)}


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("", "is empty"),
        (HEADER, "no rows"),
        ("t,x\n0,1,5\n1,2,5\n2,3,5\n", "line 2: 3 cells.*separator and decimal mark"),
        ('t,x,note\n0,1,"about\n1,2,a\n2,3,b\n', "line 2: a quotation mark"),
        ("t,x,y\n0,1,2\n1,2,3\nt,y,x\n2,4,3\n", "line 4: a second table"),
        ("t,DO\n0,1\n1,2\nt,air\n0,400\n1,410\n", "line 4: a second table"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "Excel 97-2003"),
        ("<html><table><tr><td>1", "web page"),
        (bytes(range(256)) * 4, "not text"),
        (b"PK\x03\x04 cut short", "damaged workbook"),
        (codecs.BOM_UTF16_LE + b"1\0,\0\x32", "not valid utf-16"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(file, content, said):
    with pytest.raises(WwtpError, match=said):
        read_table(file(content))


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"dayfirst": True}, "Unknown reading option"),
        ({"encoding": "klingon"}, "Unknown encoding"),
        ({"timezone": "Boulder"}, "Unknown time zone"),
        ({"separator": "::"}, "one character"),
        ({"decimal": ";"}, "'point' or 'comma'"),
        ({"header": 40}, "line 40"),
        ({"time": "Tme"}, "Did you mean 'Time'"),
    ],
)
def test_bad_options_are_refused(file, options, said):
    with pytest.raises(WwtpError, match=said):
        read_table(file(CLEAN), **options)


def test_input_over_the_limit_is_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setattr(decode, "SIZE_LIMIT", 10_000)
    (tmp_path / "large.csv").write_bytes(b"\1" * 10_001)
    with zipfile.ZipFile(tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", " " * 10_001)
    for name in ("large.csv", "packed.xlsx"):
        with pytest.raises(WwtpError, match="over the limit"):
            read_table(tmp_path / name)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_can_be_read(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    threading.Thread(target=(tmp_path / "pipe").write_text, args=[CLEAN], daemon=True).start()
    assert_is_the_sample(read_table(tmp_path / "pipe"))


def test_a_workbook_is_read_wherever_its_table_stands(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read the next sheet."])
    sheet = book.create_sheet("March")
    sheet.append([])
    sheet.append([None, "Day", "Time", "DO (mg/L)", "air"])
    sheet.append([None, datetime.date(2024, 3, 12), datetime.time(23, 50), 2.51, "2.074,5"])
    sheet.append([None, datetime.date(2024, 3, 12), datetime.time(23, 55), "2,6", "1.985"])
    sheet.append([None, datetime.date(2024, 3, 13), datetime.time(0, 0), -0.3, 1999])
    book.save(tmp_path / "lab.xlsx")
    assert_is_the_sample(read_table(tmp_path / "lab.xlsx"))

    april = book.create_sheet("April")
    for row in (["x", "y"], [1, 1.234], [2, "2,5"]):
        april.append(row)
    book.save(tmp_path / "lab.xlsx")
    with pytest.warns(WwtpWarning, match="'March', not 'April'"):
        read_table(tmp_path / "lab.xlsx")
    assert list(read_table(tmp_path / "lab.xlsx", sheet="april")["y"]) == [1.234, 2.5]
    with pytest.raises(WwtpError, match="Choose from: Sheet, March, April"):
        read_table(tmp_path / "lab.xlsx", sheet=4)


def test_a_workbook_percentage_is_read_as_it_is_shown(tmp_path):
    book = openpyxl.Workbook()
    for row in (["x", "valve"], [0.5, 0.07], [1.5, 1]):
        book.active.append(row)
    for cell in book.active["B"]:
        cell.number_format = "0.0%"
    book.save(tmp_path / "valve.xlsx")
    frame = read_table(tmp_path / "valve.xlsx")
    assert frame.to_dict("list") == {"x": [0.5, 1.5], "valve": [7, 100]}
    assert frame.attrs["units"] == {"valve": "%"}


@pytest.mark.slow
def test_reading_text_imports_nothing_slow(file):
    script = "import sys, wwtp; wwtp.read_table(sys.argv[1]); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script, file(CLEAN)], text=True).split()
    assert not {"openpyxl", "charset_normalizer", "scipy", "sympy", "numba"} & set(loaded)


def test_blocks_of_even_and_uneven_lines_keep_their_line_numbers(file, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", 9)
    lines = ["x,y", *(f"{n}, {2 * n}" if n % 7 and n % 8 else " " * (n % 2) for n in range(2, 60))]
    table = read_columns(file("\n".join(lines)), ["x", "y"])
    assert list(table.index) == [n for n in range(2, 60) if n % 7 and n % 8]
    np.testing.assert_equal(table.to_numpy(), np.outer(table.index, [1, 2]))


def test_formulas_that_were_never_computed_are_counted(tmp_path):
    book, made, saved = openpyxl.Workbook(), tmp_path / "made.xlsx", tmp_path / "saved.xlsx"
    for row in [("x", "y"), (1, 2), (2, "=2*A3"), (3, "=2*A4"), (4, 8)]:
        book.active.append(row)
    book.save(made)
    with pytest.warns(WwtpWarning, match="left out 2 formulas with no saved value"):
        np.testing.assert_equal(read_table(made)["y"].to_numpy(), [2, np.nan, np.nan, 8])

    # As a spreadsheet saves them: one with its value, and one that gave empty text.
    with zipfile.ZipFile(made) as before, zipfile.ZipFile(saved, "w") as after:
        for part in before.namelist():
            xml = re.sub(rb"A3</f><v.*?</c>", b"A3</f><v>4</v></c>", before.read(part))
            after.writestr(part, xml.replace(b'r="B4"', b'r="B4" t="str"'))
    np.testing.assert_equal(read_table(saved)["y"].to_numpy(), [2, 4, np.nan, 8])


@pytest.mark.parametrize(
    ("saved", "asks_to_compute", "expected"),
    [("00", True, [np.nan, np.nan]), ("00", False, [0, 0]), ("06", True, [0, 6])],
)
def test_zeros_saved_in_place_of_results_are_no_values(tmp_path, saved, asks_to_compute, expected):
    book, made, path = openpyxl.Workbook(), tmp_path / "made.xlsx", tmp_path / "saved.xlsx"
    for row in [("x", "y"), (0, "=2*A2"), (3, "=2*A3")]:
        book.active.append(row)
    book.calculation.fullCalcOnLoad = asks_to_compute
    book.save(made)
    with zipfile.ZipFile(made) as before, zipfile.ZipFile(path, "w") as after:
        for part in before.namelist():
            xml = before.read(part).decode()
            after.writestr(
                part,
                re.sub(
                    r"A(\d)</f><v.*?</c>", lambda at: f"A{at[1]}</f><v>{saved[int(at[1]) - 2]}</v></c>", xml
                ),
            )
    with pytest.warns(WwtpWarning, match="2 formulas") if np.isnan(expected[0]) else contextlib.nullcontext():
        np.testing.assert_equal(read_table(path).to_dict("list"), {"x": [0, 3], "y": expected})


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["1.5", '"1.5"', '1"5'])
@pytest.mark.parametrize("width", [10_001, 200_000])
def test_too_many_columns_are_refused_as_such(file, width, cell):
    lines = [",".join(f"tag{j}" for j in range(width)), *[cell + ",1.5" * (width - 1)] * 2]
    with pytest.raises(WwtpError, match="limit of 10,000 columns"):
        read_table(file("\n".join(lines)))


@pytest.mark.slow
def test_the_widest_file_is_read_and_empty_columns_do_not_count(file):
    lines = [[f"tag{j}" for j in range(10_000)], range(10_000), range(1, 10_001)]
    path = file("\n".join(",".join(map(str, line)) + "," * 6000 for line in lines))
    assert list(read_columns(path, ["tag9999"])["tag9999"]) == [9999, 10_000]


@pytest.mark.slow
@pytest.mark.parametrize(("column", "said"), [(10_001, "10,000 columns"), (9000, "empty up to column 9,000")])
def test_a_sheet_that_stray_cells_make_huge_is_refused(tmp_path, column, said):
    book = openpyxl.Workbook()
    for row in range(1200):
        book.active.append({1: row, 2: 2.5, column: "x"})
    book.save(tmp_path / "stray.xlsx")
    with pytest.raises(WwtpError, match=said):
        read_table(tmp_path / "stray.xlsx")


def test_a_name_may_start_with_a_tilde(file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    file(CLEAN, "~draft.csv")
    write_table(read_table("~draft.csv"), "~copy.csv", inputs=["~draft.csv"])
    assert_is_the_sample(read_table("~copy.csv"))
    file(b"\x03Ann".ljust(165), "~$lab.xlsx")
    with pytest.raises(WwtpError, match="lock file"):
        read_table("~$lab.xlsx")


@pytest.mark.parametrize("rule", ["20d,14n,14n", "----,---,---", ":--,--:,--:"])
def test_a_row_of_formats_or_rules_gives_neither_names_nor_units(file, rule):
    frame = read_table(file(f"{HEADER}{rule}\n{BODY}"))
    assert_is_the_sample(frame)
    assert frame.attrs["units"] == {"DO (mg/L)": "mg/L"}


@pytest.mark.usefixtures("titled")
@pytest.mark.parametrize(
    "text",
    [
        "time,DO\n2024-05-20\n22:00,2\n23:00,3\n2024-05-23\n01:00,4\n02:00,5\n",
        "time DO pH\nDate: 052024\n2200 2 7\n2300 3 7\nDate: 052324\n0100 4 7\n0200 5 7\n",
    ],
)
def test_a_date_above_each_day_is_named_as_the_cause(file, text):
    with pytest.raises(WwtpError, match="date stands on a line of its own"):
        read_table(file(text))


def test_a_date_in_the_footer_is_a_remark(file):
    with pytest.warns(WwtpWarning, match="2 rows of headings, remarks"):
        assert len(read_table(file("t,x\n0,1\n1,2\n2,3\nDate: 2024-05-20\nSigned: Bo\n"))) == 3


def test_what_is_no_path_is_refused(file):
    with pytest.raises(WwtpError, match="A list is not a path"):
        read_table([file(HEADER)])


def test_marks_in_the_first_column_are_gaps_and_not_remarks(file):
    with pytest.warns(WwtpWarning) as caught:
        table = read_table(file("Na,Cl\n1,2\nBad,3\nNa,Cl\nBad,Bad\n4,5\nprobe cleaned\n6,7\n"))
    np.testing.assert_equal(table.to_numpy(), [[1, 2], [np.nan, 3], [np.nan, np.nan], [4, 5], [6, 7]])
    assert "2 rows of headings, remarks" in str(caught[0].message)
