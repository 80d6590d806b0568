"""Synergetic control of the digester by the analytical design of aggregated regulators (AKAR)."""

import functools
import operator
from typing import Any

import sympy as sp

from wwtp._compiled.derivatives import derivatives
from wwtp._core.errors import WwtpError, non_negative, one_of, positive
from wwtp._core.model import Model
from wwtp._core.names import Values, by_name
from wwtp.controllers._controller import Controller
from wwtp.controllers._digester.goals import Limits, check_set_point, digester_limits
from wwtp.controllers._digester.steady_state import check_digester, rates_of
from wwtp.observers._algebra import clipped

Equations = dict[sp.Symbol, sp.Expr]

_GAINS = {"T1": 0.1, "T2": 1.0, "mu": 1.0, "eta": 0.3, "ell": 5.0}
# Whether each law uses the full derivative, and whether it has a disturbance observer.
_LAWS = {"printed": (0.0, 0.0), "chain": (1.0, 0.0), "full": (1.0, 1.0)}
# The laws divide by B2, P and the feed's excess over the effluent. These floors, in g/L, keep them finite.
_LEAST_BIOMASS, _LEAST_ACIDS, _LEAST_EXCESS = 1e-3, 1e-6, 0.5

S, B1, P, B2, G, theta, Q, S_in, step = sp.symbols("S B1 P B2 G theta Q S_in step")
T1, T2, mu, eta, ell = sp.symbols("T1 T2 mu eta ell")
_whole_chain, _estimates, _anti_windup = sp.symbols("_whole_chain _estimates _anti_windup")


def akar(
    plant: Model,
    gas: float,
    *,
    effluent: float | None = None,
    law: str = "full",
    step: float = 0.01,
    gains: Values | None = None,
    limits: Values | None = None,
    feed: float | None = None,
    anti_windup: bool = True,
    check: bool = True,
) -> Controller:
    """A controller that regulates the gas flow by temperature and, optionally, the effluent by feed flow.

    It uses the analytical design of aggregated regulators (AKAR), as in equations (9)-(15) of Fomenkova et
    al. (2022). The limits, anti-windup, disturbance observer and law for two inputs are our additions, and
    the default gains are illustrative.

    Parameters
    ----------
    plant : Model
        The controller's model, from ``wwtp.plants.digester(actuated=True)``.
    gas : float
        The set point of ``G``. It becomes the parameter ``gas``, which a run may vary.
    effluent : float, optional
        The set point of S + P, in g/L. It becomes the parameter ``norm``. By default Q is not controlled.
    law : {"full", "chain", "printed"}, optional
        ``"printed"`` is equation (13) as Fomenkova et al. print it. ``"chain"`` uses the full derivative,
        with the two chain-rule terms that (13) omits. ``"full"`` also has a disturbance observer, and
        subtracts its estimate where (13) subtracts the integral.
    step : float, optional
        The time between samples, in days.
    gains : mapping, optional
        Any of the time constants ``T1`` (0.1 d) and ``T2`` (1 d) of the two manifolds, the weight ``mu`` (1)
        and rate ``eta`` (0.3/d) of the integral, and the rate ``ell`` (5/d) of the disturbance observer.
    limits : mapping, optional
        ``(low, high)`` for any of ``theta`` (25 to 40 °C), ``Q`` (5 to 40 m³/d), and their rates ``u1``
        (±5 °C/d) and ``u2`` (±20 m³/d²).
    feed : float, optional
        An assumed ``S_in``. By default it is measured. Only the law for two inputs needs it.
    anti_windup : bool, optional
        Freeze each integral while a limit prevents the action that it calls for.
    check : bool, optional
        Refuse a set point that is unreachable at the plant's flow and feed, or has unstable zero dynamics.

    Returns
    -------
    Controller
        For use in `closed_loop`. Its outputs include the macro-variables ``psi1`` and ``psi2``, the desired
        temperature ``phi``, the integral ``z`` and the disturbance estimate ``zeta``. The names of the flow
        loop's outputs end in ``_Q``.
    """
    check_digester(plant)
    if not {"u1", "u2"} <= plant.inputs.keys():
        raise WwtpError("AKAR sets the rates of theta and Q. Give it wwtp.plants.digester(actuated=True).")
    if plant.parameters.get("sigma") not in (0, 1) or not plant.parameters.get("c", 0) > 0:
        raise WwtpError("AKAR inverts the effect of temperature. Give the model c > 0, and sigma = 0 or 1.")
    two_inputs = effluent is not None
    if one_of(law, _LAWS, "law") != "full" and two_inputs:
        raise WwtpError(f"The law {law!r} has one input. Leave out effluent=, or use law='full'.")
    ranges, step = digester_limits(limits), positive(step, "The step")
    values = plant.parameters | _GAINS | by_name(gains, _GAINS, "gain", "gains") | {"gas": gas}
    values |= {"_whole_chain": _LAWS[law][0], "_estimates": _LAWS[law][1], "_anti_windup": bool(anti_windup)}
    for name in ("theta", "Q"):
        values[f"_{name}_low"], values[f"_{name}_high"] = ranges[name]
    if effluent is not None:
        values["norm"] = effluent
    if feed is not None:
        values["S_in"] = non_negative(feed, "feed")
    outputs, updates, initial = _equations(rates_of(plant), two_inputs)
    controller = Controller(
        outputs,
        updates,
        step=step,
        parameters=values,
        initial=initial,
        limits={name: ranges[name] for name in ("u1", "u2")[: 1 + two_inputs]},
        name=f"AKAR ({law})",
        check=functools.partial(_check_values, plant, step, ranges, two_inputs, check, set()),
    )
    controller._time_unit = plant.time_unit
    return controller


