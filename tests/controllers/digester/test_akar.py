import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx

from wwtp import DivergenceError, WwtpError
from wwtp.controllers import akar, closed_loop, digester_steady_states, energy_goal
from wwtp.plants import digester

PLANT = digester(actuated=True)
UNLIMITED = {"theta": (0, 250), "Q": (0, 200), "u1": (None, None), "u2": (None, None)}


def run(gas=0.55, days=60, *, plant=PLANT, loop=None, **options):
    return closed_loop(plant, akar(plant, gas, **options), days, **(loop or {}))


def settles(error, band=5e-4):
    return approx(error.index[error.abs() > band].max(), abs=0.06)


def wave(t):
    return np.sin(2 * np.pi * t / 5)


@pytest.mark.slow
def test_the_first_sample():
    first = run(days=0.01, limits=UNLIMITED, check=False).iloc[0]
    assert_allclose(first[["phi", "u1"]], [33.7599, -12.684], atol=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("sigma", "effluent"), [(1, None), (0, None), (1, 2.0), (0, 2.0)])
def test_psi1_decays_as_designed_with_an_error_of_first_order_in_the_step(sigma, effluent):
    def worst(step):
        options = {"effluent": effluent, "step": step, "limits": UNLIMITED, "check": False}
        psi = run(days=2, plant=PLANT.with_values(sigma=sigma), **options).filter(like="psi1")
        assert psi.shape[1] == 1 + bool(effluent)
        return (psi / psi.iloc[0]).sub(np.exp(-psi.index / 0.1), axis=0).abs().max().to_numpy()

    fine = worst(1e-4)
    assert fine.max() < 5e-4
    assert_allclose(worst(1e-3) / fine, 10, rtol=0.05)


@pytest.mark.parametrize(
    ("law", "step", "deviation"),
    [("full", 0.01, 1.2e-5), ("full", 0.001, 1.2e-6), ("printed", 0.01, 4.2e-4), ("printed", 0.001, 4.3e-4)],
)
def test_on_the_first_manifold_the_error_has_its_closed_form_unless_the_law_is_as_printed(
    law, step, deviation
):
    options = {"law": law, "step": step, "limits": UNLIMITED, "check": False}
    phi = run(days=step, **options)["phi"].iloc[0]
    table = run(days=15, loop={"initial": {"theta": phi}}, **options)
    t, e = table.index, table["e"]
    exact = e.iloc[0] * (np.exp(-t) - 0.3 * np.exp(-0.3 * t)) / 0.7
    assert (e - exact).abs().max() == approx(deviation, rel=0.05)


def test_on_the_first_manifolds_both_psi2_decay_as_designed():
    options = {"effluent": 2.0, "step": 2e-4, "limits": UNLIMITED, "check": False, "gains": {"T2": 0.7}}
    start = {"theta": run(days=2e-4, **options)["phi"].iloc[0]}
    start["Q"] = run(days=2e-4, loop={"initial": start}, **options)["phi_Q"].iloc[0]
    psi = run(days=3, loop={"initial": start}, **options)[["psi2", "psi2_Q"]]
    assert (psi / psi.iloc[0]).sub(np.exp(-psi.index / 0.7), axis=0).abs().max().max() < 3e-4


def test_a_constant_disturbance_is_estimated_but_not_by_the_integral():
    loop = {"disturbances": {"u1": 1}}
    full, chain, printed = (run(law=law, loop=loop) for law in ("full", "chain", "printed"))
    assert_allclose(full.loc[[1, 2, 5], "G"], [0.55411, 0.54990, 0.54885], atol=6e-6)
    assert_allclose(full.loc[60, ["theta", "zeta"]], [32.162, 1], atol=5e-4)
    assert [settles(each["e"]) for each in (full, chain, printed)] == [8.16, 5.88, 6.67]
    assert printed.loc[60, "z"] == approx(0.0017, abs=5e-5)
    assert full["u1"].min() == -5


@pytest.mark.parametrize(("law", "tail"), [("full", 2.43e-4), ("chain", 9.96e-4), ("printed", 9.54e-4)])
def test_a_harmonic_disturbance(law, tail):
    assert run(law=law, loop={"disturbances": {"u1": wave}}).loc[40:, "e"].abs().max() == approx(
        tail, rel=0.02
    )


@pytest.mark.parametrize(("law", "worst"), [("full", 1.5e-5), ("printed", 1.0e-3)])
def test_a_step_in_the_feed(law, worst):
    table = run(law=law, loop={"inputs": {"S_in": pd.Series({0: 10, 20: 10.5})}})
    assert table.loc[20:, "e"].abs().max() == approx(worst, rel=0.05)
    assert table.loc[60, "theta"] == approx(27.897, abs=2e-3)


@pytest.mark.parametrize(("anti_windup", "recovery"), [(True, 9.3), (False, 44.1)])
def test_anti_windup(anti_windup, recovery):
    loop = {"settings": {"gas": pd.Series({0: 0.6, 40: 0.55})}}
    table = run(days=150, anti_windup=anti_windup, check=False, loop=loop)
    assert_allclose(table.loc[39.9, ["theta", "G"]], [40, 0.57661], atol=6e-6)
    assert settles(table["e"]) == 40 + recovery
    assert table["theta"].max() < 40 + 1e-9


