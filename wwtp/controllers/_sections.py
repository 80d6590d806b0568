"""A controller of bounded memory, as second-order sections."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wwtp._compiled.kernel import Array
from wwtp._errors import WwtpError
from wwtp.controllers._controller import Controller
from wwtp.controllers._differintegral import real_vector
from wwtp.controllers._oustaloup import Factor
from wwtp.controllers._pid_equations import pid_controller


def checked_frequencies(frequencies: ArrayLike, step: float | None) -> Array:
    omega = real_vector(np.atleast_1d(frequencies), "frequencies")
    if (omega <= 0).any():
        raise WwtpError(f"A frequency is {omega.min():g}. Give positive ones, in radians per time unit.")
    if step is not None and (omega * step > np.pi * (1 + 1e-9)).any():
        raise WwtpError(
            f"The frequency {omega.max():g} is above pi / step = {np.pi / step:g}, the highest that samples "
            "can carry. Give lower frequencies or a shorter step."
        )
    return omega


def cascade(gain: float, factors: list[Factor], step: float) -> Array:
    """Rows (b0, b1, b2, 1, a1, a2) for ``gain`` times the factors, with (1 - 1/z) / step in place of s."""

    def sampled(factor: Factor) -> Array:
        b1, b0, a1, a0 = factor
        return np.array([[b1 + b0 * step, -b1], [a1 + a0 * step, -a1]]) / (a1 + a0 * step)

    one = np.array([[1.0, 0.0], [1.0, 0.0]])
    factors = factors if gain else []
    # Rounded coefficients move two close poles a long way. So the slowest pole shares a section with
    # the fastest, and an integrator has its own, in which its pole is exactly 1.
    groups = [(sampled(factor), one) for factor in factors if factor.a0 == 0]
    rest = [sampled(factor) for factor in factors if factor.a0 != 0]
    while rest:
        groups.append((rest.pop(0), rest.pop() if rest else one))
    rows = np.array([[*np.convolve(f[0], g[0]), *np.convolve(f[1], g[1])] for f, g in groups or [(one, one)]])
    rows[0, :3] *= gain
    return rows


@dataclass(frozen=True, eq=False)
class Sections:
    """A fractional PID that needs a fixed number of operations a sample. See `FractionalPID.sections`.

    Its output is ``kp * error`` plus the error filtered by each of two cascades. A cascade has one row
    ``(b0, b1, b2, 1, a1, a2)`` a section, as ``scipy.signal.sosfilt`` takes it. A section keeps two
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
        """The output for a sequence of errors, starting from rest."""
        signal = real_vector(errors, "errors")
        return self.kp * signal + _filter(self.integral, signal) + _filter(self.derivative, signal)

    def frequency_response(self, frequencies: ArrayLike) -> NDArray[np.complex128]:
        """The complex gain at each frequency, in radians per time unit."""
        from scipy.signal import sosfreqz

        angles = checked_frequencies(frequencies, self.step) * self.step
        return self.kp + sosfreqz(self.integral, angles)[1] + sosfreqz(self.derivative, angles)[1]

    def controller(self, measured: str, actuator: str, *, setpoint: float, bias: float = 0.0) -> Controller:
        """These sections wired to a plant, for `closed_loop`. See `FractionalPID.controller`.

        They are simulated through their impulse response, so a run takes as long as an exact one.
        """

        def impulse_responses(count: int) -> Array:
            impulse = np.eye(1, count)[0]
            direct = self.kp * impulse + _filter(self.derivative, impulse)
            return np.array([direct, _filter(self.integral, impulse)])

        return pid_controller(impulse_responses, measured, actuator, setpoint, bias, self.step)


def _filter(rows: Array, signal: Array) -> Array:
    from scipy.signal import sosfilt

    return sosfilt(rows, signal) if len(signal) else signal
