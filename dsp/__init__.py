"""Pure functions on arrays. Each sub-package lists its own public names."""

from .errors import InputError
from .waveform import Waveform

__all__ = ["InputError", "Waveform"]
