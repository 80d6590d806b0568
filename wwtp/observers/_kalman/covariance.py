"""A covariance carried over one step of a linear system: dP/dt = A P + P Aᵀ + Q."""

from wwtp._arrays import Array
from wwtp._compiled.kernel import inlined, inner
from wwtp._compiled.linalg import add_many, assign, congruence, fill, multiply
from wwtp.observers._steps import Shared

# With ‖A‖δ under this, the series and Simpson's rule in `_short_step` are good to about 1e-7.
_SHORT = 1 / 16
# The slots of the work matrices ``m``. A goes in JACOBIAN; `discretize` writes TRANSITION and NOISE.
SLOTS = 8
JACOBIAN, TRANSITION, NOISE, JACOBIAN_BEFORE, JACOBIAN_AFTER, _SQUARE, _HALF, _SPARE = range(SLOTS)


@inlined
def _halvings(m: Array, sizes: Array, h: float) -> int:
    """The number of times that h must be halved to give a short step. Leaves A² in `_SQUARE`.

    The size of A is taken as √‖A²‖, which is nearer its spectral radius than ‖A‖ is. The states are
    scaled by their sizes, so units do not matter.
    """
    multiply(m[JACOBIAN], m[JACOBIAN], m[_SQUARE])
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
    """The number of halvings of h that make the error of Simpson's rule small relative to each variance.

    It matters where a state is known almost exactly, and noise reaches it only through others.
    Five halvings are enough even for a variance that starts from zero.
    """
    n, count = len(p), 0
    for i in range(n):
        error = 0.0
        for j in range(n):
            error += m[_SQUARE, i, j] ** 2 * q[j, j]
        error *= (h * h) ** 2 * h / 480 / (1 << 4 * count)
        while error > rtol * p[i, i] and count < 5:
            count, error = count + 1, error / 16
    return count


@inner
def _short_step(q: Array, m: Array, delta: float, p: Array) -> None:
    """P ← Φ P Φᵀ + ∫ e^(As) Q e^(Aᵀs) ds over δ, by Simpson's rule. Leaves e^(Aδ/2) in `_HALF`."""
    a, square, half, spare = m[JACOBIAN], m[_SQUARE], m[_HALF], m[_SPARE]
    n, s = len(p), delta / 2
    for i in range(n * n):  # e^(As) ≈ I + As + A² (s²/2 + A s³/6 + A² s⁴/24)
        spare.flat[i] = s * s * s * (1 / 6) * (a.flat[i] + s / 4 * square.flat[i])
    for i in range(n):
        spare[i, i] += s * s / 2
    multiply(square, spare, half)
    add_many(half, s, a, half)
    for i in range(n):
        half[i, i] += 1.0
    for node in range(3):
        if node:
            congruence(half, p, spare, p)
        add_many(p, delta * (4 / 6 if node == 1 else 1 / 6), q, p)


@inner
def _double_up(q: Array, m: Array, h: float, doublings: int) -> None:
    """Φ and N over h, from a short step: each doubling is N ← Φ N Φᵀ + N and Φ ← Φ²."""
    transition, noise, spare, half = m[TRANSITION], m[NOISE], m[_SPARE], m[_HALF]
    fill(noise, 0.0)
    for _ in range(doublings):
        h /= 2
    _short_step(q, m, h, noise)
    old, new = (half, transition) if doublings % 2 == 0 else (transition, half)  # Each doubling swaps them.
    if doublings % 2:
        assign(old, half)
    multiply(old, old, new)
    for _ in range(doublings):
        congruence(new, noise, spare, old)
        add_many(old, 1.0, noise, noise)
        multiply(new, new, old)
        old, new = new, old


@inner
def carry(transition: Array, noise: Array, p: Array, spare: Array) -> None:
    """P ← Φ P Φᵀ + N."""
    congruence(transition, p, spare, p)
    add_many(p, 1.0, noise, p)


@inner
def discretize(q: Array, sizes: Array, m: Array, h: float) -> None:
    """The transition e^(Ah) and the noise gathered over h, by doubling a short step."""
    _double_up(q, m, h, _halvings(m, sizes, h))


@inlined
def propagate(shared: Shared, m: Array, h: float) -> None:
    """Carry P and ``gathered`` over h, and multiply ``transition`` from the left by e^(Ah)."""
    q, p, transition = shared.q, shared.p, shared.transition
    doublings = _halvings(m, shared.system.sizes, h)
    doublings = max(doublings, _halvings_for_noise(q, m, p, h, shared.system.rtol))
    if doublings == 0 and not len(transition):
        _short_step(q, m, h, p)
        return
    _double_up(q, m, h, doublings)
    carry(m[TRANSITION], m[NOISE], p, m[_SPARE])
    if len(shared.gathered):
        carry(m[TRANSITION], m[NOISE], shared.gathered, m[_SPARE])
    if len(transition):
        multiply(m[TRANSITION], transition, m[_SPARE])
        assign(transition, m[_SPARE])
