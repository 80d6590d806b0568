"""Stability and margins of a loop with a fractional-order controller.

A fractional loop has no characteristic polynomial, so its unstable roots are counted by the
argument principle, along the edge of the right half of the s-plane. A sampled loop uses the
same path, with z = exp(s h), as far as the Nyquist frequency.
"""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, optimize

from wwtp._arrays import Array
from wwtp._core.errors import WwtpError, positive

Complex = NDArray[np.inexact[Any]]
_REMEDY = "Lower the gains, and check that kp and ki have the sign of the plant's gain."
UNSTABLE = f"The loop is unstable. {_REMEDY} To run it anyway, pass allow_unstable=True."
_DECADES_BEYOND_PLANT = 8
_POINTS_A_DECADE = 12
_POINTS_TO_NYQUIST = 48
_LARGEST_TURN = 0.8  # Radians between neighbouring points, beyond which the path is refined.


class Law(Protocol):
    """What a loop needs of its controller."""

    def _integral_sign(self) -> float:
        """The sign of the integral's gain, or zero if nothing is integrated."""

    def _transfer(self, log_s: Complex) -> Complex:
        """The complex gain. In a sampled loop, s is the `backward_difference`."""


@dataclass(frozen=True)
class Margins:
    """How far a stable loop is from instability.

    Attributes
    ----------
    gain : float
        The gain margin: the factor by which the loop gain may rise. Infinite if there is no limit.
    gain_reduction : float
        The lower gain margin: the factor to which the loop gain may fall. Zero if there is no limit.
    phase : float
        The phase margin: the smallest change of phase, in degrees, that makes the loop unstable. Infinite if
        the loop gain never crosses 1.
    crossover : float or None
        The frequency at which ``phase`` applies, in radians per time unit.
    modulus : float
        The modulus margin: the least distance of the Nyquist curve from -1.
    """

    gain: float
    gain_reduction: float
    phase: float
    crossover: float | None
    modulus: float


def backward_difference(s: Complex, step: float | None) -> Complex:
    """What stands for s in a sampled controller: (1 - 1/z) / h."""
    return s if step is None else -np.expm1(-s * step) / step


def _state_space(plant: Any, step: float | None) -> tuple[Array, ...]:
    """The plant's matrices. Sampled, A and B give (x_next - x) / h, which stays accurate for a short step."""
    import control

    if not isinstance(plant, control.StateSpace | control.TransferFunction) or not plant.issiso():
        raise WwtpError(
            "The plant is not a python-control system with one input and one output. "
            "Make it with wwtp.linearize, and select the actuator and the measured quantity."
        )
    a, b, c, d = (np.asarray(matrix, dtype=float) for matrix in control.ssdata(plant))
    size = len(a)
    if plant.isdtime(strict=True):
        if step is None or (plant.dt is not True and not math.isclose(plant.dt, step)):
            raise WwtpError(f"The plant is sampled with dt={plant.dt}, but step is {step}. Set step to dt.")
        return (a - np.eye(size)) / step, b / step, c, d
    if step is not None:
        mean_flow = linalg.expm(np.block([[a * step, np.eye(size)], [np.zeros((size, 2 * size))]]))
        if not np.isfinite(mean_flow).all():
            raise WwtpError(f"The plant's response over a step of {step:g} overflows. Shorten the step.")
        a, b = mean_flow[:size, size:] @ a, mean_flow[:size, size:] @ b
        if d.any():  # The sensor is read before the actuator moves, so it sees the last command: a new state.
            a, b = linalg.block_diag(a, -1 / step), np.vstack([b, [1 / step]])
            c, d = np.hstack([c, d]), np.zeros_like(d)
    return a, b, c, d


