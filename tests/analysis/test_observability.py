import control
import numpy as np
import pandas as pd
import pytest
import sympy as sp

import wwtp
from wwtp._analysis.lie_derivatives import lie_gradients

x, v, w, y, a, b = sp.symbols("x v w y a b")
SLUDGE = wwtp.plants.activated_sludge()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["linear", "lie"])
@pytest.mark.parametrize("measured", [["S", "DO"], ["S"], ["DO"], ["Xr"]])
def test_each_sensor_set_reveals_the_sludge_plant(measured, method):
    system = wwtp.linearize(SLUDGE, measured=measured)
    assert np.linalg.matrix_rank(control.obsv(system.A, system.C)) == 4
    assert wwtp.observability(SLUDGE, measured, method=method).observable


@pytest.mark.parametrize("method", ["linear", "lie"])
def test_without_recycle_the_settler_is_hidden(method):
    result = wwtp.observability(SLUDGE.with_values(r=0), ["S", "DO"], state={}, method=method)
    assert (result.rank, result.hidden) == (3, ("Xr",))
    assert result.seen["Xr"] == pytest.approx(0, abs=1e-12)


def test_only_lie_derivatives_see_that_motion_reveals_a_state():
    # At x = 0 the reading x² has no slope, but x moves on and the slope returns.
    model = wwtp.Model({x: 1}, outputs={y: x**2})
    assert wwtp.observability(model, ["y"], state={}).rank == 0
    assert wwtp.observability(model, ["y"], state={}, method="lie").rank == 1


@pytest.mark.parametrize("method", ["linear", "lie"])
def test_parameters_that_enter_as_a_product_are_hidden(method):
    model = wwtp.Model({x: -a * b * x}, parameters={a: 2, b: 3}, initial={x: 1}).with_unknown("a", "b")
    assert wwtp.observability(model, ["x"], state={}, method=method).hidden == ("a", "b")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["linear", "lie"])
def test_a_long_stiff_chain_keeps_its_rank(method):
    chain = sp.symbols("c0:14")
    rates = {c: 2.0**i * (before - c) for i, (before, c) in enumerate(zip((0, *chain), chain, strict=False))}
    assert wwtp.observability(wwtp.Model(rates), ["c13"], state={}, method=method).rank == 14
    assert wwtp.observability(wwtp.Model(rates), ["c9"], state={}, method=method).rank == 10


@pytest.mark.parametrize("method", ["linear", "lie"])
def test_a_state_that_is_zero_but_for_round_off_is_not_hidden(method):
    spring = wwtp.Model({x: v - x, v: -v})
    assert wwtp.observability(spring, ["x"], {"x": 1, "v": 1e-20}, method=method).observable


def test_sensors_may_come_as_a_series():
    sensors = {"S": 2.0, "DO": 0.3}
    assert wwtp.observability(SLUDGE, pd.Series(sensors)).seen.equals(
        wwtp.observability(SLUDGE, sensors).seen
    )


def test_a_transient_separates_what_the_equilibrium_cannot():
    joint = SLUDGE.with_unknown("mu_max", "K_S")
    assert wwtp.observability(joint, ["S", "DO"], state={}, method="lie").observable
    assert wwtp.observability(joint, ["S", "DO"], method="lie").hidden == ("mu_max", "K_S")


def test_lie_gradients_are_those_that_sympy_derives():
    model = wwtp.Model({x: v * sp.sin(x), v: -x / (1 + v**2)}, outputs={y: x * v})
    (found,) = lie_gradients(model, ("y",), np.array([0.7, 0.4]), np.empty(0), np.eye(2), np.ones(2))
    lie, field = sp.Matrix([x * v]), sp.Matrix(list(model.rates.values()))
    for row in found:
        np.testing.assert_allclose(
            row.astype(float), np.float64(lie.jacobian([x, v]).subs({x: 0.7, v: 0.4}))[0]
        )
        lie = lie.jacobian([x, v]) * field
    assert len(found) == 3


def test_the_measure_is_the_shrinking_of_a_constants_deviation():
    constant = wwtp.Model({x: 0}, initial_sd={x: 2})
    seen = wwtp.observability(constant, {"x": 5.0}, state={}, readings=25).seen["x"]
    assert seen == pytest.approx(1 - (1 / 2**2 + 25 / 5**2) ** -0.5 / 2)


def test_the_measure_does_not_depend_on_units():
    def seen(unit):
        model = wwtp.Model({x: v / unit - x, v: -0.3 * v}, initial={x: 1, v: 2 * unit})
        return wwtp.observability(model, {"x": 0.1}, state={}).seen

    np.testing.assert_allclose(seen(1e9), seen(1), rtol=1e-9)


def test_an_unknown_sensor_gets_a_suggestion():
    with pytest.raises(wwtp.WwtpError, match="Did you mean 'DO'"):
        wwtp.observability(SLUDGE, ["do"])
