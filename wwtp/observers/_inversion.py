"""Solving z = Φ(x) for x in closed form, or giving up promptly.

SymPy's general solver may run for hours on such a system. Eliminating one state at a time, and only
where that is easy, covers the usual kinetics.
"""

import functools
from collections.abc import Iterator, Mapping

import sympy as sp

Solution = dict[sp.Symbol, sp.Expr]
_MOST_NODES = 300


def exact(expression: sp.Expr) -> sp.Expr:
    """With decimals as fractions, so that what should cancel does."""
    return expression.xreplace({each: sp.Rational(repr(float(each))) for each in expression.atoms(sp.Float)})


def exceeds(expression: sp.Basic, nodes: int) -> bool:
    """Whether the expression's tree has more than this many nodes, without walking all of a huge one."""
    return any(count >= nodes for count, _ in enumerate(sp.preorder_traversal(expression)))


@functools.lru_cache(maxsize=256)
def tidy(expression: sp.Expr) -> sp.Expr:
    """Each term in factors, if that is quick."""
    if exceeds(expression, _MOST_NODES):
        return expression
    return sp.Add(*(sp.factor(term) for term in sp.Add.make_args(expression)))


def substituted(expression: sp.Expr, solution: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
    return tidy(expression.xreplace(solution))


@functools.lru_cache(maxsize=64)
def solutions(equations: tuple[sp.Expr, ...], unknowns: tuple[sp.Symbol, ...]) -> tuple[Solution, ...]:
    """Every branch found of ``equations = 0``. None is found where elimination gets stuck."""
    if not unknowns:
        return ({},)
    for equation, unknown, roots in _easy_steps(equations, unknowns):
        others = tuple(each for each in unknowns if each != unknown)
        found = []
        for root in roots:
            rest = tuple(substituted(each, {unknown: root}) for each in equations if each != equation)
            found += [{unknown: substituted(root, tail), **tail} for tail in solutions(rest, others)]
        return tuple(found)
    return ()


def _easy_steps(
    equations: tuple[sp.Expr, ...], unknowns: tuple[sp.Symbol, ...]
) -> Iterator[tuple[sp.Expr, sp.Symbol, list[sp.Expr]]]:
    """Equations that can be solved for one unknown: those with fewest unknowns first, then linear ones."""
    steps = []
    for equation in equations:
        if exceeds(equation, _MOST_NODES):
            continue
        numerator = sp.numer(sp.together(equation))
        present = [each for each in unknowns if each in numerator.free_symbols]
        for unknown in present:
            polynomial = numerator.as_poly(unknown)
            if polynomial is not None and polynomial.degree() in (1, 2):
                steps.append((len(present), polynomial.degree(), equation, numerator, unknown))
            elif equation.count(unknown) == 1 and not equation.has(sp.Piecewise, sp.Min, sp.Max):
                steps.append((len(present), 3, equation, equation, unknown))
    for *_, equation, solved, unknown in sorted(steps, key=lambda step: step[:2]):
        try:
            roots = sp.solve(solved, unknown, simplify=False, check=False)
        except NotImplementedError:
            continue
        if roots:
            yield equation, unknown, [root if exceeds(root, _MOST_NODES) else root.factor() for root in roots]
