"""A file as rows of trimmed text. They stay in Arrow blocks, so no cell is a Python object."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import ParamSpec, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

Line = tuple[int, list[str]]
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_PADDING = " \t\n\x0c\x1a\xa0\u2007\u200b\u202f\u3000\ufeff"
_BLOCK_ROWS = 2_000


def characters(texts: pa.Array) -> bytes:
    """The bytes of all the cells, end to end, which are far quicker to search than the cells."""
    _, offsets, data = texts.buffers()
    ends = memoryview(offsets).cast("i")
    return data[ends[texts.offset] : ends[texts.offset + len(texts)]].to_pybytes() if data else b""


def only(texts: pa.ChunkedArray, wanted: pa.ChunkedArray) -> pa.ChunkedArray:
    """The texts, null where they are not ``wanted``. Before Arrow 24, ``if_else`` corrupts sliced text."""
    unwanted = ~wanted.to_numpy()
    return texts.take(pa.array(np.arange(len(texts)), mask=unwanted)) if unwanted.any() else texts


def _trimmed(texts: pa.Array) -> pa.Array:
    codes = np.frombuffer(characters(texts), np.int8)  # As signed bytes, all but ASCII are negative.
    return pc.utf8_trim(texts, _PADDING) if codes.min(initial=127) <= ord(" ") else texts


class Ragged:
    """Rows of any lengths, stored one after another. ``lines`` are their numbers in the file."""

    def __init__(self, lines: np.ndarray, rows: pa.ListArray) -> None:
        self.lines, self._offsets, self._texts = lines, rows.offsets.to_numpy(), _trimmed(rows.values)

    def row(self, index: int) -> list[str]:
        return self._texts[self._offsets[index] : self._offsets[index + 1]].to_pylist()

    def column(self, position: int) -> pa.Array:
        at = self._offsets[:-1] + position
        return self._texts.take(pa.array(at, mask=at >= self._offsets[1:])).fill_null("")

    def widths(self) -> np.ndarray:
        return np.diff(self._offsets)

    def filled(self, start: int) -> np.ndarray:
        before = np.concatenate([[0], np.cumsum(pc.binary_length(self._texts).to_numpy())])
        return before[self._offsets[1:]] > before[np.minimum(self._offsets[:-1] + start, self._offsets[1:])]


class Grid:
    """Rows of one length, stored by column, which makes the bulk of a large file quick to read."""

    def __init__(self, lines: np.ndarray, table: pa.Table) -> None:
        self.lines, self._columns = lines, [_trimmed(column.chunk(0)) for column in table.combine_chunks()]

    def row(self, index: int) -> list[str]:
        return [column[index].as_py() for column in self._columns]

    def column(self, position: int) -> pa.Array:
        return self._columns[position] if position < len(self._columns) else pa.repeat("", len(self.lines))

    def widths(self) -> np.ndarray:
        return np.full(len(self.lines), len(self._columns))

    def filled(self, start: int) -> np.ndarray:
        lengths = (pc.binary_length(column).to_numpy() for column in self._columns[start:])
        return sum(lengths, np.zeros(len(self.lines), int)) > 0


Block = Ragged | Grid


class Cells:
    """All the blocks of a file. A workbook has no ``separator``."""

    def __init__(self, blocks: Iterable[Block], separator: str | None) -> None:
        self.separator, self._blocks = separator, list(blocks)
        self._starts = np.cumsum([0, *(len(block.lines) for block in self._blocks)])
        self.lines = np.concatenate([np.empty(0, int), *(block.lines for block in self._blocks)])

    def row(self, index: int) -> list[str]:
        block = int(np.searchsorted(self._starts, index, side="right")) - 1
        return self._blocks[block].row(index - self._starts[block])

    def column(self, position: int) -> pa.ChunkedArray:
        return pa.chunked_array([block.column(position) for block in self._blocks], pa.string())

    def widths(self) -> np.ndarray:
        return np.concatenate([block.widths() for block in self._blocks])

    def filled(self, start: int = 0) -> np.ndarray:
        """For each row, whether it holds anything from column ``start`` on."""
        return np.concatenate([np.empty(0, bool), *(block.filled(start) for block in self._blocks)])


def releasing_memory(read: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Arrow keeps what it has freed, out of reach of the computation that follows the reading."""

    @functools.wraps(read)
    def read_and_release(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        result = read(*args, **kwargs)
        pa.default_memory_pool().release_unused()
        return result

    return read_and_release


def in_blocks(rows: Iterator[Line]) -> Iterator[Block]:
    while block := list(itertools.islice(rows, _BLOCK_ROWS)):
        numbers, cells = zip(*block, strict=True)
        yield Ragged(np.array(numbers), pa.array(cells, pa.list_(pa.string())))