class LinearLoop:
    """A linear plant, ready to be closed by many controllers. ``step`` None is continuous time."""

    def __init__(self, plant: Any, step: float | None) -> None:
        self._step = step = None if step is None else positive(step, "step")
        a, b, c, self._d = _state_space(plant, step)
        # In Schur form the poles and the response share one round-off, which matters near an integrator.
        schur_form, basis = linalg.schur(a) if len(a) else (a, a)
        self._a: Array = schur_form
        self._b, self._c = basis.T @ b, c @ basis
        self._poles = np.linalg.eigvals(self._a).astype(complex)
        every_rate = np.abs([*self._poles, 0.0 if step is None else 1 / step])
        # The poles alone cannot set the range: an integrator's may be round-off, far below any crossover.
        rates = [*every_rate[every_rate > 1e-12 * every_rate.max()], 1 / (step or 1.0)]
        beyond = _DECADES_BEYOND_PLANT * math.log(10)
        low = math.log(min(rates)) - beyond
        high = math.log(max(rates)) + beyond if step is None else math.log(math.pi / step)
        self._log_frequencies = np.linspace(low, high, round((high - low) / math.log(10) * _POINTS_A_DECADE))
        if step is not None:  # Delays turn the phase evenly with frequency, not with its logarithm.
            even = high + np.log(np.arange(1, _POINTS_TO_NYQUIST) / _POINTS_TO_NYQUIST)
            self._log_frequencies = np.union1d(self._log_frequencies, even)
        # The path, as log s: round the origin, up the imaginary axis, and back to the real one.
        arc = 1j * np.linspace(0, math.pi / 2, 8, endpoint=False)
        closing = high + arc[::-1] if step is None else arc[:0]
        self._path = np.concatenate([low + arc, self._log_frequencies + 0.5j * math.pi, closing])
        self._on_path = self._terms(self._path)

    def plant_response(self, s: Complex) -> Complex:
        variable = s if self._step is None else np.expm1(s * self._step) / self._step
        resolvent = variable[:, None, None] * np.eye(len(self._a)) - self._a
        return (self._c @ np.linalg.solve(resolvent, self._b[None]) + self._d)[:, 0, 0]

    def _terms(self, path: Complex) -> tuple[Complex, Complex, Complex]:
        """Along ``path``: the controller's log s, the plant G, and exp(i arg d) for G's denominator d."""
        s = np.exp(path)
        variable, delay = backward_difference(s, self._step), np.exp(-s * (self._step or 0.0))
        factors = variable[:, None] - np.outer(delay, self._poles)
        direction = np.exp(1j * np.angle(factors).sum(axis=1))
        return np.log(variable), self.plant_response(s), direction

    def integral_sign(self) -> float:
        """The sign of ki without which a sampled loop has a slow unstable root."""
        _, plant, direction = self._on_path
        return math.copysign(1.0, (plant[0] * direction[0]).real)

    def is_stable(self, law: Law) -> bool:
        """Whether d (1 + C G), for the controller C, makes no net turn round zero along the path."""

        def characteristic(log_s: Complex, plant: Complex, direction: Complex) -> Complex:
            return direction * (1 + law._transfer(log_s) * plant)

        path, values = self._path, characteristic(*self._on_path)
        _, plant, direction = self._on_path
        # The integral dominates as s → 0. If the sign there is not that at the path's start, a real
        # unstable root lies between the two.
        if (law._integral_sign() * plant[0] * direction[0] * values[0]).real < 0:
            return False
        for _ in range(40):
            turns = np.angle(values[1:] * values[:-1].conj())
            coarse = np.flatnonzero(np.abs(turns) > _LARGEST_TURN)
            if len(coarse) == 0:
                return bool(abs(turns.sum()) < math.pi / 2)
            middles = (path[coarse] + path[coarse + 1]) / 2
            path = np.insert(path, coarse + 1, middles)
            values = np.insert(values, coarse + 1, characteristic(*self._terms(middles)))
        return False  # A root lies on the path itself: the loop oscillates for ever.

    def margins(self, law: Law) -> Margins:
        if not self.is_stable(law):
            raise WwtpError(f"The loop is unstable, so it has no margins. {_REMEDY}")

        def loop(log_frequency: Any) -> Any:
            s = 1j * np.exp(np.atleast_1d(log_frequency))
            response = law._transfer(np.log(backward_difference(s, self._step))) * self.plant_response(s)
            return response.reshape(np.shape(log_frequency))

        # A lightly damped pole has a peak narrower than any grid, so its frequency is added.
        first, last = self._log_frequencies[[0, -1]]
        step = self._step
        poles = self._poles if step is None else np.log(1 + self._poles * step + 1e-300) / step
        peaks = np.log(poles.imag[(poles.imag > 0) & (poles.real != 0)])
        grid = np.union1d(np.linspace(first, last, 10 * len(self._log_frequencies)), peaks.clip(first, last))
        curve = loop(grid)

        def crossings(part: Any) -> list[float]:
            before = np.flatnonzero(np.diff(part(curve) > 0))
            return [optimize.brentq(lambda at: part(loop(at)), grid[i], grid[i + 1]) for i in before]

        on_real_axis = [loop(at).real for at in crossings(lambda z: z.imag + 1e-12 * np.abs(z))]
        on_real_axis += [end.real for end in curve[[0, -1]] if abs(end.imag) < 1e-6 * abs(end)]
        factors = [float(-1 / value) for value in on_real_axis if 1e-7 < -value < 1e7]
        phases = {
            math.exp(at): abs(float(np.angle(-loop(at), deg=True)))
            for at in crossings(lambda z: np.abs(z) - 1)
        }
        nearest = int(np.argmin(np.abs(1 + curve)))
        around = grid[max(nearest - 1, 0)], grid[min(nearest + 1, len(grid) - 1)]
        closest = optimize.minimize_scalar(lambda at: abs(1 + loop(at)), bounds=around, method="bounded")
        return Margins(
            gain=min((factor for factor in factors if factor > 1), default=math.inf),
            gain_reduction=max((factor for factor in factors if factor < 1), default=0.0),
            phase=min(phases.values(), default=math.inf),
            crossover=min(phases, key=phases.__getitem__, default=None),
            modulus=float(min(closest.fun, abs(1 + curve[nearest]))),
        )
