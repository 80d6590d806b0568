import control
import numpy as np
import pandas as pd
import pytest
import sympy as sp
from numpy.testing import assert_allclose, assert_array_equal

import wwtp
from wwtp import DivergenceError, WwtpError
from wwtp.controllers import Controller, FractionalPID, LoopEKF, closed_loop
from wwtp.controllers._loop.loop import Loop

x, y, u, d, k, z, e, wanted, kp, ki, target, step, past, x_hat = sp.symbols(
    "x y u d k z e wanted kp ki target step past x_hat"
)
TANK = wwtp.Model({x: -k * x + u + d}, {u: 0.0, d: 0.0}, {k: 0.5}, outputs={y: 2 * x})
FED_BY_X = wwtp.Model({z: x - z}, {x: 0.0})
H = 0.1
GAINS = {kp: 2.0, ki: 1.5, target: 1.0}
PI = Controller(
    {u: wanted, wanted: kp * e + z, e: target - x},
    {z: z + step * ki * e + u - wanted},
    step=H,
    parameters=GAINS,
)


def test_a_linear_loop_equals_python_controls_sampled_loop():
    run = closed_loop(TANK, PI, 8)
    sampled = control.c2d(control.tf(1, [1, 0.5]), H, "zoh")
    law = 2 + control.tf(1.5 * H, [1, -1], H)
    assert_allclose(run["x"], control.step_response(control.feedback(law * sampled), 8).outputs, atol=1e-8)
    assert_allclose(run["u"], control.step_response(control.feedback(law, sampled), 8).outputs, atol=1e-8)
    assert list(run) == ["x", "u", "d", "wanted", "e", "z"]
    assert run.index[3] == 0.3


def test_limits_are_applied_and_seen_by_the_equations():
    run = closed_loop(TANK, PI, 40, limits={"u": (0, 0.25)})
    assert run["u"].max() == 0.25
    assert run["x"].iloc[-1] == pytest.approx(0.5)
    assert run["wanted"].iloc[-1] == pytest.approx(0.25 + H * 1.5 * 0.5)


def test_the_plants_bounds_are_the_default_limits_and_stop_a_disturbance():
    pump = wwtp.Model({x: -k * x + u + d}, {u: 0.0, d: 0.0}, {k: 0.5}, {x: 9.0}, bounds={u: (0, None)})
    run = closed_loop(pump, PI, 0.3, disturbances={"u": -50.0})
    assert run["u"].iloc[0] == 0
    assert run["x"].iloc[1] == pytest.approx(9 * np.exp(-0.05))
    assert closed_loop(pump, PI, 1, limits={"u": (None, None)})["u"].iloc[0] == -16


def test_signals_of_every_kind_act_at_their_sample():
    jump = pd.Series({0: 0.0, 0.7: 1.0})
    kinds = [jump, lambda t: float(t >= 0.7), (np.arange(301) >= 7) * 1.0]
    runs = [closed_loop(TANK, PI, 30, inputs={"d": kind}) for kind in kinds]
    runs.append(closed_loop(TANK, PI, 30, disturbances={"u": jump}))
    for run in runs[1:]:
        assert_allclose(run[["x", "u"]], runs[0][["x", "u"]], atol=1e-12)
    assert list(runs[0]["d"].iloc[6:8]) == [0, 1]
    assert runs[-1]["u"].iloc[-1] == pytest.approx(0.5 - 1)


def test_a_setting_moves_the_set_point():
    run = closed_loop(TANK, PI, 60, settings={"target": pd.Series({0: 1.0, 30: 3.0})})
    assert_allclose(run.loc[[29.9, 60], "x"], [1, 3], atol=1e-6)


def test_noise_has_its_size_reaches_the_controller_and_depends_on_the_seed_alone():
    def noise(controller, seed):
        run = closed_loop(TANK, controller, 400, measurement_sd={"x": 0.1, "y": 0.3}, seed=seed)
        assert_allclose(run["e"], 1 - run["x_measured"])
        return run[["x_measured", "y_measured"]].to_numpy() - run[["x"]].to_numpy() * [1, 2]

    assert_allclose(noise(PI, 1).std(axis=0), [0.1, 0.3], rtol=0.04)
    assert_allclose(noise(PI, 1), noise(PI.with_values(kp=0.5), 1), atol=1e-12)
    assert np.abs(noise(PI, 1) - noise(PI, 2)).max() > 0.1


