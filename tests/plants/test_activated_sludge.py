"""Against an independent implementation in SciPy."""

import numpy as np
import pytest

import wwtp

PLANT = wwtp.plants.activated_sludge()


def test_the_free_response():
    run = wwtp.simulate(PLANT, [0, 10, 100])[["X", "S", "DO", "Xr"]]
    expected = [[182.37379, 57.63290, 5.486013, 351.05765], [177.94131, 56.60618, 5.611667, 355.93394]]
    np.testing.assert_allclose(run.iloc[1:], expected, rtol=2e-7)


def test_the_equilibrium_and_its_poles():
    np.testing.assert_allclose(wwtp.equilibrium(PLANT), [177.69031, 56.65757, 5.614129, 355.38061], rtol=2e-7)
    poles = np.sort_complex(wwtp.linearize(PLANT).poles())
    np.testing.assert_allclose(
        poles, [-1.86887, -0.23136 - 0.03795j, -0.23136 + 0.03795j, -0.0074155], rtol=3e-5
    )


def test_the_dilution_rate_that_meets_the_effluent_limit():
    assert wwtp.equilibrium(PLANT, {"D": 0.04834})["S"] == pytest.approx(20, abs=0.005)
