import control
import numpy as np
import pandas as pd
import pytest
import sympy as sp

import wwtp
from wwtp.observers import ekf, frozen_ekf

SLUDGE = wwtp.plants.activated_sludge()
UNIT_NOISE = dict.fromkeys(SLUDGE.states, 1.0)


def at_rest(step, rows):
    rest = wwtp.equilibrium(SLUDGE)
    return rest, pd.DataFrame({"S": rest["S"], "DO": rest["DO"]}, index=np.arange(rows) * step)


def test_with_fast_sampling_its_gain_is_that_of_lqe():
    step = 1e-5
    rest, data = at_rest(step, 2)
    sensors = dict.fromkeys(data, step**-0.5)  # White noise of intensity R = 1, read every step.
    found = frozen_ekf(
        SLUDGE, data, measurement_sd=sensors, initial=rest, process_sd=UNIT_NOISE, keep_covariance=True
    )
    system = wwtp.linearize(SLUDGE, measured=["S", "DO"])
    gain = found.covariance[0] @ system.C.T
    np.testing.assert_allclose(
        gain, control.lqe(system.A, np.eye(4), system.C, np.eye(4), np.eye(2))[0], rtol=1e-4
    )
    np.testing.assert_allclose(gain[:, 0], [-0.47743, 0.80640, -0.04958, -0.78501], atol=2e-5)


@pytest.mark.parametrize("step", [0.1, 24.0])
def test_it_starts_where_the_ekf_ends_at_any_step(step):
    rest, data = at_rest(step, 4000)
    options = {"measurement_sd": {"S": 1, "DO": 0.1}, "initial": rest, "process_sd": UNIT_NOISE}
    first = frozen_ekf(SLUDGE, data.iloc[:2], **options).sd.iloc[0]
    np.testing.assert_allclose(first, ekf(SLUDGE, data, **options).sd.iloc[-1], rtol=1e-6)


def test_it_converges_from_a_bad_start():
    truth = wwtp.simulate(SLUDGE, np.arange(0, 300, 0.1))
    options = {"measurement_sd": {"S": 1, "DO": 0.1}, "initial": {"X": 100}, "process_sd": UNIT_NOISE}
    states = frozen_ekf(SLUDGE, truth, **options).states
    np.testing.assert_allclose(states.iloc[-1], truth[list(states)].iloc[-1], rtol=1e-4)


def test_what_has_no_steady_state_is_explained():
    x, hidden = sp.symbols("x hidden")
    model, data = wwtp.Model({x: -x, hidden: 0}), pd.DataFrame({"x": [1.0, 2.0]})
    with pytest.raises(wwtp.WwtpError, match="no solution at t = 0"):
        frozen_ekf(model, data, measurement_sd={"x": 1}, process_sd={"hidden": 1})
    with pytest.raises(wwtp.WwtpError, match="Give process_sd"):
        frozen_ekf(model, data, measurement_sd={"x": 1})


def test_an_unstable_state_that_no_noise_reaches_is_not_called_certain():
    x, y = sp.symbols("x y")
    data = pd.DataFrame({"x": [1.0, 2.0], "y": 0.0})
    options = {"measurement_sd": {"x": 1, "y": 1}, "process_sd": {"y": 1}}
    assert frozen_ekf(wwtp.Model({x: -x, y: -y}), data, **options).sd["x"].tolist() == [0, 0]
    with pytest.raises(wwtp.WwtpError, match="No process noise reaches x"):
        frozen_ekf(wwtp.Model({x: x, y: -y}), data, **options)
