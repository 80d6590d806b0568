"""The Luenberger observer, and pole placement."""
