"""Plants large enough for the sparse steps and for BLAS."""

import functools

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_discrete_are

import wwtp
from wwtp.observers import ekf, frozen_ekf
from wwtp.observers._kalman.ekf import METHOD
from wwtp.observers._run import filter_run
from wwtp.observers._smoother import Smoother
from wwtp.observers._uncertainty import Uncertainty

X, (k, feed, total) = sp.symbols("x1:41"), sp.symbols("k feed total")
R = np.array([[0.01, 0.004], [0.004, 0.04]])
EVEN, UNEVEN = [0.08], [0, 0.003, 0.08, 0.3, 0.6, 50]


@functools.cache
def linear(kind):
    """A ring of 40 tanks, of which two have the rate k, or 17 states that all act on each other."""
    if kind == "dense":
        a = np.random.default_rng(0).normal(size=(17, 17)).round(2) / 4 - 1.5 * np.eye(17)
        rates = dict(zip(X[:17], sp.Matrix(a) @ sp.Matrix(X[:17]), strict=True))
        rates[X[5]] -= k * X[5]
    else:
        rates = {x: (k if i in (5, 17) else 1 + i % 3) * (0.9 * X[i - 1] - x) for i, x in enumerate(X)}
    outputs = {total: X[4] + 2 * X[15]}
    return wwtp.Model(rates, parameters={k: 1}, initial=dict.fromkeys(rates, 1.0), outputs=outputs)


@functools.cache
def matrices(kind, speed=1):
    a, c = linear(kind).jacobian().subs(k, speed), linear(kind).jacobian(["x3", "total"])
    return np.array(a, dtype=float), np.array(c, dtype=float)


def van_loan(a, q, step):
    """Over a long step its exponential would overflow, so a short one is doubled."""
    n, doublings = len(a), int(np.log2(1 + step * np.abs(a).max()))
    blocks = expm(np.block([[-a, q], [0 * q, a.T]]) * step / 2**doublings)
    phi = blocks[n:, n:].T
    noise = phi @ blocks[:n, n:]
    for _ in range(doublings):
        phi, noise = phi @ phi, phi @ noise @ phi.T + noise
    return phi, noise


def kalman(a, c, p, q, r, data):
    """Each row's mean and covariance, filtered and then smoothed.

    The smoother is the filter on a state that keeps a copy of itself from the row in question.
    """
    n, mean, filtered = len(a), np.ones(len(a)), []
    steps = np.diff(data.index, prepend=data.index[0]).round(9)
    discrete = {step: van_loan(a, q, step) for step in set(steps)}
    means, covariances, cross = np.empty((0, n)), np.empty((0, n, n)), np.empty((0, n, n))
    for step, reading in zip(steps, data.to_numpy(), strict=True):
        (phi, noise), seen = discrete[step], ~np.isnan(reading)
        mean, p = phi @ mean, phi @ p @ phi.T + noise
        means, covariances, cross = np.r_[means, [mean]], np.r_[covariances, [p]], np.r_[cross @ phi.T, [p]]
        h = c[seen]
        gains = cross @ h.T @ np.linalg.inv(h @ p @ h.T + r[np.ix_(seen, seen)])
        means = means + gains @ (reading[seen] - h @ mean)
        covariances, cross = covariances - gains @ h @ cross.transpose(0, 2, 1), cross - gains @ h @ p
        mean, p = means[-1], covariances[-1]
        filtered.append((mean, p))
    return tuple(map(np.array, zip(*filtered, strict=True))), (means, covariances)


def record(steps, rows=25):
    random = np.random.default_rng(1)
    times = np.cumsum(random.permutation(np.resize(steps, rows)))
    data = pd.DataFrame(random.normal([1, 3], 0.3, (rows, 2)), times, ["x3", "total"])
    return data.mask(random.random(data.shape) < 0.3)


def noises(name, n):
    """The prior's covariance and the process noise."""
    mixing, none = np.random.default_rng(2).normal(size=(n, 3)), np.zeros((n, n))
    return {
        "independent": (np.eye(n), np.diag(np.linspace(0.01, 0.2, n))),
        "correlated": (np.eye(n) + 0.5, mixing @ mixing.T / 10),
        "no process noise": (np.eye(n), none),
        "one state known": (np.diag(np.arange(n) != 2) * 1.0, np.diag(np.arange(n) != 2) * 0.1),
        "all known": (none, np.diag(np.arange(n) == 0) * 0.1),
    }[name]


