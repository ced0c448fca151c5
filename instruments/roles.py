"""What a driver must do. Making one touches nothing; `open` is the first contact."""

from dataclasses import dataclass
from enum import Enum
from typing import Literal, Protocol, runtime_checkable

from ..dsp.arrays import Reals
from ..dsp.waveform import Waveform
from .capture import Capture


class InstrumentError(RuntimeError):
    """An instrument failed. The message names the cause, the state left behind and the remedy."""


class AmplifierError(InstrumentError):
    """The run was stopped on the amplifier's gain, output or current. No instrument failed."""


class Capability(Enum):
    """What a measurement may need of a rig. Each value names it for a message."""

    POWER = "an instrument that reads power"
    IQ_RECEIVER = "an IQ receiver"
    MODULATED_SOURCE = "a source that modulates"
    SWEPT_ANALYZER = "a swept analyzer"
    SUPPLY = "a supply"
    CHAMBER = "a chamber"


class Source(Protocol):
    """A signal generator that loops a waveform. Only the guard talks to it.

    A CW generator, whose `limits.modulates` is false, is given only a constant waveform.
    """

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


@runtime_checkable
class SelfCalibrating(Protocol):
    """A source that can null its own image and leak, by sending a tone of `burst_dbm`."""

    burst_dbm: float

    def calibrate_with_amplifier_off(self) -> None:
        """Send the tone, and correct the modulator by it."""


class Receiver(Protocol):
    """An analyser or radio that takes complex samples."""

    def open(self) -> None:
        """Connect."""

    def capture(self, count: int, *, sample_rate_hz: float, frequency_hz: float | None) -> Capture:
        """Return `count` samples of each channel, all taken after this call, with their scale."""

    def close(self) -> None:
        """Disconnect."""


@dataclass(frozen=True)
class AnalyzerSweep:
    """One sweep of a swept analyzer. The "rms" detector averages power, never decibels.

    `reference_dbm` is the most that may reach the connector. The input attenuation is what suits
    that level, and `extra_attenuation_db` more.
    """

    centre_hz: float
    span_hz: float
    rbw_hz: float
    detector: Literal["peak", "rms"] = "rms"
    reference_dbm: float = 0.0
    extra_attenuation_db: float = 0.0


@dataclass(frozen=True, eq=False)
class SweptTrace:
    """A sweep's levels, with the bandwidths and the attenuation that the analyzer truly used."""

    frequency_hz: Reals
    level_dbm: Reals
    rbw_hz: float
    noise_bandwidth_hz: float
    attenuation_db: float


class SweptAnalyzer(Protocol):
    """A spectrum analyzer that gives levels against frequency, and no samples."""

    def open(self) -> None:
        """Connect."""

    def sweep(self, sweep: AnalyzerSweep) -> SweptTrace:
        """Return one whole sweep, begun after this call, at the nearest settings that it has."""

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


class AdjustableSupply(Supply, Protocol):
    """A supply that can also hold a gate's bias, and move a rail while it is on."""

    def switch_on_limited(self, channel: int, *, voltage_v: float, current_limit_a: float) -> None:
        """Disarm the over-current trip, so that the output limits and stays on; then turn it on."""

    def set_voltage(self, channel: int, *, voltage_v: float) -> None:
        """Move one output, and leave it on. Raise unless the new setting reads back."""


class Chamber(Protocol):
    """A temperature chamber or plate."""

    def open(self) -> None:
        """Connect, and leave the set point as it is."""

    def set_temperature(self, *, temperature_c: float) -> None:
        """Give it a set point. Raise unless that is confirmed."""

    def air_c(self) -> float:
        """Return the temperature that it controls."""

    def case_c(self) -> float | None:
        """Return the temperature of the amplifier's case, or None where that is not read."""

    def close(self) -> None:
        """Disconnect, and leave the set point as it is."""
