"""Which chapters need the records of real plants, and whether they can run."""

import os
import re
from pathlib import Path

import nbformat

from wwtp._book import records

# Not parsed, so that a cell with a syntax error fails where it is run, with its chapter's name.
_IMPORT = re.compile(
    r"^\s*((from|import) wwtp\._book\.records|from wwtp\._book import (\([^)]*|[\w, ]*)\brecords)\b",
    re.MULTILINE,
)


def cannot_run(chapter: Path) -> str | None:
    """The reason, if the chapter imports the records and one of them is absent."""
    cells = nbformat.read(chapter, 4).cells
    needed = any(cell.cell_type == "code" and _IMPORT.search(cell.source) for cell in cells)
    return records.missing() if needed else None


def anchor_data_folder() -> None:
    """A chapter runs in another folder, where a relative WWTP_DATA would lead nowhere."""
    if folder := os.environ.get("WWTP_DATA"):
        os.environ["WWTP_DATA"] = str(Path(folder).absolute())
