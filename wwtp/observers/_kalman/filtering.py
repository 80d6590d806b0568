"""Setting up a Kalman-type filter from its arguments, and labelling what it returns."""

import numpy as np
import pandas as pd

from wwtp._compiled.integrate import workspace
from wwtp._core import numeric
from wwtp._core.errors import warn
from wwtp._core.model import Model, check_model
from wwtp._core.names import Values
from wwtp._core.record import as_record
from wwtp._core.timeline import moment
from wwtp.observers._estimate import Estimate, assemble
from wwtp.observers._kalman.correction import Filter, outputs, packed, scratch
from wwtp.observers._kalman.identifiability import warn_if_confounded
from wwtp.observers._kalman.uncertainty import Uncertainty

_RTOL = 1e-8
_REMEDY = (
    "Start nearer the truth, or check the units of the data, the inputs and the noise levels. "
    "Bounds on the states keep an estimate where the equations hold."
)


class Filtering:
    """The checked arguments of one run, as the arrays that its kernel takes and fills."""

    def __init__(
        self,
        plant: Model,
        data: pd.DataFrame,
        initial: Values | None,
        uncertainty: Uncertainty,
        between: str,
        keep_covariance: bool,
    ) -> None:
        check_model(plant)
        if not isinstance(data, pd.DataFrame):
            as_record(plant, data, ())  # Raises the error that says why.
        sensors, self.r = uncertainty.of_sensors(plant, data.columns)
        self.plant = plant
        self.record = as_record(plant, data, sensors, between)
        self.x = numeric.state_vector(plant, initial)
        self.p, self.q = uncertainty.of_states(plant, "initial"), uncertainty.of_states(plant, "process")
        spread, noise, sensor_sd = (np.sqrt(np.diag(each)) for each in (self.p, self.q, self.r))
        # A state that starts at exactly zero takes its size from its noise, or from the finest in the run.
        given = np.concatenate([spread, noise, sensor_sd])
        finest = min(given[given > 0], default=1.0)
        doubt = np.select([spread > 0, noise > 0], [spread, noise], finest)
        self.system = numeric.system(plant, numeric.typical_sizes(plant, self.x, doubt), _RTOL, clip=True)
        self.parts = Filter(
            numeric.compiled(plant, jacobian=True).address,
            numeric.compiled(plant, sensors).address,
            numeric.compiled(plant, sensors, jacobian=True).address,
            packed(self.q),
            packed(self.r),
        )
        rows, n, m = len(data), len(self.x), len(sensors)
        self.work, self.space = workspace(n, len(plant.inputs)), scratch(n, m)
        self.out = outputs(rows, n, m, keep_covariance)
        warn_if_confounded(plant, self.record, self.x, spread)

    def _warn_of_round_off(self) -> None:
        """A reading that shrinks a variance 10¹² times leaves few digits in its covariances."""
        for k, name in enumerate(self.record.measured if len(self.x) > 1 else ()):
            ratio = np.fmax.reduce(self.out.innovation_sd[:, k]) / self.r[k, k] ** 0.5
            if ratio > 1e6:
                warn(
                    f"The forecast of {name} was {ratio:.0e} times less certain than its sensor, so "
                    "round-off may have spoilt the estimate. Lower initial_sd, or raise measurement_sd."
                )

    def result(self, method: str, status: int, time: float, loglik: float) -> Estimate:
        """The estimate, or the error for a kernel that returned a `Failure` at ``time``."""
        if status:
            when = moment(self.plant, self.record.index, time)
            raise numeric.diverged(self.plant, status, when, self.x, self.system, _REMEDY)
        out = self.out
        self._warn_of_round_off()
        return assemble(
            self.plant,
            self.record,
            method,
            out.states,
            out.innovations,
            sd=out.sd,
            innovation_sd=out.innovation_sd,
            nis=out.nis,
            loglik=loglik,
            covariance=out.covariance if len(out.covariance) else None,
        )
