"""Bastin and Dochain's observer, which does without the kinetics."""
