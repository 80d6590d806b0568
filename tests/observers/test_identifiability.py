import numpy as np
import pytest
import sympy as sp

import wwtp
from wwtp.observers import ekf, hinf

pytestmark = pytest.mark.filterwarnings("error::wwtp.WwtpWarning")

SLUDGE = wwtp.plants.activated_sludge()
SENSORS = {"S": 1.0, "DO": 0.1}
TIMES = np.arange(0, 200, 0.1)
SWINGS = {"D": 0.1 + 0.03 * np.sign(np.sin(TIMES / 4)), "W": 80 + 30 * np.sign(np.sin(TIMES / 1.7))}


def sludge_record(inputs=None, noise=SENSORS):
    run = wwtp.simulate(SLUDGE, TIMES, inputs, initial=wwtp.equilibrium(SLUDGE))
    return wwtp.measure(SLUDGE, run, noise, seed=0)


def tank():
    x, u, y, k, b, c, spare = sp.symbols("x u y k b c spare")
    parameters = {k: 0.5, b: 1.0, c: 2.0, spare: 1.0}
    return wwtp.Model({x: -k * x + b * u}, {u: 0.0}, parameters, outputs={y: c * x})


def on_tank(unknowns, inputs, start=0.0, **settings):
    run = wwtp.simulate(tank(), TIMES, {"u": inputs}, initial={"x": start})
    data = wwtp.measure(tank(), run, {"y": 0.01}, seed=0)
    return ekf(tank().with_unknown(*unknowns), data, measurement_sd={"y": 0.01}, **settings).states.iloc[-1]


@pytest.mark.parametrize("gamma", [np.inf, 500])
def test_both_filters_find_the_growth_and_transfer_constants(gamma):
    joint = SLUDGE.with_values(mu_max=0.12, alpha=0.022).with_unknown("mu_max", "alpha")
    found = hinf(joint, sludge_record(SWINGS), gamma=gamma, measurement_sd=SENSORS).states.iloc[-500:].mean()
    assert found[["mu_max", "alpha"]].to_numpy() == pytest.approx([0.15, 0.018], rel=0.03)


@pytest.mark.parametrize("noise", [SENSORS, dict.fromkeys(SENSORS, 0)])
def test_a_steady_plant_hides_the_monod_constants_whatever_the_prior(noise):
    with pytest.warns(wwtp.WwtpWarning, match=r"^mu_max, K_S cannot be told apart .* steady"):
        ekf(SLUDGE.with_unknown("mu_max", "K_S", "alpha"), sludge_record(noise=noise), measurement_sd=SENSORS)


def test_excitation_reveals_them():
    joint = SLUDGE.with_values(mu_max=0.13, K_S=120).with_unknown("mu_max", "K_S", "alpha")
    constant = dict.fromkeys(joint.unknowns, 0)
    found = ekf(joint, sludge_record(SWINGS), measurement_sd=SENSORS, process_sd=constant).states.iloc[-1]
    assert found[["mu_max", "K_S"]].to_numpy() == pytest.approx([0.15, 100], rel=0.08)


@pytest.mark.parametrize(("unknowns", "hidden"), [(["alpha", "W"], "alpha, W"), (["Y"], "X, Xr, Y")])
def test_no_excitation_separates_a_product_or_a_ratio(unknowns, hidden):
    with pytest.warns(wwtp.WwtpWarning, match=f"^{hidden} cannot be told apart by S, DO"):
        hinf(
            SLUDGE.with_unknown(*unknowns),
            sludge_record({"D": SWINGS["D"]}),
            gamma=1e5,
            measurement_sd=SENSORS,
        )


def test_a_reading_of_biomass_reveals_the_yield():
    sensors = SENSORS | {"X": 5.0}
    joint = SLUDGE.with_values(Y=0.55).with_unknown("Y")
    found = ekf(joint, sludge_record(noise=sensors), measurement_sd=sensors).states["Y"].iloc[-1]
    assert found == pytest.approx(0.65, rel=0.03)


@pytest.mark.parametrize(("unknown", "inputs"), [("spare", np.sin(TIMES)), ("b", 0.0)])
def test_a_parameter_without_effect(unknown, inputs):
    with pytest.warns(wwtp.WwtpWarning, match=f"^{unknown} cannot be identified: it has no effect on y"):
        on_tank([unknown], inputs, start=1.0)


def test_an_input_that_comes_late_still_counts():
    found = on_tank(["k", "b"], 1.0 * (TIMES > 150), initial={"b": 0.8})
    assert found["b"] == pytest.approx(1, rel=0.05)


def test_a_long_record_is_thinned_without_losing_a_pulse_or_a_rare_sensor():
    times = np.arange(100_000) / 1000
    run = wwtp.simulate(tank(), times, {"u": 1000.0 * (times == 77.777)})
    data = wwtp.measure(tank(), run, {"x": 0.01, "y": 0.01}, seed=0)
    data.loc[times != 78, "x"] = np.nan
    joint = tank().with_unknown("b", "c")
    ekf(joint, data, measurement_sd={"x": 0.01, "y": 0.01})
    with pytest.warns(wwtp.WwtpWarning, match="^x, b, c cannot be told apart by y"):
        ekf(joint, data, measurement_sd={"y": 0.01})


def test_a_prior_at_zero_does_not_hide_a_decay_that_the_record_shows():
    assert on_tank(["k"], 0.0, start=2.0, initial={"k": 0.4})["k"] == pytest.approx(0.5, rel=0.05)


def test_a_sensors_gain_is_confounded_with_the_state_that_it_reads():
    with pytest.warns(wwtp.WwtpWarning, match=r"^x, c cannot be told apart"):
        on_tank(["c"], 0.0, start=2.0, initial={"x": 2.0})


def test_a_value_known_exactly_confounds_nothing():
    found = on_tank(["b", "c"], np.sin(TIMES), initial={"c": 1.5}, initial_sd={"b": 0}, process_sd={"b": 0})
    assert found["c"] == pytest.approx(2, rel=0.02)


def test_a_large_plant_is_checked_too():
    cells, (a, b) = sp.symbols("x:21"), sp.symbols("a b")
    rates = {cell: upstream - cell for upstream, cell in zip([a * b, *cells], cells, strict=False)}
    chain = wwtp.Model(rates, parameters={a: 1.0, b: 2.0})
    with pytest.warns(wwtp.WwtpWarning, match=r"^a, b cannot be told apart by x20"):
        ekf(chain.with_unknown("a", "b"), wwtp.simulate(chain, np.arange(40.0)), measurement_sd={"x20": 0.1})
