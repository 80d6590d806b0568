"""Timings beside peers. They are reported, never asserted; only the answers must agree."""
