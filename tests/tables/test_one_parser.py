"""A table has the same times in a file, in pandas' reading of that file, and after a round trip."""

import io
import warnings
import zoneinfo
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from wwtp import WwtpError, WwtpWarning, read_table
from wwtp._core.time_column import by_time
from wwtp.tables import read_record

# The heading, and the format of each column. A heading may state the order of the date.
SPELLINGS = [
    ("time", "%Y-%m-%d %H:%M:%S"),
    ("logged", "%Y-%m-%dT%H:%M"),
    ("Date (DD.MM.YYYY)", "%d.%m.%Y %H:%M"),
    ("Date (MM/DD/YY)", "%m/%d/%y %I:%M %p"),
    ("DateTime", "%b %d, %Y %H:%M"),
    ("when", "%A, %d %B %Y %H:%M:%S"),
    ("Stamp", "%Y%m%d%H%M"),
    ("Stamp", "%d%b%Y:%H:%M:%S"),
    ("Date;Time", "%Y-%m-%d;%H:%M"),
    ("Datum (TT.MM.JJJJ);Uhrzeit", "%d.%m.%Y;%H.%M"),
    ("Date;Heure", "%d %b %Y;%Hh%M"),
    ("Date;Time", "%Y%m%d;%H%M%S"),
]
ZONES = [
    "Europe/Berlin",
    "America/Denver",
    "Australia/Lord_Howe",
    "Asia/Kolkata",
    "Europe/London",
    "Etc/GMT+5",
]
# Each is in the night before the clocks change in one of those zones, or before the end of a month.
STARTS = ["03-30 23", "10-26 22", "03-10 06", "11-03 05", "04-06 13", "10-05 13", "01-31 20", "12-31 20"]


def in_three_ways(path):
    """The times from the file, from read_csv, from to_csv of that, and from to_csv of our own reading."""
    frame = pd.read_csv(path, sep=";")
    again, own = (pd.read_csv(io.StringIO(each.to_csv())) for each in (frame, read_table(path)))
    return [
        read_record(path, time_unit="h").index,
        *(by_time(t, ["x"], "h").index for t in (frame, again, own)),
    ]


@pytest.fixture(autouse=True)
def _allow_warnings(_no_unexpected_warnings):
    warnings.simplefilter("ignore", WwtpWarning)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("parser") / "table.csv"


@pytest.mark.slow
@settings(max_examples=80, derandomize=True, deadline=None, database=None)
@given(
    spelling=st.sampled_from(SPELLINGS),
    zone=st.sampled_from(ZONES),
    stated=st.sampled_from(["heading", "offset", "column", "cell"]),
    start=st.sampled_from(STARTS),
    minutes=st.sampled_from([5, 15, 30]),
    hours=st.integers(8, 30),
    newest_first=st.booleans(),
)
def test_every_route_gives_the_true_moments(
    path, spelling, zone, stated, start, minutes, hours, newest_first
):
    (heading, form), first = spelling, pd.Timestamp(f"2024-{start}:00Z")
    true = pd.date_range(first, periods=hours * 60 // minutes, freq=f"{minutes}min").tz_convert(zone)
    if stated == "column":
        heading, form = f"{heading};Time zone", f"{form};{zone}"
    elif stated != "heading" and ";" not in form and ":" in form:
        form += " %z" if stated == "offset" else f" {zone}"
    else:
        heading += f" [{zone}]"
    rows = [f"{cell};{row}.5" for row, cell in enumerate(true.strftime(form))][:: -1 if newest_first else 1]
    path.write_text("\n".join([f"{heading};x", *rows]))
    for found in in_three_ways(path):
        assert list(found) == list(true)
        assert list(found.tz_localize(None)) == list(true.tz_localize(None))


@pytest.mark.parametrize(
    "clocks",
    [
        "08.30 14.15 00.05", "8,30 14,15 0,05", "0830 1415 0005", "830 1415 5", "8h30 14h15 0h05",
        "08.30.00 14.15.00 00.05.00", "083000 141500 000500", "08:30Uhr 14:15Uhr 00:05Uhr",
        "8.30am 2.15pm 12.05am", "0.35416667 0.59375 0.00347222", "8.5 14.25 0.08333333",
    ],
)  # fmt: skip
@pytest.mark.parametrize("between", ["", "Sample;"])
def test_a_time_of_day_in_its_own_column(path, clocks, between):
    rows = [
        f"2{day}.10.2024;{'A;' * bool(between)}{clock};1.5" for day, clock in enumerate(clocks.split(), 1)
    ]
    path.write_text("\n".join([f"Date;{between}Time;x", *rows]))
    for found in in_three_ways(path):
        assert list(found.strftime("%d %T")) == ["21 08:30:00", "22 14:15:00", "23 00:05:00"]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("Date;Time;x\n21.10.2024;morning;1\n22.10.2024;noon;2\n", "'Time' was not used as the time of day"),
        ("Date;x;Taken\n21.10.2024;1;8:30\n22.10.2024;2;9:00\n", "'Taken' was not taken as the time of day"),
        ("Date;Time;x\n21.10.2024;10.30;1\n22.10.2024;14.15;2\n", "in hours and minutes"),
    ],
)
def test_a_doubtful_time_of_day_is_pointed_out(path, text, said):
    path.write_text(text)
    with pytest.warns(WwtpWarning, match=said):
        read_table(path)
    if "Taken" in text:
        assert read_table(path, time="Taken").index[0] == pd.Timestamp("2024-10-21 08:30")


