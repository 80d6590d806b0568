from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

from wwtp import identify
from wwtp.plain import (
    arx,
    brandon,
    comparison,
    gauss_newton,
    impulse_and_sine,
    parameter_uncertainty,
    reconciliation,
    recursive_least_squares,
    ridge,
    selection,
    two_lags,
)
from wwtp.plain.least_squares import lack_of_fit, least_squares, with_intercept

RANDOM = np.random.default_rng(0)
COLUMNS = RANDOM.normal(size=(40, 4)) + RANDOM.normal(size=(40, 1))
Y = 30 + COLUMNS @ [2, 0, -1, 0.3] + RANDOM.normal(0, 0.5, 40)
U = with_intercept(COLUMNS)


def test_least_squares_match_the_library_with_correlated_errors():
    a, covariance, _ = least_squares(U, Y, 0.6 ** abs(np.subtract.outer(range(40), range(40))))
    expected = identify.regress(COLUMNS, Y, autocorrelation=0.6)
    np.testing.assert_allclose([a, *covariance], [expected.coefficients, *expected.covariance])


@pytest.mark.parametrize(("design", "y"), [(np.c_[U, U[:, 1] + 273], Y), (U[:5], Y[:5]), (U, np.nan * Y)])
def test_least_squares_refuse_what_has_no_answer(design, y):
    with pytest.raises(ValueError, match=r"independent columns|NaN"):
        least_squares(design, y)


def test_the_lack_of_fit_of_a_constant_is_the_analysis_of_variance():
    assert lack_of_fit(np.ones((8, 1)), Y.reshape(8, 5)) == pytest.approx(
        stats.f_oneway(*Y.reshape(8, 5)).pvalue
    )
    with pytest.raises(ValueError, match="replicates"):
        lack_of_fit(U, Y[:, None])


def test_two_meters_on_one_pipe_reconcile_to_their_weighted_mean():
    flows, covariance, chi_squared = reconciliation.reconcile([10, 15], np.diag([1, 4]), np.array([[1, -1]]))
    expected = identify.regress([1, 1], [10, 15], intercept=False, weights=[1, 0.25]).fitted
    np.testing.assert_allclose(
        [*flows, *expected, *covariance.ravel(), chi_squared], [*4 * [11], *4 * [0.8], 5]
    )


@pytest.mark.parametrize("method", ["forward", "backward", "exchange"])
def test_the_searches_choose_what_the_library_chooses(method):
    J, everything = partial(selection.sum_of_squares, COLUMNS, Y), frozenset(range(4))
    search = partial(selection.forward, exchange=method == "exchange")
    subsets = sorted((selection.backward if method == "backward" else search)(everything, J), key=len)
    expected = identify.select_variables(pd.DataFrame(COLUMNS, columns=list("0123")), Y, method=method)
    chosen = [*subsets, selection.least_variance(subsets, J, 40)]
    assert chosen == [set(map(int, each)) for each in [*expected.steps["variables"], expected.selected]]


def test_brandons_pass_matches_the_library_and_is_exact_on_a_full_grid():
    expected = identify.fit_product(pd.DataFrame(COLUMNS, columns=list("abcd")), Y, order=list("abcd"))
    assert np.mean((Y - brandon.brandon(COLUMNS, Y)[1]) ** 2) ** 0.5 == pytest.approx(expected.first_pass_rms)
    grid = np.array([(a, b) for a in (-1, 0, 1) for b in (-1, 1)])
    np.testing.assert_allclose(
        brandon.brandon(grid, (6 + grid[:, 0]) * (1 - grid[:, 1] / 2))[0], [[6, 1], [1, -0.5]]
    )
    with pytest.raises(ValueError, match="through zero"):
        brandon.brandon(COLUMNS, Y - 30)


def test_recursive_least_squares_match_the_library_and_end_at_the_weighted_fit():
    history = recursive_least_squares.recursive_least_squares(U, Y, 0.9)
    np.testing.assert_allclose(
        history, identify.regress_recursively(COLUMNS, Y, forgetting=0.9).history[4:], atol=1e-7
    )
    np.testing.assert_allclose(history[-1], least_squares(U, Y, np.diag(0.9 ** np.arange(40)))[0])
    with pytest.raises(ValueError, match="not independent"):
        recursive_least_squares.recursive_least_squares(U.repeat(2, axis=0), Y.repeat(2), 0.9)


@pytest.mark.parametrize("rho", [0, 0.5, 1, 4])
def test_two_lags_respond_as_scipy_simulates_them(rho):
    system = [3], np.trim_zeros([rho, 2, 1], "f")  # tau = 2
    _, expected, _ = signal.lsim(system, COLUMNS[:, 0], np.arange(40) / 4, interp=False)
    np.testing.assert_allclose(two_lags.simulate([3, 2, rho], COLUMNS[:, 0], 0.25), expected, atol=1e-12)


def test_gauss_newton_matches_the_librarys_fit_of_a_haldane_curve():
    S = np.geomspace(0.2, 40, 25)

    def haldane(S, top, half, inhibition):
        return top * S / (half + S + S**2 / inhibition)

    y = haldane(S, 5, 2, 9) + np.random.default_rng(0).normal(0, 0.05, 25)
    theta, covariance = gauss_newton.gauss_newton(lambda theta: haldane(S, *theta), y, [3, 1, 15])
    expected = identify.fit_curve(haldane, S, y, [3, 1, 15])
    np.testing.assert_allclose([theta, *covariance], [expected.coefficients, *expected.covariance], rtol=1e-4)
    with pytest.raises(ValueError, match="NaN"):
        gauss_newton.gauss_newton(lambda theta: haldane(S, *theta), np.nan * y, [1, 1, 1])


