import warnings

import pytest

from wwtp import WwtpWarning


@pytest.fixture
def file(tmp_path):
    """Write text or bytes to a file, and give its path."""

    def write(content, name="export.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture(autouse=True)
def _no_unexpected_warnings():
    """A clean file must read in silence, so every warning has to be asked for."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", WwtpWarning)
        yield


@pytest.fixture
def titled(_no_unexpected_warnings):
    """Allow the warnings about titles and remarks, where a test is about something else."""
    warnings.filterwarnings("ignore", ".*(above the table|remarks or totals)")
