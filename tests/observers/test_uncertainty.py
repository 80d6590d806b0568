"""Covariance matrices for the prior, the process noise and the sensors."""

import itertools

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy.linalg import block_diag, expm, solve_discrete_are
from scipy.stats import multivariate_normal

import wwtp
from wwtp.controllers import Controller, LoopEKF, closed_loop
from wwtp.observers import ekf, frozen_ekf, hinf, smallest_gamma

x, v, w, y, z, u, k = sp.symbols("x v w y z u k")
STATES, SENSORS = ["x", "v", "w"], ["y", "v", "z"]
A = np.array([[-0.2, 1, 0], [-1, -0.1, 1], [0, 0, -1.5]])
C = np.array([[1.0, 0, 2], [0, 1, 0], [1, -1, 0]])
P = np.array([[2, -0.9, 0.3], [-0.9, 1, 0.2], [0.3, 0.2, 0.5]])
Q = np.array([[0.09, 0.05, -0.02], [0.05, 0.16, 0.06], [-0.02, 0.06, 0.25]])
R = np.array([[0.04, 0.05, -0.03], [0.05, 0.16, 0.02], [-0.03, 0.02, 0.09]])
FULL = {"initial_covariance": P, "process_covariance": Q, "measurement_covariance": R}


def linear(a=A, c=C):
    states = sp.Matrix([x, v, w])
    rates, outputs = sp.Matrix(a) * states + sp.Matrix([0, 0, u]), sp.Matrix(c) * states
    return wwtp.Model(
        dict(zip(states, rates, strict=True)), {u: 0}, {k: 1}, outputs={y: outputs[0], z: outputs[2]}
    )


PLANT = linear()


def labelled(matrix, names):
    return pd.DataFrame(matrix, list(names), list(names))


def record(steps=(0, 0.01, 0.3, 2)):
    """Uneven times, with each pattern of missing readings ten times."""
    random = np.random.default_rng(1)
    gaps = random.permutation(list(itertools.product([False, True], repeat=3)) * 10)
    data = pd.DataFrame(random.normal(size=(80, 3)), np.cumsum(random.choice(steps, 80)), SENSORS)
    return data.mask(gaps)


def van_loan(q, step):
    blocks = expm(np.block([[-A, q], [np.zeros((3, 3)), A.T]]) * step)
    return blocks[3:, 3:].T, blocks[3:, 3:].T @ blocks[:3, 3:]


def kalman(data, p, q, r):
    mean, loglik, rows = np.zeros(3), 0.0, []
    for step, reading in zip(np.diff(data.index, prepend=data.index[0]), data[SENSORS].values, strict=True):
        phi, noise = van_loan(q, step)
        mean, p = phi @ mean, phi @ p @ phi.T + noise
        seen, innovation, nis, s = ~np.isnan(reading), reading - C @ mean, np.nan, C @ p @ C.T + r
        sd, s = np.where(seen, np.sqrt(np.diag(s)), np.nan), s[np.ix_(seen, seen)]
        if seen.any():
            gain = p @ C[seen].T @ np.linalg.inv(s)
            loglik += multivariate_normal.logpdf(innovation[seen], cov=s)
            nis = innovation[seen] @ np.linalg.solve(s, innovation[seen]) / seen.sum()
            mean, p = mean + gain @ innovation[seen], p - gain @ s @ gain.T
        rows.append([*mean, *p.flat, *innovation, *sd, nis])
    return np.array(rows), loglik


