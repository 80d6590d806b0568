import math

import numpy as np
import pytest
import sympy as sp
from scipy import special

from wwtp import WwtpError
from wwtp.controllers import differintegral

ORDERS = [-1.8, -1.0, -0.5, 0.3, 0.5, 1.0, 1.6]


def power_rule(t, power, order):
    return math.gamma(power + 1) / math.gamma(power + 1 - order) * t ** (power - order)


@pytest.mark.parametrize("order", ORDERS)
def test_converges_to_the_power_rule_at_first_order(order):
    def error(count):
        t = np.linspace(0, 2, count + 1)
        return abs(differintegral(t**3, order, 2 / count)[-1] / power_rule(2, 3, order) - 1)

    assert error(4000) < 2e-3
    assert math.log2(error(2000) / error(4000)) == pytest.approx(1, abs=0.01)


def test_half_derivatives_of_a_constant_and_of_the_exponential():
    t = np.linspace(0, 1, 20_001)
    late = t > 0.1
    of_one = 1 / np.sqrt(np.pi * t[late])
    of_exp = of_one + np.exp(t[late]) * special.erf(np.sqrt(t[late]))
    np.testing.assert_allclose(differintegral(np.ones_like(t), 0.5, t[1])[late], of_one, rtol=1e-4)
    np.testing.assert_allclose(differintegral(np.exp(t), 0.5, t[1])[late], of_exp, rtol=1e-4)


@pytest.mark.parametrize("count", [1, 2, 512, 513, 1025, 2999])
@pytest.mark.parametrize("order", [-1.7, -0.5, 0.4, 1.5])
def test_equals_the_binomial_sum(order, count):
    samples = np.random.default_rng(0).normal(size=count)
    signed_binomials = special.poch(np.arange(count) + 1, -order - 1) / special.gamma(-order)
    expected = np.convolve(samples, signed_binomials)[:count] * 0.1**-order
    np.testing.assert_allclose(
        differintegral(samples, order, 0.1), expected, rtol=0, atol=1e-9 * np.abs(expected).max()
    )


def test_whole_orders_are_the_ordinary_operators():
    samples = np.array([1.0, 4.0, 9.0, 16.0])
    assert differintegral(samples, 0, 0.5).tolist() == [1, 4, 9, 16]
    assert differintegral(samples, 1, 0.5).tolist() == [2, 6, 10, 14]
    assert differintegral(samples, 2, 0.5).tolist() == [4, 8, 8, 8]
    assert differintegral(samples, -1, 0.5).tolist() == [0.5, 2.5, 7, 15]
    assert samples.tolist() == [1, 4, 9, 16]


def test_orders_add():
    samples = np.random.default_rng(1).normal(size=2000)
    twice = differintegral(differintegral(samples, 0.5, 0.1), 0.5, 0.1)
    np.testing.assert_allclose(twice, np.diff(samples, prepend=0) / 0.1, atol=1e-10)


def test_a_million_growing_samples_keep_their_small_start():
    t = np.linspace(0, 1, 1_000_000)
    result = differintegral(t**4, -0.5, t[1])
    np.testing.assert_allclose(result[:3000], differintegral(t[:3000] ** 4, -0.5, t[1]), rtol=1e-10)
    assert result[-1] == pytest.approx(power_rule(1, 4, -0.5), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("order", [-1.999, 1.999])
def test_every_one_of_a_million_results_is_accurate_for_its_own_size(order):
    """The sum over a constant is the coefficient of (1 - q)^(order - 1), which spans 15 decades here."""
    k = np.unique(np.geomspace(1, 1e6, 60).astype(int) - 1)
    expected = [float(sp.binomial(j - sp.Float(order, 30), sp.Float(j, 30))) for j in k.tolist()]
    np.testing.assert_allclose(differintegral(np.ones(1_000_000), order, 1)[k], expected, rtol=1e-6)


def test_no_samples_give_no_result():
    assert differintegral([], 0.5, 1.0).shape == (0,)


@pytest.mark.parametrize(
    ("samples", "order", "step", "message"),
    [
        ([1, 2], 0.5, 0, "step is 0, but must be positive"),
        ([1, 2], 0.5, -1, "must be positive"),
        ([1, 2], math.nan, 1, "order is nan"),
        ([1, 2], 11, 1, "out of range"),
        ([1, math.nan], 0.5, 1, r"samples\[1\] is nan"),
        (np.ma.array([1, 2], mask=[0, 1]), 0.5, 1, r"samples\[1\] is nan"),
        ([[1, 2]], 0.5, 1, "one-dimensional"),
        ([1j, 2], 0.5, 1, "real numbers"),
        (["a"], 0.5, 1, "real numbers"),
        ([1, 2], 9.5, 1e-40, "too large"),
    ],
)
def test_bad_input(samples, order, step, message):
    with pytest.raises(WwtpError, match=message):
        differintegral(samples, order, step)
