"""From a finished run to its `Result`."""

import dataclasses
from dataclasses import dataclass

import numpy as np
import pandas as pd

from wwtp._compiled.kernel import Array
from wwtp._core import numeric
from wwtp._core.errors import warn
from wwtp.observers._estimate import Estimate
from wwtp.observers._methods import method_named
from wwtp.softsensor._result import Result
from wwtp.softsensor._screening import Rows, counted
from wwtp.softsensor._stored.settings import Settings
from wwtp.softsensor._stored.state import State
from wwtp.softsensor._tuning.tuning import Tuned
from wwtp.softsensor._verdict.forecasts import FEWEST_READINGS, OUTLIER, STUCK, USED, doubts, figure, score
from wwtp.softsensor._verdict.notes import on_ensemble, on_flags, on_inputs
from wwtp.softsensor._verdict.verdict import Verdict

_OFTEN = 0.25
_FAR = 10


@dataclass(frozen=True)
class Finished:
    """A run over all of its `Rows`. The parts after ``inputs`` are there if the observer supports them."""

    estimate: Estimate
    settings: Settings
    inputs: Array
    weights: Array | None = None
    outputs_sd: dict[str, Array] = dataclasses.field(default_factory=dict)
    seen: pd.Series | None = None
    end_state: State | None = None


def report(run: Finished, rows: Rows, first: int, tuned: Tuned, notes: list[str]) -> Result:
    """The result for the rows from ``first`` on."""
    estimate, plant, index = run.estimate, run.estimate.plant, rows.index[first:]
    tables = {
        name: table.iloc[first:].set_axis(index)
        for name, table in vars(estimate).items()
        if isinstance(table, pd.DataFrame | pd.Series)
    }
    sensors, new = list(run.settings.measurement_sd), slice(rows.start + first, None)
    tables["readings"] = readings = rows.table[sensors].iloc[new]
    flags, scores = {}, {}
    for k, name in enumerate(sensors):
        outlying = False if run.weights is None else run.weights[first:, k] < 1
        cases = [readings[name].isna(), rows.stuck[name].iloc[new], outlying]
        flags[name] = pd.Categorical.from_codes(np.select(cases, [-1, 2, 1]), [USED, OUTLIER, STUCK])
        values = rows.table[name]
        changes = (values - values.ffill().shift()).to_numpy()[new]
        sd = tables["innovation_sd"][name].to_numpy() if "innovation_sd" in tables else None
        errors = tables["innovations"][name].to_numpy()
        scores[name] = score(
            readings[name].to_numpy(), errors, sd, changes, pd.Series(flags[name]), tuned.rows
        )
    flagged = pd.DataFrame(flags, index=index)
    sensors_table = pd.DataFrame.from_dict(scores, orient="index")
    opening = f"{estimate.method} over {counted(len(index), 'row')}, from {index[0]} to {index[-1]}."
    about_inputs, assumed = on_inputs(plant, rows, run.settings.between)
    notes = [opening, *about_inputs, *notes, *on_ensemble(run.end_state), *on_flags(flagged)]
    outputs, outputs_sd = _outputs(run, first, index)
    trusts_kinetics = getattr(method_named(run.settings.observer), "trusts_kinetics", True)
    return Result(
        plant=plant,
        method=estimate.method,
        loglik=estimate.loglik,
        **tables,
        verdict=Verdict(
            sensors=sensors_table,
            doubts=(
                *([] if rows.repeats else _implausible(run.settings, readings)),
                *_doubts(run, sensors_table, flagged, tables["states"], trusts_kinetics),
            ),
            assumed=(*assumed, *tuned.undetermined),
            seen=run.seen,
            notes=tuple(notes),
            _units=plant.units,
            _trusts_kinetics=trusts_kinetics,
        ),
        settings=run.settings,
        end_state=run.end_state,
        flags=flagged,
        outputs=outputs,
        outputs_sd=outputs_sd,
    )


def _implausible(settings: Settings, readings: pd.DataFrame) -> list[str]:
    """Faults that good forecasts can hide, since a filter follows any smooth column."""
    found = []
    for name in map(str, readings):
        values = readings[name].dropna().to_numpy()
        if len(values) < FEWEST_READINGS:
            continue
        if values.min() == values.max():
            found.append(f"the sensor of {name} is stuck at {figure(values[0])} throughout")
        start, level = settings.initial.get(name), float(np.median(values[:FEWEST_READINGS]))
        if start and abs(level) > _FAR * max(abs(start), settings.initial_sd[name]):
            found.append(
                f"{name} starts near {figure(level)}, where the model expects {figure(start)} "
                "(if that is right, give it as the initial value)"
            )
    return found


def _doubts(
    run: Finished, scores: pd.DataFrame, flags: pd.DataFrame, states: pd.DataFrame, trusts_kinetics: bool
) -> tuple[str, ...]:
    # Without kinetics, a sensor that stands in for them is forecast by its last value, on purpose.
    tested = scores if trusts_kinetics else scores[(scores["ratio"] - 1).abs() > 1e-6]
    found = [doubt for name, row in tested.iterrows() for doubt in doubts(str(name), row)]
    for name, limit in run.settings.stuck_after.items():
        # With a limit of one, the repeats are a laboratory's last result copied down.
        if limit > 1 and scores.loc[name, "stuck"] and flags[name].dropna().iloc[-1] == STUCK:
            found.append(f"the sensor of {name} is stuck at the end of the record")
    for name, ends in run.estimate.plant.bounds.items():
        if name in states and name not in flags and states[name].isin(ends).mean() > _OFTEN:
            found.append(f"the estimate of {name} is often held at its bound")
    if (scores["scored"] < FEWEST_READINGS).all():
        found.append("there are too few readings to check the forecasts")
    return tuple(found)


def _outputs(run: Finished, first: int, index: pd.Index) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The outputs and their deviations. What is not finite is left empty, with a warning."""
    plant, states = run.estimate.plant, run.estimate.states.to_numpy()
    values, deviations = np.empty((len(index), 0)), {name: sd[first:] for name, sd in run.outputs_sd.items()}
    if plant.outputs:
        function, parameters = numeric.compiled(plant, plant.outputs), numeric.parameter_vector(plant)
        values = numeric.along(function, states[first:], run.inputs[first:], parameters)
    for name, column in zip(plant.outputs, values.T, strict=True):
        sd, no_value = deviations.get(name, np.zeros(len(index))), ~np.isfinite(column)
        no_gradient = ~np.isfinite(sd) & ~no_value
        column[no_value] = sd[no_value | no_gradient] = np.nan
        for empty, what in ((no_value, "value"), (no_gradient, "slope, and so no deviation,")):
            if empty.any():
                warn(
                    f"The output {name} has no finite {what} in {counted(empty.sum(), 'row')}, first at "
                    f"{index[empty.argmax()]}, and NaN stands there. Look for a division by zero, or a root "
                    "or logarithm of zero or less. Bounds on the states keep an estimate clear of these."
                )
    outputs = pd.DataFrame(values, index, list(plant.outputs), copy=False)
    return outputs, pd.DataFrame(deviations, index, copy=False)
