"""From a finished run to its `Result`."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from wwtp._core import numeric
from wwtp._core.errors import counted, warn
from wwtp.observers._estimate import without_rows
from wwtp.softsensor._finished import Finished
from wwtp.softsensor._reference import Reference
from wwtp.softsensor._result import Result
from wwtp.softsensor._screening import Rows
from wwtp.softsensor._tuning.tuning import Tuned
from wwtp.softsensor._verdict.forecasts import OUTLIER, STUCK, USED
from wwtp.softsensor._verdict.judgement import judged


def report(
    run: Finished,
    rows: Rows,
    first: int,
    tuned: Tuned,
    notes: list[str],
    references: Mapping[str, Reference],
    split: int = 0,
) -> Result:
    """The result for the rows from ``first`` on. The ``references`` are scored from the row ``split`` on."""
    estimate, index = run.estimate, rows.index[first:]
    tables = {
        name: table.iloc[first:].set_axis(index)
        for name, table in vars(estimate).items()
        if isinstance(table, pd.DataFrame | pd.Series)
    }
    sensors, new = list(run.settings.measurement_sd), slice(rows.start + first, None)
    tables["readings"] = readings = rows.table[sensors].iloc[new]
    flags = {}
    for k, name in enumerate(sensors):
        outlying = False if run.weights is None else run.weights[first:, k] < 1
        cases = [readings[name].isna(), rows.stuck[name].iloc[new], outlying]
        flags[name] = pd.Categorical.from_codes(np.select(cases, [-1, 2, 1]), [USED, OUTLIER, STUCK])
    tables["flags"] = pd.DataFrame(flags, index=index)
    tables["outputs"], tables["outputs_sd"] = _outputs(run, first, index)
    return Result(
        plant=estimate.plant,
        method=estimate.method,
        loglik=estimate.loglik,
        **without_rows(tables, index, rows.added),
        _provenance=rows.provenance,
        verdict=judged(run, tables, rows, tuned, notes, references, split),
        settings=run.settings,
        end_state=run.end_state,
    )


def _outputs(run: Finished, first: int, index: pd.Index) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The outputs and their standard deviations. Values that are not finite become NaN, with a warning."""
    plant, states = run.estimate.plant, run.estimate.states.to_numpy()
    values, sds = np.empty((len(index), 0)), {name: sd[first:] for name, sd in run.outputs_sd.items()}
    if plant.outputs:
        function, parameters = numeric.compiled(plant, plant.outputs), numeric.parameter_vector(plant)
        values = numeric.along(function, states[first:], run.inputs[first:], parameters)
    for name, column in zip(plant.outputs, values.T, strict=True):
        sd, no_value = sds.get(name, np.zeros(len(index))), ~np.isfinite(column)
        no_gradient = ~np.isfinite(sd) & ~no_value
        column[no_value] = sd[no_value | no_gradient] = np.nan
        for empty, what in ((no_value, "value"), (no_gradient, "gradient, and so no standard deviation,")):
            if empty.any():
                warn(
                    f"The output {name} has no finite {what} in {counted(empty.sum(), 'row')}, first at "
                    f"{index[empty.argmax()]}, so the result is NaN there. Look for a division by zero, or a "
                    "root or logarithm of zero or less. Bounds on the states can prevent these."
                )
    outputs = pd.DataFrame(values, index, list(plant.outputs), copy=False)
    return outputs, pd.DataFrame(sds, index, copy=False)
