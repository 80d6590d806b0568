"""Figures in the book's style."""

from wwtp._core.drawing import trajectories, use_style

__all__ = ["trajectories", "use_style"]
