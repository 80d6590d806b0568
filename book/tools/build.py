"""``make book``: run the chapters that changed, gather their claims, and build the site."""

import hashlib
import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

import nbformat

from book.tools import generated
from book.tools.execute import ChapterError, check_text, execute
from book.tools.needs import cannot_run
from book.tools.outputs import claims_in
from book.tools.page import as_page, with_notice
from book.tools.paths import BUILD, DATA, NOTEBOOKS, ROOT

_SOURCE = BUILD / "src"
_TOOLS = ROOT / "book" / "tools"


def _digest(files: Iterable[Path]) -> str:
    return hashlib.sha256(
        repr([(file.name, file.read_bytes()) for file in sorted(files)]).encode()
    ).hexdigest()


def _files(folder: Path, pattern: str = "*") -> list[Path]:
    return [path for path in folder.rglob(pattern) if path.is_file()]


def _run(source: Path, target: Path, stamp: str, stored: bool) -> float:
    began = time.perf_counter()
    notebook = as_page(with_notice(nbformat.read(source, 4)) if stored else execute(source, sliders=True))
    check_text(notebook, source.name)
    notebook.metadata["built_from"] = stamp
    nbformat.write(notebook, target)
    return time.perf_counter() - began


def _built_from(target: Path) -> str | None:
    try:
        return json.loads(target.read_bytes())["metadata"]["built_from"]
    except (OSError, ValueError, KeyError):
        return None


def run_chapters(chapters: list[Path], folder: Path, dependencies: Iterable[Path]) -> None:
    """Run into ``folder`` each chapter whose text, dependencies or Python have changed.

    One whose records are absent gives its stored outputs instead, until they appear.
    """
    folder.mkdir(parents=True, exist_ok=True)
    shared = sys.version + _digest(dependencies)
    stored = {path: reason for path in chapters if (reason := cannot_run(path))}
    stamps = {path: shared + _digest([path]) + (" stored" if path in stored else "") for path in chapters}
    stale = [path for path in chapters if _built_from(folder / path.name) != stamps[path]]
    print(f"{len(stale)} of {len(chapters)} chapters to run", flush=True)
    for path, reason in stored.items():
        print(f"{path.name} shows its stored outputs. {reason}", flush=True)
    failures = []
    with ProcessPoolExecutor(max(1, min(len(stale), os.cpu_count() or 1))) as pool:
        # Last first: the last two chapters are the longest, and neither should be left to run alone.
        runs = {
            pool.submit(_run, path, folder / path.name, stamps[path], path in stored): path
            for path in reversed(stale)
        }
        for count, run in enumerate(as_completed(runs), 1):
            try:
                seconds = run.result()
                outcome = "not run" if runs[run] in stored else f"{seconds:.0f} s"
            except ChapterError as error:
                outcome = "FAILED"
                failures.append(str(error))
            print(f"[{count}/{len(stale)}] {runs[run].name}: {outcome}", flush=True)
    if failures:
        raise ChapterError("\n".join(failures))


def _lay_out(pages: dict[Path, bytes], keep: Iterable[Path]) -> None:
    """Make the source folder hold just these. Unchanged files keep their dates, so Sphinx skips them."""
    for path in set(_files(_SOURCE)) - pages.keys() - set(keep):
        path.unlink()
    for path, content in pages.items():
        if not path.exists() or path.read_bytes() != content:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)


def _build_site() -> None:
    command = [
        str(Path(sys.executable).with_name("jupyter-book")),
        "build",
        str(_SOURCE),
        "--path-output",
        str(BUILD.parent),
    ]
    command += [
        "--config",
        "_config.yml",
        "--toc",
        str(_SOURCE / "_toc.yml"),
        "-W",
        "-n",
        "--keep-going",
        "-q",
    ]
    if subprocess.run(command, cwd=ROOT, check=False).returncode:
        # Sphinx would not read the faulty page again, and the next build would pass.
        shutil.rmtree(BUILD / ".doctrees", ignore_errors=True)
        sys.exit("The book has warnings or errors; see above.")


def main() -> None:
    chapters = sorted(NOTEBOOKS.glob("*.ipynb"))
    code = [*_files(ROOT / "wwtp", "*.py*"), _TOOLS / "execute.py", _TOOLS / "page.py"]
    dependencies = [
        *(path for path in code if path.suffix != ".pyc"),
        *_files(DATA),
        ROOT / "constraints.txt",
    ]
    try:
        run_chapters(chapters, _SOURCE / "notebooks", dependencies)
    except ChapterError as error:
        sys.exit(str(error))
    executed = [_SOURCE / "notebooks" / path.name for path in chapters]
    claims = [claim for path in executed for claim in claims_in(json.loads(path.read_bytes()))]
    (BUILD / "claims.json").write_text(json.dumps(claims, indent=1, ensure_ascii=False) + "\n", "utf-8")

    written = [path for path in _files(ROOT / "book") if _TOOLS not in path.parents]
    pages = {_SOURCE / path.relative_to(ROOT / "book"): path.read_bytes() for path in written}
    pages[_SOURCE / "claims.md"] += generated.ledger(claims).encode()
    pages[_SOURCE / "reference" / "commands.md"] += generated.commands().encode()
    _lay_out(pages, keep=executed)
    _build_site()
    for path in chapters:  # The download button must give the chapter as written, not its page's source.
        shutil.copy(path, BUILD / "html" / "_sources" / "notebooks")


if __name__ == "__main__":
    main()