def assert_agree(mean, p, expected_mean, expected_p, tolerance):
    """In units of the deviations, but for those that are down among the round-off."""
    sd = np.sqrt(np.diagonal(expected_p, axis1=1, axis2=2).clip(0)) + 1e-5
    assert (np.abs(mean - expected_mean) / (sd + np.abs(expected_mean))).max() < tolerance
    assert (np.abs(p - expected_p) / sd[:, :, None] / sd[:, None, :]).max() < tolerance


def assert_semidefinite(p):
    assert (p == p.transpose(0, 2, 1)).all()
    sd = np.sqrt(np.diagonal(p, axis1=1, axis2=2)) + 1e-150
    assert np.linalg.eigvalsh(p / sd[:, :, None] / sd[:, None, :]).min() > -1e-9


@pytest.mark.slow
@pytest.mark.parametrize(
    "noise", ["independent", "correlated", "no process noise", "one state known", "all known"]
)
@pytest.mark.parametrize("steps", [EVEN, UNEVEN], ids=["even", "uneven"])
@pytest.mark.parametrize(("kind", "speed"), [("ring", 1), ("ring", 1e4), ("dense", 1), ("dense", 1e4)])
def test_on_a_linear_plant_it_is_the_kalman_filter(kind, speed, steps, noise):
    plant, data = linear(kind).with_values(k=speed), record(steps)
    p, q = noises(noise, len(plant.states))
    covariances = {"initial_covariance": p, "process_covariance": q, "measurement_covariance": R}
    found = ekf(plant, data, keep_covariance=True, **covariances)
    assert_agree(
        found.states.to_numpy(), found.covariance, *kalman(*matrices(kind, speed), p, q, R, data)[0], 2e-6
    )
    assert_semidefinite(found.covariance)


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["correlated", "no process noise", "all known"])
@pytest.mark.parametrize(("kind", "speed"), [("ring", 1), ("ring", 1e4), ("dense", 1)])
def test_on_a_linear_plant_the_smoother_is_exact(kind, speed, noise):
    plant, data, r = linear(kind).with_values(k=speed), record(UNEVEN), np.diag(R.diagonal())
    p, q = noises(noise, len(plant.states))
    run = filter_run(METHOD, plant, data, None, Uncertainty(None, None, None, p, q, r), "hold")
    kept = run.history(len(data), smoothing=True)
    run.check(*run.advance(0, len(data), kept))
    Smoother(run).smooth(0, kept)
    assert_agree(run.rows.states, kept.p, *kalman(*matrices(kind, speed), p, q, r, data)[1], 2e-6)


def test_noise_that_reaches_a_state_only_through_four_others():
    plant, (p, q) = linear("ring"), noises("all known", 40)
    options = {"initial_covariance": p, "process_covariance": q, "measurement_sd": {}}
    found = ekf(plant, pd.DataFrame(index=[0, 0.1]), **options).sd.iloc[-1, :5]
    np.testing.assert_allclose(found**2, van_loan(matrices("ring")[0], q, 0.1)[1].diagonal()[:5], rtol=1e-6)


@pytest.mark.slow
def test_the_frozen_filter_solves_the_algebraic_riccati_equation():
    plant, q = linear("ring"), noises("independent", 40)[1]
    (a, c), data = matrices("ring"), record(EVEN, 3).fillna(1.0)
    phi, noise = van_loan(a, q, EVEN[0])
    p = solve_discrete_are(phi.T, c.T, (noise + noise.T) / 2, R)
    found = frozen_ekf(plant, data, process_covariance=q, measurement_covariance=R)
    np.testing.assert_allclose(found.innovation_sd.iloc[-1] ** 2, np.diag(c @ p @ c.T + R), rtol=1e-6)


@functools.cache
def chain():
    rates = {x: 2 * (above - x) - k * x / (1 + x) for above, x in zip([feed, *X], X, strict=False)}
    return wwtp.Model(rates, {feed: 2}, {k: 0.5}, dict.fromkeys(X, 1.0))


