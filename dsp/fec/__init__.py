"""DVB-S2 and S2X coding and framing."""

from .catalogue import Modcod, coded_modulation, modcods, named_modcod
from .codes import Code, dvb_code
from .link import CodedModulation
from .receiver import receive_frames
from .transmitter import transmit_frames
from .trials import best_bit_order, count_errors, find_threshold

__all__ = [
    "Code",
    "CodedModulation",
    "Modcod",
    "best_bit_order",
    "coded_modulation",
    "count_errors",
    "dvb_code",
    "find_threshold",
    "modcods",
    "named_modcod",
    "receive_frames",
    "transmit_frames",
]
