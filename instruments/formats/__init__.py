"""The files that ampbench reads and writes."""

from .constellations import load_constellation, save_constellation
from .opening import open_recording
from .recording import Recording
from .writing import write_capture, write_waveform

__all__ = [
    "Recording",
    "load_constellation",
    "open_recording",
    "save_constellation",
    "write_capture",
    "write_waveform",
]
