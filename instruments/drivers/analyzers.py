"""Keysight X-series and R&S FSW and FSV analyzers, as IQ receivers."""

import logging
import math
import re
import zlib
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar

import numpy as np

from ...dsp.arrays import IQ, mean_power
from ..capture import Capture
from ..limits import Limits, hz
from ..roles import InstrumentError
from ..safety.timeouts import call_bounded
from .dialect import Dialect, joined, setting
from .driver import LinkError
from .generators import FLAT_SHARE, SLOW, WidebandSettings
from .receiving import Ranging, raw_count, resampled
from .visa import RefusedError, Scpi, VisaDriver, mode_set_by

_SAMPLES_PER_TIMEOUT = 5e5
_PRESELECTED_SPAN_HZ = 25e6  # a judgement: about half the width of a YIG filter
_RESTORE_S = 3.0  # well inside the rig's wait for a close
_log = logging.getLogger(__name__)


class _Analyzer(VisaDriver):
    """Gives samples in root milliwatts, whichever volts its vendor counts in."""

    settings_model = WidebandSettings
    calibrated = True
    _ranges_db: tuple[float, float, float]
    _corrections: ClassVar[dict[str, str]]  # what each is, by its header
    _rate_hz = math.nan  # of the last capture, as the instrument states it
    _preselected_above_hz = math.inf  # where a preselector that could not be bypassed begins
    _last_checksum: int | None = None

    def __init__(self, settings: WidebandSettings) -> None:
        super().__init__(settings)
        rates_hz = (self.limits.sample_rate_hz[0], settings.bandwidth_hz / FLAT_SHARE)
        self.limits = replace(
            self.limits, sample_rate_hz=rates_hz, bandwidth_hz=settings.bandwidth_hz
        )
        self._ranging = Ranging(*self._ranges_db)
        self._to_restore: dict[str, str] = {}
        self._warned_of_preselector = False

    def open(self) -> None:
        """Connect, check the identity and enter the IQ mode."""
        super().open()
        self._ranging = Ranging(*self._ranges_db)
        with self.connection() as link:
            link.forget()
            self._set_up(link, reset=self.settings.reset)
            self._set_range(link, self._ranging.high_db)
            mode_set_by[self.settings.address] = link

    def close(self) -> None:
        """Put back the owner's settings that a preset would not, and disconnect."""
        settings, self._to_restore = self._to_restore, {}

        def restore() -> None:
            with self.connection() as link:
                for header, value in settings.items():
                    link.send(f"{header} {value}")

        try:
            if settings:
                call_bounded(restore, _RESTORE_S)
        except Exception:
            commands = "; ".join(f"{header} {value}" for header, value in settings.items())
            _log.warning(
                "The analyzer at %s did not confirm that its own settings are back: %s.",
                self.settings.address,
                commands,
            )
        finally:
            super().close()

    def _suspend_corrections(self, link: Scpi) -> None:
        """Hold each at 0 until the close. The rig file accounts for every loss itself."""
        for header, what in self._corrections.items():
            if found := link.number(f"{header}?"):
                self._to_restore.setdefault(header, f"{found:.15g}")
                link.set(header, 0)
                had = f"{link.name} had {what} ({header} {found:g})"
                _log.warning("%s. It is off while ampbench measures.", had)

    def _bypass_preselector(self, bypass: Callable[[], object], above_hz: float) -> None:
        """A preselector would narrow and tilt the band. On some models its bypass is an option."""
        try:
            bypass()
            self._preselected_above_hz = math.inf
        except RefusedError:
            self._preselected_above_hz = above_hz

    def _check_preselector(self, link: Scpi, frequency_hz: float, span_hz: float) -> None:
        if frequency_hz + span_hz / 2 <= self._preselected_above_hz:
            return
        cause = f"{link.name} refuses to bypass its preselector, which at {hz(frequency_hz)}"
        if span_hz > _PRESELECTED_SPAN_HZ:
            raise InstrumentError(
                f"{cause} would narrow and tilt a span of {hz(span_hz)}. Fit the bypass option, "
                f"or set the receiver's bandwidth_hz to {hz(_PRESELECTED_SPAN_HZ)}."
            )
        if not self._warned_of_preselector:
            self._warned_of_preselector = True
            _log.warning("%s may lower the level. Check it against a power sensor.", cause)

    def capture(self, count: int, *, sample_rate_hz: float, frequency_hz: float | None) -> Capture:
        """Return `count` fresh samples, in a range that neither clips nor adds needless noise."""
        self.limits.check_capture(count, sample_rate_hz=sample_rate_hz, frequency_hz=frequency_hz)
        tuned_hz = self.limits.check_frequency(frequency_hz)
        low_hz, high_hz = self.limits.sample_rate_hz
        # Faster than asked, so that the whole span lies in the flat part of its filter.
        asked_hz = min(max(sample_rate_hz / FLAT_SHARE, low_hz), high_hz)
        # The spare samples cover a rate that the instrument rounds down.
        length = math.ceil(1.03 * raw_count(0, asked_hz, sample_rate_hz))
        length += raw_count(count, asked_hz, sample_rate_hz)

        def read(link: Scpi) -> IQ:
            if mode_set_by.get(self.settings.address) is not link:
                link.forget()
                self._set_up(link, reset=False)
                mode_set_by[self.settings.address] = link
            self._check_preselector(link, tuned_hz, self.limits.usable_hz(sample_rate_hz))
            self._configure(link, tuned_hz, asked_hz, length)
            for header in self._corrections:
                link.assume(header, 0)
            seconds = length / asked_hz
            patience = 1 + 2 * seconds / self.settings.timeout_s + length / _SAMPLES_PER_TIMEOUT

            def take(range_db: float) -> IQ | None:
                self._set_range(link, range_db)
                return self._take(link, length, patience)

            raw = self._ranging.take(take, link.name)
            # Either may have been changed at the panel, which a new connection puts right.
            if self._rate_hz < 0.98 * asked_hz:
                raise LinkError(
                    f"{link.name} samples at {hz(self._rate_hz)}, not {hz(asked_hz)}. Set the "
                    "receiver's bandwidth_hz to that of its option."
                )
            if raw.size < raw_count(count, self._rate_hz, sample_rate_hz):
                raise LinkError(
                    f"{link.name} took only {raw.size} samples of {length}. Use fewer symbols."
                )
            return raw

        raw = self._read_twice(read)
        samples = resampled(raw, self._rate_hz, count=count, to_hz=sample_rate_hz)
        return Capture(samples.astype(np.complex64)[None], sample_rate_hz, tuned_hz, 0.0, True)

    @abstractmethod
    def _set_up(self, link: Scpi, *, reset: bool) -> None:
        """Enter the IQ mode, and make the settings that never change."""

    @abstractmethod
    def _configure(self, link: Scpi, frequency_hz: float, rate_hz: float, length: int) -> None:
        """Prepare for a capture."""

    @abstractmethod
    def _set_range(self, link: Scpi, range_dbm: float) -> None:
        """Make room for peaks of this power."""

    @abstractmethod
    def _take(self, link: Scpi, length: int, patience: float) -> IQ | None:
        """Capture once; return None on an overload."""

    def _fetch(self, link: Scpi, query: str, count: int, *, milliwatts_per_volt2: float) -> IQ:
        data = link.block(query, expected_bytes=8 * count)
        link.check(query)
        if len(data) != 8 * count:
            raise link.fault(f"sent {len(data)} bytes for {count} samples. Preset it")
        volts = np.frombuffer(data, "<f4")
        # Noise makes each capture new, so the same bytes again mean that a trigger was lost.
        checksum, last = zlib.crc32(data), self._last_checksum
        self._last_checksum = checksum
        if checksum == last and volts.any():
            raise LinkError(
                f"{link.name} answered {query} with its last capture again. Check its trigger."
            )
        if not (np.abs(volts) < 1e4).all():
            raise link.fault("sent samples that are not volts. Preset it")
        return volts.astype(np.float64).view(np.complex128) * math.sqrt(milliwatts_per_volt2)


