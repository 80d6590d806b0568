"""``wwtp estimate --report``: one HTML page that needs no other file, no script and no network."""

import base64
import functools
import io
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

import pandas as pd

import wwtp
from wwtp.cli._output import drawn, shown
from wwtp.cli._reading import provenance_in_words
from wwtp.softsensor import Result
from wwtp.softsensor._observer_run import OUTLIER, STUCK
from wwtp.softsensor._verdict.summary import MOST_LISTED
from wwtp.softsensor._verdict.verdict import sections
from wwtp.softsensor._verdict.wording import figure

# Three panels are drawn in one column, and fit on the first page with the summary.
_PANELS_A_FIGURE = 3
_STYLE = """
@page { size: A4; margin: 15mm; }
body { font: 10pt/1.4 system-ui, sans-serif; color: #111; background: white; max-width: 180mm;
  margin: 0 auto; padding: 0 0.5em; overflow-wrap: anywhere; }
h1 { font-size: 1.5em; } h2 { font-size: 1.15em; margin: 1.3em 0 0.4em; break-after: avoid; }
p { margin: 0.35em 0; } ul { margin: 0; padding-left: 1.2em; }
.summary { border-left: 4px solid #0072B2; padding: 0.2em 0.9em; background: #F4F4F4; break-inside: avoid; }
.summary.warning { border-color: #D55E00; } .summary p:first-child { font-weight: bold; }
img { display: block; width: 100%; } img, tr, li { break-inside: avoid; }
table { border-collapse: collapse; margin: 0.5em 0; } thead th { border-bottom: 1px solid #111; }
th { overflow-wrap: normal; }
th, td { padding: 0.15em 0.7em 0.15em 0; text-align: left; vertical-align: top; }
pre { font-size: 8pt; white-space: pre-wrap; columns: 16em; }
"""
# A second guard for users' text: the browser loads nothing, and runs nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def figure_names(result: Result) -> list[str]:
    """What ``--plot`` draws. The verdict's quantities give way first if a large plant has too many."""
    estimated, measured = _estimated_and_measured(result)
    return shown(
        [*estimated, *measured] if len(estimated) < 2 * _PANELS_A_FIGURE else [*measured, *estimated]
    )


def _estimated_and_measured(result: Result) -> tuple[list[str], list[str]]:
    estimated = list(dict.fromkeys([*result.verdict.quantities.index, *result.plant.unknowns]))
    inputs = () if result._inputs is None else result._inputs
    return estimated, [name for name in (*result.readings, *inputs) if name not in estimated]


def report(result: Result, files: Sequence[dict[str, Any]], messages: Sequence[str]) -> str:
    """The page for a run. ``files`` say what was read, and ``messages`` are the warnings it printed."""
    verdict, text, index = result.verdict, sections(result.verdict), result.states.index
    title = escape(f"Soft sensor report: {result.plant.name or 'your model'}")
    estimated, measured = _estimated_and_measured(result)
    mapped = result.settings.source.get("map", {})
    parts = {
        "Warnings": _list(text.get("Warnings", ())),
        "Estimates": _figures(result, estimated) + _quantities(verdict.quantities),
        "Readings and inputs": _figures(result, measured),
        "Comparison with the reference": _baselines(result),
        "Faults of the sensors": _faults(result),
        "Statistics": _list(text["Statistics"]),
        "Notes": _list(text["Notes"]),
        "What was read from the files": _list(
            [
                *(line[0].upper() + line[1:] for each in files for line in provenance_in_words(each)),
                *(f"{name} is the column {column!r}." for name, column in mapped.items()),
                *messages,
            ]
        ),
        "Settings": "<p>Saved as a file, this text repeats the run with <code>--settings</code>.</p>"
        f"<pre>{escape(result.settings.to_toml())}</pre>",
    }
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{title}</h1>",
        f"<p>From {index[0]} to {index[-1]}. Made with wwtp {wwtp.__version__}.</p>",
        f'<div class="summary{"" if verdict.quantities["reliable"].all() else " warning"}">',
        *(f"<p>{escape(line)}</p>" for line in verdict.summary.splitlines()),
        "</div>",
        *(f"<h2>{heading}</h2>\n{body}" for heading, body in parts.items() if body),
        "</body>\n</html>\n",
    ]
    return "\n".join(lines)


def _list(lines: Iterable[str]) -> str:
    items = "".join(f"<li>{escape(line)}</li>\n" for line in dict.fromkeys(lines))
    return items and f"<ul>\n{items}</ul>"


def _table(columns: Mapping[str, Any]) -> str:
    return pd.DataFrame(columns).to_html(index=False, border=0, escape=True, float_format=figure, na_rep="")


def _figures(result: Result, names: list[str]) -> str:
    pictures, names = [], shown(names)
    for first in range(0, len(names), _PANELS_A_FIGURE):
        group, file = names[first : first + _PANELS_A_FIGURE], io.BytesIO()
        with drawn(functools.partial(result.plot, show=group)) as picture:
            picture.savefig(file, format="png", dpi=200)
        source, alt = base64.b64encode(file.getvalue()).decode(), escape(f"{', '.join(group)} against time")
        pictures.append(f'<img alt="{alt}" src="data:image/png;base64,{source}">\n')
    return "".join(pictures)


def _quantities(table: pd.DataFrame) -> str:
    """The table of all quantities, if the summary has no room for them."""
    if len(table) <= MOST_LISTED:
        return ""
    columns = {"Last value": "value", "95 % band (±)": "band", "Unit": "unit", "Status": "status"}
    return _table({"Quantity": table.index, **{title: table[name] for title, name in columns.items()}})


def _baselines(result: Result) -> str:
    reference, baselines, parts = result.verdict.reference, result.verdict.rivals, []
    if reference is None or baselines is None:
        return ""
    for name, errors in baselines.items():
        errors = pd.concat([pd.Series({"the soft sensor": reference.loc[name, "error"]}), errors.dropna()])
        unit, errors = result.plant.units.get(name), errors.sort_values()
        parts.append(
            _table({f"Estimate of {name}": errors.index, f"RMS error{f' ({unit})' if unit else ''}": errors})
        )
    return "".join(parts)


def _faults(result: Result) -> str:
    sensors, is_faulty = result.verdict.sensors, result.flags.isin([OUTLIER, STUCK])
    counts = {
        "Readings": "readings",
        "Outliers": "outliers",
        "Stuck": "stuck",
        "Left out as asked": "left_out",
    }
    times = [is_faulty.index[is_faulty[name]] for name in sensors.index]
    ends = {
        title: [str(each[end]) if len(each) else "" for each in times]
        for title, end in (("First fault", 0), ("Last fault", -1))
    }
    return _table(
        {"Sensor": sensors.index, **{title: sensors[name] for title, name in counts.items()}, **ends}
    )
