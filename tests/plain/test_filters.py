from functools import partial

import numpy as np
import pytest

import wwtp
from wwtp import observers
from wwtp.plain import covariance, ensemble, frozen_kalman, hinf, kalman, robust_kalman, unscented


def extended(p, readings):
    return kalman.kalman_filter(p.x, p.P, p.times, readings, p.f, p.jacobian, p.h, p.h_jacobian, p.Q, p.R)


def by_points(p, readings):
    return unscented.unscented_filter(p.x, p.P, p.times, readings, unscented.flow(p.f), p.h, p.Q, p.R)


def by_members(update, p, readings, members=4000):
    move, random = unscented.flow(p.f), np.random.default_rng(0)
    return ensemble.ensemble_filter(p.x, p.P, p.times, readings, move, p.h, p.Q, p.R, members, update, random)


def guarded(p, readings, limit=np.inf, g=0):
    predict = partial(kalman.predict, f=p.f, jacobian=p.jacobian)
    return robust_kalman.guarded_filter(
        p.x, p.P, p.times, readings, predict, p.h, p.h_jacobian, p.Q, p.R, limit, g
    )


# Each with its twin in the library, and the share of a standard deviation by which it may be off.
FILTERS = {
    "extended": (extended, observers.ekf, 0.01),
    "guards off": (lambda p, readings: guarded(p, readings)[:2], observers.ekf, 0.01),
    "unscented": (by_points, observers.ukf, 0.02),
    "perturbed": (
        partial(by_members, ensemble.perturbed_update),
        partial(observers.enkf, members=4000),
        0.15,
    ),
    "square root": (
        partial(by_members, ensemble.square_root_update),
        partial(observers.enkf, members=4000),
        0.15,
    ),
}


def with_gaps(reactor):
    data = reactor.data.copy()
    data.iloc[5:30, 1] = data.iloc[20:40, 2] = np.nan
    return data


@pytest.mark.slow
@pytest.mark.parametrize("name", FILTERS)
def test_a_filter_matches_the_library_with_curved_sensors_full_covariances_and_gaps(name, reactor):
    (plain, compiled, share), data = FILTERS[name], with_gaps(reactor)
    estimates, sd = plain(reactor, data[["acidity", "colour"]])
    expected = compiled(reactor.model, data, **reactor.told)
    assert (abs(estimates - expected.states) < share * expected.sd).all(axis=None)
    np.testing.assert_allclose(sd, expected.sd, rtol=share)


@pytest.mark.slow
@pytest.mark.parametrize("name", FILTERS)
def test_on_a_linear_plant_a_filter_gives_the_exact_posterior(name, spring):
    sampled = name in ("perturbed", "square root")
    estimates, sd = FILTERS[name][0](spring, spring.readings, **{"members": 100_000} if sampled else {})
    share = 0.03 if sampled else 1e-6
    assert (abs(estimates[-1] - spring.mean) < share * spring.sd).all()
    np.testing.assert_allclose(sd[-1], spring.sd, rtol=share)


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize(
    "change",
    [
        {"times": [2, 3, 2.5, 4]},
        {"times": [2, 3, 4]},
        {"times": [2, np.nan, 3, 4]},
        {"readings": np.full((4, 2), np.inf)},
        {"Q": [0.1, 0.1]},
        {"R": [0.1, 0.1]},
        {"h": lambda x: np.nan * x},
        {"f": lambda t, x: np.nan * x},
    ],
    ids="".join,
)
def test_a_filter_refuses_what_it_would_get_wrong(name, change, spring):
    faulty = type(spring)(**vars(spring) | change)
    with pytest.raises((ValueError, IndexError)):
        FILTERS[name][0](faulty, faulty.readings)


