"""Ready-made aeration control for BSM1, and for any plant from `asm1_plant`."""

from typing import Any

import sympy as sp

from wwtp._core.errors import WwtpError, non_negative, one_of
from wwtp._core.model import Model
from wwtp._core.names import by_name, low_and_high
from wwtp._optimisation.translation import import_casadi
from wwtp.bsm1._ammonium_model import ammonium_observer
from wwtp.bsm1._benchmark_instruments import (
    MINUTE,
    MOST_FLOW,
    benchmark_actuators,
    benchmark_sensors,
    sensor_class,
)
from wwtp.bsm1._economic_mpc import SET_POINT, SetPointPlanner, economic_mpc
from wwtp.bsm1._layout import aerated, check_plant, nitrate_recycle
from wwtp.bsm1._nitrogen_model import nitrogen_models
from wwtp.controllers._controller import Controller
from wwtp.plants._asm1_plant import CONSTANT_INFLUENT

# Chapter 21 tunes the gain and the second strategy's oxygen. The default's settings are the benchmark's.
_CASCADE = {"gain": 0.7, "lowest": 0.2, "highest": 2.5, "nitrate": 1.0}
SETTINGS = {
    "default": {"oxygen": 2.0, "nitrate": 1.0},
    "oxygen": {"oxygen": 1.6, "nitrate": 1.0},
    "cascade": _CASCADE,
    "soft-cascade": _CASCADE,
    # Its limits are 0.5 g/m³ below the benchmark's, as a margin for the errors of its forecasts.
    "mpc": {"price": 0.8, "ammonium": 3.5, "nitrogen": 17.5, "lowest": 0.2, "highest": 3.5},
}
# The benchmark's PI controllers: the gain, the integral time and the anti-windup time, and the upper limit.
_AIR_LOOP, _MOST_AIR = (25, 0.002, 0.001), 360
_RECYCLE_LOOP, _MOST_RECYCLE = (10_000, 0.025, 0.015), 92_230


def control_strategy(name: str, plant: Model, **settings: float) -> dict[str, Any]:
    """One of five ways to control the aeration, with the benchmark's sensors and actuators.

    Proportional-integral (PI) controllers with the benchmark's gains act once a minute. They set the KLa of
    tanks whose default KLa is above zero. If a recycle brings nitrate back to unaerated tanks at the front,
    one more holds the nitrate in the last of those tanks. Chapters 21 and 22 explain the strategies.

    Parameters
    ----------
    name : {"default", "oxygen", "cascade", "soft-cascade", "mpc"}
        ``default`` holds the oxygen in the last aerated tank only, and ``oxygen`` in every aerated tank.
        ``cascade`` makes their set point proportional to the ammonium in the last of them. ``soft-cascade``
        estimates that ammonium from the oxygen probes, the air and the flows, with no ammonium probe.
        ``mpc`` chooses each tank's set point and the recycle every half-hour, by economic model predictive
        control. It has a flow meter and one more nitrate probe than the cascade, and needs CasADi.
    plant : Model
        From `wwtp.plants.bsm1` or `wwtp.plants.asm1_plant`, in open loop. The observer is calibrated on its
        steady state. To test a wrong model, run the strategy on another plant.
    **settings : float
        In g/m³, the set points ``nitrate`` and ``oxygen``. In place of ``oxygen``, a cascade has a ``gain``,
        and the ``lowest`` and ``highest`` set point. ``mpc`` has those two, the effluent's soft limits
        ``ammonium`` and (total) ``nitrogen``, and the ``price`` of pollution, in kWh for each kg of the
        quality index. The defaults were tuned on BSM1.

    Returns
    -------
    dict
        The arguments ``controller``, ``observer``, ``sensors`` and ``actuators`` of `run_protocol` and of
        `wwtp.controllers.closed_loop`.
    """
    defaults = SETTINGS[one_of(name, SETTINGS, "strategy")]
    check_plant(plant)
    if "KLa_5" in plant.outputs or not aerated(plant):
        raise WwtpError("A strategy needs a plant in open loop, with a default KLa above zero in some tank.")
    chosen = defaults | by_name(settings, defaults, "setting", "setting", non_negative)
    if name == "mpc":
        return _predictive(plant, chosen)
    law = _ControllerParts(chosen)
    setpoint, last = sp.Symbol("oxygen"), aerated(plant)[-1]
    if "gain" in defaults:
        setpoint, ends = sp.Symbol("setpoint"), (law.parameters.pop("lowest"), law.parameters.pop("highest"))
        law.outputs[setpoint] = sp.Symbol("gain") * sp.Symbol(f"SNH_{last}")
        law.limits[setpoint] = low_and_high(ends, "(lowest, highest)")
    for tank in [last] if name == "default" else aerated(plant):
        law.add_oxygen_loop(plant, tank, setpoint)
    scale, (gain, *times) = _size(plant), _RECYCLE_LOOP
    if recycle := nitrate_recycle(plant):
        error = sp.Symbol("nitrate") - sp.Symbol(f"SNO_{aerated(plant)[0] - 1}")
        law.add_pi(recycle, error, (scale * gain, *times), plant.inputs["Q_in"], scale * _MOST_RECYCLE)
    controller, observer = Controller(**vars(law), step=MINUTE, name=name), None
    sensors = benchmark_sensors(controller.reads)
    if name == "soft-cascade":
        del sensors[f"SNH_{last}"]
        sensors["Q_in"] = sensor_class("A", scale * MOST_FLOW)
        observer = ammonium_observer(plant, sensors[f"SO_{last}"].sd)
    return _strategy(plant, controller, observer, sensors)


