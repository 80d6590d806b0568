"""Neither round-off nor a value next to zero may set the scale by which a result is judged."""

import control
import numpy as np
import pytest
import sympy as sp

import wwtp
from wwtp._core.record import as_record
from wwtp.controllers import Controller, FractionalPID, closed_loop
from wwtp.identify import calibrate, fit_curve
from wwtp.observers import ekf, luenberger, normal_form, observer_gain
from wwtp.observers._identifiability import warn_if_confounded

pytestmark = pytest.mark.filterwarnings("error::wwtp.WwtpWarning")

a, b, c, u, total = sp.symbols("a b c u total")
TIMES = np.arange(0, 15, 0.1)
next_to_zero = pytest.mark.parametrize("tiny", [0, 1e-30, 1e-12, 1e-8])


def tanks(unit=1.0):
    """With the gain (l1, l2) from a, the error's polynomial is (s + 1 + l1)(s + 0.25) + l2 / unit."""
    return wwtp.Model({a: b / unit - a, b: u * unit - b / 4}, {u: 0}, initial={a: 2})


def test_the_gain_at_an_equilibrium_of_zero():
    gain = observer_gain(tanks(), measured=["a"], poles=[-3, -3])
    np.testing.assert_allclose(gain["a"], [4.75, 2.75**2])


@next_to_zero
def test_a_gain_does_not_depend_on_how_near_zero_a_state_is(tiny):
    def gain(value, measured):
        return observer_gain(tanks(), {"b": value}, measured=measured, poles=[-3, -3])

    np.testing.assert_allclose(gain(tiny, ["a"])["a"], [4.75, 2.75**2])
    np.testing.assert_allclose(gain(tiny, ["a", "b"]), gain(0, ["a", "b"]))


@pytest.mark.parametrize("unit", [1e-5, 1e-12])
def test_a_state_that_is_small_by_its_unit_keeps_its_size(unit):
    def gain(unit):
        return observer_gain(tanks(unit), {"b": unit}, measured=["a", "b"], poles=[-3, -3]).to_numpy()

    np.testing.assert_allclose(gain(unit) * [[1, unit], [1 / unit, 1]], gain(1.0), atol=0.1)


@next_to_zero
def test_a_state_next_to_zero_that_only_a_sensor_couples(tiny):
    plant = wwtp.Model({a: -a, b: -2 * b}, initial={a: 1}, outputs={total: a + b})
    np.testing.assert_allclose(
        observer_gain(plant, {"b": tiny}, measured="total", poles=[-3, -4]), [[6], [-2]]
    )


@next_to_zero
def test_luenberger_starts_next_to_zero(tiny):
    truth = wwtp.simulate(tanks(), TIMES, {"u": 1}, initial={"b": 1})
    found = luenberger(tanks(), truth, measured=["a"], poles=[-3, -3], initial={"b": tiny})
    np.testing.assert_allclose(found.states.iloc[-1], truth[["a", "b"]].iloc[-1], rtol=1e-6)


@pytest.mark.parametrize(("start", "unit"), [(1e-17, 1), (1e-8, 1), (0, 1e9)])
def test_an_unknown_next_to_zero_is_identifiable(start, unit):
    plant = wwtp.Model({a: 1 + b / unit - a}, parameters={b: 0}, initial={a: 1})
    truth = wwtp.simulate(plant.with_values(b=0.5 * unit), TIMES)
    prior = {"initial": {"b": start}, "initial_sd": {"b": unit}}
    found = ekf(plant.with_unknown("b"), truth, measurement_sd={"a": 0.01}, **prior)
    assert found.states["b"].iloc[-1] == pytest.approx(0.5 * unit, rel=1e-3)


@pytest.mark.parametrize("start", [0, 0.5])
def test_a_vague_prior_is_not_taken_for_a_size(start):
    plant = wwtp.Model({a: c - b * a}, parameters={b: 0.4, c: 1})
    unknown = plant.with_values(b=0).with_unknown("b", "c")
    warn_if_confounded(
        unknown,
        as_record(unknown, wwtp.simulate(plant, TIMES), ["a"]),
        np.array([0, start, 1]),
        np.array([0, 1e6, 1]),
    )


@next_to_zero
def test_a_transform_is_not_singular_for_a_start_next_to_zero(tiny):
    plant = wwtp.Model({a: b**3, b: c**3, c: -c}, initial={a: 1, b: tiny, c: tiny})
    assert normal_form(plant, "a").determinant == 27 * b**4 * c**2


