"""What the commands put out beside their tables: figures, progress, and text for any console."""

import codecs
import io
import re
import sys
import time
import unicodedata
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import wwtp
from wwtp._core.errors import WwtpError, warn

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_QUIET_SECONDS = 3.0
_MAX_PANELS = 12
_SUPERSCRIPTS = re.compile("[⁺⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_SIGNS = str.maketrans(
    {"±": "+/-", "−": "-", "–": "-", "·": "*", "×": "x", "°": "deg", "μ": "u", "≈": "~", "≤": "<=", "≥": ">="}
)


def check_picture(path: str | None) -> None:
    if path is not None and Path(path).suffix.lower() not in _PICTURES:
        raise WwtpError(f"Cannot draw to {path}. End its name with one of {', '.join(_PICTURES)}.")


def save_picture(draw: Callable[[], Any], path: str) -> None:
    import matplotlib

    matplotlib.use("Agg")  # A scheduled job has no screen.
    from matplotlib import pyplot

    from wwtp._core.drawing import style

    with style(), wwtp.tables.atomic_output(path) as temporary:
        figure = draw()
        try:
            figure.savefig(temporary, dpi=150)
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


def shown(plant: "wwtp.Model", measured: Iterable[str] = ()) -> list[str]:
    """What to draw: the states and whatever is measured, but no more panels than fit on a page."""
    names = list(dict.fromkeys([*plant.states, *measured]))
    if len(names) <= _MAX_PANELS:
        return names
    warn(f"The figure shows {_MAX_PANELS} of {len(names)} quantities. The table has them all.")
    return list(dict.fromkeys([*measured, *plant.unknowns, *plant.states]))[:_MAX_PANELS]


def _transliterate(error: UnicodeError) -> tuple[str, int]:
    """In ASCII: m³ as m^3, NH₄ as NH4, ț as t, and anything else as a backslash escape."""
    assert isinstance(error, UnicodeEncodeError)
    text = _SUPERSCRIPTS.sub(r"^\g<0>", error.object[error.start : error.end])
    letters = "".join(each for each in unicodedata.normalize("NFKD", text) if not unicodedata.combining(each))
    return letters.translate(_SIGNS).encode("ascii", "backslashreplace").decode(), error.end


def tolerate_any_character() -> None:
    """Print in ASCII the characters that the console cannot show. Written files are always UTF-8."""
    codecs.register_error("wwtp-spell", _transliterate)
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="wwtp-spell")
