import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy.integrate import quad_vec
from scipy.linalg import expm

import wwtp

x, v, k = sp.symbols("x v k")
A = np.array([[-1, 1, 0], [0, -0.05, 0], [0, 0, -0.2]])


def conditioned(data, initial_sd, process_sd, measurement_sd):
    """Every state given every reading, from their joint Gaussian. No recursion is involved."""
    times, q = data.index.to_numpy(), np.diag(process_sd) ** 2

    def prior(t):
        gathered = quad_vec(lambda s: expm(A * s) @ q @ expm(A * s).T, 0, t)[0]
        return expm(A * t) @ np.diag(initial_sd) ** 2 @ expm(A * t).T + gathered

    own = [prior(t) for t in times]
    joint = np.block(
        [
            [
                expm(A * (t - s)) @ own[j] if t >= s else own[i] @ expm(A * (s - t)).T
                for j, s in enumerate(times)
            ]
            for i, t in enumerate(times)
        ]
    )
    readings = data.reindex(columns=["x", "z", "w"]).to_numpy().ravel()
    read = ~np.isnan(readings)
    gain = joint[:, read] @ np.linalg.inv(joint[np.ix_(read, read)] + measurement_sd**2 * np.eye(read.sum()))
    variances = np.diag(joint - gain @ joint[read])
    return (gain @ readings[read]).reshape(-1, 3), np.sqrt(variances).reshape(-1, 3)


@pytest.mark.parametrize(
    ("initial_sd", "process_sd"),
    [([1, 1, 1], [0.1, 0.3, 0.2]), ([0, 1, 0], [0, 0, 0])],
    ids=["noisy", "singular"],
)
def test_it_equals_conditioning_on_all_readings(lag, known, initial_sd, process_sd):
    random = np.random.default_rng(0)
    times = np.append(0, np.cumsum(random.uniform(0.1, 1, 11)))
    data = pd.DataFrame(random.normal(size=(12, 2)) / 2, times, ["x", "z"])
    data.iloc[[3, 4, 11], 0] = data.iloc[[0, 1, 2, 4, 5, 7, 8, 9, 11], 1] = np.nan
    result = wwtp.estimate(
        lag,
        data,
        known,
        smooth=True,
        outlier_limit=np.inf,
        initial_sd=dict(zip("xzw", initial_sd, strict=True)),
        process_sd=dict(zip("xzw", process_sd, strict=True)),
        measurement_sd={"x": 0.2, "z": 0.2},
    )
    mean, sd = conditioned(data, initial_sd, process_sd, 0.2)
    np.testing.assert_allclose(result.states, mean, atol=3e-4)
    np.testing.assert_allclose(result.sd, sd, atol=1e-5)


def test_on_a_nonlinear_plant_it_is_closer_than_the_filter_and_its_bands_hold():
    plant, noise = wwtp.plants.aeration_tank(), {"DO": 0.1, "OUR": 2.0}
    times = np.arange(800) / 12
    truth = wwtp.simulate(plant, times, {"air": 700 + 200 * np.sin(times)}, process_sd=noise, seed=3)
    data = wwtp.measure(plant, truth, {"DO": 0.05}, seed=3)
    given = {"process_sd": noise, "measurement_sd": {"DO": 0.05}, "adaptation": 0, "tune": False}
    given["parameters"] = plant.parameters  # Pinned, since the simulation has them exactly.
    filtered, smoothed = (wwtp.estimate(plant, data, **given, smooth=each) for each in (False, True))
    errors = [(each.states["OUR"] - truth["OUR"]).iloc[5:] for each in (filtered, smoothed)]
    assert errors[1].std() < 0.75 * errors[0].std()
    assert 0.92 < (errors[1].abs() < 1.96 * smoothed.sd["OUR"].iloc[5:]).mean() < 0.98
    assert (smoothed.outputs_sd["uptake"] <= filtered.outputs_sd["uptake"] * 1.05).all()
    pd.testing.assert_series_equal(smoothed.states.iloc[-1], filtered.states.iloc[-1])


def test_smoothing_by_stretches_has_no_seams_and_leaves_the_end_state(lag, known, lag_record, monkeypatch):
    _, data = lag_record()
    data.iloc[[36, 37, 74], 1] += 9
    whole = wwtp.estimate(lag, data, known, adaptation=0.1, smooth=True)
    monkeypatch.setattr("wwtp.observers._passes._STRETCH", 333)
    pieces = wwtp.estimate(lag, data, known, adaptation=0.1, smooth=True)
    np.testing.assert_allclose(pieces.table(), whole.table(), atol=1e-6)
    assert pieces.end_state.to_json() == wwtp.estimate(lag, data, known, adaptation=0.1).end_state.to_json()


