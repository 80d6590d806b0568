"""Looking back: each row's estimate given the later readings too.

This is the Rauch-Tung-Striebel smoother in Bierman's modified Bryson-Frazier form, which inverts no
covariance. So it also holds where a state has no noise, or is known exactly.
"""

import math

import numpy as np

from wwtp._compiled.kernel import Array, check_interrupt, inlined, kernel
from wwtp._compiled.linalg import assign, congruence, multiply
from wwtp._compiled.views import view
from wwtp.observers._kalman.correction import Outputs
from wwtp.softsensor._filter import Links, RobustFilter


class Smoother:
    """Goes back through a finished run, a stretch of rows at a time, starting with the last."""

    def __init__(self, run: RobustFilter) -> None:
        n = len(run.x)
        self._run, self._carried = run, (np.zeros((2, n)), np.zeros((5, n, n)))

    def smooth(self, rows: slice, covariance: Array, links: Links) -> None:
        """Replace the states, deviations and ``covariance`` of these rows by the smoothed ones."""
        out = Outputs(*(each[rows] for each in self._run.out))._replace(covariance=covariance)
        _backward(out, links, *self._carried)
        np.clip(out.states, self._run.system.low, self._run.system.high, out=out.states)


@inlined
def _apply(matrix: Array, vector: Array, out: Array) -> None:
    for i in range(len(out)):
        out[i] = 0.0
        for j in range(len(out)):
            out[i] += matrix[i, j] * vector[j]


@kernel
def _backward(out: Outputs, links: Links, vectors: Array, matrices: Array) -> None:
    """Carry back the pull λ of later readings on the state, and its covariance Λ.

    At a row, x ← x + P λ and P ← P − P Λ P. Then, with J = Cᵀ R⁻¹ C and M = I − J P for the filter's P,
    λ ← Φᵀ M (λ + Cᵀ R⁻¹ e) and Λ ← Φᵀ (M Λ Mᵀ + M J) Φ.
    """
    out, links, vectors, matrices = view((out, links, vectors, matrices))
    pull, moved = vectors[0], vectors[1]
    strength, information, kept, product, spare = (
        matrices[0],
        matrices[1],
        matrices[2],
        matrices[3],
        matrices[4],
    )
    n = len(pull)
    for row in range(len(out.states) - 1, -1, -1):
        check_interrupt()
        p, slopes = out.covariance[row], links.slopes[row]
        _apply(p, pull, moved)
        for i in range(n):
            out.states[row, i] += moved[i]
        for i in range(n * n):
            information.flat[i] = 0.0
        for k in range(len(slopes)):
            if math.isnan(out.innovations[row, k]):
                continue
            for i in range(n):
                weighted = slopes[k, i] / links.variances[row, k]
                pull[i] += weighted * out.innovations[row, k]
                for j in range(n):
                    information[i, j] += weighted * slopes[k, j]
        multiply(information, p, kept)
        assign(product, strength)
        congruence(p, product, spare)
        for i in range(n * n):
            kept.flat[i] = (0.0 if i % (n + 1) else 1.0) - kept.flat[i]
            p.flat[i] -= product.flat[i]
        for i in range(n):
            out.sd[row, i] = math.sqrt(max(p[i, i], 0.0))
        _apply(kept, pull, moved)
        congruence(kept, strength, spare)
        multiply(kept, information, product)
        for i in range(n):
            for j in range(n):
                strength[i, j] += product[i, j]
                kept[i, j] = links.transitions[row, j, i]
        _apply(kept, moved, pull)
        congruence(kept, strength, spare)
