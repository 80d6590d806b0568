"""Sliding-mode observers, and the normal form in which they work."""
