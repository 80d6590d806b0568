"""Measuring a call, or a whole process."""

import os
import subprocess
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple


class Row(NamedTuple):
    job: str
    measured: str
    target: str
    met: bool


def best_of(repeats: int, job: Callable[[], Any]) -> tuple[float, Any]:
    """The shortest time and the answer, after one call that compiles and is not timed."""
    answer, times = job(), []
    for _ in range(repeats):
        began = time.perf_counter()
        job()
        times.append(time.perf_counter() - began)
    return min(times), answer


def process(command: list[str | Path], environment: Mapping[str, str] | None = None) -> tuple[float, float]:
    """Seconds and peak megabytes of one command."""
    began = time.perf_counter()
    quiet: Any = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    child = subprocess.Popen(command, env={**os.environ, **(environment or {})}, **quiet)
    _, child.returncode, usage = os.wait4(child.pid, 0)
    if child.returncode:
        raise RuntimeError(f"{command} failed. Run it by hand to see why.")
    return time.perf_counter() - began, usage.ru_maxrss * 1024 / 1e6


def ratio(job: str, ours: float, peer: float, target: float, difference: float, allowed: float) -> Row:
    """A row for two timings, provided that the answers agree."""
    if not difference <= allowed:
        raise RuntimeError(
            f"{job}: the answers differ by {difference:.1e}, and only {allowed:.0e} is allowed."
        )
    times = f"{_seconds(ours)} against {_seconds(peer)}"
    measured = f"{peer / ours:.1f} times ({times}; answers differ by {difference:.1g})"
    return Row(job, measured, f"{target:g} times", peer / ours >= target)


def _seconds(time: float) -> str:
    scale, unit = (1, "s") if time >= 0.1 else (1e3, "ms") if time >= 5e-4 else (1e6, "µs")
    return f"{time * scale:.3g} {unit}"
