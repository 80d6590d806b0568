"""The result of every observer."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from wwtp._arrays import Array
from wwtp._core.model import Model
from wwtp._core.numeric import check_output_bounds
from wwtp._core.provenance import described
from wwtp._core.record import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Estimate:
    """An observer's estimates for a record. Every table has the same index as the data.

    An observer with no model of the noise has None for ``sd``, ``innovation_sd``, ``nis``,
    ``loglik`` and ``covariance``.

    Attributes
    ----------
    plant : Model
    method : str
        The observer's name.
    states : DataFrame
        The estimate at each row, with that row's readings included.
    readings : DataFrame
        The measurements that were used.
    innovations : DataFrame
        Each reading minus its prediction from the rows before; NaN where there was no reading.
    sd : DataFrame or None
        The standard deviation of each estimate.
    innovation_sd : DataFrame or None
        The standard deviation that the filter predicted for each innovation.
    nis : Series or None
        The normalised innovation squared (NIS) of each row, divided by the row's number of readings, so that
        its mean is 1 for a consistent filter. NaN for a row with no reading.
    loglik : float or None
        The log-likelihood of all readings.
    covariance : ndarray or None
        The covariance at each row, of shape (rows, states, states), if it was asked for.
    """

    plant: Model
    method: str
    states: pd.DataFrame
    readings: pd.DataFrame
    innovations: pd.DataFrame
    sd: pd.DataFrame | None = None
    innovation_sd: pd.DataFrame | None = None
    nis: pd.Series | None = None
    loglik: float | None = None
    covariance: Array | None = None
    _provenance: Any = ()

    @property
    def provenance(self) -> list[dict[str, Any]]:
        """What was understood of the data, as in the ``attrs`` of `~wwtp.tables.read_record`'s result."""
        return list(self._provenance) or [described(None, [self.states.index], self.plant.time_unit or "")]

    def plot(self, truth: pd.DataFrame | None = None, *, show: Iterable[str] | None = None) -> "Figure":
        """Plot the states in ``show`` (by default all) with 95 % bands, readings and any true values."""
        from wwtp._core.drawing import trajectories

        estimates = {self.method: self.states}
        return trajectories(self.plant, truth, estimates, show=show, sd=self.sd, readings=self.readings)

    def __repr__(self) -> str:
        return (
            f"Estimate({self.method}: {len(self.states)} rows, states {list(self.states)}, "
            f"from {list(self.readings)})"
        )


@functools.lru_cache(maxsize=64)
def _labels(names: tuple[str, ...]) -> pd.Index:
    """Cached, because making an index of strings takes as long as filtering a hundred rows."""
    return pd.Index(names)


def assemble(
    plant: Model, record: Record, method: str, states: Array, innovations: Array, **more: Any
) -> Estimate:
    """Label an observer's arrays, without copying them. ``more`` are other attributes of `Estimate`."""
    check_output_bounds(plant, record.index, states, record.inputs)
    fields: dict[str, Any] = dict(more, states=states, readings=record.readings, innovations=innovations)
    state_names, sensor_names = _labels(plant.states).view(), _labels(record.measured).view()
    for name in fields.keys() & {"states", "sd", "readings", "innovations", "innovation_sd"}:
        columns = state_names if name in ("states", "sd") else sensor_names
        fields[name] = pd.DataFrame(fields[name], record.index, columns, copy=False)
    if "nis" in fields:
        fields["nis"] = pd.Series(fields["nis"], record.index, name="nis", copy=False)
    return Estimate(
        plant=plant,
        method=method,
        **without_rows(fields, record.index, record.added),
        _provenance=record.provenance,
    )


def without_rows(fields: dict[str, Any], index: pd.Index, times: Any) -> dict[str, Any]:
    """The parts of a result, without the rows at ``times``."""
    if not len(times):
        return fields
    kept = ~index.isin(times)
    return {name: each[kept] if hasattr(each, "shape") else each for name, each in fields.items()}
