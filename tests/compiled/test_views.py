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


def test_a_view_is_laid_out_as_its_array():
    block = np.arange(24.0).reshape(2, 3, 4)
    assert read_and_write(block) == (2, 12, 14)
    assert block[1, 2, 3] == 5


def test_a_negative_index_does_not_compile():
    with pytest.raises(IndexError, match="no negative indices"):
        last(np.ones(3))
