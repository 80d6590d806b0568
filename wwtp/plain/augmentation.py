"""Adding unknown parameters to the state, in SymPy (chapter 7)."""

from collections.abc import Mapping, Sequence

import sympy as sp

from ._types import Function


def augment(
    rates: Mapping, unknowns: Sequence, known: Mapping, inputs: Sequence = ()
) -> tuple[Function, Function]:
    """The rates and their Jacobian for z = (states, unknowns), as functions of z and u.

    ``rates`` maps each state's symbol to its rate, and u holds the values of the symbols in ``inputs``.
    ``known`` maps other symbols to their values, in order, so that one value may use a later symbol.
    """
    z, g = [*rates, *unknowns], sp.Matrix([*rates.values(), *[0] * len(unknowns)])
    g = g.subs([pair for pair in known.items() if pair[0] not in unknowns])  # (7.1)
    if left := g.free_symbols - {*z, *inputs}:
        raise ValueError(f"The symbols {left} have no value. Add them to known.")
    A = g.jacobian(z)  # (7.2)
    return sp.lambdify([z, inputs], list(g)), sp.lambdify([z, inputs], A)
