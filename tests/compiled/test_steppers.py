import numpy as np
import pytest
import sympy as sp

import wwtp
from wwtp._compiled.integrate import begin, workspace
from wwtp._compiled.kernel import kernel
from wwtp._compiled.steppers import explicit_step, implicit_step
from wwtp._compiled.views import view
from wwtp._core import numeric


@kernel
def one_step(system, work, x, h, implicit):
    system, work, x = view((system, work, x))
    begin(system, work, x, h)
    return implicit_step(system, work, x, 0.0, h) if implicit else explicit_step(system, work, x, 0.0, h)


@pytest.mark.parametrize(("implicit", "order"), [(False, 5), (True, 4)])
def test_order_of_convergence(implicit, order):
    x, y, u = sp.symbols("x y u")
    system = numeric.system(wwtp.Model({x: -u * x**2, y: x * y}, {u: 0}), np.ones(2), 1e-8, clip=False)

    def error(h):
        work = workspace(2, 1)
        work.held[:], work.slope[:] = 1, 2  # u = 1 + 2t, so x = 1 / (1 + t + t²).
        one_step(system, work, np.ones(2), h, implicit)
        integral = 2 / 3**0.5 * (np.arctan((2 * h + 1) / 3**0.5) - np.pi / 6)
        return np.linalg.norm(work.trial - [1 / (1 + h + h**2), np.exp(integral)])

    assert np.log2(error(0.04) / error(0.02)) > order + 0.7  # One step errs by h^(order + 1).
