"""Labelled point sets."""

from .catalogue import constellation_names, named_constellation
from .constellation import Constellation

__all__ = ["Constellation", "constellation_names", "named_constellation"]
