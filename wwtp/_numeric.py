"""A model's values as vectors, and its equations as compiled functions."""

import functools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import sympy as sp

from wwtp._compiled.codegen import Function, compile_function
from wwtp._compiled.integrate import Failure
from wwtp._compiled.kernel import Array, call, kernel
from wwtp._compiled.steppers import System
from wwtp._errors import DivergenceError, WwtpError, non_negative
from wwtp._model import Model, by_role, check_bounds, check_model, measured_expressions
from wwtp._names import Values


def vector(values: Iterable[float]) -> Array:
    return np.fromiter(values, dtype=float)


def compiled(plant: Model, measured: Iterable[str] | None = None, *, jacobian: bool = False) -> Function:
    """The rates or the ``measured`` quantities, or their Jacobian by the states, as f(x, u, p)."""
    groups = (plant.states, plant.inputs, plant.parameters)
    x, u, p = ([plant.symbols[name] for name in group] for group in groups)
    if measured is not None:
        return compile_function(measured_expressions(plant, measured), x, u, p, jacobian=jacobian)
    floored = frozenset(plant.symbols[name] for name, (low, _) in plant.bounds.items() if low == 0)
    rates = _flat_at_zero(tuple(plant.rates.values()), frozenset(x), floored)
    return compile_function(rates, x, u, p, jacobian=jacobian)


@functools.cache
def _flat_at_zero(
    rates: tuple[sp.Expr, ...], states: frozenset[sp.Symbol], floored: frozenset[sp.Symbol]
) -> tuple[sp.Expr, ...]:
    """The rates, with a root or fractional power made zero at and below a quantity's bound of zero.

    A trial step may end just below the bound, where √x has no value. On it, √x has no slope.
    """
    guarded = {}
    for power in sp.Tuple(*rates).atoms(sp.Pow):
        base, exponent = power.args
        if exponent.is_integer or not power.free_symbols & states:
            continue
        factors = sp.Mul.make_args(base.args[0] if isinstance(base, sp.Abs) else base)
        if vanishing := floored.intersection(factors):
            lowest = sp.Min(*vanishing)
            guarded[power] = sp.Piecewise((0, (lowest <= 0) & (exponent > 0)), (power, True))
    return tuple(rate.xreplace(guarded) for rate in rates) if guarded else rates


def state_vector(plant: Model, given: Values | None = None, what: str = "initial") -> Array:
    check_model(plant)
    values = by_role(plant, given, "state", what)
    check_bounds(plant, values)
    return vector((plant.initial | values).values())


def input_vector(plant: Model, given: Values | None = None) -> Array:
    values = by_role(plant, given, "input", "inputs")
    check_bounds(plant, values)
    return vector((plant.inputs | values).values())


def parameter_vector(plant: Model) -> Array:
    return vector(plant.parameters.values())


def deviations(plant: Model, given: Values | None, defaults: Values, what: str) -> Array:
    """One standard deviation a state: as given, else the default, else zero."""
    values = {**defaults, **by_role(plant, given, "state", what, non_negative)}
    return vector(values.get(name, 0.0) for name in plant.states)


def typical_sizes(plant: Model, start: Array, spread: Array | None = None) -> Array:
    """What counts as large for each state, so that tolerances do not depend on units."""
    spread = vector(plant.initial_sd.values()) if spread is None else spread
    sizes = np.maximum(np.abs(start), np.abs(vector(plant.initial.values())))
    return np.where(sizes > 0, sizes, np.where(spread > 0, spread, 1.0))


def system(plant: Model, sizes: Array, rtol: float, *, clip: bool) -> System:
    """The plant as the integrator takes it. Bounds stop the run or, with ``clip``, hold a state back."""
    ends = [plant.bounds.get(name, (-math.inf, math.inf)) for name in plant.states]
    low, high = (vector(side) for side in zip(*ends, strict=True))
    return System(compiled(plant).address, 0, parameter_vector(plant), sizes, low, high, rtol, clip)


def check_finite(values: Array, rows: Iterable[str], what: str) -> Array:
    for name, row in zip(rows, values, strict=True):
        if not np.isfinite(row).all():
            raise WwtpError(
                f"{what} of {name} is not finite at this point. Look for a division by zero, or a root "
                "or logarithm of a negative number, and choose another state or other parameters."
            )
    return values


def diverged(
    plant: Model, status: int, when: tuple[Any, str], x: Array, stepping: System, remedy: str
) -> DivergenceError:
    """The error for an integrator's or observer's failure ``status``, with the state ``x`` at the time."""
    size = np.where(np.isfinite(x), np.abs(x) / stepping.sizes, np.inf)
    worst = int(np.argmax(size))
    if status == Failure.OUT_OF_BOUNDS:
        worst = int(np.argmax(np.maximum(stepping.low - x, x - stepping.high) / stepping.sizes))
        low, high = stepping.low[worst], stepping.high[worst]
        way = "went negative and " if low == 0 and x[worst] < 0 else ""
        cause = f"{plant.states[worst]} {way}left its bounds [{low:g}, {high:g}]"
    elif status == Failure.TOO_MANY_STEPS:
        cause = "the steps became too many, as when a switch in the equations chatters"
    elif status == Failure.COVARIANCE:
        cause = "the uncertainty grew without bound"
    elif size[worst] > 1e3:
        cause = f"{plant.states[worst]} grew without bound"
    else:
        cause = "the equations have no finite value (a division by zero, or a root or logarithm below zero)"
    return DivergenceError(f"The run diverged at {when[1]}: {cause}. {remedy}", when[0])


def along(function: Function, states: Array, inputs: Array, parameters: Array) -> Array:
    """A compiled function at every row of ``states`` and ``inputs``."""
    out = np.empty((len(states), math.prod(function.shape)))
    x, u = (np.array(each, dtype=float, order="C") for each in (states, inputs))
    _each_row(function.address, x, u, parameters, out)
    return out.reshape(len(states), *function.shape)


@kernel
def _each_row(address: int, states: Array, inputs: Array, parameters: Array, out: Array) -> None:
    for row in range(len(states)):
        call(address, states[row], inputs[row], parameters, out[row])
