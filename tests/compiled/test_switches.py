"""Models with kinks, jumps and time, against closed forms and against SciPy with events."""

from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy.integrate import quad, solve_ivp

import wwtp
from wwtp._core import numeric
from wwtp.controllers import Controller, LoopObserver, closed_loop
from wwtp.observers import ekf, enkf, hinf

x, y, z, u, k, t = sp.symbols("x y z u k t")


def when(condition, value=1):
    return sp.Piecewise((value, condition), (0, True))


def last(plant, times, inputs=None, **options):
    return wwtp.simulate(plant, times, inputs, **options).iloc[-1]


@pytest.mark.slow
@pytest.mark.parametrize("rows", [2, 8, 1000])
@pytest.mark.parametrize(
    ("dose", "total"),
    [
        (when((t > 31) & (t < 31.01)), 0.01),
        (when(sp.Mod(t, 6) < 0.05), 0.05 * 9),
        (when(sp.frac(t / 6) > 0.99), 0.06 * 8),
        (when(sp.sin(t) > np.cos(0.01)), 0.02 * 8),
        (when((t - 17) ** 2 < 1e-4), 0.02),
        (when(sp.Eq(sp.ceiling(10 * t), 200)), 0.1),
        (sp.floor(t / 20), 20 + 2 * 10),
        (sp.Heaviside(t - 7) - sp.Heaviside(t - 7.1), 0.1),
        (sp.Max(0, 1 - 10 * abs(t - 23)), 0.1),
        (sp.Max(0, t - 4) - 2 * sp.Max(0, t - 4.25) + sp.Max(0, t - 4.5), 0.0625),
        (sp.exp(-(((t - 29) / 0.01) ** 2)), 0.01 * np.pi**0.5),
        (sp.tanh(500 * (t - 11)) - sp.tanh(500 * (t - 11.2)), 0.4),
        (400 * t * sp.exp(-20 * t), 1),
        (400 * sp.Mod(t, 10) * sp.exp(-20 * sp.Mod(t, 10)), 5),
        (2 ** (-(((t - 29) / 0.01) ** 2.0)), 0.01 * (np.pi / np.log(2)) ** 0.5),
        (1e-6 / (1e-6 + (t - 13) ** 2) ** 1.5, 2),
        (when(t > 5, 1e6 * (t - 5) * sp.exp(-1e3 * (t - 5))), 1),
        (when(1 / (t - 5) > 10), 0.1),
        (when(sp.tan(t) > 100), 16 * np.arctan(0.01)),
    ],
    ids=str,
)
def test_a_short_dose_is_given_in_full_whatever_the_grid(dose, total, rows):
    plant = wwtp.Model({x: dose}, time=t)
    assert last(plant, np.linspace(0, 50, rows))["x"] == pytest.approx(total, rel=2e-6)


@pytest.mark.parametrize("role", ["with_input", "with_unknown"])
def test_a_pulse_may_be_timed_by_an_input_or_an_unknown(role):
    plant = wwtp.Model({x: sp.exp(-(((t - k) / 0.02) ** 2))}, parameters={k: 13.0}, time=t)
    assert last(getattr(plant, role)("k"), [0, 24])["x"] == pytest.approx(0.02 * np.pi**0.5, rel=1e-6)


def test_a_fed_batch_has_no_switch_to_slow_it():
    plant = wwtp.Model({x: u, y: u / x * (5 - y) - y / (k + y)}, {u: 1.0}, {k: 1.0}, {x: 1.0})
    assert numeric.system(plant, np.ones(2), 1e-8, clip=False).switches is None


@pytest.mark.slow
def test_a_noisy_relay_has_its_stationary_deviation():
    run = wwtp.simulate(wwtp.Model({x: -4 * sp.sign(x)}), np.arange(3000.0), process_sd={"x": 1}, seed=0)
    assert run["x"].std() == pytest.approx(2**0.5 / 8, rel=0.07)  # Laplace's distribution, exp(-8 |x|).


@pytest.mark.slow
def test_the_sliding_mode_observer_runs_on_a_plant_that_slides():
    plant = wwtp.Model({x: 1 - 3 * sp.Heaviside(x - 2)}, initial={x: 0.0})
    truth = wwtp.simulate(plant, np.linspace(0, 10, 101))
    found = wwtp.observers.sliding_mode(plant, truth, measured="x", gains=[5], width=0.01, initial={"x": 1.0})
    np.testing.assert_allclose(found.states["x"].iloc[40:], 2, atol=0.01)


