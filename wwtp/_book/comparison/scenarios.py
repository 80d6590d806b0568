"""The simulated runs of the comparison. Every constant here is our choice."""

import functools
import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

import wwtp
from wwtp._arrays import Array

ROWS_AN_HOUR, HOURS = 5, 100
PROCESS_SD = {"X": 1.0, "S": 0.5, "DO": 0.05, "Xr": 2.0}  # mg/L per square root of an hour
SENSOR_SD = {"S": 1.0, "DO": 0.1}
_TIMES = np.arange(HOURS * ROWS_AN_HOUR + 1) / ROWS_AN_HOUR
_UNCERTAIN = ("mu_max", "K_S", "Y", "beta")
_PARAMETER_SD = 0.1  # The standard deviation of the logarithm of a parameter that is wrong, or that drifts.
_DRIFT_HOURS = 24  # The correlation time of a drift.
_OUTLIER_FACTOR = 20  # On the noise of a reading that is an outlier.
_LABORATORY_SD = 10.0  # mg/L, which is 5 % of the biomass.


@dataclass(frozen=True)
class Conditions:
    """How a run departs from the nominal one."""

    noise_factor: float = 1.0  # On the sensors' noise.
    process_factor: float = 1.0
    start_factor: float = 1.2  # Each state is guessed too high or too low by this factor.
    sampling_hours: int | None = None  # Between laboratory samples of the substrate.
    outlier_share: float = 0.0
    screened: bool = False  # The readings have passed through `screen`.
    wrong: tuple[str, ...] = ()  # Parameters of the plant that differ from the model's.
    drifting: bool = False  # The largest growth rate wanders about the model's.
    biomass_hours: int | None = None  # Between laboratory samples of the biomass.


SCENARIOS = {
    "nominal": Conditions(),
    "noisy": Conditions(noise_factor=5),
    "bad start": Conditions(start_factor=2.5),
    "sparse samples": Conditions(sampling_hours=8),
    "outliers": Conditions(outlier_share=0.05),
    "outliers, screened": Conditions(outlier_share=0.05, screened=True),
    "wrong kinetics": Conditions(wrong=("mu_max", "K_S")),
    "drifting kinetics": Conditions(drifting=True),
    "drifting kinetics, good start": Conditions(drifting=True, start_factor=1.02),
    "wrong yield": Conditions(wrong=("Y",)),
    "wrong yield, daily sample": Conditions(wrong=("Y",), biomass_hours=24),
    "wrong parameters": Conditions(wrong=("mu_max", "K_S", "Y")),
    "wrong wastage": Conditions(wrong=("beta",)),
    "clean": Conditions(noise_factor=0.01, process_factor=0.01),
}


@dataclass(frozen=True)
class SimulatedRun:
    """A run's truth, and what an observer is given: the model, data, initial estimate and noise levels."""

    plant: str
    scenario: str
    seed: int
    truth: pd.DataFrame
    model: wwtp.Model
    data: pd.DataFrame
    guess: dict[str, float]
    guess_sd: dict[str, float]
    sensor_sd: dict[str, float]
    process_sd: dict[str, float]


@functools.cache
def model(plant: str) -> wwtp.Model:
    """The "four-state" plant, or the "two-state" one with the oxygen factor of the former at rest."""
    full = wwtp.plants.activated_sludge()
    if plant == "four-state":
        return full
    oxygen = wwtp.equilibrium(full)["DO"]
    factor = oxygen / (full.parameters["K_DO"] + oxygen)
    return {"two-state": wwtp.plants.reduced_sludge(mu_max=full.parameters["mu_max"] * factor)}[plant]


@functools.cache
def _with_varying_growth(plant: str) -> wwtp.Model:
    return model(plant).with_input("mu_max")


def _drift(seed: int) -> Array:
    """A stationary first-order autoregression with unit variance, one value a row."""
    memory = math.exp(-1 / (ROWS_AN_HOUR * _DRIFT_HOURS))
    shocks = np.random.default_rng([seed, 1]).standard_normal(len(_TIMES))
    shocks[1:] *= math.sqrt(1 - memory**2)
    return np.fromiter(itertools.accumulate(shocks, lambda last, shock: memory * last + shock), float)


