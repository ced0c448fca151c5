"""The ADALM-Pluto as a source and as a receiver, on one unit or two.

Both tune the LO below the signal and move the signal up digitally, so that the LO's leak, the
image and the receiver's DC notch all fall outside the span. Where the chip is too narrow for that,
the LO is only moved off the carrier.
"""

import math
import re
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
import scipy.fft
from pydantic import Field, field_validator

from ...dsp.arrays import IQ
from ...dsp.errors import InputError
from ...dsp.periodic import Lines
from ...dsp.waveform import Waveform
from ..capture import Capture
from ..limits import ROUNDING_DB, Limits, hz
from ..roles import InstrumentError
from ..settings import Count, Decibels, Hertz, Number
from ..stopwatch import settle
from . import radio as chip
from .driver import DriverSettings, Linked
from .generator import Generator, looped
from .radio import Attribute, Radio
from .receiving import Ranging, raw_count, resampled
from .transport import HOST, PORT

# libiio searches the network for "ip:" and the bus for "usb:", so neither may stand alone.
_ADDRESS = re.compile(
    rf"ip:(?!(?:0\.0\.0\.0|\d+)(?::|$)){HOST}(?::{PORT})?|usb:\d+\.\d+\.\d+",
    re.IGNORECASE | re.ASCII,
)
_BUFFER_SAMPLES, _LEAST_SAMPLES = 1 << 22, 4096
_LOW_RATE_HZ, _EASY_RATE_HZ, _TOP_RATE_HZ = 1e6, 30.72e6, 61.44e6
_FLAT_SHARE = 0.8  # of the sample rate, through pyadi-iio's FIR
_FILTER_SHARE = 0.9  # of the analogue filter's width
_HEADROOM_DB = 3.0  # for overshoot in the interpolation filters
_GAIN_STEP_DB, _LEVEL_STEP_DB = 0.25, 0.01
_LEAST_GAIN_DB = chip.MUTED_DB + _GAIN_STEP_DB  # so that a receiver can tell playing from muted
_RAIL = 2000  # of 2048: the filters after the ADC round off a clipped peak


class PlutoSettings(DriverSettings):
    """`bandwidth_hz` is the usable width: 18 MHz as sold, and up to 36 MHz in AD9364 mode."""

    bandwidth_hz: Hertz = Field(18e6, ge=1e6, le=36e6)
    xo_correction_hz: Annotated[Count, Field(ge=1_000_000, le=100_000_000)] | None = None

    @field_validator("address")
    @classmethod
    def _explicit(cls, address: str) -> str:
        if not _ADDRESS.fullmatch(address.strip()):
            raise InputError(
                f"{address!r:.80} is not a whole address for a Pluto, and nothing is searched for. "
                "Write ip:HOST, ip:HOST:PORT or usb:BUS.DEVICE.INTERFACE."
            )
        return address.strip().lower()


class PlutoSourceSettings(PlutoSettings):
    """`full_scale_dbm` is the power of a full-scale tone at 0 dB of gain."""

    full_scale_dbm: Decibels = 7.0


class PlutoReceiverSettings(PlutoSettings):
    """`full_scale_dbm` is the power of the tone that fills the ADC at 0 dB of gain."""

    full_scale_dbm: Decibels = 0.0
    settle_s: Number = Field(0.02, ge=0, le=60)


@dataclass(frozen=True)
class _Tuning:
    """The signal sits `offset_hz` above the LO, and `half_hz` is wanted on each side of it."""

    rate_hz: float
    offset_hz: float
    half_hz: float

    @property
    def reach_hz(self) -> float:
        return abs(self.offset_hz) + self.half_hz

    def doubles(self, count: int, span_hz: float) -> bool:
        """Say whether the LO lies in the span, and a buffer has room for two such periods."""
        inside = abs(self.offset_hz) < self.half_hz
        return inside and 2.01 * count * self.rate_hz / span_hz < _BUFFER_SAMPLES

    @property
    def fits(self) -> bool:
        return 2 * self.reach_hz <= _FLAT_SHARE * self.rate_hz * 1.001


