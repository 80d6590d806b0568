"""``wwtp fit``: a regression on the columns of a table."""

import argparse

import wwtp
from wwtp._core.errors import WwtpError
from wwtp.cli._fit_report import add_report_arguments, check_report, report, title
from wwtp.cli._reading import add_reading_arguments, reading_options, show_provenance


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a CSV or Excel file with one row per observation")
    parser.add_argument("--y", required=True, metavar="COLUMN", help="the output to explain")
    parser.add_argument("--x", required=True, nargs="+", action="extend", metavar="COLUMN", help="the inputs")
    parser.add_argument("--degree", type=int, default=1, metavar="N", help="use powers 1 to N of each input")
    parser.add_argument("--no-intercept", action="store_true", help="fit no constant term")
    parser.add_argument("--weights", metavar="COLUMN", help="the inverse variance of each measurement")
    parser.add_argument(
        "--select",
        choices=["forward", "backward", "exchange"],
        help="keep only the subset of the inputs with the least residual variance",
    )
    add_report_arguments(parser)
    add_reading_arguments(parser, dates=False)


def run(arguments: argparse.Namespace) -> None:
    weights = [] if arguments.weights is None else [arguments.weights]
    if arguments.select and (weights or arguments.no_intercept or arguments.degree != 1):
        raise WwtpError(
            "--select compares plain regressions. Leave out --degree, --weights and --no-intercept."
        )
    check_report(arguments)
    columns = [arguments.y, *arguments.x, *weights]
    table = wwtp.tables.read_columns(arguments.file, columns, **reading_options(arguments))
    read = show_provenance(arguments, table)
    table = table.rename(columns=title)
    y, x = table.iloc[:, 0], table.iloc[:, 1 : 1 + len(arguments.x)]
    if y.name in x:
        raise WwtpError(f"{y.name!r} is both the output and an input. Take it out of --x.")
    if arguments.select:
        selection = wwtp.identify.select_variables(x, y, method=arguments.select)
        inputs = f"{len(selection.selected)} of {x.shape[1]} inputs ({arguments.select})"
        report(
            selection,
            arguments,
            f"Regression of {y.name} on {inputs}",
            {"selected": selection.selected} | read,
        )
    else:
        by_row = table.iloc[:, -1] if weights else None
        fit = wwtp.identify.regress(x, y, not arguments.no_intercept, degree=arguments.degree, weights=by_row)
        report(fit, arguments, f"Regression of {y.name}", read)