def test_the_bound_and_the_prior_have_their_closed_forms_for_a_mean():
    model, y = partial(np.repeat, repeats=4), [1, 2, 3, 6]
    assert gauss_newton.cramer_rao(model, [3], 2) == pytest.approx([1])
    assert gauss_newton.maximum_a_posteriori(model, y, 2, [0], 0, 13, 2) == pytest.approx([5])


def test_arx_recovers_a_difference_equation():
    u = COLUMNS[:, 0]
    y = signal.dlsim(([0.5, 0.3, 0.1], [1, -0.9, 0.4, -0.1], 1), u)[1][:, 0]
    a, b = arx.arx(y, u, 3)
    np.testing.assert_allclose([a, b], [[0.9, -0.4, 0.1], [0.5, 0.3, 0.1]])
    np.testing.assert_allclose(arx.simulate_arx(a, b, u), y, atol=1e-12)


def test_a_pulse_and_sines_give_the_gain_and_the_sum_of_the_lags():
    t, omegas, system = np.arange(4000) / 20, np.array([0.1, 0.3, 0.6]), ([-4], [6, 5, 1])
    pulse = 1.0 * (t < 2)
    from_pulse = impulse_and_sine.from_impulse(signal.lsim(system, pulse, t, interp=False)[1], pulse, 0.05)
    waves = [signal.lsim(system, 2 * np.sin(w * t), t)[1][2000:] for w in omegas]
    G = np.array(
        [impulse_and_sine.frequency_response(t[2000:], y, w, 2) for y, w in zip(waves, omegas, strict=True)]
    )
    np.testing.assert_allclose([from_pulse, impulse_and_sine.from_sines(omegas, G)], 2 * [[-4, 5]], rtol=1e-3)


def test_the_ridge_is_least_squares_on_added_rows():
    fitted = np.arange(40) < 30
    scaled = stats.zmap(COLUMNS, COLUMNS[fitted])
    rows, targets = (
        np.vstack([scaled[fitted], 3 * np.eye(4)]),
        np.append(Y[fitted] - Y[fitted].mean(), np.zeros(4)),
    )
    expected = Y[fitted].mean() + scaled @ identify.regress(rows, targets, intercept=False).coefficients
    np.testing.assert_allclose(ridge.ridge(COLUMNS, np.where(fitted, Y, np.nan), fitted, 0.3), expected)


def test_a_held_parameter_passes_its_uncertainty_to_the_fitted_ones_as_in_a_regression():
    """The first column's coefficient is held, and the readings are exact, so the stretches all agree."""

    def run(theta):
        sigma = np.full((40, 1), 0.5)
        return (U @ theta)[:, None], sigma, -(U @ theta)[:, None], sigma

    Sigma = parameter_uncertainty.parameter_covariance(run, np.zeros(5), [[4.0]], 1e12 * np.eye(4))
    shift = np.append(1, -np.linalg.lstsq(COLUMNS, U[:, 0])[0])
    expected = 4 * np.outer(shift, shift) + np.pad(0.25 * np.linalg.inv(COLUMNS.T @ COLUMNS), (1, 0))
    np.testing.assert_allclose(Sigma, expected)
    sd = parameter_uncertainty.total_sd(run, np.zeros(5), Sigma)
    np.testing.assert_allclose(sd[:, 0] ** 2, 0.25 + np.diag(U @ Sigma @ U.T))


def test_stretches_that_disagree_give_the_standard_error_of_their_means():
    y = np.repeat(np.arange(12.0) - 5.5, 10)[:, None]
    Sigma = parameter_uncertainty.parameter_covariance(
        lambda theta: (None, None, y - theta, np.ones_like(y)), np.zeros(1), np.zeros((0, 0)), [[1e12]]
    )
    assert Sigma.item() == pytest.approx(stats.sem(np.arange(12)) ** 2)


def test_bands_widen_after_large_innovations_and_never_narrow():
    np.testing.assert_allclose(
        parameter_uncertainty.widening([np.nan, 9, np.nan, *20 * [0]])[[0, 1, 2, -1]], [1, 4, 4, 1]
    )


def test_the_comparison_has_scipys_interval_and_the_exact_power():
    d, size = COLUMNS[:, 0], comparison.records_needed(2, 0.5, 0.01, 0.9)
    np.testing.assert_allclose(
        np.log(comparison.error_ratio(d, 0.1)[1:]), stats.ttest_1samp(d, 0).confidence_interval(0.9)
    )
    assert stats.nct.sf(stats.t.ppf(0.995, size - 1), size - 1, size**0.5 / 4) == pytest.approx(
        0.9, abs=0.002
    )
    assert comparison.rms_error(np.array([99, 1, 7]), 0, np.arange(3), 1) == 5
    cases = {
        "equivalent": (1.01, 1.1),
        "better": (0.5, 0.99),
        "worse": (1.01, 2),
        "no better": (0.9, 2),
        "undecided": (0.5, 2),
    }
    assert [comparison.verdict(*ends, 0.2) for ends in cases.values()] == list(cases)
