"""The simulated records of the contest. Every constant here is our choice."""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

import wwtp

ROWS_AN_HOUR, HOURS = 5, 100
PROCESS_SD = {"X": 1.0, "S": 0.5, "DO": 0.05, "Xr": 2.0}  # mg/L per square root of an hour
SENSOR_SD = {"S": 1.0, "DO": 0.1}
_UNCERTAIN = ("mu_max", "K_S", "Y", "alpha")


@dataclass(frozen=True)
class Scenario:
    """What goes wrong. Each scenario changes one thing in the nominal one; "clean" lowers both noises."""

    noise_factor: float = 1.0  # On the sensors' noise.
    process_factor: float = 1.0
    parameter_sd: float = 0.0  # Of the logarithm of each uncertain parameter.
    start_factor: float = 1.2  # Each state is guessed too high or too low by this factor.
    sampling_hours: int | None = None  # Between laboratory samples of the substrate.
    outage_hours: int = 0  # Each sensor fails once, for this long.


SCENARIOS = {
    "nominal": Scenario(),
    "noisy": Scenario(noise_factor=5),
    "wrong parameters": Scenario(parameter_sd=0.1),
    "bad start": Scenario(start_factor=2.5),
    "sparse samples": Scenario(sampling_hours=8),
    "dropouts": Scenario(outage_hours=30),
    "clean": Scenario(noise_factor=0.01, process_factor=0.01),
}


@dataclass(frozen=True)
class Record:
    """One run's truth, and all that an observer is told: its model, data, first guess and noise levels."""

    plant: str
    scenario: str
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


@functools.lru_cache(maxsize=512)
def _truth(plant: str, factors: tuple[float, ...], process_factor: float, seed: int) -> pd.DataFrame:
    """``factors`` multiply the uncertain parameters. Scenarios with the same factors share a run."""
    nominal = model(plant)
    own, pairs = nominal.parameters, zip(_UNCERTAIN, factors, strict=True)
    true = nominal.with_values(**{name: own[name] * factor for name, factor in pairs if name in own})
    times = np.arange(HOURS * ROWS_AN_HOUR + 1) / ROWS_AN_HOUR
    process_sd = {name: process_factor * PROCESS_SD[name] for name in nominal.states}
    dilution = nominal.inputs["D"] * (1 + 0.2 * np.sin(2 * np.pi * times / 24))
    return wwtp.simulate(true, times, {"D": dilution}, process_sd=process_sd, seed=seed)


@functools.lru_cache(maxsize=1024)
def record(plant: str, scenario: str, seed: int) -> Record:
    """For one seed, all scenarios draw the same random numbers, so that they differ only as they say."""
    nominal, case, random = model(plant), SCENARIOS[scenario], np.random.default_rng(seed)
    factors = np.exp(case.parameter_sd * random.standard_normal(len(_UNCERTAIN)))
    directions = random.choice([-1, 1], len(nominal.states))
    outages = random.uniform(0, HOURS - case.outage_hours, len(SENSOR_SD))

    truth = _truth(plant, tuple(factors), case.process_factor, seed)
    times = truth.index.to_numpy()
    sensor_sd = {name: case.noise_factor * sd for name, sd in SENSOR_SD.items() if name in nominal.states}
    data = wwtp.measure(nominal, truth, sensor_sd, seed=seed)
    if case.outage_hours:
        for name, begins in zip(sensor_sd, outages, strict=False):
            data.loc[(times > begins) & (times <= begins + case.outage_hours), name] = np.nan
    if case.sampling_hours:
        data.loc[times % case.sampling_hours != 0, "S"] = np.nan

    guess, guess_sd = first_guess(nominal, case.start_factor, directions)
    process_sd = {name: case.process_factor * PROCESS_SD[name] for name in nominal.states}
    return Record(plant, scenario, truth, nominal, data, guess, guess_sd, sensor_sd, process_sd)


def first_guess(
    plant: wwtp.Model, factor: float, directions: Iterable[int]
) -> tuple[dict[str, float], dict[str, float]]:
    """Each state too high (+1) or too low (-1) by ``factor``, and deviations that admit as much."""
    start = plant.initial
    guess = {name: start[name] * factor ** int(way) for name, way in zip(start, directions, strict=True)}
    return guess, {name: value * math.log(factor) for name, value in start.items()}
