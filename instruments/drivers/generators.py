"""Keysight MXG and EXG, and R&S SMW, SMBV, SMM and SMCV vector signal generators."""

import math
from abc import abstractmethod
from dataclasses import replace

import numpy as np
from pydantic import Field

from ...dsp.arrays import mean_power, power
from ...dsp.periodic import Lines
from ...dsp.waveform import Waveform, same_waveform
from ..formats.recordings.writing import wv_bytes
from ..limits import ROUNDING_DB, Limits, width_hz
from ..settings import Decibels, Hertz
from .dialect import Dialect, setting
from .generator import Generator, looped
from .transport import is_gpib
from .visa import Scpi, VisaDriver, VisaSettings
from .wire import ERROR_QUERY

FLAT_SHARE = 0.8  # of a converter's sample rate
SLOW = 6  # time-outs that a preset or a change of mode may take
_LEAST_SAMPLES = 512
_LEVEL_STEP_DB = 0.01
_DEFAULT_PEAK_DBM = 18.0


class WidebandSettings(VisaSettings):
    """`bandwidth_hz` is that of the instrument's option. `reset` presets it on opening."""

    bandwidth_hz: Hertz = Field(160e6, ge=1e3)
    reset: bool = True


class GeneratorSettings(WidebandSettings):
    """`max_peak_dbm` caps the envelope at the connector, in the instrument too."""

    max_peak_dbm: Decibels | None = None


class _ArbGenerator(Generator[Scpi], VisaDriver):
    """Uploads a waveform once, and from then on changes only the level and the frequency.

    A level means what it says only while the other settings stand. So they are read again before
    each level and before RF goes on, in case of a preset or a hand on the panel.
    """

    settings_model = GeneratorSettings
    calibrated = True
    _dialect = Dialect(joins=True)
    _output: str
    _level: str
    _drive_queries: tuple[str, ...]  # of what else decides the signal at the connector
    _uploaded: tuple[Scpi, Waveform, float] | None = None

    def __init__(self, settings: GeneratorSettings) -> None:
        super().__init__(settings)
        top_dbm = _DEFAULT_PEAK_DBM if settings.max_peak_dbm is None else settings.max_peak_dbm
        self.limits = replace(
            self.limits,
            level_dbm=(self.limits.level_dbm[0], top_dbm),
            sample_rate_hz=(self.limits.sample_rate_hz[0], settings.bandwidth_hz / FLAT_SHARE),
            bandwidth_hz=settings.bandwidth_hz,
        )

    def open(self) -> None:
        """Connect, check the identity, turn RF off and preset."""
        super().open()
        self.rf_off()
        self._uploaded = self._loaded_on = None
        with self.connection() as link:
            if self.settings.reset:
                link.send("*RST", patience=SLOW)
                self._silence(link)  # a user's own preset may turn RF on

    @abstractmethod
    def _upload(self, link: Scpi, loop: Waveform) -> None:
        """Send a loop whose peak is 1, and make it ready to play."""

    @abstractmethod
    def _tune(self, link: Scpi, frequency_hz: float) -> None:
        """Set the carrier."""

    @abstractmethod
    def _send_level(self, link: Scpi, level_dbm: float) -> float:
        """Set the mean level; return the read-back."""

    def _set_level(self, link: Scpi, level_dbm: float) -> float:
        link.check_unchanged()
        return self._send_level(link, level_dbm)

    def _silence(self, link: Scpi) -> None:
        link.send_unchecked(f"{self._output} OFF")
        if link.number(f"{self._output}?") != 0:
            raise link.fault("still reports that its output is on")

    def _start(self, link: Scpi) -> None:
        assert self._level_dbm is not None
        link.check_unchanged()
        with link.together(f"{self._level}?", ERROR_QUERY):
            link.agreed(link.query(f"{self._level}?"), self._level, self._level_dbm, ROUNDING_DB)
            link.check("a command before RF went on")
        link.set(self._output, True)

    def _load(self, link: Scpi, waveform: Waveform, frequency_hz: float) -> float:
        if link.changed():
            self._uploaded = None
        self._tune(link, frequency_hz)
        known = self._uploaded
        if known is None or known[0] is not link or not same_waveform(known[1], waveform):
            self._uploaded = None
            loop, papr_db = self._fitted(waveform)
            self._upload(link, loop)
            kept = Waveform(waveform.samples.copy(), waveform.sample_rate_hz)
            known = self._uploaded = link, kept, papr_db
        link.watch(*self._drive_queries)
        return known[2]

    def _fitted(self, waveform: Waveform) -> tuple[Waveform, float]:
        """Return the loop at its own rate if the converter allows, and else at the nearest."""
        lines, (low_hz, high_hz) = Lines.of(waveform), self.limits.sample_rate_hz
        crowded = width_hz(lines, 1e-7) > FLAT_SHARE * waveform.sample_rate_hz
        length = max(waveform.samples.size * (1 + crowded), math.ceil(low_hz / lines.spacing_hz))
        if lines.spacing_hz > high_hz:  # only a bare carrier passes the checks with such a period
            lines = replace(lines, spacing_hz=high_hz)
        length = min(length, math.floor(high_hz / lines.spacing_hz + 1e-6))
        return looped(lines, length, least=_LEAST_SAMPLES)


