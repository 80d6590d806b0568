import numpy as np
import pytest

from wwtp._compiled.kernel import kernel
from wwtp._compiled.linalg import _BY_BLAS, congruence, multiply
from wwtp._compiled.views import view


@kernel
def products(matrices):
    m = view(matrices)
    multiply(m[0], m[1], m[3])
    congruence(m[0], m[1], m[5], m[1])


@pytest.mark.parametrize("n", range(1, _BY_BLAS + 2))
def test_products_of_every_size_are_numpys_and_write_nowhere_else(n):
    a, root = np.random.default_rng(n).normal(size=(2, n, n))
    p, empty = root @ root.T, np.full((n, n), np.nan)
    matrices = np.array([a, p, *[empty] * 5])
    products(matrices)
    np.testing.assert_allclose(matrices[3], a @ p, atol=1e-12)
    np.testing.assert_allclose(matrices[1], a @ p @ a.T, atol=1e-11)
    assert (matrices[1] == matrices[1].T).all()
    assert (matrices[0] == a).all()
    assert np.isnan(matrices[2::2]).all()
