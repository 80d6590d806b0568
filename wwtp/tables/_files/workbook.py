"""The cells of an xlsx workbook, as the text that a delimited file would hold."""

import datetime
import io
import itertools
import re
import warnings
import zipfile
import zlib
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from openpyxl.reader.excel import ExcelReader

from wwtp._core.errors import WwtpError, counted, unknown_name, warn
from wwtp._core.spelling import STORED, VALUES, folded, kind
from wwtp.tables._files.cells import Cells, Line, in_blocks
from wwtp.tables._files.decode import check_size
from wwtp.tables._values.units import parse_unit

_PADDING_LIMIT = 10_000_000  # Empty cells in very wide rows: one stray cell makes thousands.
_DAMAGE = (zipfile.BadZipFile, zlib.error, SyntaxError, LookupError, ValueError, TypeError, OSError, EOFError)
# openpyxl remarks on styles and extensions, which do not touch the values.
_QUIET: Any = ("ignore", None, Warning, re.compile("openpyxl"), 0)
# A formula's column, row and saved value. One of type "str" was computed, though its text may be empty.
_FORMULA = re.compile(
    rb'<(?:\w+:)?c\b(?![^>]*\bt="str")(?:[^>]*?\br="([A-Z]+)(\d+)")?[^>]*>\s*'
    rb"<(?:\w+:)?f\b[^>]*(?:/>|>[^<]*</[\w:]+>)\s*(?:<(?:\w+:)?v>([^<]*))?"
)


def split_workbook(data: bytes, name: str, wanted: Sequence[str | int]) -> tuple[Cells, list[str]]:
    """The first ``wanted`` sheet's cells, and all their titles. By default, sheets with a table count."""
    filters: Any = warnings.filters  # catch_warnings would replace this list, which is not safe in threads.
    filters.insert(0, _QUIET)
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_size(sum(part.file_size for part in archive.infolist()), f"{name}, unpacked")
            reader = ExcelReader(io.BytesIO(data), read_only=True, data_only=True)
            reader.read()
            sheets = _choose(reader.wb.worksheets, name, wanted)
            rows = _rows(sheets[0], _uncomputed(reader, sheets[0], name))
            return Cells(in_blocks(rows), None, name), [sheet.title for sheet in sheets]
    except WwtpError:
        raise
    except _DAMAGE as error:
        raise WwtpError(
            f"{name} cannot be read ({error}). It may be a damaged workbook, or another kind of zip archive. "
            "Save the table as xlsx or CSV."
        ) from None
    finally:
        filters.remove(_QUIET)


def _uncomputed(reader: Any, sheet: Any, name: str) -> set[str]:
    """The cells, such as C2, whose formulas were never computed. Only the sheet's own XML tells."""
    formulas = _FORMULA.findall(reader.archive.read(sheet._worksheet_path))
    # Programs that cannot compute save no value, or save 0 throughout and ask for a computation on opening.
    is_due = re.search(rb'fullCalcOnLoad="(1|true)"', reader.archive.read(reader.parser.workbook_part_name))
    computed = {column for column, _, value in formulas if value not in (b"", b"0") or not is_due}
    cells = [(column + row).decode() for column, row, value in formulas if not (value and column in computed)]
    if cells:
        warn(
            f"{name}: left out {counted(len(cells), 'formula')} with no saved value. "
            "Open the workbook in a spreadsheet program, recalculate it and save it again."
        )
    return set(cells)


def _choose(sheets: list[Any], name: str, wanted: Sequence[str | int]) -> list[Any]:
    if not wanted:
        tables = [sheet for sheet in sheets if len(sheets) > 1 and _holds_table(sheet)]
        return sorted(tables, key=lambda sheet: sheet.sheet_state != "visible") or sheets[:1]
    by_name = {str(number): sheet for number, sheet in enumerate(sheets, 1)}
    by_name |= {folded(sheet.title): sheet for sheet in sheets}
    for each in wanted:
        if folded(str(each)) not in by_name:
            raise unknown_name(each, (sheet.title for sheet in sheets), f"sheet of {name}")
    return list(dict.fromkeys(by_name[folded(str(each))] for each in wanted))


def _holds_table(sheet: Any) -> bool:
    head = itertools.islice(_rows(sheet), 100)
    return sum(sum(kind(cell) in VALUES for cell in row) >= 2 for _, row in head) >= 2


def _rows(sheet: Any, blank: Collection[str] = ()) -> Iterator[Line]:
    sheet.reset_dimensions()  # Exporters often state a wrong size, which would cut rows off.
    padding = 0
    for number, row in enumerate(sheet.iter_rows(), 1):
        texts = [_text(cell, blank) for cell in row]
        padding += texts.count("") if len(row) > 1000 else 0
        if padding > _PADDING_LIMIT:
            raise WwtpError(
                f"Sheet {sheet.title!r} is mostly empty up to column {len(row):,}. Delete its unused columns."
            )
        yield number, texts


def _text(cell: Any, blank: Collection[str]) -> str:
    value = cell.value
    if value is None or (value == 0 and cell.coordinate in blank):
        return ""
    if type(value) in (int, float):  # A unit that the sheet shows is kept, as it would be in a CSV.
        if cell.number_format.endswith(("0%", "0 %", "0\\ %")):
            return f"{100 * value:.14e}%"
        if (shown := re.search(r'"([^"]{2,})"$', cell.number_format)) and parse_unit(shown[1]):
            return f"{value:.16e} {shown[1]}"
    if isinstance(value, float):
        return repr(value) if "e" in repr(value) else repr(value) + STORED
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return str(value)
