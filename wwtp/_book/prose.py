"""A chapter's text: checking its statements, and printing the library's messages in it."""

import contextlib
import textwrap
import warnings
from collections.abc import Iterator

import numpy as np
from IPython.display import display

from wwtp._core.errors import WwtpError, WwtpWarning


def text_says(words: str, holds: bool | np.bool_) -> None:
    """Check a statement of the chapter's text, quoted word for word, against what was computed.

    A reader who changes the experiment gets a note, not an error. The build and ``make robust`` fail on it.
    """
    if not isinstance(holds, bool | np.bool_):
        raise TypeError(f"The statement {words!r} needs True or False, not {holds!r}.")
    if not holds:
        note = f"With these settings, the text is wrong to say: {words}"
        display({"text/plain": note}, metadata={"untrue": words}, raw=True)


@contextlib.contextmanager
def shown() -> Iterator[None]:
    """Print the library's warnings, and the error that ends the block, as a user would meet them."""
    errors = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", WwtpWarning)
        try:
            yield
        except WwtpError as error:
            errors.append(f"{type(error).__name__}: {error}")
    warned = [f"{each.category.__name__}: {each.message}" for each in caught]
    for message in dict.fromkeys(warned + errors):
        print(textwrap.fill(message, 84, subsequent_indent="  "))
