"""Every sampled observer is reached through one driver, and a new one needs only its file and its line."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from numpy.testing import assert_allclose, assert_array_equal

import wwtp
from wwtp import DivergenceError, WwtpError, observers
from wwtp._core import columns
from wwtp.controllers import Controller, LoopObserver, closed_loop
from wwtp.softsensor import State

x, z, u, d = sp.symbols("x z u d")
TANKS = wwtp.Model({x: u + d - x, z: x - z**2}, {u: 1.0, d: 0.0}, initial={x: 1, z: 1}, time_unit="h")
LAW = Controller({u: 3 - x}, step=0.1)
NOISE = {"measurement_sd": {"z": 0.05}, "process_sd": {"x": 0.1}}
METHODS = {
    "ekf": (NOISE, {}),
    "ukf": (NOISE, {"alpha": 0.5}),
    "enkf": (NOISE, {"members": 10, "seed": 4}),
    "frozen-ekf": (NOISE, {}),
    "hinf": (NOISE, {"gamma": 0.6}),
    "luenberger": ({"measured": ["z"]}, {"poles": [-2, -3]}),
}


@pytest.fixture(scope="module")
def data():
    stamps = pd.date_range("2025-03-01 07:00", periods=200, freq="6min")
    feed = pd.DataFrame({"u": 1 + np.sin(np.arange(200) / 9) / 2}, stamps)
    run = wwtp.simulate(TANKS, stamps, feed, process_sd=NOISE["process_sd"], seed=0)
    return wwtp.measure(TANKS, run, NOISE["measurement_sd"], seed=0)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_in_a_loop_each_gives_what_its_function_gives_afterwards(method):
    noise, options = METHODS[method]
    observer = LoopObserver(TANKS, method=method, options=options, initial={"x": 1.4}, **noise)
    upsets = {"inputs": {"d": lambda t: np.sin(t) / 2}, "measurement_sd": {"z": 0.05}, "seed": 0}
    run = closed_loop(TANKS, LAW, 10, observer=observer, **upsets)
    logged = run[["u", "d"]].assign(z=run["z_measured"])
    afterwards = getattr(observers, method.replace("-", "_"))(
        TANKS, logged, initial={"x": 1.4}, **noise, **options
    )
    assert_allclose(run[["x_hat", "z_hat"]], afterwards.states, atol=1e-9)
    assert_allclose(run["u"], 3 - run["x_hat"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "kalman", **NOISE}, "Unknown observer 'kalman'"),
        ({"method": "sliding-mode", "measured": ["z"]}, "cannot run inside a loop.*ekf, ukf"),
        ({"method": "hinf", **NOISE}, "needs gamma"),
        ({"options": {"gamma": 1}, **NOISE}, "Unknown option of ekf"),
        ({"options": 3, **NOISE}, "Give a mapping"),
        ({"measured": ["z"]}, "measurement_sd"),
        ({"method": "luenberger", "options": {"poles": [-2, -3]}, **NOISE}, "takes no noise levels"),
        ({"method": "luenberger", "options": {"poles": [-2, -3]}}, "Nothing is measured"),
    ],
)
def test_a_loops_observer_is_checked(arguments, message):
    with pytest.raises(WwtpError, match=message):
        closed_loop(TANKS, LAW, 1, observer=LoopObserver(TANKS, **arguments))


def test_an_observers_failure_in_a_loop_has_its_own_explanation():
    observer = LoopObserver(TANKS, method="hinf", options={"gamma": 0.05}, **NOISE)
    with pytest.raises(DivergenceError, match=r"gamma = 0\.05 is too small") as caught:
        closed_loop(TANKS, LAW, 10, observer=observer)
    assert 0 < caught.value.time < 0.1
    advised = float(re.search(r"gamma = (\S+) works", str(caught.value))[1])
    closed_loop(
        TANKS, LAW, 0.1, observer=LoopObserver(TANKS, method="hinf", options={"gamma": advised}, **NOISE)
    )


@pytest.mark.parametrize(("method", "title"), [("hinf", "H∞"), ("ukf", "UKF"), ("enkf", "EnKF")])
def test_each_resumes_to_the_numbers_of_one_long_run(data, method, title):
    first = wwtp.estimate(TANKS, data[:120], observer=method)
    later = wwtp.estimate(TANKS, data[100:], resume=State.from_json(first.end_state.to_json()))
    whole = wwtp.estimate(TANKS, data, first.settings)
    assert later.method == title
    assert_array_equal(later.table(), whole.table()[120:])
    assert first.loglik + later.loglik == pytest.approx(whole.loglik)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ukf", "enkf"])
def test_the_other_bayesian_filters_tune_and_weigh_outliers_as_the_ekf_does(data, method):
    spoilt = data.assign(z=data["z"] + 3 * (np.arange(len(data)) == 150))
    ekf, other = (wwtp.estimate(TANKS, spoilt, observer=name) for name in ("ekf", method))
    assert other.flags["z"].iloc[150] == "outlier"
    assert other.settings.measurement_sd == pytest.approx(NOISE["measurement_sd"], rel=0.2)
    assert ((other.states - ekf.states) / ekf.sd).abs().mean(axis=None) < 0.2
    if method == "ukf":
        assert_allclose(other.verdict.seen, ekf.verdict.seen, atol=0.05)
    else:
        assert other.verdict.seen is None  # Chance correlations would make every state seem so.


@pytest.mark.parametrize("method", ["frozen-ekf", "luenberger"])
def test_an_observer_that_cannot_resume_gives_no_state(data, method):
    result = wwtp.estimate(TANKS, data, observer=method, options=METHODS[method][1], tune=False)
    assert result.end_state is None


@pytest.mark.parametrize(
    "job",
    [
        lambda data: wwtp.estimate(TANKS, data, smooth=True),
        lambda data: wwtp.estimate(TANKS, data, observer="hinf"),
        lambda data: wwtp.estimate(TANKS, data, observer="sliding-mode", options={"gains": [2, 4]}),
        lambda data: observers.ekf(TANKS, data, **NOISE),
        lambda data: observers.smallest_gamma(TANKS, data, **NOISE),
    ],
)
def test_a_records_times_are_checked_once(data, job):
    calls = []
    sys.setprofile(lambda frame, event, _: event == "call" and calls.append(frame.f_code))
    try:
        job(data)
    finally:
        sys.setprofile(None)
    assert calls.count(columns.check_times.__code__) == 1


USE = """
import numpy as np, pandas as pd, sympy as sp, wwtp
from numpy.testing import assert_allclose, assert_array_equal
from wwtp.cli import main
from wwtp.controllers import Controller, LoopObserver, closed_loop