def test_lists_and_a_flat_record_serve_for_one_sensor():
    """The mean of n readings of a constant, with the prior as one more."""
    model = lambda t, x: [0], lambda t, x: [[0]], lambda x: x[0], lambda x: [1]
    estimates, sd = kalman.kalman_filter([0], [[4]], [0, 1, 2], [4, 5, 3], *model, [[0]], [[4]])
    np.testing.assert_allclose([estimates[:, 0], sd[:, 0] ** -2], [[2, 3, 3], [0.5, 0.75, 1]])


def test_the_unscented_transform_has_the_moments_of_a_squared_gaussian():
    mean, variance, cross = unscented.unscented_transform(lambda x: x**2, [3.0], [[0.25]])
    np.testing.assert_allclose([mean.item(), variance.item(), cross.item()], [9.25, 9 + 2 / 16, 1.5])


def test_points_follow_a_model_with_a_constant_rate():
    moved = unscented.flow(lambda t, x: [x[1], 0])(np.array([[0.0, 1], [2, 3]]), 1, 3)
    np.testing.assert_allclose(moved, [[4, 7], [2, 3]])


def test_the_square_root_takes_a_singular_covariance_and_no_indefinite_one():
    np.testing.assert_allclose(covariance.square_root([[2, 2], [2, 2]]), np.ones((2, 2)), atol=1e-7)
    with pytest.raises(ValueError, match="negative eigenvalue"):
        covariance.square_root([[1, 2], [2, 1]])


def test_the_frozen_filter_matches_the_library(reactor):
    p, told = reactor, {key: value for key, value in reactor.told.items() if key != "initial_covariance"}
    found = frozen_kalman.frozen_filter(
        p.x, p.times, p.readings, p.f, p.jacobian, p.h, p.h_jacobian, p.Q, p.R
    )
    np.testing.assert_allclose(found, observers.frozen_ekf(p.model, p.data, **told).states, rtol=1e-5)


def test_a_stiff_step_and_a_random_walk_have_their_closed_forms():
    rates = np.array([0.1, 2000])
    F, Qd = frozen_kalman.discretise(np.diag(-rates), np.ones((2, 2)), 1.0)
    sums = rates[:, None] + rates
    np.testing.assert_allclose([F, Qd], [np.diag(np.exp(-rates)), -np.expm1(-sums) / sums], atol=1e-12)
    golden = frozen_kalman.steady_covariance([[0]], [[1]], [[2]], [[1]], 0.5)
    assert golden.item() == pytest.approx((1 + 5**0.5) / 2)


def test_the_hinf_filter_matches_the_library_and_fails_below_its_limit(reactor):
    p, data = reactor, with_gaps(reactor)
    limit = observers.smallest_gamma(p.model, data, **p.told)
    model = p.f, p.jacobian, p.h, p.h_jacobian, p.Q, p.R, np.eye(2)
    run = partial(hinf.hinf_filter, p.x, p.P, p.times, data[["acidity", "colour"]], *model)
    expected = observers.hinf(p.model, data, gamma=1.3 * limit, **p.told)
    assert (abs(run(1.3 * limit) - expected.states) < 0.01 * expected.sd).all(axis=None)
    assert (abs(run(np.inf) - expected.states) > 0.03 * expected.sd).any(axis=None)
    with pytest.raises(ArithmeticError, match="blows up"):
        run(0.9 * limit)


def test_the_steady_hinf_filter_of_one_state_has_its_closed_form():
    """For dx/dt = −a x + w and y = x + v, the limit is (a²/q + 1/r)^(−1/2)."""
    A, C, Q, Rc, Z = np.reshape([-2.0, 1, 3, 0.5, 1], (5, 1, 1))
    assert hinf.gamma_limit(A, C, Q, Rc, Z) == pytest.approx((4 / 3 + 2) ** -0.5, rel=1e-6)
    assert hinf.steady_state(A, C, Q, Rc, Z, 1).item() == pytest.approx(7**0.5 - 2)  # P² + 4P = 3
    assert hinf.white_noise_error(C, A, C, Q, Rc) == pytest.approx((3.5 / 6) ** 0.5)
    with pytest.raises(ValueError, match="Widen"):
        hinf.gamma_limit(A, C, Q, Rc, Z, high=0.1)


