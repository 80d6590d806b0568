"""PID settings as points of the cube [-1, 1]^n, in which a search can work for any plant."""

import math
from dataclasses import dataclass

import numpy as np

from wwtp._arrays import Array
from wwtp.controllers._pid.fractional_pid import FractionalPID

# The scale is linear near zero and logarithmic beyond, so small and large gains get equal attention.
_LARGEST_LOOP_GAIN, _STRETCH = 200.0, 8.0
_ORDER_REACH = 0.99


@dataclass(frozen=True)
class PIDSpace:
    """The coordinates are three loop gains at ``frequency``, then the orders unless they are fixed.

    The three gains are the controller's part in phase with the error, its lagging part and its leading part.
    An order can then change without much change in the response at that frequency. With kp, ki and kd, the
    cost would have a long, curved valley, because a low-order term is nearly proportional and can replace kp.

    The lagging part has ``integral_sign``, since the other sign is never stable. A best controller with
    no integral then lies on a face of the cube, and not beside an unstable region inside it.
    """

    frequency: float
    plant_gain: float
    integral_sign: float
    orders: tuple[float, float] | None

    @property
    def size(self) -> int:
        return 5 if self.orders is None else 3

    def controller(self, point: Array) -> FractionalPID:
        lam, mu = self.orders or 1 + _ORDER_REACH * point[3:]
        lagging = ((point[1] + 1) / 2) ** 2  # Squared, so that the middle of the cube is a mild controller.
        parts = np.sinh(_STRETCH * np.array([point[0], lagging, point[2]]))
        kp, ki, kd = self._to_gains(lam, mu) @ parts
        return FractionalPID(kp, ki, kd, lam, mu)

    def point(self, pid: FractionalPID) -> Array:
        """The nearest point to ``pid``. Fixed orders replace its own."""
        orders = self.orders or (pid.integral_order, pid.derivative_order)
        reachable = self.orders or np.clip(orders, 1 - _ORDER_REACH, 1 + _ORDER_REACH)
        parts = np.arcsinh(np.linalg.solve(self._to_gains(*reachable), [pid.kp, pid.ki, pid.kd])) / _STRETCH
        parts[1] = 2 * math.sqrt(max(parts[1], 0)) - 1
        return np.append(parts, (np.array(orders) - 1) / _ORDER_REACH)[: self.size].clip(-1, 1)

    def _to_gains(self, lam: float, mu: float) -> Array:
        """The matrix that turns the three parts into kp, ki and kd. Orders above 1 count as a right angle."""
        lag, lead = (math.pi / 2 * min(max(order, 1 - _ORDER_REACH), 1) for order in (lam, mu))
        integral, derivative = self.integral_sign / math.sin(lag), 1 / math.sin(lead)
        rows = [
            [1.0, -integral * math.cos(lag), -derivative * math.cos(lead)],
            [0.0, integral * self.frequency**lam, 0.0],
            [0.0, 0.0, derivative * self.frequency**-mu],
        ]
        return _LARGEST_LOOP_GAIN / math.sinh(_STRETCH) / self.plant_gain * np.array(rows)
