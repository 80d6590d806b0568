import os
import signal
import subprocess
import sys

import pytest

from wwtp._compiled import cache

# One model function and one kernel, both small.
PROGRAM = """
import numpy as np, sympy as sp
from numba.core import event
from wwtp._compiled.codegen import compile_function
from wwtp._numeric import along
x = sp.Symbol("x")
with event.install_recorder("numba:run_pass") as passes:
    print(along(compile_function([x**2], [x]), [[3.0]], [[]], np.empty(0)).item(), bool(passes.buffer))
"""


def start(**environment):
    inherited = {name: value for name, value in os.environ.items() if name != "WWTP_CACHE"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", PROGRAM], env=inherited | environment, **pipes)


def test_the_cache_survives_a_race_and_damage(tmp_path):
    racers = [start(WWTP_CACHE=str(tmp_path)) for _ in range(2)]
    assert [racer.communicate()[0].split()[0] for racer in racers] == ["9.0", "9.0"]
    entries = list(tmp_path.iterdir())
    assert len(entries) == 3
    for entry in entries:
        content = bytearray(entry.read_bytes())
        content[-20] ^= 1
        entry.write_bytes(content)
    assert start(WWTP_CACHE=str(tmp_path)).communicate() == ("9.0 True\n", "")
    assert start(WWTP_CACHE=str(tmp_path)).communicate() == ("9.0 False\n", "")


def test_a_home_that_cannot_be_written_costs_one_warning(tmp_path):
    home = tmp_path / "home"
    home.touch()  # Nobody can make a folder in a file, while root ignores permissions.
    output, errors = start(HOME=str(home), XDG_CACHE_HOME=str(home / ".cache")).communicate()
    assert output == "9.0 True\n"
    assert errors.count("Set WWTP_CACHE") == 1


@pytest.mark.parametrize("keep", [0, 30, 70])
def test_a_truncated_entry_counts_as_absent(keep, tmp_path, monkeypatch):
    monkeypatch.setenv("WWTP_CACHE", str(tmp_path))
    cache.store("entry", b"some\ncontent")
    assert cache.load("entry") == b"some\ncontent"
    (tmp_path / "entry").write_bytes((tmp_path / "entry").read_bytes()[:keep])
    assert cache.load("entry") is None


@pytest.mark.parametrize("force", ["0.0", "abs"])
def test_ctrl_c_stops_a_compiled_loop(force):
    hours_of_work = f"""
import numpy as np, signal, sympy as sp, wwtp
x, v, u = sp.symbols("x v u")
spring = wwtp.Model({{x: v, v: -x + u / 1e12}}, {{u: 0}}, initial={{x: 1}})
wwtp.simulate(spring, [0.0, 1.0])
signal.signal(signal.SIGALRM, signal.default_int_handler)
signal.alarm(1)
wwtp.simulate(spring, np.arange(1e5) * 1e4, {{"u": {force}}})
"""
    done = subprocess.run([sys.executable, "-c", hours_of_work], capture_output=True, text=True, timeout=120)
    assert done.returncode == -signal.SIGINT
    assert "in simulate" in done.stderr and "SystemError" not in done.stderr and "ignored" not in done.stderr
