"""AKAR control of the digester."""
