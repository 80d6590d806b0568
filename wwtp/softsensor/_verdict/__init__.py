"""Judging a finished run."""

# Pickles made by the first release look for it here.
from wwtp.softsensor._verdict.verdict import Verdict as Verdict
