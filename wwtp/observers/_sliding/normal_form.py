"""The change of coordinates that turns a plant into a chain of integrators."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import mpmath
import numpy as np
import sympy as sp

from wwtp._compiled.derivatives import STEPS, derivatives
from wwtp._core.errors import WwtpError, one_of
from wwtp._core.model import Model, check_time_invariant, measured_expressions
from wwtp._core.names import names
from wwtp._core.numeric import symbols_of
from wwtp.observers._algebra import exact, exceeds, in_factors, solutions, substituted

_MOST_NODES = 20_000
# With this many digits, round-off and a small but real entry cannot be confused, whatever the units.
_DIGITS, _ZERO = 400, 1e-300


@dataclass(frozen=True, repr=False, eq=False)
class NormalForm:
    """The result of `normal_form`. Its expressions keep the plant's parameters as symbols.

    Attributes
    ----------
    plant : Model
    measured : str
    inputs : tuple of str
        The inputs u of dx/dt = f(x) + g(x) u: all that are not frozen.
    coordinates : tuple of Symbol
        The new states z.
    transform : Matrix
        z = Φ(x): the output h, and its Lie derivatives along f up to order n - 1.
    """

    plant: Model
    measured: str
    inputs: tuple[str, ...]
    coordinates: tuple[sp.Symbol, ...]
    transform: sp.ImmutableMatrix
    _drift: sp.ImmutableMatrix
    _fields: sp.ImmutableMatrix

    @functools.cached_property
    def jacobian(self) -> sp.ImmutableMatrix:
        """The derivative of the transform by the plant's states."""
        return _gradients(self.transform, self._states)

    @functools.cached_property
    def singular(self) -> bool:
        """Whether the Jacobian is singular all around the initial state, not only at special points."""
        return bool(self._absent) or self._rank(self.jacobian) < len(self._states)

    @functools.cached_property
    def determinant(self) -> sp.Expr:
        """The Jacobian's determinant. The transform fails where it is zero."""
        return sp.S.Zero if self.singular else in_factors(self.jacobian.det(method="laplace"))

    @functools.cached_property
    def relative_degree(self) -> int | None:
        """The number of differentiations of the output until an input appears, or None if none does."""
        reached = (i + 1 for i in range(len(self._states)) if self._rank(self._input_terms(i)))
        return next(reached, None)

    @functools.cached_property
    def triangular(self) -> bool:
        """Whether the input terms of each dz_i/dt depend only on z_1 to z_i. Raises if `singular`."""
        self._require_regular()
        return all(
            self._rank(self.jacobian[:i, :].col_join(_gradients(self._input_terms(i - 1), self._states))) == i
            for i in range(1, len(self._states))
        )

    @functools.cached_property
    def inverse(self) -> dict[str, sp.Expr]:
        """Each state as an expression in z, on the branch that passes through the plant's initial state."""
        self._require_regular()
        z = dict(zip(self.coordinates, self.transform, strict=True))
        point = self._point | {symbol: value.xreplace(self._point) for symbol, value in z.items()}
        for branch in solutions(tuple(value - symbol for symbol, value in z.items()), self._states):
            residuals = [(branch[x] - x).xreplace(point).evalf(_DIGITS) for x in self._states]
            if all(each.is_finite and abs(each) < _ZERO for each in residuals):
                return {x.name: branch[x] for x in self._states}
        raise WwtpError(
            f"No closed form was found for the inverse of the transform from {self.measured!r}. Reduce the "
            "plant, or use sliding_mode(..., input_free=True), which needs no inverse."
        )

    @functools.cached_property
    def rates(self) -> sp.ImmutableMatrix:
        """The normal form, dz/dt in z, the inputs and the parameters."""
        back = {self.plant.symbols[name]: value for name, value in self.inverse.items()}
        gradients, fields = self.jacobian.tolist(), self._fields.T.tolist()

        def lie_derivative(gradient: list[sp.Expr], field: Iterable[sp.Expr]) -> sp.Expr:
            return sp.Add(*(substituted(a * b, back) for a, b in zip(gradient, field, strict=True)))

        rows = [*self.coordinates[1:], lie_derivative(gradients[-1], self._drift)]
        for i, gradient in enumerate(gradients):
            for name, field in zip(self.inputs, fields, strict=True):
                rows[i] += self.plant.symbols[name] * lie_derivative(gradient, field)
        return sp.ImmutableMatrix(rows)

    @property
    def _states(self) -> tuple[sp.Symbol, ...]:
        return symbols_of(self.plant)[0]

    @property
    def _absent(self) -> list[str]:
        present = self.transform.free_symbols
        return [x.name for x in self._states if x not in present]

    def _input_terms(self, row: int) -> sp.ImmutableMatrix:
        return _gradients(self.transform[row, :], self._states) * self._fields

    @functools.cached_property
    def _point(self) -> dict[sp.Symbol, sp.Float]:
        """The plant's start, moved off any special value such as zero."""
        values = self.plant.initial | self.plant.inputs | self.plant.parameters
        shifts = np.random.default_rng(0).uniform(1e-4, 1e-3, len(values))
        return {
            self.plant.symbols[name]: sp.Float(value + shift * (value or 1.0), _DIGITS)
            for (name, value), shift in zip(values.items(), shifts, strict=True)
        }

    def _rank(self, matrix: sp.ImmutableMatrix) -> int:
        return 0 if 0 in matrix.shape else _rank_at(matrix, tuple(self._point.items()))

    def _require_regular(self) -> None:
        if self.singular:
            absent = ", ".join(self._absent)
            cause = f"it does not contain {absent}" if absent else "its rows are dependent"
            freeze = ", name a constant input in frozen," if self.inputs else ""
            raise WwtpError(
                f"The transform from {self.measured!r} is singular: {cause}. "
                f"Reduce the plant{freeze} or measure something else."
            )

    def __repr__(self) -> str:
        return f"NormalForm({self.plant.name!r}, from {self.measured!r}, inputs {list(self.inputs)})"


