"""Step 5: scoring a finished run, and combining the scores into its `Verdict`."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from wwtp._core.timeline import moment
from wwtp.observers._methods import method_named
from wwtp.softsensor._observer_run import ObserverRun
from wwtp.softsensor._reference import FEWEST_READINGS
from wwtp.softsensor._resolved import Resolved
from wwtp.softsensor._tuning.tuning import Tuned
from wwtp.softsensor._verdict import notes, summary
from wwtp.softsensor._verdict.error_patterns import on_recurring_spikes, on_spells
from wwtp.softsensor._verdict.forecasts import (
    forecast_warnings,
    outlier_warnings,
    score,
    scored_rows,
    sensor_warnings,
)
from wwtp.softsensor._verdict.levels import undetermined_levels
from wwtp.softsensor._verdict.plausibility import implausible_estimates, probe_faults, suspect_fits
from wwtp.softsensor._verdict.reference_scores import reference_warnings, score_reference
from wwtp.softsensor._verdict.verdict import Verdict
from wwtp.softsensor._verdict.wording import Finding


def judge(resolved: Resolved, tuned: Tuned, run: ObserverRun) -> tuple[Verdict, dict[str, pd.DataFrame]]:
    """The verdict and, for each reference, its readings beside the best baseline."""
    plant, settings, resumed = tuned.plant, tuned.settings, bool(resolved.rows.repeats)
    sensors, patterns = _sensor_scores(resolved, tuned, run)
    scored = {name: score_reference(name, resolved, run) for name in resolved.references}
    reference = pd.DataFrame.from_dict({name: each.row for name, each in scored.items()}, orient="index")

    calibrated = list(dict.fromkeys([*scored, *settings.reference_sd]))
    hidden = summary.hidden_quantities(run, calibrated)
    tested = [*calibrated, *sensors.index[sensors["scored"] >= FEWEST_READINGS]]
    # A resumed run may have no new sample, but its state holds the earlier ones.
    read = list(dict.fromkeys([*calibrated, *sensors.index[(sensors["readings"] > 0) | resumed]]))
    levels = undetermined_levels(run, [name for name in hidden if name not in tested], read)
    statuses = {name: summary.PATTERN if name in levels else summary.DETERMINED for name in hidden}
    statuses |= {name: summary.CHECKED for name, each in scored.items() if each.row["held_out"]}

    faults = [*probe_faults(run, resumed), *implausible_estimates(run)]
    if (sensors["scored"] < FEWEST_READINGS).all() and not scored:
        faults.append(Finding("there are too few readings to check the forecasts", "supply more rows"))
    if calibrated:  # The soft sensor is judged only on the quantities that it was calibrated on.
        patterns += [f"Apart from the reference, {each.text}." for each in levels.values()]
        levels, others = {}, list(_calibration_warnings(plant.units, calibrated, reference, sensors))
    else:
        trusts_kinetics = method_named(settings.observer).trusts_kinetics
        others = list(forecast_warnings(sensors, plant.units, trusts_kinetics))
    others += suspect_fits(run, tuned)
    found = sorted([*faults, *levels.values(), *others], key=lambda each: not each.is_warning)

    about_run, assumed = notes.on_run(resolved, tuned, run)
    table = summary.quantities(run, statuses, bool(faults or others))
    step = summary.next_step(run, table, found, assumed)
    index = run.flags.index
    time = str(index[-1]) if index.dtype.kind in "mM" else moment(plant, index, index[-1])[1]
    verdict = Verdict(
        summary="\n".join(summary.summary(table, time, found, not (faults or others), step)),
        quantities=table,
        next_step=step,
        sensors=sensors,
        seen=run.seen,
        doubts=tuple(each.text for each in found if each.is_warning),
        assumed=tuple(assumed),
        notes=(*about_run, *patterns),
        reference=reference if scored else None,
        rivals=pd.DataFrame({name: each.baselines for name, each in scored.items()}) if scored else None,
        _units=plant.units,
    )
    return verdict, {name: each.comparison for name, each in scored.items()}


def _sensor_scores(resolved: Resolved, tuned: Tuned, run: ObserverRun) -> tuple[pd.DataFrame, list[str]]:
    """`Verdict.sensors`, and notes on when the forecasts fail."""
    scores, found, estimate = {}, [], run.estimate
    for name, readings in estimate.readings.items():
        values, errors = resolved.rows.table[name], estimate.innovations[name]
        changes = (values - values.ffill().shift()).to_numpy()[-len(readings) :]
        sd = None if estimate.innovation_sd is None else estimate.innovation_sd[name].to_numpy()
        if run.widening is not None and name in run.settings.reference_sd:  # The band before the sample.
            sd = sd * np.sqrt(np.append(1.0, run.widening[:-1])[-len(readings) :])
        scores[name] = score(readings.to_numpy(), errors.to_numpy(), sd, changes, run.flags[name], tuned.rows)
        scores[name]["left_out"] = resolved.left_out.get(name, 0)
        found += on_spells(name, errors.iloc[scored_rows(errors.to_numpy(), changes, tuned.rows)[0]])
        found += on_recurring_spikes(name, errors.dropna())
    return pd.DataFrame.from_dict(scores, orient="index"), found


def _calibration_warnings(
    units: dict[str, str], calibrated: list[str], reference: pd.DataFrame, sensors: pd.DataFrame
) -> Iterator[Finding]:
    """A soft sensor that is calibrated for an unmeasured quantity need not forecast its probes well.

    It is judged on held-out reference readings or, if there are none, on the forecasts of its samples.
    """
    for name in calibrated:
        sampled = name in sensors.index and sensors.loc[name, "scored"] >= FEWEST_READINGS
        if name in reference.index:
            yield from reference_warnings(name, reference.loc[name], units.get(name))
            if reference.loc[name, "held_out"]:
                continue
            if not (sampled and sensors.loc[name, "held_out"]):
                text = f"too few readings of {name} come after the tuning to test it"
                yield Finding(text, "end the tuning earlier")
        if sampled:
            warnings = sensor_warnings(name, sensors.loc[name], units.get(name), filters=False)
            yield from (each for each in warnings if "too wide" not in each.text)
    for name, row in sensors.drop(calibrated, errors="ignore").iterrows():
        yield from outlier_warnings(name, row)
