"""The environment variables under which chapters and tests run, with or without make."""

import os
import sys
from pathlib import Path


def prepare_environment() -> None:
    """Set them for the processes that this one starts."""
    # ipykernel's own kernel starts "python", which must be this environment's.
    programs, path = str(Path(sys.executable).parent), os.environ.get("PATH", "")
    if path.split(os.pathsep)[0] != programs:
        os.environ["PATH"] = os.pathsep.join([programs, path])
    # Chapters and tests already run side by side; threads within each would only contend.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", PYTHONUTF8="1")
    os.environ.pop("MPLBACKEND", None)  # Any backend but the kernel's own would store no figures.
    os.environ.pop("WWTP_SLIDERS", None)
    if folder := os.environ.get("WWTP_DATA"):  # A chapter runs in another folder.
        os.environ["WWTP_DATA"] = str(Path(folder).absolute())
