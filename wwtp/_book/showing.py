"""Showing the library's errors and warnings as a chapter's ordinary output."""

import contextlib
import textwrap
import warnings
from collections.abc import Iterator

from wwtp._core.errors import WwtpError, WwtpWarning


@contextlib.contextmanager
def shown() -> Iterator[None]:
    """Print the library's warnings, and the error that ends the block, as a user would meet them."""
    messages = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", WwtpWarning)
        try:
            yield
        except WwtpError as error:
            messages.append(f"{type(error).__name__}: {error}")
    for message in dict.fromkeys(
        [*(f"{each.category.__name__}: {each.message}" for each in caught), *messages]
    ):
        print(textwrap.fill(message, 84, subsequent_indent="  "))
