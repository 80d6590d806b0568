"""The continuous-discrete extended Kalman filter."""

import pandas as pd

from wwtp._compiled.integrate import REACHED, load_span
from wwtp._compiled.kernel import Array, kernel
from wwtp._compiled.steppers import System, Workspace
from wwtp._compiled.views import view
from wwtp._core.model import Model
from wwtp._core.names import Values
from wwtp.observers._estimate import Estimate
from wwtp.observers._kalman.correction import Filter, Outputs, Scratch, correct
from wwtp.observers._kalman.filtering import Filtering
from wwtp.observers._kalman.prediction import predict
from wwtp.observers._kalman.uncertainty import Covariance, Uncertainty


def ekf(
    plant: Model,
    data: pd.DataFrame,
    *,
    measurement_sd: Values | None = None,
    initial: Values | None = None,
    initial_sd: Values | None = None,
    process_sd: Values | None = None,
    initial_covariance: Covariance = None,
    process_covariance: Covariance = None,
    measurement_covariance: Covariance = None,
    between: str = "hold",
    keep_covariance: bool = False,
) -> Estimate:
    """Estimate the states with the extended Kalman filter.

    Between rows it integrates the model and the covariance, in substeps of its own choosing. At
    each row it takes in whichever readings are there. Estimates are clipped to the model's bounds.

    Parameters
    ----------
    plant : Model
    data : DataFrame
        Indexed by time, evenly or not, with columns named after inputs and measured quantities.
        NaN means "not measured then". An input with no column takes its default.
    measurement_sd : mapping, optional
        Each measured state or output, and the standard deviation of one reading.
    initial, initial_sd : mapping, optional
        The prior at the first row. States left out take the model's defaults.
    process_sd : mapping, optional
        White noise on the rates, per square root of the time unit. States left out take the
        model's default, which is zero unless it declares one.
    initial_covariance, process_covariance, measurement_covariance : DataFrame or array_like, optional
        Covariance matrices, for errors that are correlated. A DataFrame has the same names on its
        rows and columns, in any order. Those it leaves out are independent, and may be given
        deviations; no name may have both. An array covers all of ``plant.states``, in that order,
        or for the sensors each column of ``data`` that is a state or output, in the data's order.
        Each must be symmetric and positive semidefinite, and the sensors' positive definite.
        ``process_covariance`` is a density, per time unit. filterpy's Q is the noise of one step h:
        give Q / h, if h is short beside the plant's time constants.
    between : {"hold", "linear"}
        What an input does between its values.
    keep_covariance : bool
        Keep the whole covariance of every row, not only the deviations.

    Returns
    -------
    Estimate

    Raises
    ------
    DivergenceError
        If the estimate or its covariance blows up. The message says when.
    """
    uncertainty = Uncertainty(
        initial_sd, process_sd, measurement_sd, initial_covariance, process_covariance, measurement_covariance
    )
    run = Filtering(plant, data, initial, uncertainty, between, keep_covariance)
    record = run.record
    rows = record.times, record.inputs, record.readings, record.linear
    return run.result(
        "EKF", *filter_rows(run.system, run.work, run.parts, run.space, run.x, run.p, *rows, run.out)
    )


@kernel
def filter_rows(
    system: System,
    work: Workspace,
    parts: Filter,
    space: Scratch,
    x: Array,
    p: Array,
    times: Array,
    inputs: Array,
    readings: Array,
    linear: bool,
    out: Outputs,
) -> tuple[int, float, float]:
    system, work, parts, space, x, p, out = view((system, work, parts, space, x, p, out))
    times, inputs, readings = view((times, inputs, readings))
    loglik = 0.0
    for row in range(len(times)):
        if row:
            status = predict(
                system, work, parts, space, x, p, load_span(work, times, inputs, row, linear), False
            )
            if status:
                return status, times[row - 1] + work.memory[REACHED], loglik
        status, gained = correct(system, parts, space, x, p, inputs[row], readings[row], out, row)
        if status:
            return status, times[row], loglik
        loglik += gained
    return 0, 0.0, loglik
