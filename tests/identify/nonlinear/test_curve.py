import math
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

from wwtp import WwtpError, WwtpWarning
from wwtp.identify import fit_curve, fit_product, fit_reaeration, regress

S = np.linspace(10, 400, 25)
NOISE = np.random.default_rng(0).normal(size=25)


def monod(S, mu_max, K_S):
    return mu_max * S / (K_S + S)


MU = monod(S, 0.15, 100) + 0.003 * NOISE


def test_weighted_fit_matches_scipy():
    sd = np.linspace(1, 3, 25)
    values, covariance = optimize.curve_fit(monod, S, MU, [0.1, 50], sigma=sd)
    fit = fit_curve(monod, S, MU, {"K_S": 50, "mu_max": 0.1}, weights=sd**-2)
    assert fit.names == ("mu_max", "K_S")
    assert_allclose(fit.coefficients, values, rtol=1e-6)
    assert_allclose(fit.covariance, covariance, rtol=1e-4)


def test_a_straight_line_gets_the_statistics_of_a_regression():
    y = np.where(S[3] == S, np.nan, MU)
    curve, line = fit_curve(lambda x, *b: b[0] + b[1] * x, S, y, [0, 0]), regress(S, y)
    assert (curve.names, curve.rows_left_out) == (("b1", "b2"), 1)
    assert_allclose(curve.table(), line.table(), rtol=1e-6)
    assert_allclose(curve.predict([0, 500]), line.predict([0, 500]), rtol=1e-6)
    assert_allclose([curve.r_squared, curve.f_statistic], [line.r_squared, line.f_statistic])


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units_do_not_matter(unit):
    plain, scaled = fit_curve(monod, S, MU, [1, 1]), fit_curve(monod, S / unit, MU * unit, [unit, 1 / unit])
    assert_allclose(scaled.coefficients, plain.coefficients * [unit, 1 / unit], rtol=1e-6)
    assert_allclose(scaled.standard_errors, plain.standard_errors * [unit, 1 / unit], rtol=1e-6)


def test_coefficients_at_zero_and_far_from_it():
    def peak(x, centre, base):
        return base + np.exp(-((x - centre) ** 2))

    x = np.linspace(-3, 3, 25)
    near, far = (fit_curve(peak, x + at, peak(x, 0, 0) + 0.01 * NOISE, [at + 0.3, 1]) for at in (0, 1e6))
    assert_allclose(far.standard_errors, near.standard_errors, rtol=1e-3)
    assert_allclose(fit_curve(peak, x, peak(x, 0, 0), [0.3, 1]).coefficients, 0, atol=1e-10)


@pytest.mark.parametrize(
    ("x", "first", "second"),
    [
        (pd.DataFrame({"S": S, "T": NOISE}), "S", "T"),
        (np.column_stack([S, NOISE]), np.s_[:, 0], np.s_[:, 1]),
        ((S, NOISE), 0, 1),
    ],
)
def test_several_inputs_reach_the_function_as_they_were_given(x, first, second):
    y = np.r_[np.nan, (2 * S * np.exp(0.3 * NOISE))[1:]]
    fit = fit_curve(lambda x, a, b: a * x[first] * np.exp(b * x[second]), x, y, [1, 0.1])
    assert_allclose(fit.coefficients, [2, 0.3])
    assert_allclose(fit.predict(x)["fit"][1:], y[1:])


def test_a_series_of_starting_values_is_taken_by_name():
    fit = fit_curve(monod, S, MU, pd.Series({"K_S": 50, "mu_max": 0.1}), bounds={"mu_max": (0, 1)})
    assert_allclose(fit.coefficients, optimize.curve_fit(monod, S, MU, [0.1, 50])[0], rtol=1e-6)


def test_a_function_of_single_numbers_is_named():
    with pytest.raises(WwtpError, match="write it with NumPy"):
        fit_curve(lambda x, a: math.exp(a * x), S, MU, [0.1])


def test_one_coefficient_has_no_f_test():
    assert "nan" not in fit_curve(lambda x, a: a * x, S, MU, [1]).summary()


def test_a_bound_is_kept_and_reported():
    def guarded(S, mu_max, K_S):
        assert K_S <= 80
        return monod(S, mu_max, K_S)

    with pytest.warns(WwtpWarning, match="'K_S' ended on its bound, 80"):
        fit = fit_curve(guarded, S, MU, [0.1, 50], bounds={"K_S": (None, 80)})
    assert fit.converged
    assert_allclose(fit.coefficients, [regress(S / (80 + S), MU, False).coefficients[0], 80])


def test_a_parameter_without_effect_is_named():
    with pytest.warns(WwtpWarning, match="'rate' has no effect"):
        fit = fit_curve(lambda x, top, rate: top * (1 - np.exp(-rate * x)), S, MU, [1, 500])
    assert np.isinf(fit.standard_errors).tolist() == [False, True]


