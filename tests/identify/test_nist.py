"""NIST's Statistical Reference Datasets. ``pytest -s`` prints the correct digits."""

import re
import warnings

import numpy as np
import pytest
from numpy import arctan, cos, exp, pi, sin

from wwtp import WwtpWarning
from wwtp.identify import fit_curve, regress

DEGREES = {"Filip": 10, "Longley": 1, "NoInt1": 1, "NoInt2": 1, "Norris": 1, "Pontius": 2}
DEGREES |= {f"Wampler{number}": 5 for number in range(1, 6)}


def saturation(x, a, b):
    return a * (1 - exp(-b * x))


def three_decays(x, a, b, c, d, e, f):
    return a * exp(-b * x) + c * exp(-d * x) + e * exp(-f * x)


def two_peaks(x, a, b, c, d, e, f, g, h):
    return a * exp(-b * x) + c * exp(-(((x - d) / e) ** 2)) + f * exp(-(((x - g) / h) ** 2))


def three_cycles(x, mean, *b):
    cycles = [(12, *b[:2]), b[2:5], b[5:]]
    return mean + sum(c * cos(2 * pi * x / period) + s * sin(2 * pi * x / period) for period, c, s in cycles)


CURVES = {
    "Bennett5": lambda x, a, b, c: a * (b + x) ** (-1 / c),
    "BoxBOD": saturation,
    "Chwirut1": lambda x, a, b, c: exp(-a * x) / (b + c * x),
    "DanWood": lambda x, a, b: a * x**b,
    "ENSO": three_cycles,
    "Eckerle4": lambda x, a, b, c: a / b * exp(-0.5 * ((x - c) / b) ** 2),
    "Gauss1": two_peaks,
    "Gauss2": two_peaks,
    "Hahn1": lambda x, *b: np.polyval(b[3::-1], x) / np.polyval([*b[:3:-1], 1], x),
    "Lanczos1": three_decays,
    "Lanczos2": three_decays,
    "Lanczos3": three_decays,
    "MGH09": lambda x, a, b, c, d: a * (x**2 + x * b) / (x**2 + x * c + d),
    "MGH17": lambda x, a, b, c, d, e: a + b * exp(-x * d) + c * exp(-x * e),
    "Misra1a": saturation,
    "Misra1b": lambda x, a, b: a * (1 - (1 + b * x / 2) ** -2),
    "Misra1c": lambda x, a, b: a * (1 - (1 + 2 * b * x) ** -0.5),
    "Misra1d": lambda x, a, b: a * b * x / (1 + b * x),
    "Nelson": lambda x, a, b, c: a - b * x[:, 0] * exp(-c * x[:, 1]),
    "Rat42": lambda x, a, b, c: a / (1 + exp(b - c * x)),
    "Roszman1": lambda x, a, b, c, d: a - b * x - arctan(c / (x - d)) / pi,
}


def read(path):
    """The rows of certified values, the inputs, and the output."""
    lines = path.read_text().splitlines()
    certified = [found[1].split() for line in lines[:60] if (found := re.match(r"\s*[Bb]\d+ +=?(.*)", line))]
    data = np.loadtxt(lines[60:])
    return np.array(certified, dtype=float), data[:, 1:].squeeze(), data[:, 0]


def digits(computed, certified):
    error = np.abs(computed - certified) / np.where(certified == 0, 1, np.abs(certified))
    return -np.log10(max(error.max(), 1e-15))


@pytest.mark.parametrize("name", DEGREES)
def test_linear_problem(outside_data, name):
    certified, x, y = read(outside_data / "nist-linear" / f"{name}.dat")
    fit = regress(x, y, intercept=not name.startswith("NoInt"), degree=DEGREES[name])
    found = digits(fit.coefficients, certified[:, 0]), digits(fit.standard_errors, certified[:, 1])
    print(f"{name}: {found[0]:.1f} digits in the coefficients, {found[1]:.1f} in the standard errors")
    assert found[0] >= (5 if name == "Wampler5" else 7)
    assert found[1] >= 7


@pytest.mark.filterwarnings("ignore:The columns .* are nearly collinear")
@pytest.mark.parametrize("name", [name for name, degree in DEGREES.items() if degree > 1])
def test_polynomial_given_as_columns_of_powers(outside_data, name):
    certified, x, y = read(outside_data / "nist-linear" / f"{name}.dat")
    powers = x[:, None] ** np.arange(1, DEGREES[name] + 1)
    fit = regress(powers, y)
    found = digits(fit.coefficients, certified[:, 0]), digits(fit.standard_errors, certified[:, 1])
    print(f"{name} as columns: {found[0]:.1f} digits, {found[1]:.1f} in the standard errors")
    assert found[0] >= (5 if name == "Wampler5" else 7)
    assert found[1] >= 6


@pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="This platform has no long doubles.")
@pytest.mark.filterwarnings("ignore:The columns .* are nearly collinear")
def test_filips_digits_do_not_depend_on_the_order_of_its_rows(outside_data):
    certified, x, y = read(outside_data / "nist-linear" / "Filip.dat")
    for order in np.random.default_rng(0).permuted(np.tile(np.arange(len(y)), (20, 1)), axis=1):
        fit = regress(x[order, None] ** np.arange(1, 11), y[order])
        assert digits(fit.coefficients, certified[:, 0]) >= 7.5


@pytest.mark.slow
@pytest.mark.parametrize("start", [1, 2])
@pytest.mark.parametrize("name", CURVES)
def test_nonlinear_problem(outside_data, name, start):
    certified, x, y = read(outside_data / "nist-nonlinear" / f"{name}.dat")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", WwtpWarning)
        fit = fit_curve(CURVES[name], x, np.log(y) if name == "Nelson" else y, certified[:, start - 1])
    found = digits(fit.coefficients, certified[:, 2]), digits(fit.standard_errors, certified[:, 3])
    print(f"{name} from start {start}: {found[0]:.1f} digits, {found[1]:.1f} in the standard errors")
    assert fit.converged
    assert found[0] >= 4
    # Lanczos1's residuals are the rounding of its data, which doubles cannot hold to more digits.
    assert found[1] >= (2 if name == "Lanczos1" else 4)
    # Only there are two correlated coefficients both uncertain by more than a quarter.
    assert bool(caught) == (name in ("MGH09", "Roszman1"))