def _check_values(
    plant: Model, step: float, ranges: Limits, two_inputs: bool, check: bool, passed: set[Any], now: Values
) -> None:
    """Reject gains too fast for the step, and unreachable set points. ``passed`` caches accepted cases."""
    gain = {name: (positive if name[0] == "T" else non_negative)(now[name], name) for name in _GAINS}
    rates = {
        "1/T1": 1 / gain["T1"],
        "1/T2": 1 / gain["T2"],
        "ell": gain["ell"],
        "mu eta": gain["mu"] * gain["eta"],
    }
    fastest = max(rates, key=rates.__getitem__)
    if step * rates[fastest] >= 2:
        raise WwtpError(
            f"The loop is unstable when sampled every {step:g} d, because {fastest} is {rates[fastest]:g} "
            f"per day. Use a step well below {2 / rates[fastest]:g} d, or slower gains."
        )
    model = {name: now[name] for name in (*plant.parameters, "S_in") if name in now}
    goal = (positive(now["gas"], "gas"), positive(now["norm"], "effluent") if two_inputs else None)
    if check and (case := (*goal, *model.values())) not in passed:
        check_set_point(plant.with_values(**model), *goal, ranges)
        passed.add(case)


def _unless_clipped(value: sp.Expr, wanted: sp.Symbol, allowed: sp.Symbol) -> sp.Expr:
    return sp.Piecewise((0, wanted > allowed), (0, wanted < allowed), (value, True))


@functools.cache
def _equations(rates: tuple[sp.Expr, ...], two_inputs: bool) -> tuple[Equations, Equations, Equations]:
    floors = {B1: _LEAST_BIOMASS, B2: _LEAST_BIOMASS, P: _LEAST_ACIDS, S: 0}
    safe = {state: sp.Symbol(f"_{state}") for state in floors}
    f = {safe.get(x, x): rate.xreplace(safe) for x, rate in zip((S, B1, P, B2, G), rates, strict=True)}
    floored = {symbol: sp.Max(state, floors[state]) for state, symbol in safe.items()}
    outputs, updates, initial = _gas_loop(f)
    if two_inputs:
        outputs, updates, initial = map(operator.or_, (outputs, updates, initial), _effluent_loop(f))
    return floored | outputs, updates, initial


