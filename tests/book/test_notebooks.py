"""nbval compares only what is stored, so check that everything is."""

import ast

import nbformat
import pytest

from booktools.ledger import VERDICTS, claims_in
from booktools.paths import NOTEBOOKS, ROOT

CHAPTERS = {path.stem: nbformat.read(path, 4) for path in sorted(NOTEBOOKS.glob("*.ipynb"))}
each_chapter = pytest.mark.parametrize("name", CHAPTERS)


def code_cells(name):
    return [cell for cell in CHAPTERS[name].cells if cell.cell_type == "code"]


@each_chapter
def test_every_cell_has_run_in_order_and_is_compared(name):
    cells = code_cells(name)
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert sum(len(cell.outputs) for cell in cells) >= 5
    assert any("image/png" in output.get("data", {}) for cell in cells for output in cell.outputs)
    for cell in cells:
        assert "nbval" not in (cell.source + str(cell.metadata)).lower()
        assert all(
            output.output_type != "error" and output.get("name") != "stderr" for output in cell.outputs
        )


@each_chapter
def test_every_parameter_is_used(name):
    (parameters,) = (cell for cell in code_cells(name) if "parameters" in cell.metadata.get("tags", []))
    rest = ast.parse("\n".join(cell.source for cell in code_cells(name) if cell is not parameters))
    offered = {node.id for node in ast.walk(ast.parse(parameters.source)) if isinstance(node, ast.Name)}
    read = {
        node.id for node in ast.walk(rest) if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load)
    }
    assert offered and offered <= read


@each_chapter
def test_it_is_in_the_book_and_tells_nothing_of_where_it_ran(name):
    assert f"notebooks/{name}\n" in (ROOT / "book" / "_toc.yml").read_text()
    assert "papermill" not in CHAPTERS[name].metadata
    assert str(ROOT) not in nbformat.writes(CHAPTERS[name])


def test_claims_are_unique_and_name_their_own_chapter():
    claims = [(name, claim) for name, notebook in CHAPTERS.items() for claim in claims_in(notebook)]
    assert len({claim["id"] for _, claim in claims}) == len(claims) > 0
    assert all(claim["chapter"] == name and claim["verdict"] in VERDICTS for name, claim in claims)
