import numpy as np
import pytest
import sympy as sp
from scipy.optimize import brentq

import wwtp

x, s, D, a, b, c, fast, slow, leak = sp.symbols("x s D a b c fast slow leak")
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


STIFF = pytest.mark.parametrize("speeds", [(1, 1), (1e3, 1e-3), (1e9, 1e-6), (1e-6, 1e9)], ids=str)


def stiff(rates, speeds, start, **more):
    return wwtp.Model(rates, parameters={fast: speeds[0], slow: speeds[1]} | more, initial=start)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_random_closed_networks_rest_where_exact_arithmetic_puts_them(seed):
    """Two separate rings of tanks with unequal volumes, and rate constants from 1e-6 to 1e9."""
    draw, tanks, volumes = np.random.default_rng(seed), sp.symbols("x:7"), sp.symbols("V:7")
    links = [(0, 1), (1, 2), (2, 3), (3, 0), (1, 0), (3, 2), (2, 0), (4, 5), (5, 6), (6, 4), (5, 4)]
    constants, rates = sp.symbols(f"k:{len(links)}"), dict.fromkeys(tanks, 0)
    for constant, (i, j) in zip(constants, links, strict=True):
        rates[tanks[i]] -= constant * tanks[i] / volumes[i]
        rates[tanks[j]] += constant * tanks[i] / volumes[j]
    numbers = [*10 ** draw.uniform(-6, 9, len(links)), *10 ** draw.uniform(-1, 1, 7)]
    values, start = dict(zip(constants + volumes, numbers, strict=True)), draw.integers(1, 10, 7)
    gains = [volume * (tank - int(first)) for volume, tank, first in zip(volumes, tanks, start, strict=True)]
    equations = sp.Matrix([*rates.values(), sum(gains[:4]), sum(gains[4:])])
    (exact,) = sp.linsolve(equations.xreplace({k: sp.Rational(v) for k, v in values.items()}), tanks)
    found = wwtp.equilibrium(wwtp.Model(rates, {}, values, dict(zip(tanks, start, strict=True))))
    np.testing.assert_allclose(found, np.array(exact, dtype=float), rtol=1e-8, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("speeds", [(1e3, 1e-3), (1e9, 1e-6)], ids=str)
def test_round_off_in_constants_that_are_written_as_numbers_is_no_leak(speeds):
    first, second = speeds[0] * (2 * a - b), speeds[1] * (b - c)
    plant = wwtp.Model({a: -first, b: first - second, c: second}, initial={a: 10})
    np.testing.assert_allclose(wwtp.equilibrium(plant), [2, 4, 4])


@pytest.mark.slow
@STIFF
def test_a_total_is_kept_only_while_nothing_at_all_leaks(speeds):
    first, second = fast * (2 * a - b), slow * (b - c)
    plant = stiff({a: leak * (1 - a) - first, b: first - second, c: second}, speeds, {a: 10}, leak=0)
    np.testing.assert_allclose(wwtp.equilibrium(plant), [2, 4, 4])
    np.testing.assert_allclose(wwtp.equilibrium(plant.with_values(leak=1e-9)), [1, 2, 2])


@pytest.mark.slow
@STIFF
def test_binding_keeps_both_totals_and_is_linearised_there(speeds):
    binding, ageing = fast * (a * b - c), slow * (c - x)
    plant = stiff({a: -binding, b: -binding, c: binding - ageing, x: ageing}, speeds, {a: 3, b: 2})
    bound = 0.75  # The root of (3 − 2c)(2 − 2c) = c.
    np.testing.assert_allclose(wwtp.equilibrium(plant), [3 - 2 * bound, 2 - 2 * bound, bound, bound])
    assert wwtp.linearize(plant).A[0, 0] == pytest.approx(-speeds[0] * (2 - 2 * bound))


@pytest.mark.slow
@STIFF
def test_a_batch_with_monod_kinetics_turns_all_its_substrate_into_biomass(speeds):
    release, growth = fast * (a - s), slow * GROWTH * x
    plant = stiff({a: -release, s: release - growth / 0.67, x: growth}, speeds, {a: 10, x: 0.1})
    np.testing.assert_allclose(wwtp.equilibrium(plant), [0, 0, 6.8], atol=1e-9)


@pytest.mark.slow
@STIFF
def test_among_a_continuum_of_equilibria_it_is_the_one_that_the_run_reaches(speeds):
    """Biomass decays while it grows, so some substrate is left: ln(s / s₀) = 3 (s − s₀ − x₀)."""
    rates = {s: -3 * slow * s * x, x: slow * (3 * s - 1) * x, a: fast * (s - a)}
    left = brentq(lambda s: np.log(s / 0.99) - 3 * (s - 1), 1e-3, 0.5)
    found = wwtp.equilibrium(stiff(rates, speeds, {s: 0.99, x: 0.01}))
    np.testing.assert_allclose(found, [left, 0, left], atol=1e-6)
