"""Which plant and which columns ``wwtp estimate`` reads: from its flags, and from stored settings."""

import argparse
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import wwtp
from wwtp._core.errors import WwtpError, one_of, warn, withheld
from wwtp.cli._plant import PLANT_HELP, model_file
from wwtp.cli._reading import READING_OPTIONS, pairs, reading_options

if TYPE_CHECKING:
    import pandas as pd

    from wwtp.softsensor import State

_KINDS: dict[str, type] = {"plant": str, "time": list, "map": dict, "unit": dict, "reading": dict}
_EXAMPLES: dict[type, str] = {str: '"text"', list: '["a", "list"]', dict: '{NAME = "text"}'}


def source_of(arguments: argparse.Namespace, stored: Mapping[str, Any]) -> dict[str, Any]:
    """The settings' table ``source``, with the flags overruling it."""
    source = {name: kind() for name, kind in _KINDS.items()}
    for name, value in stored.items():
        kind = _KINDS[one_of(name, _KINDS, "key in [source]")]
        source[name] = [value] if name == "time" and isinstance(value, str | int) else value
        if not isinstance(source[name], kind):
            raise WwtpError(f"In [source], {name} is {value!r}. Write it as {name} = {_EXAMPLES[kind]}.")
    for name in ("time", "map", "unit"):
        for value in source[name] if name == "time" else source[name].values():
            if not isinstance(value, str if name == "unit" else str | int):
                raise WwtpError(f"In [source], {name} holds {value!r}. Write it as text, in quotes.")
    if not arguments.plant and model_file(source["plant"]):
        raise WwtpError(
            f"The settings name the model file {source['plant']}. Reading settings never runs code: "
            "if you trust that file, name it with --plant."
        )
    if not (arguments.plant or source["plant"]):
        raise WwtpError(f"No plant is named. Give --plant with one of {PLANT_HELP}.")
    return {
        "plant": arguments.plant or source["plant"],
        "time": arguments.time or source["time"],
        "map": source["map"] | pairs(arguments.map, "--map"),
        "unit": source["unit"] | pairs(arguments.unit, "--unit"),
        "reading": source["reading"] | reading_options(arguments),
    }


def read_data(
    arguments: argparse.Namespace,
    plant: "wwtp.Model",
    source: dict[str, Any],
    unknown: Iterable[str],
    state: "State | None",
) -> tuple["pd.DataFrame", "pd.DataFrame | None", dict[str, Any]]:
    """The files' record, any reference, and the ``source`` with the columns found by name added to its map.

    The reference is read separately, so that its times add no row to the record.
    """
    from wwtp._core.spelling import folded
    from wwtp.softsensor._stored.state import earlier_runs
    from wwtp.tables._form import checked_form
    from wwtp.tables._read_record import UNUSED_FILE
    from wwtp.tables._values.units import split_unit

    resumed = state is not None
    measurable = [*plant.states, *plant.outputs]
    columns, hidden = source["map"], pairs(arguments.reference, "--reference")
    for name in columns:
        one_of(name, [*measurable, *plant.inputs, *unknown], "state, output or input")
    for name, column in hidden.items():
        one_of(name, measurable, "state or output in --reference")
        if column in columns.values():
            raise WwtpError(
                f"{column!r} is in both --map and --reference, but the filter must not see a reference. "
                "Keep one."
            )
    # Once a sensor is mapped, other columns that happen to be named like states are not wanted.
    sensors = [name for name in columns if name not in plant.inputs]
    inputs = [name for name in plant.inputs if name not in (*unknown, plant.time)]
    taken = {folded(split_unit(column)[0]) for column in hidden.values()}
    by_name = [] if resumed else [*inputs, *([] if sensors else measurable)]
    by_name = [name for name in by_name if folded(name) not in taken]
    checked_form(
        {one_of(name, READING_OPTIONS, "reading option"): each for name, each in source["reading"].items()}
    )

    def read(wanted: Mapping[str, Any], units: Mapping[str, str], **options: Any) -> "pd.DataFrame":
        options |= {"time": source["time"], "units": plant.units, "time_unit": plant.time_unit}
        options["_earlier"] = earlier_runs(state)
        try:
            with withheld() as heard:
                return wwtp.tables.read_record(
                    arguments.files, wanted, file_units=units, **options, **source["reading"]
                )
        finally:
            for message in heard:
                if not (hidden and UNUSED_FILE in message):  # A file may serve only one of the two.
                    warn(message)

    units = {name: unit for name, unit in source["unit"].items() if name in columns or name not in hidden}
    # A sensor may have no new value, unless this is a first run and a flag names its column.
    may_lack = list(columns) if resumed else set(sensors) - pairs(arguments.map, "--map").keys()
    data, reference = read(columns, units, optional=by_name, may_lack=may_lack), None
    if hidden:
        reference = read(
            hidden, {name: unit for name, unit in source["unit"].items() if name in (*hidden, "time")}
        )
    found = {name: column for name, column in data.attrs["columns"].items() if name not in columns}
    source = source | {"map": columns | found, "unit": units}
    return data, reference, {name: value for name, value in source.items() if value}
