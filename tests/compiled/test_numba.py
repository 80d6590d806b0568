"""Numba set up otherwise, or changed within."""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

from wwtp._compiled.linalg import fill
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


WRONG_STEP = """
from typing import NamedTuple
import pandas as pd, sympy as sp, wwtp
from wwtp._compiled.kernel import inlined
from wwtp._core.record import as_record
from wwtp.observers._run import Method, Run

class Shifted(NamedTuple):
    shift: int

    @inlined
    def predict(self, shared, span):
        return 0

    @inlined
    def forecast(self, shared, u):
        shared.expected[0] = shared.x[0]
        return 0

    @inlined
    def correct(self, shared, row):
        shared.x[self.shift] += shared.innovation[0]
        print(row, shared.x[0])
        return 0, 0.0, 0.0

plant = wwtp.Model({sp.Symbol("x"): 0})
record = as_record(plant, pd.DataFrame({"x": [2.0]}, [0.0]), ["x"])
for shift in 0, 1, -1:
    method = Method("Shifted", lambda run: Shifted(shift), models_noise=False)
    try:
        Run(method, plant, record, None, None, {}).finish()
    except IndexError as error:
        print(error)
"""


@pytest.mark.slow
def test_checked_indices_name_the_step_with_a_wrong_index(run):
    output, errors = run(WRONG_STEP, NUMBA_BOUNDSCHECK="1")
    refused = "An index for axis 0 is out of bounds in __main__.Shifted.correct."
    assert (output.splitlines(), errors) == (["0 2.0", refused, refused], "")


def test_python_cannot_call_a_function_that_is_for_kernels():
    with pytest.raises(TypeError, match="Only compiled code can call fill"):
        fill(np.ones(2), 0.0)