@next_to_zero
def test_an_integrator_that_leaks_by_round_off_has_an_integrators_margins(tiny):
    margins = FractionalPID(2, 1).margins(control.ss(-tiny, 1, 1, 0))
    crossover = (2 + 5**0.5) ** 0.5  # Where |2s + 1| = |s²|.
    assert margins.crossover == pytest.approx(crossover)
    assert margins.phase == pytest.approx(np.degrees(np.arctan(2 * crossover)))
    assert not FractionalPID(2, 1).is_stable(control.ss(-tiny, -1, 1, 0))


@next_to_zero
@pytest.mark.parametrize("level", [0, 2])
def test_a_models_own_start_next_to_zero_leaves_it_observable(tiny, level):
    plant = wwtp.Model(tanks().rates, {u: 0}, initial={a: level, b: tiny})
    gain = observer_gain(plant, plant.initial, measured=["a"], poles=[-3, -3])
    np.testing.assert_allclose(gain["a"], [4.75, 2.75**2])


@next_to_zero
def test_a_filter_treats_a_negligible_start_as_zero(tiny):
    plant = wwtp.Model(tanks().rates, {u: 0}, initial={a: 2, b: tiny})
    truth = wwtp.simulate(plant, TIMES, initial={"b": 1})
    assert plant.initial_sd == {"a": 0.5, "b": 1}
    found = ekf(plant, truth, measurement_sd={"a": 0.001})
    assert found.states["b"].iloc[-1] == pytest.approx(np.exp(-TIMES[-1] / 4), rel=1e-3)


@pytest.mark.parametrize(
    ("rates", "level", "expected"),
    [
        ({a: 1e12 * b - a, b: -b}, 2, [0.5, 1e-12]),  # A small unit.
        ({a: b - a, b: -b}, 4e-12, [1e-12, 1e-12]),  # Everything is small.
        ({a: sp.log(b) - a, b: -b}, 2, [0.5, 1e-12]),
        ({a: 1 - a, b: -b}, 2, [0.5, 1e-12]),  # Nothing says how large b is.
        ({a: b - a, b: 1 - b}, 4e-12, [1, 1]),
        ({a: b + sp.sin(a - 2), b: -b}, 2, [0.5, 1]),  # The other term is zero only at the start.
        ({a: -a, b: a}, 2, [0.5, 1]),
    ],
)
def test_the_equations_decide_whether_a_start_is_negligible(rates, level, expected):
    plant = wwtp.Model(rates, initial={a: level, b: 4e-12})
    np.testing.assert_allclose(list(plant.initial_sd.values()), expected)


@pytest.mark.slow
def test_a_simulation_still_follows_an_inoculum():
    plant = wwtp.Model({a: -b, b: b}, initial={a: 1, b: 1e-20})
    assert wwtp.simulate(plant, [0, 40])["b"].iloc[-1] == pytest.approx(1e-20 * np.exp(40), rel=1e-6)


@pytest.mark.slow
def test_a_loop_that_starts_next_to_zero_has_not_blown_up():
    run = closed_loop(tanks().with_values(a=1e-20, b=1e-20), Controller({u: 1}, step=0.5), 80)
    assert run["a"].iloc[-1] == pytest.approx(4)


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("unit", [1e-12, 1e-20])
def test_a_small_coefficient_is_not_on_its_bound(unit, start):
    y = unit * (2.5 * TIMES + 0.01 * np.sin(40 * TIMES))
    fit = fit_curve(lambda x, slope: slope * x, TIMES, y, [start], bounds={"slope": (0, None)})
    assert fit["slope"] / unit == pytest.approx(TIMES @ y / (TIMES @ TIMES) / unit)


def test_a_coefficient_is_on_a_large_bound_only_if_the_data_put_it_there():
    def fit(offset):
        y = TIMES + offset + 0.01 * np.sin(40 * TIMES)
        return fit_curve(lambda x, b: x + (b - 1e9), TIMES, y, [1e9 + 1], bounds={"b": (1e9, None)})

    assert fit(2.5)["b"] - 1e9 == pytest.approx(2.5, abs=0.001)
    with pytest.warns(wwtp.WwtpWarning, match="on its bound"):
        fit(-2.5)


@pytest.mark.slow
@pytest.mark.parametrize(("start", "true"), [(1, 2.5e-12), (1e-20, 2.5)])
def test_calibrate_from_a_start_of_the_wrong_size(start, true):
    plant = wwtp.Model(tanks().rates, {u: 0}, initial={a: true}, bounds={b: (0, None)})
    readings = true * (4 * np.exp(-TIMES / 4) - np.exp(-TIMES)) / 3
    data = wwtp.simulate(plant, TIMES).assign(a=readings)
    fit = calibrate(plant, data, {"b": start}, measurement_sd={"a": true / 100})
    assert fit["b"] / true == pytest.approx(1, rel=1e-6)
