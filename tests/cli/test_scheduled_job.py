"""A job that resumes on each new piece of data gives one long run, or says what it left out."""

import itertools
import json
import os
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import wwtp
from wwtp.cli import main

MODEL = """
import sympy as sp, wwtp
x, z, t = sp.symbols("x z t")
rates = {x: z - x, z: 0.05 * (2 + sp.sin(2 * sp.pi * t / 24) - z)}
plant = wwtp.Model(rates, initial={x: 2, z: 2}, units={x: "mg/L"}, time=t, time_unit="h", local_clock=True)
"""
START = "--map x=Probe --no-tune --measurement-sd x=0.05 --save-settings s.toml --save-state s.json"
RESUME = "--resume s.json --save-state s.json"
ZONE = "Europe/Berlin"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("tank.py").write_text(MODEL)


def run(words, code=0):
    assert main(["estimate", *words.split(), "--plant", "tank.py", "--out", "out.csv"]) == code
    table = pd.read_csv("out.csv", index_col="time")
    return table.set_axis(pd.to_datetime(table.index, utc=True))


def readings(times, name="Probe"):
    return pd.Series(np.random.default_rng(len(name)).normal(2, 0.05, len(times)).round(3), times, name=name)


def write(series, name, form, heading="Time", **options):
    series.set_axis(series.index.strftime(form)).rename_axis(heading).to_csv(name, **options)


@pytest.mark.slow
def test_a_year_of_hourly_jobs(capsys):
    """Hourly near the ends of months and the clock changes, else weekly. WWTP_EVERY_HOUR=1 runs all."""
    times = pd.date_range("2024-01-14", "2025-01-14", freq="20min", tz=ZONE, inclusive="left")
    probe, hours = readings(times), times[::3]
    samples = readings(pd.date_range("2024-01-14 08:30", "2025-01-05", freq="3D", tz=ZONE), "Lab")
    arrives = pd.Series(samples.index + pd.Timedelta(days=2), samples.index)
    arrives.iloc[5::10] += pd.Timedelta(days=4)  # After the next sample's result.
    arrives.iloc[60] += pd.Timedelta(days=60)
    corrections = samples.iloc[8::10] + 0.1
    turns = [*pd.date_range("2024-02-01", periods=12, freq="MS", tz=ZONE) - pd.Timedelta(hours=1)]
    turns += [
        pd.Timestamp(night) + pd.Timedelta(hours=k)
        for night in ("2024-03-31 00:00Z", "2024-10-27 00:00Z")
        for k in (0, 3)
    ]
    is_near = np.any(
        [abs(hours - turn - pd.Timedelta(hours=1)) <= pd.Timedelta(hours=1) for turn in turns], axis=0
    )
    is_due = is_near | (np.arange(len(hours)) % 168 == 0) | bool(os.environ.get("WWTP_EVERY_HOUR"))
    ends = [*3 * np.flatnonzero(is_due & (np.arange(len(hours)) >= 168)), len(times)]

    def laboratory(now):
        sheet = samples[arrives <= now].copy()
        sheet.update(corrections[corrections.index + pd.Timedelta(days=5) <= now])
        return sheet

    written, said, laboratory_too = [], "", f"{START} --map z=Lab --measurement-sd z=0.02"
    for start, stop in itertools.pairwise([0, *ends]):
        # Only the first export names its zone. The laboratory writes the month first, and the logger the day.
        write(probe[start:stop], "log.csv", "%d/%m/%Y %H:%M", "Time" if start else f"Time ({ZONE})")
        write(laboratory(times[stop - 1])[-25:], "lab.csv", "%m/%d/%Y %H:%M", f"Sampled ({ZONE})")
        written.append(run(f"log.csv lab.csv {RESUME if start else laboratory_too}"))
        said += capsys.readouterr().err

    assert Path("s.json").stat().st_size < 100_000
    lost = samples.index[60]
    assert f"{samples[lost]:g} at {lost}." in said
    assert all(part.startswith("1 value of z") and str(lost) in part for part in said.split("Left out ")[1:])
    write(probe, "log.csv", "%d/%m/%Y %H:%M", f"Time ({ZONE})")
    write(laboratory(times[-1]).drop(lost), "lab.csv", "%m/%d/%Y %H:%M", f"Sampled ({ZONE})")
    joined = pd.concat(written)
    joined = joined[~joined.index.duplicated(keep="last")].sort_index()
    pd.testing.assert_frame_equal(joined, run("log.csv lab.csv --settings s.toml"), check_exact=True)


def start(series, form, flags="", **options):
    write(series, "log.csv", form, **options)
    return run(f"log.csv {START} {flags}")


@pytest.mark.slow
@pytest.mark.parametrize("night", ["2024-03-30 22:00", "2024-10-26 22:00"])
@pytest.mark.parametrize(
    ("form", "flags", "rows"),
    [
        ("%Y-%m-%dT%H:%M%z", "", 2),
        ("%d.%m.%Y %H:%M", f"--timezone {ZONE}", 1),
        ("%d.%m.%Y %H:%M", f"--timezone {ZONE}", 4),
    ],
)
def test_short_pieces_across_a_clock_change(night, form, flags, rows):
    probe = readings(pd.date_range(night, periods=8 * rows, freq=f"{60 // rows}min", tz=ZONE))
    written = [start(probe[: 2 * rows], form, flags)]
    for first in range(2 * rows, len(probe), rows):
        write(probe[first : first + rows], "log.csv", form)
        written.append(run(f"log.csv {RESUME}"))
    write(probe, "log.csv", form)
    pd.testing.assert_frame_equal(pd.concat(written), run("log.csv --settings s.toml"), check_exact=True)