def test_a_state_may_serve_as_the_clock():
    plant = wwtp.Model(
        {x: when(sp.Mod(y, 6) < 0.05) + sp.exp(-(((y - 29) / 0.01) ** 2)) + when(1 / (y - 7) > 10), y: 1}
    )
    assert last(plant, [0, 50])["x"] == pytest.approx(0.55 + 0.01 * np.pi**0.5, rel=1e-5)


@pytest.mark.parametrize("spill", [sp.Max(0, x - 0.2499), when(x > 0.2499, x - 0.2499)], ids=str)
def test_a_brief_overflow_between_two_rows_is_counted(spill):
    plant = wwtp.Model({x: u, y: spill}, {u: 0.0}, initial_sd={y: 1e-6})  # x = t − t², with its peak at 1/4.
    run = last(plant, [0, 0.93], {"u": [1, 1 - 2 * 0.93]}, between="linear")
    assert run["y"] == pytest.approx(4 / 3 * 1e-6, rel=1e-5)


def test_a_stiff_plant_gets_its_doses():
    plant = wwtp.Model({x: 1e6 * (when(sp.Mod(t, 6) > 5.9) - x), y: x}, time=t)
    assert last(plant, [0, 50])["y"] == pytest.approx(0.8, rel=1e-6)


def test_a_switch_on_a_function_input_is_located():
    plant = wwtp.Model({x: when(u > 0.5)}, {u: 0.0})
    assert last(plant, [0, 3], {"u": np.sin})["x"] == pytest.approx(2 * np.pi / 3, rel=1e-9)


@pytest.mark.parametrize("rows", [2, 41])
@pytest.mark.parametrize(
    "running", [sp.Heaviside(2 - x), when(x / k <= 1), 1 - when(x / (k + x) > 0.5)], ids=str
)
def test_on_off_aeration_holds_its_threshold_with_the_duty_that_meets_the_uptake(running, rows):
    plant = wwtp.Model({x: 5 * (9 - x) * sp.Heaviside(2 - x) - 10, y: running}, {}, {k: 2.0}, {x: 0.5})
    end, reached = last(plant, np.linspace(0, 4, rows)), np.log(6.5 / 5) / 5
    assert end["x"] == pytest.approx(2, abs=1e-7)
    assert end["y"] == pytest.approx(reached + (4 - reached) * 10 / 35, rel=1e-6)


@pytest.mark.parametrize("rows", [2, 500])
def test_the_oxygen_leaves_its_threshold_when_the_blower_cannot_keep_up(rows):
    plant = wwtp.Model({x: 5 * (9 - x) * when(x < 2) - 10 * t}, initial={x: 2.0}, time=t)
    late = 0.5  # Past t = 3.5, where the uptake equals the largest transfer.
    expected = 2 - 2 * late + 0.4 * (1 - np.exp(-5 * late))
    assert last(plant, np.linspace(0, 4, rows))["x"] == pytest.approx(expected, rel=1e-6)


def test_two_tanks_slide_at_once():
    rates = {x: 20 * when(x < 2) - 5 - x, y: 30 * when(y < 1) + x - y - 12, z: when(x < 2) + 10 * when(y < 1)}
    end = last(wwtp.Model(rates, initial={x: 2.0, y: 1.0}), [0, 3])
    np.testing.assert_allclose(end[["x", "y", "z"]], [2, 1, 3 * (7 / 20 + 10 * 11 / 30)], rtol=1e-6)


@pytest.mark.slow
def test_a_state_slides_along_a_set_point_that_moves_and_jumps():
    plant = wwtp.Model({x: 3 * sp.sign(u - x), y: x}, {u: 0.0})
    end = last(plant, [0, 4], {"u": lambda time: np.sin(time) + 10 * (time > 3)})
    assert end["x"] == pytest.approx(np.sin(3) + 3, rel=1e-5)
    assert end["y"] == pytest.approx(1 - np.cos(3) + np.sin(3) + 1.5, rel=1e-5)


def test_a_state_slides_on_a_curved_surface():
    push = sp.sign(1 - x**2 - y**2)
    end = last(wwtp.Model({x: push * x - y, y: push * y + x}, initial={x: 0.5}), [0, 100])
    np.testing.assert_allclose(end, [np.cos(100), np.sin(100)], atol=1e-5)


