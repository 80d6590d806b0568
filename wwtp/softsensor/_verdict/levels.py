"""Which unmeasured quantities have a level that the record does not determine."""

from collections.abc import Collection, Sequence

import numpy as np

from wwtp._core.model import Model
from wwtp.softsensor._excitation import ENOUGH_VARIATION, input_variation, revealing_inputs
from wwtp.softsensor._observer_run import ObserverRun
from wwtp.softsensor._parameter_covariance import parameters_with_sd
from wwtp.softsensor._stored.settings import Settings
from wwtp.softsensor._verdict.wording import Finding

# A level is undetermined if the filter and the fitted parameters leave a standard deviation above this
# fraction of it, and the parameters alone leave half as much. Beyond that, the band's linearisation fails.
_UNDETERMINED = 0.2


def fitted_parameters(plant: Model, settings: Settings) -> list[str]:
    """The uncertain parameters whose values rest on a record, and not on outside knowledge.

    Older or untuned settings do not list them, so all but the model's constants with a prior then count.
    """
    if settings.fitted or settings.input_variation:
        return [name for name in parameters_with_sd(settings) if name in settings.fitted]
    return [n for n in parameters_with_sd(settings) if n in plant.uncertain or n not in plant.parameter_sd]


def undetermined_levels(
    run: ObserverRun, hidden: Sequence[str], known: Collection[str]
) -> tuple[list[str], list[Finding]]:
    """Which ``hidden`` quantities are undetermined, and a warning. The ``known`` ones were measured."""
    plant, settings = run.estimate.plant, run.settings
    if not (hidden and (fitted := fitted_parameters(plant, settings))):
        return [], []
    usual = np.median(run.estimate.states, axis=0), np.median(run.inputs, axis=0)
    revealing = revealing_inputs(plant, list(known), fitted, hidden, *usual)
    variation = input_variation(plant, run.inputs) | dict(settings.input_variation)
    steady = [
        n
        for n, inputs in revealing.items()
        if inputs and max(map(variation.__getitem__, inputs)) < ENOUGH_VARIATION
    ]
    wide = {name: share for name in hidden if (share := _relative_sd_if_too_wide(run, name, fitted))}
    if not (levels := [name for name in hidden if name in steady or name in wide]):
        return [], []
    inputs = revealing.get(levels[0], [])
    best = max(inputs, key=variation.__getitem__, default="")
    revealer = f"the {plant.descriptions[best]} ({best})" if best in plant.descriptions else best
    if levels[0] in steady:
        rows = "the tuning period" if settings.input_variation else "this record"
        cause = f"{revealer} varied by only ±{100 * variation[best]:.0f} % in {rows}"
    else:
        cause = f"the band of {levels[0]} is ±{196 * wide[levels[0]]:.0f} %"
    measure = f"measure {levels[0]} as a reference"
    remedy = f"tune on a record with steps of 50 % in {revealer}, or {measure}" if inputs else measure
    return levels, [
        Finding(f"the record does not determine the level of {', '.join(levels)}: {cause}", remedy)
    ]


def _relative_sd_if_too_wide(run: ObserverRun, name: str, fitted: list[str]) -> float:
    """No data could reduce the variance from fixed constants, so that part does not count."""
    plant, (values, sd), parts = run.estimate.plant, run.column(name), run.parameter_variance
    has_level = (
        plant.initial.get(name, 1) or plant.bounds.get(name, (None,))[0] == 0
    )  # Not an offset from zero.
    if (
        parts is None
        or sd is None
        or name not in parts
        or not (has_level and (level := values.abs().median()))
    ):
        return 0.0
    from_fitted = parts.loc[fitted, name].sum()
    open_to_data = sd.median() ** 2 - parts[name].sum() + from_fitted
    return sd.median() / level if min(open_to_data, 4 * from_fitted) > (_UNDETERMINED * level) ** 2 else 0.0
