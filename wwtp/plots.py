"""Figures in the book's style."""

from wwtp._figures import trajectories, use_style

__all__ = ["trajectories", "use_style"]
