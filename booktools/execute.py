"""Running chapters with papermill. ``python -m booktools.execute NAME...`` stores their outputs anew."""

import logging
import os
import sys
import tempfile
from pathlib import Path
from typing import Any

import nbformat
import papermill

from booktools.paths import NOTEBOOKS

_KERNEL = {"display_name": "Python 3", "language": "python", "name": "python3"}


class ChapterError(Exception):
    """A cell failed. The message names the notebook and holds the traceback."""


def execute(source: Path) -> Any:
    """The notebook with fresh outputs, and with nothing that tells when or where it ran."""
    # ipykernel's own kernel starts "python", which must be this environment's.
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    os.environ.pop("MPLBACKEND", None)  # Any backend but the kernel's own would store no figures.
    logging.getLogger("papermill").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as scratch:
        try:
            notebook = papermill.execute_notebook(
                source,
                Path(scratch, source.name),
                kernel_name="python3",
                cwd=source.parent,
                progress_bar=False,
                request_save_on_cell_execute=False,
                extra_arguments=["--log-level=CRITICAL"],
            )
        except papermill.PapermillExecutionError as error:
            raise ChapterError(f"{source.name} failed:{error}") from None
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
            nbformat.write(execute(path), path)
        except ChapterError as error:
            sys.exit(str(error))


if __name__ == "__main__":
    main(sys.argv[1:])
