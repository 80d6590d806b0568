import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import wwtp
from wwtp.cli import main
from wwtp.plants import am2

PLANT = am2()
GASES = dict.fromkeys(["q_M", "q_C", "pH"], 0)


def at_rest(D, *, root=-1, S1_in=5.0, S2_in=80.0, Z=50.0):
    """Each biomass grows as fast as it leaves. For X2 that is a quadratic in S2, which has two roots."""
    mu = 0.5 * D
    S1 = min(7.1 * mu / (1.2 - mu), S1_in)
    b = 1 - 0.74 / mu
    S2 = 256 * (root * np.sqrt(b**2 - 4 * 9.28 / 256) - b) / 2
    X1 = (S1_in - S1) / (0.5 * 42.14)
    X2 = (S2_in - S2 + 116.5 / 42.14 * (S1_in - S1)) / (0.5 * 268)
    # With p = P_C: q_C = q_M p / (1 − p) = kLa (CO2 − K_H p), and q_C + D CO2 is all the CO2 that comes.
    q_M, comes = 453 * mu * X2, D * (S2 - Z) + mu * (50.6 * X1 + 343.6 * X2)
    p = min(np.roots([16 * D, -(16 * D + comes + (1 + D / 19.8) * q_M), comes]))
    CO2 = 16 * p + q_M * p / (1 - p) / 19.8
    return {"X1": X1, "X2": X2, "S1": S1, "S2": S2, "Z": Z, "C": CO2 + Z - S2}


def test_the_default_start_is_the_working_steady_state():
    assert (PLANT.states, tuple(PLANT.outputs)) == (tuple(at_rest(0.4)), ("mu1", "mu2", "q_M", "q_C", "pH"))
    assert list(PLANT.inputs) == ["D", "S1_in", "S2_in", "Z_in", "C_in"]
    assert PLANT.initial == pytest.approx(at_rest(0.4), rel=1e-6)
    assert PLANT.descriptions.keys() == PLANT.units.keys() == PLANT.symbols.keys()


@pytest.mark.parametrize("D", [0.05, 0.3, 0.9])
def test_the_working_steady_state_is_that_of_the_closed_form(D):
    assert dict(wwtp.equilibrium(PLANT, {"D": D})) == pytest.approx(at_rest(D), rel=1e-7)


@pytest.mark.parametrize(
    ("D", "expected"),
    [
        (0.2, [0.2067, 0.6760, 0.6455, 1.4513, 54.111, 30.624, 13.452, 7.128]),
        (0.8, [0.0688, 0.5409, 3.5500, 11.528, 45.085, 98.011, 39.666, 6.952]),
    ],
)
def test_it_rests_where_a_separate_implementation_does(D, expected):
    end = wwtp.simulate(PLANT, [0, 2000], {"D": D}, measurement_sd=GASES).iloc[-1]
    assert_allclose(end[["X1", "X2", "S1", "S2", "C", *GASES]], expected, rtol=1e-4, atol=5e-5)


def test_the_second_root_is_a_saddle_between_working_and_souring():
    feed, saddle = {"D": 0.8, "S2_in": 300.0, "Z_in": 400.0}, at_rest(0.8, root=1, S2_in=300, Z=400)
    stays = wwtp.simulate(PLANT, [0, 5], feed, initial=saddle).iloc[-1]
    assert dict(stays[list(saddle)]) == pytest.approx(saddle, rel=1e-6)
    more, less = (
        wwtp.simulate(PLANT, [0, 1000], feed, initial=saddle | {"X2": share * saddle["X2"]}).iloc[-1]
        for share in (1.01, 0.99)
    )
    assert more["S2"] == pytest.approx(at_rest(0.8)["S2"])
    assert (less["X2"], less["S2"]) == pytest.approx((0, 300 + 116.5 / 42.14 * (5 - 3.55)), abs=1e-5)


def test_the_acid_formers_wash_out_first_and_then_the_methane_formers():
    # X1 lasts up to D = 2 × 1.2 × 5 / 12.1 = 0.992, and X2 up to 2 × 0.74 / (1 + 2 √(9.28 / 256)) = 1.072.
    one, both = (wwtp.simulate(PLANT, [0, 3000], {"D": D}).iloc[-1] for D in (1.02, 1.09))
    assert dict(one[list(PLANT.states)]) == pytest.approx(at_rest(1.02), abs=1e-6)
    assert_allclose(both[["X1", "X2", "S1", "S2"]], [0, 0, 5, 80], atol=1e-6)


def test_the_gas_flow_is_the_published_root_even_with_no_dissolved_carbon_dioxide():
    states = pd.DataFrame([PLANT.initial | {"C": C} for C in (0.0, 40.0, 50.0, 62.5, 200.0)])
    flows = wwtp.measure(PLANT, states, {"q_M": 0, "q_C": 0})
    CO2 = states["C"] + states["S2"] - states["Z"]
    phi = CO2 + 16 + flows["q_M"] / 19.8
    assert_allclose(flows["q_C"], 19.8 * (CO2 - (phi - np.sqrt(phi**2 - 64 * CO2)) / 2))


@pytest.mark.parametrize("start", [{"S2": 60.0}, {"C": 40.0}], ids=["no bicarbonate", "no carbon dioxide"])
def test_a_ph_that_has_no_value_is_never_silent(start):
    run = wwtp.simulate(PLANT, np.arange(40) / 200, initial=start)
    assert np.isfinite(run).all(axis=None)
    with pytest.raises(wwtp.WwtpError, match="pH is not finite"):
        wwtp.measure(PLANT, run, {"pH": 0.01})
    with pytest.warns(wwtp.WwtpWarning, match="pH has no finite value"):
        wwtp.estimate(PLANT, run[["S1", "S2", "C"]], initial=start, tune=False)


def test_the_commands_simulate_it_and_find_its_biomasses(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words = "simulate am2 --duration 20 --step 0.1 --initial X1=0.22 --initial X2=0.5 --seed 1 --out run.csv"
    assert main([*words.split(), "--measurement-sd", "S1=0.05", "--measurement-sd", "q_M=1"]) == 0
    run = pd.read_csv("run.csv")
    run[["time", "S1", "q_M"]].to_csv("read.csv", index=False)
    assert main(["estimate", "read.csv", "--plant", "am2", "--out", "found.csv"]) == 0
    found, true = pd.read_csv("found.csv").iloc[30:], run[["X1", "X2"]].iloc[30:].to_numpy()
    # The growth rates are fitted, to about 3 %, and the bands must own up to that.
    assert_allclose(found[["X1", "X2"]], true, rtol=0.06)
    assert (
        abs(found[["X1", "X2"]].to_numpy() - true) < 1.96 * found[["X1_sd", "X2_sd"]].to_numpy()
    ).mean() > 0.9
