"""The compiled loop: sense, compute, record, hold the commands, integrate."""

from typing import Any, NamedTuple

from wwtp._compiled.integrate import REACHED, STEP_VANISHED, advance, restart
from wwtp._compiled.kernel import Array, call, inlined, inner, kernel
from wwtp._compiled.linalg import all_finite, assign
from wwtp._compiled.system import System, Workspace
from wwtp._compiled.views import view
from wwtp._core.negligible import TINY
from wwtp.controllers._loop.wiring import Circuit, Indices
from wwtp.observers._driver import filter_rows

NOT_FINITE = -1
# A state this many times its typical size has blown up, even if it could still be integrated. A start next
# to zero has the same room as a start at zero.
_ENORMOUS = 1e12


class Scenario(NamedTuple):
    """What happens to the loop, one row per sample. For a driven input, ``inputs`` is its disturbance."""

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


class Attached(NamedTuple):
    """A sampled observer: the arguments of `drive`, and the loop's slots for its inputs and outputs."""

    run: Any
    sensors: Indices  # Slots of the bus.
    commands: Indices  # The observer's input, and the column of the trace.
    estimates: Indices  # Slots of the bus.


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
    observer: Attached | None,
) -> tuple[int, float, bool]:
    """Return the status, the time of any failure, and whether it was the observer's."""
    system, work, circuit, scenario, weights, now = view((system, work, circuit, scenario, weights, now))
    times, x, attached = scenario.times, now.x, view(observer)
    restart(work)
    for row in range(len(times)):
        if row:
            assign(work.held, now.u)
            status = advance(system, work, x, times[row] - times[row - 1])
            if status:
                return status, times[row - 1] + work.memory[REACHED], False
            for i in range(len(x)):
                if abs(x[i]) > _ENORMOUS * (system.sizes[i] if system.sizes[i] >= TINY else 1.0):
                    return STEP_VANISHED, times[row], False
        _sense(system.parameters, circuit, scenario, now, row)
        if observer is not None:
            steps, shared, noise, rows, kept = attached.run
            for k in range(len(attached.sensors)):
                rows.readings[row, k] = now.bus.flat[attached.sensors[k]]
            # The last commands acted up to now, and still do when the sensors are read.
            for k in range(len(attached.commands) if row else 0):
                j, column = attached.commands[k, 0], attached.commands[k, 1]
                rows.inputs[row - 1, j] = rows.inputs[row, j] = now.trace[row - 1, column]
            status, time = filter_rows(steps, shared, noise, rows, kept, row, row + 1)
            if status:
                return status, time, True
            for i in range(len(shared.x)):
                now.bus.flat[attached.estimates[i]] = shared.x[i]
        _compute(circuit, weights, now, row)
        if not _commit(circuit, scenario, now, row):
            return NOT_FINITE, times[row], False
    return 0, 0.0, False
