import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from wwtp import WwtpError
from wwtp.identify import select_variables


@pytest.fixture(scope="module")
def decoy():
    """The output is a + b, but on its own the decoy follows it better than either."""
    a, b, c, d, e = np.random.default_rng(2).normal(size=(5, 60))
    return pd.DataFrame({"a": a, "b": b, "decoy": a + b + 0.6 * c, "other": d}), a + b + 0.1 * e


def test_exchange_and_backward_drop_the_decoy_that_forward_keeps(decoy):
    assert "decoy" in select_variables(*decoy, method="forward", size=2).selected
    assert select_variables(*decoy, method="exchange", size=2).selected == ("a", "b")
    assert select_variables(*decoy, method="backward", size=2).selected == ("a", "b")


def test_exchange_finds_what_an_exhaustive_search_finds(decoy):
    x, y = decoy
    selection = select_variables(x, y, criterion="bic")
    for size, step in selection.steps.iterrows():
        fits = {s: sm.OLS(y, sm.add_constant(x[list(s)])).fit() for s in itertools.combinations(x, size)}
        best = min(fits, key=lambda subset: fits[subset].ssr)
        assert step.variables == best
        bic = fits[best].bic - len(y) * (1 + np.log(2 * np.pi))
        assert_allclose(step.tolist()[1:], [fits[best].scale, fits[best].rsquared, bic])
    assert selection.selected == ("a", "b")
    assert_allclose(selection.standard_errors, sm.OLS(y, sm.add_constant(x[["a", "b"]])).fit().bse)


def test_all_subsets_use_the_same_rows(decoy):
    x, y = decoy
    assert select_variables(x.assign(other=x.other.mask(x.index < 5)), y, size=2).rows_left_out == 5


def test_an_exact_fit_takes_no_further_inputs(decoy):
    x, _ = decoy
    assert select_variables(x, x.a - x.other).selected == ("a", "other")


@pytest.mark.parametrize(
    ("options", "message"),
    [({"method": "forwards"}, "Did you mean"), ({"size": 5}, "only 4"), ({"criterion": "r"}, "criterion")],
)
def test_bad_options(decoy, options, message):
    with pytest.raises(WwtpError, match=message):
        select_variables(*decoy, **options)
