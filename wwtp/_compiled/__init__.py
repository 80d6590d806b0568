"""The compiled path: a model becomes C functions, and loops compiled once call them by address."""
