"""Spellings of dates, their order, and local clock time."""

import numpy as np
import pandas as pd
import pytest

from wwtp import WwtpError, WwtpWarning, read_table
from wwtp.tables import read_record


@pytest.fixture
def times(file):
    def read(cells, name="Time", **options):
        rows = [f"{cell}\t{i}" for i, cell in enumerate(cells)]
        return read_record(file("\n".join([f"{name}\tx", *rows])), **options)

    return read


@pytest.mark.parametrize(
    "cell",
    [
        "2019-09-27T16:46:15", "2019/9/27 16:46:15", "9/27/2019 16:46:15", "27.09.2019 16:46:15",
        "27/09/19, 16:46:15", "9/27/19 4:46:15 PM", "27-Sep-19 16:46:15", "Sep 27, 2019 4:46:15 p.m.",
        "Friday, September 27th, 2019 at 4:46:15 PM", "27. September 2019 16:46:15",
        "27 sept. 2019 16:46:15", "27SEP2019:16:46:15", "20190927T164615", "20190927164615",
        "27.9.2019 16.46.15", "16:46:15 27/09/2019",
        "Fri Sep 27 16:46:15 2019", "2019年9月27日 16:46:15", "2019-09-27 16:46:15,000",
        "2019-09-27 16:46:15.0000000",
    ],
)  # fmt: skip
def test_spellings_of_one_moment(times, cell):
    assert list(times([cell]).index) == [pd.Timestamp(2019, 9, 27, 16, 46, 15)]


def test_midnight_and_noon(times):
    index = times(["1/13/2024", "1/13/2024 12:05 AM", "1/13/2024 12:05 PM", "1/13/2024 24:00"]).index
    assert list(index.strftime("%d %H:%M")) == ["13 00:00", "13 00:05", "13 12:05", "14 00:00"]


@pytest.mark.parametrize(
    "cells", [["01/02/2024", "02/02/2024", "03/02/2024"], ["01/02/2024 10:00", "01/02/2024 11:00"]]
)
def test_day_or_month_first_needs_the_option(times, cells):
    with pytest.raises(WwtpError, match=r"'01/02/2024'.*--date-order dmy or --date-order mdy"):
        times(cells)
    assert times(cells, date_order="dmy").index[0].month == 2
    assert times(cells, date_order="mdy").index[0].month == 1


def test_one_date_anywhere_settles_the_order(times):
    cells = [f"01/02/2024 {minute // 60}:{minute % 60:02}" for minute in range(1440)]
    assert times([*cells, "13/02/2024 0:00"]).index[0] == pd.Timestamp("2024-02-01")


@pytest.mark.parametrize(
    ("cells", "order"),
    [
        (["1-01-13 23:55", "2-01-13 0:05"], "day first"),
        (["1/1/2013 23:55", "1/2/2013 0:05"], "month first"),
        (["13-01-01 23:55", "13-01-02 0:05"], "year first"),
    ],
)
def test_a_record_that_runs_past_midnight_shows_its_order_and_that_is_said(times, cells, order):
    with pytest.warns(WwtpWarning, match=f"read {order}.*--date-order"):
        assert list(times(cells).index) == [
            pd.Timestamp("2013-01-01 23:55"),
            pd.Timestamp("2013-01-02 00:05"),
        ]


def test_mixed_orders_are_refused(times):
    with pytest.raises(WwtpError, match=r"mixes .*'13/01/2024' and '01/14/2024'"):
        times(["13/01/2024", "01/14/2024"])


def test_dates_that_a_spreadsheet_half_converted_are_pointed_out(times):
    with pytest.warns(WwtpWarning, match="swapped day and month"):
        times(["2024-01-03", "2024-02-03", "13/03/2024"])


def test_a_file_that_contradicts_the_option_keeps_its_own_order(times):
    with pytest.warns(WwtpWarning, match="cannot be read day first"):
        assert times(["9/27/2019", "9/28/2019"], date_order="dmy").index[0].day == 27


@pytest.mark.parametrize(
    "cell", ["2024-02-30 10:00", "2024-01-20 25:00", "2024-01-20 10:61", "2024-01-20 10:00 XYZ"]
)
def test_an_impossible_stamp_is_counted(times, cell):
    with pytest.warns(WwtpWarning, match=r"1 row without a readable time \(line 3"):
        assert list(times(["2024-01-13 10:00", cell, "2024-03-13 10:00"])["x"]) == [0, 2]


def test_date_and_time_in_two_columns(file):
    path = file("Date;Time;x\n13.01.2024;23:59;1\n14.01.2024;;2\n14.01.2024;0:01;3\n")
    for time in (None, "date", "time"):
        assert list(read_table(path, time=time).index.strftime("%d %H:%M")) == [
            "13 23:59",
            "14 00:00",
            "14 00:01",
        ]