def test_blowers_that_are_staged_by_a_floor_settle_between_two_stages():
    plant = wwtp.Model({x: sp.floor(6 - x) - 2.25, y: sp.floor(6 - x)}, initial={x: 0.5})
    run = wwtp.simulate(plant, [0, 10, 20])
    assert run["x"].iloc[-1] == pytest.approx(3, rel=1e-7)
    assert run["y"].diff().iloc[-1] == pytest.approx(22.5, rel=1e-7)


def test_a_relay_behind_a_lagging_probe_rings_down_to_its_threshold():
    plant = wwtp.Model({x: 5 * (9 - x) * when(y < 2) - 10, y: 60 * (x - y)}, initial={x: 0.5, y: 0.5})
    assert last(plant, [0, 3])["x"] == pytest.approx(2, abs=0.01)


def test_a_zero_order_reaction_stops_when_its_substrate_is_gone():
    plant = wwtp.Model({x: -when(x > 0, 2), y: when(x > 0, 2)}, initial={x: 3.0}, bounds={x: (0, None)})
    np.testing.assert_allclose(last(plant, [0, 1, 10]), [0, 3], atol=1e-7)


def test_a_branch_with_no_value_beyond_its_switch_can_be_left():
    plant = wwtp.Model({x: -1 - when(x > 1, sp.sqrt(x - 1))}, initial={x: 2.0})
    reached = quad(lambda level: 1 / (1 + level**0.5), 0, 1)[0]
    assert last(plant, [0, 3])["x"] == pytest.approx(1 - (3 - reached), rel=1e-6)


def test_a_switch_that_rests_on_its_surface_keeps_the_value_written_for_it():
    rates = {x: when(u > 0), y: when(u >= 0) + sp.Heaviside(u), z: when(z > 0)}
    np.testing.assert_allclose(last(wwtp.Model(rates, {u: 0.0}), [0, 2])[["x", "y", "z"]], [0, 3, 0])


def random_plant(seed):
    """Three states, each with a kink, a jump at another's threshold, a timer and a daily load.

    A jump feeds only later states, so that nothing slides and SciPy can follow it.
    """
    draw, states = np.random.default_rng(seed), [x, y, z]
    rates, surfaces, timers = {}, [], []
    for i, state in enumerate(states):
        a, b, period, width, corner, level = draw.uniform([0.5, 1, 2, 0.01, 0, 0], [2, 3, 5, 0.2, 1, 1])
        kink = [sp.Max(0, state - corner), abs(state - corner) / 4, sp.Min(state, corner)][draw.integers(3)]
        rates[state] = b * sp.sin(a * t + i) - state - kink + when(sp.Mod(t, period) < width, 10)
        surfaces.append(state - corner)
        timers += [*np.arange(0, 20, period), *np.arange(width, 20, period)]
        if i:
            above = states[i - 1] - level
            rates[state] += [sp.sign(above), sp.Heaviside(above), when(above < 0, -state)][draw.integers(3)]
            surfaces.append(above)
    return (
        wwtp.Model(rates, initial=dict(zip(states, draw.uniform(0, 1, 3), strict=True)), time=t),
        surfaces,
        timers,
    )


