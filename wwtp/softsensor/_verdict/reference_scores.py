"""Scoring an estimate and its band against reference readings, and comparing it with simple baselines."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from wwtp._core.autocorrelation import clearly_smaller, effective_count
from wwtp._core.errors import counted
from wwtp.softsensor._defaults import reference_noise
from wwtp.softsensor._observer_run import STUCK, ObserverRun
from wwtp.softsensor._reference import FEWEST_READINGS
from wwtp.softsensor._resolved import Resolved
from wwtp.softsensor._verdict.baselines import baselines
from wwtp.softsensor._verdict.forecasts import biased, rms, too_few_covered
from wwtp.softsensor._verdict.wording import Finding, figure, with_unit


class ReferenceScore(NamedTuple):
    """A row of `Verdict.reference`, each baseline's error, and the readings beside the best baseline."""

    row: dict[str, Any]
    baselines: dict[str, float]
    comparison: pd.DataFrame


def score_reference(name: str, resolved: Resolved, run: ObserverRun) -> ReferenceScore:
    plant, reference, early = run.estimate.plant, resolved.references[name], resolved.early_rows
    (estimate, sd), table = run.column(name), resolved.rows.table.iloc[-len(run.flags) :]
    later = reference.take(reference.after >= early)
    held_out = len(later.readings) >= FEWEST_READINGS
    scored = later if held_out else reference
    signals = table.drop(columns=[name, plant.time], errors="ignore")
    samples = table[name].mask(run.flags[name] == STUCK) if name in table else None
    others = baselines(signals, samples, reference.up_to(early) if early else reference)
    # With no readings set aside for them, a regression would be scored on its own fit.
    others = {label: each for label, each in others.items() if early or "regression" not in label}
    readings = scored.readings.to_numpy()
    errors = scored.at(estimate.to_numpy()) - readings
    known = np.isfinite(errors)
    baseline_errors = {label: (scored.at(values) - readings)[known] for label, values in others.items()}
    errors, best = errors[known], min(baseline_errors, key=lambda label: rms(baseline_errors[label]))
    noise = run.settings.reference_sd.get(name) or reference_noise(plant, name, reference.readings)
    inside = None if sd is None else np.abs(errors) <= 1.96 * np.hypot(scored.at(sd.to_numpy()), noise)[known]
    row = {
        "scored": len(errors),
        "held_out": held_out,
        "set_aside": len(reference.up_to(early).readings),
        "independent": effective_count(errors) if len(errors) else 0.0,
        "error": rms(errors),
        "absolute_error": np.mean(np.abs(errors)),
        "bias": np.mean(errors),
        "coverage": np.nan if inside is None else np.mean(inside),
        "rival": best,
        "rival_error": rms(baseline_errors[best]),
        "wins": clearly_smaller(errors, baseline_errors[best]),
        "left_out": int(reference.left_out) + (name not in table) * resolved.left_out.get(name, 0),
    }
    comparison = pd.DataFrame({"reference": reference.readings, "best baseline": reference.at(others[best])})
    return ReferenceScore(row, {label: rms(each) for label, each in baseline_errors.items()}, comparison)


def reference_warnings(name: str, row: Any, unit: str | None) -> Iterator[Finding]:
    retune = f"check the reference's unit, and retune to the reference of {name}"
    if row.held_out and row.error > row.rival_error:
        times = f"{figure(row.error / row.rival_error)} times" if row.rival_error else "above"
        text = f"the RMS error of {name} is {with_unit(row.error, unit)}, {times} that of {row.rival}"
        remedy = retune if biased(row) else f"use {row.rival} instead, or improve the model"
        yield Finding(f"{text} ({figure(row.rival_error)})", remedy, True)
    elif row.held_out and not row.wins:
        text = f"the estimate of {name} is not significantly better than the best baseline ({row.rival})"
        yield Finding(text, "collect more reference readings, or use that baseline")
    if biased(row):
        side = f"{with_unit(abs(row.bias), unit)} {'above' if row.bias > 0 else 'below'}"
        yield Finding(f"the estimate of {name} is {side} its reference on average", retune)
    if too_few_covered(row.coverage, row.independent):
        yield Finding(f"the band of {name} is too narrow to cover its reference readings", retune)


def reference_in_words(name: str, row: Any, unit: str) -> str:
    readings = counted(row.scored, "reference reading")
    if row.set_aside:
        readings += " after those set aside for tuning" if row.held_out else " that it was tuned on"
    text = (
        f"{name}, on {readings}: the estimate has an RMS error of {with_unit(row.error, unit)} and a mean "
        f"absolute error of {with_unit(row.absolute_error, unit)}. The best baseline ({row.rival}) has an "
        f"RMS error of {with_unit(row.rival_error, unit)}."
    )
    if not row.set_aside:
        text += " No regression baseline was tried, because no end of tuning was given."
    if not np.isnan(row.coverage):
        text += f" The 95 % band covers {100 * row.coverage:.1f} % of the readings."
    if row.left_out:
        text += (
            f" The score leaves out {counted(row.left_out, 'reading')} (stuck, excluded, outside the record "
            "or in a gap of it, or also given to the filter)."
        )
    return text
