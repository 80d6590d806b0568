"""``wwtp simulate``: run a plant and write its states."""

import argparse
import math
from typing import TYPE_CHECKING

import wwtp
from wwtp._core.errors import WwtpError, one_of, positive
from wwtp._core.time_units import SECONDS
from wwtp.cli._output import Progress, check_picture, save_picture, shown
from wwtp.cli._plant import PLANT_HELP, load_plant, model_file, refuse_both, with_logged
from wwtp.cli._reading import (
    add_pairs,
    add_reading_arguments,
    numbers,
    pairs,
    read_files,
    reading_options,
    show_provenance,
)

if TYPE_CHECKING:
    import pandas as pd

_MAX_NUMBERS = 100_000_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("plant", metavar="PLANT", help=PLANT_HELP)
    parser.add_argument(
        "--duration",
        type=float,
        metavar="T",
        help="the length of the run, in the plant's time unit (default: the span of --inputs)",
    )
    parser.add_argument("--step", type=float, required=True, metavar="H", help="the time between rows")
    parser.add_argument(
        "--out", required=True, metavar="FILE", help="the table to write: .csv, .tsv or .xlsx"
    )
    parser.add_argument("--plot", metavar="FILE", help="also draw the states: .png, .pdf or .svg")
    add_pairs(parser, "--set", "VALUE", "set a parameter or a constant input")
    add_pairs(parser, "--initial", "VALUE", "a state's initial value")

    noise = parser.add_argument_group("noise", "SD is a standard deviation.")
    add_pairs(noise, "--process-sd", "SD", "noise on a state's rate, per square root of the time unit")
    add_pairs(noise, "--measurement-sd", "SD", "write a state or output with sensor noise")
    noise.add_argument("--seed", type=int, default=0, help="the random seed of the noise (default: 0)")

    logged = parser.add_argument_group("inputs from files", "The run starts at the first time in the files.")
    logged.add_argument("--inputs", action="append", metavar="FILE", help="a table of inputs against time")
    logged.add_argument("--time", action="append", metavar="COLUMN", help="the table's time column")
    add_pairs(logged, "--map", "COLUMN", "the column of an input, or of a parameter that varies")
    add_pairs(logged, "--unit", "UNIT", "the unit of an input, or of time, in the file")
    logged.add_argument(
        "--between", choices=["hold", "linear"], default="hold", help="input interpolation (default: hold)"
    )
    add_reading_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    from wwtp._analysis.simulate import simulate
    from wwtp.tables import check_outputs, write_table

    progress, files = Progress(), arguments.inputs or []
    check_picture(arguments.plot)
    check_outputs([arguments.out, arguments.plot], inputs=[*files, model_file(arguments.plant)])
    values = numbers(arguments, "--set")
    plant = with_logged(load_plant(arguments.plant), pairs(arguments.map, "--map")).with_values(**values)
    inputs = _inputs(plant, arguments)
    show_provenance(arguments, inputs)
    refuse_both(values, () if inputs is None else inputs)
    times = _times(plant, arguments, inputs)
    progress("simulating")
    table = simulate(
        plant,
        times,
        inputs,
        initial=numbers(arguments, "--initial"),
        between=arguments.between,
        process_sd=numbers(arguments, "--process-sd"),
        measurement_sd=numbers(arguments, "--measurement-sd") or None,
        seed=arguments.seed,
    )
    progress("writing")
    write_table(table.drop(columns=plant.time or []), arguments.out)
    if arguments.plot:
        save_picture(lambda: wwtp.plots.trajectories(plant, table, show=shown(plant.states)), arguments.plot)


def _inputs(plant: "wwtp.Model", arguments: argparse.Namespace) -> "pd.DataFrame | None":
    if not arguments.inputs:
        if arguments.time or arguments.map or arguments.unit or reading_options(arguments):
            raise WwtpError("Options for reading a file were given, but no file. Give --inputs FILE.")
        return None
    if not plant.inputs:
        raise WwtpError("This plant has no input. Leave out --inputs.")
    mapped = pairs(arguments.map, "--map")
    columns = {one_of(name, plant.inputs, "input"): column for name, column in mapped.items()}
    optional = [name for name in plant.inputs if name != plant.time]
    return read_files(
        arguments, arguments.inputs, columns, optional=optional, units=plant.units, time_unit=plant.time_unit
    )


def _times(plant: "wwtp.Model", arguments: argparse.Namespace, inputs: "pd.DataFrame | None") -> "pd.Index":
    """Every step from the start, and the end of the run even if it falls between two steps."""
    import numpy as np
    import pandas as pd

    from wwtp._core.timeline import model_times

    known = None if inputs is None else model_times(plant, inputs.index)
    if arguments.duration is None and known is None:
        raise WwtpError("The run has no end. Give --duration T, in the plant's time unit.")
    span = np.ptp(known) if arguments.duration is None and known is not None else arguments.duration
    duration, step = positive(span, "--duration"), positive(arguments.step, "--step")
    if duration / step * (1 + len(plant.states) + len(plant.inputs)) > _MAX_NUMBERS:
        raise WwtpError(
            f"{duration / step:.3g} rows are too many: the limit is {_MAX_NUMBERS:,} numbers in the table. "
            "Lengthen --step, or shorten --duration."
        )
    steps = np.arange(max(1, math.ceil(duration / step - 1e-6))) * step
    # Rounded, so that the third step of 0.1 is written as 0.3.
    elapsed = np.append(steps.round(min(300, 14 - math.ceil(math.log10(duration)))), duration)
    if inputs is not None and isinstance(inputs.index, pd.DatetimeIndex):
        try:
            return inputs.index[0] + pd.to_timedelta(elapsed * SECONDS[str(plant.time_unit)], "s").round("ms")
        except (OverflowError, ValueError):
            raise WwtpError("The run would end after the latest possible date. Shorten --duration.") from None
    return pd.Index(elapsed + (0.0 if known is None else known[0]))
