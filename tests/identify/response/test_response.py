import pickle

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, signal

from wwtp import WwtpError, WwtpWarning
from wwtp.identify import fit_response, fit_step

TIME = np.cumsum(np.random.default_rng(0).uniform(0.2, 0.8, 160))
INPUT = 3 + np.select([TIME > 55, TIME > 30, TIME > 5], [0.5, -1, 2])
NOISE = np.random.default_rng(1).normal(size=160)


def by_superposition(time, u, offset, gain, lags, delay):
    """The textbook step response, added up over the input's steps."""
    t = np.maximum(time[:, None] - time[1:] - delay, 0)
    a, b = (*lags, 0)[:2]
    if b == 0:
        left = np.exp(-t / a)
    elif a == b:
        left = (1 + t / a) * np.exp(-t / a)
    else:
        left = (a * np.exp(-t / a) - b * np.exp(-t / b)) / (a - b)
    return offset + gain * (1 - left) @ np.diff(u)


OUTPUT = by_superposition(TIME, INPUT, 20, -2, (6,), 1.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lags", "delay"), [((6,), 0), ((0.7,), 21), ((6, 2), 21), ((4, 4), 0), ((4, 4), 1.3), ((4.1, 3.9), 1.3)]
)
def test_exact_data_give_the_constants_back(lags, delay):
    fit = fit_step(TIME, INPUT, by_superposition(TIME, INPUT, 20, -2, lags, delay), order=len(lags))
    assert_allclose(
        [fit["offset"], fit.gain, *fit.time_constants, fit.delay], [20, -2, *lags, delay], atol=1e-4
    )
    assert fit.converged
    assert np.isfinite(fit.standard_errors).all()


def test_standard_errors_match_a_direct_fit_in_the_time_constants():
    def direct(_, offset, gain, slow, fast, delay):
        return by_superposition(TIME, INPUT, offset, gain, (slow, fast), delay)

    y = direct(None, 20, -2, 6, 2, 1.3) + 0.03 * NOISE
    values, covariance = optimize.curve_fit(direct, TIME, y, [20, -2, 6, 2, 1.3])
    fit = fit_step(TIME, INPUT, y, order=2)
    assert_allclose(fit.coefficients, values, rtol=1e-5)
    assert_allclose(fit.covariance, covariance, rtol=1e-2)


def test_a_response_beyond_equal_lags_ends_at_equal_lags():
    y = by_superposition(TIME, INPUT, 0, 1, (4, 4), 0.3) + 0.01 * NOISE
    fit = fit_step(TIME, INPUT, y, order=2, delay=False)
    assert fit["T1"] == fit["T2"] == pytest.approx(4.15, abs=0.05)
    assert (fit.standard_errors < 0.05).all()
    assert "are equal" in fit.notes[0]


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_and_origins_do_not_matter(unit):
    y = OUTPUT + 0.05 * NOISE
    plain, scaled = fit_step(TIME, INPUT, y), fit_step((TIME + 1e5) * unit, INPUT * unit, (y + 1e4) / unit)
    factors = [unit**-2, unit, unit]
    assert_allclose(scaled.coefficients[1:], plain.coefficients[1:] * factors, rtol=1e-4)
    assert_allclose(scaled.standard_errors[1:], plain.standard_errors[1:] * factors, rtol=1e-3)


def test_time_stamps_and_missing_values():
    stamps = pd.Timestamp("2024-03-31", tz="Europe/Berlin") + pd.to_timedelta(TIME, "min")
    changes = np.diff(INPUT, prepend=0) != 0
    fit = fit_step(stamps, np.where(changes, INPUT, np.nan), np.where(changes, np.nan, OUTPUT))
    assert_allclose([*fit.time_constants, fit.delay], [360, 78], rtol=1e-6)
    assert fit.rows_left_out == 4
    assert "'input' has no value in 156 of 160 rows" in fit.notes[0]


def test_a_record_that_begins_after_its_step():
    time = np.linspace(0, 25, 51)
    record = time, np.full(51, 0.5), 1 - np.exp(-time / 2.6)
    with pytest.raises(WwtpError, match=r"stays at 0\.5.*input_before"):
        fit_step(*record)
    assert_allclose(fit_step(*record, delay=False, input_before=0).coefficients, [0, 2, 2.6], atol=1e-8)


def test_a_step_may_come_before_the_first_row():
    time = np.linspace(2, 25, 47)
    record = time, np.ones(47), 5 - 2 * np.expm1(-time / 2.6)
    fit = fit_step(*record, delay=False, input_before=0, start=0)
    assert_allclose(fit.coefficients, [5, 2, 2.6])
    assert (fit.notes, fit.rows_left_out) == ((), 0)
    with pytest.warns(WwtpWarning, match="begin at the first row, at time 2"):
        fit_step(*record, delay=False, input_before=0)
    with pytest.raises(WwtpError, match="input_before"):
        fit_step(*record, start=0)


