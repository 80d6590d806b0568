"""Estimate, control and identify wastewater treatment processes."""

import sys

import lazy_loader

# The public names are listed in __init__.pyi, and load on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

# Pickles made by the first release look for `Model` there.
sys.modules["wwtp._model"] = sys.modules[__name__]

__version__ = "0.1.0"