x, u = sp.symbols("x u")
level = wwtp.Model({x: u}, {u: 0.0}, initial_sd={x: 1e3})
times = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 60))
data = pd.DataFrame({"x": np.random.default_rng(1).normal(size=60)}, pd.Index(times, name="time"))
fading = {"observer": "fading", "options": {"memory": 5}}
fixed = {"measurement_sd": {"x": 1}, "process_sd": {"x": 0}, "adaptation": 0, "tune": False}

# For a constant, it is the mean of the readings with exponential weights.
weights = np.tril(np.exp(-(times[:, None] - times) / 5))
whole = wwtp.estimate(level, data, **fading, **fixed)
assert_allclose(whole.states["x"], weights @ data["x"] / weights.sum(axis=1), atol=1e-5)
assert_allclose(whole.sd["x"], weights.sum(axis=1) ** -0.5, rtol=1e-5)

early = wwtp.estimate(level, data.iloc[:30], **fading, **fixed)
assert_array_equal(wwtp.estimate(level, data, resume=early.end_state).states, whole.states.iloc[30:])
assert (wwtp.estimate(level, data, smooth=True, **fading, **fixed).sd < whole.sd)["x"].iloc[:-1].all()
tuned = wwtp.estimate(level, data, **fading, measurement_sd={"x": 3}, process_sd={"x": 0}, retune=True)
assert 0.6 < tuned.settings.measurement_sd["x"] < 1.3
spiked = wwtp.estimate(level, data.assign(x=data["x"] + 50 * (np.arange(60) == 40)), **fading, **fixed)
assert spiked.flags["x"].iloc[40] == "outlier"

observer = LoopObserver(level, method="fading", options={"memory": 5}, measurement_sd={"x": 1})
run = closed_loop(level, Controller({u: 2 - x}, step=0.1), 20, observer=observer)
assert abs(run["x"].iloc[-1] - 2) < 1e-6

data.to_csv("level.csv")
open("level.py", "w").write("import sympy as sp, wwtp; plant = wwtp.Model({sp.Symbol('x'): 0})")
words = "estimate level.csv --plant level.py --observer fading --option memory=5 --out o.csv"
assert main(words.split()) == 0
"""


@pytest.mark.slow
def test_the_guides_filter_works_everywhere_with_its_file_and_its_line_alone(tmp_path):
    package = shutil.copytree(Path(wwtp.__file__).parent, tmp_path / "wwtp")
    guide = (Path(__file__).parents[2] / "book" / "guide" / "extending.md").read_text("utf-8")
    file, source, line = re.search(
        r"Save it as `(.*?)`.*?```python\n(.*?)```.*?```text\n(.*?)```", guide, re.DOTALL
    ).groups()
    (tmp_path / file).write_text(source, "utf-8")
    table = package / "observers" / "_methods.py"
    table.write_text(table.read_text("utf-8").replace("METHODS = {\n", "METHODS = {\n" + line), "utf-8")
    environment = os.environ | {"WWTP_CACHE": str(tmp_path / "cache"), "PYTHONPATH": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", USE], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "Fading EKF over 60 rows" in done.stdout


def test_the_search_for_gamma_warns_of_round_off_as_the_filter_does(data):
    with pytest.warns(wwtp.WwtpWarning, match="round-off"):
        observers.smallest_gamma(TANKS, data[:3], measurement_sd={"z": 1e-8})
