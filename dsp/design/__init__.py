"""Designing constellations and their labels."""