def normal_form(plant: Model, measured: str | Iterable[str], *, frozen: Iterable[str] = ()) -> NormalForm:
    """Take one output and its Lie derivatives as the new states of a plant dx/dt = f(x) + g(x) u.

    Parameters
    ----------
    plant : Model
    measured : str
        One state or output.
    frozen : list of str, optional
        Inputs to treat as constants, and so as part of f. The rates must be affine in the others.

    Returns
    -------
    NormalForm
        A singular transform is also returned, for inspection. Asking for its inverse raises an error.
    """
    sensors = names(measured)
    if len(sensors) != 1:
        raise WwtpError(f"The transform is built from one sensor, but {len(sensors)} are named. Name one.")
    constant = [one_of(name, plant.inputs, "input") for name in names(frozen)]
    check_time_invariant(plant)
    inputs = tuple(name for name in plant.inputs if name not in constant)
    x, u = symbols_of(plant)[0], tuple(plant.symbols[name] for name in inputs)
    (output,) = measured_expressions(plant, sensors)
    letter = "z"
    while any(f"{letter}{i + 1}" in plant.symbols for i in range(len(x))):
        letter += "z"
    coordinates = tuple(sp.Symbol(f"{letter}{i + 1}") for i in range(len(x)))
    parts = _derive(tuple(plant.rates.values()), output, x, u)
    return NormalForm(plant, sensors[0], inputs, coordinates, *parts)


@functools.lru_cache(maxsize=64)
def _derive(
    rates: tuple[sp.Expr, ...], output: sp.Expr, x: tuple[sp.Symbol, ...], u: tuple[sp.Symbol, ...]
) -> tuple[sp.ImmutableMatrix, sp.ImmutableMatrix, sp.ImmutableMatrix]:
    """The transform (h, L_f h, L_f² h, ...) with L_f h = (∂h/∂x) f, and then f and g."""
    whole = sp.ImmutableMatrix([exact(rate) for rate in rates])
    fields = _gradients(whole, u)
    switches = whole.atoms(*STEPS, sp.Piecewise)
    non_affine = fields.free_symbols.union(output.free_symbols, *(each.free_symbols for each in switches))
    if refused := [symbol.name for symbol in u if symbol in non_affine]:
        raise WwtpError(
            f"The plant is not of the form dx/dt = f(x) + g(x) u, y = h(x) in the input {refused[0]!r}. "
            "If that input is constant, name it in frozen. Otherwise make its nonlinear term the input."
        )
    drift = whole.xreplace(dict.fromkeys(u, sp.S.Zero))
    chain = [exact(output)]
    while len(chain) < len(x):
        chain.append((derivatives(chain[-1:], x) * drift)[0])
        if exceeds(chain[-1], _MOST_NODES):
            raise WwtpError(
                f"The Lie derivative of order {len(chain) - 1} is too long to work with, and order "
                f"{len(x) - 1} is needed. Reduce the plant to fewer states."
            )
    return sp.ImmutableMatrix(chain), drift, fields


@functools.lru_cache(maxsize=256)
def _gradients(expressions: sp.ImmutableMatrix, symbols: Sequence[sp.Symbol]) -> sp.ImmutableMatrix:
    return sp.ImmutableMatrix(derivatives(expressions, symbols))


@functools.lru_cache(maxsize=256)
def _rank_at(matrix: sp.ImmutableMatrix, point: tuple[tuple[sp.Symbol, sp.Float], ...]) -> int:
    numbers = matrix.xreplace(dict(point)).evalf(_DIGITS)
    if not all(entry.is_real for entry in numbers):
        raise WwtpError(
            "A Lie derivative has no finite real value near the plant's initial state. Choose another "
            "initial state, using plant.with_values."
        )
    precise = mpmath.MPContext()  # The precision of the default context is shared by all threads.
    precise.dps = _DIGITS
    return sum(bool(s > _ZERO) for s in precise.svd_r(precise.matrix(numbers.tolist()), compute_uv=False))
