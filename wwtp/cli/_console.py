"""Printing on a console that cannot show every character. The files that a command writes are UTF-8."""

import codecs
import io
import re
import sys
import unicodedata

_SUPERSCRIPTS = re.compile("[⁺⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_SIGNS = str.maketrans(
    {"±": "+/-", "−": "-", "–": "-", "·": "*", "×": "x", "°": "deg", "μ": "u", "≈": "~", "≤": "<=", "≥": ">="}
)


def _transliterate(error: UnicodeError) -> tuple[str, int]:
    """In ASCII: m³ as m^3, NH₄ as NH4, ț as t, and anything else as a backslash escape."""
    assert isinstance(error, UnicodeEncodeError)
    text = _SUPERSCRIPTS.sub(r"^\g<0>", error.object[error.start : error.end])
    letters = "".join(each for each in unicodedata.normalize("NFKD", text) if not unicodedata.combining(each))
    return letters.translate(_SIGNS).encode("ascii", "backslashreplace").decode(), error.end


def tolerate_any_character() -> None:
    codecs.register_error("wwtp-spell", _transliterate)
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="wwtp-spell")
