"""The chapters' listings of ``wwtp.plain``. ``python -m book.tools.listings`` copies the module into them.

A listing is a cell tagged ``plain-code``. It holds whole functions, under comments that name their files.
"""

import ast
import re
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

import nbformat

from book.tools.paths import NOTEBOOKS, ROOT

PLAIN = ROOT / "wwtp" / "plain"
_HEADING = "# From wwtp.plain."


def listings(notebook: Any) -> list[Any]:
    return [cell for cell in notebook.cells if "plain-code" in cell.metadata.get("tags", [])]


def listed(source: str) -> Iterator[tuple[str, list[str]]]:
    """Each file that a listing names, with the functions that it shows of that file."""
    for part in source.split(_HEADING)[1:]:
        yield part.split()[0], re.findall(r"^def (\w+)", part, re.MULTILINE)


def functions(file: str) -> dict[str, str]:
    """A file's functions as a chapter shows them: without annotations, and with one line of docstring."""
    source = (PLAIN / f"{file}.py").read_text("utf-8")
    lines: list[str | None] = list(source.splitlines())
    tree = ast.parse(source)

    def replace(first: int, last: int, indent: int, text: str) -> None:
        lines[first - 1 : last] = [" " * indent + text, *[None] * (last - first)]

    for node in ast.walk(tree):
        if isinstance(node, ast.AnnAssign) and node.value:
            text = f"{ast.unparse(node.target)} = {ast.unparse(node.value)}"
            replace(node.lineno, node.lineno, node.col_offset, text)
        elif isinstance(node, ast.FunctionDef):
            assert node.returns and node.returns.end_lineno, f"{node.name} needs its annotations."
            for argument in (each for each in ast.walk(node.args) if isinstance(each, ast.arg)):
                argument.annotation = None
            _, mark, comment = str(lines[node.returns.end_lineno - 1]).partition("  #")
            text = f"def {node.name}({ast.unparse(node.args)}):{mark}{comment}"
            replace(node.lineno, node.returns.end_lineno, node.col_offset, text)
            if docstring := ast.get_docstring(node):
                first, summary = node.body[0], docstring.splitlines()[0]
                replace(first.lineno, first.end_lineno or 0, first.col_offset, f'"""{summary}"""')
    return {
        node.name: "\n".join(line for line in lines[node.lineno - 1 : node.end_lineno] if line is not None)
        for node in tree.body
        if isinstance(node, ast.FunctionDef)
    }


def from_module(source: str) -> str:
    """What this listing must hold, laid out for the width of the book's column."""
    parts = [
        f"{_HEADING}{file}\n" + "\n".join(functions(file)[name] for name in names)
        for file, names in listed(source)
    ]
    command = [sys.executable, "-m", "ruff", "format", "--config", str(NOTEBOOKS / "ruff.toml"), "-"]
    return subprocess.check_output(command, input="\n\n".join(parts), encoding="utf-8").rstrip()


def main() -> None:
    for path in sorted(NOTEBOOKS.glob("*.ipynb")):
        notebook = nbformat.read(path, 4)
        for cell in listings(notebook):
            if cell.source != (source := from_module(cell.source)):
                cell.source = source
                nbformat.write(notebook, path)
                print(f"{path.name}: updated the listing of {', '.join(dict(listed(source)))}")


if __name__ == "__main__":
    main()