def _limits(top_hz: float, samples: float) -> Limits:
    return Limits(
        frequency_hz=(10, top_hz),
        level_dbm=(-120, 30),
        max_input_dbm=30,
        sample_rate_hz=(100, math.inf),
        samples=samples,
    )


class KeysightAnalyzer(_Analyzer):
    """An X-series analyzer in IQ Analyzer mode. Its samples are peak volts: 1 V is +10 dBm."""

    models = r"N90[0-4]\d[AB]"
    limits = _limits(110e9, 3_190_000)
    _ranges_db = (0, 30, 10)  # every model has steps of 10 dB, and under 10 dB the mixer is bare
    _dialect = Dialect(queues_events=True, joins=True)
    _corrections: ClassVar = {
        ":CORR:SA:GAIN": "an external gain",
        ":CORR:CSET:ALL": "a table of corrections",
    }
    _duration_s = math.nan  # of the next capture

    def _set_up(self, link: Scpi, *, reset: bool) -> None:
        link.send(":INST:SEL BASIC", patience=SLOW)
        if reset:
            link.send("*RST", patience=SLOW)  # which presets the mode that is selected
            link.send(":INST:SEL BASIC", patience=SLOW)
        link.send(":CONF:WAV", patience=SLOW)
        link.set(":INIT:CONT", False)
        link.set(":POW:GAIN", False)
        link.set(":WAV:AVER", False)
        link.choose(":WAV:DIF:FILT:TYPE", "FLAT")
        link.choose(":FORM:BORD", "SWAP")
        self._bypass_preselector(lambda: link.choose(":POW:MW:PATH", "MPB"), 3.6e9)
        # The corrections and the alignment survive a preset.
        self._suspend_corrections(link)
        if (alignment := link.query(":CAL:AUTO?").upper()).startswith(("ON", "LIGH")):
            self._to_restore.setdefault(":CAL:AUTO", alignment)
            link.choose(":CAL:AUTO", "PART")  # a full alignment outlasts any time-out

    def _configure(self, link: Scpi, frequency_hz: float, rate_hz: float, length: int) -> None:
        try:  # its read-back is not trusted: each capture states its own rate and length
            link.assume(":WAV:SRAT", rate_hz, tolerance=None)
        except RefusedError:
            link.assume(":WAV:DIF:BAND", rate_hz * FLAT_SHARE, tolerance=None)
        self._duration_s = length / rate_hz
        link.assume(":FREQ:CENT", frequency_hz, tolerance=1)

    def _set_range(self, link: Scpi, range_dbm: float) -> None:
        link.assume(":POW:ATT", range_dbm + 10)

    def _take(self, link: Scpi, length: int, patience: float) -> IQ | None:
        # The results come as text, since a float32 would keep only 7 digits of the rate.
        start = joined(setting(":WAV:SWE:TIME", self._duration_s), ":FORM ASC", ":INIT:WAV")
        link.send_unchecked(start, patience=patience)
        with link.confirming(":STAT:QUES:INT:COND?", ":FETC:WAV1?", after=start):
            if int(link.number(":STAT:QUES:INT:COND?")) & (16 | 32):
                return None
            results = link.numbers(":FETC:WAV1?")
        if len(results) < 4 or not (results[0] > 0 and results[3] >= 1):
            raise link.fault("has no result for its capture. Check its trigger and display")
        link.send_unchecked(":FORM REAL,32")  # only a block will do for an answer
        samples = self._fetch(link, ":FETC:WAV0?", round(results[3]), milliwatts_per_volt2=10)
        mean_dbm = 10 * math.log10(max(mean_power(samples), 1e-30))
        if not abs(mean_dbm - results[1]) < 0.1:
            raise link.fault(
                f"states {results[1]:+.2f} dBm, but its samples hold {mean_dbm:+.2f} dBm. Set its "
                "input to 50 ohms, with no corrections"
            )
        self._rate_hz = 1 / results[0]
        return samples


