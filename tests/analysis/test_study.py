import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import sympy as sp

import wwtp

CASES = [{"rate": -1.0}, {"rate": 1.0}]


def make_trial():
    """A local function, as in a notebook. Its runs with a positive rate and a start above 1 blow up."""

    def trial(seed, rate):
        x, k = sp.symbols("x k")
        start = np.random.default_rng(seed).uniform(0, 2)
        run = wwtp.simulate(wwtp.Model({x: k * x**2}, {}, {k: rate}, {x: start}), [0, 1])
        return {"start": start, "end": run["x"].iloc[-1]}

    return trial


@pytest.fixture(scope="module")
def serial():
    return wwtp.study(make_trial(), range(8), CASES, workers=1)


def test_a_diverging_run_is_counted_and_the_others_are_right(serial):
    starts = np.tile([np.random.default_rng(seed).uniform(0, 2) for seed in range(8)], 2)
    assert serial[["rate", "seed"]].to_numpy().tolist() == [[r, s] for r in (-1, 1) for s in range(8)]
    assert serial["diverged"].tolist() == (serial["rate"] * starts > 1).tolist()
    assert 0 < serial["diverged"].sum() == serial["failure"].str.contains("diverged at").sum()
    exact = (starts / (1 - serial["rate"] * starts)).mask(serial["diverged"])
    np.testing.assert_allclose(serial["end"], exact, rtol=1e-6)


@pytest.mark.slow
def test_local_cores_and_threads_give_the_same_table(serial):
    local = wwtp.study(make_trial(), range(8), CASES, workers=np.int64(2))
    pd.testing.assert_frame_equal(local, serial, check_exact=True)
    with ThreadPoolExecutor(2) as pool:
        threaded = wwtp.study(make_trial(), range(8), CASES, executor=pool)
    pd.testing.assert_frame_equal(threaded, serial, check_exact=True)


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_table(serial):
    distributed = pytest.importorskip("distributed")
    # Even with no dashboard the scheduler serves status pages: keep them on loopback, on a free port.
    pages = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            worker_dashboard_address=None,
            scheduler_kwargs=pages,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        remote = wwtp.study(make_trial(), range(8), CASES, executor=client.get_executor())
        assert client.submit(abs, -1).result() == 1  # The study has left it open.
    pd.testing.assert_frame_equal(remote, serial, check_exact=True)


@pytest.mark.slow
def test_the_default_works_in_a_script_with_no_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import os, joblib, wwtp\n"
        "def trial(seed):\n"
        "    return {'square': seed**2, 'process': os.getpid()}\n"
        "table = wwtp.study(trial, range(4))\n"
        "here = (table['process'] == os.getpid()).any()\n"
        "print(table['square'].tolist(), here == (joblib.cpu_count() == 1))\n"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
    assert (done.stdout, done.stderr) == ("[0, 1, 4, 9] True\n", "")


def test_another_error_ends_the_study_and_names_its_run():
    begun = []

    def trial(seed, gain):
        begun.append(seed)
        time.sleep(0.01)
        return {"answer": gain / seed}

    with ThreadPoolExecutor(1) as pool, pytest.raises(ZeroDivisionError, match="gain=3, seed=0"):
        wwtp.study(trial, range(1000), [{"gain": 3}], executor=pool)
    assert len(begun) < 1000


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seeds": 10}, r"range\(100\)"),
        ({"seeds": []}, "whole numbers"),
        ({"seeds": [0.5]}, "whole numbers"),
        ({"seeds": [1, 1]}, "repeated"),
        ({"cases": {"gain": 1}}, "one mapping per case"),
        ({"cases": [{"seed": 1}]}, "Rename"),
        ({"trial": lambda seed: 1.0}, "Return a mapping"),
        ({"trial": lambda seed: {"diverged": False}}, "already a column"),
        ({"trial": None}, "Give a function"),
        ({"workers": 0}, "at least 1"),
        ({"executor": "dask"}, "not both"),
        ({"executor": "dask", "workers": None}, "Give a concurrent"),
    ],
)
def test_mistakes_are_refused(changes, message):
    with pytest.raises(wwtp.WwtpError, match=message):
        wwtp.study(**{"trial": lambda seed: {}, "seeds": [0], "workers": 1} | changes)
