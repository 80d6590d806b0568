"""Running the examples of a Markdown page, so that none can go stale."""

import os
import re
import shlex
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path

from book.tools.paths import DATA

_BLOCK = re.compile(r"^```(python|bash)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def examples(page: Path) -> list[str | list[str]]:
    """In order, each Python block as text, and each ``wwtp`` line of a shell block as its words."""
    found: list[str | list[str]] = []
    for kind, text in _BLOCK.findall(page.read_text("utf-8")):
        lines = text.replace("\\\n", " ").splitlines()
        commands = (shlex.split(line, comments=True) for line in lines if line.startswith("wwtp "))
        found.extend([text] if kind == "python" else commands)
    return found


def run_examples(page: Path, programs: Path, folder: Path) -> None:
    """Run them as one program in ``folder``, beside the bundled data, with the tools in ``programs``."""
    shutil.copytree(DATA, folder / "data", dirs_exist_ok=True)
    steps = [
        step
        if isinstance(step, str)
        else f"subprocess.run({[str(programs / 'wwtp'), *step[1:]]!r}, check=True)"
        for step in examples(page)
    ]
    (folder / "example.py").write_text("\n".join(["import subprocess", *steps]), "utf-8")
    run_quietly([programs / "python", "example.py"], folder)


def run_quietly(command: Sequence[str | Path], folder: Path) -> str:
    """Return what a command prints, or fail with it."""
    # A chapter's kernel starts "python", which must be the one beside the program.
    beside = [str(command[0].parent)] if isinstance(command[0], Path) else []
    environment = os.environ | {"MPLBACKEND": "Agg", "PATH": os.pathsep.join([*beside, os.environ["PATH"]])}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(f"{shlex.join(map(str, command))} failed:\n{done.stdout}{done.stderr}")
    return done.stdout
