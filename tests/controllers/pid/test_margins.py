import math

import control
import numpy as np
import pytest

from wwtp import WwtpError
from wwtp.controllers import FractionalPID

LAG = control.tf(1, [1, 3, 3, 1])
PLANTS = {
    "lag": LAG,
    "integrator": control.tf(1, [1, 1, 0]),
    "unstable": control.tf(1, [1, 1, -0.5]),
    "resonant": control.tf([0.2, 1], [1, 0.01, 4]),
}


def random_gains(seed):
    rng = np.random.default_rng(seed)
    return 10 ** rng.uniform(-2, 1, (60, 3)) * rng.choice([1, -1], (60, 3), p=[0.85, 0.15])


@pytest.mark.parametrize("name", PLANTS)
def test_stability_at_half_orders_agrees_with_the_roots_in_the_root_of_s(name):
    """With w = s^(1/2) the characteristic equation is a polynomial, stable if all |arg w| > 45 degrees."""
    plant = PLANTS[name]
    numerator, denominator = (np.poly1d(p[0][0])(np.poly1d([1, 0, 0])) for p in (plant.num, plant.den))
    verdicts = set()
    for kp, ki, kd in random_gains(0):
        roots = (denominator * np.poly1d([1, 0]) + numerator * np.poly1d([kd, 0, 0, kp, ki])).roots
        expected = bool((np.abs(np.angle(roots)) > np.pi / 4).all())
        assert FractionalPID(kp, ki, kd, 0.5, 1.5).is_stable(plant) == expected, (kp, ki, kd)
        verdicts.add(expected)
    assert verdicts == {True, False}


@pytest.mark.slow
@pytest.mark.parametrize("name", PLANTS)
def test_sampled_stability_agrees_with_the_poles_of_the_classical_loop(name):
    held, z = control.c2d(PLANTS[name], 0.2), control.tf([1, 0], 1, 0.2)
    difference = (z - 1) / (0.2 * z)
    verdicts = set()
    for kp, ki, kd in random_gains(1):
        poles = control.feedback((kp + ki / difference + kd * difference) * held).poles()
        expected = bool(np.abs(poles).max() < 1)
        assert FractionalPID(kp, ki, kd).is_stable(PLANTS[name], step=0.2) == expected, (kp, ki, kd)
        assert FractionalPID(kp, ki, kd).is_stable(held, step=0.2) == expected
        verdicts.add(expected)
    assert verdicts == {True, False}


def test_an_integral_of_the_wrong_sign_is_unstable_however_slowly():
    assert not FractionalPID(1.0, -1e-3, integral_order=0.1).is_stable(LAG)
    assert FractionalPID(1.0, 1e-3, integral_order=0.1).is_stable(LAG)


def test_classical_margins_agree_with_python_control():
    gain, phase, modulus, _, crossover, _ = control.stability_margins(control.tf([0.1, 2, 0.7], [1, 0]) * LAG)
    margins = FractionalPID(2, 0.7, 0.1).margins(LAG)
    found = margins.gain, margins.phase, margins.modulus, margins.crossover
    assert found == pytest.approx((gain, phase, modulus, crossover), rel=1e-6)
    assert margins.gain_reduction == 0


@pytest.mark.parametrize("gain", [0.1, 1.0, 30.0])
def test_bodes_ideal_loop_has_the_same_phase_margin_at_every_gain(gain):
    margins = FractionalPID(0, gain, integral_order=0.5).margins(control.tf(1, [1, 0]))
    assert (margins.phase, margins.crossover) == pytest.approx((45, gain ** (2 / 3)))
    assert (margins.gain, margins.modulus) == pytest.approx((math.inf, math.sqrt(0.5)))


def test_a_deadbeat_integrator_has_its_gain_margin_at_the_nyquist_frequency():
    margins = FractionalPID(10).margins(control.tf(1, [1, 0]), step=0.1)
    assert (margins.gain, margins.phase, margins.modulus) == pytest.approx((2, 60, 0.5))


def test_the_gain_margins_are_where_stability_ends():
    def pid(factor):
        return FractionalPID(2 * factor, 0.2 * factor, 0.5 * factor, 0.8, 0.7)

    margins = pid(1).margins(PLANTS["unstable"], step=0.1)
    factors = np.outer([margins.gain_reduction, margins.gain], [0.999, 1.001]).ravel()
    assert [pid(f).is_stable(PLANTS["unstable"], step=0.1) for f in factors] == [False, True, True, False]


def test_a_loop_whose_gain_stays_below_one_has_no_crossover():
    margins = FractionalPID(0.5).margins(LAG)
    assert (margins.gain, margins.phase, margins.crossover) == (pytest.approx(16), math.inf, None)


@pytest.mark.parametrize(
    ("plant", "step", "message"),
    [
        (LAG, None, "The loop is unstable"),
        (LAG, 0, "step is 0"),
        (control.c2d(LAG, 0.1), 0.2, "sampled with dt=0.1"),
        (control.ss(-1, [[1, 1]], 1, 0), None, "one input and one output"),
        ("plant", None, "python-control system"),
    ],
)
def test_bad_input(plant, step, message):
    with pytest.raises(WwtpError, match=message):
        FractionalPID(9).margins(plant, step=step)
