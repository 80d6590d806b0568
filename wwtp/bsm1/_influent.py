"""Influent for BSM1: our generated pattern, and the checks of a user's own."""

import numpy as np
import pandas as pd

from wwtp._arrays import Array
from wwtp._core.columns import numbers
from wwtp._core.errors import WwtpError, at_most, one_of, positive, unknown_name, warn
from wwtp._core.model import Model
from wwtp._core.timeline import model_times, timed
from wwtp.plants._asm1 import PARTICULATE_COD, SOLIDS_PER_COD
from wwtp.plants._asm1_plant import CONSTANT_INFLUENT

ROWS_A_DAY = 96
WEEK, FORTNIGHT = 7, 14
_RAIN_STARTS, _RAIN_ENDS, _RAIN_FLOW = 8.5, 10.5, 20000.0
_SLACK = 10 / 86400  # Files round their times, so a time this near a quarter-hour is moved onto it.


def generated_influent(weather: str = "dry", *, days: float = 14) -> pd.DataFrame:
    """A synthetic influent for Benchmark Simulation Model 1 (BSM1), which is not the benchmark's own.

    Indices computed with it therefore differ from the published ones. Flow and strength peak at noon, have a
    smaller peak in the evening, and fall at weekends. The shape is our choice. In dry weather, each week has
    the mean flow and loads of the benchmark's constant influent.

    Parameters
    ----------
    weather : {"dry", "rain"}
        Rain adds 20 000 m³/d of clean water from day 8.5 to day 10.5 of each fortnight.
    days : float
        The length of the record, in days.

    Returns
    -------
    DataFrame
        The 13 components in g/m³ (``SALK`` in mol/m³) and ``Q`` in m³/d, every 15 minutes, indexed by
        time in days. ``add_suffix("_in")`` makes them inputs of `wwtp.plants.bsm1`.
    """
    one_of(weather, ("dry", "rain"), "weather")
    rows = np.arange(round(at_most(positive(days, "days"), "days", 1e5) * ROWS_A_DAY) + 1)
    flow = _week(daily=0.3, middle=16, weekend=0.88)
    flow /= flow.mean()
    soluble = _week(daily=0.22, middle=15, weekend=0.88)
    particulate = _week(daily=0.3, middle=17, weekend=0.8)
    shapes = {"Q": flow, "SI": np.ones_like(flow), "SALK": np.ones_like(flow)}
    table = pd.DataFrame(index=pd.Index(rows / ROWS_A_DAY, name="t"))
    for name, mean in CONSTANT_INFLUENT.items():
        strength = soluble if name.startswith("S") else particulate
        table[name] = mean * shapes.get(name, strength / np.mean(strength * flow))[rows % len(flow)]
    if weather == "rain":
        day = table.index.to_numpy() % FORTNIGHT
        rain = _RAIN_FLOW * np.clip(0.5 + 6 * np.minimum(day - _RAIN_STARTS, _RAIN_ENDS - day), 0, 1)
        diluted = table.columns.drop(["Q", "SALK"])  # As in the benchmark, rain leaves alkalinity alone.
        table[diluted] = table[diluted].mul(table["Q"] / (table["Q"] + rain), axis=0)
        table["Q"] += rain
    return table


def _week(daily: float, middle: float, weekend: float) -> Array:
    """A daily wave centred on the hour ``middle``, whose crest a second harmonic splits in two."""
    day = np.arange(WEEK * ROWS_A_DAY) / ROWS_A_DAY
    angle = 2 * np.pi * (day - middle / 24)
    return (1 + daily * (np.cos(angle) - 0.5 * np.cos(2 * angle + 5.8))) * np.where(day < 5, 1, weekend)


def fortnight(plant: Model, table: pd.DataFrame, what: str) -> pd.DataFrame:
    """An influent table as the plant's inputs, timed in days from its first row."""
    table = timed(plant, table, f"The {what}")
    for name in CONSTANT_INFLUENT:
        if name not in table:
            raise WwtpError(f"The {what} has no column {name!r}. {unknown_name(name, table, 'column')}")
    if isinstance(table.index, pd.RangeIndex) and len(table) > FORTNIGHT + 1:
        raise WwtpError(f"The {what} is indexed by row number. Add a column 't', with the time in days.")
    times = model_times(plant, table.index)
    times -= times[0]
    on_grid = np.round(times * ROWS_A_DAY) / ROWS_A_DAY
    times = np.where(np.abs(times - on_grid) < _SLACK, on_grid, times)
    _check_length(times, what)
    inputs = pd.DataFrame({name: numbers(table[name], name) for name in CONSTANT_INFLUENT}, index=times)
    _check_values(plant, inputs[times <= FORTNIGHT], what)
    if "TSS" in table:
        implied = float(SOLIDS_PER_COD) * inputs[list(PARTICULATE_COD)].sum(axis=1, skipna=False)
        if (np.abs(numbers(table["TSS"], "TSS") - implied) > 0.01 * implied + 0.1).any():
            warn(
                f"The {what}'s TSS is ignored, and differs from the 0.75 (XI + XS + XBH + XBA + XP) that "
                "BSM1 takes as solids. To change the solids, change those columns."
            )
    return inputs[times <= FORTNIGHT].ffill().add_suffix("_in")


def _check_length(times: Array, what: str) -> None:
    step = float(np.median(np.diff(times))) if len(times) > 1 else 0.0
    if times[-1] + step < FORTNIGHT - _SLACK:
        raise WwtpError(
            f"The {what} covers {times[-1] + step:.4g} days, and the protocol needs {FORTNIGHT}. "
            "Give a longer one, with time in days."
        )
    if times[-1] > FORTNIGHT + _SLACK:
        warn(
            f"The {what} covers {times[-1]:.4g} days, of which only the first {FORTNIGHT} are used. "
            "If that length is unexpected, check that its time is in days."
        )
    longest = np.diff(np.append(times[times < FORTNIGHT], FORTNIGHT)).max()
    if longest > 2.5 * step:
        warn(f"The {what} has a gap of {24 * longest:.3g} h, across which the row before it is held.")


def _check_values(plant: Model, inputs: pd.DataFrame, what: str) -> None:
    for name, column in inputs.items():
        if np.isnan(column.iloc[0]):
            raise WwtpError(f"The {what} has no value of {name} in its first row. Give one.")
        if column.min() < 0:
            raise WwtpError(
                f"The {what} has {name} = {column.min():g} at day {column.idxmin():.4g}. Give zero or more."
            )
    if empty := int(inputs.isna().to_numpy().sum()):
        warn(f"The {what} has empty cells ({empty}). Each takes the value before it.")
    flow, wasted = inputs["Q"], plant.inputs["Q_w"]
    if flow.min() <= wasted:
        raise WwtpError(
            f"The {what} has Q = {flow.min():g} at day {flow.idxmin():.4g}, which leaves no effluent once "
            f"{wasted:g} m³/d of sludge is wasted. Give Q in m³/d, and check its decimal mark."
        )
    if not 0.5 <= flow.median() / plant.inputs["Q_in"] <= 2:
        warn(
            f"The {what}'s median flow is {flow.median():.0f} m³/d, but the plant starts from its steady "
            f"state at Q_in = {plant.inputs['Q_in']:g} m³/d. Scale the column Q to the plant, or build the "
            "plant for that flow with asm1_plant."
        )
