"""Numba set up otherwise, or changed within."""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from wwtp._compiled.supported import NUMBA_REMEDY

DECAY = """
import sympy as sp, wwtp
x = sp.Symbol("x")
print(round(wwtp.simulate(wwtp.Model({x: -x}, initial={x: 1}), [0, 1]).iloc[-1, 0], 5))
"""
SQUARE = """
import numpy as np, sympy as sp
from wwtp._compiled.codegen import compile_function
from wwtp._core.numeric import along
x = sp.Symbol("x")
print(*(along(compile_function([x**n], [x]), [[3.0]], [[]], np.empty(0)).item() for n in (2, 3)))
"""
REMEDY = 'pip install "numba>='


@pytest.fixture
def run(tmp_path):
    def run(program, **environment):
        environment = os.environ | {"WWTP_CACHE": str(tmp_path)} | environment
        done = subprocess.run(
            [sys.executable, "-c", program], env=environment, capture_output=True, text=True
        )
        return done.stdout.strip(), done.stderr

    return run


@pytest.mark.slow
def test_disabling_the_jit_holds_for_other_peoples_functions_only(run):
    theirs = "import numba; print(type(numba.njit(lambda: 0)).__name__)"
    assert run(DECAY + theirs, NUMBA_DISABLE_JIT="1") == ("0.36788\nfunction", "")


@pytest.mark.slow
def test_a_numba_that_keeps_code_otherwise_costs_one_warning(run):
    output, errors = run("from numba.core.compiler import CompileResult; del CompileResult._reduce" + SQUARE)
    assert output == "9.0 27.0" and errors.count(REMEDY) == 1


@pytest.mark.slow
def test_a_numba_that_loads_code_otherwise_compiles_again(run):
    change = "from numba.core.compiler import CompileResult; del CompileResult._rebuild"
    assert run(SQUARE) == run(change + SQUARE) == ("9.0 27.0", "")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["numba.core.typed_passes.NativeLowering", "numba.extending.lower_getattr"])
def test_a_numba_that_lacks_a_part_is_refused_with_the_remedy(run, name):
    output, errors = run(f"import numba; del {name}" + SQUARE)
    last = errors.splitlines()[-1]
    assert output == "" and "WwtpError" in last and name.split(".")[-1] in last and REMEDY in last


@pytest.mark.slow
def test_an_untested_numba_is_named(run):
    change = "import numba; numba.version_info = numba.version_info._replace(short=(9, 9))"
    output, errors = run(change + SQUARE)
    assert output == "9.0 27.0" and "WwtpWarning" in errors and REMEDY in errors


def test_the_remedy_asks_for_what_the_project_declares():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))["project"]
    assert NUMBA_REMEDY.split('"')[1] in project["dependencies"]
