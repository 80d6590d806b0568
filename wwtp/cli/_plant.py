"""Naming a plant on the command line: one of the library's, or a user's model file."""

import inspect
import os
import re
import runpy
import sys
import traceback
from collections.abc import Container, Iterable
from pathlib import Path
from typing import Any

import wwtp
from wwtp._core.errors import WwtpError, one_of

_BUILT_IN = {name.replace("_", "-"): name for name in dir(wwtp.plants)}
PLANT_HELP = f"{', '.join(_BUILT_IN)}; or FILE.py[:NAME], a Python file that defines a wwtp.Model"


def model_file(word: str) -> Path | None:
    """The file that ``word`` names, if it is not a built-in plant."""
    found = re.fullmatch(r"(.+\.py)(:\w+)?", word, re.IGNORECASE)
    return Path(os.path.expanduser(found[1])) if found else None


def load_plant(word: str) -> "wwtp.Model":
    """``activated-sludge``, ``aeration-tank:plain`` for a variant, ``tank.py`` or ``tank.py:name``."""
    if path := model_file(word):
        return _from_file(path, None if word.lower().endswith(".py") else word.rpartition(":")[2])
    name, _, variant = word.lower().replace("_", "-").partition(":")
    build = getattr(wwtp.plants, _BUILT_IN[one_of(name, [*_BUILT_IN, "FILE.py"], "plant")])
    if not variant:
        return build()
    switches = [key for key, each in inspect.signature(build).parameters.items() if each.default is False]
    one_of(variant, [key.replace("_", "-") for key in switches], f"variant of {name}")
    return build(**{variant.replace("-", "_"): True})


def with_logged(plant: "wwtp.Model", mapped: Iterable[str]) -> "wwtp.Model":
    """The plant with each ``mapped`` parameter, such as the strength of the inflow, made an input."""
    return plant.with_input(*(name for name in mapped if name in plant.parameters))


def refuse_both(constants: Iterable[str], columns: Container[str]) -> None:
    for name in constants:
        if name in columns:
            raise WwtpError(f"{name} is given both by --set and by a column of the files. Keep one.")


def _from_file(path: Path, name: str | None) -> "wwtp.Model":
    from wwtp._core.model import Model

    if not path.is_file():
        raise WwtpError(f"There is no model file {path}. Check its name and folder.")
    sys.path.insert(0, str(path.resolve().parent))  # As for a script, so that it may import its neighbours.
    try:
        defined = runpy.run_path(str(path))
        found = defined.get(name or _default_name(defined))
        found = found() if callable(found) else found
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        where = f"{path}, line {lines[-1]}" if lines else path
        kind = "" if isinstance(error, WwtpError) else f"{type(error).__name__}: "
        raise WwtpError(f"{where}: {kind}{error}") from None
    finally:
        del sys.path[0]
    if not isinstance(found, Model):
        raise WwtpError(
            f"{path} has no model named {name or 'plant'}. Write plant = wwtp.Model(...) in it, or name "
            f"a model or a function that returns one, as in {path}:NAME."
        )
    return found


def _default_name(defined: dict[str, Any]) -> str:
    """``plant``, ``model``, or else the name of the file's only model."""
    models = [name for name, value in defined.items() if isinstance(value, wwtp.Model)]
    usual = [name for name in ("plant", "model") if name in models or inspect.isfunction(defined.get(name))]
    return (usual or (models if len(models) == 1 else ["plant"]))[0]
