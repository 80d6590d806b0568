"""The package's errors and warnings. The compiled code raises them too, so they lie below it."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any

_PACKAGE = str(Path(__file__).parent)
_HEARD: ContextVar[list[str] | None] = ContextVar("heard", default=None)


class WwtpError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


class DivergenceError(WwtpError):
    """A run diverged or left its bounds. ``time`` is the time at which that happened."""

    def __init__(self, message: str, time: Any = None) -> None:
        super().__init__(message)
        self.time = time


class WwtpWarning(UserWarning):
    """A result was computed, but should be checked. The message says why."""


def warn(message: str) -> None:
    """Warn at the caller's line, however deep in the package the cause was found."""
    if (heard := _HEARD.get()) is not None:
        heard.append(message)
        return
    level, frame = 2, sys._getframe(1)
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, WwtpWarning, stacklevel=level)


@contextlib.contextmanager
def withheld() -> Iterator[list[str]]:
    """Collect this thread's messages to `warn`. Python's warning filters would affect every thread."""
    heard: list[str] = []
    token = _HEARD.set(heard)
    try:
        yield heard
    finally:
        _HEARD.reset(token)
