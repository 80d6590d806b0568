"""An observer's gain at one point, checked against the poles that it actually gives."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from wwtp._analysis.linearize import operating_point
from wwtp._analysis.observability import balanced_sizes, hidden_states, revealed
from wwtp._arrays import Array, Mask
from wwtp._compiled.kernel import kernel
from wwtp._compiled.views import view
from wwtp._core import numeric
from wwtp._core.errors import WwtpError, positive
from wwtp._core.model import Model
from wwtp._core.names import Values, names
from wwtp.observers._kalman.covariance import JACOBIAN, SLOTS
from wwtp.observers._luenberger.pole_placement import Placement, place, placement, pose


def observer_gain(
    plant: Model,
    state: Values | None = None,
    inputs: Values | None = None,
    *,
    measured: Iterable[str],
    poles: ArrayLike,
    step: float | None = None,
) -> pd.DataFrame:
    """The gain L that gives A − LC these poles, with A and C the plant's Jacobians at one point.

    Poles may repeat, even with one sensor. With several sensors the gain is not unique, and one is chosen
    that is small relative to the size of each state.

    Parameters
    ----------
    plant : Model
    state, inputs : mapping, optional
        The point, as for ``linearize``. By default, the equilibrium.
    measured : list of str
        The measured states or outputs.
    poles : array_like
        One per state, in 1 / time unit, with negative real parts. Complex ones come in conjugate pairs.
    step : float, optional
        The time h between readings. The gain then gives (I − hLC) exp(Ah) the eigenvalues
        exp(h × poles), as in `luenberger`. By default the readings are continuous.

    Returns
    -------
    DataFrame
        One row per state, and one column per sensor.

    Raises
    ------
    WwtpError
        If a state is unobservable, or if round-off would move the poles.
    """
    x, u = operating_point(plant, state, inputs)
    designer = Designer(plant, measured, poles, x, u)
    gain = designer.gain(x, u, 0.0 if step is None else positive(step, "step"))
    unscaled = gain.T * designer.sizes[:, None] / designer.design.lengths
    return pd.DataFrame(unscaled, index=list(plant.states), columns=list(designer.sensors))


def _checked_poles(poles: ArrayLike, states: int) -> NDArray[np.complex128]:
    try:
        values = np.atleast_1d(np.asarray(poles, dtype=complex))
    except (OverflowError, TypeError, ValueError):
        values = np.array([np.nan], dtype=complex)
    if values.ndim != 1 or not np.isfinite(values).all():
        raise WwtpError(f"poles is {poles!r}. Give a list of finite numbers, such as [-0.5, -0.2].")
    if len(values) != states:
        raise WwtpError(f"Got {len(values)} poles for {states} states. Give one pole per state.")
    if (values.real >= 0).any():
        raise WwtpError(
            f"A pole has the real part {values.real.max():g}, so the error would not decay. "
            "Give negative real parts: poles are rates per time unit, also for sampled data."
        )
    if not np.allclose(np.poly(values / np.abs(values).max()).imag, 0, atol=1e-12):
        raise WwtpError("A complex pole lacks its conjugate. Give both a + bj and a - bj.")
    return values


class Designer:
    """Places one set of poles for one plant, and says why when it cannot."""

    def __init__(self, plant: Model, measured: Iterable[str], poles: ArrayLike, x: Array, u: Array) -> None:
        self.plant, self.sensors = plant, names(measured)
        if not self.sensors:
            raise WwtpError("Nothing is measured. Name at least one state or output.")
        self.sizes = balanced_sizes(plant, self.sensors, x, u)
        self.poles = _checked_poles(poles, len(x))
        self.design = placement(self.poles, len(self.sensors))

    def gain(self, x: Array, u: Array, step: float, read: Mask | None = None) -> Array:
        """The scaled gain at a point, for the sensors that are ``read``: by default all."""
        read = np.ones(len(self.sensors), dtype=bool) if read is None else read
        a, c = numeric.jacobians(self.plant, self.sensors, x, u)
        numeric.check_finite(a, self.plant.states, "A derivative")
        numeric.check_finite(c, self.sensors, "A derivative")
        used = ", ".join(np.array(self.sensors)[read])
        if hidden := hidden_states(self.plant, revealed(a, c[read], self.sizes)):
            raise WwtpError(
                f"The plant is not observable from {used} at this point: {', '.join(hidden)} cannot be "
                "inferred, so not every pole can be placed. Add a sensor, start elsewhere, or use ekf."
            )
        matrices, gain, mask = (
            np.zeros((SLOTS, *a.shape)),
            np.zeros(c.shape),
            np.where(read, 0.0, np.nan),
        )
        matrices[JACOBIAN] = a
        if not (_small_gain(self.design, matrices, c, self.sizes, mask, step, gain) and self._gives(gain)):
            sampled = f", read every {step:g} {self.plant.time_unit or 'time units'}," if step else ""
            raise WwtpError(
                f"Placing these poles from {used}{sampled} is ill-conditioned: the gain would be huge, or "
                "round-off would move the poles. Choose poles nearer the plant's own, add a sensor, "
                f"{'sample faster, ' if step else ''}or use ekf."
            )
        return gain

    def _gives(self, gain: Array) -> bool:
        """A second check, by eigenvalues. Round-off splits a repeated pole, so polynomials are compared."""
        achieved = np.linalg.eigvals(self.design.a - gain.T @ self.design.c)
        wanted = self.design.targets @ np.array([1, 1j])
        speed = np.abs(wanted).max()
        error = np.abs(np.poly(achieved / speed) - np.poly(wanted / speed))
        return bool((error < 1e-6 * np.poly(-np.abs(wanted) / speed)).all())


@kernel
def _small_gain(
    design: Placement, m: Array, c: Array, sizes: Array, used: Array, step: float, gain: Array
) -> bool:
    design, m, c, sizes, used, gain = view((design, m, c, sizes, used, gain))
    pose(design, m, c, sizes, used, step)
    placed = True
    for _ in range(200):  # Each round shrinks the gain, and places the poles again.
        placed = placed and place(design, gain)
    return placed
