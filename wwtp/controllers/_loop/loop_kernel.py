"""The compiled loop: sense, compute, record, hold the commands, integrate."""

from typing import Any, NamedTuple

from wwtp._arrays import Array, Indices
from wwtp._compiled.integrate import STEP_VANISHED, advance, clip, restart
from wwtp._compiled.kernel import call, inlined, inner, kernel
from wwtp._compiled.linalg import all_finite, assign
from wwtp._compiled.system import System, Workspace
from wwtp._compiled.views import view
from wwtp._core.negligible import TINY
from wwtp.controllers._loop.wiring import Circuit
from wwtp.observers._driver import filter_rows

NOT_FINITE = -1
# A state this many times its typical size has blown up, even if it could still be integrated. A typical size
# that is almost zero counts as 1, as a size of zero does.
_ENORMOUS = 1e12


class Readings(NamedTuple):
    """How the signals become readings, with one column for each."""

    sources: Indices  # For each sample, the stop at which its measurement was made.
    errors: Array  # For each sample, the noise and the drift.
    ranges: Array  # Low and high, in a row for each signal.
    measured: Array  # For each stop, the value without those errors. The run fills it in.


class Scenario(NamedTuple):
    """What happens to the loop. The integration stops at each sample, and wherever else something happens."""

    stops: Array
    samples: Indices  # For each stop, the number of its sample, or -1.
    reports: Indices  # For each stop, the row in which to report the plant's state, or -1.
    inputs: Array  # For each stop. For a driven input, this is its disturbance.
    jumps: Array  # For each stop, the process noise. It has no rows if there is none.
    readings: Readings
    settings: Array  # For each sample.
    setting_slots: Indices


class Signals(NamedTuple):
    """What a run changes. ``x``, ``u`` and ``outputs`` are the three parts of ``plant``."""

    plant: Array
    x: Array  # The plant's own states, and then those of the lags.
    u: Array
    outputs: Array
    bus: Array
    spare: Array
    trace: Array
    reported: Array  # It has a column for each of the plant's own states.


class Attached(NamedTuple):
    """A sampled observer: the arguments of `drive`, and the loop's slots for its inputs and outputs."""

    run: Any
    sensors: Indices  # Slots of the bus.
    commands: Indices  # The observer's input, and the slot of its command or reading.
    meters: Indices  # The same for an input that is read, and not driven.
    estimates: Indices  # Slots of the bus.


@inlined
def _limited(value: float, limits: Array, row: int) -> float:
    """Unlike min and max, this keeps a NaN."""
    if value < limits[row, 0]:
        return limits[row, 0]
    return limits[row, 1] if value > limits[row, 1] else value


@inner
def _compute(circuit: Circuit, weights: Array, now: Signals, row: int) -> None:
    """Form the weighted sums of past samples, and evaluate the blocks until every output is up to date."""
    bus, blocks, links = now.bus.flat, circuit.blocks, circuit.links
    for s in range(len(circuit.sums)):
        total, column = 0.0, circuit.sums[s].source
        for j in range(1, row + 1):
            total += weights[s, j] * now.trace[row - j, column]
        bus[circuit.sums[s].target] = total
    for turn in range(circuit.passes):
        for b in range(len(blocks)):
            block = blocks[b]
            bus[block.first_flag] = 1.0 if row == 0 else 0.0
            for link in range(blocks[b - 1].links_end if b else 0, block.links_end):
                bus[links[link].target] = bus[links[link].source]
            if block.only_pass < 0 or block.only_pass == turn:
                call(block.address, now.bus[b + 1], bus, bus, now.spare[b + 1])
            for slot in range(block.start, block.outputs_end):
                bus[slot] = _limited(now.spare.flat[slot], circuit.limits, slot)


