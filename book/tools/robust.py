"""``make robust``: rerun the chapters under other seeds. No verdict or statement may change."""

import argparse
import ast
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import nbformat

from book.tools.execute import ChapterError, execute
from book.tools.needs import cannot_run
from book.tools.outputs import claims_in, untrue_in
from book.tools.paths import NOTEBOOKS

SEEDS = (101, 202, 303, 404, 505)


def has_seed(notebook: Any) -> bool:
    (cell,) = (cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", []))
    return any(isinstance(node, ast.Name) and node.id == "seed" for node in ast.walk(ast.parse(cell.source)))


def faults(chapter: Path, seed: int) -> list[str]:
    """How a run under this seed contradicts the stored chapter."""
    stored = {claim["id"]: claim["verdict"] for claim in claims_in(nbformat.read(chapter, 4))}
    try:
        rerun = execute(chapter, {"seed": seed})
    except ChapterError as error:
        return [str(error)]
    claims = {claim["id"]: claim for claim in claims_in(rerun)}
    found = [f"the claim {name} is in one run only" for name in sorted(stored.keys() ^ claims.keys())]
    found += [
        f"{name} turns from {stored[name]} to {claim['verdict']}: {claim['computed']}"
        for name, claim in claims.items()
        if stored.get(name, claim["verdict"]) != claim["verdict"]
    ]
    return found + [f"no longer true: {words}" for words in untrue_in(rerun)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("chapters", nargs="*", help="such as 03-kalman; by default all")
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    options = parser.parse_args()
    named = [NOTEBOOKS / f"{Path(name).stem}.ipynb" for name in options.chapters]
    runs = []
    for chapter in named or sorted(NOTEBOOKS.glob("*.ipynb")):
        if reason := cannot_run(chapter):
            print(f"{chapter.stem}: skipped. {reason}", flush=True)
        elif has_seed(nbformat.read(chapter, 4)):
            runs += [(chapter, seed) for seed in options.seeds]
        else:
            print(f"{chapter.stem}: draws no random numbers", flush=True)
    failed = 0
    with ProcessPoolExecutor(options.workers) as pool:
        for (chapter, seed), run in [(each, pool.submit(faults, *each)) for each in runs]:
            found = run.result()
            failed += bool(found)
            print(f"{chapter.stem}, seed {seed}: {'FAILED' if found else 'holds'}", flush=True)
            for fault in found:
                print(f"  {fault}", flush=True)
    print(f"{len(runs) - failed} passed, {failed} failed")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
