"""Calls that overlap in threads leave the process's settings as they were."""

import threading
import warnings

import matplotlib.pyplot as plt
import pytest

import wwtp
from wwtp._core.drawing import style
from wwtp._core.errors import warn, withheld


def test_withholding_warnings_affects_one_thread_only():
    with pytest.warns(wwtp.WwtpWarning, match="theirs") as shown:
        filters = list(warnings.filters)
        with withheld() as heard:
            warn("ours")
            other = threading.Thread(target=warn, args=["theirs"])
            other.start()
            other.join()
            assert warnings.filters == filters
    assert heard == ["ours"] and len(shown) == 1


def test_overlapping_figures_restore_the_users_style():
    entered, left = threading.Event(), threading.Event()

    def draw():
        with style():
            entered.set()
            left.wait(5)

    with plt.rc_context({"font.size": 7}):
        with style():
            other = threading.Thread(target=draw)
            other.start()
            entered.wait(0.05)
        left.set()
        other.join()
        assert plt.rcParams["font.size"] == 7
