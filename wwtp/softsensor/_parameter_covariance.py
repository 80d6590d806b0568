"""The covariance of the parameters, which the settings hold as standard deviations and correlations."""

import dataclasses
from collections.abc import Collection, Sequence

import numpy as np

from wwtp._arrays import Array
from wwtp._core.errors import WwtpError, one_of
from wwtp.softsensor._stored.settings import AnySettings, Settings

# Stored correlations are rounded, so a nearly singular matrix needs this much on its diagonal.
_ROUND_OFF = 1e-7


def parameters_with_sd(settings: Settings) -> list[str]:
    return [name for name, sd in settings.parameter_sd.items() if sd]


def cholesky_factor(settings: Settings, order: Sequence[str]) -> Array:
    """The lower triangular L with L Lᵀ the covariance of these parameters."""
    correlation = np.eye(len(order)) * (1 + _ROUND_OFF)
    for name, row in settings.correlation.items():
        for other, value in row.items():
            for each in name, other:
                one_of(each, settings.parameter_sd, "parameter with a parameter_sd, in correlation")
            if name in order and other in order and name != other:
                i, j = order.index(name), order.index(other)
                correlation[i, j] = correlation[j, i] = value
    try:
        factor = np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        raise WwtpError(
            "The parameters' correlations contradict each other. Weaken or delete them, or retune."
        ) from None
    return np.array([settings.parameter_sd[name] for name in order]).reshape(-1, 1) * factor


def with_covariance(settings: AnySettings, order: Sequence[str], covariance: Array) -> AnySettings:
    """The settings in which only these parameters are uncertain."""
    sd = np.sqrt(np.maximum(np.diag(covariance), 0))
    kept = [i for i in range(len(sd)) if sd[i]]
    # Many digits, because the effects of two parameters can all but cancel.
    correlation = {
        order[i]: {order[j]: round(float(covariance[i, j] / sd[i] / sd[j]), 9) for j in kept if j < i}
        for i in kept
    }
    correlation = {name: {k: v for k, v in row.items() if v} for name, row in correlation.items()}
    return dataclasses.replace(
        settings,
        parameter_sd={order[i]: float(f"{sd[i]:.6g}") for i in kept},
        correlation={name: row for name, row in correlation.items() if row},
    )


def pinned(settings: Settings, known: Collection[str]) -> Settings:
    """The settings once these parameters are known exactly: the others' covariance is conditioned on them."""
    first = [name for name in parameters_with_sd(settings) if name in known]
    if not first:
        return settings
    rest = [name for name in parameters_with_sd(settings) if name not in known]
    factor = cholesky_factor(settings, first + rest)[len(first) :, len(first) :]
    return with_covariance(settings, rest, factor @ factor.T)
