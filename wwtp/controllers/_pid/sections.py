"""A controller of bounded memory, as second-order sections."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from wwtp._arrays import Array
from wwtp._core.errors import WwtpError, positive
from wwtp.controllers._controller import Controller
from wwtp.controllers._pid.differintegral import real_vector
from wwtp.controllers._pid.margins import Complex, backward_difference
from wwtp.controllers._pid.oustaloup import Factor
from wwtp.controllers._pid.pid_equations import ADMITTED, ERROR, GAINS, PASTS, WiredPID


def log_s_at(frequencies: ArrayLike, step: float | None) -> Complex:
    """log s at a user's frequencies, with s = iω or, given a ``step``, its backward difference."""
    step = None if step is None else positive(step, "step")
    listed: Any = [frequencies] if np.isscalar(frequencies) else frequencies
    omega = real_vector(listed, "frequencies")
    if (omega <= 0).any():
        raise WwtpError(f"A frequency is {omega.min():g}. Give positive ones, in radians per time unit.")
    if step is not None and (omega * step > np.pi * (1 + 1e-9)).any():
        raise WwtpError(
            f"The frequency {omega.max():g} is above the Nyquist frequency pi / step = {np.pi / step:g}. "
            "Give lower frequencies or a shorter step."
        )
    return np.log(backward_difference(1j * omega, step))


def cascade(gain: float, factors: list[Factor], step: float) -> Array:
    """Rows (b0, b1, b2, 1, a1, a2) for ``gain`` times the factors, with (1 - 1/z) / step in place of s."""

    def sampled(b1: float, b0: float, a1: float, a0: float) -> Array:
        return np.array([[b1 + b0 * step, -b1], [a1 + a0 * step, -a1]]) / (a1 + a0 * step)

    one = np.array([[1.0, 0.0], [1.0, 0.0]])
    factors = factors if gain else []
    # Rounded coefficients move two close poles a long way. So the slowest pole shares a section with
    # the fastest, and an integrator has its own, in which its pole is exactly 1.
    groups = [(sampled(*factor), one) for factor in factors if factor[-1] == 0]
    rest = [sampled(*factor) for factor in factors if factor[-1] != 0]
    while rest:
        groups.append((rest.pop(0), rest.pop() if rest else one))
    rows = np.array([[*np.convolve(f[0], g[0]), *np.convolve(f[1], g[1])] for f, g in groups or [(one, one)]])
    rows[0, :3] *= gain
    return rows


@dataclass(frozen=True, eq=False)
class Sections:
    """A fractional PID that needs a fixed number of operations per sample. See `FractionalPID.sections`.

    Its output is ``kp * error`` plus the error filtered by each of two cascades. A cascade has one row
    ``(b0, b1, b2, 1, a1, a2)`` per section, as ``scipy.signal.sosfilt`` takes it. A section keeps two
    numbers, ``m1`` and ``m2``, and turns its input ``x`` into the next one's input ``y``::

        y = b0 * x + m1
        m1 = b1 * x - a1 * y + m2
        m2 = b2 * x - a2 * y

    Use double precision: the slowest poles lie very close to 1.

    Attributes
    ----------
    kp : float
    integral, derivative : numpy.ndarray
        The two cascades, gains included.
    step : float
        The time between samples.
    """

    kp: float
    integral: Array
    derivative: Array
    step: float

    def respond(self, errors: ArrayLike) -> Array:
        """The output for a sequence of errors, with zero initial conditions."""
        from scipy.signal import sosfilt

        signal = real_vector(errors, "errors")
        if len(signal) == 0:
            return signal
        return self.kp * signal + sosfilt(self.integral, signal) + sosfilt(self.derivative, signal)

    def frequency_response(self, frequencies: ArrayLike) -> Complex:
        """The complex gain at each frequency, in radians per time unit."""
        return self._transfer(log_s_at(frequencies, self.step))

    def controller(
        self,
        measured: str,
        actuator: str,
        *,
        setpoint: float,
        bias: float = 0.0,
        allow_unstable: bool = False,
    ) -> Controller:
        """These sections wired to a plant, for `closed_loop`. See `FractionalPID.controller`.

        They use the recurrence of `Sections`, so the computing time is proportional to the run's length.
        """
        law = None if allow_unstable else self
        return WiredPID(law, measured, actuator, setpoint, bias, step=self.step, **self._recurrence())

    def _recurrence(self) -> dict[str, Any]:
        """Both cascades as keywords of `Controller`. Changing a coefficient compiles nothing."""
        parameters, outputs, updates = {}, {}, {}
        for term, (rows, x) in enumerate([(self.derivative, ERROR), (self.integral, ADMITTED)]):
            free_response = []  # What each section adds to the cascade's output if x is zero at this sample.
            for i, row in enumerate(rows):
                b0, b1, b2, a1, a2, onward, m1, m2, y = sp.symbols([f"_c{term}_{i}_{j}" for j in range(9)])
                parameters.update(dict(zip((b0, b1, b2, a1, a2), np.delete(row, 3), strict=True)))
                parameters[onward] = rows[i + 1 :, 0].prod()
                outputs[y] = b0 * x + m1
                updates.update({m1: b1 * x - a1 * y + m2, m2: b2 * x - a2 * y})
                free_response.append(onward * m1)
                x = y
            parameters[GAINS[term]], outputs[PASTS[term]] = rows[:, 0].prod(), sp.Add(*free_response)
        parameters[GAINS[0]] += self.kp
        return {"parameters": parameters, "outputs": outputs, "updates": updates}

    def _integral_sign(self) -> float:
        b0, *_, a1, a2 = self.integral[0]
        return float(np.sign(b0)) if 1 + a1 + a2 == 0 else 0.0

    def _transfer(self, log_s: Complex) -> Complex:
        w = np.exp(log_s) * self.step
        return self.kp + _gain(self.integral, w) + _gain(self.derivative, w)


def _gain(rows: Array, w: Complex) -> Complex:
    """A cascade's gain, in powers of w = 1 - 1/z, which keep their digits at low frequencies."""
    powers = np.array([[1, 0, 0], [1, -1, 0], [1, -2, 1]])
    above, below = (np.polynomial.polynomial.polyval(w, (part @ powers).T) for part in np.hsplit(rows, 2))
    return np.prod(above / below, axis=0)
