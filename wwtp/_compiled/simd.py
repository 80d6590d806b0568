"""Sums and products of small matrices, in the processor's vector registers.

Each entry is summed in the order of a plain loop, so it is the same to the last bit on any processor.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from wwtp._compiled.kernel import contiguous, pointers

LANES = 4
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


def _vector(builder: Any, numbers: list[Any]) -> Any:
    vector = _VECTOR(ir.Undefined)
    for lane, number in enumerate(numbers):
        vector = builder.insert_element(vector, number, cgutils.int32_t(lane))
    return vector


def _four_from(builder: Any, data: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(data, [index], inbounds=True), _VECTOR.as_pointer())


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    lanes = [[builder.extract_element(row, cgutils.int32_t(lane)) for row in rows] for lane in range(LANES)]
    return [_vector(builder, each) for each in lanes]


def block_product(vectors: int, transposed: bool) -> Callable[..., None]:
    """In a kernel, the result's call ``(a, b, out, n, i, j)`` writes one block of a b, or of its transpose.

    The matrices are contiguous and n × n. The block has 4 rows from i, and 4 × ``vectors`` columns from j. A
    part that would pass the edge is moved back, and overlaps the one before it.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b, out = pointers(context, builder, signature.args[:3], values[:3])
        n, i, j = values[3:]

        def inside(start: Any, shift: int = 0) -> Any:
            start, last = builder.add(start, n.type(shift)), builder.sub(n, n.type(LANES))
            return builder.select(builder.icmp_signed("<", start, last), start, last)

        def place(row: Any, column: Any, down: int = 0) -> Any:
            return builder.add(builder.mul(builder.add(row, n.type(down)), n), column)

        top, lefts = inside(i), [inside(j, LANES * each) for each in range(vectors)]
        sums = [[cgutils.alloca_once_value(builder, _VECTOR(None)) for _ in range(LANES)] for _ in lefts]
        with cgutils.for_range(builder, n) as loop:
            entries = [builder.gep(a, [place(top, loop.index, row)], inbounds=True) for row in range(LANES)]
            factors = [_vector(builder, [builder.load(each)] * LANES) for each in entries]
            for left, totals in zip(lefts, sums, strict=True):
                right = builder.load(_four_from(builder, b, place(loop.index, left)), align=8)
                for factor, total in zip(factors, totals, strict=True):
                    builder.store(builder.fadd(builder.load(total), builder.fmul(factor, right)), total)
        for left, totals in zip(lefts, sums, strict=True):
            rows, corner = [builder.load(each) for each in totals], (left, top) if transposed else (top, left)
            for down, row in enumerate(_transposed(builder, rows) if transposed else rows):
                builder.store(row, _four_from(builder, out, place(*corner, down)), align=8)
        return context.get_dummy_value()

    @intrinsic
    def block(_: Any, a: Any, b: Any, out: Any, n: Any, i: Any, j: Any) -> Any:
        return (types.void(a, b, out, *[types.intp] * 3), generate) if contiguous((a, b, out)) else None

    return block


@intrinsic
def _add_four(_: Any, base: Any, amount: Any, source: Any, out: Any, i: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        data = pointers(context, builder, (base, source, out), (values[0], *values[2:4]))
        first, second, result = (_four_from(builder, each, values[4]) for each in data)
        term = builder.fmul(_vector(builder, [values[1]] * LANES), builder.load(second, align=8))
        builder.store(builder.fadd(builder.load(first, align=8), term), result, align=8)
        return context.get_dummy_value()

    kind = types.void(base, types.float64, source, out, types.intp)
    return (kind, generate) if contiguous((base, source, out)) else None


# In a kernel: add_four(base, amount, source, out, i) writes base + amount × source, for 4 entries from i on.
add_four: Any = _add_four