@functools.lru_cache(maxsize=1024)
def _truth(
    plant: str, wrong: tuple[str, ...], drifting: bool, process_factor: float, seed: int
) -> pd.DataFrame:
    """Scenarios that differ only in their sensors or their initial estimate share the same truth."""
    true = model(plant)
    factors = np.exp(_PARAMETER_SD * np.random.default_rng([seed, 2]).standard_normal(len(_UNCERTAIN)))
    if wrong:
        true = true.with_values(
            **{name: true.parameters[name] * factors[_UNCERTAIN.index(name)] for name in wrong}
        )
    inputs = {"D": true.inputs["D"] * (1 + 0.2 * np.sin(2 * np.pi * _TIMES / 24))}
    if drifting:
        inputs["mu_max"] = true.parameters["mu_max"] * np.exp(_PARAMETER_SD * _drift(seed))
        true = _with_varying_growth(plant)
    process_sd = {name: process_factor * PROCESS_SD[name] for name in true.states}
    return wwtp.simulate(true, _TIMES, inputs, process_sd=process_sd, seed=seed)


def screen(readings: Array, sd: float) -> Array:
    """Drop each reading more than 5 ``sd`` from the median of the last five, itself included."""
    medians = pd.Series(readings).rolling(5, min_periods=1).median().to_numpy()
    return np.where(np.abs(readings - medians) > 5 * sd, np.nan, readings)


def _readings(
    truth: pd.DataFrame, case: Conditions, sensor_sd: dict[str, float], seed: int
) -> dict[str, Array]:
    random, readings = np.random.default_rng([seed, 3]), {}
    for name, sd in sensor_sd.items():
        noise, outlying = random.normal(0, sd, len(_TIMES)), random.random(len(_TIMES)) < case.outlier_share
        values = truth[name].to_numpy() + np.where(outlying, _OUTLIER_FACTOR * noise, noise)
        if hours := {"S": case.sampling_hours, "X": case.biomass_hours}.get(name):
            values[_TIMES % hours != 0] = np.nan
        readings[name] = screen(values, sd) if case.screened else values
    return readings


def _directions(seed: int) -> dict[str, int]:
    """Initial errors in X and Xr can add up or cancel, so the four sign combinations come in turn."""
    hidden = [(1, 1), (1, -1), (-1, -1), (-1, 1)][seed % 4]
    measured = np.random.default_rng([seed, 4]).choice([-1, 1], 2)
    return dict(zip(("X", "Xr", "S", "DO"), (*hidden, *measured), strict=True))


@functools.lru_cache(maxsize=1024)
def simulated_run(plant: str, scenario: str, seed: int) -> SimulatedRun:
    """For one seed, all scenarios draw the same random numbers, so that they differ only as they say."""
    nominal, case = model(plant), SCENARIOS[scenario]
    truth = _truth(plant, case.wrong, case.drifting, case.process_factor, seed)
    sensor_sd = {name: case.noise_factor * sd for name, sd in SENSOR_SD.items() if name in nominal.states}
    if case.biomass_hours:
        sensor_sd["X"] = _LABORATORY_SD
    inputs = {name: truth[name].to_numpy() for name in nominal.inputs}
    data = pd.DataFrame(inputs | _readings(truth, case, sensor_sd, seed), truth.index)
    directions = _directions(seed)
    guess, guess_sd = initial_estimate(
        nominal, case.start_factor, [directions[name] for name in nominal.states]
    )
    process_sd = {name: case.process_factor * PROCESS_SD[name] for name in nominal.states}
    return SimulatedRun(plant, scenario, seed, truth, nominal, data, guess, guess_sd, sensor_sd, process_sd)


def initial_estimate(
    plant: wwtp.Model, factor: float, directions: Iterable[int]
) -> tuple[dict[str, float], dict[str, float]]:
    """Each state too high (+1) or too low (-1) by ``factor``, with standard deviations to match."""
    start = plant.initial
    guess = {name: start[name] * factor ** int(way) for name, way in zip(start, directions, strict=True)}
    return guess, {name: value * math.log(factor) for name, value in start.items()}
