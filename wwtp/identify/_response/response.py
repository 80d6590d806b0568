"""Fitting first- and second-order models to step tests and to operating records."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from wwtp._arrays import Array
from wwtp._core.errors import LARGEST_ROOT, WwtpError, at_most, finite, one_of
from wwtp._core.time_column import by_time
from wwtp.identify._elapsed import checked_times, elapsed, late_start, start_time, timed_table
from wwtp.identify._nonlinear.inference import fit_fields, fit_warnings, serial_correlation
from wwtp.identify._nonlinear.search import Problem, Solution, search
from wwtp.identify._observations import CompleteRows, as_table, check_enough, check_varies, warned
from wwtp.identify._response.channels import Channel, forced, from_unknown_start, starts
from wwtp.identify._response.lags import Steps, split
from wwtp.identify._response.response_fit import ResponseFit, ResponseModel


def fit_step(
    time: Any,
    u: Any,
    y: Any,
    *,
    order: int = 1,
    delay: bool = True,
    input_before: float | None = None,
    start: Any = None,
) -> ResponseFit:
    """Fit a gain, one or two time constants, a delay and an offset to a step test.

    The process must start at steady state. The input may step any number of times and is held between rows,
    which may be unevenly spaced. No starting values are needed, and the time constants may be equal.

    Parameters
    ----------
    time : array_like
        Numbers, whose unit the results take, or time stamps, which give results in seconds.
    u, y : array_like
        The input and the output. A row with no output is left out of the fit; its input still acts.
    order : {1, 2}
        The number of time constants. A second-order model does not oscillate.
    delay : bool
        Whether to fit a delay.
    input_before : float, optional
        The input before the first row, for a record that begins with the step already made.
    start : number or time stamp, optional
        When that step was made, if before the first row.

    Returns
    -------
    ResponseFit

    Warns
    -----
    WwtpWarning
        If the search stalls, the record does not determine a coefficient, or the model explains little.
    """
    table = timed_table(time, input=u, output=y)
    name, output = table.columns
    before = {} if input_before is None else {name: finite(input_before, "input_before")}
    at_most(abs(before.get(name, 0.0)), "The size of input_before", LARGEST_ROOT / len(table))
    if start is not None and not before:
        raise WwtpError("The start is the time of a step. Give the input before it too (input_before).")
    return _fit(table, output, {name: order}, delay, True, before, start)


def fit_response(
    data: pd.DataFrame, output: str, orders: Mapping[str, int], *, delay: bool = False, at_rest: bool = False
) -> ResponseFit:
    """Fit an output as the sum of its responses to several inputs, from an ordinary operating record.

    Each input has its own gain and time constants, and is held between rows. The inputs may move together,
    but must not be driven by the output's own disturbances, as they are under feedback.

    Parameters
    ----------
    data : pandas.DataFrame
        With its times as the index or in a column, like ``time`` for `fit_step`.
    output : str
        The column to explain.
    orders : mapping
        For each input's column, the number of its time constants: 1 or 2.
    delay : bool
        Whether to fit a delay for each input.
    at_rest : bool
        Whether the process was at steady state at the first row. If not, its initial state is fitted too.

    Returns
    -------
    ResponseFit
    """
    if not isinstance(orders, Mapping) or not orders:
        raise WwtpError(f'orders is {orders!r}. Give each input\'s order, such as {{"flow": 1}}.')
    if output in orders:
        raise WwtpError(f"{output!r} is both the output and an input. Take it out of orders.")
    data = by_time(data, [str(name) for name in (*orders, output)], None)
    for name in (*orders, output):
        one_of(name, data.columns, "column")
    table = as_table(data[[*orders, output]], "column")
    by_name = dict(zip(table.columns, orders.values(), strict=False))
    return _fit(table.set_axis(checked_times(data.index)), table.columns[-1], by_name, delay, at_rest, {})


def _fit(
    table: pd.DataFrame,
    output: str,
    orders: Mapping[str, int],
    delay: bool,
    at_rest: bool,
    before: Mapping[str, float],
    start: Any = None,
) -> ResponseFit:
    kept, clock = table[output].notna().to_numpy(), elapsed(table.index, start_time(table.index, start))
    channels: list[Channel] = []
    for name, order in orders.items():
        if order not in (1, 2):
            raise WwtpError(f"The order for {name!r} is {order!r}. Give 1 or 2.")
        # The input's first value has acted since the start.
        acting = clock if start is None else clock * (np.arange(len(clock)) > table[name].notna().argmax())
        steps = Steps.of(acting, table[name], before.get(name))
        channels.append(
            Channel(name, steps, int(order), bool(delay), channels[-1].places.stop if channels else 1)
        )
    names = ["offset", *(t if len(channels) == 1 else f"{c.name}: {t}" for c in channels for t in c.terms)]
    nuisance = 0 if at_rest else sum(channel.order for channel in channels)
    rows = CompleteRows(table.loc[kept, list(orders)], table.loc[kept, output], None, kept)
    times, y = clock[kept], rows.y.to_numpy()
    check_enough(len(np.unique(times)), rows.left_out, names + [f"start {n + 1}" for n in range(nuisance)])
    _check_excited(channels, times)
    check_varies(rows.y)

    model = functools.partial(forced, channels, times)
    if not at_rest:
        model = functools.partial(from_unknown_start, channels, times, y)
    tries = []
    for guess in starts(channels, times, y, at_rest):
        problem = Problem(model, y, *_ranges(channels, times, y, guess), precision=1e-14, nuisance=nuisance)
        tries.append(search(problem, guess, evaluations=100, retry=False))
    solution = min(tries, key=lambda each: each.residual_sum)

    reported, concerns, remarks = _in_time_constants(channels, solution)
    concerns += fit_warnings(reported, names)
    concerns += _unsettled(channels, solution.values, times)
    if start is None and before and channels[0].steps.times[0] == 0:
        concerns += late_start(table.index)
    if solution.residual_sum > 0.5 * len(y) * y.var():
        concerns.append(
            f"The model explains less than half of the variation in {output!r}. Noise, another input or "
            "feedback drives the rest, so check the plot before you use these values."
        )
    remarks += [
        f"{name!r} has no value in {gaps} of {len(table)} rows, where its last value was held."
        for name, gaps in table[list(orders)].isna().sum().items()
        if gaps
    ]
    remarks += serial_correlation(y - model(solution.values), y, output)
    fields = fit_fields(rows, names, solution, ResponseModel(tuple(channels), rows.y.index, model))
    fields.update(coefficients=reported.values, covariance=reported.covariance, _inputs=table[list(orders)])
    return ResponseFit(**fields, notes=(*warned(concerns), *remarks), _channels=tuple(channels))


def _check_excited(channels: Sequence[Channel], times: Array) -> None:
    for channel in channels:
        if not (channel.steps.times < times[-1]).any():
            raise WwtpError(
                f"The input {channel.name!r} stays at {channel.steps.before:g} while the output is measured, "
                "so its gain cannot be found. If it stepped just as the record began, give its earlier "
                "value (input_before, or --input-before)."
            )


def _ranges(channels: Sequence[Channel], times: Array, y: Array, start: Array) -> tuple[Array, Array, Array]:
    """Each coefficient's lower bound, upper bound and typical size."""
    low, high, typical = [-np.inf], [np.inf], [float(np.ptp(y))]
    for channel in channels:
        total, steps = start[channel.first + 1], channel.steps
        low += channel.pack(-np.inf, 1e-3 * np.median(np.diff(np.unique(times))), 0.0, 0.0)
        high += channel.pack(np.inf, 1e3 * np.ptp(times), 1.0, times[-1] - steps.times[0])
        typical += channel.pack(np.ptp(y) / np.abs(steps.levels).max(), total, 0.5, total / 4)
    return np.array(low), np.array(high), np.array(typical)


