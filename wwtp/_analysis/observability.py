"""Observability: whether a set of sensors determines every state, and how well."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import sympy as sp

from wwtp._analysis.lie_derivatives import lie_gradients
from wwtp._analysis.linearize import operating_point
from wwtp._arrays import Array
from wwtp._core import numeric
from wwtp._core.errors import WwtpError, at_most, one_of, positive
from wwtp._core.model import Model
from wwtp._core.names import Values, by_name, names

# A direction counts if this much of it is new, in scaled units: well above accumulated round-off.
_NEW = 1e-9
# A value below this fraction of its prior standard deviation may not indicate the state's typical size.
_SMALL = 1e-3


@dataclass(frozen=True, eq=False)
class Observability:
    """The result of `observability`.

    Attributes
    ----------
    rank : int
        The number of observable directions of the state. With each state scaled by its size, a direction
        counts if more than a billionth of it is independent of the directions already counted.
    hidden : tuple of str
        The states that have a component in an unobservable direction.
    seen : Series
        For each state, the fraction of its prior standard deviation that the readings remove. Values near 0
        mean weakly observable. It does not depend on units, and always comes from the linearisation.
    """

    rank: int
    hidden: tuple[str, ...]
    seen: pd.Series

    @property
    def observable(self) -> bool:
        """Whether the rank is full."""
        return not self.hidden


def observability(
    plant: Model,
    measured: Iterable[str] | Values,
    state: Values | None = None,
    inputs: Values | None = None,
    *,
    method: str = "linear",
    horizon: float | None = None,
    readings: int = 100,
) -> Observability:
    """Test whether the state is observable from a set of sensors near one point, with constant inputs.

    Parameters
    ----------
    plant : Model
    measured : list of str, or mapping
        The measured states or outputs, or a mapping from each to its noise level. The default level is the
        model's ``measurement_sd``, or else a tenth of the quantity's prior standard deviation.
    state, inputs : mapping, optional
        The point, as for `linearize`. By default, the equilibrium.
    method : {"linear", "lie"}
        Test the rank of the linearisation, or of the gradients of the outputs' Lie derivatives. The two agree
        at an equilibrium. The second uses high precision, and is slow beyond 20 states.
    horizon : float, optional
        The time over which ``seen`` gathers readings. By default, the slowest time constant.
    readings : int
        How many readings each sensor takes in that time.

    Returns
    -------
    Observability
    """
    given = dict(measured) if isinstance(measured, Mapping | pd.Series) else None
    sensors = names(measured if given is None else given)
    if not sensors:
        raise WwtpError("Nothing is measured. Name at least one state or output.")
    one_of(method, ("linear", "lie"), "method")
    x, u = operating_point(plant, state, inputs)
    a, c = numeric.jacobians(plant, sensors, x, u)
    numeric.check_finite(np.vstack([a, c]), [*plant.states, *sensors], "A derivative")
    prior = numeric.vector(plant.initial_sd.values())

    def reveal(sizes: Array) -> Array:
        if method == "linear":
            return revealed(a, c, sizes)
        return _revealed_by_lie(lie_gradients(plant, sensors, x, u, a, sizes))

    sizes = balanced_sizes(plant, sensors, x, u)
    basis = reveal(sizes)
    if len(basis) < len(x) and (prior > sizes).any():
        # A state that happens to be next to zero may still vary by as much as its prior says.
        basis = max(basis, reveal(np.maximum(sizes, prior)), key=len)

    noise = plant.measurement_sd | by_name(given, sensors, "sensor", "measured", positive)
    fallback = np.linalg.norm(c * prior, axis=1) / 10
    sd = numeric.vector(noise.get(name, guess or 1.0) for name, guess in zip(sensors, fallback, strict=True))
    span = _slowest_time_constant(a) if horizon is None else positive(horizon, "horizon")
    count = at_most(positive(readings, "readings"), "readings", min(1e7, 3e8 // c.size))  # All are kept.
    seen = _share_removed(a, c / sd[:, None], prior, span, max(1, int(count)))
    return Observability(len(basis), hidden_states(plant, basis), pd.Series(seen, index=list(plant.states)))


def balanced_sizes(plant: Model, sensors: Iterable[str], x: Array, u: Array, spread: Any = 0.0) -> Array:
    """The states' typical sizes at a point, none of them set by a value that is practically zero.

    A value far below its prior standard deviation (the model's, or ``spread``) may be round-off, or may be in
    a large unit. The Jacobians decide: the right sizes make their scaled entries most alike.
    """
    sizes = numeric.typical_sizes(plant, x)
    prior = np.maximum(numeric.vector(plant.initial_sd.values()), spread)
    widest = np.maximum(prior, 1.0)  # The default prior follows a small start, but that of zero is 1.
    if (sizes >= _SMALL * widest).all():
        return sizes
    a, c = numeric.jacobians(plant, sensors, x, u)

    def imbalance(scale: Array) -> float:
        groups = (np.abs(each) for each in (a * scale / scale[:, None], *(c * scale)))
        entries = (each[(each > 0) & (each < np.inf)] for each in groups)
        return round(sum(np.log(each).var() for each in entries if each.size), 6)

    # A tie goes to the first choice, in which the prior replaces only values as small as round-off.
    choices = [(_NEW, prior), (_SMALL, prior), (0, prior), (_NEW, widest), (_SMALL, widest)]
    return min((np.where(sizes < share * other, other, sizes) for share, other in choices), key=imbalance)


def hidden_states(plant: Model, basis: Array) -> tuple[str, ...]:
    unrevealed = 1 - (basis**2).sum(axis=0)
    return tuple(name for name, share in zip(plant.states, unrevealed, strict=True) if share > 1e-10)


def _extend(basis: Array, row: Array, size: float) -> Array:
    """One Gram-Schmidt step: add the part of ``row`` outside the basis, unless tiny next to ``size``."""
    for _ in range(2):  # Twice, because one pass leaves round-off along the basis.
        row = row - basis.T @ (basis @ row)
    new = np.linalg.norm(row)
    return np.vstack([basis, row / new]) if new > _NEW * size else basis


def revealed(a: Array, c: Array, sizes: Array) -> Array:
    """An orthonormal basis of the rows of C, CA, CA², ..., in scaled states. Powers of A are never formed."""
    a = a * sizes / sizes[:, None]
    basis = np.empty((0, len(a)))
    for row in c * sizes:
        basis = _extend(basis, row, float(np.linalg.norm(row)))
    done = 0
    while done < len(basis) < len(a):
        basis = _extend(basis, basis[done] @ a, float(np.linalg.norm(np.abs(basis[done]) @ np.abs(a))))
        done += 1
    return basis


def _revealed_by_lie(by_sensor: Any) -> Array:
    """As `revealed`, for the gradients of the Lie derivatives."""
    basis: list[Any] = []
    n = by_sensor.shape[-1]
    for gradients in by_sensor:
        # The terms of slow states shrink with each order, so compare each with the last one accepted.
        reference = max(sp.sqrt(row @ row) for row in gradients[:3])
        for row in gradients:
            for direction in basis:
                row = row - direction * (direction @ row)
            new = sp.sqrt(row @ row)
            if new > _NEW * reference and len(basis) < n:
                basis.append(row / new)
                reference = new
    return np.array(basis, dtype=float).reshape(-1, n)


def _slowest_time_constant(a: Array) -> float:
    poles = np.linalg.eigvals(a)
    speeds = np.abs(poles)
    slowest = speeds[speeds > _NEW * speeds.max()].min(initial=np.inf)
    # A growing mode sets the limit instead: over many of its time constants it would overflow.
    return 1.0 if np.isinf(slowest) else 1 / max(slowest, poles.real.max() / 10)


def _share_removed(a: Array, c: Array, prior: Array, horizon: float, readings: int) -> Array:
    """1 − posterior / prior standard deviation of the initial state, for readings with unit noise.

    In units of the prior, the posterior covariance is (I + Σ OₖᵀOₖ)⁻¹, with Oₖ = C exp(A tₖ) diag(prior).
    """
    from scipy.linalg import expm

    rows = [c]
    with np.errstate(all="ignore"):
        transition = expm(a * horizon / readings)
        for _ in range(readings - 1):
            rows.append(rows[-1] @ transition)
    if not np.isfinite(rows).all():
        raise WwtpError(
            f"The linearised plant overflows within a time of {horizon:g}, as an unstable one does. "
            "Shorten horizon."
        )
    root_of_information = np.vstack([np.vstack(rows) * prior, np.eye(len(a))])
    _, singular_values, directions = np.linalg.svd(root_of_information, full_matrices=False)
    return np.clip(1 - np.linalg.norm(directions / singular_values[:, None], axis=0), 0, 1)
