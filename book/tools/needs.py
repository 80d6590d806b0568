"""Which chapters need the records of real plants, and whether they can run."""

import re
from pathlib import Path

import nbformat

from wwtp._book import records

# Not parsed, so that a cell with a syntax error fails where it is run, with its chapter's name.
_IMPORT = re.compile(
    r"^\s*((from|import) wwtp\._book\.records|from wwtp\._book import (\([^)]*|[\w, ]*)\brecords)\b",
    re.MULTILINE,
)


def needs_records(chapter: Path) -> bool:
    return any(
        cell.cell_type == "code" and _IMPORT.search(cell.source) for cell in nbformat.read(chapter, 4).cells
    )


def cannot_run(chapter: Path) -> str | None:
    """The reason, if the chapter imports the records and one of them is absent."""
    return records.missing() if needs_records(chapter) else None
