"""A sum of delayed lags, one for each input, and starting values for its coefficients."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from wwtp._arrays import Array
from wwtp.identify._response.lags import Steps, free_responses, response, split

_GRID_ROWS = 400


@dataclass(frozen=True)
class Channel:
    """One input's path to the output, and where its coefficients lie among all of them.

    The offset is first. Each channel then has its gain, the sum of its time constants, their
    balance if there are two, and its delay if it has one.
    """

    name: str
    steps: Steps
    order: int
    delayed: bool
    first: int

    @property
    def places(self) -> slice:
        return slice(self.first, self.first + 1 + self.order + self.delayed)

    @property
    def terms(self) -> list[str]:
        return ["gain", *(["T"] if self.order == 1 else ["T1", "T2"]), *(["delay"] if self.delayed else [])]

    def pack(self, gain: float, total: float, balance: float, delay: float) -> list[float]:
        return [gain, total, *([balance] if self.order == 2 else []), *([delay] if self.delayed else [])]

    def unpack(self, values: Array) -> tuple[float, float, float, float]:
        """The gain, the slow and the fast time constant, and the delay."""
        own = values[self.places]
        return own[0], *split(own[1], own[2] if self.order == 2 else 0.0), own[-1] if self.delayed else 0.0

    def unit_response(self, times: Array, values: Array) -> Array:
        _, slow, fast, delay = self.unpack(values)
        return response(self.steps, times - delay, slow, fast)


def forced(channels: Sequence[Channel], times: Array, values: Array) -> Array:
    """The output, starting from steady state."""
    return values[0] + sum(values[each.first] * each.unit_response(times, values) for each in channels)


def from_unknown_start(channels: Sequence[Channel], times: Array, y: Array, values: Array) -> Array:
    """The output from the starting state that suits ``y`` best, found by linear least squares."""
    from_rest = forced(channels, times, values)
    free = [free_responses(times - times[0], *each.unpack(values)[1:3]) for each in channels]
    columns = np.column_stack(list(itertools.chain(*free)))
    return from_rest + columns @ np.linalg.lstsq(columns, y - from_rest, rcond=1e-9)[0]


def starts(channels: Sequence[Channel], times: Array, y: Array, at_rest: bool) -> list[Array]:
    """A few promising initial estimates, from a grid of time constants and delays.

    Offset and gains enter linearly and need no grid. Several inputs take turns, twice over, each
    searching its grid while the others keep their best so far.
    """
    interval = float(np.median(np.diff(np.unique(times))))
    rows = _grid_rows(channels, times)
    times, y = times[rows], y[rows]
    found = [np.array([0.0, *itertools.chain(*(c.pack(0.0, 10 * interval, 0.5, 0.0) for c in channels))])]
    for channel in list(channels) * min(len(channels), 2):
        best = found[0]
        others = [each.unit_response(times, best) for each in channels if each is not channel]
        ranked = sorted(_candidates(channel, times, y, others, interval, at_rest))
        found = [best.copy() for _ in ranked[:3]]
        for values, (_, *shape) in zip(found, ranked, strict=False):
            values[channel.places] = channel.pack(0.0, *shape)
    for values in found:
        design = np.column_stack([np.ones(len(y)), *(each.unit_response(times, values) for each in channels)])
        values[[0, *(each.first for each in channels)]] = np.linalg.lstsq(design, y)[0]
    return found


def _grid_rows(channels: Sequence[Channel], times: Array) -> NDArray[np.intp]:
    """Rows spread over the record, and more just after each input's largest step, where lags show."""
    rows = [np.linspace(0, len(times) - 1, _GRID_ROWS)]
    for steps in (channel.steps for channel in channels):
        largest = steps.times[np.argmax(np.abs(np.diff(steps.levels, prepend=0.0)))]
        rows.append(np.searchsorted(times, largest) - 1 + np.geomspace(1, len(times), _GRID_ROWS // 4))
    return np.unique(np.minimum(np.concatenate(rows), len(times) - 1).astype(int))


def _candidates(
    channel: Channel, times: Array, y: Array, others: list[Array], interval: float, at_rest: bool
) -> Iterator[tuple[float, float, float, float]]:
    """For each pair of time constants on the grid: the least cost, their sum and balance, and the delay."""
    span, watched = times[-1] - times[0], times[-1] - channel.steps.times[0]
    delays = np.zeros(1)
    if channel.delayed:
        spread = [
            np.geomspace(min(interval, watched) / 2, 0.9 * watched, 40),
            np.linspace(0, 0.9 * watched, 20),
        ]
        delays = np.concatenate(spread)
    totals = np.geomspace(interval / 2, 3 * span, 16)
    for total, balance in itertools.product(totals, [0.0] if channel.order == 1 else [0.3, 0.9]):
        lags = split(total, balance)
        free = [] if at_rest else free_responses(times - times[0], *lags)
        known = linalg.orth(np.column_stack([np.ones(len(y)), *free, *others]))
        columns = np.vstack([y, response(channel.steps, times - delays[:, None], *lags)])
        columns -= columns @ known @ known.T
        target, shapes = columns[0], columns[1:]
        explained = (shapes @ target) ** 2 / np.maximum((shapes**2).sum(axis=1), np.finfo(float).tiny)
        # If several delays fit equally well, as under a periodic input, take the shortest.
        delay = delays[explained >= (1 - 1e-9) * explained.max()].min()
        yield float(target @ target - explained.max()), total, balance, delay
