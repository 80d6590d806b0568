"""PID settings as points of the cube [-1, 1]^n, in which a search can work for any plant."""

import math
from dataclasses import dataclass

import numpy as np

from wwtp._compiled.kernel import Array
from wwtp.controllers._fractional_pid import FractionalPID

# The scale is linear near zero and logarithmic beyond, so small and large gains get equal attention.
_LARGEST_LOOP_GAIN, _STRETCH = 200.0, 8.0
_ORDER_REACH = 0.99


@dataclass(frozen=True)
class PIDSpace:
    """The coordinates are each term's loop gain at ``frequency``, then the orders unless they are fixed.

    Measuring the terms at one frequency lets an order change without changing the strength of its term.
    """

    frequency: float
    plant_gain: float
    orders: tuple[float, float] | None

    @property
    def size(self) -> int:
        return 5 if self.orders is None else 3

    def controller(self, point: Array) -> FractionalPID:
        lam, mu = self.orders or 1 + _ORDER_REACH * point[3:]
        kp, ki, kd = np.sinh(_STRETCH * point[:3]) * self._units(lam, mu)
        return FractionalPID(kp, ki, kd, lam, mu)

    def point(self, pid: FractionalPID) -> Array:
        """The nearest point to ``pid``. Fixed orders replace its own."""
        orders = self.orders or (pid.integral_order, pid.derivative_order)
        gains = np.arcsinh(np.array([pid.kp, pid.ki, pid.kd]) / self._units(*orders)) / _STRETCH
        return np.append(gains, (np.array(orders) - 1) / _ORDER_REACH)[: self.size].clip(-1, 1)

    def _units(self, lam: float, mu: float) -> Array:
        unit = _LARGEST_LOOP_GAIN / math.sinh(_STRETCH) / self.plant_gain
        return unit * np.array([1.0, self.frequency**lam, self.frequency**-mu])
