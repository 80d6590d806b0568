"""The autocorrelation of a series, and its effect on the uncertainty of a mean."""

import numpy as np

from wwtp._arrays import Array


def autocorrelation(values: Array) -> Array:
    """The autocorrelation at each lag from 0. A constant series has none beyond lag 0."""
    spectrum = np.fft.rfft(values - values.mean(), 1 << (2 * len(values)).bit_length())
    products = np.fft.irfft(np.abs(spectrum) ** 2)[: len(values)]
    return products / products[0] if products[0] > 0 else np.eye(1, len(values))[0]


def effective_count(values: Array) -> float:
    """The effective sample size n / (1 + 2 Σ ρ), where the sum stops at the first ρ below 0."""
    correlations = autocorrelation(values)[1:]
    return len(values) / (1 + 2 * correlations[np.cumprod(correlations > 0, dtype=bool)].sum())


def clearly_smaller(errors: Array, others: Array) -> bool:
    """Whether the mean square of ``errors`` is below that of the ``others`` by two standard errors.

    If d is the difference of the two forecasts and e the error, the improvement is d² + 2 d e. Only the
    second term is random, since d is known before the reading.
    """
    gains, chance = others**2 - errors**2, 2 * (others - errors) * errors
    return len(gains) > 2 and bool(gains.mean() > 2 * chance.std(ddof=1) / effective_count(chance) ** 0.5)
