"""From SymPy expressions to a C function ``f(x, u, p, out)``.

Symbols are replaced by array slots, and only listed functions are allowed, so no text of the user's
reaches the generated code.
"""

import ctypes
import functools
import math
import pickle
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy as sp
from llvmlite import ir
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numpy.typing import ArrayLike

from wwtp._arrays import Array
from wwtp._compiled import cache
from wwtp._compiled.derivatives import STEPS, derivative_may_be_nan, derivatives
from wwtp._compiled.instructions import SIGNATURE, Body
from wwtp._compiled.repair import load_repair, repair_if_needed
from wwtp._exceptions import WwtpError

_FUNCTIONS = (
    *(sp.exp, sp.log, sp.sin, sp.cos, sp.tan, sp.asin, sp.acos, sp.atan, sp.atan2, sp.erf),
    *(sp.sinh, sp.asinh, sp.cosh, sp.tanh, sp.Abs, sp.Min, sp.Max, sp.Piecewise, *STEPS),
)
_STRUCTURE = (
    *(sp.Add, sp.Mul, sp.Pow, sp.Symbol, sp.Rational, sp.Float, sp.NumberSymbol, sp.Tuple),
    *(sp.Rel, sp.And, sp.Or, sp.Not, sp.ITE, sp.logic.boolalg.BooleanAtom),
)
_PROTOTYPE = ctypes.PYFUNCTYPE(None, *[ctypes.c_void_p] * 4)
_OWN_SOURCE = cache.source_key(__name__, sp.__version__)


@dataclass(frozen=True)
class Function:
    """A compiled function. Kernels take its ``address``; Python calls it with three vectors."""

    address: int
    shape: tuple[int, ...]
    _sizes: tuple[int, ...] = field(repr=False)
    _code: Any = field(repr=False)  # Keeps the machine code alive.
    recipe: tuple[Any, ...] = field(repr=False)  # The expressions, the symbols x, u and p, and the option.

    def __reduce__(self) -> tuple[Any, ...]:
        return _compiled, self.recipe  # An address means nothing in another process.

    def __call__(self, x: ArrayLike, u: ArrayLike = (), p: ArrayLike = ()) -> Array:
        vectors = [np.ascontiguousarray(each, dtype=float) for each in (x, u, p)]
        if (sizes := tuple(vector.size for vector in vectors)) != self._sizes:
            raise WwtpError(f"Got vectors of sizes {sizes}. Give sizes {self._sizes}.")
        out = np.empty(self.shape)
        _PROTOTYPE(self.address)(*(array.ctypes.data for array in (*vectors, out)))
        return out


def check_compilable(expression: sp.Basic, where: str) -> None:
    seen, waiting = set(), [expression]
    while waiting:
        node = waiting.pop()
        if node in seen:
            continue
        seen.add(node)
        if type(node) not in _FUNCTIONS and not isinstance(node, _STRUCTURE):
            allowed = ", ".join(function.__name__ for function in _FUNCTIONS)
            raise WwtpError(
                f"{where} contains {node}, which cannot be compiled. "
                f"Write it with finite real numbers, arithmetic, powers and SymPy's {allowed}."
            )
        if isinstance(node, sp.Piecewise) and node.args[-1].cond is not sp.true:
            raise WwtpError(f"{where} is undefined for some values. End its Piecewise with (value, True).")
        waiting.extend(node.args)


def on_reals(expression: sp.Expr) -> sp.Expr:
    """Remove the real and imaginary parts that SymPy introduces, as when it writes |eˣ| as exp(re x)."""
    while parts := expression.atoms(sp.re, sp.im):
        expression = expression.xreplace({z: z.args[0] if isinstance(z, sp.re) else sp.S.Zero for z in parts})
    return expression


def compile_function(
    expressions: Iterable[sp.Expr],
    x: Iterable[sp.Symbol],
    u: Iterable[sp.Symbol] = (),
    p: Iterable[sp.Symbol] = (),
    *,
    jacobian: bool = False,
    vertical: float = math.inf,
) -> Function:
    """Compile the expressions or, with ``jacobian``, their derivatives by ``x``, row after row.

    ``vertical`` is the slope to give for a vertical tangent, such as that of √x at zero.
    """
    entries = tuple(sp.sympify(each, strict=True) for each in expressions)
    return _compiled(entries, (tuple(x), tuple(u), tuple(p)), vertical if jacobian else None)