def test_a_sum_over_the_past_is_a_convolution():
    law = Controller({e: 1 - x, u: e + past}, step=H, sums={past: (e, lambda n: 0.5 ** np.arange(n))})
    run = closed_loop(TANK, law, 3)
    assert_allclose(run["u"], np.convolve(run["e"], 0.5 ** np.arange(31))[:31])


def test_the_controller_is_given_an_observers_estimate():
    a = np.exp(-0.5 * H)
    update = a * x_hat + 2 * (1 - a) * u + 0.1 * (y - 2 * x_hat)
    observer = Controller({}, {x_hat: update}, step=H, initial={x_hat: y / 2 + 1})
    run = closed_loop(TANK, PI, 3, observer=observer, initial={"x": 4.0})
    assert_allclose(run["x_hat"] - run["x"], (a - 0.2) ** np.arange(31), atol=1e-8)
    assert_allclose(run["e"], 1 - run["x_hat"])


def test_the_ekf_in_the_loop_equals_the_ekf_run_afterwards_and_finds_a_parameter():
    model = TANK.with_unknown("k").with_values(k=0.2, x=0.3)
    options = {"measurement_sd": {"y": 0.05}, "initial_sd": {"k": 0.5}, "process_sd": {"x": 0.01}}
    observer = LoopEKF(model, **options)
    run = closed_loop(
        TANK, PI, 20, inputs={"d": np.sin}, observer=observer, measurement_sd={"y": 0.05}, seed=0
    )
    afterwards = wwtp.observers.ekf(model, run[["u", "d"]].assign(y=run["y_measured"]), **options)
    assert_allclose(run[["x_hat", "k_hat"]], afterwards.states, atol=1e-9)
    assert_allclose(run["e"], 1 - run["x_hat"])
    assert run["k_hat"].iloc[-1] == pytest.approx(0.5, abs=0.02)


def test_the_ekf_in_the_loop_sees_an_input_that_acts_on_its_sensor_at_once():
    plant = wwtp.Model({x: -x + u}, {u: 0.0, d: 0.0}, outputs={y: x + d})
    options = {"measurement_sd": {"y": 0.05}, "process_sd": {"x": 0.1}}
    run = closed_loop(plant, PI, 3, inputs={"d": np.arange(31) % 2}, observer=LoopEKF(plant, **options))
    assert_allclose(run["x_hat"], run["x"], atol=1e-7)


def test_a_prepared_loop_repeats_itself_and_survives_an_unstable_candidate():
    loop = Loop(TANK, PI, 30, measurement_sd={"x": 0.1}, seed=3)
    first = loop.run()
    assert loop.run(np.array([-30.0, 1.5, 1.0])).failed
    assert_array_equal(loop.run().values, first.values)
    other = closed_loop(TANK, PI.with_values(kp=1.0), 30, measurement_sd={"x": 0.1}, seed=3)
    assert_array_equal(loop.run(np.array([1.0, 1.5, 1.0]))["x"], other["x"])


