"""Nonlinear least squares for a function that the user writes."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from wwtp._arrays import Array, Mask
from wwtp._core.errors import WwtpError, finite
from wwtp._core.names import by_name, low_and_high
from wwtp.identify._fit import Fit
from wwtp.identify._nonlinear.inference import fit_fields, fit_warnings
from wwtp.identify._nonlinear.noise_level import search_at_own_precision
from wwtp.identify._nonlinear.search import Problem, bounds_and_sizes
from wwtp.identify._observations import as_inputs, as_table, complete_rows, listing, warned


def fit_curve(
    f: Callable[..., Any],
    x: Any,
    y: Any,
    start: Any,
    *,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    weights: Any = None,
) -> Fit:
    """Fit ``y = f(x, *coefficients)`` by nonlinear least squares.

    Parameters
    ----------
    f : callable
        Returns one value per row. The names of its arguments after ``x`` name the coefficients;
        those in ``*b`` are called ``b1``, ``b2`` and so on.
    x : array_like or pandas.DataFrame
        The inputs: a vector, a DataFrame, or a matrix with an observation in each row or in each
        column. ``f`` gets them in the same form, with every observation whose inputs are complete,
        whether or not it has a ``y``. So ``f`` may integrate along them.
    y : array_like
        The measured output.
    start : sequence of float, or mapping by name
        An initial estimate of each coefficient. Its size also scales the search, so avoid zero.
    bounds : mapping, optional
        ``(low, high)`` by coefficient name. None leaves a side open.
    weights : array_like, optional
        The reciprocal of the variance of each measurement, up to a common factor.

    Returns
    -------
    Fit

    Warns
    -----
    WwtpWarning
        If the search stalls, ends on a bound, or ends where the data do not determine a coefficient.

    Examples
    --------
    >>> def monod(S, mu_max, K_S):
    ...     return mu_max * S / (K_S + S)
    >>> fit = fit_curve(monod, [25, 50, 100, 400], [0.030, 0.050, 0.075, 0.120], [0.1, 50])
    >>> round(fit["K_S"])
    100
    """
    by_column = not isinstance(x, pd.DataFrame | Mapping) and _runs_along_columns(x, y)
    by_row = np.transpose(x) if by_column else x
    rows, inputs = complete_rows(by_row, y, weights), as_table(by_row, "x")
    first = _named_start(f, start)
    names = list(first)
    rows.check(names)
    ends = by_name(bounds, first, "coefficient", "bounds", low_and_high)
    low, high, typical = bounds_and_sizes(first, ends)
    layout = "table" if isinstance(x, pd.DataFrame | Mapping) else "vector" if np.ndim(x) == 1 else "matrix"
    seen = inputs.notna().all(axis=1).to_numpy()
    curve = _Curve(f, inputs[seen], rows.y.index, rows.kept[seen], layout, by_column)
    scale = 1.0 if rows.weights is None else np.sqrt(rows.weights)
    model = functools.partial(_scaled, scale, curve(None)[1])  # Unlike a closure, this can be pickled.
    problem = Problem(model, scale * rows.y.to_numpy(), low, high, typical)
    solution, remarks = search_at_own_precision(problem, np.array(list(first.values())))
    notes = warned(fit_warnings(solution, names)) + remarks
    return Fit(**fit_fields(rows, names, solution, curve), notes=notes)


def _scaled(scale: Array | float, model: Callable[[Array], Array], values: Array) -> Array:
    return scale * model(values)


def _runs_along_columns(x: Any, y: Any) -> bool:
    try:
        return np.ndim(x) == 2 and len(x) != len(y) == np.shape(x)[1]
    except (TypeError, ValueError):
        return False  # Reading the rows will say what is wrong with them.


def _named_start(f: Callable[..., Any], start: Any) -> dict[str, float]:
    if not callable(f):
        raise WwtpError(f"f is {f!r}. Give a function f(x, *coefficients).")
    if isinstance(start, pd.Series) and not pd.api.types.is_integer_dtype(start.index):
        start = start.to_dict()
    given = start if isinstance(start, Mapping) else dict(enumerate(np.ravel(start).tolist()))
    try:
        signature = inspect.signature(f)
    except ValueError:  # Some compiled functions do not tell their arguments.
        signature = inspect.signature(lambda x, *b: None)
    arguments = list(signature.parameters.values())
    names = [a.name for a in arguments[1:] if a.kind in (a.POSITIONAL_ONLY, a.POSITIONAL_OR_KEYWORD)]
    try:
        signature.bind(None, *given)
    except TypeError as error:
        takes = f"{listing(names)} after x" if names else "no coefficient after x"
        raise WwtpError(
            f"start has {len(given)} value(s), but f takes {takes} ({error}). Give one for each, "
            "and a default for any other argument."
        ) from None
    if not given:
        raise WwtpError("start is empty. Give an initial estimate of each coefficient.")
    stem = next((a.name for a in arguments if a.kind == a.VAR_POSITIONAL), "b")
    if isinstance(start, Mapping):
        names = (names + [str(name) for name in start if name not in names])[: len(given)]
        named = by_name(start, names, "coefficient", "start")
        return {name: named[name] for name in names}
    names += [f"{stem}{place + 1}" for place in range(len(given) - len(names))]
    return {
        name: finite(given[place], f"The start of {name!r}") for place, name in enumerate(names[: len(given)])
    }


@dataclass(frozen=True)
class _Curve:
    """The user's function, called with inputs in the form in which the user gave them."""

    f: Callable[..., Any]
    inputs: pd.DataFrame
    fitted_index: pd.Index
    fitted_rows: Mask
    layout: str
    by_column: bool

    def __call__(self, x: Any) -> tuple[pd.Index, Callable[[Array], Array]]:
        table, index, wanted = self.inputs, self.fitted_index, self.fitted_rows
        if x is not None:
            turned = self.by_column and not isinstance(x, pd.DataFrame)
            table = as_inputs(np.transpose(x) if turned else x, list(table.columns))
            index, wanted = table.index, np.ones(len(table), bool)
        matrix = table.to_numpy().T if self.by_column else table.to_numpy()
        argument = {"table": table, "vector": matrix.ravel(), "matrix": matrix}[self.layout]
        return index, functools.partial(self._evaluate, argument, wanted)

    def _evaluate(self, argument: Any, wanted: Mask, values: Array) -> Array:
        count = len(wanted)
        try:
            with np.errstate(all=None if wanted.all() else "ignore"):  # f may have no value where y has none.
                result = np.asarray(self.f(argument, *values), dtype=float)
        except ArithmeticError:
            result = np.array(np.nan)  # The search backs away, as from NumPy's own overflow.
        except TypeError as error:
            raise WwtpError(
                f"f failed: {error}. If it was written for one row at a time, "
                "write it with NumPy, for all rows at once: np.exp, not math.exp."
            ) from error
        if result.size not in (1, count):
            raise WwtpError(f"f returned shape {result.shape} for {count} rows. Return one value per row.")
        return np.broadcast_to(result.ravel(), count)[wanted]
