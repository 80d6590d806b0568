"""A plant's record: several files merged on time, under a model's names and in its units."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from wwtp._core.errors import WwtpError, one_of, option, quoted, unknown_name, warn
from wwtp._core.spelling import folded
from wwtp._core.time_parser.columns_of_text import Heading
from wwtp._core.time_parser.times import numbers_to_dates
from wwtp.tables._files.atomic import FilePath
from wwtp.tables._files.cells import releasing_memory
from wwtp.tables._files.decode import checked_files
from wwtp.tables._form import Form, checked_form, listed
from wwtp.tables._layout.header import spellings
from wwtp.tables._layout.table import Column, NoRowsError, Table, no_such_column
from wwtp.tables._merge import merge
from wwtp.tables._source import Source
from wwtp.tables._values.numbers import Series, report, require_values
from wwtp.tables._values.time_reading import find_time, read_times
from wwtp.tables._values.units import split_unit

UNUSED_FILE = "left out all of it, since it has none of the chosen columns"


@releasing_memory
def read_record(
    paths: FilePath | Sequence[FilePath],
    columns: Mapping[str, str | int] | None = None,
    *,
    time: str | int | Sequence[str | int] | None = None,
    optional: Collection[str] = (),
    may_lack: Collection[str] = (),
    units: Mapping[str, str] | None = None,
    file_units: Mapping[str, str] | None = None,
    time_unit: str | None = None,
    keep_repeats: bool = False,
    **form: Any,
) -> pd.DataFrame:
    """Merge files on time into the ``data`` that an observer takes.

    Every value keeps its own time stamp; nothing is resampled. A column found in several files is joined.
    From a workbook, the sheets in ``sheet`` are read, or else the first and those that ``columns`` needs.

    Parameters
    ----------
    paths : path or sequence of paths
        Files that `read_table` can read, of at most 4 GB together.
    columns : mapping, optional
        For each model name, a column's name, a historian's tag, a position from 1, or the name of a file
        that holds one series. Without this and ``optional``, every series of numbers is read.
    time : str, int or a sequence of them, optional
        The time column. Each file uses the first of these columns that it has, or else its column of dates,
        or else a column with a name like ``time``.
    optional : collection of str
        Model names to read from columns of the same name, if such columns exist.
    may_lack : collection of str
        Names in ``columns`` to leave out, with a warning, if no file has a value for them, as in a day
        with no laboratory result. A file with no rows is then skipped too.
    units : mapping, optional
        The unit wanted for each model name, such as ``plant.units``. Values are converted to it from the
        unit that the file states. Where it states none, they are taken as they are.
    file_units : mapping, optional
        The unit in the files, by model name or ``"time"``. It overrides the unit that a file states.
    time_unit : str, optional
        The unit wanted for a time that is a number, such as ``plant.time_unit``.
    keep_repeats : bool
        Keep rows of the same time apart, as when a step is logged just before and just after it is made.
        This needs columns that share their time stamps. Otherwise such rows are averaged.
    **form
        The options of `read_table`, for all the files.

    Returns
    -------
    pandas.DataFrame
        Floats on a strictly increasing index ``time``, NaN where a quantity was not measured.
        ``attrs["units"]`` has each unit, including that of ``"time"``, and ``attrs["columns"]`` has each
        quantity's column name in the files. ``attrs["provenance"]`` has a dictionary for each file, with its
        ``time_column``, its ``first`` and ``last`` time, its usual ``step`` and its unit ``conversions``.
    """
    checked, file_units = checked_form(form), file_units or {}
    files = checked_files(listed(paths))
    if not files:
        raise WwtpError("There is no file to read. Give at least one.")
    tables = _open_all(files, checked, skip_empty=bool(may_lack))
    tables += _other_sheets(tables, (columns or {}).values())
    sources = _sources(tables, listed(time), file_units.get("time"))
    chosen = _choose(sources, columns or {}, optional, may_lack)
    present = [name for found in chosen.values() for name in found]
    names = [name for name in dict.fromkeys([*(columns or {}), *present]) if name in present]
    for name in file_units:
        one_of(name, [*names, *may_lack, "time"], "name with a unit")

    final_units, origins = {}, {}
    for name in names:
        parts = {source: found[name] for source, found in chosen.items() if name in found}
        final_units[name] = _convert(parts, name, file_units.get(name), (units or {}).get(name))
        origins[name] = next(iter(parts.values())).name
    elapsed = {source: source.times for source in chosen if not source.times.has_dates}
    final_units["time"] = (
        (time_unit or next((t.unit for t in elapsed.values() if t.unit), "")) if elapsed else ""
    )
    for source, times in elapsed.items():
        where = "the option" if "time" in file_units else "its heading"
        series = Series(times.name, times.what, times.values, times.unit, where)
        times.values, times.unit = source.convert(series, "time", final_units["time"]), final_units["time"]

    frames, provenance = [], []
    for source, found in chosen.items():
        frames += (own := source.frames(found))
        provenance.append(source.provenance([frame.index for _, frame in own], found.values()))
    record = (frames[0][1] if keep_repeats and len(frames) == 1 else merge(frames))[names]
    record.index.name = "time"
    record.attrs = {"units": final_units, "columns": origins, "provenance": provenance}
    return record


def _open_all(files: list[Path], form: Form, *, skip_empty: bool) -> list[Table]:
    tables, empty = [], {}
    for file in files:
        try:
            tables.append(Table(file, form))
        except NoRowsError as error:
            empty[file] = error
    for file, cause in empty.items():
        if not (skip_empty and tables):
            raise cause
        warn(f"{file}: left out, since it has no rows of data.")
    return tables


def _other_sheets(tables: list[Table], columns: Collection[Column]) -> list[Table]:
    """The further sheets that were asked for, or else those that have a column which no table has."""
    added: list[Table] = []
    for table in tables:
        for title in table.other_sheets:
            lacking = [each for each in columns if all(other.find(each) is None for other in tables + added)]
            if table.form.sheet or lacking:
                sheet = Table(table.path, replace(table.form, sheet=[title]))
                if table.form.sheet or any(sheet.find(each) is not None for each in lacking):
                    added.append(sheet)
        table.warn_of_sheets([sheet.sheet for sheet in added if sheet.path == table.path])
    return added


def _sources(tables: list[Table], wanted: Sequence[Column], time_unit: str | None) -> list[Source]:
    if wanted and all(table.find(column) is None for table in tables for column in wanted):
        raise no_such_column(wanted[0], tables, [each.name for table in tables for each in table.headings])
    sources = []
    for table in tables:
        if (position := find_time(table, wanted)) is None:
            raise WwtpError(
                f"{table.name} has no column of dates, and none named 'time'. "
                f"Give {option('time', 'COLUMN')}: "
                f"one of {', '.join(quoted(heading.name) for heading in table.headings[:30])}."
            )
        sources.append(Source(table, read_times(table, position, time_unit)))
    if any(source.times.has_dates for source in sources):
        for source in sources:
            numbers_to_dates(source.times)
    _keep_sheets_apart(sources)
    return sources


def _available(sources: list[Source]) -> list[str]:
    return [heading.name for source in sources for heading in source.headings]


def _keep_sheets_apart(sources: list[Source]) -> None:
    """Prefix the names shared by sheets that overlap in time, as inlet and outlet do, so none are joined."""
    shared: dict[Heading, str] = {}
    for one, other in itertools.permutations((source for source in sources if source.table.sheet), 2):
        these, those = one.times.values, other.times.values
        is_comparable = one.table.path == other.table.path and these.dtype == those.dtype
        if is_comparable and np.nanmin(these) < np.nanmax(those) and np.nanmin(those) < np.nanmax(these):
            names = {folded(split_unit(each.name)[0]) for each in other.headings}
            shared |= {h: one.table.sheet for h in one.headings if folded(split_unit(h.name)[0]) in names}
    for heading, sheet in shared.items():
        heading.name = f"{sheet} {heading.name}"
        heading.aliases = spellings(heading.name)


def _find_everywhere(sources: list[Source], column: Column, *, required: bool) -> dict[Source, Series]:
    """A column in each source that has it."""
    found = {source: series for source in sources if (series := source.find(column))}
    parts = list(found.values())
    meanings = dict.fromkeys(series.name for series in parts)
    is_loose = str(column).isdecimal() or any(series.rows is not None for series in parts)
    if is_loose and len({folded(split_unit(each)[0]) for each in meanings}) > 1:
        either = " or ".join(map(quoted, meanings))
        raise WwtpError(f"Column {column} is {either}, depending on the file. Give its name.")
    if required and not parts:
        raise no_such_column(column, [source.table for source in sources], _available(sources))
    if required:
        require_values(parts)
    return found


def _choose(
    sources: list[Source], columns: Mapping[str, Column], optional: Collection[str], may_lack: Collection[str]
) -> dict[Source, dict[str, Series]]:
    """The series of each source that gives any, by model name."""
    chosen: dict[Source, dict[str, Series]] = {source: {} for source in sources}
    for name, column in columns.items():
        parts = _find_everywhere(sources, column, required=name not in may_lack)
        if not any(series.has_values for series in parts.values()):
            cause = f"{column!r} is empty." if parts else unknown_name(column, _available(sources), "column")
            warn(f"There is no value for {name} in these files. {cause}")
            continue
        for source, part in parts.items():
            chosen[source][name] = part

    for source, found in chosen.items():
        taken = {series.name for series in found.values()}
        for name in optional:
            series = None if name in columns else source.named(name)
            # If a model has both s and S, a column goes to the name that it matches exactly.
            if series and series.name not in taken and (series.name == name or series.name not in optional):
                found[name] = series
        if not columns and not optional:
            found.update((each.name, each) for each in source.everything() if each.has_values)
        report(source.table, found.values())
    if not any(chosen.values()):
        raise WwtpError(
            f"No column is named like any of {', '.join(optional)}. "
            "Say which is which with --map NAME=COLUMN (columns= in Python), "
            f"from: {', '.join(map(quoted, _available(sources)[:30]))}."
            if optional
            else f"{sources[0].table.name} has no numbers to read beside its time. Give another file."
        )
    for source, found in chosen.items():
        if not found:
            warn(f"{source.table.name}: {UNUSED_FILE}.")
    return {source: found for source, found in chosen.items() if found}


def _convert(parts: dict[Source, Series], name: str, stated: str | None, wanted: str | None) -> str:
    """Bring the parts of one quantity to the ``wanted`` unit, or else to that of the first, and return it."""
    wanted = wanted or stated or next((series.unit for series in parts.values() if series.unit), "")
    for source, series in parts.items():
        if stated:
            series.unit, series.unit_source = stated, "the option"
        # The quantity decides whether the F of Temp_F is a unit. In a model's own name, as T_f, it is not.
        elif series.unit == split_unit(series.name)[1]:
            series.unit = split_unit(series.name, "" if folded(series.name) == folded(name) else wanted)[1]
        series.values = source.convert(series, name, wanted)
    return wanted