class _Pluto(Linked[Radio]):
    limits = Limits(
        frequency_hz=(70e6, 6e9),
        sample_rate_hz=(_LOW_RATE_HZ, _TOP_RATE_HZ),
        samples=1_390_000,  # a third of a buffer, since the unit runs at up to three times the rate
        duration_s=2.0,
    )
    _lo: Attribute
    _width: Attribute
    _lo_range_hz = (46.875001e6, 6e9)

    def __init__(self, settings: PlutoSettings) -> None:
        super().__init__(settings)
        self.limits = replace(self.limits, bandwidth_hz=settings.bandwidth_hz)

    def check_shared(self) -> None:
        """Each role has a connection of its own, and a USB interface has only one owner."""
        if self.settings.address.startswith("usb:"):
            raise InputError(
                f"{self.settings.address} takes only one connection, so it cannot be both source "
                "and receiver. Give both the unit's ip: address, which works on the same cable."
            )

    def _new_link(self) -> Radio:
        return Radio(self.settings.address, self.settings.timeout_s)

    def _identify(self, link: Radio) -> None:
        names = {"hw_model": "model", "hw_serial": "serial", "fw_version": "firmware"}
        names["ad9361-phy,model"] = "chip"
        facts = link.facts()
        self.identity |= {"maker": "Analog Devices", "model": "ADALM-Pluto"}
        self.identity |= {name: facts[key] for key, name in names.items() if key in facts}

    def _prepare(self, link: Radio) -> None:
        """Undo what another program may have left. The transmitter is muted by now."""
        link.hold_calibration()
        if link.offered(chip.STATE):
            link.choose(chip.STATE, "fdd")
        if self.settings.xo_correction_hz is not None:
            link.set(Attribute("", "xo_correction"), self.settings.xo_correction_hz)
        ends_hz = chip.numbers_in(link.offered(self._lo._replace(name="frequency_available")))
        if len(ends_hz) > 1:
            self._lo_range_hz = (ends_hz[0], ends_hz[-1])
            self.limits = replace(self.limits, frequency_hz=self._lo_range_hz)

    def _plan(self, span_hz: float, frequency_hz: float) -> _Tuning:
        """Choose the offset and the unit's rate: a whole multiple of the span, if it can be."""
        room_hz = self.settings.bandwidth_hz / 2
        half_hz = min(span_hz / 2, room_hz)
        clear = 1.05 * span_hz <= room_hz
        offset_hz = 0.55 * span_hz if clear else 0.0137 * min(span_hz, room_hz)
        if frequency_hz - offset_hz < self._lo_range_hz[0] + 1e4:
            offset_hz = -offset_hz
        needed_hz = max(2 * (abs(offset_hz) + half_hz) / _FLAT_SHARE, _LOW_RATE_HZ)
        whole_hz = span_hz * math.ceil(needed_hz / span_hz)
        return _Tuning(whole_hz if whole_hz <= _EASY_RATE_HZ else needed_hz, offset_hz, half_hz)

    def _tune(self, link: Radio, tuning: _Tuning, frequency_hz: float) -> float:
        """Set the analogue filter and the LO, where they differ; return the LO as read back."""
        wide_hz = round(min(1.5 * tuning.rate_hz, self.settings.bandwidth_hz / _FILTER_SHARE))
        if link.number(self._width) != wide_hz:
            actual_hz = link.set(self._width, wide_hz, tolerance=math.inf)  # it clamps silently
            if actual_hz < 0.98 * min(wide_hz, 2 * tuning.reach_hz / _FILTER_SHARE):
                raise InstrumentError(
                    f"{link.name} set its filter to {hz(actual_hz)}, not {hz(wide_hz)}. Lower its "
                    "bandwidth_hz in the rig: a unit as sold has 18 MHz."
                )
        lo_hz, now_hz = round(frequency_hz - tuning.offset_hz), link.number(self._lo)
        return now_hz if abs(now_hz - lo_hz) <= 10 else link.set(self._lo, lo_hz, tolerance=10)


