"""Steady-state equations that keep a plant's conserved totals, and that no stiffness makes singular.

The rates are written as f = N φ(x), with a column of N for each term. Row operations on N cancel a fast
exchange before it is evaluated, so its round-off cannot hide a slow one. A row that cancels altogether
belongs to a conserved total w x, and gives way to the equation w x = w x₀.
"""

import itertools
from collections.abc import Callable

import numpy as np
import sympy as sp

from wwtp._arrays import Array
from wwtp._compiled.codegen import compile_function
from wwtp._core import numeric
from wwtp._core.model import Model


def balances(plant: Model, start: Array, u: Array, near: Array) -> Callable[[Array], Array]:
    """One equation for each state, in units of ``near``, a positive state of the solution's size."""
    symbols, p, n = numeric.symbols_of(plant), numeric.parameter_vector(plant), len(start)
    given = dict(zip(itertools.chain(*symbols[1:]), map(sp.Float, [*u, *p]), strict=True))
    moving = [x for x, rate in zip(symbols[0], plant.rates.values(), strict=True) if rate.xreplace(given)]
    columns: dict[tuple[sp.Expr, sp.Expr], Array] = {}
    for i, rate in enumerate(plant.rates.values()):
        for number, rest in (term.as_coeff_Mul() for term in _terms(rate)):
            columns.setdefault(rest.as_independent(*moving, as_Add=False), np.zeros(n))[i] += float(number)
    constants, shapes = (compile_function(each, *symbols) for each in zip(*columns, strict=True))
    scales = np.nan_to_num(np.abs(shapes(near, u, p)), nan=1.0) + 1e-50
    terms = np.transpose(list(columns.values())) * constants(start, u, p) * scales / near[:, None]
    # Terms that differ only in a parameter are added last, since k + leak might round to k.
    first = [[shape for _, shape in columns].index(shape) for _, shape in columns]
    terms, errors, weights = _eliminate(terms, np.abs(terms), np.eye(n))
    terms, _, weights = _eliminate(
        terms @ np.eye(len(first))[first], errors @ np.eye(len(first))[first], weights
    )
    weights[terms.any(axis=1)] = 0
    return lambda x: terms @ (shapes(x, u, p) / scales) + weights @ ((x - start) / near)


def _terms(expression: sp.Expr) -> list[sp.Expr]:
    """Multiply out the products. SymPy's ``expand`` would also rewrite the denominators."""
    if expression.is_Mul:
        return [sp.Mul(*factors) for factors in itertools.product(*map(_terms, expression.args))]
    return [term for each in expression.args for term in _terms(each)] if expression.is_Add else [expression]


def _eliminate(a: Array, errors: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Gaussian elimination, in place. ``errors`` bounds each entry's round-off, in units of 2⁻⁵²."""
    waiting = np.ones((len(a), 1), dtype=bool)
    while (sizes := np.abs(a) * (waiting & (np.abs(a) > 2**-52 * errors))).any():
        # The pivot is the entry that is largest relative to the errors in its row and its column.
        merit = sizes / errors.max(axis=1, keepdims=True) * sizes / (errors * waiting).max(axis=0)
        i, j = np.unravel_index(np.nanargmax(merit), a.shape)
        waiting[i] = False
        ratios = waiting * a[:, [j]] / a[i, j]
        errors += np.abs(ratios) * errors[i] + waiting * errors[:, [j]] * np.abs(a[i] / a[i, j])
        a -= ratios * a[i]
        weights -= ratios * weights[i]
    real = np.abs(a) > 2**-52 * errors
    return a * real, errors * real, weights
