"""Connecting a plant, an observer and a controller by name, as indices that a compiled loop follows.

Every signal has a slot in one matrix, the bus, counted row after row. The first row holds the sensors, the
positions of the actuators that lag, and the estimates of a sampled observer. Each block has a further row.
"""

import graphlib
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from wwtp._arrays import Array, Indices
from wwtp._core import numeric
from wwtp._core.errors import WwtpError, one_of, unknown_name
from wwtp._core.model import Model
from wwtp._core.names import Values, by_name, low_and_high
from wwtp.controllers._controller import FIRST, STEP, Controller, compiled_equations
from wwtp.controllers._function_controller import FunctionController
from wwtp.controllers._loop.instruments import Lagged

Label = tuple[Any, str]  # Whose signal it is ("plant", "actuator", "filter" or a block), and its name.
ESTIMATE = "{}_hat"
_OPEN = (-math.inf, math.inf)
_LINK = np.dtype([("target", np.int64), ("source", np.int64)])
_BLOCK = np.dtype(
    [
        ("address", np.int64),
        ("start", np.int64),  # The block's slots begin with its outputs, and its memory follows them.
        ("outputs_end", np.int64),
        ("memory_end", np.int64),
        ("links_end", np.int64),  # Its links begin where those of the block before it end.
        ("first_flag", np.int64),  # The slot of FIRST.
        ("only_pass", np.int64),  # The one pass in which it is evaluated, or -1 for every pass.
    ]
)


class Circuit(NamedTuple):
    states: int  # How many the plant has, without those of the lags.
    readout: int  # The address of the plant's outputs that are read, or zero.
    sensed: Indices  # Each sensor's place among the plant's states, inputs and those outputs.
    blocks: Any  # An array of _BLOCK. The next three are arrays of _LINK.
    links: Any  # From a slot to a slot.
    sums: Any  # From a column of the trace to the slot of its weighted sum.
    drives: Any  # From the slot of a command to an input of the plant.
    kept: Indices
    passes: int
    limits: Array  # Low and high, for each slot.
    possible: Array  # Low and high, for each input with its disturbance added.


