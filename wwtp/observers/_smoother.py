"""Smoothing: each row's estimate given all the readings, including the later ones.

This gives the Rauch-Tung-Striebel estimates by two filters. A square-root information filter runs backwards,
and corrects each row's filtered estimate. It never inverts or subtracts a covariance, so it holds under a
very wide prior, and where a state has no noise or is known exactly.
"""

import math

import numpy as np

from wwtp._arrays import Array
from wwtp._compiled.kernel import check_interrupt, kernel, vectorised
from wwtp._compiled.linalg import add, add_many, dot, fill, transpose
from wwtp._compiled.views import view
from wwtp.observers._driver import History, Rows
from wwtp.observers._run import Run


class Smoother:
    """Goes back through a finished run, a stretch of rows at a time, starting with the last."""

    def __init__(self, run: Run) -> None:
        n = len(run.shared.x)
        shapes = (n, n + 1), (n, n), (n, n + 1), (2 * n, 2 * n + 1), (2 * n + 1,)
        self._run, self._carried = run, tuple(map(np.zeros, shapes))

    def smooth(self, first: int, kept: History) -> None:
        """Replace the states, standard deviations and ``kept`` covariances of a stretch by smoothed ones."""
        rows, system = self._run.rows, self._run.shared.system
        _backward(rows, kept, first, self._carried)
        states = rows.states[first : first + len(kept.p)]
        np.clip(states, system.low, system.high, out=states)


@vectorised
def _square_root(p: Array, root: Array, variances: Array) -> None:
    """Overwrite P with √P, and ``root`` with √Pᵀ. A nearly singular P needs the pivoting."""
    fill(root, 0.0)
    for i in range(len(p)):
        variances[i] = p[i, i]
    for j in range(len(p)):
        best, most = -1, 2e-15
        for i in range(len(p)):
            if p[i, i] > most * variances[i] > 0:
                best, most = i, p[i, i] / variances[i]
        if best < 0:
            break
        add(root[j], 1 / math.sqrt(p[best, best]), p[best])
        for i in range(len(p)):
            add(p[i], -root[j, i], root[j])
    transpose(root, p)


@vectorised
def _absorb(triangle: Array, equation: Array) -> None:
    """Add an equation to the triangular least-squares problem [R | b], by Givens rotations."""
    for i in range(len(triangle)):
        if abs(equation[i]) > 1e-150:
            top, length = triangle[i], math.sqrt(triangle[i, i] ** 2 + equation[i] ** 2)
            c, s = top[i] / length, equation[i] / length
            for j in range(i, len(top)):
                top[j], equation[j] = c * top[j] + s * equation[j], c * equation[j] - s * top[j]


@vectorised
def _substitute(later: Array, root: Array, transition: Array, out: Array, equation: Array) -> None:
    """Put δ = root w + Φ δ′ into L δ = z, where w has unit covariance. Only a large ``out`` includes δ′."""
    n = len(root)
    fill(out, 0.0)
    for i in range(n):
        out[i, i] = 1.0
    for k in range(n):
        fill(equation, 0.0)
        for i in range(k, n):
            weight = later[k, i]
            for j in range(n):
                equation[j] += weight * root[i, j]
            for j in range(len(out) - n):
                equation[n + j] += weight * transition[i, j]
        equation[len(out)] = later[k, n]
        _absorb(out, equation)


@kernel
def _backward(rows: Rows, kept: History, first: int, carried: tuple[Array, ...]) -> None:
    """Carry back [L | z]: the later readings say that L δ = z, with unit noise, of the filter's error δ.

    At a row, δ = √P w and least squares gives R w = b. Then x ← x + G b and P ← G Gᵀ, with G = √P R⁻¹.
    The row's own readings, whose noises are independent, join L. Eliminating the process noise takes L back.
    """
    rows, kept, (later, root, small, large, equation) = view((rows, kept, carried))
    n = len(root)
    for place in range(len(kept.p) - 1, -1, -1):
        check_interrupt()
        row, p, c = first + place, kept.p[place], kept.c[place]
        _square_root(p, root, equation)
        _substitute(later, p, p, small, equation)
        fill(p, 0.0)
        for j in range(n):
            add(rows.states[row], small[j, n] / small[j, j], root[j])
            for i in range(n):
                add_many(p[i], root[j, i] / small[j, j] ** 2, root[j], p[i])
            for k in range(j + 1, n):
                add_many(root[k], -small[j, k] / small[j, j], root[j], root[k])
        for i in range(n):
            rows.sd[row, i] = math.sqrt(p[i, i])
            later[i, n] -= dot(kept.undo[place], later[i])  # From here on, δ is the prediction's error.
        for k in range(len(c)):
            if not math.isnan(rows.innovations[row, k]):
                sd = math.sqrt(kept.r[place, k, k])
                for i in range(n + 1):
                    equation[i] = (c[k, i] if i < n else rows.innovations[row, k]) / sd
                _absorb(later, equation)
        _square_root(kept.gathered[place], root, equation)
        _substitute(later, kept.gathered[place], kept.transition[place], large, equation)
        for i in range(n):
            # An unstable mode with no noise is known ever better, which must not overflow.
            scale = min(1.0, 1e60 / math.sqrt(dot(large[n + i], large[n + i])))
            for j in range(n + 1):
                later[i, j] = scale * large[n + i, n + j] * (j >= i)
