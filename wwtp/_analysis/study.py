"""Many seeded, independent runs, on the local cores or on any executor."""

import itertools
import operator
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

import joblib
import pandas as pd

from wwtp._core.errors import DivergenceError, WwtpError, whole

Trial = Callable[..., Mapping[str, Any]]
_OWN_COLUMNS = ("seed", "diverged", "failure")
_MOST_SEEDS = 10_000_000


def study(
    trial: Trial,
    seeds: Iterable[int],
    cases: Iterable[Mapping[str, Any]] | None = None,
    *,
    executor: Executor | None = None,
    workers: int | None = None,
) -> pd.DataFrame:
    """Run ``trial(seed=seed, **case)`` for every case and seed, and gather the results.

    Every case gets the same seeds, so that cases can be compared run by run. If the trial takes
    all its randomness from its seed, the table is the same wherever the runs are made.

    Parameters
    ----------
    trial : callable
        Returns a mapping from names to results. If it raises `DivergenceError`, that run is
        recorded as diverged and the study goes on. Any other error ends the study.
    seeds : iterable of int
        Such as ``range(100)``.
    cases : iterable of mapping, optional
        The further keyword arguments of each case. By default there is one case, with none.
    executor : concurrent.futures.Executor, optional
        Where to run, such as a Dask client's ``get_executor()``. It is left open. By default, joblib's
        worker processes, which take functions from a notebook, and need no guard in a script.
    workers : int, optional
        How many of those processes: by default one per core. With 1, the runs are made in this
        process, which is quicker for a study of a few seconds, and easier to debug.

    Returns
    -------
    DataFrame
        One row per run, ordered by case and then by seed: the case's arguments, ``seed``, ``diverged``,
        ``failure`` (the error's message, or "") and the results, which are NaN if the run diverged.

    Examples
    --------
    >>> def trial(seed, gain):
    ...     return {"answer": gain * seed}
    >>> study(trial, range(2), [{"gain": 1}, {"gain": 10}], workers=1)["answer"].tolist()
    [0, 1, 0, 10]
    """
    if not callable(trial):
        raise WwtpError(f"trial is {trial!r}. Give a function that takes seed and returns a mapping.")
    chosen = _seeds(seeds)
    runs = [{**case, "seed": seed} for case in _cases([{}] if cases is None else cases) for seed in chosen]
    if executor is not None:
        if workers is not None:
            raise WwtpError("An executor has its own workers. Give executor or workers, not both.")
        return pd.DataFrame(_submitted(executor, trial, runs))
    workers = joblib.cpu_count() if workers is None else whole(workers, "workers")
    # Large arrays would otherwise reach the workers read-only, unlike on any other executor.
    pool = joblib.Parallel(min(workers, len(runs)), max_nbytes=None)
    return pd.DataFrame(pool(joblib.delayed(_attempt)(trial, run) for run in runs))


def _seeds(seeds: Iterable[int]) -> list[int]:
    try:
        listed = [operator.index(seed) for seed in itertools.islice(seeds, _MOST_SEEDS + 1)]
    except TypeError:
        listed = []
    if not 0 < len(listed) <= _MOST_SEEDS or min(listed) < 0:
        raise WwtpError(
            f"seeds is {seeds!r:.60}. Give up to {_MOST_SEEDS:,} whole numbers, zero or more, "
            "such as range(100)."
        )
    if len(set(listed)) < len(listed):
        raise WwtpError("A seed is repeated, so its runs would not be independent. Give each seed once.")
    return listed


def _cases(cases: Iterable[Mapping[str, Any]]) -> list[Mapping[str, Any]]:
    listed: list[Mapping[str, Any]] = list(cases) if isinstance(cases, Iterable) else []
    if not listed or not all(isinstance(case, Mapping) for case in listed):
        raise WwtpError("cases needs one mapping per case, such as [{'gain': 1}, {'gain': 2}].")
    if taken := [name for case in listed for name in _OWN_COLUMNS if name in case]:
        raise WwtpError(f"A case has the argument {taken[0]!r}, which is a reserved column name. Rename it.")
    return listed


def _submitted(executor: Executor, trial: Trial, runs: list[dict[str, Any]]) -> list[dict[str, Any]]:
    if not hasattr(executor, "submit"):
        raise WwtpError(f"executor is {executor!r}. Give a concurrent.futures.Executor, or use workers=.")
    futures = []
    try:
        for run in runs:
            futures.append(executor.submit(_attempt, trial, run))
        return [future.result() for future in futures]
    except BaseException:
        for future in futures:
            future.cancel()
        raise


def _attempt(trial: Trial, run: dict[str, Any]) -> dict[str, Any]:
    try:
        results = trial(**run)
    except DivergenceError as error:
        return run | {"diverged": True, "failure": str(error)}
    except Exception as error:
        error.add_note(f"In the study's run with {', '.join(f'{k}={v!r:.60}' for k, v in run.items())}.")
        raise
    if not isinstance(results, Mapping | pd.Series):
        raise WwtpError(f"The trial returned a {type(results).__name__}. Return a mapping: {{'error': ...}}.")
    named = dict(results)
    if taken := [name for name in (*run, *_OWN_COLUMNS) if name in named]:
        raise WwtpError(f"The trial returned {taken[0]!r}, which is already a column. Rename that result.")
    return run | {"diverged": False, "failure": ""} | named
