"""Output is whole, harms no input, and keeps text as text."""

import os
import threading

import numpy as np
import openpyxl
import pandas as pd
import pyarrow.csv
import pytest

from wwtp import WwtpError, WwtpWarning, read_table
from wwtp.tables import _write, atomic_output, check_outputs, write_table

FRAME = pd.DataFrame(
    {"X": [0.1, np.nan], "ok": [True, False]}, index=pd.to_datetime(["2024-01-13", "2024-01-14"])
)
TEXT = "time,X,ok\n2024-01-13 00:00:00,0.1,true\n2024-01-14 00:00:00,,false\n"
FORMULAS = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1"]


def test_plain_csv_and_tsv(tmp_path):
    write_table(FRAME, tmp_path / "out.csv")
    write_table(FRAME, tmp_path / "out.TSV")
    assert (tmp_path / "out.csv").read_text() == TEXT
    assert (tmp_path / "out.TSV").read_text() == TEXT.replace(",", "\t")
    with pytest.warns(WwtpWarning, match="written as CSV"):
        write_table(FRAME, tmp_path / "out.xls")


@pytest.mark.parametrize("name", ["out.csv", "out.xlsx"])
def test_a_repeated_hour_survives_writing(tmp_path, name, monkeypatch):
    monkeypatch.setattr(_write, "_BLOCK_ROWS", 4)
    index = pd.date_range("2019-11-03 00:00:00.25", periods=6, freq="30min", tz="America/Denver")
    write_table(pd.DataFrame({"DO (g/m³)": np.arange(6.0)}, index=index), tmp_path / name)
    read = read_table(tmp_path / name)["DO (g/m³)"]
    assert (list(read.index), list(read)) == (list(index.tz_convert("UTC")), list(range(6)))


def test_csv_holds_no_formula(tmp_path):
    write_table(pd.DataFrame({"=name": FORMULAS, "x": -1.5}), tmp_path / "out.csv", index=False)
    assert pd.read_csv(tmp_path / "out.csv").to_dict("list") == {
        "'=name": [f"'{text}" for text in FORMULAS],
        "x": [-1.5] * 5,
    }


def test_a_workbook_holds_no_formula(tmp_path):
    write_table(pd.DataFrame({"=name": [*FORMULAS, "#N/A", "bell\a"]}), tmp_path / "out.xlsx", index=False)
    cells = openpyxl.load_workbook(tmp_path / "out.xlsx").active["A"]
    assert [cell.value for cell in cells] == ["=name", *FORMULAS, "#N/A", "bell\ufffd"]
    assert {cell.data_type for cell in cells} == {"s"}


def test_too_many_rows_for_a_sheet_are_refused(tmp_path):
    with pytest.raises(WwtpError, match=r"Write a \.csv"):
        write_table(pd.DataFrame({"x": np.zeros(2**20)}), tmp_path / "out.xlsx")


def test_an_input_is_never_overwritten_under_any_name(file, tmp_path):
    source = file("precious")
    (tmp_path / "soft.csv").symlink_to(source)
    (tmp_path / "hard.csv").hardlink_to(source)
    for name in (source.name, "soft.csv", "hard.csv", f"../{tmp_path.name}/{source.name}"):
        with pytest.raises(WwtpError, match="is an input"):
            write_table(FRAME, tmp_path / name, inputs=[source])
    assert source.read_text() == "precious"


@pytest.mark.parametrize(
    ("names", "said"), [(["a", "a"], "two outputs"), (["."], "is a folder"), (["no/a"], "no folder")]
)
def test_outputs_are_checked_beforehand(tmp_path, names, said):
    with pytest.raises(WwtpError, match=said):
        check_outputs([None, *(tmp_path / name for name in names)])


def test_ctrl_c_while_writing_leaves_the_old_file_and_nothing_else(file, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(pyarrow.csv, "write_csv", interrupt)
    old = file("old")
    with pytest.raises(KeyboardInterrupt):
        write_table(FRAME, old)
    assert list(tmp_path.iterdir()) == [old]
    assert old.read_text() == "old"


def test_replacing_keeps_the_link_and_the_permissions(file, tmp_path):
    old, link = file("old"), tmp_path / "latest.toml"
    old.chmod(0o600)
    link.symlink_to(old)
    with atomic_output(link) as temporary:
        temporary.write_text("new")
        assert (temporary.suffix, old.read_text()) == (".toml", "old")
    assert (link.is_symlink(), old.read_text(), old.stat().st_mode & 0o777) == (True, "new", 0o600)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    writer = threading.Thread(target=write_table, args=[FRAME, pipe], daemon=True)
    writer.start()
    assert pipe.read_text() == TEXT
    writer.join()
    assert pipe.is_fifo()
