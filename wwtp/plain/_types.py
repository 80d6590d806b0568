"""Short names for the annotations."""

from collections.abc import Callable
from typing import Any

# Mostly a NumPy array. A list, or a number where it makes sense, serves as well.
Array = Any
Function = Callable[..., Any]
# An object that has a model's constants as attributes, such as a types.SimpleNamespace.
Constants = Any
