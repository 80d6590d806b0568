"""The compiled path: a model becomes C functions, and loops compiled once call them by address.

This code relies on Numba's internals, so an untested Numba version is reported before they are used.
"""

import importlib

from wwtp._compiled.supported import NUMBA_REMEDY, OLDEST, TOO_NEW
from wwtp._exceptions import WwtpError, warn

try:
    import numba

    if not OLDEST <= numba.version_info.short < TOO_NEW:
        warn(f"Compiling may fail or go wrong with Numba {numba.__version__}. {NUMBA_REMEDY}")
    for _module in "wwtp._compiled.kernel", "wwtp._compiled.repair", "wwtp._compiled.views":
        importlib.import_module(_module)
except (ImportError, AttributeError, TypeError) as error:
    raise WwtpError(f"The installed Numba cannot be used ({error}). {NUMBA_REMEDY}") from error
