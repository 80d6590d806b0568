"""Decorators for compiled loops, and the calls that such a loop needs and Numba lacks."""

from collections.abc import Callable, Sequence
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, config, event, types
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin

from wwtp._arrays import Array as Array
from wwtp._compiled.cache import MachineCode, function_key
from wwtp._compiled.pipeline import SmallCode


class _JitEnabled(event.Listener):
    """Lifts NUMBA_DISABLE_JIT while the compiler works, because a kernel cannot run as plain Python.

    Numba's own library obeys the setting too. Other people's ``njit`` functions stay uncompiled.
    """

    depth = 0

    def on_start(self, _: Any) -> None:
        self.depth += 1
        config.DISABLE_JIT = 0

    def on_end(self, _: Any) -> None:
        self.depth -= 1
        config.DISABLE_JIT = int(not self.depth)


if config.DISABLE_JIT:
    event.register("numba:compiler_lock", _JitEnabled())


class _KernelsOnly(CPUDispatcher):
    """A function with no entry point for Python, where a call would otherwise crash the interpreter."""

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        raise TypeError(
            f"Only compiled code can call {self.py_func.__qualname__}. Call it from a @kernel, and set the "
            "environment variable NUMBA_BOUNDSCHECK=1 to have its indices checked."
        )


def _compile(function: Callable[..., Any], pipeline: type = SmallCode, **options: Any) -> Any:
    options.setdefault("forceinline", False)  # Otherwise it would inherit its first caller's setting.
    jit = numba.njit(error_model="numpy", no_cfunc_wrapper=True, pipeline_class=pipeline, **options)
    with global_compiler_lock:  # For _JitEnabled.
        dispatcher = jit(function)
    if options.get("no_cpython_wrapper"):
        dispatcher.__class__ = _KernelsOnly
    if key := function_key(function):
        dispatcher._cache = MachineCode(function.__name__, key)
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


def vectorised(function: Callable[..., Any]) -> Any:
    """As `inner`, for loops so long that vector instructions repay their slower compiling."""
    return _compile(function, Compiler, _nrt=False, no_cpython_wrapper=True, fastmath={"contract"})


def dispatched(stub: Callable[..., Any]) -> Any:
    """In kernels, ``stub(value, ...)`` calls the compiled method of that name of a named tuple's class.

    The choice is made when compiling. Numba's ``overload`` would compile the method again, inside a wrapper.
    """

    def method(arguments: Any) -> Any:
        return types.Dispatcher(getattr(arguments[0].instance_class, stub.__name__))

    class _Typing(AbstractTemplate):
        key = stub

        def generic(self, arguments: Any, keywords: Any) -> Any:
            return self.context.resolve_function_type(method(arguments), arguments, keywords)

    @lower_builtin(stub, types.VarArg(types.Any))
    def _lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.get_function(method(signature.args), signature)(builder, values)

    infer_global(stub, types.Function(_Typing))
    return stub


def contiguous(kinds: Sequence[Any]) -> bool:
    """Whether all these types are of contiguous float64 arrays, or of views of such."""
    return all(getattr(each, "layout", "") == "C" and each.dtype == types.float64 for each in kinds)


def pointers(context: Any, builder: Any, kinds: Sequence[Any], arrays: Sequence[Any]) -> list[Any]:
    """For an intrinsic: where each array's data begin."""
    return [
        cgutils.create_struct_proxy(kind)(context, builder, array).data
        for kind, array in zip(kinds, arrays, strict=True)
    ]


@intrinsic
def _call(_: Any, address: Any, x: Any, u: Any, p: Any, out: Any) -> Any:
    arrays = (x, u, p, out)
    if not contiguous(arrays):
        return None

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        arguments = pointers(context, builder, arrays, values[1:])
        prototype = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in arguments])
        builder.call(builder.inttoptr(values[0], prototype.as_pointer()), arguments)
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