def with_events(plant, surfaces, timers, start):
    """SciPy, restarted at each timer and a moment after each event."""
    rates = sp.lambdify([t, [x, y, z]], list(plant.rates.values()), "math")
    events = [sp.lambdify([t, [x, y, z]], each) for each in surfaces]
    for event in events:
        event.terminal = True
    state, nudge = np.array(start), 1e-10
    for now, end in pairwise(sorted({*timers, 20.0})):
        while now < end - 2 * nudge:
            state = state + nudge * np.array(rates(now + nudge, state))
            span = now + nudge, end - nudge / 100
            piece = solve_ivp(
                rates, span, state, "DOP853", events=events, rtol=1e-11, atol=1e-12, max_step=0.1
            )
            now, state = piece.t[-1], piece.y[:, -1]
    return state


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_random_models_with_kinks_jumps_and_timers_agree_with_scipy(seed):
    plant, surfaces, timers = random_plant(seed)
    expected = with_events(plant, surfaces, timers, list(plant.initial.values()))
    for times in ([0, 20], np.linspace(0, 20, 314)):
        np.testing.assert_allclose(last(plant, times)[["x", "y", "z"]], expected, atol=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_random_models_that_slide_agree_with_scipy_on_steep_smooth_switches(seed):
    draw, states = np.random.default_rng(seed), sp.Matrix([x, y, z])
    loads = sp.Matrix([2 * sp.sin(a * t + i) for i, a in enumerate(draw.uniform(0.5, 2, 3))])
    free = sp.Matrix(draw.normal(0, 0.4, (3, 3)) - np.eye(3)) * states + loads
    surfaces = (
        sp.Matrix(np.eye(3) + draw.normal(0, 0.15, (3, 3))) * states + sp.Matrix([y**2, sp.cos(t), 1]) / 5
    )
    pushes = sp.Matrix(np.diag(draw.uniform(0.5, 2, 3)) + draw.normal(0, 0.1, (3, 3)))
    sharp, steep = (
        free - pushes * surfaces.applyfunc(each) for each in (sp.sign, lambda g: sp.tanh(g / 1e-6))
    )
    rates, jacobian = (sp.lambdify([t, [x, y, z]], each) for each in (list(steep), steep.jacobian(states)))
    expected = solve_ivp(rates, [0, 12], [1, 1, 1], "LSODA", jac=jacobian, rtol=1e-10, atol=1e-11).y[:, -1]
    plant = wwtp.Model(dict(zip(states, sharp, strict=True)), initial=dict.fromkeys(states, 1), time=t)
    for times in ([0, 12], np.linspace(0, 12, 271)):
        np.testing.assert_allclose(last(plant, times)[["x", "y", "z"]], expected, atol=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_covariance_of_random_models_follows_their_sensitivity_to_the_start(seed):
    plant = random_plant(seed)[0]
    start, end = np.array(list(plant.initial.values())), 3.0

    def flow(point):
        return last(plant, [0, end], initial=dict(zip("xyz", point, strict=True)), rtol=1e-12).to_numpy()[:3]

    transition = np.transpose([(flow(start + d) - flow(start - d)) / 2e-5 for d in 1e-5 * np.eye(3)])
    blank = pd.DataFrame({"x": np.nan}, index=[0, 1, end])
    found = ekf(
        plant, blank, measurement_sd={"x": 1}, initial_sd=dict.fromkeys("xyz", 1), keep_covariance=True
    )
    expected = transition @ transition.T
    np.testing.assert_allclose(found.covariance[-1], expected, atol=1e-3 * np.abs(expected).max())


def test_a_jump_in_speed_stretches_the_deviation_by_the_ratio_of_the_speeds():
    plant = wwtp.Model({x: sp.Piecewise((1, x < 4), (7, True))}, initial={x: 1.0})
    found = ekf(plant, pd.DataFrame({"x": np.nan}, [0, 2, 5]), measurement_sd={"x": 1}, initial_sd={"x": 0.1})
    np.testing.assert_allclose(found.sd["x"], [0.1, 0.1, 0.7], rtol=1e-6)


def test_on_a_sliding_surface_the_doubt_moves_from_the_oxygen_to_the_blower_s_hours():
    rates = {x: 5 * (9 - x) * when(x < 2) - k, y: when(x < 2), k: 0}
    plant = wwtp.Model(rates, initial={x: 2.0, k: 10.0})
    blank = pd.DataFrame({"x": np.nan}, [0, 1, 7])
    sd = ekf(plant, blank, measurement_sd={"x": 1}, initial_sd={"x": 0, "y": 0, "k": 1}).sd.iloc[-1]
    np.testing.assert_allclose(sd, [0, 7 / 35, 1], atol=1e-5)


@pytest.mark.slow
def test_the_soft_sensor_finds_an_uptake_from_a_timed_blower():
    plant = wwtp.Model({x: 6 * (9 - x) * when(sp.Mod(t, 1) < 0.7) - k}, {}, {k: 12.0}, {x: 5.0}, time=t)
    data = wwtp.measure(plant, wwtp.simulate(plant, np.arange(0, 48, 0.13)), {"x": 0.05}, seed=0)
    guess = plant.with_values(k=8.0)
    for smooth in (False, True):
        found = wwtp.estimate(guess, data[["x"]], unknown=["k"], smooth=smooth)
        assert found.states["k"].iloc[200:].mean() == pytest.approx(12, rel=0.01)


def test_a_timer_ends_a_slide():
    running = when((x < 2) & (sp.Mod(t, 2) < 1))
    run = wwtp.simulate(wwtp.Model({x: 9 * running - 1, y: running}, initial={x: 2.0}, time=t), [0, 1.5, 5])
    np.testing.assert_allclose(run[["x", "y"]], [[2, 0], [1.5, 1 / 9], [2, 5 / 9]], atol=1e-7)


def test_a_slide_outlasts_a_branch_that_loses_its_value():
    plant = wwtp.Model({x: 3 * when(x < 2) - 1, y: -1, z: when(y > 0, sp.sqrt(y))}, initial={x: 2.0, y: 1.0})
    np.testing.assert_allclose(last(plant, [0, 3]), [2, -2, 2 / 3], rtol=1e-6)
    found = ekf(plant, pd.DataFrame({"x": np.nan}, [0, 3]), measurement_sd={"x": 1})
    np.testing.assert_allclose(found.states.iloc[-1], [2, -2, 2 / 3], rtol=1e-6)


@pytest.mark.slow
def test_a_kink_that_is_reached_to_within_round_off_is_passed():
    # The step that ends at x's kink leaves z on the edge of its own, for some of these starts.
    rates = {x: -x, z: -z, y: sp.Max(x - 600, 0) + sp.Max(z - 600, 0)}
    plant = wwtp.Model(rates, initial={x: 601, z: 601, y: 0})
    for offset in 1e-13 * np.arange(200):
        area = last(plant, [0, 0.01], initial={"z": 601 + offset}, rtol=1e-13)["y"]
        assert area == pytest.approx(2 * (1 - 600 * np.log(601 / 600)), rel=1e-8)


RELAY = wwtp.Model({x: k * sp.sign(1 - x) + u}, {u: 0.0}, {k: 1.0}, {x: 0.777})


@pytest.mark.slow
@pytest.mark.parametrize("speed", [1, 30])
@pytest.mark.parametrize(
    "method",
    [ekf, partial(hinf, gamma=2), enkf, partial(wwtp.estimate, tune=False, smooth=True)],
    ids=["ekf", "hinf", "enkf", "smoother"],
)
def test_readings_move_an_estimate_off_the_surface_on_which_it_slides(method, speed):
    data = pd.DataFrame({"x": [1.0] * 10 + [0.4] * 10}, np.arange(20) / 2)
    data += np.random.default_rng(0).normal(0, 0.005, data.shape)
    found = method(RELAY.with_values(k=speed), data, measurement_sd={"x": 0.02}, process_sd={"x": 1})
    np.testing.assert_allclose(found.states["x"].iloc[-5:], 0.4, atol=0.03)
    assert found.sd["x"].min() > 0.01


@pytest.mark.slow
def test_in_a_loop_the_observer_sees_that_the_relay_has_failed():
    observer = LoopObserver(RELAY, measurement_sd={"x": 0.02}, process_sd={"x": 1})
    run = closed_loop(RELAY.with_values(k=0), Controller({u: 0.4 - x}, step=0.5), 10, observer=observer)
    assert run["x"].iloc[-1] == pytest.approx(0.4, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("step", [0.01, 0.1, 0.5])
def test_with_no_readings_a_noisy_relay_has_the_standard_deviation_of_laplace_s_distribution(step):
    blank = pd.DataFrame({"x": np.nan}, np.arange(0, 10, step))
    found = ekf(RELAY, blank, measurement_sd={"x": 1}, process_sd={"x": 1})
    assert found.sd["x"].iloc[-1] == pytest.approx(0.5**0.5, rel=0.06)


@pytest.mark.slow
def test_an_uptake_that_outgrows_the_blower_is_found_though_the_oxygen_has_no_noise_of_its_own():
    plant = wwtp.Model({x: 5 * (9 - x) * when(x < 2) - k, y: when(x < 2), k: 0}, initial={x: 2.0, k: 10.0})
    data = pd.DataFrame({"x": [2.0] * 200 + [1.0] * 400}, np.arange(600) / 10)
    found = ekf(plant, data, measurement_sd={"x": 0.05}, process_sd={"k": 3})
    np.testing.assert_allclose(found.states[["x", "k"]].iloc[-1], [1, 5 * (9 - 1)], rtol=1e-3)


@pytest.mark.slow
def test_noise_on_a_sliding_oxygen_reaches_the_blower_s_hours_once():
    plant = wwtp.Model({x: 5 * (9 - x) * when(x < 2) - k, y: when(x < 2), k: 0}, initial={x: 2.0, k: 10.0})
    noise = {"initial_sd": dict.fromkeys("xyk", 0), "process_sd": {"x": 0.1}, "measurement_sd": {"x": 1}}
    found = ekf(plant, pd.DataFrame({"x": np.nan}, np.arange(10001) / 100), **noise)
    assert found.sd["y"].iloc[-1] == pytest.approx(0.1 * 100**0.5 / 35, rel=0.02)
