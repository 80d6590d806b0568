"""Finding the switches in a model's equations."""

import functools

import numpy as np
import sympy as sp

from wwtp._compiled.codegen import compile_function
from wwtp._compiled.system import Switches

Symbols = tuple[sp.Symbol, ...]


class _Finder:
    """Collects the switching functions, and writes each jump in terms of its mode."""

    def __init__(
        self,
        rates: dict[sp.Symbol, sp.Expr],
        u: Symbols,
        time: sp.Symbol | None,
        floored: frozenset[sp.Symbol],
    ) -> None:
        self.modes: dict[tuple[sp.Expr, bool], sp.Symbol] = {}
        self._varying, self._time, self._floored = {*rates, *u}, time, floored
        # A state whose rate depends on no state is a constant, or else may serve as a clock.
        self._coupled = {state for state, rate in rates.items() if rate.free_symbols & rates.keys()}
        self._clocks = {state for state, rate in rates.items() if rate != 0} - self._coupled
        self._seen: dict[sp.Basic, tuple[sp.Basic, frozenset[sp.Symbol]]] = {}

    def _mode(self, function: sp.Expr, staircase: bool = False) -> sp.Symbol:
        for power in () if staircase else sp.ordered(function.atoms(sp.Pow)):
            if power.exp.is_negative and power.base.free_symbols & self._varying:
                self._mode(power.base)  # The function changes sign at its poles too.
        return self.modes.setdefault((function, staircase), _mode_symbol(len(self.modes)))

    def locked(self, node: sp.Basic) -> tuple[sp.Basic, frozenset[sp.Symbol]]:
        """The node with modes for its jumps, and the states and inputs on which it depends."""
        if node not in self._seen:
            parts = [self.locked(each) for each in node.args]
            depends = frozenset({node} & self._varying).union(*(symbols for _, symbols in parts))
            arguments = tuple(part for part, _ in parts)
            new = self._without_jump(node, arguments) if depends else node
            if new is None:
                self._note_kink(node, arguments)
                if self._time in depends or (depends & self._clocks and not depends & self._coupled):
                    self._note_pulse(node, arguments, self._time in depends)
                new = node if arguments == node.args else node.func(*arguments)
            self._seen[node] = new, depends
        return self._seen[node]

    def _without_jump(self, node: sp.Basic, arguments: tuple[sp.Expr, ...]) -> sp.Basic | None:
        match node, arguments:
            case sp.Rel(), (left, right):
                return node.func(self._mode(left - right), 0)
            case sp.sign(), (value,):
                return self._mode(value)
            case sp.Heaviside(), (value, at_zero):
                return sp.Heaviside(self._mode(value), at_zero)
            case sp.floor(), (value,):
                return self._mode(value, True)
            case sp.ceiling(), (value,):
                return -self._mode(-value, True)
            case sp.frac(), (value,):
                return value - self._mode(value, True)
            case sp.Mod(), (value, period):
                return value - period * self._mode(value / period, True)
        return None

    def _note_kink(self, node: sp.Basic, arguments: tuple[sp.Expr, ...]) -> None:
        """A kink locks nothing, but a step must end on it: a brief overflow could fall between two stages."""
        if not isinstance(node, sp.Abs | sp.Min | sp.Max):
            return
        branches = (*arguments, sp.S.Zero) if isinstance(node, sp.Abs) else arguments
        for function in (a - b for i, a in enumerate(branches) for b in branches[:i]):
            factors = {each for each in sp.Mul.make_args(function) if each.free_symbols & self._varying}
            if not factors <= self._floored:  # Their bounds keep them from changing sign.
                self._mode(function)

    def _note_pulse(self, node: sp.Basic, arguments: tuple[sp.Expr, ...], of_time: bool) -> None:
        """A smooth function of time may be flat at every stage of a step, and hide a pulse between them.

        So steps also end at each quarter of a period, and whenever an argument or divisor has grown e-fold.
        """
        if isinstance(node, sp.sin | sp.cos | sp.tan):
            self._mode(arguments[0] * 2 / sp.pi, True)
        elif isinstance(node, sp.exp | sp.tanh | sp.erf | sp.atan | sp.cosh):
            self._mode(sp.asinh(arguments[0]) + sp.S.Half, True)
        elif (
            node.is_Mul
            and node.args[0].is_Float
            and (powers := [e.exp for e in arguments if e.func is sp.exp])
        ):
            # SymPy writes exp(20.0 (50 − t)) as a vast number times exp(−20 t).
            self._mode(sp.asinh(sp.Add(sp.log(abs(node.args[0])), *powers)) + sp.S.Half, True)
        elif node.is_Pow and not node.base.free_symbols & self._varying:
            self._mode(sp.asinh(arguments[1] * sp.log(abs(node.base))) + sp.S.Half, True)
        elif node.is_Pow and not node.exp.is_positive and (of_time or node.base.has(sp.Pow)):
            self._mode(sp.log(sp.Abs(arguments[0], evaluate=False)), True)


@functools.cache
def _mode_symbol(number: int) -> sp.Symbol:
    return sp.Dummy(f"mode{number}", real=True)


@functools.cache
def find_switches(
    rates: tuple[sp.Expr, ...], x: Symbols, u: Symbols, time: sp.Symbol | None, floored: frozenset[sp.Symbol]
) -> tuple[tuple[sp.Expr, ...], dict[tuple[sp.Expr, bool], sp.Symbol]]:
    """The rates in terms of modes, and each mode by its switching function and whether it is a staircase."""
    finder = _Finder(dict(zip(x, rates, strict=True)), u, time, floored)
    return tuple(finder.locked(rate)[0] for rate in rates), finder.modes


def compile_switches(
    locked: tuple[sp.Expr, ...] | None,
    modes: dict[tuple[sp.Expr, bool], sp.Symbol],
    x: Symbols,
    u: Symbols,
    p: Symbols,
) -> Switches:
    """The result of `find_switches` as the integrator takes it. ``locked`` is None if no rate jumps."""
    functions, staircase = zip(*modes, strict=True)
    groups, count, size = ((*x, *u), tuple(modes.values()), p), len(modes), len(x) + len(u)
    return Switches(
        locked_rates=0 if locked is None else compile_function(locked, *groups).address,
        functions=compile_function(functions, *groups).address,
        gradient_function=compile_function(functions, *groups, jacobian=True, vertical=0.0).address,
        staircase=np.array(staircase, dtype=np.int64),
        modes=np.zeros(count),
        other_modes=np.zeros(count),
        spare_modes=np.zeros(count),
        slides_on=np.full(count, -1, dtype=np.int64),
        shares=np.zeros(count),
        share_gradients=np.zeros((count, len(x))),
        values=np.zeros(count),
        gradients=np.zeros((count, size)),
        jumps=np.zeros((count, len(x))),
        point=np.zeros(size),
        input_rates=np.zeros(len(u)),
        start_clearances=np.zeros(count),
        middle_clearances=np.zeros(count),
        end_clearances=np.zeros(count),
        bands=np.zeros(count),
        spare_values=np.zeros(count),
        spare_state=np.zeros(len(x)),
        spare_rates=np.zeros(len(x)),
        matrix=np.zeros((count, count)),
        pivots=np.zeros(count, dtype=np.int64),
    )
