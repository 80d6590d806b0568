"""Designing a Takagi-Sugeno observer's gain, with a certificate, by linear matrix inequalities."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import sympy as sp
from numpy.typing import ArrayLike, NDArray

from wwtp._arrays import Array
from wwtp._compiled.derivatives import STEPS
from wwtp._core import numeric
from wwtp._core.errors import WwtpError, non_negative, positive
from wwtp._core.model import Model
from wwtp._core.names import Values, by_name
from wwtp.observers._takagi_sugeno.certificate import Inequalities
from wwtp.observers._takagi_sugeno.polytopic import read_box
from wwtp.observers._takagi_sugeno.sectors import as_floats, fixed, sectors


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class TakagiSugenoDesign:
    """The result of `design_takagi_sugeno`.

    Let e be the estimation error, ε = e / error_scale, w the drifts and noises divided by their scales, and
    V = eᵀ P e. While the true states and the inputs stay in the box, dV/dt + 2 decay V + ε² ≤ gamma² w²,
    wherever the estimate is. The error therefore converges to zero if there is no drift or noise. Otherwise
    it is bounded, but need not vanish.

    Attributes
    ----------
    plant : Model
    gain : DataFrame
        L, in the plant's units: a row for each state and a column for each sensor.
    gamma : float
        The certified bound on the energy gain (L2 gain) from w to ε.
    lyapunov : DataFrame
        P, in the plant's units.
    margin : float
        The largest eigenvalue of the inequality at any vertex, computed without the solver. It is negative.
    premises : DataFrame
        Each varying term of the Jacobian, with its ``low`` and ``high`` bound on the box.
    vertices : ndarray
        The Jacobian at each corner of the premises, of shape (vertices, states, states).
    middle_slope : ndarray
        The Jacobian of the nonlinear terms at the middle of their bounds. It extends them beyond the box.
    poles : ndarray
        The poles of the error at each vertex, of shape (vertices, states).
    box, measurement_sd, drift, error_scale : dict
    decay : float
        As given, with defaults filled in.
    """

    plant: Model
    gain: pd.DataFrame
    gamma: float
    lyapunov: pd.DataFrame
    margin: float
    premises: pd.DataFrame
    vertices: Array
    poles: NDArray[np.inexact]
    box: dict[str, tuple[float, float]]
    measurement_sd: dict[str, float]
    drift: dict[str, float]
    error_scale: dict[str, float]
    decay: float
    middle_slope: Array

    def __repr__(self) -> str:
        return f"TakagiSugenoDesign(gamma {self.gamma:.3g}, {len(self.vertices)} vertices)"


def design_takagi_sugeno(
    plant: Model,
    box: Values,
    *,
    measurement_sd: Values,
    pole_radius: float | None = None,
    drift: Values | None = None,
    error_scale: Values | None = None,
    decay: float = 0.0,
    gain: ArrayLike | None = None,
) -> TakagiSugenoDesign:
    """Find the constant gain with the least certified sensitivity to drift and noise, on a box of states.

    The gain and its certificate, a quadratic Lyapunov function, come from linear matrix inequalities (LMIs).

    Parameters
    ----------
    plant : Model
        Use `Model.with_unknown` to estimate parameters too.
    box : mapping
        ``(low, high)`` for each state, unknown and input on which the Jacobian depends.
    measurement_sd : mapping
        Each measured state or linear output, and the standard deviation of its noise.
    pole_radius : float
        No pole of the error is faster than this, per time unit. Without such a limit the best gain
        is often enormous. It may be left out only if ``gain`` is given.
    drift : mapping, optional
        The size of the unmodelled part of a state's rate, per time unit. Needed for every unknown.
    error_scale : mapping, optional
        The scale by which each state's error is divided. By default, the model's ``initial_sd``.
    decay : float
        With no drift or noise, the error must stay under a constant times exp(-decay t).
    gain : array_like, optional
        Certify this gain instead of finding one.

    Returns
    -------
    TakagiSugenoDesign
        Its certificate has been checked by eigenvalues, outside the solver.

    Raises
    ------
    WwtpError
        If no certificate is found. The inequalities are only sufficient: an observer may still exist.
    """
    ranges = read_box(plant, box)
    if varying := [name for name in ranges if name in plant.parameters]:
        raise WwtpError(
            f"The box has a range for the parameter {varying[0]!r}. To estimate it, design for "
            f"plant.with_unknown({varying[0]!r}). Otherwise leave it out."
        )
    measurable = [*plant.states, *plant.outputs]
    noises = by_name(measurement_sd, measurable, "state or output", "measurement_sd", positive)
    drifts = by_name(drift, plant.states, "state", "drift", non_negative)
    if absent := [name for name in plant.unknowns if name not in drifts]:
        raise WwtpError(f"Say how fast {absent[0]!r} may change: drift={{{absent[0]!r}: ...}} (0 if fixed).")
    given = by_name(error_scale, plant.states, "state", "error_scale")
    scales = {n: positive(s, f"error_scale[{n!r}]") for n, s in (plant.initial_sd | given).items()}
    if pole_radius is None and gain is None:
        raise WwtpError("Give pole_radius: a few times the speed of the plant's fastest mode, per time unit.")
    radius = None if pole_radius is None else positive(pole_radius, "pole_radius")
    rate, c = non_negative(decay, "decay"), _sensor_matrix(plant, list(noises))

    premises, vertices, middle = sectors(plant, ranges)
    s, sigma = numeric.vector(scales.values())[:, None], numeric.vector(noises.values())
    q = numeric.deviations(plant, drifts, {}, "drift")
    problem = Inequalities(
        vertices * s.T / s, c * s.T / sigma[:, None], np.diag(q)[:, q > 0] / s, rate, radius
    )
    states = list(plant.states)
    found = problem.solve(None if gain is None else _gain_matrix(gain, states, list(noises)) * sigma / s)
    if found is None:
        raise _infeasible(vertices, rate, radius, gain is not None)
    physical = found.gain * s / sigma
    return TakagiSugenoDesign(
        plant=plant,
        gain=pd.DataFrame(physical, states, list(noises)),
        gamma=found.gamma,
        lyapunov=pd.DataFrame(found.lyapunov / (s * s.T), states, states),
        margin=problem.margin(found),
        premises=premises,
        vertices=vertices,
        poles=np.linalg.eigvals(vertices - physical @ c),
        box=ranges,
        measurement_sd=noises,
        drift=drifts,
        error_scale=scales,
        decay=rate,
        middle_slope=middle,
    )


def _sensor_matrix(plant: Model, sensors: list[str]) -> Array:
    if not sensors:
        raise WwtpError("Nothing is measured. Name at least one state or output in measurement_sd.")
    matrix = fixed(plant, plant.jacobian(sensors))
    for row, name in enumerate(sensors):
        if matrix[row, :].free_symbols or plant.outputs.get(name, matrix).has(*STEPS, sp.Piecewise):
            raise WwtpError(f"The output {name!r} is not linear in the states. Measure another, or use ekf.")
    return as_floats(matrix)


def _gain_matrix(gain: ArrayLike, states: list[str], sensors: list[str]) -> Array:
    labelled = gain.reindex(index=states, columns=sensors) if isinstance(gain, pd.DataFrame) else gain
    try:
        matrix = np.array(labelled, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.shape != (len(states), len(sensors)) or not np.isfinite(matrix).all():
        raise WwtpError(
            f"gain is not a finite matrix of the right shape. Give the rows {states} and columns {sensors}."
        )
    return matrix


def _infeasible(vertices: Array, decay: float, radius: float | None, gain_given: bool) -> WwtpError:
    remedies = [
        "Narrow the box, away from points where a state has no effect on the sensors",
        "try another gain" if gain_given else "add a sensor",
    ]
    if decay:
        remedies.append("lower decay")
    if radius is not None:
        fastest = np.abs(np.linalg.eigvals(vertices)).max()
        remedies.append(f"raise pole_radius (the fastest vertex has a pole of size {fastest:.3g})")
    return WwtpError(
        f"The design is infeasible: no certificate was found that holds at all {len(vertices)} vertices. "
        f"{'; or '.join(remedies)}."
    )
