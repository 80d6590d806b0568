"""The observer of the digester's two biomasses, which differentiates no measurement.

The sums phi1 = B1 + n1 S and phi2 = B2 - n2 G are integrated along the model. Subtracting the measured parts
gives estimates whose errors obey psi' = L psi, with L1 = mu1 - D - n1 q1 and L2 = mu2 - D - n2 gamma.
"""

import functools
import math
from typing import Any

import numpy as np
import pandas as pd
import sympy as sp

from wwtp._analysis.simulate import simulate
from wwtp._arrays import Array
from wwtp._core.errors import WwtpError, at_most, non_negative, positive, warn
from wwtp._core.model import Model
from wwtp._core.names import Values, by_name
from wwtp._core.record import Record, as_record
from wwtp._core.timeline import lay_input
from wwtp.controllers._controller import Controller
from wwtp.controllers._digester.steady_state import CONDITIONS, check_digester, defaults, evaluate, rates_of
from wwtp.observers._estimate import Estimate, assemble

_GAINS = {"n1": 0.4, "n2": 0.6}
_SENSORS = ("S", "P", "G")
_LONGEST_SILENCE = 3.0  # Days: about the time in which the observer's initial error decays.
_HOTTEST = 45.0  # °C. The kinetics have no optimum, and lose their meaning from about 40.

S, B1, P, B2, G, phi1, phi2, n1, n2 = sp.symbols("S B1 P B2 G phi1 phi2 n1 n2")
_BIOMASS = {B1: phi1 - n1 * S, B2: phi2 + n2 * G}


def _rates(rates: tuple[sp.Expr, ...]) -> dict[sp.Symbol, sp.Expr]:
    f = dict(zip((S, B1, P, B2, G), rates, strict=True))
    return {phi1: f[B1] + n1 * f[S], phi2: f[B2] - n2 * f[G]}


def _settings(plant: Model, initial: Values | None, gains: Values | None) -> tuple[dict[str, float], ...]:
    check_digester(plant)
    start = {name: plant.initial[name] for name in ("B1", "B2")}
    start |= by_name(initial, start, "biomass", "initial", non_negative)
    chosen = _GAINS | by_name(gains, _GAINS, "gain", "gains", positive)
    k = plant.parameters
    for name, growth, use in (("n1", "k4", "k2"), ("n2", "k10", "k11")):
        if chosen[name] * k[use] < k[growth]:
            warn(
                f"With {name} below {growth}/{use}, the error may grow while the biomass does. Raise {name}."
            )
    return start, chosen


def akar_observer(
    plant: Model,
    *,
    initial: Values | None = None,
    gains: Values | None = None,
    smoothing: float = 0.05,
    feed: float | None = None,
    step: float = 0.01,
) -> Controller:
    """The observer of `estimate_biomass`, in the form that `closed_loop` takes as its ``observer``.

    Parameters
    ----------
    plant, initial, gains, smoothing
        As for `estimate_biomass`.
    feed : float, optional
        An assumed ``S_in``. By default it is measured.
    step : float, optional
        The time between samples, in days: the same as the controller's.

    Returns
    -------
    Controller
        Its outputs are ``B1_hat``, ``B2_hat`` and the smoothed ``S_hat``, ``P_hat`` and ``G_hat``.
    """
    start, chosen = _settings(plant, initial, gains)
    model = _observer_model(rates_of(plant), tuple(plant.parameters))
    nominal = plant.parameters | chosen | {name: defaults(plant)[name] for name in model.inputs}
    fastest = np.abs(evaluate(model, model.jacobian().diagonal(), nominal)).max()
    if positive(step, "The step") * fastest >= 2:
        raise WwtpError(
            f"The observer is unstable when sampled every {step:g} d. "
            f"Use a step well below {2 / fastest:.2g} d, or smaller gains."
        )
    share = -math.expm1(-step / smoothing) if non_negative(smoothing, "smoothing") else 1.0
    values = plant.parameters | chosen | {"_share": share, "_B1_start": start["B1"], "_B2_start": start["B2"]}
    if feed is not None:
        values["S_in"] = non_negative(feed, "feed")
    outputs, updates, first = _sampled(rates_of(plant))
    observer = Controller(outputs, updates, step=step, parameters=values, initial=first, name="AKAR observer")
    observer._time_unit = plant.time_unit
    return observer


@functools.cache
def _sampled(rates: tuple[sp.Expr, ...]) -> tuple[dict[Any, sp.Expr], ...]:
    step, share, B1_start, B2_start = sp.symbols("step _share _B1_start _B2_start")
    hat = {x: sp.Symbol(f"{x}_hat") for x in (S, B1, P, B2, G)}
    last = {x: sp.Symbol(f"_last_{x}") for x in (S, P, G)}
    smoothed = {x: last[x] + share * (x - last[x]) for x in last}
    outputs = {hat[x]: value if x == G else sp.Max(value, 0) for x, value in smoothed.items()}
    outputs |= {hat[x]: value.xreplace(hat) for x, value in _BIOMASS.items()}
    updates = {phi: phi + step * rate.xreplace(hat) for phi, rate in _rates(rates).items()}
    first = {phi1: B1_start + n1 * hat[S], phi2: B2_start - n2 * hat[G]}
    return outputs, updates | {last[x]: hat[x] for x in last}, first | {last[x]: x for x in last}