def test_failures_say_what_and_when():
    with pytest.raises(DivergenceError, match=r"x grew without bound.*unstable"):
        closed_loop(TANK, PI.with_values(kp=-5), 10)
    level = wwtp.Model({x: -k * x + u + d}, {u: 0.0, d: 0.0}, {k: 0.0}, {x: 1.0}, bounds={x: (0, None)})
    with pytest.raises(DivergenceError, match="x went negative") as caught:
        closed_loop(level, PI, 10, inputs={"d": -5.0}, limits={"u": (0, 1e-9)})
    assert caught.value.time == pytest.approx(0.2, rel=1e-3)
    with pytest.raises(DivergenceError, match="t = 0: no finite value for u"):
        closed_loop(TANK, Controller({u: sp.sqrt(x - 1)}, step=H, limits={u: (0, 1)}), 1)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: Controller({u: x}, step=0), "step is 0, but must be positive"),
        (lambda: Controller({}, step=H), "no equation"),
        (lambda: Controller({u: "x + 1"}, step=H), "Give a SymPy expression"),
        (lambda: Controller({u: z}, {z: z}, step=H, parameters={z: 1}), "'z' in parameters is taken"),
        (lambda: Controller({u: x}, step=H, limits={u: (1, 0)}), "low < high"),
        (lambda: Controller({u: past}, step=H, sums={past: "e"}), "where weights"),
        (lambda: PI.with_values(Kp=1), "Did you mean 'kp'"),
        (lambda: closed_loop(PI, TANK, 1), "a Model, and then a Controller"),
        (lambda: closed_loop(TANK, Controller({e: x}, step=H), 1), "drives no input"),
        (lambda: closed_loop(TANK, Controller({u: kp * x}, step=H), 1), "uses 'kp'"),
        (lambda: closed_loop(TANK, Controller({u: e, e: u}, step=H), 1), "need one another"),
        (lambda: closed_loop(TANK, Controller({u: x, x: 1}, step=H), 1), "Two signals .* 'x'"),
        (lambda: closed_loop(TANK, PI, -1), "duration is -1"),
        (lambda: closed_loop(TANK, PI, 0.01), "1 to 20,000,000 steps"),
        (lambda: closed_loop(TANK, PI, 1, inputs={"u": 1}), "use disturbances="),
        (lambda: closed_loop(TANK, PI, 1, disturbances={"d": 1}), "Unknown driven input 'd'"),
        (lambda: closed_loop(TANK, PI, 1, settings={"target": [1, 2]}), "for 11 times"),
        (lambda: closed_loop(TANK, PI, 1, measurement_sd={"x": -1}), "cannot be negative"),
        (lambda: closed_loop(TANK, FractionalPID(1), 1), r"its method controller"),
        (lambda: closed_loop(TANK, PI, 1, observer=LoopEKF(TANK, measurement_sd=0.1)), "incomplete"),
        (
            lambda: closed_loop(TANK, PI, 1, observer=LoopEKF(FED_BY_X, measurement_sd={})),
            "not see it change",
        ),
        (lambda: closed_loop(TANK, PI, 1, observer="ekf"), "or a LoopObserver"),
        (lambda: closed_loop(TANK, PI, 1, observer=Controller({x_hat: y}, step=1)), "same step"),
        (lambda: closed_loop(TANK, PI, 1, observer=Controller({"a": y}, step=H)), "estimates nothing"),
    ],
)
def test_bad_input_is_explained(attempt, message):
    with pytest.raises(WwtpError, match=message):
        attempt()


@pytest.mark.slow
def test_an_observer_in_another_time_unit_follows_the_plant():
    def tank(unit, hours):
        rates = {x: k * (u + sp.sin(k * d) - x)}
        return wwtp.Model(rates, {u: 1.0}, {k: hours}, time=d, time_unit=unit, initial_sd={x: 0})

    run = closed_loop(tank("h", 1), PI, 5, observer=LoopEKF(tank("d", 24), measurement_sd={"x": 1}))
    assert_allclose(run["x_hat"], run["x"], atol=1e-6)


@pytest.mark.parametrize(("default", "unit"), [(24.0, "1/h"), (5.0, "1/d")])
def test_a_rate_in_the_observers_time_unit_is_refused(default, unit):
    plant = wwtp.Model({x: u - x}, {u: 1.0}, time_unit="h", units={u: "1/h"})
    model = wwtp.Model({x: u - 24 * x}, {u: default}, time_unit="d", units={u: unit})
    with pytest.raises(WwtpError, match="time unit is h and the observer's is d, and 'u' differs"):
        closed_loop(plant, PI, 1, observer=LoopEKF(model, measurement_sd={"x": 1}))


@pytest.mark.slow
def test_a_controller_derived_in_days_is_refused_for_a_plant_in_hours():
    plant = wwtp.plants.digester(actuated=True)
    controller, plant.time_unit = wwtp.controllers.akar(plant.with_values(), 1.0, check=False), "h"
    with pytest.raises(WwtpError, match="time unit is d, but the plant's is h"):
        closed_loop(plant, controller, 1)