@pytest.mark.filterwarnings("error")
def test_an_offset_near_zero_is_no_cause_for_a_warning():
    time = np.linspace(0, 25, 51)
    fit = fit_step(
        time, np.ones(51), 1 - np.exp(-time / 2.6) + 0.01 * NOISE[:51], delay=False, input_before=0
    )
    assert fit.correlation.loc["offset", "gain"] < -0.95
    assert fit.notes == ()


def test_a_short_transient_in_a_long_record():
    time = np.arange(20_000.0)
    y = -np.expm1(-np.maximum(time - 9012.5, 0) / 8) + 0.01 * np.resize(NOISE, len(time))
    assert_allclose(fit_step(time, time >= 9000, y).coefficients[1:], [1, 8, 12.5], rtol=0.03)


@pytest.mark.slow
def test_doubtful_records_are_named():
    with pytest.warns(WwtpWarning) as caught:
        fit_step(TIME, INPUT, by_superposition(TIME, INPUT, 0, 1, (6,), 0), order=2, delay=False)
        fit_step(TIME, INPUT, by_superposition(TIME, INPUT, 0, 1, (300,), 0))
        fit_step(TIME, INPUT, OUTPUT + 3 * np.sin(TIME), delay=False)
    messages = " ".join(str(each.message) for each in caught)
    assert "Use order 1" in messages
    assert "gain is an extrapolation" in messages
    assert messages.count("explains less than half") == 1


@pytest.mark.parametrize(
    ("record", "options", "message"),
    [
        ((TIME[::-1], INPUT, OUTPUT), {}, "backwards at row 2"),
        ((TIME, INPUT[1:], OUTPUT), {}, "input has 159"),
        ((TIME, INPUT, OUTPUT), {"order": 3}, "Give 1 or 2"),
        ((TIME, INPUT, 0 * OUTPUT), {}, "nothing to explain"),
        ((TIME, INPUT * np.nan, OUTPUT), {}, "has no values"),
        (([0, 1, 2], [0, 1, 1], [0, 0, 1]), {}, "Too few points: 3.*'delay'"),
    ],
)
def test_bad_input_is_named(record, options, message):
    with pytest.raises(WwtpError, match=message):
        fit_step(*record, **options)


def test_python_control_and_predict_follow_the_fitted_model():
    fit = fit_step(TIME, INPUT, by_superposition(TIME, INPUT, 20, -2, (6, 2), 1.3), order=2)
    s = 0.4j
    assert fit.to_control()(s) == pytest.approx(-2 * np.exp(-1.3 * s) / (6 * s + 1) / (2 * s + 1), rel=1e-5)
    t = np.linspace(1.3, 30, 20)
    predicted = pickle.loads(pickle.dumps(fit)).predict(pd.Series(4.0, index=np.r_[0, t]))["fit"]
    assert_allclose(predicted.iloc[1:], 18 + 3 * np.exp((1.3 - t) / 6) - np.exp((1.3 - t) / 2), rtol=1e-6)


def test_two_inputs_from_a_record_that_does_not_start_at_rest():
    time = np.arange(400) / 2
    u = signal.lfilter([1], [1, -0.9], np.random.default_rng(3).normal(size=(2, 400)))
    u[1] += 0.5 * u[0]
    first = signal.lsim(([2], [2.6, 1]), u[0], time, interp=False)[1]
    y = first + signal.lsim(([-1.5], [6, 5, 1]), u[1], time, interp=False)[1]
    data = pd.DataFrame({"FT.1": u[0], "water": u[1], "y": y}, time).iloc[100:]
    fit = fit_response(data, "y", {"FT.1": 1, "water": 2})
    assert_allclose(fit.coefficients[1:], [2, 2.6, -1.5, 3, 2], rtol=1e-6)
    system = fit.to_control()
    assert_allclose(system.A, [[-1 / 2.6, 0, 0], [0, 0, 1], [0, -1 / 6, -5 / 6]], atol=1e-6)
    assert_allclose(system.C, [[1, 1, 0]])
    assert_allclose(control.dcgain(system), [[2, -1.5]], rtol=1e-6)
    with pytest.raises(WwtpError, match="several inputs"):
        _ = fit.gain
    # Round-off decides between two exact fits: the twins share the gain, or one of them gets none.
    either = "cannot determine.*'FT.1: gain'.*'twin: gain'|'(FT.1|twin): T' has no effect"
    with pytest.warns(WwtpWarning, match=either):
        fit_response(data.assign(twin=data["FT.1"], y=first[100:]), "y", {"FT.1": 1, "twin": 1})


@pytest.mark.parametrize(
    ("order", "reference", "rms"),
    [(1, [0.3607, 138.1, 14.2], 0.381), (2, [0.3626, 136.5, 10.0, 4.7], 0.313)],
)
def test_tclab_heater(outside_data, order, reference, rms):
    fit = fit_step(*np.loadtxt(outside_data / "tclab" / "siso_step_kelvin.csv", delimiter=",").T, order=order)
    print(fit)
    assert round(fit.rms, 3) <= rms
    assert_allclose(fit.coefficients[1:], reference, rtol=0.01)
    assert "standard errors are too small" in fit.notes[0]
