"""The cells of an xlsx workbook, as the text that a delimited file would hold."""

import datetime
import io
import itertools
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

import openpyxl

from wwtp._errors import WwtpError, unknown_name, warn
from wwtp.tables._cells import Cells, Line, in_blocks
from wwtp.tables._decode import check_size
from wwtp.tables._form import counted, option
from wwtp.tables._spelling import STORED, VALUES, folded, kind

_DAMAGE = (zipfile.BadZipFile, zlib.error, SyntaxError, LookupError, ValueError, TypeError, OSError, EOFError)
# A cell with a formula and no value. One of type "str" was computed, and gave empty text.
_UNCOMPUTED = re.compile(rb'<c\b(?![^>]*\bt="str")[^>]*><f\b[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>')


def split_workbook(data: bytes, name: str, sheet: str | int | None) -> Cells:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            check_size(sum(part.file_size for part in archive.infolist()), f"{name}, unpacked")
            # openpyxl remarks on styles and extensions, which do not touch the values.
            warnings.filterwarnings("ignore", module="openpyxl")
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            chosen = _choose(book.worksheets, name, sheet)
            # openpyxl shows such a cell as empty, so only the sheet's own XML can tell.
            if formulas := len(_UNCOMPUTED.findall(archive.read(chosen._worksheet_path))):
                warn(
                    f"{name}: left out {counted(formulas, 'formula')} with no saved value. "
                    "Open the workbook in a spreadsheet program and save it again."
                )
            return Cells(in_blocks(_rows(chosen)), None)
    except WwtpError:
        raise
    except _DAMAGE as error:
        raise WwtpError(
            f"{name} is a damaged workbook, or another kind of zip archive ({error}). "
            "Save the table as xlsx or CSV."
        ) from None


def _choose(sheets: list[Any], name: str, wanted: str | int | None) -> Any:
    if wanted is not None:
        by_name = {str(number): sheet for number, sheet in enumerate(sheets, 1)}
        by_name |= {folded(sheet.title): sheet for sheet in sheets}
        if folded(str(wanted)) not in by_name:
            raise unknown_name(wanted, (sheet.title for sheet in sheets), f"sheet of {name}")
        return by_name[folded(str(wanted))]
    tables = [sheet for sheet in sheets if len(sheets) > 1 and _holds_table(sheet)]
    tables.sort(key=lambda sheet: sheet.sheet_state != "visible")
    if len(tables) > 1:
        others = ", ".join(repr(sheet.title) for sheet in tables[1:])
        warn(
            f"{name}: read the sheet {tables[0].title!r}, not {others}. "
            f"Choose with {option('sheet', 'NAME')}."
        )
    return (tables or sheets)[0]


def _holds_table(sheet: Any) -> bool:
    head = itertools.islice(_rows(sheet), 100)
    return sum(sum(kind(cell) in VALUES for cell in row) >= 2 for _, row in head) >= 2


def _rows(sheet: Any) -> Iterator[Line]:
    sheet.reset_dimensions()  # Exporters often state a wrong size, which would cut rows off.
    for number, row in enumerate(sheet.iter_rows(), 1):
        yield number, [_text(cell) for cell in row]


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if type(value) in (int, float) and cell.number_format.endswith(("0%", "0 %", "0\\ %")):
        return f"{100 * value:.14e}%"  # as the sheet shows it, and as it would save it to CSV
    if isinstance(value, float):
        return repr(value) if "e" in repr(value) else repr(value) + STORED
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return str(value)
