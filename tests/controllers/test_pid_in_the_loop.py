import numpy as np
import pandas as pd
import pytest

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


@pytest.mark.parametrize("order", [0.8, 1.0, 1.2])
def test_the_actuator_leaves_its_limit_as_soon_as_the_set_point_is_within_reach(order):
    controller = FractionalPID(0.005, 0.008, integral_order=order).controller(**WIRING, step=0.1)
    setpoint = pd.Series({0: 40.0, 20: 200 / 13})
    run = closed_loop(PLANT, controller, 25, settings={"setpoint": setpoint}, limits={"D": (0, 0.06)})
    assert (run.loc[:19.9, "D"] == 0.06).all()
    assert run.loc[20, "D"] < 0.05


def test_a_concentration_that_goes_negative_is_an_error():
    controller = FractionalPID(3.0).controller(**WIRING, step=0.1)
    with pytest.raises(wwtp.DivergenceError, match="S went negative"):
        closed_loop(PLANT, controller, 1, limits={"D": (None, None)})


def test_the_actuator_cannot_be_what_is_measured():
    with pytest.raises(wwtp.WwtpError, match="both measured and the actuator"):
        PID.controller("D", "D", setpoint=1, step=1)
