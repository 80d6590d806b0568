"""The warning that a model's unknown parameters are not identifiable from a record.

Both tests are structural, and ignore the noise. If the plant is at steady state throughout the record, its
linearisation is tested. The model is also simulated with the record's inputs, perturbing each initial value
in turn. A combination of perturbations that changes no reading is unobservable ("hidden").
"""

import numpy as np

from wwtp._analysis.observability import balanced_sizes, hidden_states, revealed
from wwtp._analysis.simulate import integrate_rows
from wwtp._arrays import Array, Mask
from wwtp._compiled.integrate import workspace
from wwtp._core import numeric
from wwtp._core.errors import warn
from wwtp._core.model import Model
from wwtp._core.record import Record

# Central differences with this relative step, on runs with this tolerance, are accurate to about 1e-8.
_PERTURBATION, _RTOL = 1e-4, 1e-11
# A perturbation is hidden if, at its full size, it changes the readings by less than this fraction.
_HIDDEN = 1e-6
# Beyond this many states, only the unknowns are varied: each one varied costs two runs.
_MOST_STATES = 20
_FIRST_ROWS, _SAMPLED_ROWS, _FEWEST_READINGS = 500, 1000, 20


def warn_if_confounded(plant: Model, record: Record, start: Array, spread: Array | None = None) -> None:
    """``spread`` holds the prior standard deviations. A value that is known exactly confounds nothing."""
    free = np.ones(len(start), dtype=bool) if spread is None else spread > 0
    unknown = np.isin(plant.states, plant.unknowns) & free
    if not unknown.any() or np.isfinite(record.readings).sum() < free.sum():
        return
    sizes = balanced_sizes(plant, record.measured, start, record.inputs[0], 0.0 if spread is None else spread)
    point = _ordinary_point(plant, start, sizes, free)
    hidden = _hidden_along(plant, record, point, sizes, unknown if len(start) > _MOST_STATES else free)
    when, remedy = "", "Estimate fewer unknowns, measure more, or use a record in which the inputs vary."
    if not set(hidden) & set(plant.unknowns) and free.all() and _is_steady(record):
        hidden = _hidden_at_steady_state(plant, record, point, sizes)
        when, remedy = (
            " while the plant is steady",
            "Vary the inputs, measure more, or estimate fewer unknowns.",
        )
    if set(hidden) & set(plant.unknowns):
        sensors = ", ".join(record.measured)
        if len(hidden) == 1:
            cause = f"{hidden[0]} cannot be identified: it has no effect on {sensors} in this record{when}."
        else:
            cause = (
                f"{', '.join(hidden)} cannot be told apart by {sensors} in this record{when}: they are "
                "not identifiable, because other values of them give the same readings."
            )
        warn(f"{cause} The prior decides what the readings cannot. {remedy}")


def _ordinary_point(plant: Model, start: Array, sizes: Array, free: Mask) -> Array:
    """A point near the prior, moved off special values such as zero or an equilibrium."""
    system = numeric.system(plant, sizes, _RTOL, clip=True)
    room = np.minimum(sizes, system.high - system.low)
    shift = free * room * (0.04 + 0.02 * np.sin(np.arange(len(start)) ** 2))
    return np.where(start + 2 * shift < system.high, start + shift, start - shift)


def _is_steady(record: Record) -> bool:
    """Whether the inputs are constant, and each sensor's readings vary no more than white noise does."""
    if (record.inputs != record.inputs[0]).any():
        return False
    for column in record.readings.T:
        values = column[~np.isnan(column)]
        if len(values) < _FEWEST_READINGS:
            return False
        noise = np.mean(np.diff(values) ** 2) / 2
        if values.var() > noise * (1 + 4 / np.sqrt(len(values))) + (_HIDDEN * values.mean()) ** 2:
            return False
    return True


def _hidden_at_steady_state(plant: Model, record: Record, point: Array, sizes: Array) -> tuple[str, ...]:
    levels = dict(zip(record.measured, np.nanmean(record.readings, axis=0), strict=True))
    x = numeric.vector(levels.get(name, value) for name, value in zip(plant.states, point, strict=True))
    a, c = numeric.jacobians(plant, record.measured, x, record.inputs[0])
    return hidden_states(plant, revealed(a, c, sizes)) if np.isfinite(np.vstack([a, c])).all() else ()


def _hidden_along(plant: Model, record: Record, point: Array, sizes: Array, varied: Mask) -> tuple[str, ...]:
    """The hidden states. The first rows usually suffice; more are used only while an unknown is hidden."""
    names, rows = np.array(plant.states)[varied], _FIRST_ROWS
    while True:
        sensitivities = _sensitivities(plant, _thinned(record, rows), point, sizes, varied)
        _, singular_values, directions = np.linalg.svd(np.linalg.qr(sensitivities, mode="r"))
        unseen = directions[(singular_values > _HIDDEN * np.sqrt(len(sensitivities))).sum() :]
        hidden = tuple(str(name) for name in names[np.linalg.norm(unseen, axis=0) > 0.01])
        if not set(hidden) & set(plant.unknowns):
            return ()
        if rows >= len(record.times):
            return hidden if len(sensitivities) >= len(names) else ()
        rows *= 8


def _thinned(record: Record, rows: int) -> Record:
    """The first ``rows``, or a sample of them if they are many, with each input's extremes and each sensor.

    Thinning changes the input trajectories, but not what they excite. Random sampling avoids aliasing.
    """
    rows, generator = min(rows, len(record.times)), np.random.default_rng(0)
    inputs, read = record.inputs[:rows], ~np.isnan(record.readings[:rows])
    extremes = np.r_[inputs.argmin(axis=0), inputs.argmax(axis=0)]
    groups = [np.arange(rows), *map(np.flatnonzero, read.T)]
    samples = [generator.choice(each, min(len(each), _SAMPLED_ROWS), replace=False) for each in groups]
    kept = np.unique(np.concatenate([[0], extremes - 1, extremes, extremes + 1, *samples]).clip(0, rows - 1))
    return record.take(kept)


def _sensitivities(plant: Model, record: Record, point: Array, sizes: Array, varied: Mask) -> Array:
    """The sensitivity of each reading to each varied value, by central differences.

    Each is scaled by the largest so far, so that the late rows of an unstable plant do not dominate. The
    scale has a floor proportional to the reading, so that round-off is not mistaken for an effect.
    """
    system = numeric.system(plant, sizes, _RTOL, clip=True)
    sensors = numeric.compiled(plant, record.measured)
    times, inputs = record.times, record.inputs

    def readings(x: Array) -> Array:
        states = np.full((len(times), len(x)), np.nan)  # A run that diverges leaves its last rows empty.
        work, no_noise = workspace(len(x), len(plant.inputs)), np.empty((0, len(x)))
        integrate_rows(system, work, x, times, inputs, record.linear, no_noise, states)
        return numeric.along(sensors, states, inputs, system.parameters)

    with np.errstate(all="ignore"):
        changes = np.diag(_PERTURBATION * sizes)[varied]
        sensitivities = np.stack(
            [readings(point + each) - readings(point - each) for each in changes], axis=2
        )
        scale = np.maximum(np.abs(sensitivities).max(axis=2), _PERTURBATION * np.abs(readings(point.copy())))
        largest = np.fmax.accumulate(scale, axis=0)
        sensitivities /= np.where(largest > 0, largest, 1.0)[:, :, None]
    return sensitivities[~np.isnan(record.readings) & np.isfinite(sensitivities).all(axis=2)]
