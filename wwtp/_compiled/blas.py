"""The product of large matrices, by SciPy's BLAS.

Numba's helper finds ``dgemm`` at its first call, and is linked by name. So cached code holds no address.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from wwtp._compiled.kernel import contiguous, pointers


@intrinsic
def _gemm(_: Any, a: Any, b: Any, out: Any, n: Any, transposed: Any) -> Any:
    arrays = (a, b, out)
    if not contiguous(arrays):
        return None

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        a, b, out = pointers(context, builder, arrays, values[:3])
        double, plain, turned = (cgutils.int8_t(ord(letter)) for letter in "dnt")
        one, zero = (cgutils.alloca_once_value(builder, ir.DoubleType()(number)) for number in (1, 0))
        n, form = values[3], builder.select(values[4], turned, plain)
        # BLAS stores by columns, so it is asked for outᵀ = bᵀ aᵀ.
        arguments = double, form, plain, n, n, n, one, b, n, a, n, zero, out, n
        prototype = ir.FunctionType(cgutils.int32_t, [each.type for each in arguments])
        status = builder.call(
            cgutils.get_or_insert_function(builder.module, prototype, "numba_xxgemm"), arguments
        )
        with cgutils.if_unlikely(builder, cgutils.is_not_null(builder, status)):
            context.call_conv.return_exc(builder)
        return context.get_dummy_value()

    return types.void(*arrays, types.intp, types.boolean), generate


# In a kernel: gemm(a, b, out, n, transposed) writes a b, or a bᵀ, for contiguous n × n matrices.
gemm: Any = _gemm