@pytest.mark.parametrize(
    ("cells", "said"),
    [
        (["45363.99305556", "45364"], "spreadsheet"),
        (["1710287400", "1710288000"], "Unix"),
        (["1710287400000000000", "1710288000000000000"], "Unix"),
        (["1710287400000", "1710288000000"], "Unix"),
    ],
)
def test_counted_dates_are_recognised_aloud_unless_a_unit_is_given(times, cells, said):
    with pytest.warns(WwtpWarning, match=said):
        assert list(times(cells).index.strftime("%F %T")) == ["2024-03-12 23:50:00", "2024-03-13 00:00:00"]
    assert times(cells, "Time (s)").index[0] == float(cells[0])


@pytest.mark.parametrize(
    ("name", "cells", "options"),
    [
        ("t", ["0.5", "2"], {}),
        ("Time (sec)", ["1800", "7200"], {}),
        ("time_min", ["30", "120"], {}),
        ("minutes", ["30", "120"], {}),
        ("t", ["30", "120"], {"file_units": {"time": "min"}}),
        ("t/min", ["30", "120"], {}),
        ("Time (min) elapsed", ["30", "120"], {}),
        ("Time (mm:ss)", ["30:00", "120:00"], {}),
        ("clock", ["0:30", "2:00:00"], {}),
    ],
)
def test_elapsed_time_comes_in_the_unit_asked_for(times, name, cells, options):
    np.testing.assert_allclose(times(cells, name, time_unit="h", **options).index, [0.5, 2])


def test_times_of_day_run_on_past_midnight(times):
    with pytest.warns(WwtpWarning, match="pass midnight 1 time"):
        assert list(times(["23:00", "01:00"], time_unit="h").index) == [23, 25]


def test_offsets_from_utc_are_kept(times):
    index = times(["2019-11-03T01:30:00-06:00", "2019-11-03 01:30 MST", "2019-11-03T09:30:00Z"]).index
    assert list(index) == list(pd.date_range("2019-11-03 07:30Z", periods=3, freq="h"))
    assert times(["2019-11-03T01:30:00+05:30"]).index[0].hour == 1


@pytest.mark.parametrize(
    ("name", "utc"),
    [
        ("Date Time, GMT-07:00", "15:00"),
        ("UTC+5:30 time", "02:30"),
        ("Time (UTC+5.5)", "02:30"),
        ("Time [+0100] local", "07:00"),
        ("stamp_utc", "08:00"),
        ("Time (MST)", "15:00"),
        ("Time (America/Denver)", "14:00"),
    ],
)
def test_a_zone_in_the_header_is_used(times, name, utc):
    assert times(["2024-07-20 08:00"], name).index[0] == pd.Timestamp(f"2024-07-20 {utc}Z")


@pytest.mark.usefixtures("titled")
@pytest.mark.parametrize(
    "text",
    [
        "Date,Time,x\n,UTC-7,mg/L\n2024-07-20,08:00,1\n",
        "Time zone: GMT-07:00\n\nTime,x\n2024-07-20 08:00,1\n",
        "UTC offset: -7\n\nTime,x\n2024-07-20 08:00,1\n",
        "Time,tz_cd,x\n2024-07-20 08:00,PDT,1\n",
    ],
)
def test_a_zone_elsewhere_in_the_file_is_used(file, text):
    assert read_table(file(text)).index[0] == pd.Timestamp("2024-07-20 15:00Z")


@pytest.mark.usefixtures("titled")
@pytest.mark.parametrize(
    "header",
    [
        "Time (EST/EDT)",
        "WEST TIME",
        "Date/Time",
        "Date.Time..GMT.07.00",
        "Printed at noon UTC\nTime",
        "Time zone: (UTC-07:00) Mountain Time\nTime",
    ],
)
def test_what_states_no_one_offset_gives_none(times, header):
    assert times(["2024-07-20 08:00"], header).index.tz is None


def test_the_option_overrules_an_abbreviation_and_an_exact_zone_is_converted_to_it(times):
    index = times(["2024-07-20 08:00"], "Time, GMT-07:00", timezone="America/Denver").index
    assert str(index[0]) == "2024-07-20 09:00:00-06:00"
    assert times(["2024-07-20 08:00"], "Time (MST)", timezone="America/Denver").index[0].hour == 8
    assert times(["2024-07-20 08:00"], "Time (MST)", timezone="UTC").index[0].hour == 15
    with pytest.warns(WwtpWarning, match=r"include summer time.*--timezone UTC\+1"):
        assert times(["2024-07-20 08:00"], "Time (CET)").index[0] == pd.Timestamp("2024-07-20 06:00Z")
    assert times(["2024-07-20 08:00"], "Time (CET)", timezone="UTC+1").index[0] == pd.Timestamp(
        "2024-07-20 07:00Z"
    )


