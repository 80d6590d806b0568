import ast
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import wwtp
from wwtp._compiled import cache, sources

# One model function and one kernel, both small.
PROGRAM = """
import numpy as np, sympy as sp
from numba.core import event
from wwtp._compiled.codegen import compile_function
from wwtp._core.numeric import along
x = sp.Symbol("x")
with event.install_recorder("numba:run_pass") as passes:
    print(along(compile_function([x**2], [x]), [[3.0]], [[]], np.empty(0)).item(), bool(passes.buffer))
"""


def start(**environment):
    inherited = {name: value for name, value in os.environ.items() if name != "WWTP_CACHE"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", PROGRAM], env=inherited | environment, **pipes)


@pytest.mark.slow
def test_the_cache_survives_a_race_and_damage(tmp_path):
    racers = [start(WWTP_CACHE=str(tmp_path)) for _ in range(2)]
    assert [racer.communicate()[0].split()[0] for racer in racers] == ["9.0", "9.0"]
    entries = list(tmp_path.iterdir())
    assert len(entries) == 2
    for entry in entries:
        content = bytearray(entry.read_bytes())
        content[-20] ^= 1
        entry.write_bytes(content)
    assert start(WWTP_CACHE=str(tmp_path)).communicate() == ("9.0 True\n", "")
    assert start(WWTP_CACHE=str(tmp_path)).communicate() == ("9.0 False\n", "")


@pytest.mark.slow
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


def run(program, folder):
    """Run it in ``folder``, which also holds the cache and, if there is one, a copy of the package."""
    # Python's own cache misses an edit of equal length within a second.
    changes = {"WWTP_CACHE": str(folder / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=folder, env=os.environ | changes, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.split()


def edit(file, old, new):
    text = file.read_text("utf-8")
    assert old in text
    file.write_text(text.replace(old, new), "utf-8")


@pytest.fixture
def copy(tmp_path):
    package = Path(wwtp.__file__).parent
    return shutil.copytree(package, tmp_path / "wwtp", ignore=shutil.ignore_patterns("__pycache__"))


@pytest.mark.slow
def test_an_upgrade_that_moves_fields_in_a_module_with_no_kernel(copy, tmp_path):
    program = """
import sympy as sp, wwtp
from wwtp.controllers import Controller, closed_loop
x, u = sp.symbols("x u")
tank = wwtp.Model({x: u - x}, {u: 0}, initial={x: 0})
print(wwtp.__file__, closed_loop(tank, Controller(outputs={u: 3 - x / 2}, step=0.1), 20)["u"].iloc[-1])
"""
    wiring = copy / "controllers" / "_loop" / "wiring.py"
    before = run(program, tmp_path)
    lines = wiring.read_text("utf-8").splitlines()
    for start in "sums: ", "np.array(sums":  # In the class, and where it is filled.
        (i,) = (i for i, line in enumerate(lines) if line.strip().startswith(start))
        lines[i], lines[i + 1] = lines[i + 1], lines[i]
    wiring.write_text("\n".join(lines), "utf-8")
    for file, u in before, run(program, tmp_path):
        assert Path(file).parent == copy and float(u) == pytest.approx(2)  # At rest u = x = 3 - x/2.


def append(file):
    file.write_bytes(file.read_bytes() + b"# An edit\n")


@pytest.mark.slow
def test_an_edit_renews_just_the_code_that_can_reach_it(copy, tmp_path):
    assert run(PROGRAM, tmp_path) == ["9.0", "True"]
    for file in (copy / "cli").glob("*.py"):
        append(file)
    assert run(PROGRAM, tmp_path) == ["9.0", "False"]
    assert len(list((tmp_path / "cache").iterdir())) == 2
    append(copy / "_compiled" / "__init__.py")
    assert run(PROGRAM, tmp_path) == ["9.0", "True"]
    assert len(list((tmp_path / "cache").iterdir())) == 4


@pytest.mark.slow
def test_the_search_for_imports_misses_none_that_python_finds():
    for module, file in sources.FILES.items():
        if module.startswith("wwtp.plain"):
            continue  # It holds no kernel, and no file that does may import it.
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                origin = getattr(node, "module", None)
                names = {f"{origin}.{each.name}" if origin else each.name for each in node.names}
                named = {name if name in sources.FILES else origin for name in names}
                assert named & sources.FILES.keys() <= sources._imports(module), module


def test_no_kernel_can_reach_the_commands_the_plots_or_the_book():
    holders = [
        module
        for module, file in sources.FILES.items()
        if re.search(rb"\n@(kernel|inner|inlined)", file.read_bytes())
    ]
    reached = {each.split(".")[1] for module in holders for each in sources.reach(module) - {"wwtp"}}
    assert "observers" in reached and not reached & {"cli", "plots", "_book", "plain"}


@pytest.mark.slow
def test_a_process_that_outlives_an_upgrade_leaves_the_cache_alone(copy, tmp_path):
    program = """
from wwtp._compiled import cache
cache.source_key("wwtp._core.numeric")
cache.store("before", b"old")
print(cache.load("before"))
open("wwtp/_core/numeric.py", "a").write("# upgraded")
cache.store("after", b"mixed")
print(cache.load("before"), *(file.name for file in cache.folder().iterdir()))
"""
    assert run(program, tmp_path) == ["b'old'", "None", "before"]


@pytest.mark.slow
def test_the_key_follows_python_and_the_compiler():
    program = """
import importlib, sys, llvmlite, numba, numpy
from wwtp._compiled import cache
print(importlib.reload(cache).source_key("wwtp"))
for module in sys, llvmlite, numba, numpy:
    name = "version" if module is sys else "__version__"
    setattr(module, name, getattr(module, name) + "1")
    print(importlib.reload(cache).source_key("wwtp"))
"""
    keys = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert keys[0] == cache.source_key("wwtp") and len(set(keys)) == 5


@pytest.mark.slow
def test_another_sympy_compiles_the_model_anew(tmp_path):
    run(PROGRAM, tmp_path)
    run(f"import sympy; sympy.__version__ += '1'{PROGRAM}", tmp_path)
    assert len(list((tmp_path / "cache").glob("f*.bin"))) == 2


@pytest.mark.slow
def test_a_users_kernel_follows_its_source_its_constants_and_its_tuples(tmp_path):
    (tmp_path / "constants.py").write_text("GAIN = 2")
    (tmp_path / "mine.py").write_text(
        "from constants import GAIN\nfrom wwtp._compiled.kernel import kernel\n"
        "@kernel\ndef f(pair):\n    return GAIN * pair.a + 0"
    )
    program = """
import collections, mine
print(mine.f(collections.namedtuple("Pair", "{}")(a=10, b=20)), len(mine.f._cache_hits))
"""
    assert [run(program.format("a b"), tmp_path) for _ in range(2)] == [["20", "0"], ["20", "1"]]
    assert run(program.format("b a"), tmp_path) == ["20", "0"]
    edit(tmp_path / "constants.py", "2", "3")
    assert run(program.format("a b"), tmp_path) == ["30", "0"]
    edit(tmp_path / "mine.py", "+ 0", "+ 1")
    assert run(program.format("a b"), tmp_path) == ["31", "0"]
    # An edit to a module that is already loaded takes effect in the next process.
    late = "import constants, wwtp._compiled; open('constants.py', 'w').write('GAIN = 4')"
    assert run(late + program.format("a b"), tmp_path) == ["31", "0"]
    assert run(program.format("a b"), tmp_path) == ["41", "0"]


@pytest.mark.slow
def test_a_step_of_someone_elses_class_is_never_stale(tmp_path):
    (tmp_path / "mine.py").write_text(
        "from typing import NamedTuple\nfrom wwtp._compiled.kernel import inlined\n"
        "class Steps(NamedTuple):\n    unused: float\n"
        "    @inlined\n    def predict(self, shared, span): return 0\n"
        "    @inlined\n    def forecast(self, shared, u): return 0\n"
        "    @inlined\n    def correct(self, shared, row): shared.x[0] = 7; return 0, 0.0, 0.0\n"
    )
    program = """
import pandas as pd, sympy as sp, wwtp, mine
from wwtp._core.record import as_record
from wwtp.observers._run import Method, Run
plant, method = wwtp.Model({sp.Symbol("x"): 0}), Method("", lambda run: mine.Steps(0.0), models_noise=False)
record = as_record(plant, pd.DataFrame({"x": [1.0]}), ["x"])
print(Run(method, plant, record, None, None, {}).finish().states["x"].item())
"""
    assert run(program, tmp_path) == ["7.0"]
    edit(tmp_path / "mine.py", "= 7", "= 8")
    assert run(program, tmp_path) == ["8.0"]


@pytest.mark.slow
def test_kernels_that_no_file_tells_apart_are_not_kept(tmp_path):
    (tmp_path / "mine.py").write_text(
        "from wwtp._compiled.kernel import kernel\ndef times(k):\n    return kernel(lambda x: k * x)"
    )
    program = "from mine import *; print(times(2)(1), times(3)(1), kernel(lambda x: x + 4)(1))"
    assert run(program, tmp_path) == ["2", "3", "5"]
    assert not (tmp_path / "cache").exists()


def test_unused_entries_go_and_other_files_stay(tmp_path, monkeypatch):
    monkeypatch.setenv("WWTP_CACHE", str(tmp_path))
    name = {each: f"{each}-{cache.digest(each)}.bin" for each in ("old", "used", "large", "recent", "theirs")}
    for each, days in {"old": 40, "used": 40, "large": 2, "recent": 1, "theirs": 400}.items():
        cache.store(name[each], bytes(1000))
        if each == "theirs":
            (tmp_path / name[each]).write_text("A file of the user's, in a folder that they chose.")
        os.utime(tmp_path / name[each], (time.time() - days * 86400,) * 2)
    cache.load(name["used"])
    for limit, gone in (1e6, {"old"}), (2500, {"old", "large"}):
        monkeypatch.setattr(cache, "_KEPT_BYTES", limit)
        cache._prune.cache_clear()  # As in a new process.
        cache.store("new", b"")
        assert {each for each in name if not (tmp_path / name[each]).exists()} == gone


@pytest.mark.slow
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


def test_a_folder_that_refuses_files_is_tried_once(tmp_path, monkeypatch):
    """On Windows, tempfile takes a refusal for a clash of names, and tries again."""
    tries = []

    def refuse(*arguments):
        tries.append(arguments)
        raise PermissionError(13, "Access is denied")

    monkeypatch.setenv("WWTP_CACHE", str(tmp_path))
    monkeypatch.setattr(Path, "write_bytes", refuse)
    with pytest.warns(wwtp.WwtpWarning, match="Access is denied"):
        cache.store("entry", b"code")
    assert len(tries) == 1 and not any(tmp_path.iterdir()) and "tempfile" not in vars(cache)
