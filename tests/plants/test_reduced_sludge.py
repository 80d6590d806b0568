import pytest

import wwtp


def test_equilibrium_has_its_closed_form():
    growth = 0.1 * 0.2 * 1.6 / 0.8
    substrate = 100 * growth / (0.15 - growth)
    biomass = 0.65 * 0.1 * (200 - 1.6 * substrate) / growth
    rest = wwtp.equilibrium(wwtp.plants.reduced_sludge())
    assert [rest["X"], rest["S"]] == pytest.approx([biomass, substrate], rel=1e-7)


def test_with_the_oxygen_factor_it_rests_where_the_full_plant_does():
    full = wwtp.equilibrium(wwtp.plants.activated_sludge())
    factor = full["DO"] / (2 + full["DO"])
    plant = wwtp.plants.reduced_sludge(mu_max=0.15 * factor)
    rest = wwtp.equilibrium(plant)
    assert factor == pytest.approx(0.737, abs=5e-4)
    assert [rest["X"], rest["S"]] == pytest.approx([full["X"], full["S"]], rel=1e-6)
    assert wwtp.measure(plant, rest.to_frame().T, {"Xr": 0})["Xr"].item() == pytest.approx(full["Xr"])
