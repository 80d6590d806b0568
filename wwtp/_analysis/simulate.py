"""Running a plant, and reading it with noisy sensors."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from wwtp._arrays import Array
from wwtp._compiled.integrate import advance, clip, load_span, workspace
from wwtp._compiled.kernel import kernel
from wwtp._compiled.linalg import add, assign
from wwtp._compiled.system import System, Workspace
from wwtp._compiled.views import view
from wwtp._core import numeric
from wwtp._core.columns import numbers
from wwtp._core.errors import WwtpError, non_negative, positive, warn
from wwtp._core.forcing import Forcing
from wwtp._core.model import Model, check_model
from wwtp._core.names import Values, by_name
from wwtp._core.time_parser.frame import as_times
from wwtp._core.timeline import clock, is_linear, model_times, moment, timed, timed_signals

_MOST_DRAWS_A_ROW = 1000
_DRAWS_WITH_SWITCHES = 1_000_000
_REMEDY = "Check the equations' signs, the parameters, the inputs and the initial state, or shorten the run."


def simulate(
    plant: Model,
    times: ArrayLike,
    inputs: Values | pd.DataFrame | None = None,
    *,
    initial: Values | None = None,
    between: str = "hold",
    process_sd: Values | None = None,
    measurement_sd: Values | None = None,
    seed: int | None = None,
    rtol: float = 1e-8,
) -> pd.DataFrame:
    """Integrate a plant, stiff or not.

    Parameters
    ----------
    plant : Model
    times : array_like
        The times to report: numbers in the model's unit, or time stamps. The run starts at the first.
    inputs : mapping or DataFrame, optional
        For each input, a number, a Series indexed by time, an array with one value per time, or a function of
        model time. A function is slower, and a pulse that falls between two reported times may be missed, so
        give jumps as a Series or write them in the equations. Inputs left out take their defaults. A number
        for the model's ``time`` sets its clock at the start.
    initial : mapping, optional
        Initial values for any states that do not start at the model's default.
    between : {"hold", "linear"}
        Whether a tabulated input is held constant or interpolated linearly between its values.
    process_sd : mapping, optional
        The standard deviation of white noise on these states' rates, per square root of the time unit. With
        process noise, states are clipped to their bounds; without it, leaving the bounds is an error.
    measurement_sd : mapping, optional
        Report these states or outputs with sensor noise of this standard deviation. The true trajectory for a
        given seed is unchanged. To keep both the true values and the readings, use `measure`.
    seed : int, optional
        Makes the noise repeatable.
    rtol : float
        The relative error allowed in one step. The tolerance becomes absolute for a state below a thousandth
        of its initial value, or of the model's ``initial_sd`` if it starts at zero.

    Returns
    -------
    DataFrame
        States and inputs, indexed by time.

    Raises
    ------
    DivergenceError
        If the run diverges or leaves its bounds. The message gives the time.
    """
    x = numeric.state_vector(plant, initial)
    if np.ndim(times) != 1:
        raise WwtpError("times is not a list of times. Give one, such as numpy.linspace(0, 100, 1001).")
    index = as_times(times).rename("time")
    reported = model_times(plant, index)
    linear = is_linear(between)
    forcing = Forcing(plant, timed_signals(plant, inputs, index), index, reported)
    noise = numeric.deviations(plant, process_sd, {}, "process_sd")
    sizes, noisy = numeric.typical_sizes(plant, x, exact=True), bool(noise.any())
    system = numeric.system(plant, sizes, positive(rtol, "rtol"), clip=noisy)
    work = workspace(len(x), len(plant.inputs))
    if functions := forcing.serve(work):
        system = system._replace(forcing=functions.address)

    extra = forcing.breakpoints(reported, linear)
    grid = np.unique(np.concatenate([reported, *extra])) if extra else reported
    draws = np.empty((0, len(x)))
    if noisy:
        grid, draws = noise_jumps(plant, system, grid, x, forcing.on(grid[:1], linear)[0], noise, seed)
    applied, states = forcing.on(grid, linear), np.empty((len(grid), len(x)))
    status, time = integrate_rows(system, work, x, grid, applied, linear, draws, states)
    if functions:
        functions.raise_pending()
    if status:
        raise numeric.diverged(plant, status, moment(plant, index, time), x, system, _REMEDY)
    if len(grid) > 1 and noisy:
        warn_of_lost_noise(plant, np.diff(grid), states, applied, noise)

    table = np.hstack([states, applied])
    rows = slice(None) if grid is reported else np.searchsorted(grid, reported)
    numeric.check_output_bounds(plant, index, states[rows], applied[rows])
    run = pd.DataFrame(table[rows], index=index, columns=[*plant.states, *plant.inputs], copy=False)
    if measurement_sd is not None:
        sd = _sensor_sd(plant, measurement_sd)
        run[list(sd)] = _readings(plant, states[rows], applied[rows], sd, seed)
    return run


def noise_jumps(
    plant: Model, system: System, grid: Array, x: Array, u: Array, sd: Array, seed: int | None
) -> tuple[Array, Array]:
    """A finer grid, and the random jump at each of its times.

    Each jump stands in the middle of the slice of time that it represents. Slices of a tenth of the
    fastest time constant at the start then give a state's variance to 0.2 %.
    """
    jacobian = numeric.compiled(plant, jacobian=True)(x, u, numeric.parameter_vector(plant))
    fastest = np.abs(np.linalg.eigvals(numeric.check_finite(jacobian, plant.states, "A derivative"))).max()
    # Past a switch the plant may be far faster than at its start.
    fewest = 1 if system.switches is None else np.clip(_DRAWS_WITH_SWITCHES // (len(grid) * len(x)), 1, 200)
    grid = np.unique(grid)
    spans = np.diff(grid)
    counts = np.clip(np.ceil(10 * fastest * spans), fewest, _MOST_DRAWS_A_ROW).astype(int)
    slices = np.repeat(spans / counts, counts)
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    middles = np.repeat(grid[:-1], counts) + (within + 0.5) * slices
    jumps = random_stream(seed, 0).standard_normal((len(middles), len(x))) * sd * np.sqrt(slices)[:, None]
    times = np.concatenate([grid, middles])
    order = np.argsort(times, kind="stable")
    return times[order], np.vstack([np.zeros((len(grid), len(x))), jumps])[order]


def warn_of_lost_noise(plant: Model, half_slices: Array, states: Array, inputs: Array, sd: Array) -> None:
    """A state that decays within one slice of time ends up with too little variance."""
    rows = np.linspace(0, len(half_slices) - 1, 25).astype(int)
    jacobian, parameters = numeric.compiled(plant, jacobian=True), numeric.parameter_vector(plant)
    decays = -np.diagonal(numeric.along(jacobian, states[rows], inputs[rows], parameters), axis1=1, axis2=2)
    slices = 2 * half_slices[rows]
    for name, lost in zip(plant.states, np.median(decays * slices[:, None] > 1, axis=0) * sd, strict=True):
        if lost:
            warn(
                f"{name} is too fast for these times, and gets too little process noise. "
                "Give more closely spaced times."
            )


def random_stream(seed: Any, stream: int) -> np.random.Generator:
    """Plant and sensors draw from separate streams, so one seed may serve both."""
    if seed is not None and not (isinstance(seed, int | np.integer) and seed >= 0):
        raise WwtpError(f"seed is {seed!r}. Give a whole number, zero or more.")
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream,)))


@kernel
def integrate_rows(
    system: System,
    work: Workspace,
    x: Array,
    times: Array,
    inputs: Array,
    linear: bool,
    noise: Array,
    states: Array,
) -> tuple[int, float]:
    system, work, x, times, inputs, noise, states = view((system, work, x, times, inputs, noise, states))
    assign(states[0], x)
    for row in range(1, len(times)):
        status = advance(system, work, x, load_span(work, times, inputs, row, linear))
        if status:
            return status, times[row - 1] + work.clock.reached
        if len(noise):
            add(x, 1.0, noise[row])
            clip(system, x)
        assign(states[row], x)
        clip(system, states[row])  # A state may be past a bound by as much as the tolerance.
    return 0, times[len(times) - 1]


def measure(
    plant: Model, run: pd.DataFrame, measurement_sd: Values, *, seed: int | None = None
) -> pd.DataFrame:
    """What sensors would have logged during a run: the ``data`` that an observer takes.

    Parameters
    ----------
    plant : Model
    run : DataFrame
        States and inputs, as from `simulate`. An input holds until its next value, and takes its
        default until it has one.
    measurement_sd : mapping
        Each state or output to read, and the standard deviation of its Gaussian noise, which may be zero.
    seed : int, optional
        Makes the noise repeatable.

    Returns
    -------
    DataFrame
        The inputs and the readings, on the run's index.
    """
    check_model(plant)
    if not isinstance(run, pd.DataFrame):
        raise WwtpError(f"run is a {type(run).__name__}. Give a DataFrame of this plant, from simulate.")
    run = timed(plant, run)
    sd = _sensor_sd(plant, measurement_sd)
    if absent := [name for name in plant.states if name not in run]:
        raise WwtpError(f"The run has no column {absent[0]!r}. Give a run of this plant, from simulate.")
    inputs = run.reindex(columns=list(plant.inputs))
    if plant.time is not None:
        times = model_times(plant, run.index)
        given = numbers(inputs[plant.time], plant.time)
        inputs[plant.time] = clock(plant, run.index, run.index[0], times, given)
    inputs = inputs.ffill().fillna(plant.inputs)
    states = np.column_stack([numbers(run[name], name) for name in plant.states])
    readings = _readings(plant, states, inputs.to_numpy(), sd, seed)
    return pd.concat([inputs, pd.DataFrame(readings, index=run.index, columns=list(sd))], axis=1)


def _sensor_sd(plant: Model, given: Values) -> dict[str, float]:
    return by_name(given, [*plant.states, *plant.outputs], "state or output", "measurement_sd", non_negative)


def _readings(plant: Model, states: Array, inputs: Array, sd: dict[str, float], seed: int | None) -> Array:
    exact = numeric.along(numeric.compiled(plant, sd), states, inputs, numeric.parameter_vector(plant))
    numeric.check_finite(exact.T, sd, "A reading")
    return exact + random_stream(seed, 1).standard_normal(exact.shape) * numeric.vector(sd.values())