@pytest.mark.parametrize(
    ("text", "hours"),
    [
        ("Date;Time;Half;x\n21.10.2024;08:30;AM;1\n21.10.2024;02:30;PM;1", [8, 14]),
        ("Date;Time;x\n21.10.2024;1899-12-30 08:30:00;1\n21.10.2024;1899-12-30 14:30:00;1", [8, 14]),
        ("Date;Time;x\n45586;08:30;1\n45587;14:30;1", [8, 14]),
        ("Date;Time;x\n45586;0.354166667;1\n45587;0.59375;1", [8, 14]),
        ("Date;time;x\n21.10.2024;0;1\n22.10.2024;1;1\n23.10.2024;2;1", [0, 0, 0]),
        ("Date;Hours;x\n21.10.2024;12.5;1\n22.10.2024;20.25;1", [0, 0]),
        ("Time America/Argentina/Salta;x\n2024-10-21 08:00Z;1", [5]),
    ],
)
def test_what_belongs_to_the_time_of_day_and_what_does_not(path, text, hours):
    path.write_text(text)
    assert [list(found.hour) for found in in_three_ways(path)] == [hours] * 4


def test_times_that_were_read_in_another_unit_are_pointed_out(path):
    path.write_text("Time (mm:ss);x\n00:30;1\n01:00;2")
    for table in read_record(path), read_table(path, time=1):
        with pytest.warns(WwtpWarning, match="read in s, but are taken to be in h.*time_unit='h'"):
            by_time(table, ["x"], "h")
    warnings.simplefilter("error", WwtpWarning)
    assert by_time(read_record(path, time_unit="h"), ["x"], "h").index[-1] == pytest.approx(1 / 60)


def test_a_padded_time_of_day_needs_no_name(path):
    path.write_text("Date;Sampled at;x\n21.10.2024;08.30;1\n22.10.2024;14.15;1")
    assert list(read_table(path).index.hour) == [8, 14]


def test_duplicate_samples_on_a_sunday_are_no_change_of_the_clocks():
    table = pd.DataFrame({"Date": ["2024-10-26", "2024-10-27", "2024-10-27"], "x": [1, 2, 3]})
    assert list(by_time(table, ["x"], "h").index.day) == [26, 27, 27]


def test_a_time_of_day_beside_an_index_of_days():
    table = pd.DataFrame({"Time": ["08:30", "14:15"], "x": 1.0}, pd.to_datetime(["2024-10-21"] * 2))
    assert list(by_time(table, ["x"], "h").index.strftime("%R")) == ["08:30", "14:15"]


