"""Reference numbers here and in the AKAR tests come from a separate implementation with fixed RK4 steps."""

import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose

import wwtp
from wwtp.plants import digester

REST = [1.86842, 0.78188, 0.30612, 0.34527, 0.56338]


def test_the_default_start_is_the_working_equilibrium():
    plant = digester()
    assert (plant.states, tuple(plant.inputs)) == (("S", "B1", "P", "B2", "G"), ("theta", "Q", "S_in"))
    assert_allclose(wwtp.equilibrium(plant), REST, atol=5e-6)
    assert_allclose(list(plant.initial.values()), wwtp.equilibrium(plant), rtol=1e-6)


def test_the_eigenvalues_at_rest():
    plant = digester()
    jacobian = np.array(plant.jacobian().subs(plant.initial | plant.inputs | plant.parameters), dtype=float)
    assert_allclose(np.sort(np.linalg.eigvals(jacobian)), [-3.7289, -1, -0.8135, -0.2647, -0.2554], atol=5e-5)


def test_temperature_and_flow_can_set_gas_and_effluent_independently_at_rest():
    jacobian = wwtp.linearize(digester()).B[:, :2]
    decoupling = np.array([jacobian[0] + jacobian[2], jacobian[4]])
    assert decoupling[1] == pytest.approx([0.013845, 0], abs=5e-7)
    assert np.linalg.det(decoupling) == pytest.approx(-1.08345e-3, abs=5e-9)


def test_the_rates_are_equations_4_with_every_constant_scaled():
    plant = digester()
    at = {"S": 3.0, "B1": 0.4, "P": 1.1, "B2": 0.2, "G": 0.3, "theta": 28.0, "Q": 31.0, "S_in": 12.0}
    S, B1, P, B2, G, theta, Q, S_in = at.values()
    k = {i: plant.parameters[f"k{i}"] * np.exp(0.069 * (theta - 35)) for i in range(1, 13)}
    first, second, D = S * B1 / (k[3] + S), P * B2 / (k[9] + P), Q / 100
    printed = [
        D * (S_in - S) - k[1] * B1 - k[2] * first,
        -D * B1 + k[4] * first,
        -D * P + k[5] * B1 + k[6] * first - k[7] * B2 - k[8] * second,
        -D * B2 + k[10] * second,
        -G + k[11] * second * k[12] / (k[12] + P),
    ]
    values = {sp.Symbol(name): value for name, value in (plant.parameters | at).items()}
    assert_allclose([float(rate.xreplace(values)) for rate in plant.rates.values()], printed)


def test_the_actuated_plant_integrates_its_inputs():
    times = np.linspace(0, 4, 5)
    run = wwtp.simulate(digester(actuated=True), times, {"u1": -1.0, "u2": 2.0})
    ramps = wwtp.simulate(digester(), times, {"theta": 35 - times, "Q": 25 + 2 * times}, between="linear")
    assert_allclose(run[ramps.columns], ramps, rtol=1e-6)


def test_starving_it_drives_the_substrate_negative_which_is_an_error():
    with pytest.raises(wwtp.DivergenceError, match="S went negative") as caught:
        wwtp.simulate(digester(), [0, 10], {"S_in": 0})
    assert caught.value.time == pytest.approx(2.95, abs=0.01)
