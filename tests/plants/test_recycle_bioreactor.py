import numpy as np
import pytest

import wwtp


@pytest.mark.parametrize("dilution", [0.02, 0.05, 0.1])
def test_the_equilibrium_has_its_closed_form(dilution):
    """The settler doubles the biomass, so growth must make up for 0.4 of the dilution."""
    growth = 0.4 * dilution
    substrate = 100 * growth / (0.15 - growth)
    biomass = 0.65 * dilution * (200 - 1.6 * substrate) / growth
    rest = wwtp.equilibrium(wwtp.plants.recycle_bioreactor(), {"D": dilution})
    assert rest.to_dict() == pytest.approx({"X": biomass, "S": substrate, "Xr": 2 * biomass})


def test_the_linearisation_matches_an_independent_one():
    linear = wwtp.linearize(wwtp.plants.recycle_bioreactor())
    np.testing.assert_allclose(np.sort(linear.poles().real), [-0.553801, -0.113936, -0.0062633], rtol=1e-5)
    np.testing.assert_allclose(linear.B[:, 0], [-114, 175.3846, 0], atol=1e-4)
