import pickle

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import wwtp
from wwtp._compiled import cache, codegen
from wwtp._core import numeric

x, y, u, k = sp.symbols("x y u k")


def tank(**changes):
    return wwtp.Model(**{"rates": {x: -k * x + u}, "inputs": {u: 1.0}, "parameters": {k: 0.5}} | changes)


def test_jacobians_by_states_inputs_and_of_outputs():
    model = tank(outputs={y: x**2 * u})
    assert model.jacobian() == sp.Matrix([[-k]])
    assert model.jacobian(by=["u", "k"]) == sp.Matrix([[1, -x]])
    assert model.jacobian(of=["y", "x"]) == sp.Matrix([[2 * x * u], [1]])


def test_kinks_are_differentiated_over_the_real_numbers():
    model = wwtp.Model({x: -sp.Abs(x) + sp.sign(x) + sp.Max(x, y), y: sp.Piecewise((x, y > 0), (0, True))})
    jacobian = numeric.compiled(model, jacobian=True)
    assert jacobian([-2, 1]).tolist() == [[1, 1], [1, 0]]
    assert jacobian([2, -1]).tolist() == [[0, 0], [0, 0]]


def test_changing_a_value_compiles_nothing_and_leaves_the_original():
    model = tank()
    wwtp.simulate(model, [0, 1])
    before = codegen._compiled.cache_info().misses
    assert wwtp.equilibrium(model.with_values(k=0.25))["x"] == pytest.approx(4)
    assert wwtp.equilibrium(tank(parameters={k: 2.0}))["x"] == pytest.approx(0.5)
    assert codegen._compiled.cache_info().misses == before
    assert model.parameters == {"k": 0.5}


def test_unknowns_become_random_walks_at_their_present_value():
    joint = wwtp.plants.activated_sludge(alpha=0.02).with_unknown("mu", "alpha")
    assert joint.states == ("X", "S", "DO", "Xr", "mu", "alpha")
    assert joint.initial["alpha"] == 0.02
    assert joint.initial["mu"] == pytest.approx(0.15 * 90 / 190 * 5 / 7)
    assert joint.rates["alpha"] == 0 and joint.process_sd["alpha"] > 0
    assert joint.jacobian()[0, 4] == joint.symbols["X"]


@pytest.mark.parametrize("name", ["lambda", "S_{in}", "μ", "math", "out", "t0", "x0", "1/0\n'; raise"])
def test_any_name_works_and_stays_out_of_generated_code(name):
    odd = sp.Symbol(name)
    as_state = wwtp.Model({odd: -k * odd}, parameters={k: 2.0}, initial={odd: 1.0})
    as_parameter = wwtp.Model({x: -odd * x}, parameters={odd: 2.0}, initial={x: 1.0})
    for model in as_state, as_parameter:
        assert wwtp.simulate(model, [0, 1]).iloc[-1, 0] == pytest.approx(np.exp(-2))


def test_generated_code_holds_no_name(tmp_path, monkeypatch):
    monkeypatch.setenv("WWTP_CACHE", str(tmp_path))
    secret = sp.Symbol("telltale")
    wwtp.simulate(wwtp.Model({secret: -0.123456789012345 * secret}), [0, 1])
    entries = b"".join(path.read_bytes() for path in cache.folder().glob("f*.bin"))
    assert b"telltale" not in entries and np.float64(-0.123456789012345).tobytes() in entries


def test_typesetting_shows_equations_and_keeps_odd_names_as_text():
    assert r"\frac{\mathrm{d}x}{\mathrm{d}t} &= u - k\,x" in tank()._repr_latex_()
    latex = wwtp.Model({sp.Symbol(r"$\href{a}<b>"): 1})._repr_latex_()
    assert r"\href" not in latex and "<" not in latex and latex.count("$") == 4


@pytest.mark.parametrize(
    ("name", "latex"),
    [
        ("XI_1", r"\mathrm{XI}_{1}"),
        ("Sabs", r"\mathrm{Sabs}"),
        ("Xr", "X_{r}"),
        ("B1", "B_{1}"),
        ("mu_max", r"\mu_{\mathrm{max}}"),
        ("S_{in,2}", r"S_{\mathrm{in},2}"),
    ],
)
def test_a_name_is_typeset_as_it_is_spelt(name, latex):
    assert rf"{{\mathrm{{d}}{latex}}}" in wwtp.Model({name: 0})._repr_latex_()


