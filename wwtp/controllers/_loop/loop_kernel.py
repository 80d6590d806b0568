"""The compiled loop: sense, compute, record, hold the commands, integrate."""

from typing import NamedTuple

from wwtp._compiled.integrate import REACHED, STEP_VANISHED, advance, restart
from wwtp._compiled.kernel import Array, call, inlined, inner, kernel
from wwtp._compiled.linalg import all_finite, assign
from wwtp._compiled.steppers import System, Workspace
from wwtp._compiled.views import view
from wwtp.controllers._loop.wiring import Circuit, Indices

NOT_FINITE = -1
# A state this many times its typical size has blown up, even if it could still be integrated.
_ENORMOUS = 1e12


class Scenario(NamedTuple):
    """What happens to the loop, one row a sample. For a driven input, ``inputs`` is its disturbance."""

    times: Array
    inputs: Array
    noise: Array
    settings: Array
    setting_slots: Indices


class Signals(NamedTuple):
    """What a run changes. ``x``, ``u`` and ``outputs`` are the three parts of ``plant``."""

    plant: Array
    x: Array
    u: Array
    outputs: Array
    bus: Array
    spare: Array
    trace: Array


@inlined
def _limited(value: float, limits: Array, row: int) -> float:
    """Unlike min and max, this keeps a NaN."""
    if value < limits[row, 0]:
        return limits[row, 0]
    return limits[row, 1] if value > limits[row, 1] else value


@inner
def _compute(circuit: Circuit, weights: Array, now: Signals, row: int) -> None:
    bus, blocks, links = now.bus.flat, circuit.blocks, circuit.links
    for s in range(len(circuit.sums)):
        total, column = 0.0, circuit.sums[s, 1]
        for j in range(1, row + 1):
            total += weights[s, j] * now.trace[row - j, column]
        bus[circuit.sums[s, 0]] = total
    for _ in range(circuit.passes):
        for b in range(len(blocks)):
            bus[blocks[b, 5]] = 1.0 if row == 0 else 0.0
            for link in range(blocks[b - 1, 4] if b else 0, blocks[b, 4]):
                bus[links[link, 0]] = bus[links[link, 1]]
            call(blocks[b, 0], now.bus[b + 1], bus, bus, now.spare[b + 1])
            for slot in range(blocks[b, 1], blocks[b, 2]):
                bus[slot] = _limited(now.spare.flat[slot], circuit.limits, slot)


@inner
def _commit(circuit: Circuit, scenario: Scenario, now: Signals, row: int) -> bool:
    """Record the sample, set the inputs and move the memory on. Say whether all was finite."""
    bus, trace, n, m = now.bus.flat, now.trace, len(now.x), len(now.u)
    for i in range(n + m):
        trace[row, i] = now.plant[i]
    for d in range(len(circuit.drives)):
        j, command = circuit.drives[d, 0], bus[circuit.drives[d, 1]]
        trace[row, n + j] = command
        now.u[j] = _limited(command + scenario.inputs[row, j], circuit.possible, j)
    for i in range(len(circuit.kept)):
        trace[row, n + m + i] = bus[circuit.kept[i]]
    for b in range(len(circuit.blocks)):
        for slot in range(circuit.blocks[b, 2], circuit.blocks[b, 3]):
            bus[slot] = now.spare.flat[slot]
    return all_finite(trace[row])


@inner
def _sense(parameters: Array, circuit: Circuit, scenario: Scenario, now: Signals, row: int) -> None:
    """A driven input still has its last value when the sensors are read."""
    for j in range(len(now.u)):
        driven = False
        for d in range(len(circuit.drives)):
            driven |= circuit.drives[d, 0] == j
        if not driven:
            now.u[j] = scenario.inputs[row, j]
    if circuit.readout:
        call(circuit.readout, now.x, now.u, parameters, now.outputs)
    for i in range(len(circuit.sensed)):
        now.bus[0, i] = now.plant[circuit.sensed[i]] + scenario.noise[row, i]
    for i in range(len(scenario.setting_slots)):
        now.bus.flat[scenario.setting_slots[i]] = scenario.settings[row, i]


@kernel
def run_samples(
    system: System,
    work: Workspace,
    circuit: Circuit,
    scenario: Scenario,
    weights: Array,
    now: Signals,
    begin: int,
    end: int,
) -> tuple[int, float]:
    """Turn j acts on sample j - 1 and senses sample j, so a filter can be run between two turns.

    A whole run is the turns from 0 to the number of samples. Return the status and the time.
    """
    system, work, circuit, scenario, weights, now = view((system, work, circuit, scenario, weights, now))
    times, x = scenario.times, now.x
    for turn in range(begin, end):
        if turn == 0:
            restart(work)
        else:
            _compute(circuit, weights, now, turn - 1)
            if not _commit(circuit, scenario, now, turn - 1):
                return NOT_FINITE, times[turn - 1]
            if turn == len(times):
                break
            assign(work.held, now.u)
            status = advance(system, work, x, times[turn] - times[turn - 1])
            if status:
                return status, times[turn - 1] + work.memory[REACHED]
            for i in range(len(x)):
                if abs(x[i]) > _ENORMOUS * system.sizes[i]:
                    return STEP_VANISHED, times[turn]
        _sense(system.parameters, circuit, scenario, now, turn)
    return 0, 0.0