def _stepped(level_dbm: float) -> float:
    """Round a level down to the instrument's step, which it might round up."""
    return round(math.floor((level_dbm + ROUNDING_DB / 2) / _LEVEL_STEP_DB) * _LEVEL_STEP_DB, 2)


class KeysightGenerator(_ArbGenerator):
    """An MXG or EXG, with ALC off and the power search referred to the waveform's own RMS."""

    models = r"N51(72B|82[AB])"
    limits = Limits((9e3, 6e9), (-130, math.inf), sample_rate_hz=(1e3, math.inf), samples=16e6)
    _output, _level = ":OUTP", ":POW"
    _drive_queries = (
        *(":FREQ?", ":POW:OFFS?", ":POW:REF:STAT?", ":POW:ALC?", ":POW:ALC:SEAR:REF?"),
        *(":POW:ALC:SEAR?", ":OUTP:MOD?", ":RAD:ARB:STAT?", ":RAD:ARB:WAV?", ":RAD:ARB:SCL:RATE?"),
    )

    def _tune(self, link: Scpi, frequency_hz: float) -> None:
        link.set(":FREQ", frequency_hz, tolerance=0.01, again=False)

    def _upload(self, link: Scpi, loop: Waveform) -> None:
        name = '"WFM1:AMPBENCH"'
        counts = np.rint(loop.samples.astype(np.complex128).view(np.float64) * 32767)
        rms = math.sqrt(2 * mean_power(counts)) / 32767
        # Either would stand between the level and the connector.
        with link.together(":POW:OFFS?", ":POW:REF:STAT?"):
            link.set(":POW:OFFS", 0, again=False)
            link.set(":POW:REF:STAT", False, again=False)
        if (cap_dbm := self.settings.max_peak_dbm) is not None:
            link.set(":POW:USER:MAX", cap_dbm, tolerance=0.02)
            link.set(":POW:USER:ENAB", True)
        link.set(":RAD:ARB:STAT", False)
        link.send(f":MMEM:DATA {name},", data=counts.astype(">i2").tobytes())
        link.send(f":RAD:ARB:HEAD:RMS {name},{rms:.9f}")
        link.send(f":RAD:ARB:WAV {name}", patience=SLOW)
        # A stored header may have set these two.
        link.set(":RAD:ARB:SCL:RATE", loop.sample_rate_hz, tolerance=0.01)
        link.set(":RAD:ARB:RSC", 70)
        link.set(":RAD:ARB:STAT", True)
        with link.together(":OUTP:MOD?", ":POW:ALC?", ":POW:ALC:SEAR:REF?", ":POW:ALC:SEAR?"):
            link.set(":OUTP:MOD", True, again=False)
            link.set(":POW:ALC", False, again=False)
            link.choose(":POW:ALC:SEAR:REF", "RMS", again=False)
            link.set(":POW:ALC:SEAR", True, again=False)

    def _send_level(self, link: Scpi, level_dbm: float) -> float:
        return link.set(self._level, _stepped(level_dbm), tolerance=0.02)

    def _start(self, link: Scpi) -> None:
        super()._start(link)
        link.send(":POW:ALC:SEAR ONCE")  # it works only with RF on
        link.set(":POW:ALC:SEAR", True)  # or each later level would be set in open loop


