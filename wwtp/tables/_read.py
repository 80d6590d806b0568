"""Read one file: all of it, or some of its columns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from wwtp._core.errors import quoted, warn
from wwtp._core.provenance import described
from wwtp._core.spelling import STORED, kind
from wwtp._core.time_parser.columns_of_text import null_unless
from wwtp._core.time_parser.finding import candidates
from wwtp.tables._files.atomic import FilePath
from wwtp.tables._files.cells import releasing_memory
from wwtp.tables._files.decode import checked_files
from wwtp.tables._form import checked_form
from wwtp.tables._layout.long_form import is_long
from wwtp.tables._layout.table import Table
from wwtp.tables._merge import merge, on_time
from wwtp.tables._source import Source
from wwtp.tables._values.numbers import Series, column_series, report, require_values
from wwtp.tables._values.time_reading import find_time, read_times


@releasing_memory
def read_table(path: FilePath, *, time: str | int | None = None, **form: Any) -> pd.DataFrame:
    """Read a CSV, TSV or xlsx file as it was saved by a person or by a plant's data historian.

    The encoding, separator, decimal mark, header and date format are detected from the content. Anything
    that is left out is counted in a `WwtpWarning`. If the file is ambiguous, a `WwtpError` names the option
    that resolves the ambiguity.

    Parameters
    ----------
    path : str or path
        The file, of at most 4 GB and 10,000 columns.
    time : str or int, optional
        The column to index by: its name, or its position from 1. By default, the column of dates, if any.
    **form
        Options for what cannot be detected from the file:

        - ``sheet``: a workbook's sheet, by name or by position from 1. `read_record` takes a list too.
        - ``encoding``: such as ``"cp1251"``.
        - ``separator``: one character, ``"tab"`` or ``"space"``.
        - ``decimal``: ``"point"`` or ``"comma"``.
        - ``header``: the line of the column names, counted from 1, or 0 for none.
        - ``date_order``: ``"dmy"``, ``"mdy"`` or ``"ymd"``.
        - ``timezone``: the zone of the clock, such as ``"America/Denver"`` or ``"UTC+01:00"``.
        - ``below_limit``: take ``<5`` as ``"missing"`` (the default), ``"zero"``, ``"half"`` or ``"limit"``.
        - ``missing``: codes for missing data, such as ``[-9999]``.

    Returns
    -------
    pandas.DataFrame
        Numbers as floats, with NaN where there is none, and other columns as text. If there is a time column,
        the rows are indexed and sorted by it, and long-format data (tag, time, value) get one column per tag.
        Columns without a name are called ``"1"``, ``"2"``, ... ``attrs["units"]`` has the stated units,
        and ``attrs["provenance"]`` says how the time was read, as for `read_record`.
    """
    table = _open(path, form)
    position = _dates(table) if time is None else table.require(time)
    times = None if position is None else read_times(table, position)
    source = Source(table, times) if times and (times.has_dates or time is not None) else None
    if source is not None and (source.long or source.paired):
        read = source.everything()
        frame = merge(source.frames({series.name: series for series in read}))
        if source.long and (others := [j for j in source.positions if j not in source.long.positions]):
            listed = ", ".join(quoted(table.headings[j].name) for j in others)
            warn(f"{table.name} was read as rows of tag, time and value. That leaves out {listed}.")
    else:
        columns, read = _columns(table, table.used if source is None else source.positions)
        frame = pd.DataFrame(columns, copy=False) if source is None else on_time(source.times, None, columns)
    report(table, read)
    frame.attrs["units"] = {series.name: series.unit for series in read if series.unit}
    if source is not None and position is not None:
        frame.index.name = table.headings[position].name
        frame.attrs["provenance"] = [source.provenance([frame.index], read)]
    return frame


@releasing_memory
def read_columns(path: FilePath, columns: Sequence[str | int], **form: Any) -> pd.DataFrame:
    """Read some columns of a file as numbers, in the file's order and without regard to time.

    Parameters
    ----------
    path : str or path
        The file.
    columns : sequence of str or int
        Names, in which letter case, spacing and a unit in brackets do not matter, or positions from 1.
        A historian's tags are accepted too, and are then aligned by their time stamps.
    **form
        The options of `read_table`.

    Returns
    -------
    pandas.DataFrame
        Floats under the file's own names, NaN where there is none, indexed by the line in the file
        (for tags, by time). ``attrs["units"]`` has the stated units.
    """
    table = _open(path, form)
    wanted = [columns] if isinstance(columns, str) else columns
    are_tags = is_long(table) and all(table.find(column) is None for column in wanted)
    if are_tags and (time := find_time(table, ())) is not None:
        source = Source(table, read_times(table, time))
        read = [source.require(column) for column in wanted]
        frame = merge(source.frames({series.name: series for series in read}))
        frame.attrs["provenance"] = [source.provenance([frame.index], read)]
    else:
        positions = [table.require(column) for column in wanted]
        read = [column_series(table, position) for position in positions]
        values = {series.name: series.values for series in read}
        frame = pd.DataFrame(values, index=pd.Index(table.lines, name="line"), copy=False)
        frame.attrs["provenance"] = [described(table.name, [frame.index], "", time_column=None, step=None)]
    for series in read:
        require_values([series])
    report(table, read)
    frame = frame[[series.name for series in read]]
    frame.attrs["units"] = {series.name: series.unit for series in read}
    return frame


def _dates(table: Table) -> int | None:
    """The column that may hold dates: as text, as a spreadsheet's day numbers or as Unix time."""
    found, _ = candidates(table)
    holds = table.kinds[found[0]] if found else None
    return find_time(table, ()) if holds == "date" else found[0] if holds == "number" else None


def _open(path: FilePath, form: dict[str, Any]) -> Table:
    checked = checked_form(form)
    table = Table(checked_files([path])[0], checked)
    table.warn_of_sheets()
    return table


def _columns(table: Table, positions: Sequence[int]) -> tuple[dict[str, Any], list[Series]]:
    """Each column as numbers or, if it has more words than numbers, as text; and the numeric ones."""
    columns, numeric = {}, []
    for position in positions:
        name = table.headings[position].name
        series = None if table.kinds[position] in ("date", "clock") else column_series(table, position)
        words = sum(n for text, n in series.left_out.items() if kind(text) == "text") if series else 0
        if series and words <= np.isfinite(series.values).sum():
            columns[name] = series.values
            numeric.append(series)
        else:
            texts = table.column(position)
            if table.separator is None:
                texts = pc.replace_substring_regex(texts, rf"^(-?\d+\.\d+){STORED}$", r"\1")
            columns[name] = null_unless(texts, pc.not_equal(texts, "")).to_pandas().array
    return columns, numeric
