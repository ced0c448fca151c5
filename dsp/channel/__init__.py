"""What happens to a signal on its way: amplifiers, filters, noise and an imperfect radio."""

from .amplifiers import Amplifier, Linear, Rapp, Saleh, SoftLimiter, Tabulated
from .dvb import dvb_filter, dvb_mask, dvb_tube
from .filters import Filter
from .impairments import PhaseNoiseMask, add_noise

__all__ = [
    "Amplifier",
    "Filter",
    "Linear",
    "PhaseNoiseMask",
    "Rapp",
    "Saleh",
    "SoftLimiter",
    "Tabulated",
    "add_noise",
    "dvb_filter",
    "dvb_mask",
    "dvb_tube",
]