@functools.cache
def _observer_model(rates: tuple[sp.Expr, ...], parameters: tuple[str, ...]) -> Model:
    """The observer as a plant whose inputs are the measurements. Its parameters are yet to be set."""
    equations = {phi: rate.xreplace(_BIOMASS) for phi, rate in _rates(rates).items()}
    inputs = dict.fromkeys((*_SENSORS, *CONDITIONS), 0.0)
    return Model(equations, inputs, dict.fromkeys((*parameters, *_GAINS), 0.0), time_unit="d")


def read_digester(
    plant: Model, data: pd.DataFrame, sensors: tuple[str, ...]
) -> tuple[Record, dict[str, Array]]:
    """The record, and the temperature, flow and feed at each of its rows."""
    record = as_record(plant, data, [*sensors, *(name for name in CONDITIONS if name in plant.states)])
    known = dict(zip(plant.inputs, record.inputs.T, strict=True))
    for name, values in zip(record.measured, record.readings.T, strict=True):
        if name in CONDITIONS:
            known[name] = lay_input(plant, name, record.times, values, record.times, False)
    return record, {name: known[name] for name in CONDITIONS}


def estimate_biomass(
    plant: Model,
    data: pd.DataFrame,
    *,
    initial: Values | None = None,
    gains: Values | None = None,
    smoothing: float = 0.05,
) -> Estimate:
    """Estimate the digester's two biomasses from ``S``, ``P`` and ``G``, without differentiating them.

    This is the scheme (16)-(23) of Fomenkova et al. (2022), with our choice of the coefficients that they
    leave open. With an exact model, any initial error decays. With a wrong model, the estimate is biased.

    Parameters
    ----------
    plant : Model
        From `wwtp.plants.digester`.
    data : DataFrame
        Indexed by time, evenly spaced or not, with columns ``S``, ``P``, ``G`` and any of ``theta``, ``Q``,
        ``S_in``. NaN means that a quantity was not measured, and its last reading is then held.
    initial : mapping, optional
        The initial estimates of ``B1`` and ``B2``. By default, the model's initial values.
    gains : mapping, optional
        ``n1`` (0.4) and ``n2`` (0.6). Larger gains converge faster and pass on more noise.
    smoothing : float, optional
        The time constant of a filter on the three sensors, in days. Zero turns it off.

    Returns
    -------
    Estimate
        Its ``S``, ``P`` and ``G`` are the smoothed readings. An innovation is a reading minus the smoothed
        value of the previous row.
    """
    start, chosen = _settings(plant, initial, gains)
    record, known = read_digester(plant, data, _SENSORS)
    if known["theta"].max() > _HOTTEST:
        warn(f"theta reaches {known['theta'].max():.3g} °C, beyond what the kinetics describe. Is it in °C?")
    for name, values in zip(_SENSORS, record.readings.T, strict=False):
        known[name] = _smooth(name, record.times, values, non_negative(smoothing, "smoothing"))
    model = _observer_model(rates_of(plant), tuple(plant.parameters)).with_values(**plant.parameters | chosen)
    offsets = {"phi1": chosen["n1"] * known["S"], "phi2": -chosen["n2"] * known["G"]}
    first = {"phi1": start["B1"] + offsets["phi1"][0], "phi2": start["B2"] + offsets["phi2"][0]}
    sums = simulate(model, record.times, known, initial=first)
    for biomass, phi in (("B1", "phi1"), ("B2", "phi2")):
        values = sums[phi].to_numpy() - offsets[phi]
        if values.min() < -0.1 * plant.initial[biomass]:  # Noise near a washout stays above this.
            warn(
                f"The estimate of {biomass} falls well below zero and is reported as zero, so the data "
                "contradict the model. Check the feed S_in, the flow, the units and the constants."
            )
        if values[-1] > max(known["S_in"].max(), plant.inputs["S_in"], start[biomass]):
            warn(
                f"The estimate of {biomass} ends at {values[-1]:.3g} g/L, which is more than the feed can "
                "sustain. Check the units: g/L for concentrations, and m³/d per m³ of reactor for G."
            )
        known[biomass] = np.maximum(values, 0)
    before = np.column_stack([np.append(known[name][0], known[name][:-1]) for name in record.measured])
    states = np.column_stack([known[name] for name in plant.states])
    return assemble(plant, record, "AKAR observer", states, record.readings - before)


def _smooth(name: str, times: Array, readings: Array, time_constant: float) -> Array:
    """The exponentially weighted mean of the readings up to each row."""
    read = ~np.isnan(readings)
    if not read.any():
        raise WwtpError(f"{name!r} has no readings, and the observer needs it. Add readings, or use ekf.")
    silence = np.diff(times[read], prepend=times[0], append=times[-1]).max()
    if silence > _LONGEST_SILENCE:
        warn(
            f"{name!r} goes {silence:.3g} d without a reading, and its last value is held meanwhile. "
            "The extended Kalman filter (ekf) handles such gaps better."
        )
    values = pd.Series(readings[read])
    if at_most(time_constant, "smoothing", 150_000):  # Days: a longer duration overflows in pandas.
        stamps = np.round((times[read] - times[0]) * 86400e6).astype(np.int64).view("datetime64[us]")
        values = values.ewm(halflife=pd.Timedelta(days=time_constant * math.log(2)), times=stamps).mean()
    # G enters linearly, so noise around zero does no harm there.
    if name != "G" and values.min() < 0:
        warn(f"{name!r} falls to {values.min():.3g} g/L. Values below zero count as zero: check the sensor.")
        values = values.clip(lower=0)
    return values.to_numpy()[np.maximum(np.cumsum(read) - 1, 0)]
