"""R&S NRP and Keysight U2000 power sensors."""

import time
from abc import abstractmethod

from pydantic import Field

from ...dsp.decibels import to_db
from ..limits import Limits
from ..settings import Count, Number
from ..stopwatch import settle
from .dialect import Dialect
from .driver import LinkError
from .generators import SLOW
from .transport import NRP_Z
from .visa import Scpi, VisaDriver, VisaSettings

_POLL_S = 0.005
_MEASURING = 2  # the bit in an NRP's measuring register


class NrpSettings(VisaSettings):
    """A reading spans twice `averages` windows of `aperture_s`: make that several loops."""

    averages: Count = Field(4, ge=1, le=65536)
    aperture_s: Number = Field(0.02, ge=1e-5, le=2)


class _Sensor(VisaDriver):
    limits = Limits(frequency_hz=(8e3, 110e9), level_dbm=(-60, 20), max_input_dbm=23)
    _set_up_on: Scpi | None = None

    def measure_dbm(self, *, frequency_hz: float) -> float:
        """Return the mean power at the connector, taken after this call; -inf if below noise."""
        self.limits.check_frequency(frequency_hz)

        def read(link: Scpi) -> float:
            if self._set_up_on is not link:
                self._set_up(link)
                self._set_up_on = link
            link.assume("SENS:FREQ", frequency_hz, tolerance=1e3 + 1e-6 * frequency_hz)
            watts = self._read_w(link)
            if watts < -1e-5:  # noise is far smaller
                raise link.fault(f"reads {watts:g}, which cannot be watts. Preset it, and zero it")
            level_dbm = to_db(max(watts, 0) * 1e3)
            if level_dbm > self.limits.level_dbm[1]:
                raise link.fault(
                    f"is overloaded at {level_dbm:+.1f} dBm. Add attenuation before the sensor"
                )
            return level_dbm

        return self._read_twice(read)

    @abstractmethod
    def _set_up(self, link: Scpi) -> None:
        """Preset, for single readings in watts: noise can be negative, and then has no dBm."""

    @abstractmethod
    def _read_w(self, link: Scpi) -> float:
        """Take one reading, in such a way that a lost trigger cannot repeat the last."""


class RsSensor(_Sensor):
    """An NRP sensor."""

    settings_model = NrpSettings
    models = r"NRP"
    _dialect = Dialect(unsupported={r"NRP-?Z": NRP_Z}, joins=True)

    def _set_up(self, link: Scpi) -> None:
        link.send("*RST", patience=SLOW)
        link.send("INIT:CONT OFF")
        link.choose("UNIT:POW", "W")
        link.send('SENS:FUNC "POW:AVG"')
        link.send("SENS:AVER:COUN:AUTO OFF")
        link.set("SENS:AVER:COUN", self.settings.averages, tolerance=self.settings.averages / 2)
        link.send("SENS:AVER:STAT ON")
        link.set("SENS:POW:AVG:APER", self.settings.aperture_s, tolerance=1e-5)
        # The event register then latches the end of a measurement, until it is read.
        link.set("STAT:OPER:MEAS:PTR", 0)
        link.set("STAT:OPER:MEAS:NTR", _MEASURING)
        link.query("STAT:OPER:MEAS:EVEN?")

    def _read_w(self, link: Scpi) -> float:
        settings = self.settings
        wait_s = settings.timeout_s + 4 * settings.averages * settings.aperture_s
        deadline = time.monotonic() + wait_s
        link.send("INIT:IMM", patience=wait_s / settings.timeout_s)
        while not int(link.number("STAT:OPER:MEAS:EVEN?")) & _MEASURING:
            if time.monotonic() > deadline:
                fault = link.fault(f"had not measured {wait_s:.3g} s after INIT:IMM. Check it")
                raise LinkError(str(fault))
            settle(_POLL_S)
        with link.confirming("FETC?", after="FETC?"):
            return link.number("FETC?")


class KeysightSensor(_Sensor):
    """A U2000, U2020 X-series or U8480 USB sensor."""

    models = r"[UL]20\d\d|U848\d"
    _dialect = Dialect(joins=True)

    def _set_up(self, link: Scpi) -> None:
        link.send("SYST:PRES", patience=SLOW)
        link.choose("UNIT:POW", "W")
        link.set("INIT:CONT", False)
        link.choose("TRIG:SOUR", "IMM")

    def _read_w(self, link: Scpi) -> float:
        # One query both triggers and fetches. It averages for longer at low power.
        with link.confirming("READ?", after="READ?", patience=SLOW):
            return link.number("READ?", patience=SLOW)
