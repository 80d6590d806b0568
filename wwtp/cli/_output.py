"""The commands' output other than tables: figures and progress reports."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import wwtp
from wwtp._core.errors import WwtpError, warn

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_QUIET_SECONDS = 3.0
_MAX_PANELS = 12


def check_picture(path: str | None) -> None:
    if path is not None and Path(path).suffix.lower() not in _PICTURES:
        raise WwtpError(f"Cannot draw to {path}. End its name with one of {', '.join(_PICTURES)}.")


def save_picture(draw: Callable[[], Any], path: str) -> None:
    with drawn(draw) as figure, wwtp.tables.atomic_output(path) as temporary:
        figure.savefig(temporary, dpi=150)


@contextlib.contextmanager
def drawn(draw: Callable[[], Any]) -> Iterator[Any]:
    """A figure in the book's style, which is closed afterwards."""
    import matplotlib

    matplotlib.use("Agg")  # A scheduled job has no screen.
    from matplotlib import pyplot

    from wwtp._core.drawing import style

    with style():
        figure = draw()
        try:
            yield figure
        finally:
            pyplot.close(figure)


class Progress:
    """Prints the stage of a long run to stderr every few seconds. A short run prints nothing."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock, self._last = clock, clock()

    def __call__(self, stage: str, share: float = 0.0) -> None:
        if self._clock() - self._last >= _QUIET_SECONDS:
            self._last = self._clock()
            print(f"wwtp: {stage}{f' {share:.0%}' if share else ''} ...", file=sys.stderr, flush=True)


def shown(names: Iterable[str]) -> list[str]:
    """The first of these quantities, up to as many panels as fit on a page."""
    if len(distinct := list(dict.fromkeys(names))) > _MAX_PANELS:
        warn(f"The figure shows {_MAX_PANELS} of {len(distinct)} quantities. The table has every estimate.")
    return distinct[:_MAX_PANELS]