@pytest.mark.parametrize(
    ("name", "month"),
    [
        ("Date (MM/DD/YYYY)", 5),
        ("m/d/yy date", 5),
        ("Date_MDY", 5),
        ("Date dd/mm/yyyy hh:mm", 6),
        ("Datum [TT.MM.JJJJ]", 6),
        ("Date (JJ/MM/AAAA)", 6),
        ("Дата, ДД.ММ.ГГГГ", 6),
    ],
)
def test_an_order_in_the_header_is_used(times, name, month):
    assert times(["05/06/2024"], name).index[0].month == month


def test_the_option_overrules_a_stated_order_aloud(times):
    with pytest.warns(WwtpWarning, match="marked month first, but the option says day first"):
        assert times(["05/06/2024"], "Date (MM/DD/YYYY)", date_order="dmy").index[0].month == 6
    assert times(["05/06/2024"], "Date (YYYY-MM-DD)", date_order="dmy").index[0].month == 6


def test_a_date_holds_for_the_rows_below_it(file):
    hours = pd.date_range("2024-05-20", periods=60, freq="h")
    rows = (f"{'' if hour.hour else hour.date()},{hour:%H:%M},1\n" for hour in hours)
    assert list(read_table(file("Date,Time,x\n" + "".join(rows))).index) == list(hours)


def test_unix_time_with_a_unit_is_merged_with_dates(file):
    dated = file("time,y\n2001-09-09 03:46:40,2\n", "dated.csv")
    with pytest.warns(WwtpWarning, match="Unix time"):
        record = read_record([file("t (s),x\n1000000000,1\n"), dated], timezone="Europe/Berlin")
    assert record.to_dict("list") == {"x": [1], "y": [2]}
    with pytest.raises(WwtpError, match="plain number"):  # Twelve days since a logger started.
        read_record([file("t (ms),x\n1000000000,1\n"), dated], timezone="UTC")


def clock(start, step, zone):
    instants = pd.date_range(start, pd.Timestamp(start) + pd.Timedelta("8h"), freq=step).tz_convert(zone)
    return instants, list(instants.strftime("%F %T"))


@pytest.mark.slow
@pytest.mark.parametrize("step", ["5min", "1h", "437s"])
@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize(
    ("start", "zone"), [("2019-11-03 04:00Z", "America/Denver"), ("2023-10-28 21:00Z", "Europe/Berlin")]
)
def test_a_repeated_hour_needs_the_zone(times, step, newest_first, start, zone):
    instants, cells = clock(start, step, zone)
    direction = -1 if newest_first else 1
    with pytest.raises(WwtpError, match=r"twice.*--timezone"):
        times(cells[::direction])
    record = times(cells[::direction], timezone=zone)
    assert list(record.index) == list(instants)
    assert list(record["x"]) == list(range(len(cells)))[::direction]


def test_a_repeated_hour_is_found_in_an_export_sorted_by_the_clock(times):
    instants, cells = clock("2019-11-03 04:00Z", "15min", "America/Denver")
    with pytest.raises(WwtpError, match="01:00:00 twice"):
        times(sorted(cells))
    with pytest.warns(WwtpWarning, match="sorted"):
        assert list(times(sorted(cells), timezone="America/Denver").index) == list(instants)


def test_an_hour_that_cannot_be_placed_is_counted(times):
    with pytest.warns(WwtpWarning, match="left out 1 row.*does not tell"):
        assert (
            len(
                times(["2019-11-03 00:30", "2019-11-03 01:30", "2019-11-03 02:30"], timezone="America/Denver")
            )
            == 2
        )
    with pytest.warns(WwtpWarning, match="left out 1 row.*skipped"):
        assert len(times(["2019-03-10 01:30", "2019-03-10 02:30"], timezone="America/Denver")) == 1


def test_a_skipped_hour_is_pointed_out_and_closed_by_the_zone(times):
    instants, cells = clock("2019-03-10 05:00Z", "5min", "America/Denver")
    with pytest.warns(WwtpWarning, match="skips the hour from 2019-03-10 02:00.*--timezone"):
        assert len(times(cells)) == len(cells)
    assert list(times(cells, timezone="America/Denver").index) == list(instants)


def test_shuffled_rows_are_no_repeated_hour(times):
    cells = list(pd.date_range("2019-11-03", periods=60, freq="5min").strftime("%F %T"))
    order = np.random.default_rng(0).permutation(60)
    with pytest.warns(WwtpWarning, match="sorted"):
        assert list(times([cells[i] for i in order])["x"]) == list(np.argsort(order))


def test_a_laboratory_sheet_counts_at_the_time_of_sampling(file):
    with pytest.warns(WwtpWarning, match="'Sampled' was taken as the time"):
        record = read_record(file("Reported,Sampled,BOD\n2024-01-20,2024-01-15,210\n"), {"S": "BOD"})
    assert record["S"].to_dict() == {pd.Timestamp("2024-01-15"): 210}
