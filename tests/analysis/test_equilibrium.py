import numpy as np
import pytest
import sympy as sp

import wwtp

x, s, D = sp.symbols("x s D")
GROWTH = s / (1 + s)
CHEMOSTAT = wwtp.Model(
    {x: (GROWTH - D) * x, s: D * (4 - s) - GROWTH * x},
    {D: 0.5},
    initial={x: 1, s: 4},
    bounds={x: (0, None), s: (0, None)},
)


@pytest.mark.parametrize("dilution", [0.01, 0.5, 0.799])
@pytest.mark.parametrize("start", [None, {"x": 0}])
def test_the_working_equilibrium_is_found_even_next_to_washout(dilution, start):
    substrate = dilution / (1 - dilution)
    rest = wwtp.equilibrium(CHEMOSTAT, {"D": dilution}, initial=start)
    np.testing.assert_allclose(rest, [4 - substrate, substrate], rtol=1e-8)


def test_washout_is_an_error_unless_it_is_asked_for():
    with pytest.raises(wwtp.WwtpError, match=r"D = 0\.9, only washout of x"):
        wwtp.equilibrium(CHEMOSTAT, {"D": 0.9})
    np.testing.assert_allclose(wwtp.equilibrium(CHEMOSTAT, {"D": 0.9}, washout=True), [0, 4], atol=1e-9)


def test_an_empty_tank_is_not_washout():
    tank = wwtp.Model({x: D - x}, {D: 0}, initial={x: 1}, bounds={x: (0, None)})
    assert wwtp.equilibrium(tank)["x"] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("rate", [D - x**2, D - sp.sqrt(x)])
def test_a_root_at_zero_with_no_slope_or_no_derivative_is_found(rate):
    assert wwtp.equilibrium(wwtp.Model({x: rate}, {D: 0}, initial={x: 1}, bounds={x: (0, None)}))["x"] == 0


def test_a_very_slow_mode_is_followed_to_where_it_settles():
    bistable = wwtp.Model({x: 1e3 * (1 - x), s: 1e-5 * (s - s**3)}, initial={x: 1, s: 0.1})
    np.testing.assert_allclose(wwtp.equilibrium(bistable), [1, 1])


def test_an_unstable_equilibrium_is_found():
    assert wwtp.equilibrium(wwtp.Model({x: x - 3}, initial={x: 4}))["x"] == pytest.approx(3)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [sp.Integer(1), 1 + x**2, sp.exp(-x), -1 - x])
def test_a_plant_with_no_equilibrium_says_so(rate):
    with pytest.raises(wwtp.WwtpError, match="No equilibrium"):
        wwtp.equilibrium(wwtp.Model({x: rate}, initial={x: 1}, bounds={x: (0, None)}))


def test_linearisation_at_the_equilibrium_has_the_closed_form():
    system = wwtp.linearize(CHEMOSTAT, measured=["s"])
    np.testing.assert_allclose(system.A, [[0, 0.75], [-0.5, -1.25]], atol=1e-9)
    np.testing.assert_allclose(system.B, [[-3], [3]])
    assert system.C.tolist() == [[0, 1]] and system.output_labels == ["s"]
    assert system.dcgain() == pytest.approx(1 / (1 - 0.5) ** 2)


def test_a_plant_without_inputs_can_be_linearised():
    assert wwtp.linearize(wwtp.Model({x: -2 * x})).poles().tolist() == [-2]
