"""The PI^λD^μ controller."""

import functools
import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wwtp._arrays import Array
from wwtp._core.errors import WwtpError, finite, positive
from wwtp.controllers._controller import Controller
from wwtp.controllers._pid.differintegral import differintegral, real_vector, weights
from wwtp.controllers._pid.margins import Complex, LinearLoop, Margins
from wwtp.controllers._pid.oustaloup import in_series, power_factors
from wwtp.controllers._pid.pid_equations import ADMITTED, ERROR, GAINS, PASTS, WiredPID
from wwtp.controllers._pid.sections import Sections, cascade, log_s_at


@dataclass(frozen=True)
class FractionalPID:
    """The fractional-order proportional-integral-derivative (PID) controller kp + ki / s^λ + kd s^μ.

    Orders of 1 give the classical PID. The input is the set point minus the reading, so the gains have the
    sign of the plant's gain. When sampled, each power of s is the Grünwald-Letnikov sum of `differintegral`.

    Parameters
    ----------
    kp, ki, kd : float
        The proportional, integral and derivative gains.
    integral_order, derivative_order : float
        λ and μ, each from 0 up to but not including 2.

    Examples
    --------
    >>> FractionalPID(2.0, 1.0, integral_order=0.5).respond([1.0, 1.0, 1.0], step=1.0)
    array([3.   , 3.5  , 3.875])
    """

    kp: float
    ki: float = 0.0
    kd: float = 0.0
    integral_order: float = 1.0
    derivative_order: float = 1.0

    def __post_init__(self) -> None:
        for field in fields(self):
            value = finite(getattr(self, field.name), field.name)
            if field.name.endswith("order") and not 0 <= value < 2:
                raise WwtpError(
                    f"{field.name} is {value:g}, which is out of range. "
                    "Give an order of at least 0 and below 2; the classical controller has 1."
                )
            object.__setattr__(self, field.name, value)

    def respond(self, errors: ArrayLike, step: float) -> Array:
        """The output for a sequence of errors, ``step`` apart, with zero initial conditions."""
        signal = real_vector(errors, "errors")
        integral = differintegral(signal, -self.integral_order, step)
        derivative = differintegral(signal, self.derivative_order, step)
        return self.kp * signal + self.ki * integral + self.kd * derivative

    def frequency_response(self, frequencies: ArrayLike, *, step: float | None = None) -> Complex:
        """The exact complex gain at each frequency, in radians per time unit.

        The controller is taken as sampled if a ``step`` is given, and as continuous otherwise.
        """
        return self._transfer(log_s_at(frequencies, step))

    def is_stable(self, plant: Any, *, step: float | None = None) -> bool:
        """Whether the loop around a linear plant is stable. The arguments are as for `margins`."""
        return LinearLoop(plant, step).is_stable(self)

    def margins(self, plant: Any, *, step: float | None = None) -> Margins:
        """The stability margins of the loop around a linear plant, from the exact frequency response.

        Parameters
        ----------
        plant : control.StateSpace or control.TransferFunction
            From the actuator to the measured quantity.
        step : float, optional
            The time between samples, over which the output is held. As in `closed_loop`, the sensor is
            read before the actuator moves. By default the loop is continuous.

        Raises
        ------
        WwtpError
            If the loop is unstable.
        """
        return LinearLoop(plant, step).margins(self)

    def oustaloup(self, band: tuple[float, float], *, pairs: int = 8) -> Any:
        """A rational approximation of the continuous controller.

        The integral keeps a true integrator. The derivative levels off above the band.

        Parameters
        ----------
        band : (float, float)
            In radians per time unit. The error is largest at its ends, so make it two decades wider
            on each side than the frequencies that matter.
        pairs : int, optional
            The zero-pole pairs for each fractional order. One pair per decade leaves an error of about 2 %.

        Returns
        -------
        control.StateSpace
        """
        integral = power_factors(-self.integral_order, band, pairs, proper=True)
        derivative = power_factors(self.derivative_order, band, pairs, proper=True)
        return self.kp + in_series(self.ki, integral) + in_series(self.kd, derivative)

    def sections(self, step: float, *, band: tuple[float, float] | None = None, pairs: int = 16) -> Sections:
        """The sampled controller with bounded memory. Integer orders are exact.

        It is Oustaloup's approximation with the backward difference in place of s.

        Parameters
        ----------
        step : float
            The time between samples.
        band : (float, float), optional
            As for `oustaloup`. By default ``(1e-6 / step, 2000 / step)``, which keeps each term
            within 1 % for periods from two samples to 60 000.
        pairs : int, optional
            The zero-pole pairs for each fractional order. Two pairs make a section.
        """
        step = positive(step, "step")
        band = (1e-6 / step, 2000 / step) if band is None else band
        integral = power_factors(-self.integral_order, band, pairs, proper=False)
        derivative = power_factors(self.derivative_order, band, pairs, proper=False)
        return Sections(self.kp, cascade(self.ki, integral, step), cascade(self.kd, derivative, step), step)

    def controller(
        self,
        measured: str,
        actuator: str,
        *,
        setpoint: float,
        step: float,
        bias: float = 0.0,
        allow_unstable: bool = False,
    ) -> Controller:
        """The exact sampled controller, wired to a plant, for `closed_loop`.

        While the actuator is at a limit, errors that push it further are kept out of the integral.
        Every sample is remembered, so the computing time of a run grows with the square of its length. For a
        long run, use `sections`.

        Parameters
        ----------
        measured : str
            The plant's state or output that is read.
        actuator : str
            The plant's input that is driven.
        setpoint : float
            To vary it, give ``closed_loop(..., settings={"setpoint": ...})``.
        step : float
            The time between samples.
        bias : float, optional
            The actuator's value at zero error and empty memory.
        allow_unstable : bool, optional
            Unless this is set, `closed_loop` rejects a loop that is unstable at the steady state for the
            run's last set point and inputs. The check is skipped if no such steady state is found, or if the
            loop has an observer.
        """
        step = positive(step, "step")
        direct, integral = (functools.partial(self._term_weights, term, step) for term in (0, 1))
        sums = {PASTS[0]: (ERROR, direct), PASTS[1]: (ADMITTED, integral)}
        gains = dict(zip(GAINS, self._weights(step, 1)[:, 0], strict=True))
        law = None if allow_unstable else self
        return WiredPID(law, measured, actuator, setpoint, bias, step=step, parameters=gains, sums=sums)

    def _weights(self, step: float, count: int) -> Array:
        """The impulse responses of the proportional and derivative terms together, and of the integral."""
        direct = self.kd * math.pow(step, -self.derivative_order) * weights(self.derivative_order, count)
        direct[0] += self.kp
        integral = self.ki * math.pow(step, self.integral_order) * weights(-self.integral_order, count)
        return np.array([direct, integral])

    def _term_weights(self, term: int, step: float, count: int) -> Array:
        return self._weights(step, count)[term]

    def _integral_sign(self) -> float:
        return float(np.sign(self.ki)) if self.integral_order > 0 else 0.0

    def _transfer(self, log_s: Complex) -> Complex:
        integral, derivative = np.exp(-self.integral_order * log_s), np.exp(self.derivative_order * log_s)
        return self.kp + self.ki * integral + self.kd * derivative
