"""Which unmeasured quantities have a level that the record does not determine."""

from collections.abc import Collection, Sequence

from wwtp._core.model import Model
from wwtp.softsensor._excitation import ENOUGH_VARIATION, input_variation, revealing_inputs
from wwtp.softsensor._observer_run import ObserverRun
from wwtp.softsensor._parameter_covariance import parameters_with_sd
from wwtp.softsensor._stored.settings import Settings
from wwtp.softsensor._verdict.wording import Finding, with_unit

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
) -> dict[str, Finding]:
    """The warning for each such ``hidden`` quantity. The ``known`` quantities were measured."""
    plant, settings = run.estimate.plant, run.settings
    if not (hidden and (fitted := fitted_parameters(plant, settings))):
        return {}
    found = {}
    revealing = revealing_inputs(plant, list(known), fitted, hidden, *run.usual_point)
    variation = settings.input_variation or input_variation(plant, run.inputs)
    for name in hidden:
        best = max(revealing.get(name, ()), key=lambda each: variation.get(each, 0), default="")
        revealer = f"the {plant.descriptions[best]} ({best})" if best in plant.descriptions else best
        steps = f"tune on a record with steps of 50 % in {revealer}, or " if best else ""
        remedy = f"{steps}measure {name} as a reference"
        if best and (varied := variation.get(best, 0)) < ENOUGH_VARIATION:
            rows = "the tuning period" if settings.input_variation else "this record"
            cause = f"{revealer} varied by only ±{100 * varied:.0f} % in {rows}"
        elif share := _relative_sd_if_too_wide(run, name, fitted):
            cause = f"its band is ±{196 * share:.0f} %"
        elif run.effects and not settings.reference_sd and (shift := run.effects.shift.get(name)):
            way, size = "raise" if shift > 0 else "lower", with_unit(abs(shift), plant.units.get(name))
            cause = f"the latest readings favour other parameters, which would {way} it by {size}"
            remedy = "check whether a probe has drifted, and then retune on recent rows"
        else:
            continue
        found[name] = Finding(f"the record does not determine the level of {name}: {cause}", remedy)
    return found


def _relative_sd_if_too_wide(run: ObserverRun, name: str, fitted: list[str]) -> float:
    """No data could reduce the variance from fixed constants, so that part does not count."""
    plant, (values, sd) = run.estimate.plant, run.column(name)
    # An offset from zero has no level.
    has_level = plant.initial.get(name, 1) or plant.bounds.get(name, (None,))[0] == 0
    if run.effects is None or sd is None or not (has_level and (level := values.abs().median())):
        return 0.0
    parts = run.effects.variance[name]
    open_to_data = sd.median() ** 2 - parts.drop(fitted).sum()
    return (
        sd.median() / level
        if min(open_to_data, 4 * parts[fitted].sum()) > (_UNDETERMINED * level) ** 2
        else 0.0
    )
