"""Covariance propagation for a large plant, using only the entries of A that can be nonzero."""

import functools
import math
from typing import NamedTuple

import numpy as np
import sympy as sp

from wwtp._arrays import Array, Indices
from wwtp._compiled.derivatives import STEPS
from wwtp._compiled.kernel import inlined, inner, vectorised
from wwtp._compiled.linalg import assign, transpose
from wwtp._core.model import Model
from wwtp.observers._kalman.covariance import JACOBIAN, JACOBIAN_AFTER, JACOBIAN_BEFORE, NOISE, propagate
from wwtp.observers._steps import Shared

# With ‖A‖δ under `_SHORT`, the series to this order and Lobatto's five-point rule are good to about 1e-7.
_ORDER, _SHORT = 7, 0.9
_GAPS = np.diff([-1, -math.sqrt(3 / 7), 0, math.sqrt(3 / 7), 1]) / 2
_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 180
# The slots of `Sparse.matrices`. Slot k holds Aᵏ, up to the order.
_OUTER_GAP, _INNER_GAP, _FIRST = range(_ORDER + 1, _ORDER + 4)
# About as many dense products as `propagate` takes for one of these short steps.
_DENSE_COST = 20


class Pattern(NamedTuple):
    """The entries of row i are in the ``columns`` from ``starts[i]`` up to ``starts[i + 1]``."""

    starts: Indices
    columns: Indices


class Sparse(NamedTuple):
    jacobian: Pattern
    series: Pattern  # The pattern of the truncated series of e^(As).
    cost: float  # The approximate cost of a short step, in dense matrix products.
    matrices: Array  # Zero outside those patterns.
    lag: Array  # How far P is behind x, in time.


def sparse_for(plant: Model) -> Sparse:
    states, n = tuple(plant.symbols[name] for name in plant.states), len(plant.states)
    return Sparse(*_patterns(tuple(plant.rates.values()), states), np.zeros((_FIRST + 1, n, n)), np.zeros(1))


@functools.cache
def _patterns(rates: tuple[sp.Expr, ...], states: tuple[sp.Symbol, ...]) -> tuple[Pattern, Pattern, float]:
    """While the plant slides along a switch, a rate that jumps there may depend on any state."""
    n, everything = len(states), set(states)
    slides = (any(jump.free_symbols & everything for jump in rate.atoms(sp.Rel, *STEPS)) for rate in rates)
    used = [everything if may else rate.free_symbols for rate, may in zip(rates, slides, strict=True)]
    a = np.array([[state in each for state in states] for each in used])
    series = np.linalg.matrix_power(a + np.eye(n), _ORDER) > 0
    first, second = (Pattern(np.r_[0, e.sum(axis=1).cumsum()], np.flatnonzero(e) % n) for e in (a, series))
    return first, second, series.mean() * (24 + 140 * a.mean())  # The products with P, and the powers of A.


@inner
def sparse_change(a: Pattern, before: Array, after: Array, sizes: Array, h: float) -> float:
    """As `jacobian_change`."""
    worst = 0.0
    for i in range(len(sizes)):
        total = 0.0
        for entry in range(a.starts[i], a.starts[i + 1]):
            j = a.columns[entry]
            total += abs(after[i, j] - before[i, j]) * sizes[j]
        worst = max(worst, h * total / (sizes[i] * (1 + h * max(0.0, -after[i, i]))))
    return worst


@inner
def follow(sparse: Sparse, shared: Shared, m: Array, h: float, most: float, last: bool) -> bool:
    """Account for a step of x, and return whether its A is finite. P catches up at the ``last`` step.

    x often needs shorter steps than P. So P waits for as long as A changes by no more than ``most``.
    """
    a, lag, before, after = sparse.jacobian, sparse.lag[0], m[JACOBIAN_BEFORE], m[JACOBIAN_AFTER]
    mean, first, total = sparse.matrices[1], sparse.matrices[_FIRST], 0.0
    if lag and sparse_change(a, first, after, shared.system.sizes, lag + h) > most:
        _catch_up(sparse, shared, m)
        lag = 0.0
    for i in range(len(mean)):
        for entry in range(a.starts[i], a.starts[i + 1]):
            j = a.columns[entry]
            middle = (before[i, j] + after[i, j]) / 2
            if lag:
                mean[i, j] += h / (lag + h) * (middle - mean[i, j])
            else:
                mean[i, j], first[i, j] = middle, before[i, j]
            before[i, j], total = after[i, j], total + middle
    sparse.lag[0] = lag + h
    if last and math.isfinite(total):
        _catch_up(sparse, shared, m)
    return math.isfinite(total)


