"""Decorators for compiled loops, and the two things such a loop needs from outside."""

import functools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering
from numba.extending import intrinsic
from numpy.typing import NDArray

from wwtp._compiled import views
from wwtp._compiled.cache import MachineCode, digest

Array = NDArray[np.float64]


@functools.cache
def _source_digest(module_name: str) -> str:
    """Changes with the module's source, and with that of each module whose kernels it imports."""
    module = sys.modules[module_name]
    called = {getattr(value, "__module__", None) for value in vars(module).values() if _is_compiled(value)}
    sources = [_source_digest(name) for name in sorted(filter(None, called - {module_name}))]
    return digest(
        [Path(str(file)).read_bytes() for file in (module.__file__, __file__, views.__file__)], sources
    )


def _is_compiled(value: object) -> bool:
    return isinstance(value, numba.core.dispatcher.Dispatcher)


class _SmallLower(Lower):
    def setup_function(self, description: Any) -> None:
        super().setup_function(description)
        self.function.attributes.add("optsize")


@register_pass(mutates_CFG=True, analysis_only=False)
class _SmallLowering(NativeLowering):
    _name = "wwtp_small_lowering"
    lowering_class = _SmallLower


class _SmallCode(Compiler):
    """Asks LLVM for small code. Unrolling loops of a few turns gains nothing, and compiles slowly."""

    def define_pipelines(self) -> Any:
        (manager,) = super().define_pipelines()
        manager.passes = [
            (_SmallLowering if step is NativeLowering else step, what) for step, what in manager.passes
        ]
        manager.finalize()
        return [manager]


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    dispatcher = numba.njit(error_model="numpy", no_cfunc_wrapper=True, pipeline_class=_SmallCode, **options)(
        function
    )
    dispatcher._cache = MachineCode(function.__name__, _source_digest(function.__module__))
    return dispatcher


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, or that allocates arrays. Division by zero gives inf or NaN."""
    return _compile(function, _nrt=True)


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call, and that allocates nothing and returns no array.

    It counts no references to its arrays, which would cost more than the arithmetic of a small model.
    """
    return _compile(function, _nrt=False, no_cpython_wrapper=True)


def inlined(function: Callable[..., Any]) -> Any:
    """As `inner`, for a function so short that passing its arrays would cost more than its body."""
    return _compile(function, _nrt=False, no_cpython_wrapper=True, forceinline=True)


@intrinsic
def _call(_: Any, address: Any, x: Any, u: Any, p: Any, out: Any) -> Any:
    arrays = (x, u, p, out)
    if not all(getattr(each, "layout", "") == "C" and each.dtype == types.float64 for each in arrays):
        return None

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        pointers = [
            cgutils.create_struct_proxy(kind)(context, builder, value).data
            for kind, value in zip(arrays, values[1:], strict=True)
        ]
        prototype = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(builder.inttoptr(values[0], prototype.as_pointer()), pointers)
        return context.get_dummy_value()

    return types.void(types.int64, *arrays), generate


@intrinsic
def _check_interrupt(_: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, __: Any) -> Any:
        prototype = ir.FunctionType(ir.IntType(32), [])
        check = cgutils.get_or_insert_function(builder.module, prototype, "PyErr_CheckSignals")
        with cgutils.if_unlikely(builder, cgutils.is_not_null(builder, builder.call(check, []))):
            context.call_conv.return_exc(builder)
        return context.get_dummy_value()

    return types.void(), generate


# In a kernel: call(address, x, u, p, out) runs a function from `compile_function` on contiguous
# float64 arrays, and check_interrupt() lets Ctrl-C through, which compiled code otherwise ignores.
call: Any = _call
check_interrupt: Any = _check_interrupt
