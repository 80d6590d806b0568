"""Is the soft sensor's band for the oxygen uptake calibrated? A test on seeded, simulated tanks.

    python -m benchmarks.tanks [--first SEED] [--count 480]

A run is covered if the true uptake lies within the 95 % band in nine rows out of ten. A tank is well excited
if its air flow swings by 30 % or more in open loop; under control, the air follows the load and carries
little information. A well-excited tank counts as refused if it gets any warning. In the hard family the model
is also wrong. The tanks are integrated here, without the library.
"""

import argparse
import math
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.signal import lfilter

import wwtp

TICK = 2 / 3600  # The step of the simulation, in hours.
# The seconds between rows, and the hours that such an export covers.
EXPORTS = {6: 6, 30: 18, 60: 24, 300: 72, 600: 120}
SWINGS = (0.02, 0.08, 0.15, 0.35, 0.5)


@dataclass(frozen=True)
class Tank:
    data: pd.DataFrame
    uptake: pd.Series
    controlled: bool

    @property
    def swing(self) -> float:
        low, middle, high = self.data["air"].quantile([0.05, 0.5, 0.95])
        return (high - low) / 2 / middle


def gauss_markov(random: np.random.Generator, count: int, hours: float) -> np.ndarray:
    """Noise with standard deviation 1 at every tick, and with this correlation time."""
    kept = math.exp(-TICK / hours)
    return lfilter(
        [math.sqrt(1 - kept**2)], [1, -kept], random.normal(size=count), zi=[kept * random.normal()]
    )[0]


def simulated_tank(seed: int, hard: bool = False) -> Tank:
    random = np.random.default_rng(seed)
    draw = random.uniform
    step, swing, controlled = random.choice(list(EXPORTS)), random.choice(SWINGS), seed % 3 == 0
    hours = np.arange(-3, EXPORTS[step], TICK)  # The first three let the tank settle, and are not logged.
    usual_air, transfer, exponent, usual_oxygen = draw(400, 1600), draw(3, 10), draw(0.5, 0.9), draw(1.8, 3)
    lag, coloured_sd, coloured_time, noise = (
        draw(5, 120) / 3600,
        draw(0, 0.05),
        draw(20, 120) / 3600,
        draw(0.005, 0.03),
    )
    wrong = draw(8, 10.5), draw(0.1, 0.6), draw(0, 2), draw(0, 0.02)
    saturation, half_saturation, through_flow, meter_noise = wrong if hard else (9.0, 0.25, 0.0, 0.0)

    daily = np.sin(2 * np.pi * (hours / 24 + draw()))
    wander = 0.04 * gauss_markov(random, len(hours), draw(1, 6))
    load = 1 + (0.7 * swing if controlled else draw(0.03, 0.15)) * daily + wander
    demand = transfer * (saturation - usual_oxygen) * (half_saturation + usual_oxygen) / usual_oxygen * load
    wave = np.sin(2 * np.pi * (hours / draw(1, 4) + draw()))
    wave = np.tanh(20 * wave) if draw() < 0.5 else wave
    jitter = 1 + draw(0, 0.015) * gauss_markov(random, len(hours), 1 / 60)
    set_point = usual_oxygen + swing * wave * (draw() < 0.5)

    oxygen = probe = usual_oxygen
    integral, rows = 1.0, []
    coloured = coloured_sd * gauss_markov(random, len(hours), coloured_time)
    for need, target, planned, shake, error in np.column_stack(
        [demand, set_point, 1 + swing * wave, jitter, coloured]
    ).tolist():
        if controlled:
            control_error = target - probe - error
            integral = min(max(integral + 1.5 * control_error * TICK, 0.1), 3.0)
            planned = max(integral + 0.25 * control_error, 0.1)
        air, uptake = planned * shake, need * oxygen / (half_saturation + oxygen)
        rows.append((probe + error, air * usual_air, uptake))
        supply = transfer * air**exponent * (saturation - oxygen) + through_flow * (0.5 - oxygen)
        oxygen, probe = oxygen + TICK * (supply - uptake), probe + TICK * (oxygen - probe) / lag

    reading, air, uptake = np.array(rows)[hours >= 0][:: round(step / 3600 / TICK)].T
    times = pd.date_range("2024-01-01", periods=len(air), freq=f"{step}s")
    reading, air = (
        reading + noise * random.normal(size=len(air)),
        air * random.normal(1, meter_noise, len(air)),
    )
    data = pd.DataFrame({"DO": reading.round(3), "air": air.round(1)}, times)
    return Tank(data, pd.Series(uptake, times), controlled)


def judge(seed: int, hard: bool) -> dict[str, object]:
    tank = simulated_tank(seed, hard)
    with warnings.catch_warnings(action="ignore", category=wwtp.WwtpWarning):
        result = wwtp.estimate(wwtp.plants.aeration_tank(), tank.data)
    estimate, band = result.outputs["uptake"], 1.96 * result.outputs_sd["uptake"]
    return {
        "seed": seed,
        "hard": hard,
        "step": (tank.data.index[1] - tank.data.index[0]).seconds,
        "controlled": tank.controlled,
        "excited": tank.swing >= 0.3 and not tank.controlled,
        "covered": ((estimate - tank.uptake).abs() <= band).mean() >= 0.9,
        "warned": bool(result.verdict.doubts),
        "band": (band / estimate).median(),
        "ratio": (estimate / tank.uptake).median(),
        "warnings": "; ".join(result.verdict.doubts),
    }


def family(seeds: range) -> pd.DataFrame:
    runs = (delayed(judge)(seed, hard) for hard in (False, True) for seed in seeds)
    return pd.DataFrame(Parallel(n_jobs=-1)(runs))


def summary(runs: pd.DataFrame) -> dict[str, float]:
    excited = runs[runs["excited"]]
    return {
        "tanks": len(runs),
        "wrong with no warning (%)": 100 * (~runs["covered"] & ~runs["warned"]).mean(),
        "covered (%)": 100 * runs["covered"].mean(),
        "warned (%)": 100 * runs["warned"].mean(),
        "well excited": len(excited),
        "  refused (%)": 100 * excited["warned"].mean(),
        "  refused although covered (%)": 100 * (excited["warned"] & excited["covered"]).mean(),
        "  median band (± %)": 100 * excited["band"].median(),
        "  median error of the level (%)": 100 * (excited["ratio"] - 1).abs().median(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--first", type=int, default=5000, help="the design was chosen on seeds under 5000")
    parser.add_argument("--count", type=int, default=480)
    options = parser.parse_args()
    runs = family(range(options.first, options.first + options.count))
    table = {"hard" if hard else "right model": summary(each) for hard, each in runs.groupby("hard")}
    print(pd.DataFrame(table).round(1).to_string())


if __name__ == "__main__":
    main()
