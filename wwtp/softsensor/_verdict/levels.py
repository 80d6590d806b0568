"""Which unmeasured quantities have a level that the record does not determine, and why."""

from collections.abc import Iterator, Sequence

import numpy as np

from wwtp._core.model import Model
from wwtp._core.timeline import in_model_time
from wwtp.softsensor._augmentation import time_constant
from wwtp.softsensor._excitation import ENOUGH_VARIATION, revealing_inputs
from wwtp.softsensor._observer_run import ObserverRun
from wwtp.softsensor._parameter_covariance import parameters_with_sd
from wwtp.softsensor._stored.settings import Settings
from wwtp.softsensor._verdict.wording import Finding, with_unit

# If the sensors remove less than this fraction of a state's standard deviation, its band is the model's own.
WEAKLY_OBSERVABLE = 0.2
# Sensors that show only a sum of two states still remove 0.3 of each one's. So such a state needs more.
_SEPARATED = 0.5
# The band's linearisation fails if the filter and the fitted parameters leave a standard deviation above the
# first fraction of the level, and the parameters alone leave the second.
_WIDE, _WIDE_BY_FIT = 0.2, 0.1


def fitted_parameters(plant: Model, settings: Settings) -> list[str]:
    """The uncertain parameters whose values were left to a record, and not given from outside knowledge.

    Older settings do not list them, so all but the model's constants with a prior then count.
    """
    if settings.fitted or settings.input_variation:
        return [name for name in parameters_with_sd(settings) if name in settings.fitted]
    return [n for n in parameters_with_sd(settings) if n in plant.uncertain or n not in plant.parameter_sd]


def undetermined_levels(run: ObserverRun, hidden: Sequence[str], read: Sequence[str]) -> dict[str, Finding]:
    """The first reason for each such ``hidden`` quantity. The quantities that were ``read`` have a sensor."""
    fitted = fitted_parameters(run.estimate.plant, run.settings)
    unread = [name for name in hidden if name not in read]
    revealing = revealing_inputs(run.estimate.plant, read, fitted, unread, *run.usual_point)
    firsts = {name: next(_reasons(run, name, fitted, revealing.get(name)), None) for name in hidden}
    return {
        name: each._replace(text=f"the record does not determine the level of {name}: {each.text}")
        for name, each in firsts.items()
        if each
    }


def _reasons(run: ObserverRun, name: str, fitted: list[str], inputs: list[str] | None) -> Iterator[Finding]:
    """``inputs`` are those that can reveal the level, or None if a steady state does."""
    plant, settings, variation = run.estimate.plant, run.settings, run.settings.input_variation
    best = max(inputs or (), key=lambda each: variation.get(each, 0), default="")
    revealer = f"the {plant.descriptions[best]} ({best})" if best in plant.descriptions else best
    measure = f"measure {name} as a reference"
    excite = f"tune on a record with steps of 50 % in {revealer}, or {measure}" if best else measure
    if best in settings.parameters and not variation.get(best):
        yield Finding(f"{revealer} has no column", f"map a column to {best}, or {measure}")
    if best in variation and variation[best] < ENOUGH_VARIATION:
        yield Finding(
            f"{revealer} varied by only ±{100 * variation[best]:.0f} % in the tuning period", excite
        )
    if inputs and settings.average is not None and len(run.flags) > 1:
        step = np.median(np.diff(in_model_time(plant, run.flags.index)))
        if step > (tau := min(time_constant(plant, each, *run.usual_point) for each in run.flags)):
            shorter = f"average over steps shorter than {with_unit(tau, plant.time_unit)}"
            yield Finding("the rows are averaged over more than the plant's time constant", shorter)
    if band := _band_if_too_wide(run, name, fitted):
        yield Finding(f"its band is typically ±{with_unit(band, plant.units.get(name))}", excite)
    if run.effects and not settings.reference_sd and (shift := run.effects.shift.get(name)):
        change = f"{'raise' if shift > 0 else 'lower'} it by {with_unit(abs(shift), plant.units.get(name))}"
        remedy = "check whether a probe has drifted, and then retune on recent rows"
        yield Finding(f"the latest readings favour other parameters, which would {change}", remedy)
    seen = None if run.seen is None else run.seen.get(name)
    least = WEAKLY_OBSERVABLE if inputs is None else _SEPARATED
    is_unseen = inputs == [] if seen is None else seen < least
    if is_unseen:
        yield Finding("the sensors say little about it, so it rests on the model", measure, is_warning=False)
    if best and not variation:
        yield Finding(
            f"these settings do not say how much {revealer} varied", "retune once", is_warning=False
        )


def _band_if_too_wide(run: ObserverRun, name: str, fitted: list[str]) -> float:
    """No data could reduce the variance from fixed constants, so it counts only if it spans the level."""
    plant, (values, sds) = run.estimate.plant, run.column(name)
    if run.effects is None or sds is None:
        return 0.0
    level, sd, parts = values.abs().median(), sds.median(), run.effects.variance[name]
    # A state that starts at zero and may take either sign has no level. Its prior gives it a scale.
    is_offset = plant.initial.get(name) == 0 and plant.bounds.get(name, (None,))[0] != 0
    level = max(level, run.settings.initial_sd[name]) if is_offset else level
    open_to_data = sd**2 - parts.drop(fitted).sum()
    is_wide = open_to_data > (_WIDE * level) ** 2 and parts[fitted].sum() > (_WIDE_BY_FIT * level) ** 2
    return 1.96 * sd if level and (is_wide or 1.96 * parts.sum() ** 0.5 > level) else 0.0
