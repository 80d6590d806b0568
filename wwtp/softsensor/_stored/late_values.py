"""Values that arrive, or are corrected, too late for a resumed run to use."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from wwtp._core.errors import counted, warn

# A state remembers this many of each column's earlier values: over a year of daily samples.
_REMEMBERED = 500
_LISTED = 5


class Used(NamedTuple):
    """The values of one column that the filter has taken in, from ``since`` on. None means all."""

    values: pd.Series
    since: Any


def remembered(earlier: Used | None, later: pd.Series) -> Used:
    values, since = later.dropna().iloc[-_REMEMBERED - 1 :], None
    if earlier is not None:
        old = (
            earlier.values.tz_convert(later.index.tz) if getattr(later.index, "tz", None) else earlier.values
        )
        values, since = values.combine_first(old) if len(values) else old, earlier.since
    if len(values) > _REMEMBERED:
        return Used(values.iloc[-_REMEMBERED:], values.index[-_REMEMBERED])
    return Used(values, since)


def notes_on_late_values(used: Mapping[str, Used], early: pd.DataFrame, time: Any) -> list[str]:
    """Compare the rows up to ``time``, where the filter was saved, with those that it has taken in."""
    notes = []
    for name in early.columns.intersection(list(used)):
        (old, since), given = used[name], early[name].dropna()
        if since is not None and (older := int((given.index < since).sum())):
            notes.append(
                f"{counted(older, 'value')} of {name} from before {since} could not be checked for changes."
            )
            given = given.iloc[older:]
        before = old.reindex(given.index)
        if (differs := given != before).any():
            listed = [
                f"{given[at]:g} at {at}" + ("" if pd.isna(before[at]) else f", in place of {before[at]:g}")
                for at in given.index[differs][:_LISTED]
            ]
            notes.append(
                f"Left out {counted(differs.sum(), 'value')} of {name} that arrived or changed too late: "
                f"{'; '.join(listed)}{'; ...' * int(differs.sum() > _LISTED)}. The saved state reaches "
                f"back to {time}. Run the whole record again to use them."
            )
            warn(notes[-1])
    return notes
