"""Data and pulse shaping."""

from .data import make_labels, prbs
from .shaping import shape, srrc_taps

__all__ = ["make_labels", "prbs", "shape", "srrc_taps"]
