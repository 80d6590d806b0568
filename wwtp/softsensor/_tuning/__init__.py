"""Tuning by maximum likelihood."""