def test_parameters_that_act_only_as_a_product_are_named():
    with pytest.warns(WwtpWarning, match="cannot determine 'a' and 'b' separately"):
        fit = fit_curve(lambda x, a, b, K: monod(x, a * b, K), S, MU, [1, 0.3, 50])
    assert np.isinf(fit.standard_errors).tolist() == [True, True, False]
    assert fit["K"] == pytest.approx(fit_curve(monod, S, MU, [0.1, 50])["K_S"])


def test_monod_constants_are_hardly_separable_far_below_saturation():
    with pytest.warns(WwtpWarning, match="hardly separate 'mu_max' and 'K_S'"):
        fit_curve(monod, S / 50, monod(S / 50, 0.15, 100) + 3e-4 * NOISE, [0.1, 50])


def test_a_stall_is_reported():
    with pytest.warns(WwtpWarning, match="stalled"):
        fit = fit_curve(lambda x, a: a * x if a < 1 else x * np.nan, S, 2 * S + NOISE, [0.5])
    assert not fit.converged


@pytest.mark.parametrize(
    ("start", "options", "message"),
    [
        ([1], {}, "f takes 'mu_max' and 'K_S'"),
        ([1, np.nan], {}, "start of 'K_S'"),
        ({"mu_max": 1, "Ks": 1}, {}, "Did you mean 'K_S'"),
        ([1, -10], {}, "not finite at the starting values"),
        ([1, 1], {"bounds": {"K_S": (5, 9)}}, "outside its bounds"),
        ([1, 1], {"bounds": ([0, 0], [9, 9])}, "mapping by name"),
    ],
)
def test_bad_input_is_named(start, options, message):
    with pytest.raises(WwtpError, match=message):
        fit_curve(monod, S, MU, start, **options)


def test_one_pass_of_brandons_method_is_exact_on_a_full_grid():
    x = pd.MultiIndex.from_product([range(5), range(4)], names=["a", "b"]).to_frame(index=False)
    fit = fit_product(x, 7 * (1 + 0.1 * (x.a - 2)) * (1 - 0.4 * (x.b - 1.5)))
    assert fit.order == ("b", "a")
    assert_allclose([fit.first_pass, fit.coefficients], [[7, 0.1, -0.4]] * 2)


def test_refinement_mends_brandons_pass_on_correlated_inputs():
    x = pd.DataFrame({"a": S / 200, "b": S / 200 + 0.3 * NOISE})
    a, b = (x - x.mean()).T.to_numpy()
    y = 5 * (1 + 0.3 * a + 0.1 * a**2) * (1 + 0.2 * b)
    fits = [fit_product(x, y, degree=2, order=order) for order in (["a", "b"], ["b", "a"])]
    assert not np.allclose(fits[0].first_pass, fits[1].first_pass, atol=0.01)
    for fit in fits:
        assert fit.first_pass_rms > 0.1
        assert_allclose(fit.coefficients, [5, 0.3, 0.1, 0.2, 0], atol=1e-9)
    with pytest.raises(WwtpError, match="passes through zero"):
        fit_product(x, y - 5)
    with pytest.raises(WwtpError, match="Name each"):
        fit_product(x, y, order=["a"])


def test_a_complete_reaeration_run_gives_kla_and_saturation():
    minutes = np.linspace(0, 30, 25)
    oxygen = 9 - 8.5 * np.exp(-0.12 * minutes) + 0.02 * NOISE
    fit = fit_reaeration(minutes + 600, oxygen)
    assert (np.abs(fit.coefficients - [0.12, 0.5, 9]) < 3 * fit.standard_errors).all()
    assert fit.notes == ()
    stamps = pd.Timestamp("2024-05-01") + pd.to_timedelta(minutes, "min")
    assert 60 * fit_reaeration(stamps, oxygen)["KLa"] == pytest.approx(fit["KLa"])
    with pytest.warns(WwtpWarning, match="'saturation' and 'KLa' cannot be separated"):
        fit_reaeration(minutes[:6], oxygen[:6])


def test_a_run_that_jumps_and_then_creeps_is_not_taken_for_a_complete_one():
    minutes = np.linspace(0, 3, 25)
    with pytest.warns(WwtpWarning, match="goes on rising"):
        fit_reaeration(minutes, 9 - 2.5 * np.exp(-6 * minutes) - 5.5 * np.exp(-0.08 * minutes) + 0.02 * NOISE)


def test_a_straight_run_gets_the_standard_error_of_the_exact_jacobian():
    t = np.linspace(0, 1, 25)
    with pytest.warns(WwtpWarning, match="cannot be separated"):
        fit = fit_reaeration(t, 4 * t + 0.2 * t**2 + 0.02 * NOISE)
    kla, initial, saturation = fit.coefficients
    left = np.exp(-kla * t)
    inverse = np.linalg.pinv(np.column_stack([(saturation - initial) * t * left, left, 1 - left]))
    assert_allclose(fit.standard_errors**2, fit.residual_variance * (inverse**2).sum(axis=1), rtol=1e-3)


