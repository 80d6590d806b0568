import numpy as np
import pandas as pd
import pytest
import sympy as sp

import wwtp
from wwtp.controllers import FractionalPID, closed_loop

PLANT = wwtp.plants.recycle_bioreactor()
WIRING = {"measured": "S", "actuator": "D", "setpoint": 200 / 13, "bias": 0.05}
PID = FractionalPID(0.005, 0.008, 0.001, 0.8, 0.6)


def test_the_loop_applies_the_whole_grunwald_letnikov_sum():
    run = closed_loop(PLANT, PID.controller(**WIRING, step=0.1), 60, measurement_sd={"S": 0.1}, seed=0)
    np.testing.assert_allclose(run["D"], 0.05 + PID.respond(200 / 13 - run["S_measured"], 0.1), rtol=1e-10)


def test_sections_close_the_loop_as_the_exact_controller_does():
    sections, load = PID.sections(0.1), {"S_in": 240}
    exact = closed_loop(PLANT, PID.controller(**WIRING, step=0.1), 60, inputs=load)
    bounded = closed_loop(PLANT, sections.controller(**WIRING), 60, inputs=load)
    np.testing.assert_allclose(bounded["D"], 0.05 + sections.respond(bounded["error"]), rtol=1e-10)
    np.testing.assert_allclose(bounded["S"], exact["S"], atol=0.003)


def test_sections_keep_no_past_and_share_the_exact_controllers_anti_windup():
    pid, options = FractionalPID(0.005, 0.008, 0.001), {"limits": {"D": (0.03, 0.052)}}
    options["inputs"] = {"S_in": pd.Series({0: 150.0, 20: 400.0, 40: 200.0})}
    controller = pid.sections(0.1).controller(**WIRING)
    assert not controller.sums
    exact = closed_loop(PLANT, pid.controller(**WIRING, step=0.1), 60, **options)
    assert {0.03, 0.052} < set(exact["D"])
    np.testing.assert_allclose(closed_loop(PLANT, controller, 60, **options), exact, atol=1e-8)


@pytest.mark.parametrize(
    "wired",
    [
        lambda pid, **options: pid.controller(**WIRING, step=0.1, **options),
        lambda pid, **options: pid.sections(0.1).controller(**WIRING, **options),
    ],
)
@pytest.mark.parametrize("gains", [(-0.005, -0.008, 0.001), (0.005, -1e-5, 0.001), (0.2, 0.008, 0.001)])
def test_an_unstable_loop_is_refused_although_limits_or_a_short_run_would_hide_it(wired, gains):
    pid = FractionalPID(*gains, 0.8, 0.6)
    with pytest.raises(wwtp.WwtpError, match=r"The loop is unstable.*allow_unstable=True"):
        closed_loop(PLANT, wired(pid), 10)
    assert len(closed_loop(PLANT, wired(pid, allow_unstable=True), 10)) == 101


def test_stability_is_judged_at_the_last_set_point_and_inputs():
    """About its set point the sampled loop has a pole near 1 - step * kp * x * d."""
    x, u, d = sp.symbols("x u d")
    plant = wwtp.Model({x: d * x * u}, {u: 0.0, d: 1.0}, initial={x: 1.0})
    controller = FractionalPID(1.0).controller("x", "u", setpoint=1, step=0.1)
    closed_loop(plant, controller, 1, inputs={"d": 19.0})
    closed_loop(plant, controller.with_values(setpoint=21), 1, inputs={"d": 0.5})
    for late in ({"inputs": {"d": lambda t: 1 + 20 * t}}, {"settings": {"setpoint": lambda t: 1 + 20 * t}}):
        with pytest.raises(wwtp.WwtpError, match="The loop is unstable"):
            closed_loop(plant, controller, 1, **late)


def test_a_set_point_with_no_steady_state_is_simply_run():
    controller = PID.controller(**WIRING | {"setpoint": -1}, step=0.1)
    assert closed_loop(PLANT, controller, 10)["D"].min() == 0


@pytest.mark.parametrize("order", [0.8, 1.0, 1.2])
def test_the_actuator_leaves_its_limit_as_soon_as_the_set_point_is_within_reach(order):
    controller = FractionalPID(0.005, 0.008, integral_order=order).controller(**WIRING, step=0.1)
    setpoint = pd.Series({0: 40.0, 20: 200 / 13})
    run = closed_loop(PLANT, controller, 25, settings={"setpoint": setpoint}, limits={"D": (0, 0.06)})
    assert (run.loc[:19.9, "D"] == 0.06).all()
    assert run.loc[20, "D"] < 0.05


def test_a_concentration_that_goes_negative_is_an_error():
    controller = FractionalPID(3.0).controller(**WIRING, step=0.1, allow_unstable=True)
    with pytest.raises(wwtp.DivergenceError, match="S went negative"):
        closed_loop(PLANT, controller, 1, limits={"D": (None, None)})


def test_the_actuator_cannot_be_what_is_measured():
    with pytest.raises(wwtp.WwtpError, match="both measured and the actuator"):
        PID.controller("D", "D", setpoint=1, step=1)
