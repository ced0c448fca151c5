"""What a driver must do. Making one touches nothing; `open` is the first contact."""

from dataclasses import dataclass
from typing import Protocol

from ..dsp.waveform import Waveform
from .capture import Capture


class InstrumentError(RuntimeError):
    """An instrument failed. The message names the cause, the state left behind and the remedy."""


class Source(Protocol):
    """A signal generator that loops a waveform. Only the guard talks to it."""

    def open(self) -> None:
        """Connect, and leave RF off."""

    def load(self, waveform: Waveform, *, frequency_hz: float | None) -> None:
        """Take a waveform at any scale, and tune. RF is off when this is called."""

    def set_level(self, *, level_dbm: float) -> float:
        """Set the waveform's mean power at the connector; return the level that was set."""

    def rf_on(self) -> None:
        """Start to play."""

    def rf_off(self) -> None:
        """Silence the output, test tones included. Raise unless that is confirmed."""

    def close(self) -> None:
        """Disconnect."""


class Receiver(Protocol):
    """An analyser or radio that takes complex samples."""

    def open(self) -> None:
        """Connect."""

    def capture(self, count: int, *, sample_rate_hz: float, frequency_hz: float | None) -> Capture:
        """Return `count` samples of each channel, all taken after this call, with their scale."""

    def close(self) -> None:
        """Disconnect."""


class PowerMeter(Protocol):
    """A sensor of mean power, which gives a rig its absolute reference."""

    def open(self) -> None:
        """Connect."""

    def measure_dbm(self, *, frequency_hz: float) -> float:
        """Return the mean power at the connector, taken after this call; -inf if below noise."""

    def close(self) -> None:
        """Disconnect."""


@dataclass(frozen=True)
class SupplyReading:
    """What an output delivers, as measured, and whether its over-current trip has fired."""

    voltage_v: float
    current_a: float
    tripped: bool


class Supply(Protocol):
    """A DC supply whose outputs count from 1."""

    def open(self) -> None:
        """Connect, and leave every output as it is."""

    def switch_on(self, channel: int, *, voltage_v: float, current_limit_a: float) -> None:
        """Arm the supply's own over-current trip, then turn on this output and no other."""

    def switch_off(self, channel: int) -> None:
        """Turn one output off. Raise unless that is confirmed."""

    def measure(self, channel: int) -> SupplyReading:
        """Read one output."""

    def close(self) -> None:
        """Disconnect, and leave every output as it is."""