class Wiring:
    """``blocks`` ends with the controller. ``estimated`` are the names that a sampled observer supplies."""

    def __init__(
        self,
        lagged: Lagged,
        blocks: Sequence[Controller],
        noisy: Iterable[str],
        estimated: Iterable[str],
        limits: Values | None,
    ) -> None:
        plant = self._plant = lagged.plant
        self._lagged, self._blocks, self.driven = lagged, blocks, driven_inputs(plant, blocks[-1])
        self._outside = [ESTIMATE.format(name) for name in estimated]
        self._sources = [{name: self._source(block, name) for name in block.reads} for block in blocks]
        read = {source[1] for sources in self._sources for source in sources.values() if source[0] == "plant"}
        readable = (*plant.states, *plant.inputs, *plant.outputs)
        self.sensors = [name for name in readable if name in read or name in noisy]
        first = {"plant": self.sensors, "actuator": lagged.applied, "filter": self._outside}
        rows: list[list[Label]] = [[(whose, name) for whose, names in first.items() for name in names]]
        rows += [[(b, name) for name in block.slots] for b, block in enumerate(blocks)]
        self._shape = len(rows), max(map(len, rows))
        self.slots = {
            label: r * self._shape[1] + i for r, row in enumerate(rows) for i, label in enumerate(row)
        }
        kept = self._kept(noisy)
        self.columns = [*plant.states, *plant.inputs, *kept]
        self.circuit = self._circuit(
            kept, by_name(limits, self.driven, "driven input", "limits", low_and_high)
        )

    def controller_slots(self, names: Iterable[str]) -> Indices:
        return indices(self.slots[len(self._blocks) - 1, name] for name in names)

    def start(self) -> Array:
        """The bus before the first sample."""
        bus = np.zeros(self._shape)
        for b, block in enumerate(self._blocks):
            for name, value in (block.parameters | block.start | {STEP: block.step}).items():
                bus.flat[self.slots[b, name]] = value
        return bus

    def _source(self, block: Controller, name: str) -> Label:
        """Where a block gets a name that is not its own. It prefers an estimate to a sensor."""
        plant, last, estimate = self._plant, len(self._blocks) - 1, ESTIMATE.format(name)
        if name in self.driven:
            return last, name
        for wanted in (estimate, name):
            if wanted in self._outside:
                return "filter", wanted
            for b, earlier in enumerate(self._blocks[: self._blocks.index(block)]):
                if wanted in earlier.outputs | earlier.updates:
                    return b, wanted
        readable = [*plant.states, *plant.inputs, *plant.outputs]
        if name not in readable:
            if isinstance(block, FunctionController):
                raise unknown_name(name, [*readable, *self._outside], "signal")
            raise WwtpError(
                f"{block!r} uses {name!r}, which is neither its own nor a signal of the plant. Declare it in "
                f"its parameters, or correct its spelling. {unknown_name(name, readable, 'signal')}"
            )
        return "plant", name

    def _kept(self, noisy: Iterable[str]) -> dict[str, int]:
        """The slots that are recorded, by their column's name."""
        labelled: list[tuple[str, Label]] = [(f"{n}_measured", ("plant", n)) for n in noisy]
        labelled += [(f"{name}_applied", ("actuator", name)) for name in self._lagged.applied]
        labelled += [(name, ("filter", name)) for name in self._outside]
        for b, block in enumerate(self._blocks):
            summed = {output for output, _ in block.sums.values()}
            shown = [n for n in (*block.outputs, *block.updates) if n in summed or not n.startswith("_")]
            labelled += [(n, (b, n)) for n in shown if not (block is self._blocks[-1] and n in self.driven)]
        kept: dict[str, int] = {}
        for column, label in labelled:
            if column in kept or column in (*self._plant.states, *self._plant.inputs):
                raise WwtpError(f"Two signals of the loop are named {column!r}. Rename one of them.")
            kept[column] = self.slots[label]
        return kept

    def _depths(self) -> dict[Label, int]:
        """How often the equations must be evaluated before each value is right."""
        needs: dict[Label, list[Label]] = {}
        for b, block in enumerate(self._blocks):
            for name, used in block.uses.items():
                label = (b, name) if name in block.outputs else (b, f"next {name}")
                needs[label] = [self._sources[b].get(each, (b, each)) for each in used]
        depth: dict[Label, int] = {}
        try:
            for label in graphlib.TopologicalSorter(needs).static_order():
                depth[label] = (
                    1 + max((depth[each] for each in needs[label]), default=0) if label in needs else 0
                )
        except graphlib.CycleError as error:
            circle = " → ".join(name for _, name in error.args[1])
            raise WwtpError(
                f"The outputs {circle} need one another at the same sample. Move one of them to updates."
            ) from None
        return depth

    def _circuit(self, kept: dict[str, int], given: dict[str, tuple[float, float]]) -> Circuit:
        plant, slots, depths = self._plant, self.slots, self._depths()
        limits = np.tile(_OPEN, (math.prod(self._shape), 1))
        blocks, links, sums = [], [], []
        for b, block in enumerate(self._blocks):
            links += [(slots[b, name], slots[source]) for name, source in self._sources[b].items()]
            sums += [(slots[b, name], self.columns.index(of)) for name, (of, _) in block.sums.items()]
            first = slots[b, block.slots[0]]
            ends = first + len(block.outputs), slots[b, STEP], len(links)
            if isinstance(block, FunctionController):  # Each run supplies the address, and calls it once.
                blocks.append((0, first, *ends, slots[b, FIRST], depths[b, block.slots[0]] - 1))
            else:
                blocks.append((compiled_equations(block).address, first, *ends, slots[b, FIRST], -1))
            for name, interval in block.limits.items():
                limits[slots[b, name]] = interval
        possible = np.array([plant.bounds.get(name, _OPEN) for name in plant.inputs])
        drives = [(list(plant.inputs).index(name), slots[len(blocks) - 1, name]) for name in self.driven]
        for name, (j, slot) in zip(self.driven, drives, strict=True):
            limits[slot] = low, high = (self._blocks[-1].limits | given).get(name, possible[j])
            possible[j] = min(low, possible[j, 0]), max(high, possible[j, 1])
        model, shown, applied = self._lagged.model, self._lagged.shown, self._lagged.applied
        sensed = [*(shown.get(name, name) for name in self.sensors), *applied.values()]
        outputs = [name for name in sensed if name in plant.outputs]
        return Circuit(
            len(plant.states),
            numeric.compiled(model, outputs).address if outputs else 0,
            indices(map([*model.states, *plant.inputs, *outputs].index, sensed)),
            np.array(blocks, _BLOCK),
            np.array(links, _LINK),
            np.array(sums, _LINK),
            np.array(drives, _LINK),
            indices(kept.values()),
            max(depths.values()),
            limits,
            possible,
        )


def driven_inputs(plant: Model, controller: Controller) -> list[str]:
    if isinstance(controller, FunctionController):
        for name in controller._drives:
            one_of(name, plant.inputs, "input")
    if driven := [name for name in plant.inputs if name in controller.outputs]:
        return driven
    raise WwtpError(f"{controller!r} drives no input of {plant!r}. Name one of its outputs after an input.")


def indices(values: Iterable[Any]) -> Indices:
    return np.array(list(values), dtype=np.int64)