class RsGenerator(_ArbGenerator):
    """Path A of an SMW, SMBV, SMM or SMCV."""

    models = r"SMW|SMBV|SMM|SMCV"
    limits = Limits((8e3, 67e9), (-120, math.inf), sample_rate_hz=(400, math.inf), samples=16e6)
    _output, _level = "OUTP1", "SOUR1:POW"
    _drive_queries = (
        *("SOUR1:FREQ:CW?", "SOUR1:POW:OFFS?", "SOUR1:POW:LIM?", "SOUR1:BB:ARB:STAT?"),
        *("SOUR1:BB:ARB:SEQ?", "SOUR1:BB:ARB:CLOC?", "SOUR1:BB:ARB:WAV:POIN?"),
    )
    _crest_db, _cap_dbm = 0.0, math.inf

    def _tune(self, link: Scpi, frequency_hz: float) -> None:
        link.set("SOUR1:FREQ:CW", frequency_hz, tolerance=0.01, again=False)

    def _upload(self, link: Scpi, loop: Waveform) -> None:
        arb, name = "SOUR1:BB:ARB", "'/var/user/ampbench.wv'"
        if link.number("SOUR1:POW:OFFS?") != 0:
            link.set("SOUR1:POW:OFFS", 0)
        if (cap_dbm := self.settings.max_peak_dbm) is not None:
            link.set("SOUR1:POW:LIM", cap_dbm, tolerance=0.02)
        self._cap_dbm = link.number("SOUR1:POW:LIM?")
        link.set(f"{arb}:STAT", False)
        if is_gpib(self.settings.address):  # or a newline among the samples would end the block
            link.choose("SYST:COMM:GPIB:LTER", "EOI")
        link.send(f"MMEM:DATA {name},", data=wv_bytes(loop))
        link.send(f"{arb}:WAV:SEL {name}", patience=SLOW)
        if (points := link.number(f"{arb}:WAV:POIN?")) != loop.samples.size:
            raise link.fault(f"loaded {points:.0f} samples of {loop.samples.size}. Check its disk")
        if abs(link.number(f"{arb}:CLOC?") - loop.sample_rate_hz) > 0.01:
            link.set(f"{arb}:CLOC", loop.sample_rate_hz, tolerance=0.01)
        link.choose(f"{arb}:SEQ", "AUTO")
        link.set(f"{arb}:STAT", True)
        if link.query(f"{arb}:TRIG:RMOD?").upper() != "RUN":
            raise link.fault("did not start its ARB. Check its trigger settings")
        self._crest_db = 10 * math.log10(power(loop.samples).max() / mean_power(loop.samples))

    def _send_level(self, link: Scpi, level_dbm: float) -> float:
        if level_dbm + self._crest_db > self._cap_dbm + _LEVEL_STEP_DB:
            raise link.fault(
                f"has a level limit of {self._cap_dbm:+g} dBm, which would silently cut peaks of "
                f"{level_dbm + self._crest_db:+.2f} dBm. Lower the level, or raise that limit"
            )
        level, peak, stepped_dbm = self._level, "SOUR1:POW:PEP?", _stepped(level_dbm)
        with link.keeping(setting(level, stepped_dbm), f"{level}?", peak) as reply:
            actual_dbm = link.agreed(reply, level, stepped_dbm, 0.02)
            crest_db = link.number(peak) - actual_dbm
        if abs(crest_db - self._crest_db) > 0.1:
            raise link.fault(
                f"puts the peaks {crest_db:.2f} dB above the mean, not {self._crest_db:.2f} dB. "
                "Turn off any other modulation, noise or fading"
            )
        return actual_dbm
