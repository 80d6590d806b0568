"""A program written against a release keeps working.

Each JSON file here lists one release's names, arguments and flags and, from the second release on, the keys
of its JSON reports and its chapters' parameters. Never rewrite one. To add one, run this file as a script,
with that release's clone installed or on ``PYTHONPATH``, and save what it prints.
"""

import ast
import contextlib
import dataclasses
import inspect
import io
import json
import shlex
import tempfile
from pathlib import Path

import pytest

import wwtp
import wwtp.cli

CLONE = Path(wwtp.__file__).parents[1]
RELEASES = sorted(Path(__file__).parent.glob("*.json"))
REPORTS = {
    "estimate": "{data}/plant-export/historian.csv {data}/plant-export/laboratory.csv --out {scratch}/out.csv"
    " --plant activated-sludge --map 'DO=DO probe' --map 'W=Air flow' --map D=Dilution --reference X=Biomass",
    "fit": "{data}/identification/line.csv --y y --x u",
    "step": "{data}/identification/synthetic_step.csv --time time --input water --output temperature",
    "bsm1": "--weather dry",
}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
REQUIRED = "required"
# A default may change only to correct a result. With 2000 evaluations, the optimum depended on the seed.
CORRECTED_DEFAULTS = {"wwtp.controllers.TuningProblem.tune": {"evaluations": [None, "4000"]}}


def arguments(function):
    """Each argument's position, if it has one, and its default."""

    def default(parameter):
        if parameter.kind.name.startswith("VAR"):
            return parameter.kind.name
        if parameter.default is parameter.empty:
            return REQUIRED
        plain = isinstance(parameter.default, bool | int | float | str | tuple | None)
        return repr(parameter.default) if plain else "an object"

    return {
        parameter.name: [place if parameter.kind.name in POSITIONAL else None, default(parameter)]
        for place, parameter in enumerate(inspect.signature(function).parameters.values())
    }


def members(name, cls):
    own = [base for base in cls.__mro__ if base.__module__.startswith("wwtp")]
    fields = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    for member in sorted({*fields, *(each for base in own for each in vars(base))}):
        if not member.startswith("_") or member == "__call__":
            value = getattr(cls, member, None)
            yield f"{name}.{member}", arguments(value) if callable(value) else {}


def names(module):
    # A file of wwtp.plain has no __all__: what it defines is public.
    own = (
        name for name, value in vars(module).items() if getattr(value, "__module__", "") == module.__name__
    )
    for short in sorted(getattr(module, "__all__", None) or (name for name in own if name[0] != "_")):
        name, value = f"{module.__name__}.{short}", getattr(module, short)
        if inspect.ismodule(value):
            yield from names(value)
        elif inspect.isclass(value) and issubclass(value, BaseException):
            yield name, {}
        else:
            yield name, arguments(value)
            if inspect.isclass(value):
                yield from members(name, value)


def flags():
    for command in wwtp.cli._COMMANDS:
        parser = wwtp.cli._parser(command)._subparsers._group_actions[0].choices[command]
        for action in parser._actions:
            for flag in action.option_strings or [action.dest]:
                yield (
                    f"wwtp {command} {flag}",
                    {
                        "values": action.nargs,
                        "repeats": "Append" in type(action).__name__,
                        "required": action.required,
                        "choices": action.choices and list(action.choices),
                    },
                )


def report_keys(command):
    """The path to every value in what the command prints under --json."""

    def paths(value, path):
        if not isinstance(value, dict):
            return [path]
        return [each for key in value for each in paths(value[key], f"{path}/{key}")]

    with tempfile.TemporaryDirectory() as scratch, contextlib.redirect_stdout(io.StringIO()) as printed:
        words = (each.format(data=CLONE / "data", scratch=scratch) for each in shlex.split(REPORTS[command]))
        assert wwtp.cli.main([command, *words, "--json"]) == 0
    return paths(json.loads(printed.getvalue()), "")


def chapters():
    for path in sorted((CLONE / "notebooks").glob("*.ipynb")):
        cells = json.loads(path.read_bytes())["cells"]
        (cell,) = (each for each in cells if "parameters" in each["metadata"].get("tags", []))
        nodes = ast.walk(ast.parse("".join(cell["source"])))
        yield path.name, sorted(node.id for node in nodes if isinstance(node, ast.Name))


def pinned(path, part):
    return json.loads(path.read_text()).get(part, {})


def broken_arguments(released, present):
    """The arguments that went, moved or changed their default, and new ones that a caller must give."""
    broken = [name for name, (_, default) in present.items() if name not in released and default == REQUIRED]
    for name, (place, default) in released.items():
        new_place, new_default = present.get(name, ["gone", "gone"])
        if name not in present or place not in (None, new_place) or default not in (REQUIRED, new_default):
            broken += [name] * (not name.startswith("_"))  # A result's private fields were never offered.
    return broken


def flag_is_kept(released, present):
    return (
        present["values"] == released["values"]
        and present["repeats"] >= released["repeats"]
        and present["required"] <= released["required"]
        and (not present["choices"] or set(released["choices"] or [None]) <= set(present["choices"]))
    )


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.stem)
def test_released_names_take_the_arguments_that_they_took(path):
    old, present = pinned(path, "names"), dict(names(wwtp))
    assert [name for name in old if name not in present] == []
    old |= {name: old[name] | corrected for name, corrected in CORRECTED_DEFAULTS.items()}
    broken = {name: broken_arguments(old[name], present[name]) for name in old}
    assert {name: which for name, which in broken.items() if which} == {}


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.stem)
def test_released_flags_take_what_they_took(path):
    old, present = pinned(path, "flags"), dict(flags())
    assert [flag for flag in old if flag not in present] == []
    assert [flag for flag in old if not flag_is_kept(old[flag], present[flag])] == []
    assert [flag for flag in present if flag not in old and present[flag]["required"]] == []


@pytest.mark.slow
@pytest.mark.parametrize("command", REPORTS)
def test_json_reports_keep_their_keys(command):
    old = {key for path in RELEASES for key in pinned(path, "reports").get(command, [])}
    assert old and old - set(report_keys(command)) == set()


def test_chapters_keep_their_file_names_and_parameters():
    present = {(name, each) for name, parameters in chapters() for each in parameters}
    tables = [pinned(path, "chapters") for path in RELEASES]
    old = {(name, each) for table in tables for name, parameters in table.items() for each in parameters}
    assert old and old - present == set()


@pytest.mark.parametrize(
    ("later", "broken"),
    [
        (lambda a, b=1, d=0, *, c=2: 0, []),
        (lambda a=0, b=1, c=2: 0, []),
        (lambda a, b=1: 0, ["c"]),
        (lambda a, c=2, b=1: 0, ["b"]),
        (lambda a, b=3, *, c=2: 0, ["b"]),
        (lambda a, b=1, *, c=2, d: 0, ["d"]),
    ],
)
def test_the_comparison_tells_a_break_from_an_addition(later, broken):
    assert broken_arguments(arguments(lambda a, b=1, *, c=2: 0), arguments(later)) == broken


if __name__ == "__main__":
    surface = {"names": dict(names(wwtp)), "flags": dict(flags()), "chapters": dict(chapters())}
    surface["reports"] = {command: report_keys(command) for command in REPORTS}
    parts = (
        f'"{part}": {{\n'
        + ",\n".join(f'"{key}": {json.dumps(value)}' for key, value in table.items())
        + "\n}"
        for part, table in surface.items()
    )
    print("{\n" + ",\n".join(parts) + "\n}")
