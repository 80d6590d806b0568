"""The product of small matrices, in blocks of 4 × 4 that stay in the processor's vector registers.

Each entry is summed in the order of a plain loop, so it is the same to the last bit on any processor.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from wwtp._compiled.kernel import contiguous, pointers

BLOCK = 4
_ROW = ir.VectorType(ir.DoubleType(), BLOCK)


def _as_row(builder: Any, numbers: list[Any]) -> Any:
    row = _ROW(ir.Undefined)
    for lane, number in enumerate(numbers):
        row = builder.insert_element(row, number, cgutils.int32_t(lane))
    return row


@intrinsic
def _multiply_block(_: Any, a: Any, b: Any, out: Any, n: Any, i: Any, j: Any, transposed: Any) -> Any:
    arrays = (a, b, out)
    if not contiguous(arrays):
        return None

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        a, b, out = pointers(context, builder, arrays, values[:3])
        n, i, j, transposed = values[3:]
        rows, columns = ([builder.add(first, first.type(k)) for k in range(BLOCK)] for first in (i, j))

        def entry(matrix: Any, row: Any, column: Any) -> Any:
            return builder.gep(matrix, [builder.add(builder.mul(row, n), column)], inbounds=True)

        def four_from(matrix: Any, row: Any) -> Any:
            return builder.bitcast(entry(matrix, row, j), _ROW.as_pointer())

        sums = [cgutils.alloca_once_value(builder, _ROW([0.0] * BLOCK)) for _ in rows]
        right = cgutils.alloca_once(builder, _ROW)
        with cgutils.for_range(builder, n) as loop:
            k = loop.index
            with builder.if_else(transposed) as (by_columns, by_rows):
                with by_columns:
                    column = [builder.load(entry(b, each, k)) for each in columns]
                    builder.store(_as_row(builder, column), right)
                with by_rows:
                    builder.store(builder.load(four_from(b, k), align=8), right)
            for row, total in zip(rows, sums, strict=True):
                left = _as_row(builder, [builder.load(entry(a, row, k))] * BLOCK)
                term = builder.fmul(left, builder.load(right))
                builder.store(builder.fadd(builder.load(total), term), total)
        for row, total in zip(rows, sums, strict=True):
            builder.store(builder.load(total), four_from(out, row), align=8)
        return context.get_dummy_value()

    return types.void(*arrays, types.intp, types.intp, types.intp, types.boolean), generate


# In a kernel: multiply_block(a, b, out, n, i, j, transposed) writes the block of a b, or of a bᵀ, whose
# first entry is (i, j). The matrices are contiguous and n × n.
multiply_block: Any = _multiply_block
