"""The files that ampbench reads and writes."""

from .constellations import load_constellation, save_constellation
from .files import atomic_write, write_text
from .opening import open_recording
from .recording import Recording
from .table import Table, read_table
from .text import parse_number, read_text
from .writing import write_capture, write_waveform

__all__ = [
    "Recording",
    "Table",
    "atomic_write",
    "load_constellation",
    "open_recording",
    "parse_number",
    "read_table",
    "read_text",
    "save_constellation",
    "write_capture",
    "write_text",
    "write_waveform",
]
