"""The digester's working steady state in closed form, and the zero dynamics about it."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import sympy as sp
from numpy.typing import ArrayLike, NDArray

from wwtp._arrays import Array, Mask
from wwtp._core.errors import WwtpError, positive
from wwtp._core.model import Model

STATES = ("S", "B1", "P", "B2", "G")
CONDITIONS = ("theta", "Q", "S_in")
_OUTPUTS = ("D", "a", "b", "mu1", "mu2", "q1", "p1", "q2", "gamma", "effluent", "E_gas", "E_heat", "E")


def check_digester(plant: Any) -> None:
    if not (isinstance(plant, Model) and {*STATES} <= {*plant.states} and {*_OUTPUTS} <= {*plant.outputs}):
        raise WwtpError(f"This method is for the digester, not for {plant!r}. Give wwtp.plants.digester().")
    if plant.unknowns:
        raise WwtpError(
            f"This method cannot estimate {plant.unknowns[0]!r}. Give the digester without unknowns."
        )
    if varied := plant.inputs.keys() - {*CONDITIONS, "u1", "u2"}:
        raise WwtpError(
            f"This method needs a constant {min(varied)!r}. Give it the digester without with_input; "
            "the true plant of a closed loop may keep it."
        )


def rates_of(plant: Model) -> tuple[sp.Expr, ...]:
    """The rates of ``STATES``, as a key for caches."""
    return tuple(plant.rates[name] for name in STATES)


def defaults(plant: Model) -> dict[str, float]:
    """Every default value by name: ``theta`` and ``Q`` are inputs, or states if the digester is actuated."""
    return plant.initial | plant.inputs | plant.parameters


def evaluate(plant: Model, expressions: Iterable[sp.Expr], point: dict[str, Any]) -> list[Array]:
    """Expressions of the plant on arrays. What ``point`` leaves out takes its default."""
    values = defaults(plant) | point
    function = _vectorised(tuple(expressions), tuple(plant.symbols[name] for name in values))
    with np.errstate(all="ignore"):
        results = function(*map(np.asarray, values.values()))
    return list(np.broadcast_arrays(*results, *point.values())[: len(results)])


@functools.cache
def _vectorised(expressions: tuple[sp.Expr, ...], symbols: tuple[sp.Symbol, ...]) -> Callable[..., Any]:
    return sp.lambdify(symbols, list(expressions), "numpy", cse=True, docstring_limit=0)


def steady(plant: Model, theta: ArrayLike, Q: ArrayLike, S_in: ArrayLike) -> dict[str, Array]:
    """The steady state with both biomasses alive, from mu1 = mu2 = D. Check it with `exists`."""
    point = dict(zip(CONDITIONS, np.broadcast_arrays(theta, Q, S_in), strict=True))

    def outputs(*names: str) -> list[Array]:
        return evaluate(plant, [plant.outputs[name] for name in names], point)

    k = plant.parameters
    D, a, b = outputs("D", "a", "b")
    with np.errstate(all="ignore"):
        # Each biomass grows as fast as it is washed out, which fixes the concentration of its substrate.
        point["S"], point["P"] = k["k3"] * b * D / (a * k["k4"] - D), k["k9"] * b * D / (a * k["k10"] - D)
        q1, p1, q2, gamma = outputs("q1", "p1", "q2", "gamma")
        point["B1"] = D * (point["S_in"] - point["S"]) / q1
        point["B2"] = (p1 * point["B1"] - D * point["P"]) / q2
        point["G"] = gamma * point["B2"]
    return point


def exists(point: dict[str, Array]) -> Mask:
    return np.all([np.isfinite(point[name]) & (point[name] > 0) for name in STATES], axis=0)


def largest_flow(
    plant: Model,
    theta: ArrayLike,
    S_in: ArrayLike,
    within: Callable[[dict[str, Array]], Any] | None = None,
    *,
    halvings: int = 45,
) -> Array:
    """The largest flow whose steady state exists and is ``within`` a limit, by bisection."""
    (a,) = evaluate(plant, [plant.outputs["a"]], {"theta": theta, "S_in": S_in})
    k = plant.parameters
    low, high = np.zeros_like(a), k["V"] * a * min(k["k4"], k["k10"])
    for _ in range(halvings):
        middle = (low + high) / 2
        point = steady(plant, theta, middle, S_in)
        with np.errstate(invalid="ignore"):
            fits = exists(point) & (within is None or within(point))
        low, high = np.where(fits, middle, low), np.where(fits, high, middle)
    return low


def zero_dynamics(plant: Model, point: dict[str, Array], *, two_inputs: bool) -> NDArray[np.complex128]:
    """Eigenvalues of the zero dynamics when theta holds G and, with ``two_inputs``, Q holds S + P.

    They are those of A - B (C B)⁻¹ C A on the null space of C, whose rows are the held outputs.
    """
    full = np.stack(evaluate(plant, _jacobian(rates_of(plant)), point), axis=-1).reshape(-1, 5, 7)
    C = np.array([[0.0, 0, 0, 0, 1], [1, 0, 1, 0, 0]])[: 1 + two_inputs]
    A, B = full[..., :5], full[..., 5 : 5 + len(C)]
    null = np.linalg.svd(C)[2][len(C) :]
    return np.linalg.eigvals(null @ (A - B @ np.linalg.solve(C @ B, C @ A)) @ null.T).astype(complex)


@functools.cache
def _jacobian(rates: tuple[sp.Expr, ...]) -> tuple[sp.Expr, ...]:
    return tuple(sp.Matrix(rates).jacobian(sp.symbols([*STATES, "theta", "Q"])))


def digester_steady_states(
    plant: Model, temperatures: ArrayLike, *, effluent: float | None = None, acids: float | None = None
) -> pd.DataFrame:
    """The digester's working steady state at each temperature.

    The flow is the plant's own or, if ``effluent`` or ``acids`` is given, the flow that yields it.

    Parameters
    ----------
    plant : Model
        From `wwtp.plants.digester`. It supplies the constants, the flow and the feed.
    temperatures : array_like
        In °C.
    effluent, acids : float, optional
        The desired S + P, or the desired P, in g/L. Give at most one.

    Returns
    -------
    DataFrame
        Indexed by ``theta``. The columns are ``Q``, the five states, ``effluent``, ``E_gas``, ``E_heat``,
        ``E``, the washout flow ``Q_washout``, and ``slowest_zero``. The last is the largest real part, in
        1/d, of the eigenvalues of the zero dynamics, which are stable if it is negative. It refers to gas
        control, or to two-input control if the flow was solved for. Where the biomass washes out, the column
        ``working`` is False and the state is NaN.
    """
    check_digester(plant)
    theta, S_in = _temperatures(temperatures), defaults(plant)["S_in"]
    if effluent is not None and acids is not None:
        raise WwtpError("The flow can set the effluent or the acids, not both. Give one of them.")
    washout = largest_flow(plant, theta, S_in)
    flow: Any = defaults(plant)["Q"]
    if effluent is not None:
        most = positive(effluent, "effluent")
        flow = largest_flow(plant, theta, S_in, lambda at: at["S"] + at["P"] <= most)
    elif acids is not None:
        flow = largest_flow(plant, theta, S_in, lambda at: at["P"] <= positive(acids, "acids"))
    point = steady(plant, theta, flow, S_in)
    working = exists(point) & (flow < washout)
    point = {name: values[working] for name, values in point.items()}
    derived = ("effluent", "E_gas", "E_heat", "E")
    columns = {name: point[name] for name in ("Q", *STATES)}
    columns |= zip(derived, evaluate(plant, [plant.outputs[name] for name in derived], point), strict=True)
    zeros = zero_dynamics(plant, point, two_inputs=effluent is not None or acids is not None)
    table = pd.DataFrame(columns | {"slowest_zero": zeros.real.max(axis=1)}, index=np.flatnonzero(working))
    table = table.reindex(range(len(theta))).assign(Q_washout=washout, working=working)
    return table.set_axis(pd.Index(theta, name="theta"))


def _temperatures(given: ArrayLike) -> Array:
    try:
        theta = np.atleast_1d(np.asarray(given, dtype=float))
    except (OverflowError, TypeError, ValueError):
        theta = np.array([np.nan])
    if theta.ndim != 1 or not theta.size or not np.isfinite(theta).all():
        raise WwtpError(f"temperatures is {given!r}. Give a finite number, or a list of them, in °C.")
    return theta
