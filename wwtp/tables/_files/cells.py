"""A file as rows of trimmed text. They stay in Arrow blocks, so no cell is a Python object."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wwtp._core.errors import WwtpError

Line = tuple[int, list[str]]
Block = tuple[np.ndarray, pa.ListArray]  # Rows, with their line numbers.
_Reader = TypeVar("_Reader", bound=Callable[..., Any])

COLUMN_LIMIT = 10_000
_PADDING = " \t\n\x0c\x1a\xa0\u2007\u200b\u202f\u3000\ufeff"
_BLOCK_CELLS = 50_000


class Cells:
    """The rows of a file, of any lengths, and their ``lines`` in it. A workbook has no ``separator``."""

    def __init__(self, blocks: Iterable[Block], separator: str | None, name: str) -> None:
        self.separator = separator
        self._blocks: list[tuple[np.ndarray, pa.Array]] = []
        sizes = [np.empty((3, 0), np.int32)]
        for lines, rows in blocks:
            offsets, texts = rows.offsets.to_numpy(), pc.utf8_trim(rows.values, _PADDING)
            ends = np.frombuffer(texts.buffers()[1], np.int32, len(texts) + 1)
            # A row's extent ends at the first cell that reaches the row's last byte.
            extents = np.maximum(np.searchsorted(ends, ends[offsets[1:]]) - offsets[:-1], 0)
            if extents.max() > COLUMN_LIMIT:
                raise WwtpError(
                    f"{name} is over the limit of {COLUMN_LIMIT:,} columns. "
                    "Export fewer tags, with time running down the rows."
                )
            self._blocks.append((offsets, texts))
            sizes.append(np.array([lines, np.minimum(np.diff(offsets), COLUMN_LIMIT), extents], np.int32))
        # For each row: its line, its number of cells, and that number without empty cells at its end.
        self.lines, self.widths, self.extents = np.concatenate(sizes, axis=1)
        self._starts = np.cumsum([0, *(len(offsets) - 1 for offsets, _ in self._blocks)])

    def row(self, index: int) -> list[str]:
        block = int(np.searchsorted(self._starts, index, side="right")) - 1
        offsets, texts = self._blocks[block]
        return texts.slice(offsets[index - self._starts[block]], self.widths[index]).to_pylist()

    def column(self, position: int) -> pa.ChunkedArray:
        chunks = []
        for offsets, texts in self._blocks:
            at = offsets[:-1] + position
            chunks.append(texts.take(pa.array(at, mask=at >= offsets[1:])).fill_null(""))
        return pa.chunked_array(chunks, pa.string())


def in_blocks(rows: Iterator[Line]) -> Iterator[Block]:
    for line, row in rows:
        lines, block, size = [line], [row], len(row)
        while size < _BLOCK_CELLS and (following := next(rows, None)):
            lines.append(following[0])
            block.append(following[1])
            size += len(following[1])
        yield np.array(lines), pa.array(block, pa.list_(pa.string()))


def releasing_memory(read: _Reader) -> _Reader:
    """Arrow keeps freed memory for itself. Hand it back after reading, for the computation that follows."""

    @functools.wraps(read)
    def read_and_release(*args: Any, **kwargs: Any) -> Any:
        result = read(*args, **kwargs)
        pa.default_memory_pool().release_unused()
        return result

    return cast(_Reader, read_and_release)
