"""Which cells are the header, and which are data."""
