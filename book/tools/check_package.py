"""``make package``: install as a user would, away from the checkout, and run examples and chapters."""

import os
import shutil
import sys
import tempfile
from pathlib import Path

from book.tools.examples import examples, run_examples, run_quietly
from book.tools.paths import NOTEBOOKS, ROOT
from wwtp.cli import _COMMANDS

_BOOK_TOOLS = ["book", "IPython", "jupyter_book", "papermill"]
# Between them these use a slider, the ledger, both folders of bundled data, and statsmodels.
_CHAPTERS = ["03-kalman", "12-steady-state-models", "14-your-own-plant"]


def last_commit(clone: Path, folder: Path) -> str:
    """A git address of the clone's last commit alone. An installer cannot fetch from a shallow clone."""
    archive = folder.with_suffix(".zip")
    run_quietly(["git", "archive", "--output", archive, "HEAD"], clone)
    shutil.unpack_archive(archive, folder)
    author = ["-c", "user.name=wwtp", "-c", "user.email=", "-c", "commit.gpgsign=false"]
    for words in ["init"], ["add", "--force", "."], ["commit", "--no-verify", "--message", "Snapshot"]:
        run_quietly(["git", *author, *words], folder)
    return f"git+{folder.as_uri()}"


def _install(requirement: str, programs: Path) -> dict[Path, bytes]:
    """Install it in place of any earlier wwtp, and return the package's files."""
    options: list[str | Path] = ["--python", programs / "python", "--constraint", ROOT / "constraints.txt"]
    run_quietly(["uv", "pip", "install", *options, "--reinstall-package", "wwtp", requirement], programs)
    files = programs.parent.glob("lib/python*/site-packages/wwtp/**/*.*")
    return {path: path.read_bytes() for path in files if path.suffix != ".pyc"}


def _check_library(programs: Path, folder: Path) -> None:
    folder.mkdir()
    probe = f"from importlib.util import find_spec; print(*filter(find_spec, {_BOOK_TOOLS}))"
    if present := run_quietly([programs / "python", "-c", probe], folder).strip():
        sys.exit(f"A plain install brought the book's tools along: {present}")
    run_examples(ROOT / "README.md", programs, folder)
    print(f"Installed from {folder.name}: the README's examples and every command work.", flush=True)


def _check_chapters(requirement: str, programs: Path, scratch: Path) -> None:
    """As the top of each chapter says: install the extra, and run the file in an empty folder."""
    _install(f"wwtp[chapters] @ {requirement}", programs)
    for name in _CHAPTERS:
        (folder := scratch / name).mkdir()
        chapter = shutil.copy(NOTEBOOKS / f"{name}.ipynb", folder)
        run_quietly([programs / "papermill", chapter, "executed.ipynb"], folder)
        print(f"{name} runs in an empty folder.", flush=True)


def main() -> None:
    shown = {step[1] for step in examples(ROOT / "README.md") if isinstance(step, list)}
    if unshown := _COMMANDS.keys() - shown:
        sys.exit(f"The README has no example of {sorted(unshown)}, so it would go unchecked. Add one.")
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # Or each command would compile all its libraries again.
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        programs, from_git = scratch / "environment" / "bin", last_commit(ROOT, scratch / "repository")
        run_quietly(["uv", "venv", "--python", sys.executable, programs.parent], scratch)
        run_quietly(["uv", "build", "--wheel", "--out-dir", scratch, ROOT], scratch)
        from_wheel = _install(str(next(scratch.glob("*.whl"))), programs)
        _check_library(programs, scratch / "wheel")
        if _install(from_git, programs) == from_wheel != {}:
            print(f"Installed from git: the same {len(from_wheel)} files, byte for byte.", flush=True)
        else:
            _check_library(programs, scratch / "git")
        _check_chapters(from_git, programs, scratch)


if __name__ == "__main__":
    main()
