"""Oustaloup's rational approximation of a fractional power of s."""

import math
from typing import Any

import numpy as np

from wwtp._core.errors import WwtpError, positive, whole

Factor = tuple[float, float, float, float]  # (b1, b0, a1, a0) stands for (b1 s + b0) / (a1 s + a0).


def _checked_band(band: Any) -> tuple[float, float]:
    try:
        low, high = band
    except (TypeError, ValueError):
        raise WwtpError(f"band is {band!r}. Give (low, high), in radians per time unit.") from None
    low, high = positive(low, "The band's low end"), positive(high, "The band's high end")
    if low >= high:
        raise WwtpError(f"band is {band!r}. Give (low, high) with low < high.")
    return low, high


def power_factors(order: float, band: tuple[float, float], pairs: int, *, proper: bool) -> list[Factor]:
    """First-order factors whose product is close to s^order within the band.

    For 0 < r < 1, s^r ≈ high^r Π (s + zero_k) / (s + pole_k). Whole powers are kept exact, so an integral
    of any order still removes a steady error. With ``proper``, a whole derivative levels off at ``high``.
    """
    low, high = _checked_band(band)
    whole(pairs, "pairs", 2000 if proper else 1e6)  # A proper system is held in dense matrices.
    power = math.floor(order)
    fraction = order - power
    integrator = (0.0, 1.0, 1.0, 0.0)
    differentiator = (1.0, 0.0, 1 / high if proper else 0.0, 1.0)
    factors = [integrator if power < 0 else differentiator] * abs(power)
    if fraction == 0:
        return factors
    # Zeros and poles alternate on a logarithmic scale: the slope is 1 for that fraction of the way.
    middles = (np.arange(pairs) + 0.5) / pairs
    zeros = low * (high / low) ** (middles - fraction / (2 * pairs))
    poles = low * (high / low) ** (middles + fraction / (2 * pairs))
    gain = high ** (fraction / pairs)
    return factors + [(gain, gain * zero, 1.0, pole) for zero, pole in zip(zeros, poles, strict=True)]


def in_series(gain: float, factors: list[Factor]) -> Any:
    """The factors as a python-control system with one state each, since one polynomial would lose digits."""
    import control

    system = control.ss([], [], [], gain, dt=0)
    for b1, b0, a1, a0 in factors if gain else []:
        system = control.ss(-a0 / a1, 1.0, (b0 - b1 * a0 / a1) / a1, b1 / a1, dt=0) * system
    return system
