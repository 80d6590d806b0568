"""Finite differences for the entries of a Jacobian whose formula has no value, such as 0 × ∞."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import carray
from numba.core import types
from numba.core.ccallback import CFunc

from wwtp._compiled.cache import MachineCode, function_key
from wwtp._compiled.instructions import DOUBLE
from wwtp._compiled.kernel import call

_SYMBOL = "wwtp_repair"
_INTEGER = ir.IntType(64)


def _repair(
    x: Any, u: Any, p: Any, jacobian: Any, values: int, rows: int, columns: int, vertical: float
) -> None:
    """Replace each entry that is not finite, where the function at the address ``values`` is finite.

    The slopes over two short steps tell a finite derivative from a flat or a ``vertical`` tangent.
    """
    moved, here, near, far = np.empty(columns), np.empty(rows), np.empty(rows), np.empty(rows)
    inputs, parameters = carray(u, 0), carray(p, 0)  # Only their addresses are passed on.
    for j in range(columns):
        moved[j] = x[j]
    call(values, moved, inputs, parameters, here)
    for entry in range(rows * columns):
        i, j = divmod(entry, columns)
        if math.isfinite(jacobian[entry]) or not math.isfinite(here[i]):
            continue
        jacobian[entry] = vertical
        for side in (1e-8, -1e-8):
            step = (x[j] + side * (abs(x[j]) if x[j] else 1.0)) - x[j]
            moved[j] = x[j] + 16 * step
            call(values, moved, inputs, parameters, far)
            moved[j] = x[j] + step
            call(values, moved, inputs, parameters, near)
            moved[j] = x[j]
            short, long = near[i] - here[i], (far[i] - here[i]) / 16
            if abs(short) <= 1.1 * abs(long) + 1e-15 * abs(here[i]) and math.isfinite(long):
                flat = abs(short) + 1e-15 * abs(here[i]) < abs(long) / 1.1
                jacobian[entry] = 0.0 if flat else short / step
                break


@functools.cache  # Which also keeps the code alive.
def load_repair() -> Any:
    """Make the repair known to the linker by name, so that cached code holds no address."""
    arguments = (*[types.CPointer(types.float64)] * 4, *[types.int64] * 3, types.float64)
    code = CFunc(_repair, (arguments, types.void), {}, {"error_model": "numpy"})
    code._cache = MachineCode("repair", str(function_key(_repair)))
    code.compile()
    binding.add_symbol(_SYMBOL, code.address)
    return code


def repair_if_needed(
    builder: ir.IRBuilder,
    entries: Sequence[Any],
    values: ir.Function,
    shape: tuple[int, int],
    vertical: float,
) -> None:
    """End a Jacobian's function with a call of the repair, for the case that an entry is not finite."""
    total = functools.reduce(builder.fadd, entries, DOUBLE(0.0))
    with builder.if_then(
        builder.fcmp_unordered("uno", builder.fsub(total, total), DOUBLE(0.0)), likely=False
    ):
        address = builder.ptrtoint(values, _INTEGER)
        arguments = [*builder.function.args, address, *map(_INTEGER, shape), DOUBLE(vertical)]
        kind = ir.FunctionType(ir.VoidType(), [each.type for each in arguments])
        builder.call(ir.Function(builder.module, kind, _SYMBOL), arguments)
