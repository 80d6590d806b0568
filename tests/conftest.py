import gc
import os
from pathlib import Path

import matplotlib
import pytest

from book.tools.environment import prepare_environment

prepare_environment()
gc.set_threshold(50_000)  # As for the chapters: see wwtp._book.
matplotlib.use("Agg")


@pytest.fixture(scope="session")
def outside_data():
    folder = os.environ.get("WWTP_DATA")
    if not folder:
        pytest.skip("WWTP_DATA is unset: it names the folder of outside data, which we cannot ship")
    return Path(folder)