@pytest.mark.slow
@pytest.mark.parametrize(("uptake", "steps"), [(0.5, [1 / 12] * 12), (0.5, [0.01, 0.5, 6]), (30, [0.1, 1])])
def test_a_nonlinear_chain_follows_its_differential_equations(uptake, steps):
    """The filter holds A constant until its change, times the time, reaches 1e-3."""
    n, times = len(X), np.cumsum([0, *steps])
    readings = np.random.default_rng(0).normal(1, 0.1, len(times))

    def rates(_, joint):
        x, p = joint[:n], joint[n:].reshape(n, n)
        spread = (2 * np.eye(n, k=-1) - np.diag(2 + uptake / (1 + x) ** 2)) @ p
        f = 2 * (np.r_[2, x[:-1]] - x) - uptake * x / (1 + x)
        return np.r_[f, (spread + spread.T + 0.01 * np.eye(n)).ravel()]

    x, p, expected = np.ones(n), 0.04 * np.eye(n), []
    for step, reading in zip([0, *steps], readings, strict=True):
        joint = solve_ivp(rates, (0, step), np.r_[x, p.ravel()], "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
        x, p = joint[:n], joint[n:].reshape(n, n)
        gain = p[9] / (p[9, 9] + 0.1**2)
        x, p = x + gain * (reading - x[9]), p - np.outer(gain, p[9])
        expected.append((x, p))
    plant, data = chain().with_values(k=uptake), pd.DataFrame({"x10": readings}, times)
    noise = {"initial_sd": dict.fromkeys(X, 0.2), "process_sd": dict.fromkeys(X, 0.1)}
    found = ekf(plant, data, measurement_sd={"x10": 0.1}, keep_covariance=True, **noise)
    assert_agree(found.states.to_numpy(), found.covariance, *map(np.array, zip(*expected, strict=True)), 5e-4)


@pytest.mark.slow
def test_the_covariance_stays_semidefinite_with_nearly_perfect_sensors_and_little_noise():
    plant, sensors = chain(), {"x20": 1e-6, "x40": 1e-6}
    data = wwtp.measure(plant, wwtp.simulate(plant, np.arange(2000) / 12), sensors, seed=0)
    noise = {"initial_sd": dict.fromkeys(X, 1e-3), "process_sd": {"x1": 1e-4}}
    assert_semidefinite(ekf(plant, data, measurement_sd=sensors, keep_covariance=True, **noise).covariance)


def test_a_run_that_failed_leaves_nothing_behind():
    plant, data = chain(), pd.DataFrame({"x10": 1.0}, [0, 0.2, 0.4])
    run = filter_run(METHOD, plant, data, None, Uncertainty(None, {"x1": 0.1}, {"x10": 0.1}), "hold")
    run.attempt()
    expected = run.shared.p.copy()
    run.steps.sparse.lag[0] = 0.1  # As when the integrator gives up between two rows.
    run.attempt()
    assert (run.shared.p == expected).all()


@pytest.mark.slow
def test_states_that_take_no_part_change_nothing_at_a_switch():
    """The oxygen meets the aerator's threshold and slides along it. The air used then follows the demand."""
    oxygen, demand, air = sp.symbols("oxygen demand air")
    on = sp.Piecewise((3, oxygen < 2), (0, True))
    rates = {oxygen: on - demand, demand: 1 - demand, air: on - air}
    idle = {x: -x for x in X[:20]}
    options = {"measurement_sd": {air: 0.1}, "process_sd": {demand: 0.2}, "keep_covariance": True}
    data = pd.DataFrame({"air": [0, 0.7, 1.4, 1.3, 1.2]}, [0, 0.3, 1, 1.5, 3])
    small, large = (
        ekf(wwtp.Model(each, initial={oxygen: 1, demand: 1.5}), data, **options)
        for each in (rates, rates | idle)
    )
    assert small.states["oxygen"].iloc[-1] == pytest.approx(2)
    found = large.states.to_numpy()[:, :3], large.covariance[:, :3, :3]
    assert_agree(*found, small.states.to_numpy(), small.covariance, 1e-5)
