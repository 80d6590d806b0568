"""A plant rewritten exactly as a weighted sum of linear models: the sector nonlinearity transformation."""

import itertools
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import sympy as sp

from wwtp._arrays import Array
from wwtp._compiled.codegen import compile_function
from wwtp._core import numeric
from wwtp._core.columns import numbers
from wwtp._core.errors import WwtpError, warn
from wwtp._core.model import Model
from wwtp._core.names import Values, by_name, low_and_high
from wwtp._core.numeric import symbols_of
from wwtp.observers._takagi_sugeno.sectors import as_floats, bounded, corners, fixed, multiplied_out


@dataclass(frozen=True, repr=False, eq=False)
class PolytopicForm:
    """The result of `polytopic_form`: dx/dt = Σ w_i (A_i x + B_i u + c_i).

    Attributes
    ----------
    plant : Model
    premises : DataFrame
        Each varying term, with its ``low`` and ``high`` bound on the box.
    A, B, c : ndarray
        The submodels, along the first axis: one for each choice of low or high for every premise,
        with the last premise changing fastest.
    """

    plant: Model
    premises: pd.DataFrame
    A: Array
    B: Array
    c: Array

    def weights(self, points: pd.DataFrame) -> pd.DataFrame:
        """The weight of each submodel at each row of ``points``, with one column per submodel.

        ``points`` has a column for every state. Inputs and time-varying parameters with no column
        take their defaults. The weights sum to one; outside the box some may be negative, with a warning.
        """
        function = compile_function(self.premises.index, itertools.chain(*symbols_of(self.plant)))
        values = numeric.along(function, self._table(points), np.empty((len(points), 0)), np.empty(0))
        numeric.check_finite(values.T, map(str, self.premises.index), "The value")
        low, high = self.premises.to_numpy().T
        shares = (values - low) / np.where(high > low, high - low, 1.0)
        if (outside := (np.abs(shares - 0.5) > 0.5 + 1e-9).any(axis=0)).any():
            warn(
                f"{self.premises.index[np.argmax(outside)]} leaves its bounds, so some weights are negative. "
                "Widen the box."
            )
        weights = np.ones((len(points), len(self.A)))
        for share, is_high in zip(shares.T, corners([(False, True)] * len(low)).T, strict=True):
            weights *= np.where(is_high, share[:, None], 1 - share[:, None])
        return pd.DataFrame(weights, points.index)

    def rates(self, points: pd.DataFrame) -> pd.DataFrame:
        """The weighted sum of the submodels' rates at each row of ``points``, given as for `weights`."""
        weights, table = self.weights(points).to_numpy(), self._table(points)
        submodels = np.concatenate([self.A, self.B, self.c[:, :, None]], axis=2)
        vectors = np.column_stack([table[:, : submodels.shape[2] - 1], np.ones(len(table))])
        blend = np.einsum("rij,rj->ri", np.tensordot(weights, submodels, 1), vectors)
        return pd.DataFrame(blend, points.index, list(self.plant.states))

    def _table(self, points: pd.DataFrame) -> Array:
        plant = self.plant
        if not isinstance(points, pd.DataFrame):
            raise WwtpError(f"points is a {type(points).__name__}. Give a DataFrame, one row per point.")
        defaults = dict.fromkeys(plant.states, np.nan) | plant.inputs | plant.parameters
        table = np.empty((len(points), len(defaults)))
        for column, (name, default) in zip(table.T, defaults.items(), strict=True):
            column[:] = numbers(points[name], name) if name in points else default
            if np.isnan(column).any():
                raise WwtpError(f"points lacks a value of {name!r}. Give one in every row.")
        return table

    def __repr__(self) -> str:
        return f"PolytopicForm({self.plant.name!r}, {len(self.A)} submodels)"


def polytopic_form(plant: Model, box: Values) -> PolytopicForm:
    """Write a plant exactly as a Takagi-Sugeno model: a weighted mean of linear submodels.

    Each term of a rate is written as a state or an input, multiplied by premise variables that are bounded on
    the box. This follows equations (3)-(11) of Bezzaoucha et al. (2013), applied to the symbolic model.

    Parameters
    ----------
    plant : Model
    box : mapping
        ``(low, high)`` for each state and input that occurs in a premise. A parameter named here is
        time-varying, and doubles the number of submodels.

    Returns
    -------
    PolytopicForm
    """
    ranges = read_box(plant, box)
    x, u, _ = symbols_of(plant)
    carriers, parts = (*x, *u), []
    for row, rate in enumerate(plant.rates.values()):
        for term in multiplied_out(fixed(plant, rate, list(ranges))):
            carrier = _carrier(plant, term, carriers, ranges)
            column = len(carriers) if carrier == 1 else carriers.index(carrier)
            parts.append((row, column, *_premises(plant, term / carrier)))

    listed = sorted({premise for *_, factors in parts for premise in factors}, key=str)
    premises = bounded(listed, ranges)
    values = corners(premises.to_numpy())
    n = len(x)
    submodels = np.zeros((len(values), n, len(carriers) + 1))
    for row, column, number, factors in parts:
        submodels[:, row, column] += number * values[:, [listed.index(each) for each in factors]].prod(axis=1)
    return PolytopicForm(plant, premises, submodels[..., :n], submodels[..., n:-1], submodels[..., -1])


def read_box(plant: Model, box: Values) -> dict[str, tuple[float, float]]:
    ranges = by_name(box, [*plant.states, *plant.inputs, *plant.parameters], "name", "box", low_and_high)
    for name, ends in ranges.items():
        if not np.isfinite(ends).all():
            raise WwtpError(f"The box is unbounded for {name!r}. Give two finite limits, or leave it out.")
    return ranges


def _carrier(plant: Model, term: sp.Expr, carriers: Iterable[sp.Symbol], boxed: Collection[str]) -> sp.Expr:
    """The state or input that the term is written as a multiple of, or 1 if there is none."""
    powers = {base: sp.sympify(power) for base, power in term.as_powers_dict().items()}
    candidates = [x for x in carriers if x in powers and powers[x].is_Number and powers[x] >= 1]

    def cost(symbol: sp.Symbol) -> tuple[bool, bool, bool]:
        # Best is one that leaves the premises altogether, and then one that the box cannot bound.
        return (term / symbol).has(symbol), symbol.name in boxed, symbol.name in plant.unknowns

    return min(candidates, key=cost, default=sp.S.One)


def _premises(plant: Model, coefficient: sp.Expr) -> tuple[float, list[sp.Expr]]:
    """A number and premises: one for each lone input or time-varying parameter, and one for the rest."""
    number, varying = coefficient.as_independent(*coefficient.free_symbols, as_Add=False)
    lone = [
        factor
        for factor in sp.Mul.make_args(varying)
        if factor.is_Symbol and (factor.name not in plant.states or factor.name in plant.unknowns)
    ]
    rest = varying / sp.Mul(*lone)
    return as_floats(sp.Matrix([number])).item(), lone + ([rest] if rest.free_symbols else [])
