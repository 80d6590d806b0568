"""What the chapters need beyond the library. It is installed with it, so that a chapter runs anywhere.

These names serve the chapters of the same version. They are not part of the stable API.
"""

import gc
from pathlib import Path

try:
    import IPython  # noqa: F401
except ImportError as error:
    raise ImportError(
        f'The chapters need an extra ({error}). In a clone, run: pip install ".[chapters]"'
    ) from error

from wwtp._book.arrows import time_arrows
from wwtp._book.diagram import block_diagram
from wwtp._book.figures import show, slider
from wwtp._book.ledger import Ledger, decide
from wwtp._book.prose import text_says
from wwtp._book.showing import shown

# SymPy and Numba keep millions of objects, through which the collector would search far too often.
gc.set_threshold(50_000)

# A wheel carries the data beside this file. An editable install finds it in the clone.
_HERE = Path(__file__).resolve().parent
DATA = _HERE / "data" if (_HERE / "data").is_dir() else _HERE.parents[1] / "data"

__all__ = ["DATA", "Ledger", "block_diagram", "decide", "show", "shown", "slider", "text_says", "time_arrows"]
