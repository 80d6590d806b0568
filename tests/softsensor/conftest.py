import numpy as np
import pytest
import sympy as sp

import wwtp


@pytest.fixture(scope="session")
def lag():
    """A linear plant: x follows its input and a hidden load z, and nothing depends on w."""
    x, z, w, u, k = sp.symbols("x z w u k")
    rates = {x: -k * x + z + u, z: -0.05 * z, w: -0.2 * w}
    return wwtp.Model(rates, {u: 0.0}, {k: 1.0}, time_unit="h", initial_sd={x: 1, z: 1, w: 1})


@pytest.fixture(scope="session")
def known():
    """The noise levels of `lag_record`, with nothing left to tune."""
    noise = {"process_sd": {"x": 0.1, "z": 0.3, "w": 0.2}, "measurement_sd": {"x": 0.1}}
    return wwtp.softsensor.Settings(**noise, between="hold", adaptation=0.0)


@pytest.fixture(scope="session")
def lag_record(lag, known):
    def record(rows=600, seed=0, between="hold", **values):
        times = np.arange(rows) / 4
        inputs = {"u": np.random.default_rng(seed).normal(size=rows)}
        plant = lag.with_values(**values)
        truth = wwtp.simulate(plant, times, inputs, between=between, process_sd=known.process_sd, seed=seed)
        return truth, wwtp.measure(plant, truth, known.measurement_sd, seed=seed)

    return record
