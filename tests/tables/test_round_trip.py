"""Whatever is written, by us or in another dialect, reads back the same."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from wwtp import read_table
from wwtp.tables import write_table

seeded = settings(max_examples=60, derandomize=True, deadline=None, database=None)
NAMES = [
    "DO (mg/L)",
    "air, total",
    'the "new" probe',
    "Größe",
    "溶存酸素",
    "a;b",
    "x1",
    "Q",
    "pH",
    "Max",
    "7",
]


@st.composite
def records(draw):
    names = draw(st.lists(st.sampled_from(NAMES), min_size=1, max_size=4, unique=True))
    # No step is of one or two hours, which on some nights suggests a change of the clocks.
    steps = draw(st.lists(st.integers(1, 3000) | st.integers(10_800, 10**7), min_size=1, max_size=12))
    start = draw(st.integers(0, 2 * 10**9))
    number = st.floats(0, 1e300) | st.floats(-900, 0) | st.integers(0, 10**7).map(lambda n: n / 1000)
    cells = st.lists(number | st.just(np.nan), min_size=len(steps), max_size=len(steps))
    index = pd.to_datetime(start + np.cumsum(steps), unit="s").as_unit("us").rename("time")
    return pd.DataFrame({name: draw(cells) for name in names}, index=index, dtype=float)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("round-trip")


@pytest.mark.slow
@seeded
@given(frame=records(), suffix=st.sampled_from([".csv", ".tsv", ".xlsx"]))
def test_our_own_files(folder, frame, suffix):
    write_table(frame, folder / f"out{suffix}")
    # openpyxl stores 16 digits.
    pd.testing.assert_frame_equal(
        read_table(folder / f"out{suffix}"), frame, rtol=1e-15 * (suffix == ".xlsx"), atol=0
    )


@pytest.mark.slow
@seeded
@given(
    frame=records(),
    separator=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    dates=st.sampled_from(
        [
            ("%Y-%m-%dT%H:%M:%S", None),
            ("%d.%m.%Y %H:%M:%S", "dmy"),
            ("%m/%d/%y %I:%M:%S %p", "mdy"),
            ("%d %b %Y %H:%M:%S", None),
        ]
    ),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    empty_rows=st.lists(st.integers(0, 12), max_size=3),
)
def test_other_dialects(folder, frame, separator, decimal, dates, encoding, line_end, quoting, empty_rows):
    rows = [["time", *frame.columns]]
    for stamp, values in zip(frame.index, frame.to_numpy().tolist(), strict=True):
        rows.append(
            [
                stamp.strftime(dates[0]),
                *("" if np.isnan(x) else repr(x).replace(".", decimal) for x in values),
            ]
        )
    for position in empty_rows:
        rows.insert(position, [""] * len(rows[0]))
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator=line_end, quoting=quoting).writerows(rows)
    (folder / "theirs.txt").write_bytes(text.getvalue().encode(encoding))
    read = read_table(folder / "theirs.txt", date_order=dates[1], decimal=decimal)
    pd.testing.assert_frame_equal(read, frame, check_exact=True)


def test_one_row_under_a_header_that_holds_a_number(folder):
    (folder / "short.csv").write_text("time,7\n2024-01-01 00:00,0.5\n")
    assert read_table(folder / "short.csv").to_dict() == {"7": {pd.Timestamp("2024-01-01"): 0.5}}
