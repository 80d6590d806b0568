"""The package's shape: imports run one way, start-up is light, and the pins agree."""

import ast
import graphlib
import re
import subprocess
import sys
import tomllib
from collections import Counter
from importlib import metadata

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import wwtp
from book.tools.paths import ROOT

METHODS = {"observers", "controllers", "identify"}
# From the bottom up. Each may import those before it.
CORE = ["_arrays", "_exceptions", "_compiled", "_core", "_optimisation", "_analysis"]
MAY_IMPORT = {
    **{name: set(CORE[:i]) for i, name in enumerate(CORE)},
    "__init__": set(),
    "__main__": {"cli"},
    "plain": set(),
    "tables": {*CORE},
    "plants": {*CORE},
    "observers": {*CORE},
    "identify": {*CORE},
    "controllers": {*CORE, "observers"},
    "bsm1": {*CORE, "plants", "controllers"},
    "softsensor": {*CORE, "tables", *METHODS},
    "plots": {*CORE, *METHODS},
    "_book": {*CORE, "plants", "bsm1", *METHODS},
    "cli": {*CORE, "tables", "plants", "plots", "softsensor", "bsm1", *METHODS},
}


def layer(module):
    """A name that `wwtp` itself offers, such as its version, counts as part of `_core`."""
    part = [*module.split("."), ""][1]
    return "_core" if part in ("", "__version__") else part


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.slow
def test_imports_run_one_way():
    wrong = []
    for path in (ROOT / "wwtp").rglob("*.py"):
        own = layer(".".join(path.relative_to(ROOT).with_suffix("").parts))
        allowed = {own, *MAY_IMPORT[own]}
        inside = (name for name in imported_modules(path) if name.split(".")[0] in ("wwtp", "book"))
        wrong += [
            (path.name, name) for name in inside if name.startswith("book") or layer(name) not in allowed
        ]
    assert wrong == []


def modules():
    return {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "wwtp").rglob("*.py")
    }


@pytest.mark.slow
def test_no_files_import_each_other_in_a_circle():
    known = modules()
    needs = {
        module: {name if name in known else name.rpartition(".")[0] for name in imported_modules(path)}
        for module, path in known.items()
    }
    assert len(list(graphlib.TopologicalSorter(needs).static_order())) > len(known)


def test_no_two_files_of_the_library_share_a_name():
    """A file of wwtp.plain may bear the name of its counterpart in the library."""
    files = (path for path in modules().values() if path.stem != "__init__" and path.parent.name != "plain")
    stems = Counter(path.stem.strip("_") for path in files)
    assert [stem for stem, count in stems.items() if count > 1] == []


def test_no_two_classes_of_the_library_share_a_name():
    texts = (path.read_text("utf-8") for path in modules().values() if path.parent.name != "plain")
    names = Counter(name for text in texts for name in re.findall(r"(?m)^class _*(\w+)", text))
    assert [name for name, count in names.items() if count > 1] == []


def test_help_loads_no_numerical_library():
    program = (
        "import sys, wwtp.cli; wwtp.cli._parser('estimate'); print(*{'numpy', 'sympy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == ""


def test_conda_and_make_install_the_same_pins():
    (pip,) = (
        each["pip"]
        for each in yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
        if isinstance(each, dict)
    )
    makefile = (ROOT / "Makefile").read_text().replace('"', "")
    assert len(pip) == 2 and all(line.replace("chapters,", "") in makefile for line in pip)
    assert "chapters" in pip[1]  # It brings JupyterLab, which make installs only for `make lab`.


def test_every_requirement_is_pinned_within_its_range():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    pins = [Requirement(line) for line in (ROOT / "constraints.txt").read_text().splitlines()]
    pinned = {pin.name: str(pin.specifier)[2:] for pin in pins if not pin.marker or pin.marker.evaluate()}
    extras = [
        line
        for name in ("book", "chapters", "test", "mpc", "dask")
        for line in project["optional-dependencies"][name]
        if not line.startswith("wwtp[")
    ]
    for requirement in map(Requirement, project["dependencies"] + extras):
        if not requirement.marker or requirement.marker.evaluate():
            assert pinned[canonicalize_name(requirement.name)] in requirement.specifier


def test_the_version_is_the_same_everywhere():
    assert (
        wwtp.__version__
        == metadata.version("wwtp")
        == yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"]
    )


@pytest.mark.parametrize(
    "package", ["", "plants", "observers", "controllers", "identify", "softsensor", "tables", "bsm1"]
)
def test_every_public_name_loads_and_is_documented(package):
    module = getattr(wwtp, package) if package else wwtp
    assert [name for name in module.__all__ if not getattr(module, name).__doc__] == []