def _gas_loop(f: Equations) -> tuple[Equations, Equations, Equations]:
    """The outer manifold: the temperature phi whose gas production r gives T2 psi2' + psi2 = 0."""
    acids, biomass, low, high = sp.symbols("_P _B2 _theta_low _theta_high")
    e, z, psi2, phi, phi_rate, wanted, r, gas = sp.symbols("e z psi2 phi _phi_rate _wanted _r gas")
    least, most = sp.symbols("_least _most")
    production = f[G] + G
    # Differentiating production(phi, P, B2) = r along the model gives the rate of phi.
    by_phi, by_acids, by_biomass = derivatives([production.xreplace({theta: phi})], [phi, acids, biomass])
    r_rate = (1 - mu * eta - 1 / T2) * f[G] - mu * eta * e / T2
    drift = by_acids * f[acids] + by_biomass * f[biomass]
    outputs = {
        e: G - gas,
        psi2: e + mu * z,
        wanted: G - mu * eta * e - psi2 / T2,
        least: production.xreplace({theta: low}),
        most: production.xreplace({theta: high}),
        r: clipped(wanted, least, most),
        phi: sp.Piecewise((low, r <= least), (high, r >= most), (_temperature(r, acids, biomass), True)),
        phi_rate: _unless_clipped((r_rate - _whole_chain * drift) / by_phi, wanted, r),
    }
    return _inner_loop(outputs, theta, sp.Symbol("u1"), "", wanted - r)


def _temperature(r: sp.Expr, acids: sp.Expr, biomass: sp.Expr) -> sp.Expr:
    """The temperature at which production = r. The equation in a is quadratic if sigma is 1, else linear."""
    k9, k11, k12, c, sigma = sp.symbols("k9 k11 k12 c sigma")
    square, linear, constant = k12 * (k11 * acids * biomass - k9 * r), r * acids * (k9 + k12), r * acids**2
    all_scaled = (linear + sp.sqrt(linear**2 + 4 * square * constant)) / (2 * square)
    rates_scaled = r * (k9 + acids) * (k12 + acids) / (k11 * k12 * acids * biomass)
    return 35 + sp.Piecewise((sp.log(all_scaled), sigma > 0), (sp.log(rates_scaled), True)) / c


def _effluent_loop(f: Equations) -> tuple[Equations, Equations, Equations]:
    """The same design for S + P, whose rate is linear in the flow."""
    substrate, acids, low, high, norm, V = sp.symbols("_S _P _Q_low _Q_high norm V")
    e, z, psi2, phi, phi_rate, wanted = sp.symbols("e_Q z_Q psi2_Q phi_Q _phi_rate_Q _wanted_Q")
    error = substrate + acids - norm
    removal = -(f[substrate] + f[acids]).xreplace({Q: 0})
    excess = sp.Max(S_in - substrate - acids, _LEAST_EXCESS)
    flow = V * (removal - mu * eta * error - (error + mu * z) / T2) / excess
    motion = f | {theta: sp.Symbol("u1") + sp.Symbol("zeta"), z: eta * error}
    outputs = {
        e: error,
        psi2: e + mu * z,
        wanted: flow,
        phi: clipped(wanted, low, high),
        phi_rate: _unless_clipped(derivatives([flow], list(motion)).dot(list(motion.values())), wanted, phi),
    }
    return _inner_loop(outputs, Q, sp.Symbol("u2"), "_Q", wanted - phi)


def _inner_loop(
    outer: Equations, x: sp.Symbol, u: sp.Symbol, suffix: str, cut_off: sp.Expr
) -> tuple[Equations, Equations, Equations]:
    """Drive x to phi by its rate u, so that T1 psi1' + psi1 = 0."""
    names = "e z phi _phi_rate psi1 zeta _model _free _asked"
    e, z, phi, phi_rate, psi1, zeta, model, free, asked = (sp.Symbol(n + suffix) for n in names.split())
    low, high = sp.symbols(f"_{x}_low _{x}_high")
    outputs = {
        psi1: x - phi,
        # A disturbance observer: model' = u + zeta, so zeta follows x' - u at the rate ell.
        zeta: ell * (x - model),
        free: phi_rate - psi1 / T1,
        # Slowing down near an end of the range keeps x inside it.
        asked: clipped(free, (low - x) / T1, (high - x) / T1) - _estimates * zeta - (1 - _estimates) * z,
        u: asked,
    }
    blocked = sp.Piecewise((1, e * cut_off < 0), (1, e * (asked - u) < 0), (0, True))
    updates = {z: z + step * eta * e * (1 - _anti_windup * blocked), model: model + step * (u + zeta)}
    return outer | outputs, updates, {model: x}
