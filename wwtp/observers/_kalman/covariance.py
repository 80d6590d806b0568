"""A covariance carried over one step of a linear system: dP/dt = A P + P Aᵀ + Q.

A noise's covariance, such as ``q``, is a vector: all entries row by row or, if it is diagonal, only those.
"""

from wwtp._compiled.kernel import Array, inlined, inner
from wwtp._compiled.linalg import assign, congruence, multiply

# With ‖A‖δ under this, the series and Simpson's rule in `_short_step` are good to about 1e-7.
_SHORT = 1 / 16
# The slots of the work matrices ``m``. A goes in MEAN_SLOPES; `discretize` writes TRANSITION and NOISE.
SLOTS = 9
MEAN_SLOPES, TRANSITION, NOISE, LINK, SLOPES_BEFORE, SLOPES_AFTER, _SQUARE, _HALF, _SPARE = range(SLOTS)


@inlined
def _halvings(m: Array, sizes: Array, h: float) -> int:
    """How often h must be halved to be short. Leaves A² in `_SQUARE`.

    The speed of A is taken as the root of ‖A²‖, which lopsided couplings inflate less than ‖A‖.
    The norm is scaled, so units do not matter.
    """
    multiply(m[MEAN_SLOPES], m[MEAN_SLOPES], m[_SQUARE])
    norm = 0.0
    for i in range(len(sizes)):
        total = 0.0
        for j in range(len(sizes)):
            total += abs(m[_SQUARE, i, j]) * sizes[j]
        norm = max(norm, total / sizes[i])
    count, norm = 0, norm * h * h
    while norm > _SHORT**2 and count < 500:
        count, norm = count + 1, norm / 4
    return count


@inlined
def _halvings_for_noise(q: Array, m: Array, p: Array, h: float, rtol: float) -> int:
    """How often h must be halved for Simpson's error to be small beside each variance.

    It matters where a state is known almost exactly, and noise reaches it only through others.
    Five halvings are enough even for a variance that starts from zero.
    """
    n, count = len(p), 0
    stride = 1 if len(q) == n else n + 1
    for i in range(n):
        error = 0.0
        for j in range(n):
            error += m[_SQUARE, i, j] ** 2 * q[j * stride]
        error *= (h * h) ** 2 * h / 480 / (1 << 4 * count)
        while error > rtol * p[i, i] and count < 5:
            count, error = count + 1, error / 16
    return count


@inner
def _short_step(q: Array, m: Array, delta: float, p: Array) -> None:
    """P ← Φ P Φᵀ + ∫ e^(As) Q e^(Aᵀs) ds over δ, by Simpson's rule. Leaves e^(Aδ/2) in `_HALF`."""
    a, square, half, spare = m[MEAN_SLOPES], m[_SQUARE], m[_HALF], m[_SPARE]
    n, s = len(p), delta / 2
    stride = n + 1 if len(q) == n else 1
    for i in range(n * n):  # e^(As) ≈ I + As + A² (s²/2 + A s³/6 + A² s⁴/24)
        spare.flat[i] = s * s * s * (1 / 6) * (a.flat[i] + s / 4 * square.flat[i])
    for i in range(n):
        spare[i, i] += s * s / 2
    multiply(square, spare, half)
    for i in range(n * n):
        half.flat[i] += s * a.flat[i]
    for i in range(n):
        half[i, i] += 1.0
    for node in range(3):
        if node:
            congruence(half, p, spare)
        weight = delta * (4 / 6 if node == 1 else 1 / 6)
        for i in range(len(q)):
            p.flat[i * stride] += weight * q[i]


@inner
def _double_up(q: Array, m: Array, h: float, doublings: int) -> None:
    transition, noise, spare, half = m[TRANSITION], m[NOISE], m[_SPARE], m[_HALF]
    for i in range(noise.size):
        noise.flat[i] = 0.0
    for _ in range(doublings):
        h /= 2
    _short_step(q, m, h, noise)
    multiply(half, half, transition)
    for _ in range(doublings):
        assign(half, noise)
        carry(transition, half, noise, spare)
        multiply(transition, transition, spare)
        assign(transition, spare)


@inner
def carry(transition: Array, noise: Array, p: Array, spare: Array) -> None:
    """P ← Φ P Φᵀ + N."""
    congruence(transition, p, spare)
    for i in range(p.size):
        p.flat[i] += noise.flat[i]


@inner
def discretize(q: Array, sizes: Array, m: Array, h: float) -> None:
    """The transition e^(Ah) and the noise gathered over h, by doubling a short step."""
    _double_up(q, m, h, _halvings(m, sizes, h))


@inlined
def propagate(q: Array, sizes: Array, m: Array, p: Array, h: float, rtol: float, linked: bool) -> None:
    """Carry P over h. If ``linked``, also multiply the slot LINK from the left by the transition."""
    doublings = _halvings(m, sizes, h)
    doublings = max(doublings, _halvings_for_noise(q, m, p, h, rtol))
    if doublings == 0 and not linked:
        _short_step(q, m, h, p)
        return
    _double_up(q, m, h, doublings)
    carry(m[TRANSITION], m[NOISE], p, m[_SPARE])
    if linked:
        multiply(m[TRANSITION], m[LINK], m[_SPARE])
        assign(m[LINK], m[_SPARE])
