"""Our python-control systems are continuous, whatever its user has made the default."""

import control
import numpy as np
import pytest

import wwtp
from wwtp.controllers import FractionalPID, TuningProblem

TIME = np.arange(40.0)
REACTOR = wwtp.plants.recycle_bioreactor()
SYSTEMS = {
    "linearize": lambda: wwtp.linearize(REACTOR),
    "problem": lambda: TuningProblem(REACTOR, "S", "D", setpoint=15, step=0.25, duration=2).linear,
    "oustaloup": lambda: FractionalPID(1, 2, 3, 0.5, 0.5).oustaloup((0.1, 10), pairs=2),
    "gain": lambda: FractionalPID(1).oustaloup((0.1, 10)),
    "step test": lambda: wwtp.identify.fit_step(
        TIME, 1.0 * (TIME >= 3), 1 - np.exp(-np.maximum(TIME - 5.5, 0) / 6)
    ).to_control(),
}


@pytest.mark.slow
@pytest.mark.parametrize("default", [True, None, 0.5])
@pytest.mark.parametrize("name", SYSTEMS)
def test_a_system_is_continuous(name, default, monkeypatch):
    usual = SYSTEMS[name]()
    monkeypatch.setitem(control.config.defaults, "control.default_dt", default)
    system = SYSTEMS[name]()
    assert system.isctime(strict=True)
    np.testing.assert_allclose(system(1j), usual(1j))