def test_a_job_with_no_zone_is_told_of_the_repeated_hour_and_can_be_given_one(capsys):
    probe = readings(pd.date_range("2024-10-26 23:00", periods=24, freq="15min", tz=ZONE))
    start(probe[:16], "%F %R")
    write(probe[16:20], "log.csv", "%F %R")
    run(f"log.csv {RESUME}", code=2)
    assert "as when clocks go back. Give --timezone" in capsys.readouterr().err
    assert list(run(f"log.csv {RESUME} --timezone {ZONE}").index) == list(probe.index[16:20])


def test_a_later_piece_keeps_the_unit_and_the_decimal_mark_of_the_first():
    Path("log.csv").write_text(
        "Time;Probe\n;µg/L\n2024-03-13 08:00;1.990,5\n2024-03-13 09:00;2.010,5\n", "utf-8"
    )
    run(f"log.csv {START}")
    Path("log.csv").write_text("Time;Probe\n2024-03-13 10:00;2.005\n")
    assert run(f"log.csv {RESUME} --details")["x_reading"].item() == pytest.approx(2.005)


def test_a_file_of_another_kind_does_not_inherit_the_order_of_dates(capsys):
    Path("log.csv").write_text("Date,Time,Probe\n30/03/2024,08:00,2.0\n31/03/2024,08:00,2.1\n")
    run(f"log.csv {START}")
    Path("log.csv").write_text("Date,Time,Probe,Spare\n04/05/2024,08:00,2.0,1\n")
    Path("lab.csv").write_text("Date,Time,Lab\n04/05/2024,08:00,2.0\n")
    run(f"log.csv lab.csv {RESUME}", code=2)
    assert "lab.csv: column 'Date' holds '04/05/2024', which may be" in capsys.readouterr().err
    assert run(f"log.csv {RESUME}").index[0].month == 5


def test_a_state_that_has_no_order_of_dates_takes_the_one_that_continues_it():
    probe = readings(pd.date_range("2024-03-03 20:00", periods=8, freq="h"))
    start(probe[:4], "%d/%m/%Y %H:%M")
    write(probe[4:], "log.csv", "%d/%m/%Y %H:%M")
    assert run(f"log.csv {RESUME}").index[0] == pd.Timestamp("2024-03-04", tz="UTC")


@pytest.fixture
def pieces():
    probe = readings(pd.date_range("2024-05-20", periods=12, freq="h"))
    write(probe[:8], "short.csv", "%F %R")
    write(probe, "long.csv", "%F %R")
    start(probe[:4], "%F %R")


def last_time():
    return json.loads(Path("s.json").read_text())["times"][-1]


@pytest.mark.usefixtures("pieces")
@pytest.mark.parametrize("stage", ["wwtp.softsensor.estimate", "wwtp.tables.write_table"])
def test_a_slow_job_does_not_undo_a_faster_one(stage, monkeypatch, capsys):
    usual = wwtp.softsensor.estimate if "estimate" in stage else wwtp.tables.write_table

    def overtaken(*arguments, **options):
        monkeypatch.setattr(stage, usual)
        run(f"long.csv {RESUME}")
        return usual(*arguments, **options)

    monkeypatch.setattr(stage, overtaken)
    run(f"short.csv {RESUME}", code=2)
    assert "Another job saved s.json" in capsys.readouterr().err
    assert last_time() == "2024-05-20T11:00:00"


@pytest.mark.usefixtures("pieces")
def test_an_old_copy_does_not_replace_a_later_state(capsys):
    Path("copy.json").write_text(Path("s.json").read_text())
    run(f"long.csv {RESUME}")
    run("short.csv --resume copy.json --save-state s.json", code=2)
    assert "holds a later state" in capsys.readouterr().err and last_time() == "2024-05-20T11:00:00"
    Path("s.json").unlink()
    run("short.csv --resume copy.json --save-state s.json")


@pytest.mark.usefixtures("pieces")
@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="needs /dev/fd")
def test_a_state_can_be_written_to_a_pipe():
    ends = os.pipe()
    with open(ends[0]) as pipe, open(ends[1], "w"):
        run(f"long.csv --resume s.json --save-state /dev/fd/{ends[1]}")
        assert [pipe.readline(), pipe.readline()] == ["{\n", ' "format": "wwtp-state",\n']


@pytest.mark.usefixtures("pieces")
def test_the_lock_of_a_killed_job_does_not_block_the_next():
    Path(".s.json.lock").touch()
    os.utime(".s.json.lock", (0, 0))
    run(f"long.csv {RESUME}")
    assert not Path(".s.json.lock").exists()


@pytest.mark.usefixtures("pieces")
@pytest.mark.parametrize("writes", [1, 2])
def test_sigterm_leaves_the_old_state_and_no_temporary_file(monkeypatch, writes):
    before, calls = set(os.listdir()), itertools.count(1)
    monkeypatch.setattr("os.fsync", lambda _: next(calls) == writes and signal.raise_signal(signal.SIGTERM))
    with pytest.raises(SystemExit, match="143"):
        run(f"long.csv {RESUME}")
    assert set(os.listdir()) == before and last_time() == "2024-05-20T03:00:00"
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
