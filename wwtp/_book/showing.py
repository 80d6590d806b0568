"""Showing the library's errors and warnings as a chapter's ordinary output."""

import contextlib
import textwrap
from collections.abc import Iterator

from wwtp._core.errors import WwtpError, withheld


@contextlib.contextmanager
def shown() -> Iterator[None]:
    """Print the library's warnings, and the error that ends the block, as a user would meet them."""
    messages = []
    with withheld() as heard:
        try:
            yield
        except WwtpError as error:
            messages.append(f"{type(error).__name__}: {error}")
    for message in dict.fromkeys([*(f"WwtpWarning: {each}" for each in heard), *messages]):
        print(textwrap.fill(message, 84, subsequent_indent="  "))
