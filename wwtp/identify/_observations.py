"""Users' columns as named floats, without the rows that lack a value, and the checks on them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from wwtp._arrays import Array, Mask
from wwtp._core.columns import numbers
from wwtp._core.errors import WwtpError, one_of, warn


def listing(names: Iterable[str]) -> str:
    *others, last = (repr(str(name)) for name in names)
    if len(others) > 30:
        others, last = others[:30], f"{len(others) - 29} more"
    return f"{', '.join(others)} and {last}" if others else last


def warned(notes: Iterable[str]) -> tuple[str, ...]:
    """Give each note as a warning, and return them for the result to keep."""
    for note in (kept := tuple(notes)):
        warn(note)
    return kept


def as_table(values: Any, stem: str) -> pd.DataFrame:
    """Columns of floats. Those with no name of their own are called ``stem``, or ``stem`` and a number."""
    try:
        if isinstance(values, list | tuple):
            np.shape(values)  # Refuses ragged rows, which pandas would pad.
        table = pd.DataFrame(values, copy=False)
    except (TypeError, ValueError):
        raise WwtpError(
            f"{stem} is not a table. Give one row per observation, and columns of equal length."
        ) from None
    if table.shape[1] == 0:
        raise WwtpError(f"{stem} is empty. Give at least one column of numbers.")
    names = [str(name) for name in table.columns]
    if list(table.columns) == list(range(len(names))):
        names = [stem] if len(names) == 1 else [f"{stem}{place + 1}" for place in range(len(names))]
    table = table.set_axis(names, axis=1)
    return pd.DataFrame({name: numbers(table[name], name) for name in names}, table.index)


def as_column(values: Any, stem: str) -> pd.Series:
    table = as_table(values, stem)
    if table.shape[1] > 1:
        raise WwtpError(f"{stem} has {table.shape[1]} columns. Give one.")
    return table.iloc[:, 0]


def as_inputs(values: Any, names: Sequence[str]) -> pd.DataFrame:
    """New values for a fit's inputs: taken by name where they have names, and otherwise by position."""
    if isinstance(values, pd.Series) and len(names) > 1:
        values = values.to_dict()  # One row of a table.
    if isinstance(values, pd.DataFrame | dict):
        by_name = {str(name): column for name, column in values.items()}
        if list(values) != list(range(len(by_name))):
            values = {name: by_name[one_of(name, by_name, "column")] for name in names}
        if all(map(np.isscalar, by_name.values())):
            values = [values]
    table = as_table([values] if np.isscalar(values) else values, "x")
    if table.shape[1] != len(names):
        raise WwtpError(
            f"x has {table.shape[1]} column(s), but the fit has {len(names)}: {listing(names)}. "
            "Give one row per point, and one column per input."
        )
    return table.set_axis(list(names), axis=1)


def shared_index(**given: Any) -> pd.Index | None:
    """The row labels of those arguments that have any, once it is certain that their rows match."""
    lengths = {what: len(values) for what, values in given.items()}
    if len(set(lengths.values())) > 1:
        counts = ", ".join(f"{what} has {length}" for what, length in lengths.items())
        raise WwtpError(f"The numbers of rows differ: {counts}. Give one row per observation in each.")
    indexes = {what: v.index for what, v in given.items() if isinstance(v, pd.Series | pd.DataFrame)}
    first = next(iter(indexes.values()), None)
    if not all(index.equals(first) for index in indexes.values()):
        raise WwtpError(
            f"The rows of {listing(indexes)} are labelled differently, so they may not belong together. "
            "Align them, or pass plain arrays to pair them by position."
        )
    return first


@dataclass(frozen=True)
class CompleteRows:
    """The complete rows of a data set. ``kept`` marks them among those that were given."""

    x: pd.DataFrame
    y: pd.Series
    weights: Array | None
    kept: Mask

    @property
    def left_out(self) -> int:
        return len(self.kept) - len(self.y)

    def check(self, names: Sequence[str], about_zero: bool = False) -> None:
        """Refuse rows that are too few for these coefficients, or whose output does not vary."""
        check_enough(len(self.y), self.left_out, names)
        check_varies(self.y, about_zero)

    def fields(self, fitted: Array) -> dict[str, Any]:
        """The fields of a `Fit` that describe its data, given the model's values for these rows."""
        return {
            "observed": self.y,
            "fitted": pd.Series(fitted, self.y.index, name="fitted"),
            "rows_left_out": self.left_out,
            "_inputs": self.x,
            "_weights": self.weights,
        }


Rows = CompleteRows  # Stored pickles of fits look for the class under this name.


def complete_rows(X: Any, y: Any, weights: Any = None) -> CompleteRows:
    given = {"x": X, "y": y} | ({} if weights is None else {"weights": weights})
    read = {what: (as_table if what == "x" else as_column)(values, what) for what, values in given.items()}
    labelled = pd.Series | pd.DataFrame
    index = shared_index(
        **{w: read[w] if isinstance(v, labelled) else read[w].values for w, v in given.items()}
    )
    if index is not None:
        read = {what: values.set_axis(index) for what, values in read.items()}
    kept = read["x"].notna().all(axis=1).to_numpy() & read["y"].notna().to_numpy()
    if weights is not None:
        kept &= read["weights"].notna().to_numpy()
    if len(kept) and not kept.any():
        empty = [c.name for _, c in [*read["x"].items(), ("y", read["y"])] if c.isna().all()]
        cause = f"there is no value in {listing(empty)}" if empty else "every row lacks a value"
        raise WwtpError(f"No row is complete: {cause}. Leave out the emptiest columns.")
    if not kept.all():
        read = {what: values[kept] for what, values in read.items()}
    return CompleteRows(read["x"], read["y"], None if weights is None else as_weights(read["weights"]), kept)


def as_weights(weights: Any) -> Array:
    column = as_column([weights] if np.isscalar(weights) else weights, "weights")
    if not (column > 0).all():
        row = int(np.argmin(column > 0))
        raise WwtpError(
            f"The weight in row {column.index[row]} is {column.iloc[row]:g}. "
            "Weights must be positive: give the reciprocal of the variance of each measurement."
        )
    return column.to_numpy()


def check_enough(used: int, left_out: int, names: Sequence[str]) -> None:
    if used <= len(names):
        missing = f" ({left_out} more lack a value)" if left_out else ""
        raise WwtpError(
            f"Too few points: {used}{missing}. Fitting {listing(names)} with standard errors takes at "
            f"least {len(names) + 1}. Give more rows, or fit fewer coefficients."
        )


def check_varies(y: pd.Series, about_zero: bool = False) -> None:
    if (y == (0 if about_zero else y.iloc[0])).all():
        raise WwtpError(
            f"{y.name!r} is {y.iloc[0]:g} in every row, so there is nothing to explain. "
            "Check that it is the right column."
        )
