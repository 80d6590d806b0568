from types import SimpleNamespace

import numpy as np
import pytest
import sympy as sp

import wwtp
from wwtp.plain import asm1, settler, tanks_in_series


@pytest.fixture(scope="module")
def cold_plant():
    """BSM1 with other kinetics, yields, volumes and settling. The library has no other layout."""
    plant = wwtp.plants.bsm1(mu_A=0.3, K_NH=0.7, Y_H=0.6, i_XB=0.086, V_2=700, KLa_2=30, area=1200, Q_w=300)
    values = plant.parameters | plant.inputs
    V, KLa = (np.array([values[f"{name}_{k}"] for k in range(1, 6)]) for name in ("V", "KLa"))
    return plant, SimpleNamespace(**values, V=V, KLa=KLa, dz=values["height"] / 10, above=4)


def test_all_rates_match_the_library(cold_plant):
    plant, p = cold_plant
    x = np.array(list(plant.initial.values())) * np.random.default_rng(0).uniform(0.5, 1.5, 145)
    x[65:75] = [20, 4000, 500, 5000, 300, 900, 100, 2000, 7000, 3500]
    values = plant.parameters | plant.inputs | dict(zip(plant.states, x, strict=True))
    point = {plant.symbols[name]: sp.Float(value) for name, value in values.items()}
    c_in, nu = np.array(list(plant.inputs.values())[:13]), asm1.stoichiometry(p)
    found = tanks_in_series.plant_rates(
        x, c_in, p.Q_in, lambda c: asm1.process_rates(c.T, p).T @ nu[:, :13], p, p
    )
    np.testing.assert_allclose(
        found, [float(rate.xreplace(point)) for rate in plant.rates.values()], rtol=1e-6
    )


def test_every_process_conserves_cod_nitrogen_and_charge(cold_plant):
    _, p = cold_plant
    for w in asm1.conserved_quantities(p).values():
        np.testing.assert_allclose(asm1.stoichiometry(p) @ w, 0, atol=1e-12)


def test_a_plant_of_another_layout_keeps_its_solids_and_its_dissolved_matter(cold_plant):
    p = SimpleNamespace(**vars(cold_plant[1]) | {"V": np.array([500, 2000]), "KLa": 0, "above": 2})
    random = np.random.default_rng(0)
    c, s, c_in = random.uniform(1, 900, (2, 13)), random.uniform(1, 6000, (8, 6)), random.uniform(1, 90, 13)
    rates = tanks_in_series.plant_rates(np.append(c, s), c_in, 9000, lambda c: 0, p, p)
    gained_in_tanks, gained_in_layers = (
        p.V @ rates[:26].reshape(2, 13),
        p.area * p.dz * rates[26:].reshape(8, 6).sum(1),
    )
    leaving = (9000 - p.Q_w) * s[:, 0] + p.Q_w * s[:, -1]
    for w, row in (0.75 * np.isin(range(13), range(2, 7)), 0), (np.eye(13)[9], 5):
        assert w @ gained_in_tanks + gained_in_layers[row] == pytest.approx(9000 * w @ c_in - leaving[row])
    fastest = np.log(p.r_p / p.r_h) / (p.r_p - p.r_h)
    assert list(settler.velocity(np.array([0, fastest]), 3000, p)) == [0, p.v0_max]
