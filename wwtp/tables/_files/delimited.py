"""Cutting delimited text into cells."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wwtp._core.errors import WwtpError
from wwtp._core.spelling import VALUES, kind
from wwtp.tables._files.cells import Block, Cells, Line, in_blocks

_BLOCK_BYTES = 1 << 21
_NO_SEPARATOR = "\x1f"


def split_text(data: bytes, name: str, separator: str | None) -> Cells:
    """Cut UTF-8 text into cells. A space as separator stands for any run of spaces and tabs."""
    first_line = 1
    if declared := re.match(rb'"?sep=([ -~\t])"?[,;\t]*\n', data, re.IGNORECASE):
        separator, data, first_line = separator or declared[1].decode(), data[declared.end() :], 2
    separator = separator or _find_separator(data)
    return Cells(_blocks(data, name, separator, first_line), separator, name)


def _blocks(data: bytes, name: str, separator: str, line: int) -> Iterator[Block]:
    start = 0
    while start < len(data):
        end = data.find(b"\n", start + _BLOCK_BYTES)
        end = len(data) if end < 0 else end
        rows = _split_block(data[start:end], separator)
        if rows is None:
            yield from in_blocks(_irregular_rows(data[start:], name, separator, line))
            return
        yield np.arange(line, line + len(rows)), rows
        start, line = end + 1, line + len(rows)


def _split_block(block: bytes, separator: str) -> pa.ListArray | None:
    """The rows of whole lines. None if they need the slower csv module, as a quote within a cell does."""
    has_quotes = b'"' in block
    if not separator.isascii() or (separator == " " and has_quotes):
        return None
    if separator == " ":
        lines = pc.split_pattern(pa.array([block], pa.string()), "\n").values
        return pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines))
    codes = np.frombuffer(b"\n" + block + b"\n", np.uint8).copy()
    parts = codes == ord(separator)
    if has_quotes:
        parts &= ~np.logical_xor.accumulate(codes == ord('"'))
    cuts = np.flatnonzero(parts | (codes == ord("\n"))).astype(np.int32)
    first_cells = np.flatnonzero(codes[cuts] == ord("\n")).astype(np.int32)
    codes[cuts] = ord(" ")  # Each cell starts with the mark before it, which is trimmed as padding.
    texts = pa.StringArray.from_buffers(len(cuts) - 1, pa.py_buffer(cuts), pa.py_buffer(codes))
    if has_quotes:
        texts = pc.ascii_trim(texts, " ")
        if not pc.all(pc.match_substring_regex(texts, r'^("[^"]*"|[^"]*)$')).as_py():
            return None
        texts = pc.ascii_trim(texts, '"')
    return pa.ListArray.from_arrays(first_cells, texts)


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
            f"{name}, line {line}: a quotation mark opens a cell that runs on into the rows below. "
            "Close the quotation or remove the mark."
        ) from None


def _holds_rows(row: list[str], separator: str, width: int) -> bool:
    """Whether a cell of several lines holds what look like whole rows of data."""
    inner = (line.split(separator) for cell in row for line in cell.split("\n")[1:])
    return any(len(cells) >= width and any(kind(cell.strip()) in VALUES for cell in cells) for cells in inner)


def _find_separator(data: bytes) -> str:
    """The separator that turns the most of a sample into numbers and dates."""
    head = (line[:2000].decode(errors="ignore").rstrip("\n") for line in islice(io.BytesIO(data), 1000))
    sample = [line for line in head if re.search(r"\d", line)][-30:]

    def values_by_line(separator: str) -> list[list[bool]]:
        rows = (next(_reader([line], separator)) for line in sample)
        filled = ([cell.strip() for cell in row if cell.strip()] for row in rows if len(row) > 1)
        found = ([kind(cell) in VALUES for cell in row] for row in filled)
        return [row for row in found if any(row)]

    split = {separator: values_by_line(separator) for separator in "\t;|, "}
    best = max("\t;|,", key=lambda mark: sum(sum(row) / len(row) for row in split[mark]))
    # Semicolons or tabs on every line outrank commas, which may be decimal marks.
    if best == ",":
        best = next((mark for mark in "\t;" if len(split[mark]) >= max(len(split[","]), 1)), best)
    only_values = sum(all(row) for row in split[" "])
    if split[best] and len(split[best]) + (best == "\t") > only_values:
        return best
    alone = sum(kind(line.strip()) in VALUES for line in sample)
    return " " if len(split[" "]) > alone else _NO_SEPARATOR
