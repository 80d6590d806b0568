import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import expm

import wwtp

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
    monkeypatch.setattr("wwtp.softsensor._sweep._STRETCH", 333)
    pieces = wwtp.estimate(lag, data, known, adaptation=0.1, smooth=True)
    np.testing.assert_allclose(pieces.table(), whole.table(), atol=1e-6)
    assert pieces.end_state.to_json() == wwtp.estimate(lag, data, known, adaptation=0.1).end_state.to_json()
