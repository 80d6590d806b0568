"""The verdict's notes: what a run tuned, assumed and set aside."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from wwtp._core.errors import counted
from wwtp._core.model import Model
from wwtp._core.time_units import SECONDS
from wwtp.observers._methods import method_named
from wwtp.softsensor._augmentation import added_states
from wwtp.softsensor._observer_run import OUTLIER, STUCK, ObserverRun
from wwtp.softsensor._parameter_covariance import parameters_with_sd
from wwtp.softsensor._resolved import Resolved
from wwtp.softsensor._screening import Screened
from wwtp.softsensor._stored.settings import Settings
from wwtp.softsensor._tuning.tuning import Tuned
from wwtp.softsensor._verdict.wording import valued

_MOST_LISTED = 3
# A smaller factor on the variances changes a band by under a tenth, and is not worth a note.
_WIDE = 1.2
_WITHOUT_KINETICS = (
    "This observer uses the sensors in place of the kinetics, so their readings cannot test it, and nothing "
    "was tuned. Its accuracy depends on the yield coefficients, the flows and the influent. Any output that "
    "contains the kinetics is computed from the model's rate law, and is only as accurate as that law."
)
_ENSEMBLE = (
    "In an ensemble, spurious correlations shift the slow unobserved states and narrow their bands. Repeat "
    "the run with another seed to check the results."
)


def on_run(resolved: Resolved, tuned: Tuned, run: ObserverRun) -> tuple[list[str], list[str]]:
    """The notes, and the inputs and parameters whose values are assumed."""
    plant, settings, index, rows = tuned.plant, tuned.settings, run.flags.index, resolved.rows
    method, logged = method_named(settings.observer), [name for name in plant.inputs if name in rows.table]
    constant = [name for name in plant.inputs if name not in logged]
    gaps = {name: gap for name in logged if name != plant.time and (gap := rows.silence(name))}
    step = str(settings.average)
    step += f" {plant.time_unit}" if step[-1].isdigit() and plant.time_unit else ""
    notes = [
        f"{run.estimate.method} over {counted(len(index), 'row')}, from {index[0]} to {index[-1]}.",
        *[f"The rows are means over steps of {step}."] * (settings.average is not None),
        *_on_inputs(plant, rows, settings.between, constant),
        *(f"{n} has no value between {a} and {b}, so it is assumed there." for n, (a, b) in gaps.items()),
        *resolved.notes,
        *(_on_tuning(resolved, tuned) if method.trusts_kinetics else [_WITHOUT_KINETICS]),
        *_on_dynamics(plant, settings),
        *(_on_bands(tuned, run, method.bayesian) if method.models_noise else []),
        *[_ENSEMBLE] * method.ensemble,
        *(f"{name}: left out {counted(n, 'value')}, as asked." for name, n in resolved.left_out.items()),
        *_on_flags(run.flags),
    ]
    return notes, [*constant, *gaps, *tuned.undetermined]


def _on_inputs(plant: Model, rows: Screened, between: str, constant: list[str]) -> Iterator[str]:
    if logged := ", ".join(name for name in plant.inputs if name not in (*constant, plant.time)):
        way = "interpolated" if between == "linear" else "held"
        yield f"These inputs are {way} between their logged values: {logged}."
    if values := ", ".join(valued(plant, name, plant.inputs[name]) for name in constant):
        yield f"These inputs have no column, and are taken as constant: {values}."
    if plant.local_clock and not isinstance(rows.index, pd.DatetimeIndex):
        yield "The model follows the time of day, and the record has no dates. Time 0 is taken as midnight."


def _on_tuning(resolved: Resolved, tuned: Tuned) -> Iterator[str]:
    plant, settings, vague = tuned.plant, tuned.settings, tuned.undetermined
    if tuned.rows:
        references = ", ".join(resolved.references if resolved.free else ())
        target = f"to the reference of {references} in" if references else "on"
        end = resolved.rows.index[tuned.rows - 1]
        yield f"Tuned {target} the first {counted(tuned.rows, 'row')}, up to {end}."
    elif resolved.free:
        yield "Nothing was tuned, because the record is too short or the plant is too large."
    if earlier := ", ".join(name for name in settings.reference_sd if name not in resolved.references):
        yield f"The settings were calibrated on a reference of {earlier}, which only samples can test now."
    if not tuned.converged:
        yield "The tuning stopped before it converged. Save the settings and retune from them."
    if fitted := [name for name in tuned.fitted if name not in vague]:
        yield f"Fitted parameters: {_with_errors(plant, settings, fitted)}."
    if values := ", ".join(valued(plant, name, plant.parameters[name]) for name in vague):
        yield f"The record does not determine these parameters, so check them yourself: {values}."
    if unsteady := ", ".join(tuned.unsteady):
        yield f"The two halves of the tuning period disagree on {unsteady}, so that uncertainty was widened."


def _with_errors(plant: Model, settings: Settings, parameters: list[str]) -> str:
    def error(name: str) -> str:
        sd, value = settings.parameter_sd.get(name, 0.0), plant.parameters[name]
        return f"{max(100 * sd / abs(value), 1):.0f} %" if sd < abs(value) / 2 else f"{sd:.2g}"

    return ", ".join(f"{valued(plant, n, plant.parameters[n])} (sd {error(n)})" for n in parameters)


def _on_dynamics(plant: Model, settings: Settings) -> list[str]:
    def rounded(value: float, unit: str | None) -> str:
        return f"{value:.2g} {unit or ''}".strip()

    seconds = SECONDS.get(plant.time_unit or "", np.inf)

    def lasting(time: float) -> str:
        return f"{time * seconds:.0f} s" if 1 <= time * seconds < 1000 else rounded(time, plant.time_unit)

    parts: dict[str, list[str]] = {}
    for kind, name in added_states(settings):
        if kind == "probe":
            parts.setdefault(name, []).append(f"a lag of {lasting(settings.lag[name])}")
        elif kind == "ripple":
            size = rounded(settings.ripple_sd[name], plant.units.get(name))
            parts.setdefault(name, []).append(
                f"correlated noise (sd {size}, correlation time {lasting(settings.ripple_time[name])})"
            )
    return [f"The sensor of {name} has {', and '.join(texts)}." for name, texts in parts.items()]


def _on_bands(tuned: Tuned, run: ObserverRun, is_bayesian: bool) -> Iterator[str]:
    plant, settings = tuned.plant, tuned.settings
    if included := parameters_with_sd(settings) if is_bayesian else []:
        held = [name for name in included if name not in tuned.fitted]
        parts = ["the fitted values"] * (len(held) < len(included))
        parts += [_with_errors(plant, settings, held)] * bool(held)
        yield f"The bands include the uncertainty of {', and of '.join(parts)}."
    if exact := [n for n in dict.fromkeys([*plant.uncertain, *plant.parameter_sd]) if n not in included]:
        yield f"These parameters vary between plants, but are taken as exact: {', '.join(exact)}."
    if run.widening is not None and (widest := run.widening[-len(run.flags) :].max()) > _WIDE:
        sparse = ", ".join(settings.widening)
        yield f"Large forecast errors of {sparse} widened the bands by a factor of up to {widest**0.5:.1f}."


def _on_flags(flags: pd.DataFrame) -> Iterator[str]:
    for name, column in flags.items():
        read = column.dropna()
        if len(outliers := read.index[read == OUTLIER]):
            yield f"{name}: down-weighted {counted(len(outliers), 'outlier')}, first at {outliers[0]}."
        stuck = (read == STUCK).to_numpy()
        if stuck.any():
            edges = np.flatnonzero(np.diff(stuck, prepend=False, append=False)).reshape(-1, 2)
            longest = np.sort(np.argsort(edges[:, 0] - edges[:, 1], kind="stable")[:_MOST_LISTED])
            spells = [f"from {read.index[first]} to {read.index[stop - 1]}" for first, stop in edges[longest]]
            if len(edges) > _MOST_LISTED:
                spells.append(f"in {counted(len(edges) - _MOST_LISTED, 'more period')}")
            readings = counted(stuck.sum(), "reading")
            yield f"{name}: left out {readings} stuck at one value, {'; '.join(spells)}."