class PlutoSource(Generator[Radio], _Pluto):
    """The transmitter. Its attenuator has steps of 0.25 dB, and the samples make up the rest."""

    settings_model = PlutoSourceSettings
    _lo, _width = chip.TX_LO, chip.TX_WIDTH
    _loop: Waveform
    _gain_db, _trim_db = chip.MUTED_DB, 0.0

    def __init__(self, settings: PlutoSourceSettings) -> None:
        super().__init__(settings)
        self.burst_dbm = settings.full_scale_dbm
        top_dbm = settings.full_scale_dbm - _HEADROOM_DB
        self.limits = replace(self.limits, level_dbm=(top_dbm + _LEAST_GAIN_DB, top_dbm))

    def open(self) -> None:
        """Connect, mute, and hold off the calibration bursts."""
        with self.connection() as link:
            self._identify(link)
        self.rf_off()
        self._loaded_on = None
        with self.connection() as link:
            self._prepare(link)

    def calibrate_with_amplifier_off(self) -> None:
        """Null the image and the LO leak at the loaded waveform's tuning.

        This sends a tone at full drive, whatever the level: the amplifier must be unpowered.
        """
        if self._on or self._loaded_on is not self._current():
            raise RuntimeError("Load a waveform, and leave RF off, before calibrating.")
        with self.connection() as link:
            link.write(chip.CALIBRATION, "tx_quad")
            link.hold_calibration()
            link.mute()

    def _silence(self, link: Radio) -> None:
        link.mute()

    def _load(self, link: Radio, waveform: Waveform, frequency_hz: float) -> float:
        tuning = self._plan(waveform.sample_rate_hz, frequency_hz)
        # A short period has its lines too far apart to be moved by the offset.
        repeats = math.ceil(_LEAST_SAMPLES / waveform.samples.size)
        # An LO inside the signal goes between two of its lines, which takes two periods. Their
        # mean is then the leak alone, and the receiver can remove it without harming the signal.
        between = repeats == 1 and tuning.doubles(waveform.samples.size, waveform.sample_rate_hz)
        lines = Lines.of(replace(waveform, samples=np.tile(waveform.samples, repeats + between)))
        length = math.ceil(tuning.rate_hz / lines.spacing_hz - 1e-6)
        given = waveform.samples.size * (repeats + between)
        if length % given and 1.05 * length < _BUFFER_SAMPLES:
            # The rate is no multiple of the span anyway, so it may rise to make the FFTs quick.
            length = 2 * scipy.fft.next_fast_len(math.ceil(length / 2))
        shift = int(tuning.offset_hz / lines.spacing_hz) | between or 1
        length += length % 2 * (2 * length > _BUFFER_SAMPLES)  # no room to repeat an odd period
        self._loop, papr_db = looped(lines, length, least=_LEAST_SAMPLES, shift=shift)
        if self._loop.samples.size > _BUFFER_SAMPLES:
            raise InputError(f"At {hz(tuning.rate_hz)} the loop overfills a Pluto. Shorten it.")
        self._tuning = _Tuning(self._loop.sample_rate_hz, shift * lines.spacing_hz, tuning.half_hz)
        self._frequency_hz = frequency_hz
        self._retune(link)
        return papr_db

    def _retune(self, link: Radio) -> None:
        link.hold_calibration()
        link.set_rate(round(self._tuning.rate_hz))
        self._tune(link, self._tuning, self._frequency_hz)

    def _set_level(self, link: Radio, level_dbm: float) -> float:
        top_dbm = self.limits.level_dbm[1] - self._papr_db
        wanted_db = min(level_dbm - top_dbm, 0) + ROUNDING_DB / 2
        gain_db = math.floor((wanted_db - self._trim_db) / _GAIN_STEP_DB) * _GAIN_STEP_DB
        if gain_db <= 0 and wanted_db - (gain_db + self._trim_db) < _LEVEL_STEP_DB:
            if self._on:
                link.set(chip.TX_GAIN, max(gain_db, _LEAST_GAIN_DB))
            self._gain_db = max(gain_db, _LEAST_GAIN_DB)
        else:
            wanted_db -= ROUNDING_DB / 2
            self._gain_db = math.ceil(wanted_db / _GAIN_STEP_DB) * _GAIN_STEP_DB
            self._trim_db = wanted_db - self._gain_db
            if self._on:
                self._play(link)
        return top_dbm + self._gain_db + self._trim_db

    def _start(self, link: Radio) -> None:
        self._retune(link)  # while we were muted, a receiver on this unit may have set its own rate
        self._play(link)

    def _play(self, link: Radio) -> None:
        link.set(chip.TX_GAIN, chip.MUTED_DB)
        link.set_if_present(chip.TX_LO_OFF, 0)
        # The DAC drops the low four bits, so round to its own steps.
        scale = 2048 * 10 ** ((self._trim_db - _HEADROOM_DB) / 20)
        link.play(16 * np.round(self._loop.samples * scale))
        link.set(chip.TX_GAIN, self._gain_db)


