"""A model's values as vectors, and its equations as compiled functions."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import sympy as sp

from wwtp._arrays import Array
from wwtp._compiled.codegen import Function, compile_function
from wwtp._compiled.integrate import COVARIANCE, OUT_OF_BOUNDS, TOO_MANY_STEPS
from wwtp._compiled.kernel import call, kernel
from wwtp._compiled.switching import compile_switches, find_switches
from wwtp._compiled.system import Switches, System
from wwtp._core.errors import DivergenceError, WwtpError, non_negative, warn
from wwtp._core.model import Model, by_role, check_bounds, check_model, measured_expressions
from wwtp._core.names import Values
from wwtp._core.negligible import TINY, start_sizes


def vector(values: Iterable[float]) -> Array:
    return np.fromiter(values, dtype=float)


def symbols_of(plant: Model) -> tuple[tuple[sp.Symbol, ...], ...]:
    """The states x, the inputs u and the parameters p."""
    groups = plant.states, plant.inputs, plant.parameters
    return tuple(tuple(plant.symbols[name] for name in group) for group in groups)


def _floored(plant: Model) -> frozenset[sp.Symbol]:
    return frozenset(plant.symbols[name] for name, (low, _) in plant.bounds.items() if low == 0)


def compiled(plant: Model, measured: Iterable[str] | None = None, *, jacobian: bool = False) -> Function:
    """The rates or the ``measured`` quantities, or their Jacobian with respect to x, as f(x, u, p).

    An infinite derivative is replaced by zero: it occurs at one point only, and a filter must get past it.
    """
    expressions = guarded_rates(plant) if measured is None else measured_expressions(plant, measured)
    return compile_function(expressions, *symbols_of(plant), jacobian=jacobian, vertical=0.0)


def guarded_rates(plant: Model) -> tuple[sp.Expr, ...]:
    """The rates, which keep a value when a trial step takes a state just below a bound of zero."""
    return _zero_below_bounds(tuple(plant.rates.values()), frozenset(symbols_of(plant)[0]), _floored(plant))


def jacobians(plant: Model, measured: Iterable[str], x: Array, u: Array) -> tuple[Array, Array]:
    """A = ∂f/∂x and C = ∂h/∂x at one point."""
    point = x, u, parameter_vector(plant)
    return compiled(plant, jacobian=True)(*point), compiled(plant, measured, jacobian=True)(*point)


@functools.cache
def _zero_below_bounds(
    rates: tuple[sp.Expr, ...], states: frozenset[sp.Symbol], floored: frozenset[sp.Symbol]
) -> tuple[sp.Expr, ...]:
    """The rates, with a root or fractional power made zero below a state's bound of zero.

    A trial step may end just below the bound, where √x has no value.
    """
    held = {state: sp.Max(state, 0, evaluate=False) for state in floored & states}
    guarded = {
        power: power.base.xreplace(held) ** power.exp
        for power in (sp.Tuple(*rates).atoms(sp.Pow) if held else ())
        if not power.exp.is_integer and held.keys() & sp.Mul.make_args(power.base)
    }
    return tuple(rate.xreplace(guarded) for rate in rates) if guarded else rates


def _switches(plant: Model) -> Switches | None:
    (x, u, p), rates, floored = symbols_of(plant), tuple(plant.rates.values()), _floored(plant)
    locked, modes = find_switches(rates, x, u, plant.symbols.get(plant.time or ""), floored)
    if not modes:
        return None
    jumping = None if locked == rates else _zero_below_bounds(locked, frozenset(x), floored)
    return compile_switches(jumping, modes, x, u, p)


def time_slot(plant: Model) -> int:
    """Which input is the time itself, or -1."""
    return -1 if plant.time is None else list(plant.inputs).index(plant.time)


def state_vector(plant: Model, given: Values | None = None, what: str = "initial") -> Array:
    check_model(plant)
    values = by_role(plant, given, "state", what)
    check_bounds(plant, values)
    return vector((plant.initial | values).values())


def input_vector(plant: Model, given: Values | None = None) -> Array:
    values = by_role(plant, given, "input", "inputs")
    check_bounds(plant, values)
    return vector((plant.inputs | values).values())


def check_clock_stopped(plant: Model, inputs: Values | None) -> None:
    if plant.time is not None and plant.time not in by_role(plant, inputs, "input", "inputs"):
        raise WwtpError(
            f"The plant's equations change with time. To examine them as they are at one moment, "
            f"give that moment: inputs={{{plant.time!r}: ...}}."
        )


def parameter_vector(plant: Model) -> Array:
    return vector(plant.parameters.values())


def deviations(plant: Model, given: Values | None, defaults: Values, what: str) -> Array:
    """One standard deviation per state: as given, else the default, else zero."""
    values = {**defaults, **by_role(plant, given, "state", what, non_negative)}
    return vector(values.get(name, 0.0) for name in plant.states)


def typical_sizes(plant: Model, start: Array, spread: Array | None = None, *, exact: bool = False) -> Array:
    """What counts as large for each state, so that tolerances do not depend on units.

    A negligible start counts as zero, unless it is ``exact``: a simulation must follow an inoculum's growth.
    """
    spread = vector(plant.initial_sd.values()) if spread is None else spread
    sizes = np.maximum(np.abs(start), np.abs(vector(plant.initial.values())))
    if not exact and sizes.min(where=sizes > 0, initial=1.0) < TINY:
        signed = np.copysign(sizes, start).tolist()
        sizes = vector(start_sizes(plant, dict(zip(plant.states, signed, strict=True))).values())
    return np.where(sizes > 0, sizes, np.where(spread > 0, spread, 1.0))


def system(plant: Model, sizes: Array, rtol: float, *, clip: bool) -> System:
    """The plant as the integrator takes it. Bounds stop the run or, with ``clip``, hold a state back."""
    ends = [plant.bounds.get(name, (-math.inf, math.inf)) for name in plant.states]
    low, high = (vector(side) for side in zip(*ends, strict=True))
    rates, parameters = compiled(plant).address, parameter_vector(plant)
    return System(rates, 0, parameters, sizes, low, high, rtol, clip, time_slot(plant), _switches(plant))


def check_finite(values: Array, rows: Iterable[str], what: str) -> Array:
    for name, row in zip(rows, values, strict=True):
        if not np.isfinite(row).all():
            raise WwtpError(
                f"{what} of {name} is not finite at this point. Look for a division by zero, or a root "
                "or logarithm of a negative number, and choose another state or other parameters."
            )
    return values


def check_output_bounds(plant: Model, index: Sequence[Any], states: Array, inputs: Array) -> None:
    """Warn of each output that leaves its bounds along a run."""
    for name in plant._watched_outputs:
        values = along(compiled(plant, name), states, inputs, parameter_vector(plant))[:, 0]
        low, high = plant.bounds[name]
        outside = np.abs(values - np.clip(values, low, high)) > 1e-6 * np.fmax.reduce(np.abs(values))
        if outside.any():
            row = int(np.argmax(outside))
            warn(
                f"The output {name} leaves its bounds [{low:g}, {high:g}], first with {values[row]:g} at "
                f"{index[row]}. To hold it within them, write Min and Max into its equation."
            )


def diverged(
    plant: Model, status: int, when: tuple[Any, str], x: Array, stepping: System, remedy: str
) -> DivergenceError:
    """The error for an integrator's or observer's failure ``status``, with the state ``x`` at the time."""
    typical = np.maximum(stepping.sizes, typical_sizes(plant, state_vector(plant)))
    size = np.where(np.isfinite(x), np.abs(x) / typical, np.inf)
    worst = int(np.argmax(size))
    if status == OUT_OF_BOUNDS:
        worst = int(np.argmax(np.maximum(stepping.low - x, x - stepping.high) / stepping.sizes))
        low, high = stepping.low[worst], stepping.high[worst]
        way = "went negative and " if low == 0 and x[worst] < 0 else ""
        cause = f"{plant.states[worst]} {way}left its bounds [{low:g}, {high:g}]"
    elif status == TOO_MANY_STEPS:
        cause = "the integrator took too many steps, as when a switch chatters (smooth the switch with tanh)"
    elif status == COVARIANCE:
        cause = "the uncertainty grew without bound"
    elif size[worst] > 1e3:
        cause = f"{plant.states[worst]} grew without bound"
    else:
        cause = "the equations have no finite value (a division by zero, or a root or logarithm below zero)"
        cause += ", or need steps that are negligible beside the time between rows"
        if stepping.switches is not None and stepping.switches.locked_rates:
            cause += ". A Piecewise keeps such a term from being used, but a factor of zero does not"
    return DivergenceError(f"The run diverged at {when[1]}: {cause}. {remedy}", when[0])


def along(function: Function, states: Array, inputs: Array, parameters: Array) -> Array:
    """A compiled function at every row of ``states`` and ``inputs``."""
    out = np.empty((len(states), math.prod(function.shape)))
    x, u = (np.require(each, float, ["C", "A", "W", "E"]) for each in (states, inputs))
    _each_row(function.address, x, u, parameters, out)
    return out.reshape(len(states), *function.shape)


@kernel
def _each_row(address: int, states: Array, inputs: Array, parameters: Array, out: Array) -> None:
    for row in range(len(states)):
        call(address, states[row], inputs[row], parameters, out[row])
