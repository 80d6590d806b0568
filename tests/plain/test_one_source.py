"""The module stands alone, and the chapters show it as it is."""

import ast
import shutil
import subprocess
import sys
from collections import Counter

import nbformat
import pytest

import wwtp
from book.tools.listings import PLAIN, from_module, functions, listed, listings
from book.tools.paths import NOTEBOOKS

CHAPTERS = {path.stem: nbformat.read(path, 4) for path in sorted(NOTEBOOKS.glob("*.ipynb"))}
FILES = wwtp.plain.__all__
NEEDS = {"observability": "sympy", "augmentation": "sympy", "lmi": "cvxpy"}


def shown(notebook):
    return [
        (file, name) for cell in listings(notebook) for file, names in listed(cell.source) for name in names
    ]


@pytest.mark.slow
@pytest.mark.parametrize("chapter", CHAPTERS)
def test_a_listing_is_the_modules_code(chapter):
    cells = listings(CHAPTERS[chapter])
    assert cells
    for cell in cells:
        assert cell.source == from_module(cell.source), (
            "Edit wwtp/plain, then run python -m book.tools.listings"
        )
        assert not [tag for tag in cell.metadata.tags if tag.startswith(("hide", "remove"))]


@pytest.mark.parametrize("edit", [("P @ A.T", "P @ A"), ("(3.2)", "(3.9)"), ("jacobian, Q", "jacobian, Q=0")])
def test_an_edit_to_a_listing_is_noticed(edit):
    (source,) = (cell.source for cell in listings(CHAPTERS["03-kalman"]) if "def predict" in cell.source)
    assert from_module(source.replace(*edit)) == source != source.replace(*edit)


def test_each_function_is_shown_once():
    counts = Counter(each for notebook in CHAPTERS.values() for each in shown(notebook))
    assert counts == {(file, name): 1 for file in FILES for name in functions(file)}


def bindings(tree):
    """Each name that the top level of a program binds, with the module that it comes from, if any."""
    for node in ast.iter_child_nodes(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            package = "wwtp.plain." * getattr(node, "level", 0) + (getattr(node, "module", None) or "")
            yield from ((each.asname or each.name, package) for each in node.names)
        elif isinstance(node, ast.FunctionDef):
            yield node.name, None
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id, None
        elif not isinstance(node, ast.comprehension | ast.Lambda):
            yield from bindings(node)


@pytest.mark.slow
@pytest.mark.parametrize("chapter", CHAPTERS)
def test_the_names_in_a_listing_mean_what_they_mean_in_the_module(chapter):
    notebook = CHAPTERS[chapter]
    others = [
        cell.source for cell in notebook.cells if cell.cell_type == "code" and cell not in listings(notebook)
    ]
    in_chapter = [
        *bindings(ast.parse("\n".join(others))),
        *((name, f"wwtp.plain.{file}") for file, name in shown(notebook)),
    ]
    for file, name in shown(notebook):
        in_file = dict(bindings(ast.parse((PLAIN / f"{file}.py").read_text("utf-8"))))
        nodes = list(ast.walk(ast.parse(functions(file)[name])))
        used = {node.id for node in nodes if isinstance(node, ast.Name)} - {
            getattr(node, "arg", "") for node in nodes
        }
        for each in (used | {name}) & in_file.keys():
            origin = f"wwtp.plain.{file}" if in_file[each] is None else in_file[each]
            assert {source for bound, source in in_chapter if bound == each} == {origin}, each


@pytest.mark.parametrize("file", FILES)
def test_a_file_holds_only_functions_and_imports_little(file):
    _, *statements = ast.parse((PLAIN / f"{file}.py").read_text("utf-8")).body
    assert all(isinstance(each, ast.Import | ast.ImportFrom | ast.FunctionDef) for each in statements)
    assert all(
        ast.get_docstring(each)
        for each in statements
        if isinstance(each, ast.FunctionDef) and each.name[0] != "_"
    )
    nodes = [node for each in statements for node in ast.walk(each)]
    packages = {each.name for node in nodes if isinstance(node, ast.Import) for each in node.names}
    packages |= {node.module for node in nodes if isinstance(node, ast.ImportFrom) and node.level != 1}
    assert {name.split(".")[0] for name in packages} <= {
        "numpy",
        "scipy",
        NEEDS.get(file),
        *sys.stdlib_module_names,
    }


@pytest.mark.slow
def test_a_copy_of_the_folder_works_without_the_other_libraries(tmp_path):
    shutil.copytree(PLAIN, tmp_path / "methods")
    program = f"""
import sys
sys.modules |= dict.fromkeys(["wwtp", "numba", "pandas", "sympy", "cvxpy", "lazy_loader"])
import methods
for name in {[file for file in FILES if file not in NEEDS]}:
    getattr(methods, name)
model = None, None, lambda x: x, lambda x: [1]
print(methods.kalman.kalman_filter([0], [[1]], [0], [4], *model, [[0]], [[1]])[0])
"""
    assert (
        subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True).strip() == "[[2.]]"
    )