class RsAnalyzer(_Analyzer):
    """An FSW or FSV in its IQ Analyzer. Its samples are RMS volts: 1 V is +13.01 dBm."""

    models = r"FS[WV]"
    limits = _limits(90e9, 6_390_000)
    _ranges_db = (-30, 30, 1)
    _dialect = Dialect(joins=True)
    _corrections: ClassVar = {"DISP:TRAC:Y:RLEV:OFFS": "a reference level offset"}

    def _set_up(self, link: Scpi, *, reset: bool) -> None:
        name = "'IQ Analyzer'"
        if reset:
            link.send("*RST", patience=SLOW)
        model = link.identify()["model"].upper()
        if re.fullmatch(r"FSV[AR]?-?\d{0,2}N?", model):  # before the FSV3000, it has no channels
            link.send("TRAC:IQ ON", patience=SLOW)
        elif name in link.query("INST:LIST?").replace('"', "'"):
            link.send(f"INST:SEL {name}", patience=SLOW)
        else:
            link.send(f"INST:CRE:NEW IQ,{name}", patience=SLOW)
        link.set("INIT:CONT", False)
        link.set("INP:ATT:AUTO", True)
        link.send("FORM REAL,32")
        link.choose("TRAC:IQ:DATA:FORM", "IQP")
        self._suspend_corrections(link)
        high_band_hz = 8e9 if model.startswith("FSW") else 7e9
        self._bypass_preselector(lambda: link.set("INP:FILT:YIG", False), high_band_hz)

    def _configure(self, link: Scpi, frequency_hz: float, rate_hz: float, length: int) -> None:
        link.assume("FREQ:CENT", frequency_hz, tolerance=1)
        self._rate_hz = link.assume(
            "TRAC:IQ:SRAT", rate_hz, tolerance=1e-5 * rate_hz, moves="TRAC:IQ:RLEN"
        )
        link.assume("TRAC:IQ:RLEN", length)

    def _set_range(self, link: Scpi, range_dbm: float) -> None:
        link.assume("DISP:TRAC:Y:RLEV", range_dbm, tolerance=0.1)

    def _take(self, link: Scpi, length: int, patience: float) -> IQ | None:
        link.send_unchecked("INIT:IMM", patience=patience)
        with link.confirming("STAT:QUES:POW:COND?", after="INIT:IMM"):
            status = int(link.number("STAT:QUES:POW:COND?"))
        if status & 8:
            raise link.fault(
                "has disconnected its input to protect it from an overload. Add attenuation, then "
                "reconnect the input from its front panel"
            )
        if status & (1 | 4):
            return None
        return self._fetch(link, "TRAC:IQ:DATA:MEM?", length, milliwatts_per_volt2=20)
