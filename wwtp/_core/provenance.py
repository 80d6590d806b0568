"""What was understood of a table: its time, and the units that were converted. Plain data, fit for JSON."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd


def described(file: str | None, indexes: Sequence[pd.Index], unit: str, **facts: Any) -> dict[str, Any]:
    """One table's entry. ``indexes`` are the sorted times of its series; if they are numbers, in ``unit``."""
    longest = max(indexes, key=len)
    rows = np.linspace(0, len(longest) - 2, min(1000, max(len(longest) - 1, 0))).astype(int)
    steps, is_numeric = longest[rows + 1] - longest[rows], longest.dtype.kind in "iuf"
    steps = np.asarray(steps if is_numeric else steps.total_seconds())
    ends = sorted(index[end] for index in indexes if len(index) for end in (0, -1))
    first, last = (
        (float(each) if is_numeric else str(each) for each in (ends[0], ends[-1])) if ends else (None, None)
    )
    step = float(np.median(steps[steps > 0])) if (steps > 0).any() else None
    times = {"first": first, "last": last, "step": step, "step_unit": unit if is_numeric else "s"}
    return {"file": file, "time_column": longest.name, **times, "conversions": []} | facts


def conversion(name: str, column: str, unit: str, wanted: str, source: str) -> dict[str, str]:
    return {"name": name, "column": column, "from": str(unit), "to": wanted, "unit_source": source}
