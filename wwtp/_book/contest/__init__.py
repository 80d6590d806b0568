"""The records and the scoring of the closing chapter's contest. The entrants stand in the chapter."""

from wwtp._book.contest.mismatch import lumped_model, mismatch_record, mismatch_truths
from wwtp._book.contest.scenarios import PROCESS_SD, SCENARIOS, SENSOR_SD, model, record
from wwtp._book.contest.scoring import Interval, attempt, median_ratio, remembered, summary
from wwtp._book.contest.successive_halving import best_settings, tune

__all__ = [
    "PROCESS_SD",
    "SCENARIOS",
    "SENSOR_SD",
    "Interval",
    "attempt",
    "best_settings",
    "lumped_model",
    "median_ratio",
    "mismatch_record",
    "mismatch_truths",
    "model",
    "record",
    "remembered",
    "summary",
    "tune",
]
