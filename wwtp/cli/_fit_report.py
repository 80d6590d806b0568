"""What ``wwtp fit`` and ``wwtp step`` share: a fit as a table, as JSON and as a figure."""

import argparse
import json
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from wwtp.cli._output import check_picture, save_picture

if TYPE_CHECKING:
    from wwtp.identify import Fit


def add_report_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--level", type=float, default=0.95, help="confidence level (default: 0.95)")
    parser.add_argument("--json", action="store_true", help="print JSON in place of the table")
    parser.add_argument("--plot", metavar="FILE", help="draw the fit and its residuals: .png, .svg or .pdf")


def check_report(arguments: argparse.Namespace) -> None:
    """Refuse a figure that could not be written, before the work is done."""
    from wwtp.tables import check_outputs

    check_outputs([arguments.plot], inputs=[arguments.file])
    check_picture(arguments.plot)


def title(column: str) -> str:
    """A column with no header goes by its position, which alone would read as a value."""
    return f"column {column}" if column.isdigit() else column


def report(fit: "Fit", arguments: argparse.Namespace, heading: str, extra: Mapping[str, Any]) -> None:
    if arguments.json:
        text = json.dumps(_strict({**extra, **_described(fit, arguments.level)}), indent=2, allow_nan=False)
    else:
        text = f"{heading}\n\n{fit.summary(level=arguments.level, digits=6)}"
    if arguments.plot is not None:
        save_picture(lambda: fit.plot(level=arguments.level), arguments.plot)
    print(text)


def _described(fit: "Fit", level: float) -> dict[str, Any]:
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


def _strict(value: Any) -> Any:
    """JSON has no infinity and no NaN: they become null."""
    if isinstance(value, dict):
        return {key: _strict(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
