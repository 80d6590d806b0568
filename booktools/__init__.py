"""What the book needs beyond the library: the claims ledger, and the build. Not part of the wheel."""

from booktools.ledger import Ledger
from booktools.paths import DATA
from booktools.showing import shown

__all__ = ["DATA", "Ledger", "shown"]
