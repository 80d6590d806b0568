"""Tying a chapter's words to its results."""

import numpy as np
from IPython.display import display


def text_says(words: str, holds: bool | np.bool_) -> None:
    """Check a statement of the chapter's text, quoted word for word, against what was computed.

    A reader who changes the experiment gets a note, not an error. The build and ``make robust`` fail on it.
    """
    if not isinstance(holds, bool | np.bool_):
        raise TypeError(f"The statement {words!r} needs True or False, not {holds!r}.")
    if not holds:
        note = f"With these settings, the text is wrong to say: {words}"
        display({"text/plain": note}, metadata={"untrue": words}, raw=True)
