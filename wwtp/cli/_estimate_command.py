"""``wwtp estimate``: from exported files to estimates and a verdict."""

import argparse
import json
import os
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from wwtp._core.errors import WwtpError
from wwtp.cli._estimate_inputs import read_data, source_of
from wwtp.cli._output import Progress, check_picture, save_picture
from wwtp.cli._plant import PLANT_HELP, load_plant, model_file, refuse_both, with_logged
from wwtp.cli._reading import add_pairs, add_reading_arguments, numbers, pairs, show_provenance
from wwtp.cli._shared_state import SharedState
from wwtp.observers._methods import METHODS, require

if TYPE_CHECKING:
    from wwtp.softsensor import Result, Settings

Stored = TypeVar("Stored")
_LARGEST_STORED_FILE = 500_000_000
_TABLES = {
    "parameters": "--set",
    "initial": "--initial",
    "initial_sd": "--initial-sd",
    "process_sd": "--process-sd",
    "measurement_sd": "--measurement-sd",
    "stuck_after": "--stuck-after",
    "parameter_sd": "--parameter-sd",
    "lag": "--lag",
    "ripple_sd": "--ripple-sd",
    "ripple_time": "--ripple-time",
    "widening": "--widening",
    "ceiling": "--ceiling",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files", nargs="+", metavar="FILE", help="exports and laboratory sheets, merged on time"
    )
    parser.add_argument("--plant", help=PLANT_HELP)
    parser.add_argument("--time", action="append", metavar="COLUMN", help="the time column, if ambiguous")
    add_pairs(parser, "--map", "COLUMN", "the column of a state, an output, an input or a parameter")
    add_pairs(parser, "--reference", "COLUMN", "readings withheld from the filter, to tune and score it")
    add_pairs(parser, "--unit", "UNIT", "the unit of a quantity, or of time, in the files")

    screening = parser.add_argument_group("screening")
    spell = 'leave out a spell of a quantity; may be repeated, and may end as in "... every 1h"'
    add_pairs(screening, "--leave-out", "START..END", spell)
    add_pairs(
        screening, "--ceiling", "VALUE", "the top of a probe's range; readings from there up are left out"
    )
    screening.add_argument("--average", metavar="STEP", help="average a fast export over steps such as 5min")

    output = parser.add_argument_group("output")
    output.add_argument(
        "--out", required=True, metavar="FILE", help="the table to write: .csv, .tsv or .xlsx"
    )
    output.add_argument("--plot", metavar="FILE", help="also draw the run: .png, .pdf or .svg")
    output.add_argument("--report", metavar="FILE", help="also write one page to send to a colleague: .html")
    output.add_argument("--details", action="store_true", help="add each reading, its forecast and its flag")
    output.add_argument("--smooth", action="store_true", help="let each estimate use later readings too")
    output.add_argument("--json", action="store_true", help="print the verdict as JSON")

    filters = "ekf, ukf and enkf are the extended, unscented and ensemble Kalman filters."
    model = parser.add_argument_group("model and observer", filters)
    add_pairs(model, "--set", "VALUE", "set a parameter, or an input that has no column; it is not tuned")
    add_pairs(model, "--parameter-sd", "SD", "a parameter's standard deviation, which the bands then include")
    model.add_argument("--unknown", action="append", metavar="NAME", help="estimate a drifting parameter")
    add_pairs(model, "--initial", "VALUE", "a state's value at the first row")
    add_pairs(model, "--initial-sd", "SD", "the standard deviation of a state's initial value")
    model.add_argument(
        "--between", choices=["hold", "linear"], help="input interpolation (default: chosen by likelihood)"
    )
    model.add_argument(
        "--observer", metavar="NAME", help=f"{', '.join(METHODS)} (default: ekf; enkf for bsm1)"
    )
    add_pairs(model, "--option", "VALUE", "an option of the observer, such as members=80 or poles=-1,-2")

    noise = parser.add_argument_group("noise", "Values that are not given are fitted by maximum likelihood.")
    add_pairs(noise, "--measurement-sd", "SD", "the standard deviation of a sensor's noise")
    add_pairs(
        noise,
        "--process-sd",
        "SD",
        "the standard deviation of a state's process noise, per square root of the time unit",
    )
    add_pairs(noise, "--lag", "TIME", "a probe's time constant, in the model's time unit; 0 for none")
    add_pairs(noise, "--ripple-sd", "SD", "the standard deviation of a probe's correlated noise; 0 for none")
    add_pairs(noise, "--ripple-time", "TIME", "the correlation time of a probe's correlated noise")
    widening = "the weight of a sparse sensor's latest error in widening the bands (default: 0.1; 0 for none)"
    add_pairs(noise, "--widening", "WEIGHT", widening)
    noise.add_argument(
        "--adaptation", type=float, metavar="RATE", help="how fast the noise levels adapt: 0 (fixed) to 0.5"
    )
    limit = "down-weight readings over Z standard deviations from their forecast (default: 4; inf for none)"
    noise.add_argument("--outlier-limit", type=float, metavar="Z", help=limit)
    add_pairs(
        noise,
        "--stuck-after",
        "COUNT",
        "how many equal readings in a row to accept before a probe counts as stuck; 0 for no limit",
    )
    noise.add_argument("--tune", action="append", metavar="NAME", help="fit this parameter too")
    noise.add_argument(
        "--tune-until", metavar="TIME", help="the last time to tune on: 2019-01-31 or a number"
    )
    noise.add_argument(
        "--retune", action="store_true", help="tune the given values too, using them as starting values"
    )
    noise.add_argument(
        "--no-tune", action="store_true", help="do not tune: use defaults for values that are not given"
    )

    stored = parser.add_argument_group("repeating and continuing")
    stored.add_argument("--settings", metavar="FILE", help="read settings from TOML; flags override them")
    stored.add_argument("--save-settings", metavar="FILE", help="write all the settings, tuned ones included")
    stored.add_argument("--resume", metavar="FILE", help="continue from a saved state, with its settings")
    stored.add_argument(
        "--save-state", metavar="FILE", help="write the end state; may be the file of --resume"
    )
    add_reading_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    from wwtp._core.time_parser.time_zones import time_zone
    from wwtp.softsensor import Settings, State, estimate
    from wwtp.softsensor._stored.state import in_zone

    progress, messages = Progress(), _recorded_warnings()
    _check_files(arguments)
    if arguments.no_tune and arguments.tune:
        raise WwtpError("--tune and --no-tune contradict each other. Keep one.")
    shared = SharedState(arguments.save_state) if arguments.save_state else None
    settings = _load(arguments.settings, Settings.from_toml) if arguments.settings else Settings()
    state = _load(arguments.resume, State.from_json) if arguments.resume else None
    if state and arguments.timezone:
        state = in_zone(state, time_zone(arguments.timezone))
    changes = _changes(arguments, state.settings if state else settings)
    if arguments.save_state:
        require(changes.get("observer", settings.observer), "resumes", "save a state to resume from")
    stored = {**(state.settings.source if state else {}), **settings.source}
    source = source_of(arguments, stored)
    unknown = changes.get("unknown", (state.settings if state else settings).unknown)
    plant = with_logged(load_plant(source["plant"]), (name for name in source["map"] if name not in unknown))
    data, reference, source = read_data(arguments, plant, source, unknown, state)
    provenance = show_provenance(arguments, data, reference)
    refuse_both(changes["parameters"], data)
    result = estimate(
        plant,
        data,
        settings if arguments.settings else None,
        tune=arguments.tune or not arguments.no_tune,
        tune_until=arguments.tune_until,
        reference=reference,
        retune=arguments.retune,
        smooth=arguments.smooth,
        resume=state,
        progress=progress,
        source=source,
        **changes,
    )
    del data
    progress("writing")
    _write(result, arguments, shared, provenance["provenance"], messages)
    stream = sys.stderr if _is_standard_output(arguments.out) else sys.stdout
    print(_as_json(result, provenance) if arguments.json else result.verdict, file=stream)