class PlutoReceiver(_Pluto):
    """The receiver, at a manual gain that it chooses. Its scale in dBm is nominal."""

    settings_model = PlutoReceiverSettings
    _lo, _width = chip.RX_LO, chip.RX_WIDTH

    def __init__(self, settings: PlutoReceiverSettings) -> None:
        super().__init__(settings)
        top_dbm = settings.full_scale_dbm
        self.limits = replace(self.limits, level_dbm=(top_dbm - 100, top_dbm), max_input_dbm=2.5)
        self._ranging = Ranging(-62, 0, 1)  # less the gain, within the table of every band

    def open(self) -> None:
        """Connect, and mute this unit's transmitter."""
        self._ranging.now_db = math.inf
        with self.connection() as link:
            self._identify(link)
            link.mute()
            self._prepare(link)
            for loop in ("quadrature", "rf_dc_offset", "bb_dc_offset"):
                flag = Attribute("voltage0", f"{loop}_tracking_en")
                if now := link.offered(flag):
                    self.identity[flag.name] = now if now == "1" else f"{link.set(flag, 1):g}"

    def capture(self, count: int, *, sample_rate_hz: float, frequency_hz: float | None) -> Capture:
        """Return `count` fresh samples, at a gain that neither clips nor adds needless noise."""
        self.limits.check_capture(count, sample_rate_hz=sample_rate_hz, frequency_hz=frequency_hz)
        tuned_hz = self.limits.check_frequency(frequency_hz)
        raw, tuning = self._read_twice(
            lambda link: self._read(link, count, sample_rate_hz, tuned_hz)
        )
        # The DC offset and, on one unit, the transmitter's leak.
        two_periods = round(2 * count * tuning.rate_hz / sample_rate_hz)
        leak = raw[: max(two_periods, _LEAST_SAMPLES)].mean()
        samples = resampled(
            raw[: raw_count(count, tuning.rate_hz, sample_rate_hz)] - leak,
            tuning.rate_hz,
            count=count,
            to_hz=sample_rate_hz,
            offset_hz=tuning.offset_hz,
        )
        scale_dbm = self.settings.full_scale_dbm
        return Capture(samples.astype(np.complex64)[None], sample_rate_hz, tuned_hz, scale_dbm)

    def _read(
        self, link: Radio, count: int, span_hz: float, frequency_hz: float
    ) -> tuple[IQ, _Tuning]:
        link.hold_calibration()
        tuning = self._plan(span_hz, frequency_hz)
        if link.number(chip.TX_GAIN) > chip.MUTED_DB and self._lo_is_up(link):
            tuning = self._follow(link, tuning, span_hz, frequency_hz)
        else:
            link.set_rate(round(tuning.rate_hz))
        length = max(raw_count(count, tuning.rate_hz, span_hz), _LEAST_SAMPLES)
        if tuning.doubles(count, span_hz):
            length = max(length, round(2 * count * tuning.rate_hz / span_hz))
        length += length % 2
        if length > _BUFFER_SAMPLES:
            raise InputError(f"At {hz(tuning.rate_hz)} the capture overfills a Pluto. Shorten it.")
        if link.has(chip.RX_LO_OFF):
            link.choose(chip.RX_LO_OFF, "0")
        lo_hz = self._tune(link, tuning, frequency_hz)  # before the gain, whose table follows it
        link.choose(chip.GAIN_MODE, "manual")

        def take(range_db: float) -> IQ | None:
            link.keep(chip.RX_GAIN, round(-range_db))
            settle(self.settings.settle_s)
            counts = link.receive(length, tuning.rate_hz)
            clipped = max(np.abs(counts.real).max(), np.abs(counts.imag).max()) >= _RAIL
            return None if clipped else counts * (10 ** (range_db / 20) / 2048)

        raw = self._ranging.take(take, link.name)
        return raw, replace(tuning, offset_hz=frequency_hz - lo_hz)

    @staticmethod
    def _lo_is_up(link: Radio) -> bool:
        return not link.has(chip.TX_LO_OFF) or not link.number(chip.TX_LO_OFF)

    @staticmethod
    def _follow(link: Radio, own: _Tuning, span_hz: float, frequency_hz: float) -> _Tuning:
        """Keep the rate of this unit's transmitter, and its LO where that is near the signal."""
        rate_hz = link.number(chip.RATE)
        whole_hz = round(rate_hz / span_hz) * span_hz
        rate_hz = whole_hz if abs(whole_hz - rate_hz) <= 6 else rate_hz  # it may read a little low
        offsets_hz = (frequency_hz - link.number(chip.TX_LO), own.offset_hz, own.offset_hz / 40)
        for offset_hz in offsets_hz:
            tuning = _Tuning(rate_hz, offset_hz, own.half_hz)
            if tuning.fits and abs(offset_hz) > 10:
                return tuning
        raise InputError(
            f"{link.name} transmits at {hz(rate_hz)}, and its receiver shares that clock, so it "
            f"cannot capture a span of {hz(span_hz)}. Give the signal that sample_rate_hz, and "
            "give the source and the receiver the same bandwidth_hz."
        )