def assert_is_kalman(estimate, data, p, q, r):
    expected, loglik = kalman(data, p, q, r)
    forecasts = estimate.innovations[SENSORS], estimate.innovation_sd[SENSORS], estimate.nis
    found = np.column_stack([estimate.states, estimate.covariance.reshape(-1, 9), *forecasts])
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6)
    assert estimate.loglik == pytest.approx(loglik, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("observer", [ekf, lambda *args, **given: hinf(*args, gamma=np.inf, **given)])
@pytest.mark.parametrize(
    ("p", "q"),
    [(P, Q), (np.outer([1, -2, 0.3], [1, -2, 0.3]), np.outer([0.1, 0.7, 0], [0.1, 0.7, 0])), (0 * P, Q)],
    ids=["regular", "singular", "exact start"],
)
def test_with_full_matrices_it_is_the_kalman_filter(observer, p, q):
    data, given = record(), FULL | {"initial_covariance": p, "process_covariance": q}
    assert_is_kalman(observer(PLANT, data, **given, keep_covariance=True), data, p, q, R)


def test_labels_may_come_in_any_order_and_leave_names_to_deviations_and_defaults():
    data = record()
    estimate = ekf(
        PLANT,
        data,
        initial_covariance=labelled(P, STATES).loc[["w", "v"], ["v", "w"]],
        process_covariance=labelled(Q[1::-1, 1::-1], [v, x]),
        process_sd={"w": 0.7},
        measurement_covariance=labelled(R, SENSORS).loc[["v", "y"], ["y", "v"]],
        measurement_sd={"z": 0.5},
        keep_covariance=True,
    )
    p, q, r = block_diag(1, P[1:, 1:]), block_diag(Q[:2, :2], 0.49), block_diag(R[:2, :2], 0.25)
    assert_is_kalman(estimate, data, p, q, r)


def test_an_array_for_the_sensors_follows_the_columns_of_the_data():
    data = record().assign(u=0.0, remark="fine")[["z", "u", "v", "remark", "y"]]
    given = FULL | {"measurement_covariance": R[::-1, ::-1].tolist()}
    assert_is_kalman(ekf(PLANT, data, **given, keep_covariance=True), data, P, Q, R)
    single = ekf(PLANT, data[["y"]], measurement_covariance=0.25)
    pd.testing.assert_frame_equal(single.states, ekf(PLANT, data, measurement_sd={"y": 0.5}).states)


def test_a_run_carries_on_from_its_own_last_covariance():
    data = record(steps=(0.1, 0.4))
    whole = ekf(PLANT, data, **FULL, keep_covariance=True)
    rest = data.iloc[40:].copy()
    rest.iloc[0] = np.nan
    given = FULL | {"initial": whole.states.iloc[40], "initial_covariance": whole.covariance[40]}
    np.testing.assert_allclose(ekf(PLANT, rest, **given).states, whole.states.iloc[40:], atol=1e-6)


def test_the_frozen_filter_solves_the_riccati_equation_of_correlated_noises():
    data = record(steps=[0.25]).fillna(0.0)
    phi, noise = van_loan(Q, 0.25)

    def check(precision):
        given = {"process_covariance": Q, "measurement_covariance": R, "keep_covariance": True}
        p = solve_discrete_are(phi.T, C.T, noise, np.linalg.inv(precision))
        expected = p - p @ C.T @ np.linalg.solve(C @ p @ C.T + R, C @ p)
        np.testing.assert_allclose(frozen_ekf(PLANT, data, **given).covariance[-1], expected, rtol=1e-5)

    check(np.linalg.inv(R))
    data.iloc[::2, 0] = np.nan
    check((np.linalg.inv(R) + block_diag(0, np.linalg.inv(R[1:, 1:]))) / 2)


def test_the_frozen_filter_refuses_a_growing_combination_that_no_noise_reaches():
    plant, data = wwtp.Model({x: -v, v: -x}), record()[["v"]]  # x + v decays, and x - v grows.
    with pytest.raises(wwtp.WwtpError, match="No process noise reaches a combination of x, v"):
        frozen_ekf(plant, data, measurement_sd={"v": 1}, process_covariance=[[1, 1], [1, 1]])
    assert frozen_ekf(plant, data, measurement_sd={"v": 1}, process_covariance=[[1, -1], [-1, 1]]).sd.all(
        axis=None
    )


def test_the_smallest_gamma_is_that_of_the_plant_rotated_to_independent_noises():
    turn = expm(np.array([[0, 0.5, -0.8], [-0.5, 0, 0.3], [0.8, -0.3, 0]]))
    spread, noise, data = np.array([2, 0.2, 1]), np.array([0.1, 0.9, 0.3]), record()[["y", "z"]].iloc[:20]
    p, q = turn * spread**2 @ turn.T, turn * noise**2 @ turn.T
    sensors = {"measurement_covariance": R[::2, ::2]}
    expected = smallest_gamma(
        linear(turn.T @ A @ turn, C @ turn),
        data,
        initial_sd=pd.Series(spread, STATES),
        process_sd=pd.Series(noise, STATES),
        **sensors,
    )
    found = smallest_gamma(PLANT, data, initial_covariance=p, process_covariance=q, **sensors)
    assert found == pytest.approx(expected, rel=2e-3)


@pytest.mark.slow
def test_the_filter_in_a_loop_takes_them_too():
    idle, noise = Controller({u: 0 * x}, step=0.2), dict.fromkeys(SENSORS, 0.3)
    observer = LoopEKF(PLANT, **FULL | {"measurement_covariance": labelled(R, SENSORS).iloc[::-1]})
    run = closed_loop(PLANT, idle, 6, observer=observer, initial={"x": 2}, measurement_sd=noise, seed=0)
    data = run[[f"{name}_measured" for name in SENSORS]].set_axis(SENSORS, axis=1)
    np.testing.assert_allclose(run[["x_hat", "v_hat", "w_hat"]], kalman(data, P, Q, R)[0][:, :3], atol=1e-6)
    with pytest.raises(wwtp.WwtpError, match=r"DataFrame\(matrix, sensors, sensors\)"):
        closed_loop(PLANT, idle, 6, observer=LoopEKF(PLANT, **FULL))


def changed(entries):
    matrix = np.eye(3)
    for place, value in entries.items():
        matrix[place] = value
    return matrix


@pytest.mark.parametrize("units", [[1, 1, 1], [1e-9, 1e-7, 1e8]])
@pytest.mark.parametrize("argument", FULL)
@pytest.mark.parametrize(
    ("matrix", "words"),
    [
        (changed({(1, 1): np.nan}), r"finite: \[v, v\] = nan"),
        (changed({(0, 1): np.inf}), r"finite: .*\[[xy], v\] = inf"),
        (changed({(1, 1): -1}), r"positive \w*definite: \[v, v\] = -1"),
        (changed({(0, 1): 0.5}), r"symmetric: .*\[[xy], v\] = .*\[v, [xy]\] = 0,"),
        (changed({(0, 1): 1.01, (1, 0): 1.01}), r"positive \w*definite: .*\[[xy], v\] = 1.01"),
        (changed({(0, 1): 0.01, (1, 0): 0.01, (1, 1): 0}), r"positive \w*definite: .*\[v, v\] = 0"),
        (
            1.6 * np.eye(3) - 0.6,
            r"positive \w*definite: a combination of [xy], v, [wz] has the variance -0.2",
        ),
    ],
)
def test_what_is_no_covariance_is_refused_by_name_in_any_units(argument, matrix, words, units):
    with pytest.raises(wwtp.WwtpError, match=f"{argument} is not {words}"):
        ekf(PLANT, record(), **FULL | {argument: matrix * np.outer(units, units)})


def test_round_off_and_lopsided_units_are_no_fault():
    direction = np.float32([1e-6, 0.7, 31.3])
    prior = np.outer(direction, direction)
    prior[1, 2] = np.nextafter(prior[1, 2], np.float32(99))
    data = record().iloc[:1] * np.nan
    kept = ekf(PLANT, data, **FULL | {"initial_covariance": prior}, keep_covariance=True).covariance[0]
    np.testing.assert_allclose(kept, prior, rtol=1e-6)
    assert (kept == kept.T).all() and np.linalg.eigvalsh(kept / np.outer(direction, direction))[0] > -1e-14


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"initial_covariance": P[:2]}, r"initial_covariance has the shape \(2, 3\), but must be square"),
        ({"process_covariance": [1, 2, 3]}, r"process_covariance has the shape \(3,\)"),
        ({"measurement_covariance": R[:2, :2]}, r"a row for each of \['y', 'v', 'z'\]"),
        ({"initial_covariance": {"x": 1}}, "initial_covariance is not a matrix of numbers"),
        ({"initial_covariance": labelled(P, STATES).iloc[:2]}, "initial_covariance has the rows"),
        ({"initial_covariance": labelled(P, "xvx")}, "initial_covariance has the rows"),
        ({"process_covariance": labelled([[1]], "k")}, "'k': it is a parameter"),
        ({"measurement_covariance": labelled([[1]], "Y")}, "Did you mean 'y'"),
        ({"measurement_covariance": labelled([[1]], "w")}, "'w' is measured, but the data has no such"),
        ({"measurement_covariance": np.ones((3, 3))}, "measurement_covariance is not positive definite"),
        ({"measurement_covariance": None}, "Give measurement_sd or measurement_covariance"),
        ({"initial_sd": {"v": 1}}, "'v' is in both initial_sd and initial_covariance"),
        ({"process_sd": {"v": 0}}, "'v' is in both process_sd and process_covariance"),
        ({"measurement_sd": {"v": 1}}, "'v' is in both measurement_sd and measurement_covariance"),
    ],
)
def test_mistakes_are_named(changes, words):
    with pytest.raises(wwtp.WwtpError, match=words):
        ekf(PLANT, record(), **FULL | changes)


def test_data_with_no_names_are_blamed_and_not_the_array():
    with pytest.raises(wwtp.WwtpError, match="data is a ndarray"):
        ekf(PLANT, record().to_numpy(), **FULL)


def test_the_soft_sensor_does_not_take_one_as_an_option():
    with pytest.raises(wwtp.WwtpError, match="Unknown option of hinf 'process_covariance'"):
        wwtp.estimate(PLANT, record(), observer="hinf", options={"process_covariance": [1.0]})
