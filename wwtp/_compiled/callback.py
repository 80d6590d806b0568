"""Calling Python from a compiled loop."""

import ctypes
import math
from collections.abc import Callable, Iterator

from wwtp._arrays import Array


class Callback:
    """Gives kernels the ``address`` of a function that writes into ``out``, and ignores their arguments.

    An exception cannot cross compiled code. It is kept, and ``out`` is filled with NaN, which stops the run.
    """

    def __init__(self, function: Callable[[], None], out: Array) -> None:
        self._error: BaseException | None = None
        server = self._server(function, out)
        next(server)
        self._pointer = ctypes.CFUNCTYPE(None)(server.__next__)
        self.address = ctypes.cast(self._pointer, ctypes.c_void_p).value or 0

    def _server(self, function: Callable[[], None], out: Array) -> Iterator[None]:
        # A generator resumes inside its try, so it also catches a Ctrl-C that came during compiled code.
        try:
            while True:
                yield
                function()
        except (Exception, KeyboardInterrupt, SystemExit) as error:
            self._error = error
        while True:
            out[:] = math.nan
            yield

    def raise_pending(self) -> None:
        """Raise what the function raised during the run."""
        if self._error is not None:
            raise self._error
