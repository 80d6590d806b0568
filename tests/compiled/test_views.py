import numpy as np
import pytest

from wwtp._compiled.kernel import kernel
from wwtp._compiled.views import view


@kernel
def read_and_write(block):
    seen = view(block)
    seen[1][2, 3] = seen.flat[5]
    return len(seen), seen[0].size, seen[1, 0, 2]


@kernel
def last(values):
    return view(values)[-1]


@kernel
def count_up(records):
    seen = view(records)
    seen[1].count += seen[0].count


def test_a_view_of_records_changes_them_in_place():
    records = np.array([(0.5, 2), (1.5, 3)], [("time", float), ("count", int)])
    count_up(records)
    assert records.tolist() == [(0.5, 2), (1.5, 5)]


def test_a_view_is_laid_out_as_its_array():
    block = np.arange(24.0).reshape(2, 3, 4)
    assert read_and_write(block) == (2, 12, 14)
    assert block[1, 2, 3] == 5


def test_a_negative_index_does_not_compile():
    with pytest.raises(IndexError, match="no negative indices"):
        last(np.ones(3))