@pytest.mark.slow
def test_kla_rises_with_air_flow_in_real_runs(outside_data):
    flows, found, unwarned = [], [], []
    for path in sorted((outside_data / "reaeration").glob("*.xls")):
        run = pd.read_csv(path, sep="\t", index_col=0)["DO probe (mg/L)"]
        if path.stem == "550":
            with pytest.warns(WwtpWarning) as caught:
                fit_reaeration(run.index, run)
            assert any("only then rises" in str(each.message) for each in caught)
        run = run.loc[run.idxmin() :]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit_reaeration(24 * run.index, run)
        if not any("cannot be separated" in str(each.message) for each in caught):
            unwarned.append(path.stem)
        flows.append(int(path.stem))
        # The files give no temperature: 8.7 mg/L is saturation in fresh water at 22 °C and 1 atm.
        found.append(fit_reaeration(24 * run.index, run, saturation=8.7)["KLa"])
        line = stats.linregress(24 * run.index, -np.log(8.7 - run))
        assert found[-1] == pytest.approx(line.slope, rel=0.15)
    rank, power = stats.spearmanr(flows, found), regress(np.log(flows), np.log(found))
    print(
        f"KLa {min(found):.1f} to {max(found):.1f} per hour, rank correlation {rank.statistic:.2f}\n{power}"
    )
    assert len(found) == 24
    assert unwarned == []
    assert rank.statistic > 0
    assert rank.pvalue < 0.001


def test_a_reaeration_test_may_begin_before_its_first_row():
    minutes = np.linspace(4, 40, 25)
    fit = fit_reaeration(minutes, 9 - 8.5 * np.exp(-0.12 * minutes), start=0)
    assert_allclose(fit.coefficients, [0.12, 0.5, 9])
    assert fit.predict([0])["fit"].item() == pytest.approx(0.5)


@pytest.mark.parametrize("lacking", ["y", "weights"])
def test_a_function_that_integrates_sees_the_rows_with_no_reading(lacking):
    def decay(t, k):
        return integrate.odeint(lambda c, _: -k * c, 10.0, t, rtol=1e-11, atol=1e-11).ravel()

    t = np.linspace(0, 5, 11)
    given = {"y": 10 * np.exp(-0.5 * t), "weights": np.ones(11)}
    given[lacking][[0, 1, 6]] = np.nan
    fit = fit_curve(decay, t, start=[1], **given)
    assert (fit["k"], fit.rows_left_out) == (pytest.approx(0.5), 3)
    assert_allclose(fit.predict()["fit"], fit.observed)
    times, curve = fit.plot().axes[0].lines[1].get_data()
    assert_allclose(curve, 10 * np.exp(-0.5 * times))


def test_a_function_need_have_no_value_where_there_is_no_reading():
    fit = fit_curve(lambda x, a: a * np.log(x), [0, 1, 2, 4], [np.nan, 0, 1, 2], [1])
    assert fit["a"] == pytest.approx(1 / math.log(2))


ROUGH = {
    "float32": lambda S, a, K: monod(S, a, K).astype("f4"),
    "float32 within": lambda S, a, K: monod(S, a, float(np.float32(K))),
    "float16": lambda S, a, K: monod(S, a, K).astype("f2"),
    "six decimals": lambda S, a, K: monod(S, a, K).round(6),
    "four decimals": lambda S, a, K: monod(S, a, K).round(4),
    "whole coefficient": lambda S, a, K: monod(S, a, round(K)),
    "loose solver": lambda S, a, K: integrate.odeint(
        lambda _, s: a * K / (K + s) ** 2, 0, np.r_[0, S], rtol=1e-4, atol=1e-6
    )[1:, 0],
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Excess work")
@pytest.mark.parametrize("start", [[0.1, 50], [1, 300], [0.15, 90]])
@pytest.mark.parametrize("name", ROUGH)
def test_a_function_of_low_precision_reaches_the_optimum(name, start):
    values, covariance = optimize.curve_fit(monod, S, MU, start)
    errors = np.sqrt(np.diag(covariance))
    fit = fit_curve(ROUGH[name], S, MU, start)
    assert fit.converged
    assert (np.abs(fit.coefficients - values) < 0.2 * errors).all()
    assert_allclose(fit.standard_errors, errors, rtol=0.1)


@pytest.mark.parametrize("decimals", [0, 1])
def test_a_function_too_coarse_to_fit_says_so(decimals):
    with pytest.warns(WwtpWarning) as caught:
        fit = fit_curve(lambda S, a, K: monod(S, a, K).round(decimals), S, MU, [0.1, 50])
    assert any("higher precision" in str(each.message) for each in caught)
    assert not fit.converged
