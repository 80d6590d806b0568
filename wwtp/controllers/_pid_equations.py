"""Any linear controller with an integral, given by its impulse responses, as equations for the loop."""

from collections.abc import Callable

import sympy as sp

from wwtp._compiled.kernel import Array
from wwtp._errors import WwtpError
from wwtp._model import name_of
from wwtp.controllers._controller import Controller

ERROR = "error"


def pid_controller(
    responses: Callable[[int], Array], measured: str, actuator: str, setpoint: float, bias: float, step: float
) -> Controller:
    """``responses(count)`` has two rows: the impulse response of the other terms, then of the integral."""
    reading, command = sp.Symbol(name_of(measured)), sp.Symbol(name_of(actuator))
    if reading == command:
        raise WwtpError(f"{reading.name!r} is both measured and the actuator. Measure a state or an output.")
    error, target, offset, wanted, admitted = sp.symbols([ERROR, "setpoint", "bias", "_wanted", "_admitted"])
    direct_now, integral_now, direct_past, integral_past = sp.symbols("_now:2 _past:2")
    winding_up = (wanted - command) * integral_now * error > 0
    return Controller(
        {
            error: target - reading,
            wanted: offset + (direct_now + integral_now) * error + direct_past + integral_past,
            command: wanted,
            admitted: sp.Piecewise((0, winding_up), (error, True)),
        },
        step=step,
        parameters={target: setpoint, offset: bias}
        | dict(zip((direct_now, integral_now), responses(1)[:, 0], strict=True)),
        sums={
            direct_past: (error, lambda count: responses(count)[0]),
            integral_past: (admitted, lambda count: responses(count)[1]),
        },
        name="fractional PID",
    )