# Never emptied: an address must stay valid for as long as a kernel may hold it.
@functools.cache
def _compiled(
    expressions: tuple[sp.Expr, ...], groups: tuple[tuple[sp.Symbol, ...], ...], vertical: float | None
) -> Function:
    places = {s: (argument, i) for argument, group in enumerate(groups) for i, s in enumerate(group)}
    for expression in expressions:
        if stray := expression.free_symbols - places.keys():
            raise WwtpError(f"Undeclared symbol {min(map(str, stray))!r}. Declare it, or remove it.")
    sizes = tuple(len(group) for group in groups)
    known: dict[sp.Basic, str] = {symbol: f"{'xup'[argument]}{i}" for symbol, (argument, i) in places.items()}
    key = _OWN_SOURCE, vertical, sizes, [_fingerprint(each, known) for each in expressions]
    with global_compiler_lock:
        codegen = cpu_target.target_context.codegen()
        name = "f" + cache.digest(key, cache.target_key(codegen))
        if (stored := cache.load(f"{name}.bin")) is None:
            check_compilable(sp.Tuple(*expressions), "An equation")
            plain = {symbol: sp.Symbol(known[symbol], real=True) for symbol in places}
            entries = [on_reals(expression.xreplace(plain)) for expression in expressions]
            library = codegen.create_library(name)
            library.enable_object_caching()
            slots = {plain[symbol]: place for symbol, place in places.items()}
            repaired = _define(library, entries, slots, [plain[symbol] for symbol in groups[0]], vertical)
            cache.store(f"{name}.bin", pickle.dumps((repaired, library.serialize_using_object_code())))
        else:
            repaired, code = pickle.loads(stored)
            if repaired:
                load_repair()
            library = codegen.unserialize_library(code)
        address = library.get_pointer_to_function(name)
    shape = (len(expressions),) if vertical is None else (len(expressions), sizes[0])
    return Function(address, shape, sizes, library, (expressions, groups, vertical))


def _define(
    library: Any,
    entries: list[sp.Expr],
    slots: dict[sp.Symbol, Any],
    by: list[sp.Symbol],
    vertical: float | None,
) -> bool:
    """Add the function to the library. Return whether it is a Jacobian that may need NaNs repaired."""
    entries, slots = without_extreme_factors(entries, slots)
    module = library.create_ir_module(library.name)
    body = Body(ir.Function(module, SIGNATURE, library.name), slots)
    written = body.write(entries if vertical is None else derivatives(entries, by).flat())
    if repaired := vertical is not None and derivative_may_be_nan(sp.Tuple(*entries)):
        values = Body(ir.Function(module, SIGNATURE, f"{library.name}_values"), slots)
        values.write(entries)
        values.builder.ret_void()
        repair_if_needed(body.builder, written, values.builder.function, (len(entries), len(by)), vertical)
        load_repair()
    body.builder.ret_void()
    library.add_ir_module(module)
    return repaired


def without_extreme_factors(
    entries: list[sp.Expr], slots: dict[sp.Symbol, Any]
) -> tuple[list[sp.Expr], dict[sp.Symbol, Any]]:
    """SymPy writes exp(100 (7.2 − x)) as 4.9e312 exp(−100 x), which overflows. Put such factors back."""
    whole, slots = sp.Tuple(*entries), dict(slots)
    extreme = {number for number in whole.atoms(sp.Float) if number and not 1e-100 < abs(number) < 1e100}

    def folded(product: sp.Mul) -> sp.Expr:
        number, rest = product.as_coeff_Mul()
        powers = [factor for factor in sp.Mul.make_args(rest) if isinstance(factor, sp.exp)]
        if not powers:
            return product
        shift = sp.Symbol(f"shift{len(slots)}", real=True)  # As a number, SymPy would take it out again.
        slots[shift] = float(sp.log(abs(number)))
        return sp.sign(number) * rest / sp.Mul(*powers) * sp.exp(sp.Add(shift, *(e.exp for e in powers)))

    if extreme:
        whole = whole.replace(lambda node: node.is_Mul and node.args[0] in extreme, folded)
        if lost := [
            number for number in whole.atoms(sp.Float) if number and not 0 < abs(float(number)) < math.inf
        ]:
            raise WwtpError(
                f"SymPy has merged an equation's numbers into {lost[0]:.3g}, which a double cannot "
                "represent. Make the numbers in that term parameters."
            )
    return list(whole), slots


def _fingerprint(node: sp.Basic, known: dict[sp.Basic, str]) -> str:
    """A hash of the expression's structure, visiting each shared subexpression once."""
    if node not in known:
        parts = [_fingerprint(each, known) for each in node.args] if node.args else [sp.srepr(node)]
        commutes = isinstance(node, sp.Add | sp.Mul | sp.Min | sp.Max)
        kind = type(node)
        known[node] = cache.digest(kind.__module__, kind.__name__, sorted(parts) if commutes else parts)
    return known[node]
