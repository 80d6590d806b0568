import pytest
import sympy as sp

import wwtp
from wwtp.observers import normal_form

a, b, c, u = sp.symbols("a b c u")


def test_reduced_plant_gives_the_printed_equations():
    plant = wwtp.plants.reduced_sludge()
    form = normal_form(plant, "S")
    D, mu, K, Y, beta, r, S_in = (plant.symbols[n] for n in ("D", "mu_max", "K_S", "Y", "beta", "r", "S_in"))
    z1, z2 = form.coordinates
    feed, share = S_in - (1 + r) * z1, K * z2 / ((K + z1) * z1)
    second = mu * z1 * z2 / (K + z1) + share * z2 + D * (share * feed - z2 * beta * (1 + r) / (beta + r))
    assert (form.rates - sp.Matrix([z2 + D * feed, second])).applyfunc(sp.cancel).is_zero_matrix
    assert sp.cancel(form.inverse["X"] + Y * (K + z1) * z2 / (mu * z1)) == 0
    assert sp.cancel(form.determinant - plant.outputs["mu"] / Y) == 0
    assert (form.singular, form.triangular, form.relative_degree) == (False, True, 1)


def test_four_state_plant_is_singular_and_says_why():
    form = normal_form(wwtp.plants.activated_sludge(), "S", frozen=["W"])
    assert form.singular
    assert form.determinant == 0
    with pytest.raises(wwtp.WwtpError, match="does not contain Xr"):
        _ = form.rates


@pytest.mark.parametrize(
    ("rates", "degree"),
    [
        ({a: b + a**2, b: sp.exp(c) - b, c: u - a * c}, 3),
        ({a: b * (1 + a**2), b: c + u * a, c: -sp.sin(a)}, 2),
        ({a: b + c, b: a * b + u, c: -0.1 * c}, 2),
        ({a: b, b: -a, c: a + u}, None),
    ],
)
def test_transform_carries_the_plant_into_the_form(rates, degree):
    plant = wwtp.Model(rates, {u: 0.3}, initial={a: 0.5, b: 0.7, c: 0.2})
    form = normal_form(plant, "a")
    assert form.relative_degree == degree
    assert form.singular == (degree is None)
    if degree:
        point = {a: 0.4, b: 0.9, c: -0.3, u: 1.7}
        z = dict(zip(form.coordinates, form.transform.subs(point), strict=True))
        expected = (form.transform.jacobian([a, b, c]) * sp.Matrix(list(rates.values()))).subs(point)
        assert (form.rates.subs(z | point) - expected).norm() < 1e-12
        assert [float(form.inverse[n].subs(z)) for n in "abc"] == pytest.approx([0.4, 0.9, -0.3])


@pytest.mark.parametrize("start", [-2.0, 2.0])
def test_inverse_takes_the_branch_through_the_start(start):
    form = normal_form(wwtp.Model({a: b**2, b: -b}, initial={b: start}), "a")
    assert form.inverse["b"].subs(form.coordinates[1], 9) == 3 * sp.sign(start)


@pytest.mark.parametrize(
    ("rate", "start"),
    [
        (b / (4 + b + b**2 / 9), 1.0),
        (b / (4 + b + b**2 / 9), 20.0),
        (b**3, -2.0),
        (b**0.31234 / (2 + b**0.31234), 3.0),
        (sp.exp(-1234.567 * (b - 0.3)), 0.3),
    ],
)
def test_inverse_of_common_kinetics(rate, start):
    form = normal_form(wwtp.Model({a: rate, b: -b}, initial={b: start}), "a")
    assert float(form.inverse["b"].subs(form.coordinates[1], rate.subs(b, start))) == pytest.approx(start)


def test_dependence_is_seen_through_decimals_and_small_units_are_not_singular():
    assert normal_form(wwtp.Model({a: 0.1 * b + 0.3 * c, b: -0.7 * b, c: -0.7 * c}), "a").singular
    assert not normal_form(wwtp.Model({a: 1e-12 * b, b: 1e-12 * c, c: -c}), "a").singular


def test_an_input_that_multiplies_a_later_coordinate_is_not_triangular():
    plant = wwtp.Model({a: b + u * b, b: -a}, {u: 0.0})
    assert not normal_form(plant, "a").triangular
    assert normal_form(plant, "a", frozen="u").triangular


def test_coordinates_avoid_the_plants_names():
    z1, z2 = sp.symbols("z1 z2")
    form = normal_form(wwtp.Model({z1: -z1, z2: 2 * z1}), "z2")
    assert form.inverse == {"z1": form.coordinates[1] / 2, "z2": form.coordinates[0]}
    assert z1 not in form.coordinates


@pytest.mark.parametrize(
    ("rates", "measured", "message"),
    [
        ({a: b + u**2, b: -a}, "a", "name it in frozen"),
        ({a: b + sp.sign(u), b: -a}, "a", "name it in frozen"),
        ({a: b, b: -a}, ["a", "b"], "one sensor"),
        ({a: b + sp.exp(b), b: -a}, "a", "No closed form"),
        ({a: sp.sqrt(b - 1), b: -a}, "a", "no finite real value"),
    ],
)
def test_refusals(rates, measured, message):
    with pytest.raises(wwtp.WwtpError, match=message):
        _ = normal_form(wwtp.Model(rates, {u: 0.0}), measured).inverse
