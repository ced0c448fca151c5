"""Predistorters, and one step of the rule by which each learns."""

from .static import StaticPredistorter

__all__ = ["StaticPredistorter"]
