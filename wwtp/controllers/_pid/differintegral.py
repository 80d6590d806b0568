"""Derivatives and integrals of any real order, by the Grünwald-Letnikov sum."""

import contextlib

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from wwtp._arrays import Array
from wwtp._core.errors import WwtpError, finite, positive

_HIGHEST_ORDER = 10
_DIRECT_UP_TO = 512  # Below this length the plain sum is as fast as an FFT.


def weights(order: float, count: int) -> Array:
    """The first ``count`` coefficients of (1 - q)^order: w_0 = 1, w_j = w_(j-1) (1 - (order + 1) / j)."""
    ratios = np.ones(count)
    ratios[1:] -= (order + 1) / np.arange(1, count)
    return np.cumprod(ratios, out=ratios)


def real_vector(values: ArrayLike, what: str) -> Array:
    """``values`` as a new vector of finite floats."""
    vector = np.array(np.nan)
    with contextlib.suppress(OverflowError, TypeError, ValueError):
        if not np.iscomplexobj(values):
            vector = np.ma.array(values, dtype=float, copy=True).filled(np.nan)
    if vector.ndim != 1:
        raise WwtpError(f"{what} is not a one-dimensional list of real numbers. Give one column at a time.")
    if not np.isfinite(vector).all():
        first = int(np.argmin(np.isfinite(vector)))
        raise WwtpError(f"{what}[{first}] is {vector[first]}. Give finite numbers: fill any gap first.")
    return vector


def _convolve(signal: Array, kernel: Array) -> Array:
    """The first ``len(signal)`` terms of the convolution.

    An FFT spreads the round-off of its largest values over all its results. So the earlier
    half is redone from its own samples, which keeps the small start of a growing signal accurate.
    """
    count = len(signal)
    if count <= _DIRECT_UP_TO:
        return np.convolve(signal, kernel[:count])[:count]
    half = count // 2
    # Terms that wrap around land in the earlier half, which is thrown away.
    size = fft.next_fast_len(2 * count - half, real=True)
    whole = fft.irfft(fft.rfft(signal, size) * fft.rfft(kernel[:count], size), size)
    return np.concatenate([_convolve(signal[:half], kernel), whole[half:count]])


def differintegral(samples: ArrayLike, order: float, step: float) -> Array:
    """The Grünwald-Letnikov derivative or integral of evenly spaced samples.

    Element k is ``step**-order * sum(w[j] * samples[k - j] for j in range(k + 1))``, with ``w[0] = 1``
    and ``w[j] = w[j - 1] * (1 - (order + 1) / j)``. The signal counts as zero before its first sample,
    so the limit is the Riemann-Liouville operator. The error is proportional to ``step``, and the computing
    time to n log n for n samples.

    Parameters
    ----------
    samples : array_like
        The signal, oldest first, without gaps.
    order : float
        From -10 to 10. Positive differentiates, negative integrates. Order 1 is the backward
        difference, and order -1 the running sum times ``step``.
    step : float
        The time between samples.

    Returns
    -------
    numpy.ndarray
        As long as ``samples``.

    Examples
    --------
    >>> differintegral([1.0, 1.0, 1.0], 0.5, 1.0)
    array([1.   , 0.5  , 0.375])
    """
    signal = real_vector(samples, "samples")
    order, step = finite(order, "order"), positive(step, "step")
    if abs(order) > _HIGHEST_ORDER:
        raise WwtpError(
            f"order is {order:g}, which is out of range. "
            f"Give an order from -{_HIGHEST_ORDER} to {_HIGHEST_ORDER}."
        )
    if len(signal) == 0:
        return signal
    # Whole orders need no FFT, and the remaining fraction has weights that do not grow.
    whole = round(order)
    with np.errstate(all="ignore"):
        for _ in range(whole):
            signal = np.diff(signal, prepend=0.0)
        if order != whole:
            # Differences turn the signal's jump from zero into spikes, whose round-off in an FFT
            # would drown a small tail. So the first samples are summed directly.
            kernel, head = weights(order - whole, len(signal)), signal[: max(whole, 0) + 1].copy()
            signal[: len(head)] = 0
            signal = _convolve(signal, kernel) + np.convolve(head, kernel)[: len(signal)]
        for _ in range(-whole):
            signal = np.cumsum(signal)
        signal = signal * np.float64(step) ** -order
    if not np.isfinite(signal).all():
        raise WwtpError("The result is too large for floating point. Rescale the samples or the time unit.")
    return signal