def smoothed(plant, data, **noise):
    return wwtp.estimate(plant, data, smooth=True, tune=False, adaptation=0, outlier_limit=np.inf, **noise)


def batch_least_squares(data, initial_sd, process_sd, measurement_sd):
    """The level x and slope v, from one weighted fit of the start and of every step's noise."""
    count, size = len(data), 2 * len(data)
    maps = [np.diag(initial_sd > 0) @ np.eye(2, size)]
    for row, h in enumerate(np.diff(data.index), 1):
        noise = process_sd[1] ** 2 * np.array([[h**3 / 3, h**2 / 2], [h**2 / 2, h]])
        values, vectors = np.linalg.eigh(noise + np.diag([process_sd[0] ** 2 * h, 0]))
        maps.append([[1, h], [0, 1]] @ maps[-1] + vectors * values**0.5 @ np.eye(2, size, 2 * row))
    maps, read = np.array(maps), data["x"].notna().to_numpy()
    priors = np.r_[np.where(initial_sd > 0, initial_sd, 1), np.ones(2 * count - 2)]
    inverse = np.linalg.pinv(np.vstack([maps[read, 0] / measurement_sd, np.diag(1 / priors)]))
    mean = maps @ inverse[:, : read.sum()] @ data["x"].to_numpy()[read] / measurement_sd
    return mean, np.linalg.norm(maps @ inverse, axis=2)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::wwtp.WwtpWarning")
@pytest.mark.parametrize("seed", range(24))
def test_under_random_priors_noises_units_and_gaps_it_is_batch_least_squares(seed):
    draw = np.random.default_rng(seed)
    initial_sd, process_sd = draw.choice([0, 1, 1e3, 1e3], 2), draw.choice([0, 0, 1e-4, 0.1], 2)
    times, unit = np.cumsum(draw.uniform(0.2, 1, 26)), draw.choice([1e-8, 1, 1e8])
    line = (initial_sd > 0) * [2, 0.1] @ [np.ones(26), times - times[0]]
    data = pd.DataFrame({"x": line + draw.normal(0, 0.03, 26)}, times).mask(draw.random((26, 1)) < 0.3)
    data.iloc[: draw.integers(4)] = np.nan
    found = smoothed(
        wwtp.Model({x: v / k, v: 0}, parameters={k: unit}),
        data,
        initial_sd=dict(zip("xv", initial_sd * [1, unit], strict=True)),
        process_sd=dict(zip("xv", process_sd * [1, unit], strict=True)),
        measurement_sd={"x": 0.03},
    )
    mean, sd = batch_least_squares(data, initial_sd, process_sd, 0.03)
    assert (np.abs(found.states / [1, unit] - mean) <= 1e-3 * sd + 1e-12).all(axis=None)
    np.testing.assert_allclose(found.sd / [1, unit], sd, rtol=1e-3, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("prior", [1e4, 1e12])
def test_before_the_first_reading_the_process_noise_counts_under_any_prior(prior):
    data = pd.DataFrame({"x": [np.nan, np.nan, 5.0]})
    noise = {"initial_sd": {"x": prior}, "process_sd": {"x": 0.01}, "measurement_sd": {"x": 0.02}}
    found = smoothed(wwtp.Model({x: k * x}, parameters={k: 0}), data, **noise)
    np.testing.assert_allclose(found.states["x"], 5)
    np.testing.assert_allclose(found.sd["x"] ** 2, [6e-4, 5e-4, 4e-4], rtol=1e-6)


@pytest.mark.slow
def test_an_unstable_mode_with_no_noise_is_known_ever_better_further_back():
    noise = {"initial_sd": {"x": 1}, "process_sd": {"x": 0}, "measurement_sd": {"x": 1}}
    data = pd.DataFrame({"x": np.random.default_rng(0).normal(size=900)})
    found = smoothed(wwtp.Model({x: k * x}, parameters={k: 1}), data, **noise)
    expected = np.sqrt(1 - np.exp(-2)) * np.exp(np.arange(900) - 899)
    np.testing.assert_allclose(found.sd["x"], expected, rtol=1e-3, atol=1e-50)