def test_typeset_products_start_with_parameters_and_sums_with_gains():
    latex = tank(rates={u: x * (k - u), x: x / 3.0}, inputs={})._repr_latex_()
    assert r"x\,\left(k - u\right)" in latex and r"0.333333\,x" in latex
    assert r"r\,D\,X_{r}" in wwtp.plants.activated_sludge()._repr_latex_()


def test_parameters_may_come_as_a_series():
    assert tank(parameters=pd.Series({"k": 2})).parameters == {"k": 2.0}


def test_a_model_survives_pickling():
    joint = pickle.loads(pickle.dumps(tank().with_unknown("k")))
    assert wwtp.equilibrium(joint).to_dict() == pytest.approx({"x": 2, "k": 0.5})


@pytest.mark.parametrize(
    "use",
    [
        lambda plant: wwtp.simulate(plant, [0, 1]),
        lambda plant: wwtp.measure(plant, pd.DataFrame(), {}),
        lambda plant: wwtp.observability(plant, ["S"]),
        wwtp.equilibrium,
        wwtp.linearize,
    ],
)
def test_a_plants_function_is_not_its_model(use):
    with pytest.raises(wwtp.WwtpError, match="Call it"):
        use(wwtp.plants.activated_sludge)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rates": {x: -sp.Symbol("kk") * x}}, "undeclared symbol 'kk'.*Did you mean 'k'"),
        ({"rates": {x: "-k*x"}}, "Give a SymPy expression"),
        ({"rates": {x: sp.Function("sin")(x)}}, "cannot be compiled"),
        ({"rates": {x: sp.I * x}}, "cannot be compiled"),
        ({"rates": {x: sp.Piecewise((1, x > 0))}}, "End its Piecewise"),
        ({"rates": {}}, "no state"),
        ({"parameters": {k: 1, u: 2}}, "'u' is declared twice"),
        ({"parameters": {k: np.nan}}, "Give a finite number"),
        ({"initial": {"X": 1}}, "Did you mean 'x'"),
        ({"bounds": {x: (1, 0)}}, "low < high"),
        ({"bounds": {x: (1, None)}}, "outside its bounds"),
        ({"initial_sd": {x: -1}}, "cannot be negative"),
        ({"outputs": {y: y + 1}}, "before it is defined"),
        ({"time_unit": "hours"}, "Choose from: s, min, h, d"),
        ({"time_unit": ["h"]}, "Unknown time unit"),
    ],
)
def test_bad_models_are_explained(changes, message):
    with pytest.raises(wwtp.WwtpError, match=message):
        tank(**changes)


def test_a_misspelt_parameter_gets_a_suggestion():
    with pytest.raises(wwtp.WwtpError, match="Did you mean 'mu_max'"):
        wwtp.plants.activated_sludge(mumax=0.1)


def _combine(parts):
    pairs = st.tuples(parts, parts)
    return st.one_of(
        pairs.map(lambda pair: pair[0] * pair[1] - pair[0]),
        pairs.map(lambda pair: pair[0] / (1 + pair[1] ** 2)),
        pairs.map(lambda pair: sp.sqrt(1 + pair[0] ** 2) + sp.Rational(1, 3) * pair[1]),
        st.tuples(st.sampled_from([sp.tanh, sp.sin, sp.atan]), parts).map(lambda pair: pair[0](pair[1])),
        parts.map(lambda part: sp.exp(-(part**2)) + sp.log(2 + sp.cos(part))),
    )


EXPRESSIONS = st.recursive(st.sampled_from([x, y, u, k]), _combine, max_leaves=5)


@pytest.mark.slow
@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(EXPRESSIONS, EXPRESSIONS, st.tuples(*[st.floats(-2, 2)] * 4))
def test_derived_jacobians_of_random_models_match_numerical_ones(first, second, point):
    model = wwtp.Model({x: first * y, y: second + x}, {u: 0}, {k: 0})
    rates = sp.lambdify([x, y, u, k], list(model.rates.values()))
    # The complex step: a numerical derivative with no cancellation.
    numerical = [np.imag(rates(*(np.array(point) + 1e-20j * step))) / 1e-20 for step in np.eye(4)[:2]]
    derived = numeric.compiled(model, jacobian=True)(point[:2], point[2:3], point[3:])
    np.testing.assert_allclose(derived, np.transpose(numerical), rtol=1e-9, atol=1e-12)
