"""Cutting delimited text into cells."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from wwtp._errors import WwtpError
from wwtp.tables._cells import Block, Cells, Grid, Line, Ragged, in_blocks
from wwtp.tables._spelling import VALUES, kind

_BLOCK_BYTES = 1 << 21
_NO_SEPARATOR = "\x1f"


def split_text(data: bytes, name: str, separator: str | None) -> Cells:
    """Cut UTF-8 text into cells. A space as separator stands for any run of spaces and tabs."""
    first_line = 1
    if declared := re.match(rb'"?sep=([ -~\t])"?[,;\t]*\n', data, re.IGNORECASE):
        separator, data, first_line = separator or declared[1].decode(), data[declared.end() :], 2
    separator = separator or _find_separator(data)
    return Cells(_blocks(data, name, separator, first_line), separator)


def _blocks(data: bytes, name: str, separator: str, line: int) -> Iterator[Block]:
    start = 0
    while start < len(data):
        end = data.find(b"\n", start + _BLOCK_BYTES)
        end = len(data) if end < 0 else end
        block = _split_block(data[start:end], separator, line)
        if block is None:
            yield from in_blocks(_irregular_rows(data[start:], name, separator, line))
            return
        yield block
        start, line = end + 1, line + len(block.lines)


def _split_block(text: bytes, separator: str, line: int) -> Block | None:
    """Whole lines, cut in the quickest way that suits them. None if they need the csv module."""
    if b'"' in text:
        rows = _split_quoted(text, separator)
    elif (table := _split_even(text, separator)) is not None:
        return Grid(np.arange(line, line + len(table)), table)
    else:
        rows = _split_plain(text, separator)
    return None if rows is None else Ragged(np.arange(line, line + len(rows)), rows)


def _split_even(block: bytes, separator: str) -> pa.Table | None:
    """The columns, if every line has equally many cells."""
    if separator == " " or not separator.isascii():
        return None
    names = [str(place) for place in range(block.partition(b"\n")[0].count(separator.encode()) + 1)]
    try:
        return pa.csv.read_csv(
            pa.BufferReader(block + b"\n"),
            pa.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(block) + 1),
            pa.csv.ParseOptions(delimiter=separator, quote_char=False, ignore_empty_lines=False),
            pa.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None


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
