import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import wwtp
from wwtp.plants import bsm1

PLACES = {f"Reactor {k}": f"{{}}_{k}" for k in range(1, 6)} | {
    "Influent characteristics": "{}_in",
    "Settler underflow": "{}_w",
    "Settler effluent": "{}_e",
}


def everything(plant, state):
    run = wwtp.simulate(plant, [0], initial=state)
    return run.iloc[0].combine_first(wwtp.measure(plant, run, dict.fromkeys(plant.outputs, 0)).iloc[0])


@pytest.fixture(scope="module")
def rest():
    return wwtp.equilibrium(bsm1())


@pytest.mark.parametrize("mode", ["openloop", "closedloop"])
def test_the_steady_state_is_the_published_one_in_every_tank_and_layer(outside_data, mode):
    plant = bsm1(closed_loop=mode == "closedloop")
    ours = everything(plant, wwtp.equilibrium(plant))
    published = {}
    for row in pd.read_csv(outside_data / "bsm1" / f"steady_state_{mode}.csv").itertuples():
        if row.location in PLACES:
            published[PLACES[row.location].format(row.variable)] = row.value
        elif row.location.startswith("Settler internal"):
            published[row.variable.replace("TSS", "TSS_layer")] = row.value
        elif row.variable == "Internal recirculation":
            published["Q_intr"] = row.value
    assert len(published) == 8 * 14 + 10 + 1
    expected = pd.Series(published)
    print(f"\n{mode}: at most {100 * (ours[expected.index] / expected - 1).abs().max():.4f} %")
    assert_allclose(ours[expected.index], expected, rtol=1e-3)


def test_the_constants_are_the_published_ones(outside_data):
    table = pd.read_csv(outside_data / "bsm1" / "parameters.csv")
    ours = bsm1().parameters
    published = table[table["group"].isin(["asm1", "settler"]) & table["name"].isin(list(ours))]
    assert len(published) == 27
    assert [ours[name] for name in published["name"]] == published["value"].tolist()


@pytest.mark.parametrize(
    "changes", [{}, {"Y_H": 0.6, "i_XB": 0.07, "V_2": 1500, "KLa_2": 30, "Q_w": 300, "SNO_in": 3}]
)
def test_cod_and_nitrogen_balance_at_rest(changes):
    plant = bsm1(**changes)
    at, p = everything(plant, wwtp.equilibrium(plant)), plant.parameters

    def gained(name):
        return sum(sign * at[f"{name}_{s}"] * at[f"Q_{s}"] for s, sign in {"in": 1, "e": -1, "w": -1}.items())

    gas = sum(p[f"V_{k}"] * at[f"N2_{k}"] for k in range(1, 6))
    air = sum(p[f"V_{k}"] * at[f"KLa_{k}"] * (8 - at[f"SO_{k}"]) for k in range(1, 6))
    assert gained("TN") == pytest.approx(gas, rel=1e-8)
    assert gained("COD") == pytest.approx(air + gained("SO") + 4.57 * gained("SNO") - 1.71 * gas, rel=1e-8)


def test_an_overloaded_settler_fills_above_its_feed_and_loses_no_solids(rest):
    inert = dict.fromkeys(["mu_H", "mu_A", "b_H", "b_A", "k_h"], 0)
    plant = bsm1(**inert, Q_in=40000, XI_in=3000)
    times = np.linspace(0, 1, 2001)
    run = wwtp.simulate(plant, times, initial=rest, rtol=1e-6)
    at = wwtp.measure(plant, run, dict.fromkeys(plant.outputs, 0))
    net = (at["TSS_in"] * at["Q_in"] - at["TSS_e"] * at["Q_e"] - at["TSS_w"] * at["Q_w"]) / 1000
    assert run["TSS_layer3"].iloc[-1] > plant.parameters["X_t"]
    assert at["sludge"].iloc[-1] - at["sludge"].iloc[0] == pytest.approx(np.trapezoid(net, times), rel=1e-4)


def test_the_loops_hold_their_set_points():
    state = wwtp.equilibrium(bsm1(closed_loop=True, SO_setpoint=1.5, SNO_setpoint=2))
    assert_allclose(state[["SO_5", "SNO_2"]], [1.5, 2], rtol=1e-8)


def test_a_saturated_loop_does_not_wind_up():
    plant = bsm1(closed_loop=True, SO_limit=60)
    at = everything(plant, wwtp.equilibrium(plant))
    error = 2 - at["SO_5"]
    assert at["KLa_5"] == pytest.approx(60)
    # At rest the demand exceeds the limit by gain * error * Tt / Ti.
    assert 144 + 25 * error + at["SO_integral"] - 60 == pytest.approx(25 * error * 0.001 / 0.002)


def test_mistakes_are_refused():
    with pytest.raises(wwtp.WwtpError, match="Did you mean 'KLa_5'"):
        bsm1(KLa5=100)
    with pytest.raises(wwtp.WwtpError, match="True or False"):
        bsm1(closed_loop="no")
