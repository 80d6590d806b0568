"""Scoring an estimate and its band against reference readings, and comparing it with simple baselines."""

from typing import Any

import numpy as np
import pandas as pd

from wwtp._compiled.kernel import Array
from wwtp._core.errors import counted
from wwtp.softsensor._autocorrelation import clearly_smaller, effective_count
from wwtp.softsensor._reference import FEWEST_REFERENCE_READINGS, Reference
from wwtp.softsensor._verdict.baselines import baselines
from wwtp.softsensor._verdict.forecasts import biased, figure, rms, too_few_covered, with_unit


def score_reference(
    reference: Reference,
    estimate: Array,
    sd: Array | None,
    noise: float,
    signals: pd.DataFrame,
    samples: pd.Series | None,
    tuned_rows: int,
) -> tuple[dict[str, Any], dict[str, float]]:
    """One row of `Verdict.reference`, and each baseline's error. ``noise`` is the reference's own noise."""
    later = reference.take(reference.after >= tuned_rows)
    held_out = len(later.readings) >= FEWEST_REFERENCE_READINGS
    scored = later if held_out else reference
    # With no readings set aside for them, a regression would be scored on its own fit.
    others = baselines(signals, samples, reference.up_to(tuned_rows) if tuned_rows else reference)
    others = {name: each for name, each in others.items() if tuned_rows or "regression" not in name}
    readings = scored.readings.to_numpy()
    errors = scored.at(estimate) - readings
    known = np.isfinite(errors)
    baseline_errors = {name: (scored.at(values) - readings)[known] for name, values in others.items()}
    errors, best = errors[known], min(baseline_errors, key=lambda name: rms(baseline_errors[name]))
    inside = np.abs(errors) <= 1.96 * np.hypot(scored.at(sd), noise)[known] if sd is not None else None
    row = {
        "scored": len(errors),
        "held_out": held_out,
        "set_aside": len(reference.up_to(tuned_rows).readings),
        "independent": effective_count(errors) if len(errors) else 0.0,
        "error": rms(errors),
        "absolute_error": np.mean(np.abs(errors)),
        "bias": np.mean(errors),
        "coverage": np.nan if inside is None else np.mean(inside),
        "rival": best,
        "rival_error": rms(baseline_errors[best]),
        "wins": clearly_smaller(errors, baseline_errors[best]),
        "left_out": int(reference.left_out),
    }
    return row, {name: rms(each) for name, each in baseline_errors.items()}


def reference_warnings(name: str, row: Any) -> list[str]:
    found = []
    if row.held_out and not row.wins:
        found.append(
            f"the estimate of {name} is not significantly better than the best baseline ({row.rival})"
        )
    if too_few_covered(row.coverage, row.independent):
        found.append(f"the band of {name} is too narrow to cover its reference readings")
    if biased(row):
        side = "above" if row.bias > 0 else "below"
        found.append(f"the estimate of {name} is {figure(abs(row.bias))} {side} its reference on average")
    return found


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
            f" The score leaves out {counted(row.left_out, 'reading')} (stuck, outside the record or in a "
            "gap of it, or also given to the filter)."
        )
    return text
