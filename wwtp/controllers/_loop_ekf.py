"""The extended Kalman filter as an observer inside a closed loop."""

from dataclasses import KW_ONLY, dataclass

import numpy as np
import pandas as pd

from wwtp._compiled.kernel import Array
from wwtp._model import Model, Values, names
from wwtp.observers._ekf import _filter
from wwtp.observers._filtering import Filtering


@dataclass(frozen=True, eq=False)
class LoopEKF:
    """Asks `closed_loop` to give the controller an extended Kalman filter's estimates.

    Parameters
    ----------
    plant : Model
        The filter's model, which need not be the true plant. It is told the commands and the other
        inputs, but not the disturbances.
    measurement_sd, initial, initial_sd, process_sd : mapping
        As for `wwtp.observers.ekf`. The noise that the sensors really have is set in `closed_loop`.
    """

    plant: Model
    _: KW_ONLY
    measurement_sd: Values
    initial: Values | None = None
    initial_sd: Values | None = None
    process_sd: Values | None = None


class RunningEKF:
    """The filter of one run, fed a sample at a time."""

    def __init__(self, spec: LoopEKF) -> None:
        blank = pd.DataFrame(np.nan, index=[0.0, 1.0], columns=list(names(spec.measurement_sd)))
        priors = spec.initial, spec.initial_sd, spec.process_sd
        self._run = Filtering(spec.plant, blank, *priors, spec.measurement_sd, "hold", False)
        self.inputs, self._readings = self._run.record.inputs[0], self._run.record.readings

    def update(self, times: Array, readings: Array) -> Array:
        """Predict across ``times`` (one time, or two) with ``inputs`` held, and take in the readings."""
        run, rows = self._run, slice(2 - len(times), 2)
        self._readings[1], run.record.inputs[1] = readings, self.inputs
        data = times, run.record.inputs[rows], self._readings[rows], False
        status, time, _ = _filter(run.system, run.work, run.parts, run.space, run.x, run.p, *data, run.out)
        if status:
            run.result("EKF", status, time, 0.0)
        return run.x
