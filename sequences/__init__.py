"""Measurement procedures and training loops."""

from .sequence import Point, Result, Sequence

__all__ = ["Point", "Result", "Sequence"]
