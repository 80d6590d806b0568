"""What the book gains from knowing its repository's address, which is the setting WWTP_REPOSITORY."""

import os
import re
import shutil
import sys
from pathlib import Path
from typing import Any

import nbformat

from book.tools.needs import needs_records

_LAUNCH_BRANCH = "launch"  # The workflow pushes what `write_launch_folder` writes to it.


def repository_address() -> str | None:
    given = os.environ.get("WWTP_REPOSITORY", "").strip()
    address = given.rstrip("/").removesuffix(".git")
    # The address goes into commands, so it may hold nothing that a shell would read.
    if given and not re.fullmatch(r"https://[\w.-]+(:\d+)?(/[\w.-]+){2,}", address, re.ASCII):
        sys.exit(f"WWTP_REPOSITORY is {given!r}. Give an address such as https://github.com/OWNER/wwtp.")
    return address or None


def _requirement(address: str) -> str:
    return f"wwtp[chapters] @ git+{address}"


def with_address(text: str, address: str | None) -> str:
    """Put the real commands in place of the two phrases with which the sources speak of a clone."""
    if address:
        text = text.replace(
            '`pip install ".[chapters]"` in a clone', f'`pip install "{_requirement(address)}"`'
        )
        text = text.replace(
            "Clone the repository,", f"Clone [the repository]({address}) with `git clone {address}`,"
        )
    return text


def notebook_with_address(notebook: Any, address: str | None) -> Any:
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            cell.source = with_address(cell.source, address)
    return notebook


def config_with_address(config: dict[str, Any], address: str | None) -> dict[str, Any]:
    """Jupyter Book's settings, with a link to the source and, on GitHub, Colab and Binder buttons."""
    if address:
        config["html"]["extra_footer"] = (
            f'<p>The source of this book is at <a href="{address}">{address}</a>.</p>'
        )
    if address and address.startswith("https://github.com/"):
        config["html"]["use_repository_button"] = True
        config["repository"] = {"url": address, "branch": _LAUNCH_BRANCH}
        config["launch_buttons"] = {
            "colab_url": "https://colab.research.google.com",
            "binderhub_url": "https://mybinder.org",
            "notebook_interface": "jupyterlab",
        }
    return config


def write_launch_folder(chapters: list[Path], folder: Path, address: str | None) -> None:
    """Write the files to which the buttons lead: the chapters with a cell that installs what they need."""
    shutil.rmtree(folder, ignore_errors=True)
    if not address:
        return
    (folder / "notebooks").mkdir(parents=True)
    (folder / "requirements.txt").write_text(f"{_requirement(address)}\n", "utf-8")  # For Binder.
    (folder / "runtime.txt").write_text("python-3.12\n", "utf-8")
    for path in chapters:
        lines = [
            "from importlib.util import find_spec\n",
            'if find_spec("wwtp") is None:',
            f'    %pip install --quiet "{_requirement(address)}"',
            *(["%run -m wwtp._book.records"] if needs_records(path) else []),
        ]
        notebook = notebook_with_address(nbformat.read(path, 4), address)
        notebook.cells.insert(1, nbformat.v4.new_code_cell("\n".join(lines), id="install"))
        nbformat.write(notebook, folder / "notebooks" / path.name)
