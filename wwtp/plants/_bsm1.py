"""Benchmark Simulation Model 1: five tanks, a settler, and two optional PI loops."""

import functools

import sympy as sp

from wwtp._core.errors import WwtpError
from wwtp._core.model import Model
from wwtp.plants import _settler
from wwtp.plants._asm1_plant import AERATION, VOLUMES, Parts
from wwtp.plants._describe import non_negative_model


def bsm1(*, closed_loop: bool = False, **values: float) -> Model:
    """Benchmark Simulation Model 1 (BSM1) of the International Water Association, in days, m³ and g/m³.

    Five tanks of Activated Sludge Model No. 1 (ASM1) feed a ten-layer settler, which gives 145 states (Alex
    et al., 2008). Each name joins a component and a place. The components are ``SI``, ``SS``, ``XI``, ``XS``,
    ``XBH``, ``XBA``, ``XP``, ``SO``, ``SNO``, ``SNH``, ``SND``, ``XND`` and ``SALK``.

    - States: each component in each tank (``SNH_1`` to ``SNH_5``); solids and the soluble
      components in each layer from the top (``TSS_layer1``, ``SNH_layer10``).
    - Inputs: the influent (``SNH_in``, ``Q_in``), the aeration ``KLa_1`` to ``KLa_5``, and the
      flows ``Q_intr``, ``Q_r`` and ``Q_w``. The equations hold only while ``Q_in`` exceeds ``Q_w``.
    - Outputs: each component of the effluent (``SNH_e``, ``Q_e``) and the waste sludge (``SNH_w``);
      ``TSS``, ``COD``, ``BOD5``, ``TKN`` and ``TN`` of both and of the influent; each tank's solids
      and release of nitrogen gas (``TSS_5``, ``N2_5``); and ``sludge``, all the solids held.

    The default initial state is near the steady state, which `wwtp.equilibrium` finds. To estimate the
    states, use `wwtp.observers.enkf`: the settler's equations are not smooth, so Jacobians are unreliable.

    Parameters
    ----------
    closed_loop : bool
        Add the two default proportional-integral (PI) loops, with ideal sensors and actuators. ``KLa_5``
        holds ``SO_5`` at ``SO_setpoint``, and ``Q_intr`` holds ``SNO_2`` at ``SNO_setpoint``. Both
        manipulated inputs become outputs.
    **values : float
        Any parameter, default input or initial state, such as the ``temperature`` (see `asm1_plant`).
    """
    if closed_loop not in (True, False):
        raise WwtpError(f"closed_loop is {closed_loop!r}. Give True or False.")
    return _build(bool(closed_loop)).with_values(**values)


@functools.cache
def _build(closed_loop: bool) -> Model:
    parts = Parts(VOLUMES, AERATION, recycles=[(5, 1, 55338)], return_to=1, layered=True)
    if closed_loop:
        _add_loop(parts, "SO", 5, "KLa_5", (2, 25, 0.002, 0.001, 144, 360))
        _add_loop(parts, "SNO", 2, "Q_intr", (1, 10000, 0.025, 0.015, 18500, 92230))
    name = "BSM1 with its PI loops" if closed_loop else "BSM1"
    targets = [f"{each}_5" for each in ("SNH", "SNO", "SS", "XBA", "XBH")]
    return non_negative_model(name=name, time_unit="d", targets=targets, **vars(parts))


def _add_loop(parts: Parts, name: str, tank: int, driven: str, settings: tuple[float, ...]) -> None:
    """Let a PI controller, with anti-windup by back-calculation, drive an input."""
    drive, integral = sp.symbols(f"{driven} {name}_integral")
    _, unit, meaning = parts.inputs.pop(drive)
    rows = {
        "setpoint": ("g/m³", "set point"),
        "gain": (f"{unit} per g/m³", "gain"),
        "Ti": ("d", "integral time"),
        "Tt": ("d", "anti-windup time"),
        "offset": (unit, "output at zero error and integral"),
        "limit": (unit, "maximum output"),
    }
    symbols = sp.symbols([f"{name}_{setting}" for setting in rows])
    for symbol, value, (its_unit, role) in zip(symbols, settings, rows.values(), strict=True):
        parts.parameters[symbol] = (value, its_unit, f"{role} of the {name} loop")
    setpoint, gain, integral_time, tracking_time, offset, limit = symbols
    error = setpoint - sp.Symbol(f"{name}_{tank}")
    wanted = offset + gain * error + integral
    parts.outputs[drive] = (_settler.limited(wanted, limit), unit, meaning)
    parts.states[integral] = (0, unit, f"integral term of the {name} loop")
    parts.rates[integral] = gain * error / integral_time + (drive - wanted) / tracking_time
    parts.bounds[integral] = (None, None)
