import numpy as np
import pandas as pd
import pytest

import wwtp
from wwtp.cli import main

TANK = """
import sympy as sp, wwtp
x, u, k = sp.symbols("x u k")
tank = wwtp.Model(rates={x: -k * x + u}, inputs={u: 1.0}, parameters={k: 0.5}, time_unit="h")
def faster():
    return tank.with_values(k=2)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tank.py").write_text(TANK)
    return tmp_path


def simulated(words):
    assert main(["simulate", *words.split(), "--out", "run.csv"]) == 0
    return pd.read_csv("run.csv", index_col="time", dtype={"time": str})


@pytest.mark.slow
def test_it_writes_what_the_library_computes(folder):
    run = simulated("activated-sludge --duration 10 --step 0.1 --set D=0.08 --initial X=150 --plot run.png")
    assert list(run.index) == [f"{k / 10:g}" for k in range(101)]
    run.index = run.index.astype(float)
    expected = wwtp.simulate(wwtp.plants.activated_sludge(D=0.08, X=150), run.index)
    pd.testing.assert_frame_equal(run, expected, check_dtype=False)
    assert (folder / "run.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("name", "k"), [("tank.py", 0.5), ("tank.py:tank", 0.5), ("tank.py:faster", 2)])
def test_a_model_file_runs_to_the_very_end(name, k):
    run = simulated(f"{name} --duration 2.5 --step 1")
    assert list(run.index) == ["0", "1", "2", "2.5"]
    np.testing.assert_allclose(run["x"], (1 - np.exp(-k * run.index.astype(float))) / k, atol=1e-7)


def test_a_variant_of_a_plant_is_named_after_a_colon():
    run = simulated("aeration-tank:plain --duration 9 --step 9 --set air=2000")
    assert run["DO"].iloc[-1] == pytest.approx(9 - 21 / 6)


def test_inputs_come_from_a_file_with_their_own_stamps(folder):
    (folder / "in.csv").write_text("when,feed\n2024-05-20 06:00,0\n2024-05-20 06:30,2\n2024-05-20 08:00,2\n")
    run = simulated("tank.py --inputs in.csv --map u=feed --step 1")
    assert list(run.index) == [f"2024-05-20 0{hour}:00:00" for hour in (6, 7, 8)]
    np.testing.assert_allclose(run["x"], 4 * (1 - np.exp(-0.5 * np.array([0, 0.5, 1.5]))), atol=1e-7)


def test_noise_has_its_size_and_repeats_with_its_seed():
    words = "tank.py --duration 2000 --step 1 --initial x=2 --measurement-sd x=0.1"
    assert simulated(words)["x"].std() == pytest.approx(0.1, rel=0.1)
    assert simulated(words).equals(simulated(words))
    assert not simulated(words).equals(simulated(f"{words} --seed 1"))


@pytest.mark.parametrize(
    ("words", "code", "message"),
    [
        ("activated-slugde --duration 1 --step 1", 2, "Did you mean 'activated-sludge'"),
        ("aeration-tank:fancy --duration 1 --step 1", 2, "Choose from: plain"),
        ("absent.py --duration 1 --step 1", 2, "no model file"),
        ("tank.py:x --duration 1 --step 1", 2, "no model named x"),
        ("broken.py --duration 1 --step 1", 2, "broken.py, line 2: NameError"),
        ("tank.py --step 1", 2, "Give --duration"),
        ("tank.py --duration 1 --step 0", 2, "--step is 0"),
        ("tank.py --duration nan --step 1", 2, "finite"),
        ("tank.py --duration 1e9 --step 1e-3", 2, "Lengthen --step"),
        ("tank.py --duration 1 --step 1 --set k=fast", 2, "--set k is 'fast'"),
        ("tank.py --duration 1 --step 1 --map u=feed", 2, "Give --inputs"),
        ("tank.py --duration 1 --step 1 --plot run.doc", 2, ".png"),
        ("tank.py --duration 1 --step 1 --out tank.py", 2, "is an input"),
        ("tank.py --duration 1000 --step 1 --set k=-5", 3, "diverged"),
    ],
)
def test_mistakes_get_a_message_and_leave_no_file(folder, capsys, words, code, message):
    (folder / "broken.py").write_text("import wwtp\nplant = wwtp.Model({x: 1})\n")
    assert main(["simulate", "--out", "run.csv", *words.split()]) == code
    assert message in capsys.readouterr().err
    assert {each.name for each in folder.iterdir()} == {"tank.py", "broken.py"}
    assert (folder / "tank.py").read_text() == TANK
