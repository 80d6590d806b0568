"""A huge number either works, or is refused at once with its limit."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp

import wwtp
from wwtp.controllers import FractionalPID
from wwtp.identify import fit_product, regress

x = sp.Symbol("x")
PLANT = wwtp.Model({x: 1 - x})
X = np.linspace(1, 2, 21)
DATA = pd.DataFrame({"x": 1 + np.sin(40 * X) / 10 + (X[9] == X) * 5}, X)


@pytest.mark.parametrize(
    ("attempt", "limit"),
    [
        (lambda: regress(X, X**2, degree=10**9), "100"),
        (lambda: fit_product(X, X**2, degree=10**9), "100"),
        (lambda: regress(X, X**2).summary(digits=10**9), "1,000"),
        (lambda: FractionalPID(1, 1, 0, 0.5).sections(0.1, pairs=10**9), "1,000,000"),
        (lambda: wwtp.bsm1.generated_influent(days=1e9), "100,000"),
        (lambda: wwtp.observability(PLANT, ["x"], {"x": 1}, readings=1e9), "10,000,000"),
        (lambda: wwtp.observers.ekf(PLANT, DATA, measurement_sd={"x": 1e300}), r"1.3e\+154"),
        (lambda: wwtp.estimate(PLANT, DATA, reference_sd={"x": 1e300}), r"1.3e\+154"),
    ],
)
def test_the_limit_is_stated(attempt, limit):
    with pytest.raises(wwtp.WwtpError, match=rf"its limit is {limit}\."):
        attempt()


def test_an_integer_beyond_floating_point_is_refused():
    with pytest.raises(wwtp.WwtpError, match="Give a finite number"):
        PLANT.with_values(x=10**400)


@pytest.mark.slow
def test_a_huge_outlier_limit_is_no_limit():
    huge, none = (wwtp.estimate(PLANT, DATA, tune=False, outlier_limit=limit) for limit in (1e300, np.inf))
    assert huge.states.equals(none.states) and huge.loglik == none.loglik