def _in_time_constants(
    channels: Sequence[Channel], solution: Solution
) -> tuple[Solution, list[str], list[str]]:
    """The solution with T1 and T2 in place of their sum and balance, what to warn of, and what to note."""
    values, jacobian = solution.values.copy(), np.eye(len(solution.values))
    on_bound, concerns, remarks = solution.on_bound.copy(), [], []
    for channel in channels:
        delay = channel.places.stop - 1
        if channel.delayed and values[delay] < solution.problem.typical[delay]:
            on_bound[delay] = False  # No delay at all is an ordinary answer.
        if channel.order == 1:
            continue
        pair = slice(channel.first + 1, channel.first + 3)
        total, balance = values[pair]
        values[pair] = slow, fast = split(total, 1.0 if on_bound[pair][1] and balance > 0.5 else balance)
        if slow == fast:
            jacobian[pair, pair] = [[0.5, 0.0], [0.5, 0.0]]
            remarks.append(
                f"The time constants for {channel.name!r} are equal, so the standard error refers to their "
                "common value. If the output overshoots, two lags cannot reproduce it."
            )
        else:
            by_balance = total**2 / (4 * (slow - fast))
            jacobian[pair, pair] = [[slow / total, -by_balance], [fast / total, by_balance]]
        if balance < 1e-3:
            concerns.append(f"The second time constant for {channel.name!r} is about zero. Use order 1.")
        on_bound[channel.first + 2] = False
    reported = replace(solution, values=values, root=jacobian @ solution.root, on_bound=on_bound)
    return reported, concerns, remarks


def _unsettled(channels: Sequence[Channel], values: Array, times: Array) -> Iterator[str]:
    for channel in channels:
        _, slow, fast, delay = channel.unpack(values)
        if times[-1] - channel.steps.times[0] - delay < slow + fast:
            yield (
                f"The record ends less than one time constant after {channel.name!r} first acts, so the gain "
                "is an extrapolation. Record for longer, until the output levels off."
            )
