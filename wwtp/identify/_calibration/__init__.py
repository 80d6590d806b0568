"""A whole plant's parameters from its records."""