@inner
def _commit(circuit: Circuit, disturbances: Array, now: Signals, row: int) -> bool:
    """Record the sample, set the inputs and update the blocks' memory. Return whether all is finite."""
    bus, trace, n, m = now.bus.flat, now.trace, circuit.states, len(now.u)
    for i in range(n):
        trace[row, i] = now.x[i]
    for j in range(m):
        trace[row, n + j] = now.u[j]
    for d in range(len(circuit.drives)):
        j, command = circuit.drives[d].target, bus[circuit.drives[d].source]
        trace[row, n + j] = command
        now.u[j] = _limited(command + disturbances[j], circuit.possible, j)
    for i in range(len(circuit.kept)):
        trace[row, n + m + i] = bus[circuit.kept[i]]
    for b in range(len(circuit.blocks)):
        for slot in range(circuit.blocks[b].outputs_end, circuit.blocks[b].memory_end):
            bus[slot] = now.spare.flat[slot]
    return all_finite(trace[row])


@inner
def _measure(parameters: Array, circuit: Circuit, scenario: Scenario, now: Signals, stop: int) -> None:
    """A driven input still has its last value when the plant is measured."""
    for j in range(len(now.u)):
        driven = False
        for d in range(len(circuit.drives)):
            driven |= circuit.drives[d].target == j
        if not driven:
            now.u[j] = scenario.inputs[stop, j]
    if circuit.readout:
        call(circuit.readout, now.x, now.u, parameters, now.outputs)
    for i in range(len(circuit.sensed)):
        scenario.readings.measured[stop, i] = now.plant[circuit.sensed[i]]
    if scenario.reports[stop] >= 0:
        assign(now.reported[scenario.reports[stop]], now.x)


@inlined
def _read(scenario: Scenario, bus: Array, row: int) -> None:
    sources, errors, ranges, measured = scenario.readings
    for i in range(len(ranges)):
        bus[0, i] = _limited(measured[sources[row, i], i] + errors[row, i], ranges, i)
    for i in range(len(scenario.setting_slots)):
        bus.flat[scenario.setting_slots[i]] = scenario.settings[row, i]


@inlined
def _observe(attached: Attached, bus: Array, row: int) -> tuple[int, float]:
    steps, shared, noise, rows, kept = attached.run
    for k in range(len(attached.sensors)):
        rows.readings[row, k] = bus.flat[attached.sensors[k]]
    for k in range(len(attached.meters)):
        rows.inputs[row, attached.meters[k, 0]] = bus.flat[attached.meters[k, 1]]
    # The last commands acted up to now, and still do when the sensors are read.
    for k in range(len(attached.commands) if row else 0):
        j = attached.commands[k, 0]
        rows.inputs[row - 1, j] = rows.inputs[row, j] = bus.flat[attached.commands[k, 1]]
    status, time = filter_rows(steps, shared, noise, rows, kept, row, row + 1)
    for i in range(len(shared.x)):
        bus.flat[attached.estimates[i]] = shared.x[i]
    return status, time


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
    times, x, attached = scenario.stops, now.x, view(observer)
    restart(work)
    for stop in range(len(times)):
        if stop:
            assign(work.held, now.u)
            status = advance(system, work, x, times[stop] - times[stop - 1])
            if status:
                return status, times[stop - 1] + work.clock.reached, False
            if len(scenario.jumps):
                for i in range(circuit.states):
                    x[i] += scenario.jumps[stop, i]
                clip(system, x)
            for i in range(len(x)):
                if abs(x[i]) > _ENORMOUS * (system.sizes[i] if system.sizes[i] >= TINY else 1.0):
                    return STEP_VANISHED, times[stop], False
        _measure(system.parameters, circuit, scenario, now, stop)
        row = scenario.samples[stop]
        if row < 0:
            continue
        _read(scenario, now.bus, row)
        if observer is not None:
            status, time = _observe(attached, now.bus, row)
            if status:
                return status, time, True
        _compute(circuit, weights, now, row)
        if not _commit(circuit, scenario.inputs[stop], now, row):
            return NOT_FINITE, times[stop], False
    return 0, 0.0, False
