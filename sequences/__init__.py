"""Measurement procedures and training loops."""

from .drive import Shot
from .learning import linearise
from .sequence import Point, Result, Sequence
from .stepped import Stepped

__all__ = ["Point", "Result", "Sequence", "Shot", "Stepped", "linearise"]
