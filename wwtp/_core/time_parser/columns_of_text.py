"""A table as the parser sees it, whether it came from a file or from a DataFrame."""

import datetime
import functools
import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wwtp._core.spelling import CONTENTS, Kind, kind


@dataclass(eq=False)
class Heading:
    name: str
    unit: str = ""
    aliases: tuple[str, ...] = ()
    text: str = ""  # All that the header says in this column.
    unit_source: str = "its heading"


class Earlier(NamedTuple):
    """What the earlier runs of a scheduled job inferred from each table, and their last time stamp."""

    tables: Sequence[Mapping[str, Any]] = ()
    end: Any = None


FIRST_RUN = Earlier()


class Columns(ABC):
    """Named columns of text. ``date_order`` and ``timezone`` are the user's options."""

    headings: list[Heading]
    preamble: Sequence[str] = ()
    date_order: str | None = None
    timezone: datetime.tzinfo | None = None
    earlier = FIRST_RUN

    @abstractmethod
    def column(self, position: int) -> pa.ChunkedArray: ...

    @abstractmethod
    def sample(self, position: int) -> list[str]:
        """Some cells from all over a column, in their order. None is empty."""

    def describe(self, position: int) -> str:
        return f"The column {self.headings[position].name!r}"

    @functools.cached_property
    def kinds(self) -> list[Kind]:
        """What each column mostly holds."""
        return [self.kind_of(position) for position in range(len(self.headings))]

    def kind_of(self, position: int) -> Kind:
        counts = Counter(map(kind, self.sample(position)))
        usual = max(CONTENTS, key=counts.__getitem__)
        return usual if counts[usual] else "missing" if counts else "empty"

    @property
    def layout(self) -> list[str]:
        """The first names, without any brackets, by which a later piece of this table is recognised."""
        return [re.sub(r" ?[(\[].*", "", heading.name) for heading in self.headings[:30]]

    @functools.cached_property
    def known(self) -> dict[str, Any]:
        """What earlier runs inferred alike from all tables with these columns, or else with more or fewer."""
        own, tables = set(self.layout), self.earlier.tables
        alike = [each for each in tables if own == set(each["columns"])]
        alike = alike or [each for each in tables if own < set(each["columns"]) or own > set(each["columns"])]
        return {k: v for each in alike[:1] for k, v in each.items() if all(o.get(k) == v for o in alike)}


def null_unless(texts: pa.ChunkedArray, wanted: pa.ChunkedArray) -> pa.ChunkedArray:
    """The texts, null where they are not ``wanted``. Before Arrow 24, ``if_else`` corrupts sliced text."""
    unwanted = ~wanted.to_numpy()
    return texts.take(pa.array(np.arange(len(texts)), mask=unwanted)) if unwanted.any() else texts


def distinct(texts: pa.ChunkedArray) -> tuple[list[str], np.ndarray]:
    """The different texts, and which of them each row has."""
    spellings = pc.unique(texts)
    return spellings.to_pylist(), pc.index_in(texts, spellings).to_numpy()
