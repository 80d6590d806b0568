import numpy as np
import pandas as pd
import pytest

from wwtp._core.autocorrelation import clearly_smaller
from wwtp.softsensor._verdict.error_patterns import on_recurring_spikes, on_spells


def noise(step="5min", count=5000, seed=0):
    times = pd.date_range("2025-03-01 00:00:30", periods=count, freq=step)
    return pd.Series(np.random.default_rng(seed).standard_t(5, count), times)


def test_the_spells_that_hold_most_of_the_error_are_named():
    errors = noise()
    assert on_spells("x", errors) == []
    errors.iloc[100:110], errors.iloc[3000] = 25.0, 70.0
    share = (errors.iloc[100:110].pow(2).sum() + 70**2) / errors.pow(2).sum()
    when = f"from {errors.index[100]} to {errors.index[109]}; at {errors.index[3000]}"
    assert on_spells("x", errors) == [f"x: {100 * share:.0f} % of the squared error falls {when}."]


@pytest.mark.parametrize(
    ("step", "period", "minute", "words"),
    [
        ("5min", 60, 40, "every hour, from 2025-03-01 00:40"),
        ("6s", 30, 7, "every 30 min, from 2025-03-01 00:07"),
        ("15min", 1440, 375, "every day, from 2025-03-01 06:15"),
        ("1min", 240, 0, "every 4 h, from 2025-03-01 00:00"),
    ],
)
def test_spikes_that_recur_by_the_clock_are_named_and_not_their_echo(step, period, minute, words):
    errors = noise(step)
    spikes = 12.0 * ((errors.index.hour * 60 + errors.index.minute) % period == minute)
    (note,) = on_recurring_spikes("x", errors + spikes - 1.2 * np.roll(spikes, 1))
    assert words in note


def test_a_timer_that_starts_late_and_drifts_is_found():
    errors = noise(count=26_000)
    errors.iloc[np.arange(23_040, 26_000, 12.01).astype(int)] += 12
    assert "every hour, from 2025-05-20 00:00" in on_recurring_spikes("x", errors)[0]


@pytest.mark.parametrize("step", ["3s", "1min", "5min"])
def test_a_timer_that_is_seconds_off_the_hour_is_not_taken_for_another(step):
    errors = noise(step, count=pd.Timedelta("3D") // pd.Timedelta(step))
    seconds = (errors.index - errors.index[0]).total_seconds()
    errors[(seconds + 1800) % 3603 < max(30, pd.Timedelta(step).seconds)] += 20
    assert "every hour" in on_recurring_spikes("x", errors)[0]


@pytest.mark.parametrize("seed", range(10))
def test_random_spikes_and_rough_mornings_are_no_timer(seed):
    errors = noise(count=20_000, seed=seed)
    assert on_recurring_spikes("x", errors * np.where(errors.index.hour.isin([6, 7, 8]), 4, 1)) == []


def test_of_two_equally_good_forecasts_one_rarely_wins_even_if_errors_last():
    random = np.random.default_rng(0)
    common, first, second = np.repeat(random.normal(size=(3, 1000, 100)), 5, axis=2)
    assert (
        np.mean([clearly_smaller(*pair) for pair in zip(common + first, common + second, strict=True)]) < 0.04
    )
    assert np.mean([clearly_smaller(*pair) for pair in zip(common, common + second, strict=True)]) > 0.95
