"""The versions of Numba that the package is tested with, as in pyproject.toml."""

OLDEST, TOO_NEW = (0, 61), (0, 69)
NUMBA_REMEDY = 'Install a Numba that wwtp is tested with: pip install "numba>={}.{},<{}.{}".'.format(
    *OLDEST, *TOO_NEW
)
