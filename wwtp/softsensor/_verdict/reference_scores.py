"""Scoring an estimate and its band against reference readings, beside the simple rivals."""

from typing import Any

import numpy as np
import pandas as pd

from wwtp._compiled.kernel import Array
from wwtp.softsensor._autocorrelation import clearly_smaller, effective_count
from wwtp.softsensor._reference import FEWEST_REFERENCE_READINGS, Reference
from wwtp.softsensor._screening import counted
from wwtp.softsensor._verdict.forecasts import biased, figure, rms, too_few_covered
from wwtp.softsensor._verdict.rivals import rivals


def score_reference(
    reference: Reference,
    estimate: Array,
    sd: Array | None,
    noise: float,
    signals: pd.DataFrame,
    samples: pd.Series | None,
    tuned_rows: int,
) -> tuple[dict[str, Any], dict[str, float]]:
    """One row of `Verdict.reference`, and each rival's error. ``noise`` is that of the reference itself."""
    later = reference.take(reference.after >= tuned_rows)
    held_out = len(later.readings) >= FEWEST_REFERENCE_READINGS
    scored = later if held_out else reference
    # With no readings set aside for them, a regression would be scored on its own fit.
    others = rivals(signals, samples, reference.up_to(tuned_rows) if tuned_rows else reference)
    others = {name: each for name, each in others.items() if tuned_rows or "regression" not in name}
    readings = scored.readings.to_numpy()
    errors = scored.at(estimate) - readings
    known = np.isfinite(errors)
    misses = {name: (scored.at(values) - readings)[known] for name, values in others.items()}
    errors, best = errors[known], min(misses, key=lambda name: rms(misses[name]))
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
        "rival_error": rms(misses[best]),
        "wins": clearly_smaller(errors, misses[best]),
        "left_out": int(reference.left_out),
    }
    return row, {name: rms(each) for name, each in misses.items()}


def reference_doubts(name: str, row: Any) -> list[str]:
    found = []
    if row.held_out and not row.wins:
        found.append(f"{name} is not clearly nearer its reference than {row.rival} is")
    if too_few_covered(row.coverage, row.independent):
        found.append(f"the band of {name} is too narrow for its reference")
    if biased(row):
        found.append(
            f"{name} is {figure(abs(row.bias))} {'above' if row.bias > 0 else 'below'} its reference"
        )
    return found


def reference_in_words(name: str, row: Any, unit: str) -> str:
    readings = counted(row.scored, "reference reading")
    if row.set_aside:
        readings += " after those set aside for tuning" if row.held_out else " that it was tuned on"
    text = (
        f"{name}, on {readings}: error "
        f"{f'{figure(row.error)} {unit}'.strip()}, or {figure(row.absolute_error)} in the absolute mean. "
        f"The best rival, {row.rival}, has {figure(row.rival_error)}."
    )
    if not row.set_aside:
        text += " With no end of tuning given, no regression could be tried."
    if not np.isnan(row.coverage):
        text += f" The 95 % band covers {100 * row.coverage:.1f} %."
    if row.left_out:
        text += f" Left out {row.left_out:,}: stuck, off the record's rows, or given to the filter too."
    return text
