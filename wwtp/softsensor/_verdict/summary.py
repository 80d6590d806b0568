"""The opening of the verdict: each unmeasured quantity's value and status, and what to do next."""

import math
from collections.abc import Collection, Sequence
from typing import Any

import pandas as pd

from wwtp.softsensor._defaults import sampled_sensors
from wwtp.softsensor._observer_run import ObserverRun
from wwtp.softsensor._verdict.levels import fitted_parameters
from wwtp.softsensor._verdict.wording import Finding, figure

CHECKED, DETERMINED, PATTERN = "checked", "determined", "pattern only"
_IN_WORDS = {
    CHECKED: "checked against a reference",
    DETERMINED: "determined by the record, under the model's assumptions",
    PATTERN: "only its pattern is known, and not its level",
}
# A large plant has too many quantities for a summary. The table `Verdict.quantities` has them all.
MOST_LISTED = 6
# A band wider than this fraction of the value spans a factor of 3.
_ROUGH = 0.5


def hidden_quantities(run: ObserverRun, calibrated: Collection[str]) -> list[str]:
    """The ``calibrated`` quantities, and the targets that no probe reads. If that is none, all targets."""
    plant, readings = run.estimate.plant, run.estimate.readings
    probed = set(readings) - {*sampled_sensors(readings), *run.settings.widening}
    targets = plant.targets or plant.states
    hidden = [name for name in targets if name not in probed]
    return list(dict.fromkeys([*calibrated, *hidden] or targets))


def quantities(run: ObserverRun, statuses: dict[str, str], has_warnings: bool) -> pd.DataFrame:
    """`Verdict.quantities`."""
    rows = {}
    for name, status in statuses.items():
        values, sd = run.column(name)
        band, unit = math.nan if sd is None else 1.96 * sd.iloc[-1], run.estimate.plant.units.get(name, "")
        rows[name] = values.iloc[-1], band, unit, status, status != PATTERN and not has_warnings
    return pd.DataFrame(list(rows.values()), list(rows), ["value", "band", "unit", "status", "reliable"])


def next_step(run: ObserverRun, table: pd.DataFrame, found: Sequence[Finding], assumed: Sequence[str]) -> str:
    """The remedy for the first warning or, if there is none, the most useful further check."""
    if found:
        return found[0].remedy
    if (table["status"] == CHECKED).any():
        return "save the settings, and repeat the check in another season"
    if assumed:
        return f"check the assumed values of {', '.join(assumed[:MOST_LISTED])}"
    plant, first = run.estimate.plant, table.index[0]
    if run.effects and (sd := run.column(first)[1]) is not None:
        parts = run.effects.variance[first].drop(fitted_parameters(plant, run.settings))
        if parts.max() > sd.median() ** 2 / 2:
            return (
                f"find out {parts.idxmax()}, set it and retune, since it causes most of the band of {first}"
            )
    if first in run.settings.widening:
        return f"keep sampling {first}, since good forecasts of the probes do not prove it right"
    return f"check {first} against a reference, since good forecasts do not prove it right"


def summary(
    table: pd.DataFrame, time: str, found: Sequence[Finding], only_levels: bool, step: str
) -> list[str]:
    """The lines of `Verdict.summary`. If ``only_levels``, no warning casts doubt on a pattern."""
    listed = table.sort_values("reliable", ascending=False, kind="stable").iloc[:MOST_LISTED]
    is_rough = table["band"] > _ROUGH * table["value"].abs()
    if found and not only_levels:
        advice = "do not rely on these estimates yet"
    elif (is_rough & (table["status"] == DETERMINED)).all():
        advice = "rely on these as a rough guide only"
    elif table["reliable"].all():
        advice = "rely on these estimates" + " if the model holds" * (DETERMINED in set(table["status"]))
    elif table["reliable"].any():
        advice = f"rely on the level of {', '.join(listed.index[listed['reliable']])} only"
    else:
        advice = "rely on the pattern, but not on the level"
    lines = [f"Verdict at {time}{' (95 % bands)' * bool(table['band'].count())}: {advice}."]
    lines += [f"{name} = {_with_band(row)}: {_IN_WORDS[row.status]}." for name, row in listed.iterrows()]
    if len(table) > len(listed):
        lines.append(f"The JSON output and the report give the other {len(table) - len(listed)} quantities.")
    if reasons := [each.text for i, each in enumerate(found) if i == 0 or each.names_a_better_baseline]:
        count = sum(each.is_warning for each in found)
        more = f" There are {count} warnings in all." * (count > len(reasons))
        lines.append(f"Reason: {'; '.join(reasons)}.{more}")
    return [*lines, f"Next: {step}."]


def _with_band(row: Any) -> str:
    """The band has two digits, and the value ends at the same place."""
    if not (row.band > 0 and math.isfinite(row.value + row.band)):
        return f"{figure(row.value)} {row.unit}".strip()
    places = 1 - math.floor(math.log10(row.band))
    value, band = (f"{round(each, places) + 0:.{max(places, 0)}f}" for each in (row.value, row.band))
    return f"{value} ± {band} {row.unit}".strip()
