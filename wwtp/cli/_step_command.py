"""``wwtp step``: a first- or second-order model from a step test."""

import argparse

import wwtp
from wwtp._core.errors import WwtpError
from wwtp._core.time_units import SECONDS
from wwtp.cli._fit_report import add_report_arguments, check_report, report, title
from wwtp.cli._reading import add_reading_arguments, read_files, show_provenance


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a CSV or Excel file of a test that starts at rest")
    parser.add_argument(
        "--time", metavar="COLUMN", help="the time column, of numbers or time stamps (default: detected)"
    )
    parser.add_argument("--input", required=True, metavar="COLUMN", help="the input that was stepped")
    parser.add_argument("--output", required=True, metavar="COLUMN", help="the output that responded")
    parser.add_argument("--order", type=int, choices=[1, 2], default=1, help="the model order (default: 1)")
    parser.add_argument("--no-delay", action="store_true", help="fit no delay")
    parser.add_argument(
        "--input-before",
        type=float,
        metavar="VALUE",
        help="the input's earlier value, if the record begins with the step already made",
    )
    parser.add_argument(
        "--start", metavar="TIME", help="when that step was made: a date and time, or in the results' unit"
    )
    parser.add_argument(
        "--time-unit",
        choices=list(SECONDS),
        help="the unit of the results (default: the file's own, or seconds for time stamps)",
    )
    parser.add_argument(
        "--unit",
        action="append",
        metavar="time=UNIT",
        help="the unit of the file's time, if it is a number and the file does not say",
    )
    add_report_arguments(parser)
    add_reading_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    import pandas as pd

    from wwtp.identify._elapsed import elapsed, start_time

    check_report(arguments)
    columns = {"input": arguments.input, "output": arguments.output}
    record = read_files(arguments, arguments.file, columns, time_unit=arguments.time_unit, keep_repeats=True)
    read = show_provenance(arguments, record)
    names, time, start = record.attrs["columns"], record.index, arguments.start
    if names["input"] == names["output"]:
        raise WwtpError(f"{names['input']!r} is both --input and --output. Name two columns.")
    unit = arguments.time_unit or record.attrs["units"]["time"]
    if isinstance(time, pd.DatetimeIndex):
        unit = arguments.time_unit or "s"
        time, start = pd.Index(elapsed(time, start_time(time, start), unit)), start and 0
    u, y = (record[role].rename(title(names[role])) for role in columns)
    fit = wwtp.identify.fit_step(
        time.rename(f"time ({unit})" if unit else "time"),
        u,
        y,
        order=arguments.order,
        delay=not arguments.no_delay,
        input_before=arguments.input_before,
        start=start,
    )
    heading = f"{'First' if arguments.order == 1 else 'Second'}-order response of {y.name} to {u.name}, "
    heading += "with times in " + (unit or "the file's unit")
    found = {name: getattr(fit, name) for name in ("gain", "time_constants", "delay")}
    report(fit, arguments, heading, found | {"offset": fit["offset"], "time_unit": unit or None} | read)
