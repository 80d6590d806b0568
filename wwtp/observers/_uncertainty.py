"""Converts a filter's standard deviations and covariance arguments into three validated matrices."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from wwtp._arrays import Array
from wwtp._core.errors import LARGEST_ROOT, WwtpError, at_most, non_negative, positive
from wwtp._core.model import Model, by_role
from wwtp._core.names import Values, by_name, name_of

Covariance: TypeAlias = pd.DataFrame | ArrayLike | None
# Matrices are checked as unitless correlations. Errors up to this size count as single-precision round-off.
_ROUND_OFF = 1e-6


class Covariances(NamedTuple):
    """P at the first row, Q and R."""

    initial: Array
    process: Array
    measurement: Array


class Uncertainty(NamedTuple):
    """The arguments of these names, as `ekf` describes them."""

    initial_sd: Values | None
    process_sd: Values | None
    measurement_sd: Values | None
    initial_covariance: Covariance = None
    process_covariance: Covariance = None
    measurement_covariance: Covariance = None

    def checked(self, plant: Model, columns: Iterable[Any] = ()) -> tuple[tuple[str, ...], Covariances]:
        """The sensors, and the matrices. The data's ``columns`` name the rows of a bare array of sensors."""
        sensors, r = self._of_sensors(plant, columns)
        return sensors, Covariances(self._of_states(plant, "initial"), self._of_states(plant, "process"), r)

    def _of_states(self, plant: Model, kind: str) -> Array:
        """The ``"initial"`` or ``"process"`` covariance, in the order of the plant's states."""
        sd = by_role(plant, getattr(self, f"{kind}_sd"), "state", f"{kind}_sd", non_negative)
        labels, block = _checked(getattr(self, f"{kind}_covariance"), kind, plant.states, sd)
        by_role(plant, dict.fromkeys(labels, 0), "state", f"{kind}_covariance")
        return _joined(plant.states, getattr(plant, f"{kind}_sd") | sd, labels, block)

    def _of_sensors(self, plant: Model, columns: Iterable[Any]) -> tuple[tuple[str, ...], Array]:
        if self.measurement_sd is None and self.measurement_covariance is None:
            raise WwtpError("Nothing is measured. Give measurement_sd or measurement_covariance.")
        known = [*plant.states, *plant.outputs]
        sd = by_name(self.measurement_sd, known, "state or output", "measurement_sd", positive)
        present = [name for name in map(name_of, columns) if name in known]
        labels, block = _checked(self.measurement_covariance, "measurement", present, sd)
        sensors = (
            *sd,
            *by_name(dict.fromkeys(labels, 0), known, "state or output", "measurement_covariance"),
        )
        return sensors, _joined(sensors, sd, labels, block)


def _joined(order: Sequence[str], sd: Values, labels: Sequence[str], block: Array) -> Array:
    for name, value in sd.items():
        at_most(value, f"A standard deviation of {name}", LARGEST_ROOT)
    matrix, at = np.diag([sd.get(name, 0.0) for name in order]) ** 2, [order.index(name) for name in labels]
    if at:
        matrix[np.ix_(at, at)] = block
    return matrix


def _checked(given: Covariance, kind: str, order: Sequence[str], sd: Values) -> tuple[Sequence[str], Array]:
    """The names of a covariance's rows, and its entries. A bare array is in the given ``order``."""
    what = f"{kind}_covariance"
    if given is None:
        return (), np.empty((0, 0))
    if isinstance(given, pd.DataFrame):
        order, columns = ([name_of(key) for key in axis] for axis in given.axes)
        if not sorted(order) == sorted(columns) == sorted(set(order)):
            raise WwtpError(
                f"{what} has the rows {order} but the columns {columns}. Give both the same names, each once."
            )
        given = given.iloc[:, [columns.index(name) for name in order]]
    try:
        matrix = np.array(given, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        raise WwtpError(f"{what} is not a matrix of numbers. Give a square array or DataFrame.") from None
    if matrix.shape != (len(order), len(order)):
        raise WwtpError(
            f"{what} has the shape {np.shape(given)}, but must be square, with a row for each of {[*order]}. "
            "For other names, give pandas.DataFrame(matrix, names, names)."
        )
    if both := [name for name in order if name in sd]:
        raise WwtpError(f"{both[0]!r} is in both {kind}_sd and {what}. Leave it out of {kind}_sd.")
    return order, _semidefinite(matrix, order, what, definite=kind == "measurement")


def _semidefinite(matrix: Array, labels: Sequence[str], what: str, *, definite: bool) -> Array:
    """The matrix, corrected for any round-off that makes it asymmetric or indefinite. Larger faults raise."""

    def refuse(faults: Any, fault: str, remedy: str) -> None:
        for i, j in np.argwhere(faults)[:1]:
            entries = (f"[{labels[a]}, {labels[b]}] = {matrix[a, b]:.7g}" for a in {i, j} for b in {i, j})
            raise WwtpError(f"{what} is not {fault}: {', '.join(entries)}. {remedy}")

    wanted = "positive definite" if definite else "positive semidefinite"
    refuse(~np.isfinite(matrix), "finite", "Give finite numbers, with 0 where there is no correlation.")
    variances = np.diag(matrix)
    refuse(np.diag(variances <= 0 if definite else variances < 0), wanted, "Give a variance above zero.")
    most = np.outer(np.sqrt(variances), np.sqrt(variances))
    refuse(np.abs(matrix - matrix.T) > _ROUND_OFF * most, "symmetric", "Make the two covariances equal.")
    refuse(np.abs(matrix) > (1 + _ROUND_OFF) * most, wanted, "Keep the correlation between -1 and 1.")
    matrix = (matrix + matrix.T) / 2
    values, vectors = np.linalg.eigh(matrix / np.where(most > 0, most, 1.0))
    lowest = values.min(initial=1.0)
    if lowest < (_ROUND_OFF**2 if definite else -_ROUND_OFF):
        mixed = ", ".join(np.array(labels)[np.abs(vectors[:, 0]) > 0.01])
        raise WwtpError(
            f"{what} is not {wanted}: a combination of {mixed} has the variance {lowest:.2g}, with each "
            "scaled to 1. Weaken the correlations between them, or raise their variances."
        )
    return matrix + np.diag(max(-lowest, 0.0) * variances)
