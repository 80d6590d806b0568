"""Running chapters with papermill. ``python -m book.tools.execute NAME...`` stores their outputs anew."""

import logging
import os
import re
import sys
import tempfile
from pathlib import Path
from typing import Any

import nbformat
import papermill

from book.tools.environment import prepare_environment
from book.tools.outputs import untrue_in
from book.tools.paths import NOTEBOOKS

_KERNEL = {"display_name": "Python 3", "language": "python", "name": "python3"}
_COLOUR_CODE = re.compile(r"\x1b\[[0-9;]*m")


class ChapterError(Exception):
    """A cell failed, or the text contradicts the results. The message names the notebook."""


def execute(source: Path, parameters: dict[str, Any] | None = None, *, sliders: bool = False) -> Any:
    """The notebook with fresh outputs, and with nothing that tells when or where it ran."""
    prepare_environment()
    os.environ["WWTP_SLIDERS"] = "1" if sliders else ""
    logging.getLogger("papermill").setLevel(logging.ERROR)
    try:
        notebook = _run_in_new_kernel(source, parameters)
    except RuntimeError as error:
        if "died before replying" not in str(error):
            raise
        # Jupyter frees a kernel's ports before the kernel binds them, so another kernel may take one.
        notebook = _run_in_new_kernel(source, parameters)
    notebook.metadata = {
        "kernelspec": _KERNEL,
        "language_info": {"name": "python", "pygments_lexer": "ipython3"},
    }
    for number, cell in enumerate(notebook.cells):
        cell.id = f"cell-{number}"
        cell.metadata = {
            key: value for key, value in cell.metadata.items() if key in ("tags", "mystnb") and value
        }
        if cell.cell_type == "code":
            cell.outputs = _joined(cell.outputs)
    return notebook


def _run_in_new_kernel(source: Path, parameters: dict[str, Any] | None) -> Any:
    with tempfile.TemporaryDirectory() as scratch:
        try:
            return papermill.execute_notebook(
                source,
                Path(scratch, source.name),
                parameters=parameters,
                kernel_name="python3",
                cwd=scratch,  # As a downloaded chapter would be: with no file beside it.
                progress_bar=False,
                request_save_on_cell_execute=False,
                extra_arguments=["--log-level=CRITICAL"],
            )
        except papermill.PapermillExecutionError as error:
            raise ChapterError(_COLOUR_CODE.sub("", f"{source.name} failed:{error}")) from None


def check_text(notebook: Any, name: str) -> None:
    if untrue := untrue_in(notebook):
        raise ChapterError(f"The results of {name} contradict its text. Correct one or the other: {untrue}")


def _joined(outputs: list[Any]) -> list[Any]:
    """Where printed text breaks into outputs depends on timing, so join the pieces."""
    joined: list[Any] = []
    for output in outputs:
        if (
            joined
            and output.output_type == joined[-1].output_type == "stream"
            and output.name == joined[-1].name
        ):
            joined[-1].text += output.text
        else:
            joined.append(output)
    return joined


def main(names: list[str]) -> None:
    if not names:
        sys.exit("Name the chapters to refresh, such as 03-kalman, once you know why their outputs changed.")
    for name in names:
        path = NOTEBOOKS / f"{Path(name).stem}.ipynb"
        try:
            notebook = execute(path)
            check_text(notebook, path.name)
            nbformat.write(notebook, path)
        except ChapterError as error:
            sys.exit(str(error))


if __name__ == "__main__":
    main(sys.argv[1:])
