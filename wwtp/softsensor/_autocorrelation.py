"""How far a series' values depend on each other."""

import numpy as np

from wwtp._compiled.kernel import Array


def autocorrelation(values: Array) -> Array:
    """At each lag from 0. A constant series has none beyond lag 0."""
    spectrum = np.fft.rfft(values - values.mean(), 1 << (2 * len(values)).bit_length())
    products = np.fft.irfft(np.abs(spectrum) ** 2)[: len(values)]
    return products / products[0] if products[0] > 0 else np.eye(1, len(values))[0]


def effective_count(values: Array) -> float:
    """How many independent values would have as sure a mean: n / (1 + 2 Σ ρ), up to the first ρ below 0."""
    correlations = autocorrelation(values)[1:]
    return len(values) / (1 + 2 * correlations[np.cumprod(correlations > 0, dtype=bool)].sum())
