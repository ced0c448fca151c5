"""Measurement procedures and training loops."""

from .drive import Shot
from .sequence import Point, Result, Sequence
from .stepped import Stepped

__all__ = ["Point", "Result", "Sequence", "Shot", "Stepped"]