def _recorded_warnings() -> list[str]:
    """A list that receives each later warning as it is shown. `main` restores the handler."""
    messages, show = [], warnings.showwarning

    def record(message: Warning | str, *details: Any) -> None:
        messages.append(str(message))
        show(message, *details)

    warnings.showwarning = record  # type: ignore[assignment]
    return messages


def _check_files(arguments: argparse.Namespace) -> None:
    from wwtp.tables import check_outputs

    check_picture(arguments.plot)
    if arguments.report and Path(arguments.report).suffix.lower() not in (".html", ".htm"):
        raise WwtpError(f"Cannot write the report to {arguments.report}. End its name with .html.")
    inputs = [*arguments.files, arguments.settings, model_file(arguments.plant or "")]
    others = [arguments.out, arguments.plot, arguments.report, arguments.save_settings]
    check_outputs([*others, arguments.save_state], inputs=inputs)
    check_outputs(others, inputs=[arguments.resume])


def _load(path: str, parse: Callable[[str], Stored]) -> Stored:
    file = Path(os.path.expanduser(path))
    if not file.is_file():
        raise WwtpError(f"There is no file {path}. A run writes it with --save-settings or --save-state.")
    try:
        if file.stat().st_size > _LARGEST_STORED_FILE:
            raise WwtpError("The file is far too large to hold settings or a state. Check the name.")
        content = file.read_bytes()
        # PowerShell and Notepad may have saved it as UTF-16.
        return parse(content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8"))
    except UnicodeDecodeError:
        raise WwtpError(f"Cannot read {path}. The file is not UTF-8 text. Save it as UTF-8.") from None
    except WwtpError as error:
        raise WwtpError(f"Cannot read {path}. {error}") from None


def _changes(arguments: argparse.Namespace, stored: "Settings") -> dict[str, Any]:
    """The settings that flags give. Spells to leave out are added to the ``stored`` ones."""
    changes: dict[str, Any] = {name: numbers(arguments, flag) for name, flag in _TABLES.items()}
    changes["options"] = {name: _option(text) for name, text in pairs(arguments.option, "--option").items()}
    spells = changes["leave_out"] = {name: list(each) for name, each in stored.leave_out.items()}
    for word in arguments.leave_out or ():
        ((name, spell),) = pairs([word], "--leave-out").items()
        spells[name] = list(dict.fromkeys([*spells.get(name, ()), spell]))
    for name in ("observer", "unknown", "between", "adaptation", "outlier_limit", "average"):
        if getattr(arguments, name) is not None:
            changes[name] = getattr(arguments, name)
    return changes


def _option(text: str) -> Any:
    if "," in text:
        return [_option(part.strip()) for part in text.split(",") if part.strip()]
    try:
        return float(text)
    except ValueError:
        return {"true": True, "false": False}.get(text.lower(), text)


def _write(
    result: "Result",
    arguments: argparse.Namespace,
    shared: SharedState | None,
    files: list[Any],
    messages: list[str],
) -> None:
    from wwtp.cli._html_report import figure_names, report
    from wwtp.tables import write_table

    if shared:
        shared.check_unchanged()
        if result.end_state and arguments.resume not in (None, arguments.save_state):
            shared.check_not_later_than(result.end_state)
    write_table(result.table(details=arguments.details), arguments.out)
    if arguments.plot:
        save_picture(lambda: result.plot(show=figure_names(result)), arguments.plot)
    if arguments.report:
        _write_text(report(result, files, list(messages)), arguments.report)
    if arguments.save_settings:
        _write_text(result.settings.to_toml(), arguments.save_settings)
    # Last, so that a run which fails or is stopped leaves the old state, and can simply be repeated.
    if shared and result.end_state:
        text = result.end_state.to_json()
        with shared.locked():
            shared.check_unchanged()
            _write_text(text, arguments.save_state)


def _write_text(text: str, path: str) -> None:
    from wwtp.tables import atomic_output

    with atomic_output(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def _is_standard_output(path: str) -> bool:
    try:
        return os.path.samestat(os.stat(path), os.fstat(sys.stdout.fileno()))
    except (OSError, ValueError):
        return False


def _as_json(result: "Result", provenance: dict[str, Any]) -> str:
    verdict = result.verdict
    figures = {name: getattr(verdict, name) for name in ("quantities", "sensors", "seen", "reference")}
    figures["rivals"] = None if verdict.rivals is None else verdict.rivals.T
    document = {
        name: None if each is None else json.loads(each.to_json(orient="index", double_precision=15))
        for name, each in figures.items()
    }
    words = {
        name: getattr(verdict, name)
        for name in ("summary", "next_step", "barely_seen", "doubts", "assumed", "notes")
    }
    values = {"parameters": result.plant.parameters, "parameter_sd": result.settings.parameter_sd}
    return json.dumps(document | words | values | provenance, indent=2)
