"""Symbolic Jacobians over the real numbers."""

from collections.abc import Iterable, Sequence

import sympy as sp

# Functions that jump. A Piecewise may jump too.
STEPS = (sp.sign, sp.Heaviside, sp.floor, sp.ceiling, sp.Mod, sp.frac)


def derivatives(expressions: Iterable[sp.Expr], symbols: Sequence[sp.Symbol]) -> sp.Matrix:
    """The Jacobian. A jump has slope zero on both its sides."""
    rows = [_gradient(expression, symbols) for expression in expressions]
    return sp.Matrix(len(rows), len(symbols), [entry for row in rows for entry in row])


def _gradient(expression: sp.Expr, symbols: Sequence[sp.Symbol]) -> list[sp.Expr]:
    """SymPy takes |x| and the steps over the complex numbers, so the chain rule is applied to them here."""
    stand_ins = {node: sp.Dummy(real=True) for node in sp.ordered(expression.atoms(sp.Abs, *STEPS))}
    smooth = expression.xreplace(stand_ins)
    present = smooth.free_symbols
    row = [smooth.diff(symbol) if symbol in present else sp.S.Zero for symbol in symbols]
    for node, stand_in in stand_ins.items():
        for argument, partial in _partials(node) if stand_in in present else ():
            outer = smooth.diff(stand_in) * partial
            row = [
                entry + outer * inner for entry, inner in zip(row, _gradient(argument, symbols), strict=True)
            ]
    back = {stand_in: node for node, stand_in in stand_ins.items()}
    return [entry.xreplace(back) for entry in row]


def _partials(node: sp.Expr) -> list[tuple[sp.Expr, sp.Expr]]:
    """Each argument of |x| or of a step, with the derivative by it. Those of slope zero are left out."""
    first = node.args[0]
    if isinstance(node, sp.Abs):
        return [(first, sp.sign(first, evaluate=False))]
    if isinstance(node, sp.Mod):
        return [(first, sp.S.One), (node.args[1], -sp.floor(first / node.args[1]))]
    return [(first, sp.S.One)] if isinstance(node, sp.frac) else []


def derivative_may_be_nan(expressions: sp.Tuple) -> bool:
    """Whether a derivative's formula may give 0 × ∞ or 0/0 where the expressions are finite.

    That cannot happen for a simple ratio of polynomials, and most plants' equations are of that kind.
    """
    powers = [power.args for power in expressions.atoms(sp.Pow)]
    divisors = [base for base, exponent in powers if exponent.is_negative]
    return (
        bool(expressions.atoms(sp.Function))
        or any(not exponent.is_Integer or abs(exponent) > 4 for _, exponent in powers)
        or any(inner.exp.is_negative for divisor in divisors for inner in divisor.atoms(sp.Pow))
    )
