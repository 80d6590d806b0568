"""Compiled equations keep NaN, and their Jacobians have a value wherever they have one."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sympy as sp

import wwtp
from wwtp._compiled.codegen import _FUNCTIONS, compile_function

x, y, u, n = sp.symbols("x y u n")
ROOT = sp.sqrt(x)


def test_nothing_turns_nan_into_a_number():
    hiding = [
        *(each(ROOT, 2) for each in (sp.Max, sp.Min, sp.Mod, sp.atan2)),
        *(each(ROOT) for each in (sp.Heaviside, sp.sign, sp.floor, sp.ceiling, sp.frac, sp.Abs)),
        *(sp.Piecewise((1, test), (0, True)) for test in (ROOT > 1, sp.Ne(ROOT, 1), ~(ROOT <= 1) | (y > 5))),
        sp.Max(-3, y, ROOT),
        sp.log(x) ** y,
        (y + 1) ** ROOT,
    ]
    function = compile_function(hiding, [x, y])
    assert np.isnan(function([-1.0, 0.0])).all()
    np.testing.assert_allclose(function([7.0, 0.5]), [float(each.subs({x: 7, y: 0.5})) for each in hiding])


def test_a_condition_can_shield_what_has_no_value():
    shielded = [
        sp.Piecewise((ROOT, x > 0), (5, True)),
        sp.Piecewise((1, (x > 0) & (ROOT > 1)), (6, True)),
        sp.Piecewise((7, (x < 0) | (ROOT > 1)), (0, True)),
    ]
    np.testing.assert_array_equal(compile_function(shielded, [x])([-1.0]), [5, 6, 7])


@pytest.mark.parametrize("rate", [sp.Max(0, sp.log(x)), sp.Heaviside(sp.sqrt(x) - 3)], ids=str)
def test_a_run_stops_when_a_hidden_term_loses_its_value(rate):
    with pytest.raises(wwtp.DivergenceError, match=r"t = 2\b.*no finite value"):
        wwtp.simulate(wwtp.Model({x: -1, y: rate}, initial={x: 2.0}), [0, 5])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "at", "slope"),
    [
        (sp.Max(0, x - 1) ** (n - 0.5), 0.5, 0),
        (sp.sqrt(sp.Max(0, x - 1)) + 3 * x, 0.5, 3),
        (x**n / (1 + x**n) - x, 0, -1),
        (x ** (n - 1) / (4 + x ** (n - 1)), 0, 0.25),
        (1 / (1 + sp.exp(500 * x)) + 2 * x, 3, 2),
        (1 / (1 + sp.exp(-200 * (x - 7.5))), 7.5, 50),
        (1 / (1 + sp.exp(200 * (x - 7.5))), 7.5, -50),
        (sp.exp(-sp.exp(x)) + x, 800, 1),
        (1 / (1 + n / x), 0, 0.5),
        (sp.exp(-n / x**2) - x, 0, -1),
        (x * sp.sign(x / n - 1), 1, -1),
        (abs(sp.log(x)), 0.5, -2),
        (abs(sp.exp(x / n)), 0, 0.5),
        (abs(sp.sqrt(x) - n), 1, -0.5),
        (sp.Heaviside(1 / x - n) * x + sp.floor(x / n), 0.25, 1),
        (sp.Mod(7, x) + sp.frac(3 * x), 2.1, 0),
    ],
    ids=str,
)
def test_slopes_where_the_formula_of_the_derivative_fails(rate, at, slope):
    plant = wwtp.Model({x: rate}, parameters={n: 2.0})
    assert wwtp.linearize(plant, {"x": at}).A[0, 0] == pytest.approx(slope, abs=1e-6)
    assert sp.latex(plant.jacobian()) and not plant.jacobian().has(sp.Derivative, sp.re)


@pytest.mark.slow
@pytest.mark.parametrize("function", _FUNCTIONS, ids=lambda function: function.__name__)
def test_every_accepted_function_of_a_quotient_can_be_typeset_differentiated_and_examined(function):
    inner = sp.log(x) / n
    if function is sp.Piecewise:
        term = sp.Piecewise((inner, inner > 0), (0, True))
    else:
        term = function(inner, y / 4) if function in (sp.atan2, sp.Min, sp.Max, sp.Mod) else function(inner)
    plant = wwtp.Model({x: x * term, y: x - y}, parameters={n: 2.0}, initial={x: 2.0, y: 1.0})
    above, below = (float((x * term).subs({x: 2 + step, y: 1, n: 2})) for step in (1e-6, -1e-6))
    assert wwtp.linearize(plant, {}).A[0, 0] == pytest.approx((above - below) / 2e-6, abs=1e-7)
    assert wwtp.observability(plant, ["y"], {}).rank == 2
    assert "frac" in plant._repr_latex_()


def test_a_number_beyond_the_doubles_is_refused():
    with pytest.raises(wwtp.WwtpError, match="Make the numbers in that term parameters"):
        wwtp.simulate(wwtp.Model({x: 1 / (1 + (x / 0.001) ** 200)}), [0, 1])


def test_a_vertical_tangent_has_no_linear_model():
    with pytest.raises(wwtp.WwtpError, match="not finite"):
        wwtp.linearize(wwtp.Model({x: -ROOT}), {"x": 0})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("outflow", "sensor"),
    [(sp.Max(0, x - 2) ** n, x), (sp.sqrt(sp.Max(0, x - 2)), y), (x**n / (1 + x**n), y), (ROOT, y)],
    ids=str,
)
def test_a_filter_follows_a_tank_that_fills_from_empty_and_drains(outflow, sensor):
    plant = wwtp.Model({x: u - y - x / 5}, {u: 0}, {n: 1.5}, outputs={y: outflow}, bounds={x: (0, None)})
    truth = wwtp.simulate(plant, np.linspace(0, 30, 301), {"u": pd.Series({0: 0.9, 10: 0.0, 22: 0.9})})
    data = wwtp.measure(plant, truth, {sensor: 0.01}, seed=0)
    found = wwtp.observers.ekf(
        plant, data, measurement_sd={sensor: 0.01}, process_sd={"x": 0.01}, initial_sd={"x": 0.05}
    )
    errors = (found.states["x"] - truth["x"]).abs()
    assert errors.max() < 3 * 0.05 and errors.iloc[-1] < 0.02


def test_an_output_that_leaves_its_bounds_is_named():
    plant = wwtp.Model({x: u}, {u: 1.0}, outputs={y: 3 - x}, bounds={y: (0, None)})
    with pytest.warns(wwtp.WwtpWarning, match=r"output y leaves .* first with -1 at 4"):
        run = wwtp.simulate(plant, [0, 2, 4, 6])
    with pytest.warns(wwtp.WwtpWarning, match="output y leaves"):
        wwtp.observers.ekf(plant, run, measurement_sd={"x": 1})


def test_a_pickled_function_holds_no_address():
    function = compile_function([x * y], [x, y])
    assert function.address.to_bytes(8, "little")[:6] not in pickle.dumps(function)
    assert pickle.loads(pickle.dumps(function))([2, 3]) == 6
