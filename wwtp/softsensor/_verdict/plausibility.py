"""Faults that good forecasts can hide, since a filter follows any smooth column."""

from collections.abc import Iterator

import numpy as np

from wwtp.softsensor._augmentation import time_constant
from wwtp.softsensor._observer_run import STUCK, ObserverRun
from wwtp.softsensor._reference import FEWEST_READINGS
from wwtp.softsensor._tuning.tuning import Tuned
from wwtp.softsensor._verdict.levels import fitted_parameters
from wwtp.softsensor._verdict.wording import Finding, figure, with_unit

# A start or a spike may take an estimate out of its plausible range, but for fewer rows than this.
_SHARE_IMPLAUSIBLE = 0.05
# Ammonium or oxygen may rest at zero for a part of each day, but an estimate should not stay there longer.
_SHARE_AT_BOUND = 0.25
# Plants differ by less than this factor, and units such as g/L and mg/L by more.
_WRONG_UNIT = 10
_CHECK_UNITS = "check the columns, their units and the model's constants"


def probe_faults(run: ObserverRun, resumed: bool) -> Iterator[Finding]:
    settings = run.settings
    for name, limit in settings.stuck_after.items():
        values, flags = run.estimate.readings[name].dropna().to_numpy(), run.flags[name].dropna()
        is_tested = len(values) >= FEWEST_READINGS and not resumed
        if is_tested and values.min() == values.max():
            text = f"the sensor of {name} is stuck at {figure(values[0])} throughout"
            yield Finding(text, "inspect that probe")
        # With a limit of one, the repeats are a laboratory's last result copied down.
        elif limit > 1 and len(flags) and flags.iloc[-1] == STUCK:
            yield Finding(f"the sensor of {name} is stuck at the end of the record", "inspect that probe")
        if is_tested and (start := settings.initial.get(name)):
            level = float(np.median(values[:FEWEST_READINGS]))
            if abs(level) > _WRONG_UNIT * max(abs(start), settings.initial_sd[name]):
                text = f"{name} starts near {figure(level)}, where the model expects {figure(start)}"
                yield Finding(text, f"check the column and the unit of {name}, or give its initial value")


def implausible_estimates(run: ObserverRun) -> Iterator[Finding]:
    plant, states = run.estimate.plant, run.estimate.states
    everything = {**plant.parameters, **run.inputs, **states, **run.outputs}
    for name, (low, high) in plant.plausible.items():
        values = np.atleast_1d(everything[name])
        if (outside := (values < low) | (values > high))[-1] or outside.mean() > _SHARE_IMPLAUSIBLE:
            usual = with_unit(float(np.median(values[outside])), plant.units.get(name))
            text = f"{name} is about {usual}, outside its plausible range of {low:g} to {high:g}"
            yield Finding(text, _CHECK_UNITS + ", and average rows that are seconds apart" * (name in states))
    for name, ends in plant.bounds.items():
        if name in states and name not in run.flags and states[name].isin(ends).mean() > _SHARE_AT_BOUND:
            yield Finding(f"the estimate of {name} is often held at its bound", _CHECK_UNITS)


def suspect_fits(run: ObserverRun, tuned: Tuned) -> Iterator[Finding]:
    """A parameter at its bound is compensating for another error. Stored settings show that too."""
    plant, fitted = tuned.plant, fitted_parameters(tuned.plant, tuned.settings)
    at_bounds = [name for name in fitted if plant.parameters[name] in plant.bounds.get(name, ())]
    for name in dict.fromkeys([*tuned.at_limit, *at_bounds]):
        yield Finding(f"the fit of {name} ended at its bound, {figure(plant.parameters[name])}", _CHECK_UNITS)
    # Two lags in series respond alike in either order.
    for name, lag in tuned.settings.lag.items() if fitted else ():
        if lag > time_constant(plant, name, *run.usual_point):
            text = f"the lag of {name} is longer than the plant's own time constant"
            remedy = "measure that probe's lag and set it, or export the rows more often"
            yield Finding(f"{text}, so the fit may have swapped them", remedy)
