"""One observer on one record: the Python side of the driver."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from wwtp._arrays import Array
from wwtp._compiled.integrate import workspace
from wwtp._core import numeric
from wwtp._core.errors import warn
from wwtp._core.model import Model, check_model
from wwtp._core.names import Values
from wwtp._core.record import Record, as_record
from wwtp.observers._adaptation import Noise
from wwtp.observers._driver import History, Rows, drive
from wwtp.observers._estimate import Estimate, assemble
from wwtp.observers._identifiability import warn_if_confounded
from wwtp.observers._outliers import NOT_YET_READ, Outliers
from wwtp.observers._steps import Shared
from wwtp.observers._uncertainty import Covariances, Uncertainty

_REMEDY = (
    "Improve the initial estimate, or check the units of the data, the inputs and the noise levels. Bounds "
    "on the states keep an estimate in the range where the equations are valid."
)


@dataclass(frozen=True)
class Method:
    """An observer, and what it can support.

    Attributes
    ----------
    title : str
    build : callable
        Takes a `Run` and the method's options, and returns the named tuple that has its steps.
    sampled : bool
        False for an observer that is continuous by nature. Its ``build`` is then its public function.
    models_noise : bool
        The method takes noise levels and keeps a matrix P, so its estimates have standard deviations.
    bayesian : bool
        P is the error covariance, so the method can be tuned by its own likelihood and can weigh outliers.
    ensemble : bool
        P is estimated from a random ensemble, so it contains spurious correlations.
    resumes : bool
        A run can be resumed: either only x and P pass from one row to the next, or the steps have a
        ``snapshot`` and a ``restore`` for the other quantities.
    smooths : bool
        Its steps fill the ``transition`` and ``c`` of `Shared`.
    trusts_kinetics : bool
        The method uses the whole model, so fitting the model may tune it, and its forecasts can test it.
    rtol : float
        The integrator's tolerance, unless the run asks for another.
    review : callable
        Takes a `Run` that has ended, its status and its last time, and raises or warns if needed.
    remedy : str
        What to do if it diverges.
    finders : mapping
        For each option that the soft sensor may leave unset, a function that finds its value. The argument of
        that function is a factory, which makes a `Run` from trial options.
    """

    title: str
    build: Callable[..., Any]
    sampled: bool = True
    models_noise: bool = True
    bayesian: bool = False
    ensemble: bool = False
    resumes: bool = False
    smooths: bool = False
    trusts_kinetics: bool = True
    rtol: float = 1e-8
    review: Callable[["Run", int, float], None] = lambda run, status, time: None
    remedy: str = _REMEDY
    finders: Mapping[str, Callable[..., Any]] = field(default_factory=dict)


class Run:
    """An observer on a record. It can be advanced a stretch of rows at a time, and set back to a snapshot.

    ``robust`` is the outlier limit and the rate of adaptation. Without it every reading counts in full.
    ``noise_states`` is as for `Outliers`.
    """

    def __init__(
        self,
        method: Method,
        plant: Model,
        record: Record,
        initial: Values | None,
        covariances: Covariances | None,
        options: Mapping[str, Any],
        *,
        rtol: float | None = None,
        robust: tuple[float, float] | None = None,
        noise_states: Sequence[int] = (),
    ) -> None:
        self.method, self.plant, self.record = method, plant, record
        x = numeric.state_vector(plant, initial)
        count, n, m = len(record.times), len(x), len(record.measured)
        p, q, r = covariances or (np.zeros((size, size)) for size in (n, n, m))
        system = numeric.system(plant, _sizes(plant, x, p, q, r), rtol or method.rtol, clip=True)
        work, sensors = workspace(n, len(plant.inputs)), numeric.compiled(plant, record.measured).address
        by_sensor = {name: np.zeros(m) for name in ("expected", "variance", "innovation")}
        for_smoothing = {name: np.zeros((0, 0)) for name in ("transition", "gathered")}
        self.shared = Shared(
            system, work, sensors, x, p, q, r, c=np.zeros((m, n)), **by_sensor, **for_smoothing
        )
        limit, rate = robust or (np.inf, 0.0)
        self.noise = Noise(
            robust=robust is not None,
            process=q.diagonal().copy(),
            measurement=r.diagonal().copy(),
            scales=np.ones(m + 1),
            rate=np.full(1, rate),
            reversals=np.tile([0.0, 1.0], (m, 1)),
            outliers=Outliers(limit, np.full(m, NOT_YET_READ), np.array(noise_states or [-1] * m, np.int64)),
        )
        self.rows = Rows(
            record.times,
            record.inputs,
            record.readings,
            record.linear,
            states=np.empty((count, n)),
            sd=np.empty((count, n)),
            innovations=np.empty((count, m)),
            innovation_sd=np.empty((count, m)),
            nis=np.empty(count),
            loglik=np.empty(count),
            weights=np.empty((count if robust else 0, m)),
            process_scales=np.empty(count if robust else 0),
        )
        self.steps = method.build(self, **options)
        self.start = self.snapshot()

    def _memory(self) -> dict[str, Array]:
        noise, outliers, shared = self.noise, self.noise.outliers, self.shared
        memory = {
            "mean": shared.x,
            "covariance": shared.p,
            "scales": noise.scales,
            "streaks": outliers.streaks,
        }
        return memory | ({"reversals": noise.reversals} if (outliers.noise_states >= 0).any() else {})

    def snapshot(self) -> dict[str, Array]:
        """A copy of everything that one row hands to the next."""
        own = self.steps.snapshot() if hasattr(self.steps, "snapshot") else {}
        return {name: values.copy() for name, values in self._memory().items()} | own

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        for name, values in self._memory().items():
            values[...] = snapshot[name]
        if hasattr(self.steps, "restore"):
            self.steps.restore(snapshot)

    def history(self, count: int = 0, *, smoothing: bool = False) -> History:
        """Room for the covariances of ``count`` rows, and for what else ``smoothing`` needs of them."""
        (m, n), more = self.shared.c.shape, count if smoothing else 0
        return History(
            p=np.empty((count, n, n)),
            transition=np.empty((more, n, n)),
            gathered=np.empty((more, n, n)),
            c=np.empty((more, m, n)),
            r=np.empty((more, m, m)),
            undo=np.empty((more, n)),
        )

    def advance(self, first: int, stop: int, kept: History | None = None) -> tuple[int, float]:
        """Filter the rows from ``first`` up to ``stop``. Return the status, and the time of any failure."""
        shared, kept = self.shared, kept or self.history()
        if len(kept.transition):
            shared = shared._replace(transition=np.empty_like(shared.p), gathered=np.empty_like(shared.p))
        return drive(self.steps, shared, self.noise, self.rows, kept, first, stop)

    def end_at(self, time: float) -> None:
        """Drop the rows after the first at or beyond ``time``."""
        kept = slice(np.searchsorted(self.record.times, time) + 1)
        self.record = self.record.take(kept)
        self.rows = Rows._make(each if isinstance(each, bool) else each[kept] for each in self.rows)

    def attempt(self) -> tuple[int, float]:
        """Filter the whole record from the start."""
        self.restore(self.start)
        return self.advance(0, len(self.record.times))

    def check(self, status: int, time: float) -> None:
        """Raise the error for what `advance` returned, if it failed."""
        if status:
            self.method.review(self, status, time)
            when, shared = self.record.moment(self.plant, time), self.shared
            raise numeric.diverged(self.plant, status, when, shared.x, shared.system, self.method.remedy)

    def finish(self, keep_covariance: bool = False) -> Estimate:
        count = len(self.record.times)
        kept = self.history(count if keep_covariance else 0)
        self.check(*self.advance(0, count, kept))
        return self.result(kept.p if keep_covariance else None)

    def result(self, covariance: Array | None = None) -> Estimate:
        """The estimate, once every row is filtered."""
        self.method.review(self, 0, self.record.times[-1])
        rows, deviations = self.rows, {}
        if self.method.models_noise:
            self._warn_of_round_off()
            deviations = {name: getattr(rows, name) for name in ("sd", "innovation_sd", "nis")}
            deviations |= {"loglik": float(rows.loglik.sum()), "covariance": covariance}
        return assemble(
            self.plant, self.record, self.method.title, rows.states, rows.innovations, **deviations
        )

    def _warn_of_round_off(self) -> None:
        """A reading that shrinks a variance 10¹² times leaves few digits in its covariances."""
        for k, name in enumerate(self.record.measured if len(self.plant.states) > 1 else ()):
            ratio = np.fmax.reduce(self.rows.innovation_sd[:, k]) / self.noise.measurement[k] ** 0.5
            if ratio > 1e6:
                warn(
                    f"The forecast of {name} was {ratio:.0e} times more uncertain than its sensor, so "
                    "round-off may have corrupted the estimate. Lower initial_sd, or raise measurement_sd."
                )


def _sizes(plant: Model, x: Array, p: Array, q: Array, r: Array) -> Array:
    """Typical sizes. A state that starts at zero takes its size from its noise, or the smallest noise."""
    spread, noise, sensor_sd = (np.sqrt(np.diag(each)) for each in (p, q, r))
    given = np.concatenate([spread, noise, sensor_sd])
    finest = min(given[given > 0], default=1.0)
    return numeric.typical_sizes(plant, x, np.select([spread > 0, noise > 0], [spread, noise], finest))


def filter_run(
    method: Method,
    plant: Model,
    data: pd.DataFrame,
    initial: Values | None,
    uncertainty: Uncertainty,
    between: str,
    *,
    robust: tuple[float, float] | None = None,
    **options: Any,
) -> Run:
    """The run for the arguments of `ekf`, or of a function like it."""
    check_model(plant)
    if not isinstance(data, pd.DataFrame):
        as_record(plant, data, ())  # Raises the error that says why.
    sensors, covariances = uncertainty.checked(plant, data.columns)
    record = as_record(plant, data, sensors, between)
    run = Run(method, plant, record, initial, covariances, options, robust=robust)
    warn_if_confounded(plant, run.record, run.shared.x, np.sqrt(covariances.initial.diagonal()))
    return run
