"""One trial step of an explicit or an implicit Runge-Kutta pair, with its error."""

import math

import numpy as np

from wwtp._arrays import Array
from wwtp._compiled.filippov import switched_rates
from wwtp._compiled.kernel import call, inlined, inner
from wwtp._compiled.linalg import LARGE, add_many, assign, factor, fill, solve
from wwtp._compiled.system import SMALL, Switches, System, Workspace, set_inputs

# Dormand and Prince's 5(4) pair. The last row gives the solution, and `_EXPLICIT_ERROR` its error.
_EXPLICIT = np.array(
    [
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_EXPLICIT_TIMES = np.array([1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_EXPLICIT_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])

# Hairer and Wanner's L-stable Rosenbrock 4(3) pair, RODAS. The last stage is the error.
_FIFTH_STAGE = [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950]
_IMPLICIT = np.array(
    [
        [0, 0, 0, 0, 0],
        [1.544, 0, 0, 0, 0],
        [0.9466785280815826, 0.2557011698983284, 0, 0, 0],
        [3.314825187068521, 2.896124015972201, 0.9986419139977817, 0, 0],
        [*_FIFTH_STAGE, 0],
        [*_FIFTH_STAGE, 1],
    ]
)
_IMPLICIT_COUPLING = np.array(
    [
        [0, 0, 0, 0, 0],
        [-5.6688, 0, 0, 0, 0],
        [-2.430093356833875, -0.2063599157091915, 0, 0, 0],
        [-0.1073529058151375, -9.594562251023355, -20.47028614809616, 0, 0],
        [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160, 0],
        [8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054],
    ]
)
_IMPLICIT_TIMES = np.array([0, 0.386, 0.21, 0.63, 1, 1])
_IMPLICIT_DRIFT = np.array([0.25, -0.1043, 0.1035, -0.0362, 0, 0])
_GAMMA = 0.25


@inlined
def _rates(
    switches: Switches | None, system: System, work: Workspace, x: Array, t: float, out: Array
) -> None:
    # Numba drops a branch that tests an argument for None, but not one that tests a field.
    if switches is not None and switches.locked_rates:
        switched_rates(switches, system, work, x, t, out)
    else:
        call(system.rates, x, work.inputs, system.parameters, out)


@inlined
def evaluate(system: System, work: Workspace, x: Array, t: float, out: Array) -> None:
    set_inputs(system, work, t)
    _rates(system.switches, system, work, x, t, out)


@inlined
def _worse(worst: float, error: float, system: System, i: int, before: float, after: float) -> float:
    ratio = abs(error) / (system.rtol * (max(abs(before), abs(after)) + SMALL * system.sizes[i]))
    return max(worst, ratio) if math.isfinite(ratio + after) else math.inf


@inlined
def explicit_step(system: System, work: Workspace, x: Array, t: float, h: float) -> float:
    """Put the new state in ``trial`` and its rates in ``stages[6]``. Return error / tolerance."""
    stages, trial = work.stages, work.trial
    assign(stages[0], work.rate)
    for stage in range(6):
        if len(x) >= LARGE:
            fill(trial, 0.0)
            for earlier in range(stage + 1):
                add_many(trial, _EXPLICIT[stage, earlier], stages[earlier], trial)
            add_many(x, h, trial, trial)
        else:
            for i in range(len(x)):
                total = 0.0
                for earlier in range(stage + 1):
                    total += _EXPLICIT[stage, earlier] * stages[earlier, i]
                trial[i] = x[i] + h * total
        evaluate(system, work, trial, t + _EXPLICIT_TIMES[stage] * h, stages[stage + 1])
    worst = 0.0
    for i in range(len(x)):
        total = 0.0
        for stage in range(7):
            total += _EXPLICIT_ERROR[stage] * stages[stage, i]
        worst = _worse(worst, h * total, system, i, x[i], trial[i])
    return worst


@inner
def implicit_step(system: System, work: Workspace, x: Array, t: float, h: float) -> float:
    """As `explicit_step`, but stable at any step.

    Its Jacobian is a finite difference, so that a plant that is only simulated compiles one function.
    """
    n, stages, trial, spare = len(x), work.stages, work.trial, work.spare
    assign(trial, x)
    for j in range(n):
        trial[j] += 1.5e-8 * (abs(x[j]) + SMALL * system.sizes[j])
        evaluate(system, work, trial, t, spare)
        for i in range(n):
            work.matrix[i, j] = (work.rate[i] - spare[i]) / (trial[j] - x[j])
        work.matrix[j, j] += 1 / (_GAMMA * h)
        trial[j] = x[j]
    factor(work.matrix, work.pivots)
    drift = stages[6]
    evaluate(system, work, x, t + 1e-5 * h, drift)
    for i in range(n):
        drift[i] = (drift[i] - work.rate[i]) / 1e-5
    for stage in range(6):
        for i in range(n):
            trial[i], spare[i] = x[i], _IMPLICIT_DRIFT[stage] * drift[i]
            for earlier in range(stage):
                trial[i] += _IMPLICIT[stage, earlier] * stages[earlier, i]
                spare[i] += _IMPLICIT_COUPLING[stage, earlier] * stages[earlier, i] / h
        evaluate(system, work, trial, t + _IMPLICIT_TIMES[stage] * h, stages[stage])
        for i in range(n):
            stages[stage, i] += spare[i]
        solve(work.matrix, work.pivots, stages[stage])
    worst = 0.0
    for i in range(n):
        trial[i] += stages[5, i]
        worst = _worse(worst, stages[5, i], system, i, x[i], trial[i])
    evaluate(system, work, trial, t + h, stages[6])
    return worst
