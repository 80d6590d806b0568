"""Running the examples of a Markdown page, so that none can go stale."""

import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path

from booktools.paths import DATA

_BLOCK = re.compile(r"^```(python|bash)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def examples(page: Path) -> tuple[str, list[list[str]]]:
    """A page's Python blocks as one program, and the ``wwtp`` commands of its shell blocks."""
    blocks = _BLOCK.findall(page.read_text("utf-8"))
    lines = [
        line for kind, text in blocks if kind == "bash" for line in text.replace("\\\n", " ").splitlines()
    ]
    program = "\n".join(text for kind, text in blocks if kind == "python")
    return program, [shlex.split(line, comments=True) for line in lines if line.startswith("wwtp ")]


def run_examples(page: Path, programs: Path, folder: Path) -> None:
    """Run them in ``folder``, beside a copy of the bundled data, with the executables in ``programs``."""
    shutil.copytree(DATA, folder / "data", dirs_exist_ok=True)
    program, commands = examples(page)
    (folder / "example.py").write_text(program, "utf-8")
    for name, *arguments in [*commands, ["python", "example.py"]]:
        run_quietly([programs / name, *arguments], folder)


def run_quietly(command: list[str | Path], folder: Path) -> str:
    """Return what a command prints, or fail with it."""
    environment = os.environ | {"MPLBACKEND": "Agg"}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(f"{shlex.join(map(str, command))} failed:\n{done.stdout}{done.stderr}")
    return done.stdout
