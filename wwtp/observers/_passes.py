"""Repeated passes of one observer over one record. This is all that the soft sensor knows of a `Run`."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from wwtp._arrays import Array
from wwtp._core import numeric
from wwtp._core.record import Record
from wwtp.observers._driver import History
from wwtp.observers._estimate import Estimate
from wwtp.observers._outliers import log_likelihood
from wwtp.observers._run import Run
from wwtp.observers._smoother import Smoother

Memory = dict[str, Array]
Progress = Callable[[str, float], None]
# A stretch of rows holds about this many numbers of covariance, so a long record needs little memory.
_STRETCH = 400_000
# With no readings the covariance changes slowly, so this many steps can follow it through a record.
_COARSE_STEPS = 100


class Pass(NamedTuple):
    """The estimates by name, and their standard deviations. The next pass overwrites those of the states.

    ``memory`` is what the filter needs to continue from the row that was asked for.
    """

    values: dict[str, Array]
    sd: dict[str, Array]
    memory: Memory


def quiet(stage: str, share: float) -> None:
    """The progress report of a caller who wants none."""


class Passes:
    """Each pass begins with `restart`. Between passes, the parameters and noise levels may change.

    ``start`` is the memory of a fresh run. ``weights`` has each reading's outlier weight in the last pass.
    """

    def __init__(self, run: Run) -> None:
        self._run, self.start = run, run.start
        self.weights = run.rows.weights if run.noise.robust else None

    def restart(
        self,
        memory: Memory | None = None,
        parameters: Mapping[str, float] | None = None,
        noise: tuple[Sequence[float], Sequence[float], float] | None = None,
    ) -> None:
        """Go back to the first row. ``noise`` is the diagonals of Q and R, and the rate of adaptation."""
        run = self._run
        run.start = memory or self.start
        run.restore(run.start)
        if parameters is not None:
            run.shared.system.parameters[:] = [parameters[name] for name in run.plant.parameters]
        if noise is not None:
            run.noise.process[:], run.noise.measurement[:], run.noise.rate[:] = noise

    def prior(self) -> tuple[Array, Array]:
        """The estimate and its covariance after `restart`. Writing to them changes where the pass starts."""
        return self._run.shared.x, self._run.shared.p

    def advance(self) -> None:
        """Filter every row, for the `innovations` alone. Raise `DivergenceError` on failure."""
        self._run.check(*self._run.advance(0, len(self._run.record.times)))

    def innovations(self) -> tuple[Array, Array]:
        """The last pass's innovations and their standard deviations, with NaN where there is no reading."""
        return self._run.rows.innovations, self._run.rows.innovation_sd

    def sweep(
        self,
        outputs: Sequence[str] = (),
        saved_row: int = 0,
        smooth: bool = False,
        progress: Progress = quiet,
        *,
        output_sd: bool = True,
    ) -> Pass:
        """Estimate the states and the ``outputs`` in every row. Raise `DivergenceError` on failure.

        To ``smooth``, each stretch is filtered again on the way back, so no matrix is kept for every row.
        """
        run, count, banded = self._run, len(self._run.record.times), outputs if output_sd else ()
        length = max(1, _STRETCH // len(run.plant.states) ** 2)
        stretches = list(itertools.pairwise(sorted({*range(0, count, length), saved_row + 1, count})))
        sds, snapshots = np.empty((count, len(banded))), {0: run.snapshot()}
        for first, stop in stretches:
            progress("filtering", first / count)
            sds[first:stop] = self._output_sd(banded, first, self._filtered(first, stop, False).p)
            if smooth or stop == saved_row + 1:
                snapshots[stop] = run.snapshot()
        smoother = Smoother(run)
        for first, stop in reversed(stretches if smooth else []):
            progress("smoothing", 1 - stop / count)
            run.restore(snapshots[first])
            kept = self._filtered(first, stop, True)
            smoother.smooth(first, kept)
            sds[first:stop] = self._output_sd(banded, first, kept.p)
        names, rows = [*run.plant.states, *outputs], run.rows
        values = list(self._along(outputs, slice(None)).T) if outputs else []
        return Pass(
            dict(zip(names, [*rows.states.T, *values], strict=True)),
            dict(zip([*run.plant.states, *banded], [*rows.sd.T, *sds.T], strict=True)),
            snapshots[saved_row + 1],
        )

    def _filtered(self, first: int, stop: int, smoothing: bool) -> History:
        kept = self._run.history(stop - first, smoothing=smoothing)
        self._run.check(*self._run.advance(first, stop, kept))
        return kept

    def _along(self, outputs: Sequence[str], rows: slice, jacobian: bool = False) -> Array:
        run, function = self._run, numeric.compiled(self._run.plant, outputs, jacobian=jacobian)
        return numeric.along(
            function, run.rows.states[rows], run.rows.inputs[rows], run.shared.system.parameters
        )

    def _output_sd(self, outputs: Sequence[str], first: int, p: Array) -> Array:
        """The root of the diagonal of G P Gᵀ from the row ``first`` on; G is the outputs' Jacobian."""
        if not outputs:
            return np.empty((len(p), 0))
        g = self._along(outputs, slice(first, first + len(p)), jacobian=True)
        with np.errstate(invalid="ignore", over="ignore"):
            return np.sqrt(np.maximum((g @ p * g).sum(axis=2), 0))

    def result(self) -> Estimate:
        return self._run.result()

    def log_likelihood(self, first: int) -> float | None:
        """The last pass's log-likelihood from the row ``first`` on, with outliers counted as in tuning."""
        run, total, length = self._run, 0.0, _STRETCH // 16
        if not run.noise.robust:
            return float(run.rows.loglik[first:].sum()) if run.method.models_noise else None
        for row in range(first, len(run.record.times), length):
            errors, sd = (each[row : row + length] for each in self.innovations())
            read = ~np.isnan(errors)
            total += log_likelihood(errors[read], np.log(sd[read]), run.noise.outliers.limit)
        return total

    def share_seen(self, copy_for: Callable[[Record], "Passes"], began: float, progress: Progress) -> Array:
        """For each state, 1 − σ / σ₀ late in the last sweep, where σ₀ is its value with no readings.

        ``copy_for`` sets the same observer up for another record. Its covariance is the prior at the time
        ``began``, and then follows the estimated path.
        """
        run, record = self._run, self._run.record
        at = np.unique(np.linspace(0, len(record.times) - 1, _COARSE_STEPS + 1).astype(int))
        lengths = np.diff(at, append=len(record.times))
        # Means, since a blower that happens to be off at one row is not off for a whole step.
        inputs = np.add.reduceat(record.inputs, at) / lengths[:, None]
        scales = np.add.reduceat(run.rows.process_scales, at) / lengths
        times, inputs = np.append(began, record.times[at]), np.vstack([inputs[:1], inputs])
        if (slot := run.shared.system.time) >= 0:
            inputs[:, slot] = times + record.inputs[0, slot] - record.times[0]
        unread = np.full((len(times), len(record.measured)), np.nan)
        blind = copy_for(Record(pd.Index(times), record.measured, times, inputs, unread, linear=False))._run
        alone = np.full((len(at), len(run.plant.states)), np.inf)
        for step in range(len(at)):
            progress("judging", step / len(at))
            start = max(step - 1, 0)
            blind.shared.x[:], blind.noise.scales[:] = run.rows.states[at[start]], scales[start]
            if blind.advance(step + 1, step + 2)[0]:
                break  # Without the sensors the uncertainty has no bound.
            alone[step] = blind.rows.sd[step + 1]
        with np.errstate(divide="ignore", invalid="ignore"):
            left = np.where(alone > 0, run.rows.sd[at] / alone, 0.0)
        return np.clip(1 - np.median(left[len(at) // 2 :], axis=0), 0, 1)
