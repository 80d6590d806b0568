"""A PID of any orders as equations for the loop, whatever form its memory takes."""

from collections.abc import Mapping
from typing import NamedTuple

import sympy as sp

from wwtp._core.errors import WwtpError
from wwtp._core.model import Model
from wwtp._core.names import Values, name_of
from wwtp.controllers._controller import Controller
from wwtp.controllers._pid.margins import UNSTABLE, Law, LinearLoop
from wwtp.controllers._pid.operating_point import at_setpoint, linear_plant

# The proportional and derivative terms take in the error. The integral takes in what anti-windup admits.
ERROR, ADMITTED = sp.symbols("error _admitted")
# Each of the two is its gain times this sample's error, plus what remains of the earlier ones.
GAINS, PASTS = sp.symbols("_gain:2"), sp.symbols("_past:2")


class Memory(NamedTuple):
    """The arguments of `Controller` that define ``GAINS`` and ``PASTS``."""

    parameters: dict[sp.Symbol, float]
    outputs: dict[sp.Symbol, sp.Expr]
    updates: dict[sp.Symbol, sp.Expr]
    sums: Values


class WiredPID(Controller):
    """With a ``law``, it refuses a plant with which that law is unstable."""

    def __init__(
        self,
        memory: Memory,
        law: Law | None,
        measured: str,
        actuator: str,
        setpoint: float,
        bias: float,
        step: float,
    ) -> None:
        self._law, self._measured, self._actuator = law, name_of(measured), name_of(actuator)
        reading, command = sp.Symbol(self._measured), sp.Symbol(self._actuator)
        if reading == command:
            raise WwtpError(
                f"{reading.name!r} is both measured and the actuator. Measure a state or an output."
            )
        target, offset, wanted = sp.symbols("setpoint bias _wanted")
        winding_up = (wanted - command) * GAINS[1] * ERROR > 0
        outputs = {
            ERROR: target - reading,
            wanted: offset + sum(GAINS) * ERROR + sum(PASTS),
            command: wanted,
            ADMITTED: sp.Piecewise((0, winding_up), (ERROR, True)),
        }
        super().__init__(
            {**outputs, **memory.outputs},
            memory.updates,
            step=step,
            parameters={target: setpoint, offset: bias, **memory.parameters},
            sums=memory.sums,
            name="fractional PID",
        )

    def _check_loop(self, plant: Model, values: Mapping[str, float]) -> None:
        if self._law is None:
            return
        ends = plant, self._measured, self._actuator
        try:
            linear = linear_plant(*ends, *at_setpoint(*ends, values["setpoint"]))
        except WwtpError:
            return  # With no steady state at the set point, there is none to be unstable about.
        if not LinearLoop(linear, self.step).is_stable(self._law):
            raise WwtpError(UNSTABLE)
