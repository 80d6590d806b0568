"""Two plants that no chapter uses, in the library's form and in that of wwtp.plain."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy.linalg import expm

import wwtp
from wwtp.plain.signals import held


@pytest.fixture(scope="session")
def reactor():
    """A second-order reaction under a switching feed, read unevenly by two curved sensors."""
    a, b, feed, k, acidity, colour = sp.symbols("a b feed k acidity colour")
    model = wwtp.Model(
        {a: feed - a - k * a**2, b: k * a**2 - b / 2},
        {feed: 3.0},
        {k: 0.4},
        {a: 1.0, b: 2.0},
        outputs={acidity: sp.log(b), colour: a * b},
    )
    times = np.cumsum(np.random.default_rng(0).uniform(0.03, 0.07, 80))
    inputs = np.where(np.arange(80) % 20 < 10, 3.0, 2.0)
    truth = wwtp.simulate(model, times, {"feed": inputs})
    sensors, u = {"acidity": 0.05, "colour": 0.1}, held(times, inputs)
    data = wwtp.measure(model, truth, sensors, seed=0)
    x, P = np.array([1.2, 1.7]), np.array([[0.04, -0.03], [-0.03, 0.09]])
    Q, R = np.array([[0.02, 0.01], [0.01, 0.03]]), np.array([[0.0025, 0.003], [0.003, 0.01]])
    return SimpleNamespace(
        model=model,
        truth=truth,
        data=data,
        times=times,
        readings=data[list(sensors)],
        x=x,
        P=P,
        Q=Q,
        R=R,
        u=u,
        f=lambda t, x: [u(t) - x[0] - 0.4 * x[0] ** 2, 0.4 * x[0] ** 2 - x[1] / 2],
        jacobian=lambda t, x: [[-1 - 0.8 * x[0], 0], [0.8 * x[0], -0.5]],
        h=lambda x: [np.log(x[1]), x[0] * x[1]],
        h_jacobian=lambda x: [[0, 1 / x[1]], [x[1], x[0]]],
        told={
            "initial": pd.Series(x, ["a", "b"]),
            "initial_covariance": P,
            "process_covariance": Q,
            "measurement_covariance": R,
        },
    )


@pytest.fixture(scope="session")
def spring():
    """A linear plant without process noise, whose last state has a posterior in closed form."""
    A, C = np.array([[0, 1], [-2, -0.3]]), np.array([[1.0, 0], [1, 1]])
    x, P, R = np.array([1.0, -1]), np.array([[1, 0.9], [0.9, 1]]), np.array([[0.5, -0.3], [-0.3, 0.4]])
    times, readings = np.array([2, 2.3, 3, 3.2]), np.random.default_rng(1).normal(size=(4, 2))
    seen = np.vstack([C @ expm(A * (t - 2)) for t in times])
    weights, last = np.kron(np.eye(4), np.linalg.inv(R)), expm(A * 1.2)
    information = seen.T @ weights @ seen
    covariance = np.linalg.inv(np.linalg.inv(P) + information)
    start = covariance @ (np.linalg.solve(P, x) + seen.T @ weights @ readings.ravel())
    return SimpleNamespace(
        A=A,
        C=C,
        x=x,
        P=P,
        R=R,
        Q=0 * P,
        times=times,
        readings=readings,
        f=lambda t, x: A @ x,
        jacobian=lambda t, x: A,
        h=C.dot,
        h_jacobian=lambda x: C,
        information=information,
        mean=last @ start,
        sd=np.sqrt(np.diag(last @ covariance @ last.T)),
    )
