"""Models of a measured amplifier."""

from .fitting import Fit, fit_model
from .model import Model, RangeWarning

__all__ = ["Fit", "Model", "RangeWarning", "fit_model"]