def test_the_worst_case_takes_correlated_noise(spring):
    K, Q, omega = 0.5 * spring.C.T, spring.P, np.array([0.3, 1.4, 5])
    gains, peak, _ = hinf.worst_case(K, spring.A, spring.C, Q, spring.R, omega)
    resolvents = [np.linalg.inv(1j * w * np.eye(2) - spring.A + K @ spring.C) for w in omega]
    expected = [np.linalg.eigvalsh(F @ (Q + K @ spring.R @ K.T) @ F.conj().T)[-1] ** 0.5 for F in resolvents]
    np.testing.assert_allclose(gains, expected)
    assert peak == omega[np.argmax(expected)]


def test_the_continuous_filter_is_the_limit_of_the_librarys_sampled_one(reactor):
    p, times, Z = reactor, reactor.times[0] + np.arange(1001) / 2500, np.eye(2)
    data = wwtp.measure(p.model, wwtp.simulate(p.model, times), {"acidity": 0, "colour": 0})
    expected = observers.hinf(p.model, data, gamma=0.5, **p.told | {"measurement_covariance": 2500 * p.R})
    run = hinf.continuous_run(
        [1, 2], p.x, p.P, times[::500], p.f, p.jacobian, p.h, p.h_jacobian, p.Q, p.R, Z, 0.5
    )
    np.testing.assert_allclose(run[1][1:], expected.states.iloc[500::500], rtol=1e-3)


def test_the_lyapunov_function_of_a_quadratic_plant_has_its_closed_form():
    run, one = (np.array([[3.0], [2]]), np.ones((2, 1)), np.array([[[2.0]], [[8]]])), np.eye(1)
    V, kappa, p_bar = hinf.lyapunov_along(
        run, [0, 1], lambda t, x: x**2, lambda t, x: 2 * x[None], 4 * one, one
    )
    np.testing.assert_allclose([*V, kappa, p_bar], [2, 1 / 8, 1, 2])  # What the Jacobian leaves is e².


def test_the_guards_match_the_soft_sensor(reactor):
    data = with_gaps(reactor)
    data.iloc[50, 1] += 2
    data.iloc[60:, 2] += 3
    P, Q, R = (np.diag(np.diag(each)) for each in (reactor.P, reactor.Q, reactor.R))
    p = type(reactor)(**vars(reactor) | {"P": P, "Q": Q, "R": R})
    estimates, sd, innovations, innovation_sd = guarded(p, data[["acidity", "colour"]], limit=4, g=0.05)
    levels = {
        key: dict(zip(names, np.diag(matrix) ** 0.5, strict=True))
        for key, names, matrix in [
            ("initial_sd", "ab", P),
            ("process_sd", "ab", Q),
            ("measurement_sd", p.readings, R),
        ]
    }
    expected = wwtp.estimate(
        p.model, data, tune=False, adaptation=0.05, between="hold", initial=p.told["initial"], **levels
    )
    assert np.nanmax(abs(innovations / innovation_sd)) > 20
    assert (abs(estimates - expected.states) < 0.02 * sd).all(axis=None)


def test_tuning_finds_the_root_mean_square_of_white_innovations():
    noise = np.append(np.random.default_rng(0).normal(0, 0.3, 500), np.nan)
    (level,), highest = robust_kalman.tune(lambda sd: (None, None, noise, sd), [2.0], np.inf)
    variance = np.nanmean(noise**2)
    assert level == pytest.approx(variance**0.5, rel=1e-4)
    assert highest == pytest.approx(-250 * (np.log(2 * np.pi * variance) + 1))
    spike = robust_kalman.log_likelihood(np.array([40.0]), np.ones(1), 4)
    assert spike == pytest.approx(-(np.log(200 * np.pi) + 16) / 2)
