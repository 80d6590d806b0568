"""Step 2: the record made ready, and a value for every setting that was not given."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from wwtp._core.errors import WwtpError, one_of, warn
from wwtp._core.timeline import clock, clock_changes, in_model_time, with_rows_at
from wwtp.softsensor._defaults import check_tables, completed
from wwtp.softsensor._reference import Reference, checked, placed, reference_table
from wwtp.softsensor._request import Request
from wwtp.softsensor._screening import Screened, cleaned, usable_columns
from wwtp.softsensor._stored.resume import joined
from wwtp.softsensor._stored.settings import CompleteSettings, was_saved
from wwtp.softsensor._stored.state import earlier_runs
from wwtp.softsensor._tuning.hyperparameters import Hyperparameter, open_hyperparameters, window
from wwtp.tables._spells import averaged


@dataclass(frozen=True)
class Resolved:
    """Everything that tuning and the run start from.

    Attributes
    ----------
    free : list of Hyperparameter
        The values in ``settings`` that tuning may change.
    early_rows : int
        How many rows may be tuned on. The references are scored on the later rows.
    first : int
        The first row to report. In a resumed run, the rows before it have been reported already.
    left_out : dict
        For each column, how many values the settings left out.
    """

    rows: Screened
    settings: CompleteSettings
    references: dict[str, Reference]
    left_out: dict[str, int]
    free: list[Hyperparameter]
    early_rows: int = 0
    first: int = 0
    notes: tuple[str, ...] = ()


def resolve(request: Request, data: pd.DataFrame, reference: Any) -> Resolved:
    plant, given = request.plant, request.given
    table = usable_columns(plant, data, earlier=earlier_runs(request.resume))
    withheld = reference_table(plant, reference, table.index)
    table, left_out = cleaned(plant, table, given)
    withheld, more = cleaned(plant, withheld, given, spared=table.columns)
    left_out |= more
    for name in dict.fromkeys([*given.leave_out, *given.ceiling]):
        one_of(name, [*plant.inputs, *plant.states, *plant.outputs], "quantity in leave_out or ceiling")
        count, column = left_out.get(name), (table if name in table else withheld).get(name)
        if not was_saved(given) and (count is None or (name in given.leave_out and not count)):
            warn(f"No value of {name} is left out. Check that it has a column, and the times of its spells.")
        if count and not (request.resume or column.count()):
            raise WwtpError(f"The settings leave out all values of {name}. Check its spells and its ceiling.")
    if request.resume is None:
        return _new_run(request, table, withheld, left_out)
    check_tables(plant, given, given.measurement_sd)
    rows, first, notes = joined(plant, request.resume, table)
    references = checked(placed(plant, withheld, rows.table.iloc[rows.start + first :]), 0, rows.index)
    return Resolved(rows, CompleteSettings(**vars(given)), references, left_out, [], 0, first, tuple(notes))


def _new_run(
    request: Request, table: pd.DataFrame, withheld: pd.DataFrame, left_out: dict[str, int]
) -> Resolved:
    plant, provenance = request.plant, table.attrs.pop("provenance", ())
    if request.given.average is not None:
        table = averaged(table, request.given.average, plant.time_unit)
    added = clock_changes(plant, table.index)
    table = with_rows_at(table, added)
    if plant.time is not None:  # As a column, the clock is kept in the saved state.
        logged = table[plant.time].to_numpy() if plant.time in table else None
        times = in_model_time(plant, table.index)
        table[plant.time] = clock(plant, table.index, table.index[0], times, logged)
    references = placed(plant, withheld, table)
    count = window(plant, table.index, request.tune_until, references if request.tunes else {})
    start = completed(plant, table, request.given, count, request.tunes and bool(references))
    table = table.reindex(columns=[*(name for name in plant.inputs if name in table), *start.measurement_sd])
    rows = Screened(plant, table, start.stuck_after, table.index[0], added=added, provenance=provenance)
    free = open_hyperparameters(request, start, table.iloc[:count].count()) if request.tunes else []
    chooses_between = request.tunes and request.given.between is None
    early = count if free or chooses_between or request.tune_until is not None else 0
    return Resolved(rows, start, checked(references, early, rows.index), left_out, free, early)
