"""From SymPy expressions to a C function ``f(x, u, p, out)``.

Symbols are replaced by array slots before anything is printed, and only listed functions are
allowed, so no text of the user's reaches the generated source.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy as sp
from numba.core import types
from numba.core.ccallback import CFunc
from numpy.typing import ArrayLike
from sympy.printing.pycode import PythonCodePrinter

from wwtp._compiled import cache
from wwtp._compiled.kernel import Array
from wwtp._errors import WwtpError

_FUNCTIONS = (
    *(sp.exp, sp.log, sp.sin, sp.cos, sp.tan, sp.asin, sp.acos, sp.atan, sp.atan2, sp.erf),
    *(sp.sinh, sp.cosh, sp.tanh, sp.Abs, sp.sign, sp.Min, sp.Max, sp.Heaviside, sp.Piecewise),
)
_STRUCTURE = (
    *(sp.Add, sp.Mul, sp.Pow, sp.Symbol, sp.Rational, sp.Float, sp.NumberSymbol, sp.Tuple),
    *(sp.Rel, sp.And, sp.Or, sp.Not, sp.ITE, sp.logic.boolalg.BooleanAtom),
)
_POINTER = types.CPointer(types.float64)
_OWN_SOURCE = cache.source_key(sp.__version__)


@dataclass(frozen=True)
class Function:
    """A compiled function. Kernels take its ``address``; Python calls it with three vectors."""

    address: int
    shape: tuple[int, ...]
    _sizes: tuple[int, ...] = field(repr=False)
    _code: Any = field(repr=False)

    def __call__(self, x: ArrayLike, u: ArrayLike = (), p: ArrayLike = ()) -> Array:
        vectors = [np.ascontiguousarray(each, dtype=float) for each in (x, u, p)]
        if (sizes := tuple(vector.size for vector in vectors)) != self._sizes:
            raise WwtpError(f"Got vectors of sizes {sizes}. Give sizes {self._sizes}.")
        out = np.empty(self.shape)
        pointer = self._code.ctypes.argtypes[0]
        self._code.ctypes(*(array.ctypes.data_as(pointer) for array in (*vectors, out)))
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
                f"{where} holds {node}, which cannot be compiled. "
                f"Write it with finite real numbers, arithmetic, powers and SymPy's {allowed}."
            )
        if isinstance(node, sp.Piecewise) and node.args[-1].cond is not sp.true:
            raise WwtpError(f"{where} is undefined for some values. End its Piecewise with (value, True).")
        waiting.extend(node.args)


def derivatives(expressions: Iterable[sp.Expr], symbols: Sequence[sp.Symbol]) -> sp.Matrix:
    """The Jacobian over the real numbers. A jump has slope zero on both its sides."""
    rows = []
    for expression in expressions:
        real = {each: sp.Dummy(real=True) for each in expression.free_symbols if not each.is_real}
        back = {dummy: each for each, dummy in real.items()}
        on_reals = expression.xreplace(real)
        present = on_reals.free_symbols
        row = [on_reals.diff(s) if s in present else sp.S.Zero for s in (real.get(s, s) for s in symbols)]
        rows.append([_without_impulses(entry).xreplace(back) for entry in row])
    return sp.Matrix(len(rows), len(symbols), [entry for row in rows for entry in row])


def _without_impulses(entry: sp.Expr) -> sp.Expr:
    return entry.xreplace(dict.fromkeys(entry.atoms(sp.DiracDelta), sp.S.Zero))


class _Printer(PythonCodePrinter):
    def _print_Float(self, number: sp.Float) -> str:
        return repr(float(number))

    def _print_Rational(self, number: sp.Rational) -> str:
        return repr(float(number))

    _print_Half = _print_NumberSymbol = _print_Rational

    def _print_Integer(self, number: sp.Integer) -> str:
        return str(number.p) if abs(number.p) < 2**31 else repr(float(number))

    def _print_Heaviside(self, step: sp.Heaviside) -> str:
        value, at_zero = (self._print(each) for each in step.args)
        return f"(1.0 if {value} > 0 else 0.0 if {value} < 0 else {at_zero})"


def _source(name: str, entries: Sequence[sp.Expr], slots: dict[sp.Symbol, str]) -> str:
    filled = {index: entry for index, entry in enumerate(entries) if entry != 0}
    shared, results = sp.cse(list(filled.values()), sp.numbered_symbols("t", real=True), order="none")
    used = set().union(*(entry.free_symbols for entry in filled.values()))
    printer = _Printer({"order": "none"})
    lines = [f"{symbol.name} = {slot}" for symbol, slot in slots.items() if symbol in used]
    lines += [f"{symbol.name} = {printer.doprint(value)}" for symbol, value in shared]
    if len(filled) < len(entries):
        lines.append(f"for i in range({len(entries)}): out[i] = 0.0")
    lines += [f"out[{i}] = {printer.doprint(value)}" for i, value in zip(filled, results, strict=True)]
    return "\n    ".join([f"def {name}(x, u, p, out):", *lines, "return\n"])


def compile_function(
    expressions: Iterable[sp.Expr],
    x: Iterable[sp.Symbol],
    u: Iterable[sp.Symbol] = (),
    p: Iterable[sp.Symbol] = (),
    *,
    jacobian: bool = False,
) -> Function:
    """Compile the expressions or, with ``jacobian``, their derivatives by ``x``, row after row."""
    entries = tuple(sp.sympify(each, strict=True) for each in expressions)
    return _compiled(entries, (tuple(x), tuple(u), tuple(p)), jacobian)


# Never emptied: an address must stay valid for as long as a kernel may hold it.
@functools.cache
def _compiled(
    expressions: tuple[sp.Expr, ...], groups: tuple[tuple[sp.Symbol, ...], ...], jacobian: bool
) -> Function:
    places = {s: (a, i) for a, group in zip("xup", groups, strict=True) for i, s in enumerate(group)}
    for expression in expressions:
        if stray := expression.free_symbols - places.keys():
            raise WwtpError(f"Undeclared symbol {min(map(str, stray))!r}. Declare it, or remove it.")
    sizes = tuple(len(group) for group in groups)
    known: dict[sp.Basic, str] = {symbol: f"{array}{i}" for symbol, (array, i) in places.items()}
    name = "f" + cache.digest(_OWN_SOURCE, jacobian, sizes, [_fingerprint(e, known) for e in expressions])
    source = cache.load(f"{name}.py")
    if source is None:
        check_compilable(sp.Tuple(*expressions), "An equation")
        plain = {symbol: sp.Symbol(known[symbol], real=True) for symbol in places}
        entries = [expression.xreplace(plain) for expression in expressions]
        if jacobian:
            entries = derivatives(entries, [plain[symbol] for symbol in groups[0]]).flat()
        slots = {plain[symbol]: f"{array}[{i}]" for symbol, (array, i) in places.items()}
        source = _source(name, entries, slots).encode()
        cache.store(f"{name}.py", source)
    namespace = {"math": math, "__name__": __name__}
    exec(source, namespace)
    code = CFunc(namespace[name], ((_POINTER,) * 4, types.void), {}, {"error_model": "numpy"})
    code._cache = cache.MachineCode("model", name)
    code.compile()
    shape = (len(expressions), sizes[0]) if jacobian else (len(expressions),)
    return Function(code.address, shape, sizes, code)


def _fingerprint(node: sp.Basic, known: dict[sp.Basic, str]) -> str:
    """A hash of the expression's structure, visiting each shared subexpression once."""
    if node not in known:
        parts = [_fingerprint(each, known) for each in node.args] if node.args else [sp.srepr(node)]
        commutes = isinstance(node, sp.Add | sp.Mul | sp.Min | sp.Max)
        kind = type(node)
        known[node] = cache.digest(kind.__module__, kind.__name__, sorted(parts) if commutes else parts)
    return known[node]