def test_without_limits_an_unreachable_set_point_runs_away():
    # The reference passes 150 °C at t = 8.1, when the kinetics are too fast for its fixed steps.
    assert run(0.6, 7.8, limits=UNLIMITED, check=False)["theta"].iloc[-1] > 80
    for law in ("full", "printed"):
        with pytest.raises(DivergenceError, match=r"t = 8\.\d+ d: S went negative"):
            run(0.6, 20, law=law, limits=UNLIMITED, check=False)


def from_rest_at_low_flow(gas, theta):
    rest = digester_steady_states(PLANT.with_values(Q=10), theta).iloc[0]
    plant = PLANT.with_values(theta=theta, **rest[["Q", "S", "B1", "P", "B2", "G"]])
    return run(gas, 300, plant=plant, check=False).iloc[-1]


def test_unstable_zero_dynamics_end_on_a_limit():
    assert_allclose(from_rest_at_low_flow(0.265, 35)[["theta", "G"]], [40, 0.26169], atol=6e-6)


def test_with_two_roots_the_start_decides():
    assert from_rest_at_low_flow(0.2657, 35)["theta"] == approx(40)
    cool = from_rest_at_low_flow(0.2657, 29)
    assert 25 < cool["theta"] < 27
    assert cool["G"] == approx(0.2657, abs=1e-6)


def test_two_inputs_under_constant_disturbances():
    table = run(effluent=2, loop={"disturbances": {"u1": 1, "u2": 2}})
    assert_allclose(table.loc[1, ["theta", "Q", "e_Q"]], [34.269, 22.736, 0.0454], atol=5e-4)
    assert_allclose(table.loc[60, ["theta", "Q", "zeta_Q"]], [36.218, 23.836, 2], atol=5e-4)
    assert [settles(table["e"]), settles(table["e_Q"], 5e-3)] == [8.15, 9.32]


def test_two_inputs_under_harmonic_disturbances():
    table = run(effluent=2, loop={"disturbances": {"u1": wave, "u2": lambda t: 2 * wave(t)}})
    assert_allclose(table.loc[40:, ["e", "e_Q"]].abs().max(), [1.74e-4, 1.77e-3], rtol=0.02)


def test_the_effluent_is_held_even_if_the_gas_is_out_of_reach():
    end = run(0.65, effluent=2, check=False).iloc[-1]
    assert_allclose(end[["theta", "Q", "G", "e_Q"]], [40, 24.983, 0.57633, 0], rtol=3e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("asked", "days"),
    [({"effluent": 2}, 14.3), ({"acids": 0.3}, 14.5), ({"acids": 0.3, "efficiency": 1}, 13.5)],
)
def test_the_loop_reaches_an_energy_goal(asked, days):
    goal = energy_goal(PLANT, **asked)
    table = run(goal["G"], effluent=goal["effluent"])
    assert_allclose(table.loc[60, ["theta", "Q", "P"]], goal[["theta", "Q", "P"]], rtol=1e-4)
    outside = (table["e"].abs() > 5e-4) | (table["e_Q"].abs() > 5e-3)
    assert table.index[outside].max() == approx(days, abs=0.1)


def test_a_washed_out_plant_gets_finite_commands():
    table = run(days=5, effluent=2, loop={"initial": {"B1": 0, "B2": 0, "P": 0, "G": 0, "S": 10}})
    assert_allclose(table.loc[5, ["theta", "Q"]], [40, 5], atol=1e-3)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: akar(digester(), 0.55), "actuated=True"),
        (lambda: akar(PLANT.with_values(sigma=0.5), 0.55), "sigma = 0 or 1"),
        (lambda: akar(PLANT, -1), "gas is -1"),
        (lambda: akar(PLANT, np.nan), "finite number"),
        (lambda: akar(PLANT, 0.55, step=0), "must be positive"),
        (lambda: akar(PLANT, 0.55, step=0.25), "unstable .* 1/T1 is 10"),
        (lambda: akar(PLANT, 0.55, gains={"T1": -1}), "T1 is -1"),
        (lambda: akar(PLANT, 0.55, gains={"t1": 1}), "Did you mean 'T1'"),
        (lambda: akar(PLANT, 0.55).with_values(ell=500), "ell is 500"),
        (lambda: akar(PLANT, 0.55, law="print"), "Did you mean 'printed'"),
        (lambda: akar(PLANT, 0.55, law="printed", effluent=2), "has one input"),
        (lambda: akar(PLANT, 0.55, limits={"u1": (1, 5)}), "include zero"),
        (lambda: run(loop={"settings": {"gas": pd.Series({0: 0.55, 9: 0.6})}}), "0.6 is unreachable"),
        (lambda: closed_loop(digester(), akar(PLANT, 0.55), 1), "drives no input"),
    ],
)
def test_bad_input_is_explained(attempt, message):
    with pytest.raises(WwtpError, match=message):
        attempt()
