"""A plant's Jacobian as a convex combination of constant matrices, valid between any two points of a box."""

import functools
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
import sympy as sp

from wwtp._arrays import Array
from wwtp._compiled.derivatives import STEPS, derivatives
from wwtp._core.errors import WwtpError
from wwtp._core.model import Model, check_time_invariant
from wwtp._core.numeric import symbols_of
from wwtp.observers._algebra import in_factors
from wwtp.observers._takagi_sugeno.intervals import sound_bounds

Box = Mapping[str, tuple[float, float]]
Split = tuple[sp.ImmutableMatrix, sp.ImmutableMatrix, sp.ImmutableMatrix]
_MOST_PREMISES = 10


def split(plant: Model) -> Split:
    """The rates as ``affine + mixing @ nonlinear``, where ``mixing`` holds parameters alone.

    A reaction that feeds several rates stays one nonlinear term.
    """
    check_time_invariant(plant)
    return _split(tuple(plant.rates.values()), *symbols_of(plant)[:2])


@functools.lru_cache(maxsize=64)
def _split(rates: tuple[sp.Expr, ...], x: tuple[sp.Symbol, ...], u: tuple[sp.Symbol, ...]) -> Split:
    affine = [sp.S.Zero] * len(x)
    columns: dict[sp.Expr, list[sp.Expr]] = {}
    for row, rate in enumerate(rates):
        for term in _terms(rate, x):
            if term.as_independent(*x, as_Add=False)[1] in (*x, 0, 1):
                affine[row] += term
            else:
                constant, varying = term.as_independent(*x, *u, as_Add=False)
                columns.setdefault(varying, [sp.S.Zero] * len(x))[row] += constant
    mixing = sp.ImmutableMatrix(len(columns), len(x), [e for column in columns.values() for e in column]).T
    return sp.ImmutableMatrix(affine), mixing, sp.ImmutableMatrix(len(columns), 1, list(columns))


def _terms(expression: sp.Expr, x: Sequence[sp.Symbol]) -> Iterator[sp.Expr]:
    """The terms of a sum. A bracket is opened only if no state multiplies it, which keeps bounds tight."""
    for term in sp.Add.make_args(expression):
        outside, inside = term.as_independent(*x, as_Add=False)
        if inside.is_Add:
            yield from (outside * each for each in _terms(inside, x))
        else:
            yield term


def multiplied_out(expression: sp.Expr) -> list[sp.Expr]:
    """The terms with every bracket opened, except those in denominators, powers and functions."""
    if expression.is_Add:
        return [term for each in expression.args for term in multiplied_out(each)]
    if expression.is_Mul:
        return [sp.Mul(*choice) for choice in itertools.product(*map(multiplied_out, expression.args))]
    return [expression]


def bounded(premises: Sequence[sp.Expr], box: Box) -> pd.DataFrame:
    """The low and high bound of each premise, by its expression."""
    if len(premises) > _MOST_PREMISES:
        raise WwtpError(
            f"The plant has {len(premises)} varying terms, and so 2^{len(premises)} vertices. "
            f"The limit is 2^{_MOST_PREMISES}. Reduce the plant, or make fewer parameters unknown."
        )
    ends = [sound_bounds(premise, box) for premise in premises]
    return pd.DataFrame(ends, pd.Index(premises, dtype=object, name="premise"), ["low", "high"], float)


def corners(ends: Iterable[Iterable[float]]) -> Array:
    """Every choice of one entry from each row of ``ends``, one choice a row. The last changes fastest."""
    return np.array(list(itertools.product(*ends)))


def fixed(plant: Model, expression: sp.Basic, varying: Sequence[str] = ()) -> sp.Basic:
    """The expression with the parameters' values substituted, except for those named in ``varying``."""
    values = {name: value for name, value in plant.parameters.items() if name not in varying}
    return expression.xreplace({plant.symbols[n]: sp.Rational(repr(float(v))) for n, v in values.items()})


def as_floats(matrix: sp.Basic) -> Array:
    if matrix.has(sp.zoo, sp.nan, sp.I):
        raise WwtpError("A coefficient of the plant is not finite. Look for a parameter that is zero.")
    return np.array(matrix, dtype=float).reshape(matrix.shape)


def sectors(plant: Model, box: Box) -> tuple[pd.DataFrame, Array, Array]:
    """The premises' bounds on the box, the Jacobian at their corners, and its nonlinear part mid-way."""
    affine, mixing, nonlinear = (fixed(plant, part) for part in split(plant))
    if nonlinear.has(*STEPS, sp.Piecewise):
        raise WwtpError(
            "A rate may jump with the state, and a jump has no bounded slope. "
            "Write the switch with tanh, Min or Max."
        )
    x = symbols_of(plant)[0]
    n, weights = len(x), as_floats(mixing)
    linear: dict[sp.Expr, Array] = {sp.S.One: np.zeros((n, n))}
    for (i, j), entry in derivatives(affine, x).todok().items():
        for term in multiplied_out(entry):
            number, premise = term.as_independent(*term.free_symbols, as_Add=False)
            linear.setdefault(premise, np.zeros((n, n)))[i, j] += as_floats(sp.Matrix([number])).item()
    # Each state leaves the box on its own, so no two columns of the Jacobian may share a premise.
    by_column: dict[tuple[sp.Expr, int], Array] = {}
    for (k, j), entry in sorted(derivatives(nonlinear, x).todok().items()):
        by_column.setdefault((in_factors(entry), j), np.zeros((n, n)))[:, j] += weights[:, k]

    constant = linear.pop(sp.S.One)
    premises = bounded([*linear, *(premise for premise, _ in by_column)], box)
    directions = np.array([*linear.values(), *by_column.values()]).reshape(len(premises), n, n)
    centres = premises.mean(axis=1).to_numpy()[len(linear) :]
    vertices = constant + np.tensordot(corners(premises.to_numpy()), directions, 1)
    return premises, vertices, np.tensordot(centres, directions[len(linear) :], 1)
