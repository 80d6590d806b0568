"""Which initial values are so close to zero that they say nothing about the size of their state."""

import math
from collections.abc import Mapping
from typing import Any

import sympy as sp

TINY = 1e-6


def start_sizes(plant: Any, start: Mapping[str, float]) -> dict[str, float]:
    """Each value's magnitude, or zero if it is tiny and lost among the other terms of every equation.

    A value that is small only because of its unit matters to some equation, and so keeps its size.
    """
    sizes = {name: abs(value) for name, value in start.items()}
    tiny = {plant.symbols[name] for name, size in sizes.items() if 0 < size < TINY}
    if not tiny:
        return sizes
    point = {plant.symbols[n]: value for n, value in {**plant.inputs, **plant.parameters, **start}.items()}
    # Terms that cancel at an equilibrium show their size a little away from it.
    nearby = {x: value * (1 + 0.1 * math.sin(i * i)) for i, (x, value) in enumerate(point.items(), 1)}
    # A state is also compared with its own change in one time unit.
    equations = [*plant.rates.values(), *plant.outputs.values(), *(x + plant.rates[x.name] for x in tiny)]
    found: set[sp.Symbol] = set()
    while True:
        before, zeros = (len(tiny), len(found)), dict.fromkeys(tiny, 0.0)
        for equation in (each for each in equations if each.free_symbols & tiny):
            rest = max(abs(_value(equation, each | zeros)) for each in (point, nearby))
            for x in equation.free_symbols & tiny:
                at_zero, here, at_one = (_value(equation, point | {x: value}) for value in (0, point[x], 1))
                if rest and not abs(here - at_zero) <= TINY * rest:
                    tiny = tiny - {x}
                elif at_one != at_zero and (rest or equation.free_symbols & found):
                    found.add(x)
        if len(tiny) < before[0]:
            found = set()  # With another value that matters, every equation is judged again.
        elif len(found) == before[1]:
            return sizes | {x.name: 0.0 for x in found}


def _value(expression: sp.Expr, point: Mapping[sp.Symbol, float]) -> float:
    try:
        return float(expression.xreplace({x: sp.Float(point[x]) for x in expression.free_symbols}))
    except (ArithmeticError, TypeError, ValueError):
        return math.nan
