"""The one parser of time, for files and DataFrames alike. Loads neither SymPy nor Numba."""
