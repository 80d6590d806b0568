"""A file cut into rows of text cells, and the cutting of delimited text."""

import csv
import functools
import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ParamSpec, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wwtp._errors import WwtpError
from wwtp.tables._spelling import VALUES, kind

Line = tuple[int, list[str]]
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_PADDING = " \t\n\x0c\x1a\xa0\u2007\u200b\u202f\u3000\ufeff"
_BLOCK_BYTES = 1 << 20
_BLOCK_ROWS = 2_000
_NO_SEPARATOR = "\x1f"


class Cells:
    """Rows of trimmed text, of any lengths. They stay in Arrow blocks, so no cell is a Python object."""

    def __init__(self, blocks: Iterable[tuple[np.ndarray, pa.ListArray]], separator: str | None) -> None:
        self.separator = separator  # None for a workbook
        self._blocks: list[tuple[np.ndarray, pa.Array]] = []
        lines = [np.empty(0, np.int64)]
        for numbers, rows in blocks:
            self._blocks.append((rows.offsets.to_numpy(), pc.utf8_trim(rows.values, _PADDING)))
            lines.append(numbers)
        self._ends = np.cumsum([len(numbers) for numbers in lines])
        self.lines = np.concatenate(lines)

    def row(self, index: int) -> list[str]:
        block = int(np.searchsorted(self._ends, index, side="right")) - 1
        offsets, texts = self._blocks[block]
        within = index - self._ends[block]
        return texts[offsets[within] : offsets[within + 1]].to_pylist()

    def column(self, position: int) -> pa.ChunkedArray:
        chunks = []
        for offsets, texts in self._blocks:
            at = offsets[:-1] + position
            chunks.append(texts.take(pa.array(at, mask=at >= offsets[1:])).fill_null(""))
        return pa.chunked_array(chunks, pa.string())

    def widths(self) -> np.ndarray:
        return np.concatenate([np.diff(offsets) for offsets, _ in self._blocks])

    def filled(self, start: int = 0) -> np.ndarray:
        """For each row, whether it holds anything from column ``start`` on."""
        found = [np.empty(0, bool)]
        for offsets, texts in self._blocks:
            before = np.concatenate([[0], np.cumsum(pc.binary_length(texts).to_numpy())])
            found.append(before[offsets[1:]] > before[np.minimum(offsets[:-1] + start, offsets[1:])])
        return np.concatenate(found)


def releasing_memory(read: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Arrow keeps what it has freed, out of reach of the computation that follows the reading."""

    @functools.wraps(read)
    def read_and_release(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        result = read(*args, **kwargs)
        pa.default_memory_pool().release_unused()
        return result

    return read_and_release


def in_blocks(rows: Iterator[Line]) -> Iterator[tuple[np.ndarray, pa.ListArray]]:
    while block := list(itertools.islice(rows, _BLOCK_ROWS)):
        numbers, cells = zip(*block, strict=True)
        yield np.array(numbers), pa.array(cells, pa.list_(pa.string()))


def split_text(data: bytes, name: str, separator: str | None) -> Cells:
    """Cut UTF-8 text into cells. A space as separator stands for any run of spaces and tabs."""
    first_line = 1
    if declared := re.match(rb'"?sep=([ -~\t])"?[,;\t]*\n', data, re.IGNORECASE):
        separator, data, first_line = separator or declared[1].decode(), data[declared.end() :], 2
    separator = separator or _find_separator(data)
    return Cells(_blocks(data, name, separator, first_line), separator)


def _blocks(data: bytes, name: str, separator: str, line: int) -> Iterator[tuple[np.ndarray, pa.ListArray]]:
    start = 0
    while start < len(data):
        end = data.find(b"\n", start + _BLOCK_BYTES)
        end = len(data) if end < 0 else end
        block = data[start:end]
        rows = _split_quoted(block, separator) if b'"' in block else _split_plain(block, separator)
        if rows is None:
            yield from in_blocks(_irregular_rows(data[start:], name, separator, line))
            return
        yield np.arange(line, line + len(rows)), rows
        start, line = end + 1, line + len(rows)


def _split_plain(block: bytes, separator: str) -> pa.ListArray:
    lines = pc.split_pattern(pa.array([block], pa.string()), "\n").values
    if separator == " ":
        return pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines))
    return pc.split_pattern(lines, separator)


def _split_quoted(block: bytes, separator: str) -> pa.ListArray | None:
    """The rows, if quotation marks only ever enclose a whole cell of one line."""
    if separator == " " or not separator.isascii():
        return None
    codes = np.frombuffer(block, np.uint8).copy()
    within_quotes = np.logical_xor.accumulate(codes == ord('"'))
    codes[(codes == ord(separator)) & ~within_quotes] = ord(_NO_SEPARATOR)
    rows = _split_plain(codes.tobytes(), _NO_SEPARATOR)
    texts = pc.ascii_trim(rows.values, " ")
    if not pc.all(pc.match_substring_regex(texts, r'^("[^"]*"|[^"]*)$')).as_py():
        return None
    return pa.ListArray.from_arrays(rows.offsets, pc.ascii_trim(texts, '"'))


def _reader(lines: Iterable[str], separator: str) -> Any:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _irregular_rows(data: bytes, name: str, separator: str, first_line: int) -> Iterator[Line]:
    reader = _reader(io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline=""), separator)
    line, width = first_line, 2
    try:
        for row in reader:
            following = first_line + reader.line_num
            if following > line + 1 and _holds_rows(row, separator, width):
                raise csv.Error
            yield line, row
            line, width = following, max(width, len(row))
    except csv.Error:
        raise WwtpError(
            f"{name}, line {line}: a quotation mark opens a cell that swallows the rows below. "
            "Close it or remove it."
        ) from None


def _holds_rows(row: list[str], separator: str, width: int) -> bool:
    inner = (line.split(separator) for cell in row for line in cell.split("\n")[1:])
    return any(len(cells) >= width and any(kind(cell.strip()) in VALUES for cell in cells) for cells in inner)


def _find_separator(data: bytes) -> str:
    """The separator that turns the most of a sample into numbers and dates."""
    head = data[: 1 << 20].decode(errors="ignore").split("\n", 1000)[:1000]
    sample = [line[:2000] for line in head if re.search(r"\d", line)][-30:]

    def values_by_line(separator: str) -> list[list[bool]]:
        rows = (next(_reader([line], separator)) for line in sample)
        found = (
            [kind(cell.strip()) in VALUES for cell in row if cell.strip()] for row in rows if len(row) > 1
        )
        return [row for row in found if any(row)]

    def score(separator: str) -> float:
        return sum(sum(row) / len(row) for row in split[separator])

    split = {separator: values_by_line(separator) for separator in "\t;|, "}
    best = max("\t;|,", key=score)
    # Semicolons or tabs on every line outrank commas, which may be decimal marks.
    if best == ",":
        best = next((mark for mark in "\t;" if len(split[mark]) >= max(len(split[","]), 1)), best)
    only_values = sum(all(row) for row in split[" "])
    if split[best] and len(split[best]) + (best == "\t") > only_values:
        return best
    alone = sum(kind(line.strip()) in VALUES for line in sample)
    return " " if len(split[" "]) > alone else _NO_SEPARATOR
