"""Saying what is wrong with the end point of a search."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from wwtp._core.errors import warn
from wwtp.identify._coefficients import correlations
from wwtp.identify._nonlinear.search import Solution
from wwtp.identify._observations import Array, listing


def warned(notes: Iterable[str]) -> tuple[str, ...]:
    """The notes, once each has been given as a warning."""
    for note in (kept := tuple(notes)):
        warn(note)
    return kept


def doubts(solution: Solution, names: Sequence[str], variance: float, typical: Array) -> Iterator[str]:
    """A message for each reason not to trust the solution. ``typical`` sizes say what error is large."""
    named = np.array(names, dtype=object)
    if not solution.converged:
        yield (
            f"The fit stalled before it reached a minimum in {listing(names)}, so these values are not the "
            "least-squares ones. Try other starting values, bounds, or a simpler model."
        )
    for name in named[solution.idle]:
        yield (
            f"The fit ended where {name!r} has no effect on the model, so the data cannot determine it. "
            "Fix its value, start elsewhere, or record data in which it matters."
        )
    if (tied := solution.undetermined & ~solution.idle).any():
        yield (
            f"The data cannot determine {listing(named[tied])} separately: a change in one is undone by "
            "the others. Fix one of them at a known value."
        )
    for name, value in zip(named[solution.on_bound], solution.values[solution.on_bound], strict=True):
        yield (
            f"{name!r} ended on its bound, {value:.4g}, so its standard error is only a rough guide. "
            "The data ask for a value beyond it: check the bound and the model."
        )
    covariance = solution.covariance(variance)
    errors = np.where(solution.undetermined, 0.0, np.sqrt(np.diag(covariance)))
    # A coefficient whose true value is zero always has a large relative error, so it takes two.
    loose = errors > np.maximum(np.abs(solution.values) / 4, 1e-6 * typical)
    linked = (np.abs(correlations(covariance)) > 0.95) & ~np.eye(len(names), dtype=bool)
    tangled = (linked & loose & loose[:, None]).any(axis=0)
    if tangled.any():
        yield (
            f"The data can hardly separate {listing(named[tangled])}: their errors are large and strongly "
            "correlated. Fix one of them, or record data over a wider range."
        )
    if (vague := ~tangled & (errors > 10 * np.maximum(np.abs(solution.values), typical))).any():
        yield (
            f"The data can hardly determine {listing(named[vague])}: the standard error is over ten times "
            "the value. Fix it, or record data in which it matters."
        )


def serial_correlation(residuals: Array, observed: Array, name: str) -> tuple[str, ...]:
    """A note if the residuals of a record in time are far from independent."""
    power = residuals @ residuals
    if power <= 1e-12 * (observed @ observed):
        return ()
    correlation = residuals[1:] @ residuals[:-1] / power
    if correlation < max(0.5, 2 / np.sqrt(len(residuals))):
        return ()
    return (
        f"Neighbouring residuals of {name!r} are correlated ({correlation:.2f}), "
        "so the standard errors are too small.",
    )