def _predictive(plant: Model, settings: dict[str, float]) -> dict[str, Any]:
    """The MPC gives the set points to the same oxygen loops as the cascade's, and sets the recycle itself."""
    import_casadi("The strategy mpc")
    law, scale, with_air = _ControllerParts({}), _size(plant), aerated(plant)
    oxygen_range = low_and_high((settings["lowest"], settings["highest"]), "(lowest, highest)")
    for tank in with_air:
        law.add_oxygen_loop(plant, tank, sp.Symbol(SET_POINT.format(f"DO_{tank}")))
    # The loops need some air in reserve, to reject what the model does not foresee.
    most_air = {name: 0.97 * most for name, (_, most) in law.limits.items()}
    limits = {f"DO_{tank}": oxygen_range for tank in with_air}
    probes = [*(f"SO_{tank}" for tank in with_air), f"SNH_{with_air[-1]}", f"SNO_{with_air[-1]}"]
    if recycle := nitrate_recycle(plant):
        law.outputs[recycle] = sp.Symbol(SET_POINT.format(recycle))
        limits[recycle] = 0, scale * _MOST_RECYCLE
        probes.append(f"SNO_{with_air[0] - 1}")
    sensors = benchmark_sensors(probes)
    observer, model = nitrogen_models(plant, sensors)
    controller = Controller(**vars(law), step=MINUTE, name="mpc")
    controller._outer = SetPointPlanner(economic_mpc(plant, model, settings, most_air, limits, scale))
    return _strategy(plant, controller, observer, sensors | {"Q_in": sensor_class("A", scale * MOST_FLOW)})


def _size(plant: Model) -> float:
    """The plant's default flow, divided by that of BSM1."""
    return plant.inputs["Q_in"] / CONSTANT_INFLUENT["Q"]


def _strategy(plant: Model, controller: Controller, observer: Any, sensors: Any) -> dict[str, Any]:
    actuators = benchmark_actuators(output for output in controller.outputs if output in plant.inputs)
    return {"controller": controller, "observer": observer, "sensors": sensors, "actuators": actuators}


class _ControllerParts:
    """The arguments of a `Controller`, gathered loop by loop."""

    def __init__(self, parameters: dict[str, float]) -> None:
        self.parameters = parameters
        self.outputs: dict[Any, sp.Expr] = {}
        self.updates: dict[Any, sp.Expr] = {}
        self.initial: dict[Any, float] = {}
        self.limits: dict[Any, tuple[float, float]] = {}

    def add_oxygen_loop(self, plant: Model, tank: int, setpoint: sp.Expr) -> None:
        error, air = setpoint - sp.Symbol(f"SO_{tank}"), plant.inputs[f"KLa_{tank}"]
        self.add_pi(f"KLa_{tank}", error, _AIR_LOOP, air, max(_MOST_AIR, 1.5 * air))

    def add_pi(
        self, driven: str, error: sp.Expr, tuning: tuple[float, ...], start: float, most: float
    ) -> None:
        """A proportional-integral (PI) controller, with anti-windup by back-calculation."""
        command, wanted, integral, step = sp.symbols(f"{driven} _{driven}_wanted _{driven}_integral step")
        gain, integral_time, tracking_time = constants = sp.symbols(f"{driven}_gain {driven}_Ti {driven}_Tt")
        self.parameters |= {symbol.name: value for symbol, value in zip(constants, tuning, strict=True)}
        self.outputs |= {wanted: gain * error + integral, command: wanted}
        self.updates[integral] = integral + step * (
            gain * error / integral_time + (command - wanted) / tracking_time
        )
        self.initial[integral], self.limits[command] = start, (0, most)