@pytest.mark.parametrize(
    ("heading", "cells", "hours"),
    [
        ("Time (mm:ss)", ["00:30", "01:00"], [1 / 120, 1 / 60]),
        ("Time (min)", ["00:30", "01:00"], [1 / 120, 1 / 60]),
        ("Time", ["23:30", "00:30"], [23.5, 24.5]),
        ("since", ["0 days 23:00:00", "1 days 01:30:00"], [23, 25.5]),
        ("Zeit (Std)", ["1.5", "2"], [1.5, 2]),
        ("time_min", ["30", "90"], [0.5, 1.5]),
    ],
)
def test_elapsed_time_by_every_route(path, heading, cells, hours):
    path.write_text("\n".join([f"{heading};x", *(f"{cell};1.5" for cell in cells)]))
    for found in in_three_ways(path):
        np.testing.assert_allclose(found / pd.Timedelta("1h") if found.dtype.kind == "m" else found, hours)


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("Date", ["24/03/13 18:00", "24/03/14 00:00"]),
        ("Date", ["45364.75", "45365"]),
        ("Zeit", ["13. März 2024 18:00", "14. März 2024 00:00"]),
        ("timestamp", ["1710352800", "1710374400"]),
    ],
)
def test_dates_that_need_a_judgement_get_the_same_one(path, heading, cells):
    path.write_text("\n".join([f"{heading};x", *(f"{cell};1.5" for cell in cells)]), "utf-8")
    for found in in_three_ways(path):
        assert list(found.strftime("%F %R")) == ["2024-03-13 18:00", "2024-03-14 00:00"]


@pytest.mark.parametrize(
    "columns",
    [
        {"when": ["13 марта 2024", "14 марта 2024"]},
        {"logged": ["Wed 06:00 wk 11", "Wed 12:00 wk 11"]},
        {"period": ["2024 Q1", "2024 Q2"]},
        {"Date logged": ["W11/24", "W12/24"]},
        {"Year": 2024, "Month": [3, 4], "Day": [30, 31]},
    ],
)
def test_row_numbers_are_not_the_time_while_a_column_looks_like_one(columns):
    with pytest.raises(WwtpError, match=r"pandas\.to_datetime"):
        by_time(pd.DataFrame({**columns, "x": [1.0, 2.0]}), ["x"], "h")


def test_the_heading_that_a_refusal_suggests_works_for_a_dataframe():
    table = pd.DataFrame({"Date": ["01/02/2024 02:00", "01/02/2024 03:00"], "x": 1.0})
    with pytest.raises(WwtpError, match=r"heading like 'Date \(DD/MM/YYYY\)'"):
        by_time(table, ["x"], "h")
    assert by_time(table.rename(columns={"Date": "Date (DD/MM/YYYY)"}), ["x"], "h").index[0].month == 2


@pytest.mark.slow
def test_every_name_in_the_database_means_what_zoneinfo_says(path):
    names = sorted(zoneinfo.available_timezones() - {"localtime"})
    for name in [*names[::12], *(name for name in names if "/" not in name or name.startswith("Etc/GMT+1"))]:
        for top in (f"Time ({name})", f"Time zone: {name}\nTime"):
            path.write_text(f"{top};x\n2024-07-01 12:00;1\n")
            assert read_table(path).index[0] == pd.Timestamp(
                "2024-07-01 12:00", tz=zoneinfo.ZoneInfo(name)
            ), top


def test_an_abbreviation_means_what_it_does_in_the_users_zone(path):
    path.write_text("Time;x\n2024-07-01 12:00 CST;1\n")
    assert read_table(path, timezone="Asia/Shanghai").index[0] == pd.Timestamp("2024-07-01 04:00Z")
    assert read_table(path).index[0] == pd.Timestamp("2024-07-01 18:00Z")


def test_files_from_winter_and_summer_keep_their_times_of_day(file):
    files = [
        file(f"t,x\n2024-{day} 06:00{zone},1\n", day) for day, zone in (("01-15", "-07"), ("07-15", "-06"))
    ]
    assert list(read_record(files).index.hour) == [6, 6]


@pytest.mark.slow
def test_threads_leave_the_warning_filters_as_they_were(tmp_path):
    book, stamps = openpyxl.Workbook(), pd.date_range("2024-03-13", periods=300, freq="min")
    for row in [("time", "x"), *((45364 + k / 1440, 1.5) for k in range(300))]:
        book.active.append(row)
    book.save(tmp_path / "log.xlsx")
    table = pd.DataFrame({"time": stamps.strftime("%d/%m/%Y %H:%M"), "x": 1.5})

    def job(_):
        return by_time(table, ["x"], "h").index.equals(read_table(tmp_path / "log.xlsx").index)

    job(0)
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(job, range(24)))
    # pandas itself may leave a filter that shows more warnings, but none may be hidden.
    assert [each for each in warnings.filters if each not in before and each[0] == "ignore"] == []
    assert all(each in warnings.filters for each in before)
