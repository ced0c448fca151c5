"""A power meter, from its profile."""

import math
import re
from collections.abc import Sequence

from pydantic import Field

from ....dsp.errors import InputError
from ...limits import Limits
from ...settings import Count
from ..generators import SLOW
from ..visa import RefusedError
from .commands import filled
from .driver import PresetSettings, ProfileDriver, least_rating, widest
from .link import NOT_A_NUMBER, ProfileLink
from .ranges import MeterRanges
from .role_commands import MeterCommands

_PATIENCE = 2 * SLOW  # a low level can take tens of seconds
_NO_POWER_DBM = -150.0


class MeterSettings(PresetSettings):
    """Without `averages`, the meter chooses."""

    averages: Count | None = Field(default=None, ge=1, le=65536)


class ProfileMeter(ProfileDriver[MeterCommands, MeterRanges]):
    """Takes single readings in dBm."""

    settings_model = MeterSettings
    _tuned_hz: float | None = None

    def open(self) -> None:
        """Connect, check the identity and preset."""
        with self._met() as link:
            self._preset(link, self._commands)
            self._set_up(link)

    def measure_dbm(self, *, frequency_hz: float) -> float:
        """Return the mean power at the connector, taken after this call; -inf if below noise."""
        self.limits.check_frequency(frequency_hz)

        def read(link: ProfileLink) -> float:
            self._meet(link)
            if self._set_up_on is not link or link.changed():
                self._set_up(link)
            if frequency_hz != self._tuned_hz:
                self._tune(link, frequency_hz)
            level_dbm = self._read_dbm(link)
            link.check_alarms(self._commands.alarms)
            if level_dbm > self.limits.level_dbm[1]:
                raise link.fault(
                    f"is overloaded at {level_dbm:+.3g} dBm. Add attenuation before the sensor"
                )
            return level_dbm

        return self._read_twice(read)

    def _limits(self, possible: Sequence[MeterRanges]) -> Limits:
        return Limits(
            frequency_hz=widest(one.frequency_hz for one in possible),
            level_dbm=widest(one.level_dbm for one in possible),
            max_input_dbm=least_rating(one.max_input_dbm for one in possible),
        )

    def _set_up(self, link: ProfileLink) -> None:
        commands, averages = self._commands, self.settings.averages
        for fixed in commands.continuous, commands.unit:
            if not link.fix(fixed):
                raise link.fault(f"does not know {fixed.set}. Check its profile")
        for fixed in self._setup(commands):
            self._fix(link, fixed)
        if averages is not None:
            if commands.averages is None:
                raise InputError(f"{link.name} has no averages in its profile. Take that key out.")
            link.vary(commands.averages, averages, averages / 2)
        self._tuned_hz = None
        self._set_up_on = link
        self._watch(link)

    def _tune(self, link: ProfileLink, frequency_hz: float) -> None:
        link.vary(self._commands.frequency, frequency_hz, 1e3 + 1e-6 * frequency_hz)
        self._tuned_hz = frequency_hz
        self._watch(link, filled(self._commands.frequency.get, channel=1))

    def _watch(self, link: ProfileLink, *more: str) -> None:
        commands = self._commands
        fixed = commands.continuous, commands.unit, *self._setup(commands)
        link.watch(*link.known_queries(*fixed), *more)

    def _read_dbm(self, link: ProfileLink) -> float:
        commands = self._commands
        if commands.start:
            link.send(commands.start, patience=_PATIENCE)
        reply = link.query(commands.read.get, patience=1 if commands.start else _PATIENCE)
        level_dbm = link.parse(commands.read, reply)
        try:
            link.check(commands.read.get)
        except RefusedError as error:
            if commands.below_noise and re.search(commands.below_noise, str(error), re.IGNORECASE):
                return -math.inf
            raise
        # Noise can be negative, and then has no dBm. An overload is SCPI's infinity, 9.9E37.
        return level_dbm if _NO_POWER_DBM < level_dbm <= NOT_A_NUMBER else -math.inf
