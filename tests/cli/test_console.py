"""Commands on consoles, and in locales, that lack characters."""

import io
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from wwtp.cli import _COMMANDS, main

MODEL = """
import sympy as sp, wwtp
x, k = sp.symbols("NH₄ μ")
plant = wwtp.Model({x: k * (2 - x)}, parameters={k: 0.5}, initial={x: 1}, time_unit="h")
"""
ESTIMATE = (
    "estimate данные.csv --plant tank.py --out out.csv --no-tune --save-settings s.toml --save-state s.json"
)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tank.py").write_text(MODEL, "utf-8")
    hours = np.arange(60) / 4
    level = 2 - np.exp(-np.maximum(hours - 1, 0) / 2) + np.random.default_rng(0).normal(0, 0.01, 60)
    table = pd.DataFrame({"time (h)": hours, "NH₄": level, "Воздух": 1.0 * (hours >= 1)}, dtype=object)
    table.iloc[30, 1] = "сбой"
    table.to_csv(tmp_path / "данные.csv", index=False)


def on_console(encoding, words):
    streams = [io.TextIOWrapper(io.BytesIO(), encoding, write_through=True) for _ in range(2)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "stdout", streams[0])
        patch.setattr(sys, "stderr", streams[1])
        try:
            code = main(words.split())
        except SystemExit as stop:
            code = stop.code
    return code, *(stream.buffer.getvalue().decode(encoding) for stream in streams)


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["ascii", "cp1250", "cp1251"])
@pytest.mark.parametrize(
    ("words", "shown"),
    [
        ("fit данные.csv --y NH₄ --x Воздух", "R^2"),
        ("step данные.csv --input Воздух --output NH₄", "NH4"),
        (ESTIMATE, "NH4"),
        *((f"{name} --help", "usage") for name in _COMMANDS),
    ],
)
def test_a_command_finishes(encoding, words, shown):
    code, out, _ = on_console(encoding, words)
    assert code == 0 and shown in out


@pytest.mark.parametrize(
    ("encoding", "shown"),
    [
        ("utf-8", "NH₄±2°C·m⁻³ţЖ"),
        ("cp1250", "NH4±2°C·m^-3ţ\\u0416"),
        ("cp1251", "NH4±2°C·m^-3tЖ"),
        ("ascii", "NH4+/-2degC*m^-3t\\u0416"),
    ],
)
def test_only_what_cannot_be_shown_is_respelt(encoding, shown):
    code, _, errors = on_console(encoding, "fit данные.csv --y NH₄±2°C·m⁻³ţЖ --x Воздух")
    assert code == 2 and shown in errors


@pytest.mark.slow
def test_files_are_the_same_in_every_locale(tmp_path):
    written = []
    for utf8 in "1", "0":
        locale = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": utf8, "PYTHONIOENCODING": ""}
        command = [sys.executable, "-m", "wwtp", *ESTIMATE.split(), "--plot", "рисунок.png"]
        done = subprocess.run(command, env=os.environ | locale, capture_output=True)
        assert done.returncode == 0, done.stderr
        outputs = [tmp_path / name for name in ("out.csv", "s.toml", "s.json", "рисунок.png")]
        written.append([file.read_bytes() for file in outputs])
        for file in outputs:
            file.unlink()
    assert written[0] == written[1] and "NH₄".encode() in written[0][0]
