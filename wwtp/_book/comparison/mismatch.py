"""BSM1 as the truth, for observers that use the four-state model. Time is in hours."""

import functools

import numpy as np
import pandas as pd

import wwtp
from wwtp._book.comparison.scenarios import PROCESS_SD, SimulatedRun, initial_estimate

_WEEK = 168
_SENSOR_SD = {"S": 2.0, "DO": 0.1}
_LABORATORY_SD = 65.0  # mg/L, which is 2 % of the solids.
_START_FACTOR = 1.2
_SAMPLING_HOUR = 4 * 24 + 9  # Friday morning.


def _volume(plant: wwtp.Model) -> float:
    return sum(plant.parameters[f"V_{tank}"] for tank in range(1, 6))


def _lumped(plant: wwtp.Model, run: pd.DataFrame) -> pd.DataFrame:
    """A run of BSM1 in the four-state plant's terms. The sensors hang in tank 4."""
    solids = wwtp.measure(plant, run, {"TSS_4": 0, "TSS_w": 0})
    columns = {
        "X": solids["TSS_4"],
        "S": run["SS_4"] + run["XS_4"],
        "DO": run["SO_4"],
        "Xr": solids["TSS_w"],
        "D": run["Q_in"] / _volume(plant) / 24,
        "W": run["KLa_4"] / 24,
        "r": run["Q_r"] / run["Q_in"],
        "beta": run["Q_w"] / run["Q_in"],
        "S_in": run["SS_in"] + run["XS_in"],
    }
    return pd.DataFrame(columns).set_axis(pd.Index(np.round(run.index * 24, 6), name="time"))


@functools.cache
def _steady_state() -> pd.Series:
    return wwtp.equilibrium(wwtp.plants.bsm1())


@functools.cache
def lumped_model() -> wwtp.Model:
    """The four-state plant, with growth rate, yield and oxygen demand chosen to match BSM1's steady state.

    Its settler is resized to hold as much sludge as BSM1's. Its flow ratios and the influent's strength
    become inputs, and ``W`` stands for KLa itself.
    """
    bsm1, small = wwtp.plants.bsm1(), wwtp.plants.activated_sludge()
    settler = bsm1.parameters["area"] * bsm1.parameters["height"]
    held = settler * _steady_state().filter(like="TSS_layer").mean()
    rest = _lumped(bsm1, wwtp.simulate(bsm1, [0], initial=_steady_state())).iloc[0]
    X, S, DO, _, D, W, r, beta, S_in = rest
    kept = {name: small.parameters[name] for name in ("K_S", "K_DO")}
    saturation = bsm1.parameters["SO_sat"]
    recycled = X * (1 + r) / (beta + r)
    growth, eaten = D * beta * recycled, D * (S_in - (1 + r) * S)
    fitted = {
        "mu_max": growth / X * (kept["K_S"] + S) / S * (kept["K_DO"] + DO) / DO,
        "Y": growth / eaten,
        "K_0": (W * (saturation - DO) - D * (1 + r) * DO) / eaten,
    }
    return wwtp.Model(
        small.rates | {"Xr": small.rates["Xr"] * round(_volume(bsm1) * recycled / held, 1)},
        rest.drop(list(small.states)).to_dict(),
        kept | fitted | {"alpha": 1, "DO_max": saturation, "DO_in": 0},
        {"X": X, "S": S, "DO": DO, "Xr": recycled},
        units={name: small.units[name] for name in small.states},
        descriptions={name: small.descriptions[name] for name in small.states},
        bounds={name: ends for name, ends in small.bounds.items() if name != "mu"},
        time_unit="h",
    )


def mismatch_truths(seed: int, weeks: int) -> dict[str, pd.DataFrame]:
    """Hourly runs of BSM1, and of the small model under the same inputs: a trial for `wwtp.study`.

    From week to week the wasted flow changes, which observers are told, and so do the influent's
    inert solids, which they are not.
    """
    bsm1, random = wwtp.plants.bsm1(), np.random.default_rng(seed)
    inputs = wwtp.bsm1.generated_influent("rain", days=7 * weeks).iloc[::4].add_suffix("_in")
    week = np.arange(len(inputs)) // _WEEK
    inert, wasted = np.exp(random.normal(0, [0.3, 0.15], (weeks + 1, 2)))[week].T
    inputs = inputs.assign(XI_in=inputs["XI_in"] * inert, Q_w=bsm1.inputs["Q_w"] * wasted)
    truth = _lumped(bsm1, wwtp.simulate(bsm1, inputs.index, inputs, initial=_steady_state(), rtol=1e-5))
    small = lumped_model()
    twin = wwtp.simulate(small, truth.index, truth[list(small.inputs)])
    return {"BSM1": truth, "own model": twin}


def mismatch_run(
    small: wwtp.Model, truth: pd.DataFrame, plant: str, scenario: str, seed: int
) -> SimulatedRun:
    """What observers get. In the scenario "weekly solids" that includes one sample of X a week."""
    sensor_sd = _SENSOR_SD | {"X": _LABORATORY_SD}
    data = wwtp.measure(small, truth, sensor_sd, seed=seed)
    data.loc[data.index % _WEEK != _SAMPLING_HOUR, "X"] = np.nan
    if scenario != "weekly solids":
        data, sensor_sd = data.drop(columns="X"), _SENSOR_SD
    guess, guess_sd = initial_estimate(small, _START_FACTOR, [(-1) ** seed] * len(small.states))
    return SimulatedRun(plant, scenario, seed, truth, small, data, guess, guess_sd, sensor_sd, PROCESS_SD)
