"""Calling a CasADi function on fixed arrays, because converting them would take as long as a solve."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from wwtp._arrays import Array


class InPlace:
    """The arrays are the function's first arguments and results. ``report`` has a solver's statistics."""

    def __init__(self, function: Any, arguments: Sequence[Array], results: Sequence[Array]) -> None:
        self._function, self._arguments, self._results = function, arguments, results
        self._buffer, self._call = function.buffer()
        self.report: dict[str, Any] = {}
        for i, each in enumerate(arguments):
            self._buffer.set_arg(i, each.view(float).data)
        for i, each in enumerate(results):
            self._buffer.set_res(i, each.data)

    def __reduce__(self) -> tuple[Any, ...]:
        return InPlace, (self._function, self._arguments, self._results)

    def succeeds(self) -> bool:
        self.report = {"success": False, "return_status": "an error"}
        try:
            self._call()
            if self._buffer.ret() == 0:
                self.report = self._buffer.stats()
        except (RuntimeError, SystemError) as error:
            if "KeyboardInterrupt" in f"{error} {error.__cause__!r}":  # CasADi reports Ctrl-C as an error.
                raise KeyboardInterrupt from None
        return self.report.get("success", True) and all(np.isfinite(each).all() for each in self._results)
