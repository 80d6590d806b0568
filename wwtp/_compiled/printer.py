"""SymPy expressions as Python source, in which NaN never turns into a number.

Python's ``max`` and its comparisons drop a NaN. Here a condition is 1, 0, or NaN for "undefined".
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy as sp
from numba.extending import register_jitable
from sympy.printing.pycode import PythonCodePrinter


@register_jitable
def larger(a: float, b: float) -> float:
    return a if a > b or a != a else b


@register_jitable
def smaller(a: float, b: float) -> float:
    return a if a < b or a != a else b


@register_jitable
def compare(a: float, b: float, below: float, equal: float, above: float) -> float:
    return below if a < b else above if a > b else equal if a == b else math.nan


@register_jitable
def both(a: float, b: float) -> float:
    """One false condition decides, so that ``x > 0`` can shield ``log(x) > 1``."""
    return 0.0 if a == 0 or b == 0 else a * b


@register_jitable
def power(base: float, exponent: float) -> float:
    """IEEE 754 makes NaN⁰ and 1^NaN equal to 1."""
    return base**exponent if base == base and exponent == exponent else math.nan


NAMESPACE = {"math": math, "np": np} | {f.__name__: f for f in (larger, smaller, compare, both, power)}
_TRUE_WHEN = {"<": "100", "<=": "110", "==": "010", "!=": "101", ">=": "011", ">": "001"}


class _Printer(PythonCodePrinter):
    def _call(self, name: str, *arguments: Any) -> str:
        """Every argument is a float, so that each helper is compiled once."""
        return f"{name}({', '.join(self._float(each) for each in arguments)})"

    def _float(self, value: Any) -> str:
        return repr(float(value)) if isinstance(value, int | sp.Integer) else self._print(value)

    def _fold(self, name: str, arguments: Sequence[Any]) -> str:
        return functools.reduce(lambda a, b: f"{name}({a}, {b})", map(self._float, arguments))

    def _print_Float(self, number: sp.Float) -> str:
        return repr(float(number))

    _print_Rational = _print_Half = _print_NumberSymbol = _print_Float

    def _print_Integer(self, number: sp.Integer) -> str:
        return str(number.p) if abs(number.p) < 2**31 else repr(float(number))

    def _print_Pow(self, node: sp.Pow, rational: bool = False) -> str:
        return super()._print_Pow(node, rational) if node.exp.is_Number else self._call("power", *node.args)

    def _print_Max(self, node: sp.Max) -> str:
        return self._fold("larger", node.args)

    def _print_Min(self, node: sp.Min) -> str:
        return self._fold("smaller", node.args)

    def _print_sign(self, node: sp.sign) -> str:
        return self._call("compare", node.args[0], 0, -1, 0, 1)

    def _print_Heaviside(self, node: sp.Heaviside) -> str:
        return self._call("compare", node.args[0], 0, 0, node.args[1], 1)

    def _print_floor(self, node: sp.floor) -> str:
        return self._call("np.floor", *node.args)  # That of math gives an integer, even for NaN.

    def _print_ceiling(self, node: sp.ceiling) -> str:
        return self._call("np.ceil", *node.args)

    def _print_Mod(self, node: sp.Mod) -> str:
        return self._call("np.mod", *node.args)

    def _print_frac(self, node: sp.frac) -> str:
        return self._call("np.mod", *node.args, 1)

    def _print_Relational(self, node: sp.Rel) -> str:
        return self._call("compare", *node.args, *map(int, _TRUE_WHEN[node.rel_op]))

    def _print_BooleanTrue(self, _: Any) -> str:
        return "1.0"

    def _print_BooleanFalse(self, _: Any) -> str:
        return "0.0"

    def _print_Not(self, node: sp.Not) -> str:
        return f"(1.0 - {self._print(node.args[0])})"

    def _print_And(self, node: sp.And) -> str:
        return self._fold("both", node.args)

    def _print_Or(self, node: sp.Or) -> str:
        return f"(1.0 - {self._fold('both', [f'(1.0 - {self._print(each)})' for each in node.args])})"

    def _print_ITE(self, node: sp.ITE) -> str:
        return self._choice([(node.args[1], node.args[0])], node.args[2])

    def _print_Piecewise(self, node: sp.Piecewise) -> str:
        return self._choice([branch.args for branch in node.args[:-1]], node.args[-1].expr)

    def _choice(self, branches: Sequence[Any], otherwise: sp.Basic) -> str:
        tests = [(self._float(value), self._print(condition)) for value, condition in branches]
        chain = "".join(
            f"({value}) if {test} == 1 else math.nan if {test} != 0 else " for value, test in tests
        )
        return f"({chain}({self._float(otherwise)}))"


def source(name: str, entries: Sequence[sp.Expr], slots: dict[sp.Symbol, str], mended: bool = False) -> str:
    """The function ``name(x, u, p, out)``. If ``mended``, it calls ``mend`` when a result is not finite."""
    filled = {index: entry for index, entry in enumerate(entries) if entry != 0}
    shared, results = sp.cse(list(filled.values()), sp.numbered_symbols("t", real=True), order="none")
    used = set().union(*(entry.free_symbols for entry in filled.values()))
    printer = _Printer({"order": "none"})
    lines = [f"{symbol.name} = {slot}" for symbol, slot in slots.items() if symbol in used]
    lines += [f"{symbol.name} = {printer.doprint(value)}" for symbol, value in shared]
    if len(filled) < len(entries):
        lines.append(f"for i in range({len(entries)}): out[i] = 0.0")
    lines += [f"out[{i}] = {printer.doprint(value)}" for i, value in zip(filled, results, strict=True)]
    if mended and filled:
        lines += ["total = 0.0", *(f"total += out[{i}]" for i in filled)]
        lines.append("if not math.isfinite(total): mend(x, u, p, out)")
    return "\n    ".join([f"def {name}(x, u, p, out):", *lines, "return\n"])
