"""The extended Kalman filter as an observer inside a closed loop."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import numpy as np
import pandas as pd

from wwtp._compiled.kernel import Array
from wwtp._core.errors import WwtpError, one_of
from wwtp._core.model import Model
from wwtp._core.names import Values
from wwtp.controllers._loop.loop_kernel import Signals
from wwtp.controllers._loop.wiring import ESTIMATE, Wiring
from wwtp.observers._kalman.ekf import filter_rows
from wwtp.observers._kalman.filtering import Filtering
from wwtp.observers._kalman.uncertainty import Covariance, Uncertainty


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
    initial_covariance, process_covariance, measurement_covariance : DataFrame or array_like
        Likewise. There are no data to name the sensors, so theirs must be a DataFrame.
    """

    plant: Model
    _: KW_ONLY
    measurement_sd: Values | None = None
    initial: Values | None = None
    initial_sd: Values | None = None
    process_sd: Values | None = None
    initial_covariance: Covariance = None
    process_covariance: Covariance = None
    measurement_covariance: Covariance = None

    @property
    def _uncertainty(self) -> Uncertainty:
        return Uncertainty(*(getattr(self, name) for name in Uncertainty._fields))


def sensors_of(spec: LoopEKF, plant: Model) -> list[str]:
    """What the filter reads from the true ``plant``, once the two are known to fit together."""
    named = spec.measurement_sd if spec.measurement_covariance is None else spec.measurement_covariance
    if not (isinstance(spec.plant, Model) and hasattr(named, "items")):
        raise WwtpError(
            "The LoopEKF is incomplete. Give LoopEKF(model, measurement_sd={sensor: deviation}), "
            "or measurement_covariance=pandas.DataFrame(matrix, sensors, sensors)."
        )
    if moving := spec.plant.inputs.keys() & {*plant.states, *plant.outputs}:
        raise WwtpError(
            f"{min(moving)!r} is an input of the filter's model but not of the plant, so the filter would "
            "not see it move. Give the filter a model in which it is a state, and measure it."
        )
    sensors, _ = spec._uncertainty.of_sensors(spec.plant, ())
    return [one_of(name, [*plant.states, *plant.outputs], "sensor") for name in sensors]


class RunningEKF:
    """The filter of one run. It filters a record of two rows, the last sample and this one, over and over."""

    def __init__(self, spec: LoopEKF, plant: Model, wiring: Wiring) -> None:
        sensors = sensors_of(spec, plant)
        blank = pd.DataFrame(np.nan, index=[0.0, 1.0], columns=sensors)
        self._run = Filtering(spec.plant, blank, spec.initial, spec._uncertainty, "hold", False)
        self._sensors = [wiring.sensors.index(name) for name in sensors]
        self._estimates = [wiring.slots["filter", ESTIMATE.format(name)] for name in spec.plant.states]
        told = [name for name in spec.plant.inputs if name in plant.inputs and name != spec.plant.time]
        self._told = [list(spec.plant.inputs).index(name) for name in told]
        self._columns = [wiring.columns.index(name) for name in told]
        self._driven = np.isin(told, wiring.driven)
        self._clock = None if plant.time is None else wiring.columns.index(plant.time)

    def run(
        self, turns: Callable[[int, int], tuple[int, float]], times: Array, now: Signals
    ) -> tuple[int, float]:
        """Filter between the loop's ``turns``, which are those of `run_samples`."""
        for turn in range(len(times)):
            status, time = turns(turn, turn + 1)
            if status:
                return status, time
            self._update(times, turn, now)
        return turns(len(times), len(times) + 1)

    def _update(self, times: Array, turn: int, now: Signals) -> None:
        run, inputs, readings = self._run, self._run.record.inputs, self._run.record.readings
        present = now.plant[self._columns]
        held = now.trace[turn - 1, self._columns] if turn else present
        # The sensors are read before the actuators move, but after the other inputs have.
        inputs[0, self._told], inputs[1, self._told] = held, np.where(self._driven, held, present)
        readings[1] = now.bus[0, self._sensors]
        if run.system.time >= 0:
            clock = times[turn] if self._clock is None else now.plant[self._clock]
            inputs[:, run.system.time] = clock - (times[turn] - times[turn - 1]), clock
        first = 0 if turn else 1
        data = times[turn - 1 + first : turn + 1], inputs[first:], readings[first:], False
        status, time, _ = filter_rows(
            run.system, run.work, run.parts, run.space, run.x, run.p, *data, run.out
        )
        if status:
            run.result("EKF", status, time, 0.0)  # Raises the error that says why.
        now.bus[0, self._estimates] = run.x
