"""R&S NRP and Keysight U2000 power sensors."""

import math
import time
from abc import abstractmethod

from pydantic import Field

from ..limits import Limits
from ..settings import Count, Number
from .generators import SLOW
from .visa import Scpi, VisaDriver, VisaSettings

_POLL_S = 0.005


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
            link.set("SENS:FREQ", frequency_hz, tolerance=1e3 + 1e-6 * frequency_hz)
            level_dbm = self._read(link)
            link.check("FETC?")
            if level_dbm > self.limits.level_dbm[1]:
                raise link.fault(
                    f"is overloaded at {level_dbm:+.1f} dBm. Add attenuation before the sensor"
                )
            return level_dbm

        return self._read_twice(read)

    @abstractmethod
    def _set_up(self, link: Scpi) -> None:
        """Preset, for single readings."""

    @abstractmethod
    def _read(self, link: Scpi) -> float:
        """Take one reading, in dBm."""


class RsSensor(_Sensor):
    """An NRP sensor. It is left in watts, which every model has."""

    settings_model = NrpSettings
    models = r"NRP"

    def _set_up(self, link: Scpi) -> None:
        link.send("*RST", patience=SLOW)
        link.send("INIT:CONT OFF")  # an NRP-Z reads a switch back as 1 for off and 2 for on
        link.send('SENS:FUNC "POW:AVG"')
        link.send("SENS:AVER:COUN:AUTO OFF")
        link.set("SENS:AVER:COUN", self.settings.averages, tolerance=self.settings.averages / 2)
        link.send("SENS:AVER:STAT ON")
        link.set("SENS:POW:AVG:APER", self.settings.aperture_s, tolerance=1e-5)

    def _read(self, link: Scpi) -> float:
        settings = self.settings
        wait_s = settings.timeout_s + 4 * settings.averages * settings.aperture_s
        deadline = time.monotonic() + wait_s
        link.send("INIT:IMM", patience=wait_s / settings.timeout_s)
        while int(link.number("STAT:OPER:COND?")) & 16:
            if time.monotonic() > deadline:
                raise link.fault(f"was still measuring after {wait_s:.3g} s. Check its trigger")
            time.sleep(_POLL_S)
        watts = link.number("FETC?")
        if watts < -1e-5:  # noise is far smaller
            raise link.fault(f"reads {watts:g}, which cannot be watts. Preset it, and zero it")
        return 10 * math.log10(watts) + 30 if watts > 0 else -math.inf


class KeysightSensor(_Sensor):
    """A U2000, U2020 X-series or U8480 USB sensor."""

    models = r"[UL]20\d\d|U848\d"

    def _set_up(self, link: Scpi) -> None:
        link.send("SYST:PRES", patience=SLOW)
        link.choose("UNIT:POW", "DBM")
        link.set("INIT:CONT", False)

    def _read(self, link: Scpi) -> float:
        link.send("INIT:IMM", patience=SLOW)  # it averages for longer at low power
        level_dbm = link.numbers("FETC?", patience=SLOW)[0]
        return -math.inf if math.isnan(level_dbm) else level_dbm  # the log of a negative reading