@inner
def _catch_up(sparse: Sparse, shared: Shared, m: Array) -> None:
    """Carry P over the lag: by short sparse steps, or by doubling a dense one where that costs less."""
    powers, p, q, system, h = sparse.matrices, shared.p, shared.q, shared.system, sparse.lag[0]
    sparse.lag[0], count = 0.0, math.inf
    if sparse.cost < _DENSE_COST:
        _next_power(sparse, 2)
        count = max(1.0, np.ceil(h * math.sqrt(_norm(sparse.series, powers[2], system.sizes)) / _SHORT))
    if not count * sparse.cost < _DENSE_COST + 3 * math.log2(count):
        assign(m[JACOBIAN], powers[1])
        propagate(shared, m, h)
        return
    for k in range(3, _ORDER + 1):
        _next_power(sparse, k)
    count = _count_for_noise(sparse.series, powers[4], q, p, h, system.rtol, count)
    _exponential(sparse, _GAPS[0] * h / count, powers[_OUTER_GAP])
    _exponential(sparse, _GAPS[1] * h / count, powers[_INNER_GAP])
    for _ in range(int(count)):
        _lobatto_step(sparse, q, p, h / count, shared.transition, m[JACOBIAN], m[NOISE])
        if len(shared.gathered):
            _lobatto_step(sparse, q, shared.gathered, h / count, None, m[JACOBIAN], m[NOISE])


@inner
def _next_power(sparse: Sparse, k: int) -> None:
    a, series, powers = sparse.jacobian, sparse.series, sparse.matrices
    for i in range(len(powers[k])):
        for entry in range(series.starts[i], series.starts[i + 1]):
            j, total = series.columns[entry], 0.0
            for term in range(a.starts[i], a.starts[i + 1]):
                total += powers[1, i, a.columns[term]] * powers[k - 1, a.columns[term], j]
            powers[k, i, j] = total


@inlined
def _norm(pattern: Pattern, a: Array, sizes: Array) -> float:
    norm = 0.0
    for i in range(len(a)):
        total = 0.0
        for entry in range(pattern.starts[i], pattern.starts[i + 1]):
            total += abs(a[i, pattern.columns[entry]]) * sizes[pattern.columns[entry]]
        norm = max(norm, total / sizes[i])
    return norm


@inlined
def _count_for_noise(
    series: Pattern, fourth: Array, q: Array, p: Array, h: float, rtol: float, count: float
) -> float:
    """The steps needed to make Lobatto's error small relative to each variance. Eight always suffice."""
    for i in range(len(p)):
        error = 0.0
        for entry in range(series.starts[i], series.starts[i + 1]):
            j = series.columns[entry]
            error += (fourth[i, j] * h**4) ** 2 * q[j, j] * h * 5e-8
        while error > rtol * p[i, i] * count**8 and count < 8:
            count += 1
    return count


@inner
def _exponential(sparse: Sparse, s: float, out: Array) -> None:
    series = sparse.series
    for i in range(len(out)):
        for entry in range(series.starts[i], series.starts[i + 1]):
            j, total = series.columns[entry], 0.0
            for k in range(_ORDER, 0, -1):
                total = (total + sparse.matrices[k, i, j]) * (s / k)
            out[i, j] = total + (i == j)


@vectorised
def _lobatto_step(
    sparse: Sparse, q: Array, p: Array, delta: float, transition: Array | None, left: Array, right: Array
) -> None:
    """P ← Φ P Φᵀ + ∫ e^(As) Q e^(Aᵀs) ds over δ. From node to node it is P ← E P Eᵀ + w Q, with w > 0."""
    for node in range(5):
        if node:
            e = sparse.matrices[_INNER_GAP if 1 < node < 4 else _OUTER_GAP]
            _multiply(sparse.series, e, p, left)
            transpose(left, right)
            _multiply(sparse.series, e, right, p)
            if transition is not None and len(transition):
                _multiply(sparse.series, e, transition, left)
                assign(transition, left)
        weight = delta * _WEIGHTS[node]
        for i in range(p.size):
            p.flat[i] += weight * q.flat[i]
    for i in range(len(p)):
        for j in range(i):
            p[j, i] = p[i, j]


@vectorised
def _multiply(pattern: Pattern, a: Array, b: Array, out: Array) -> None:
    """out = a b, where a has this pattern."""
    for i in range(len(a)):
        for j in range(len(a)):
            out[i, j] = 0.0
        for entry in range(pattern.starts[i], pattern.starts[i + 1]):
            k = pattern.columns[entry]
            factor = a[i, k]
            for j in range(len(a)):
                out[i, j] += factor * b[k, j]
