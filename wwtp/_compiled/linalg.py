"""Linear algebra in place. For small matrices, a call to BLAS or LAPACK would cost more than the work."""

from wwtp._arrays import Array, Indices
from wwtp._compiled.blas import gemm
from wwtp._compiled.kernel import inlined, inner
from wwtp._compiled.simd import LANES, add_four, block_product

# A matrix of this many rows or more counts as large.
LARGE = 16
# From this many rows on, BLAS multiplies faster than our blocks do.
_BY_BLAS = 25
_narrow, _narrow_transposed = block_product(1, False), block_product(1, True)
_wide, _wide_transposed = block_product(2, False), block_product(2, True)


@inlined
def assign(target: Array, source: Array) -> None:
    """``target[:] = source``, which Numba compiles slowly. Both are contiguous, of any one shape."""
    for i in range(target.size):
        target.flat[i] = source.flat[i]


@inlined
def identity(out: Array) -> None:
    for i in range(out.size):
        out.flat[i] = 0.0 if i % (len(out) + 1) else 1.0


@inner
def transpose(a: Array, out: Array) -> None:
    for i in range(len(a)):
        for j in range(len(a)):
            out[i, j] = a[j, i]


@inlined
def dot(a: Array, b: Array) -> float:
    """Σ aᵢ bᵢ over the entries of ``a``. ``b`` may have more."""
    total = 0.0
    for i in range(a.size):
        total += a.flat[i] * b.flat[i]
    return total


@inlined
def add(target: Array, amount: float, source: Array) -> None:
    """``target += amount * source``."""
    for i in range(target.size):
        target.flat[i] += amount * source.flat[i]


@inlined
def fill(target: Array, value: float) -> None:
    for i in range(target.size):
        target.flat[i] = value


@inlined
def all_finite(values: Array) -> bool:
    total = 0.0
    for i in range(values.size):
        total += values.flat[i] * 0.0
    return total == 0.0


@inlined
def add_many(base: Array, amount: float, source: Array, out: Array) -> None:
    """``out = base + amount * source``, in vectors. It pays where single entries were not just written."""
    whole = out.size - out.size % LANES
    for i in range(0, whole, LANES):
        add_four(base, amount, source, out, i)
    for i in range(whole, out.size):
        out.flat[i] = base.flat[i] + amount * source.flat[i]


@inlined
def _product(a: Array, b: Array, out: Array, transposed: bool, upper: bool) -> None:
    """out = a b, or its transpose. With ``upper``, the entries below the diagonal may be left out."""
    n = len(a)
    if n < LANES:
        for i in range(n):
            for j in range(n):
                total = 0.0
                for k in range(n):
                    total += a[i, k] * b[k, j]
                out.flat[j * n + i if transposed else i * n + j] = total
        return
    for i in range(0, n, LANES):
        j = min(i, n - LANES) if upper else 0
        while j + LANES < n:
            _wide_transposed(a, b, out, n, i, j) if transposed else _wide(a, b, out, n, i, j)
            j += 2 * LANES
        if j < n:
            _narrow_transposed(a, b, out, n, i, j) if transposed else _narrow(a, b, out, n, i, j)


@inner
def multiply(a: Array, b: Array, out: Array) -> None:
    """out = a b, all square. ``out`` is neither factor."""
    if len(a) == LANES:
        _narrow(a, b, out, LANES, 0, 0)
    elif len(a) < _BY_BLAS:
        _product(a, b, out, False, False)
    else:
        gemm(a, b, out, len(a), False)


@inner
def congruence(a: Array, p: Array, spare: Array, out: Array) -> None:
    """out = a p aᵀ, exactly symmetric. ``out`` may be ``p``."""
    if len(a) == LANES:
        _narrow_transposed(a, p, spare, LANES, 0, 0)
        _narrow(a, spare, out, LANES, 0, 0)
    elif len(a) < _BY_BLAS:
        _product(a, p, spare, True, False)
        _product(a, spare, out, False, True)
    else:
        gemm(a, p, spare, len(a), False)
        gemm(a, spare, out, len(a), True)
    for i in range(1, len(a)):
        for j in range(i):
            out[i, j] = out[j, i]


@inner
def factor(matrix: Array, pivots: Indices) -> None:
    """Overwrite a matrix with its LU factors. Zeros are skipped: large plants are sparse."""
    n = len(pivots)
    for k in range(n):
        best = k
        for i in range(k + 1, n):
            if abs(matrix[i, k]) > abs(matrix[best, k]):
                best = i
        pivots[k] = best
        for j in range(n):
            matrix[k, j], matrix[best, j] = matrix[best, j], matrix[k, j]
        for i in range(k + 1, n):
            if matrix[i, k] != 0.0:
                ratio = matrix[i, k] = matrix[i, k] / matrix[k, k]
                for j in range(k + 1, n):
                    matrix[i, j] -= ratio * matrix[k, j]


@inner
def solve(factors: Array, pivots: Indices, b: Array) -> None:
    """Overwrite the vector b with the solution, given the result of `factor`."""
    n = len(pivots)
    for i in range(n):
        b[i], b[pivots[i]] = b[pivots[i]], b[i]
        total = b[i]
        for j in range(i):
            total -= factors[i, j] * b[j]
        b[i] = total
    for i in range(n - 1, -1, -1):
        total = b[i]
        for j in range(i + 1, n):
            total -= factors[i, j] * b[j]
        b[i] = total / factors[i, i]
