"""What ``wwtp fit`` and ``wwtp step`` share: a fit as a table, as JSON and as a figure."""

import argparse
import json
from typing import Any

import wwtp
from wwtp.cli._output import check_picture, save_picture


def add_report_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--level", type=float, default=0.95, help="confidence level (default: 0.95)")
    parser.add_argument("--json", action="store_true", help="print JSON in place of the table")
    parser.add_argument("--plot", metavar="FILE", help="draw the fit and its residuals: .png, .svg or .pdf")


def check_report(arguments: argparse.Namespace) -> None:
    """Refuse a figure that could not be written, before the work is done."""
    wwtp.tables.check_outputs([arguments.plot], inputs=[arguments.file])
    check_picture(arguments.plot)


def title(column: str) -> str:
    """A column's name in a report. One with no header is "column 2", since "2" would read as a value."""
    return f"column {column}" if column.isdigit() else column


def report(
    fit: "wwtp.identify.Fit", arguments: argparse.Namespace, heading: str, extra: dict[str, Any]
) -> None:
    if arguments.json:
        loose = json.dumps(extra | _described(fit, arguments.level))
        # Standard JSON has no Infinity and no NaN: they become null.
        text = json.dumps(json.loads(loose, parse_constant=lambda _: None), indent=2)
    else:
        text = f"{heading}\n\n{fit.summary(level=arguments.level, digits=6)}"
    if arguments.plot is not None:
        save_picture(lambda: fit.plot(level=arguments.level), arguments.plot)
    print(text)


def _described(fit: "wwtp.identify.Fit", level: float) -> dict[str, Any]:
    table = fit.table(level=level)
    return {
        "names": fit.names,
        "coefficients": fit.coefficients.tolist(),
        "standard_errors": fit.standard_errors.tolist(),
        "level": level,
        "confidence_intervals": table[["low", "high"]].to_numpy().tolist(),
        "t_statistics": table["t"].tolist(),
        "p_values": table["p"].tolist(),
        "residual_variance": fit.residual_variance,
        "rms": fit.rms,
        "r": fit.r,
        "r_squared": fit.r_squared,
        "f_statistic": fit.f_statistic,
        "f_p_value": fit.f_p_value,
        "degrees_of_freedom": fit.degrees_of_freedom,
        "rows_used": len(fit.observed),
        "rows_left_out": fit.rows_left_out,
        "converged": fit.converged,
        "notes": fit.notes,
    }
