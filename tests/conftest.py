import os
from pathlib import Path

import matplotlib
import pytest

matplotlib.use("Agg")


@pytest.fixture(scope="session")
def outside_data():
    folder = os.environ.get("WWTP_DATA")
    if not folder:
        pytest.skip("WWTP_DATA is unset: it names the folder of outside data, which we cannot ship")
    return Path(folder)
