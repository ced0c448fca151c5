"""A temperature chamber, from its profile."""

import math
import time

from pydantic import Field

from ....dsp.errors import InputError
from ...settings import Count, Number
from ...stopwatch import settle
from ..driver import LinkError
from ..visa import VisaSettings
from .commands import Query, filled
from .driver import ProfileDriver
from .link import ProfileLink
from .ranges import ModelRanges
from .role_commands import ChamberCommands

_TOLERANCE_C = 0.06  # a controller may show tenths of a degree
_POLL_S = 0.5
_PLAUSIBLE_C = (-273.15, 1000.0)


class ControllerSettings(VisaSettings):
    """Without `ramp_c_per_min`, a set point acts at once.

    `event_output` is the one that must be on for the chamber to run, if it has such a thing.
    """

    ramp_c_per_min: Number | None = Field(default=None, gt=0, le=100)
    event_output: Count | None = Field(default=None, ge=1, le=64)


class ProfileChamber(ProfileDriver[ChamberCommands, ModelRanges]):
    """Works in °C, and reads the unit back each time, since any other program may change it."""

    settings_model = ControllerSettings
    _answered = False

    def open(self) -> None:
        """Connect, and leave the set point as it is."""
        self.air_c()

    def set_temperature(self, *, temperature_c: float) -> None:
        """Give it a set point. Raise unless that is confirmed."""
        if not _PLAUSIBLE_C[0] < temperature_c < _PLAUSIBLE_C[1]:
            raise InputError(f"{temperature_c} °C is no set point. Correct it.")
        if not self._answered:
            self._read_twice(self._ready)

        def send(link: ProfileLink) -> None:
            self._ready(link)
            commands = self._commands
            if self._set_up_on is not link:
                self._set_ramp(link)
                self._set_up_on = link
            before_c = link.read(commands.set_point)
            link.send(filled(commands.set_point.set, value=round(temperature_c, 2)))
            self._confirm(link, before_c, temperature_c)
            if (event := self.settings.event_output) is not None:
                if commands.event is None:
                    raise InputError(f"{link.name} has no event in its profile. Drop event_output.")
                link.turn(commands.event, True, event)

        self._read_twice(send)

    def air_c(self) -> float:
        """Return the temperature that it controls."""

        def read(link: ProfileLink) -> float:
            self._ready(link)
            return self._temperature_c(link, self._commands.air)

        return self._read_twice(read)

    def case_c(self) -> float | None:
        """Return the temperature of the amplifier's case, or None where that is not read."""

        def read(link: ProfileLink) -> float | None:
            self._ready(link)
            case = self._commands.case
            return None if case is None else self._temperature_c(link, case)

        return self._read_twice(read)

    def _ready(self, link: ProfileLink) -> None:
        """An identity does not say which loop a controller has, so the first answer settles it."""
        self._meet(link)
        if not link.holds(self._commands.unit) and not link.fix(self._commands.unit):
            raise link.fault("cannot be set to °C. Check its profile")
        if not self._answered:
            try:
                link.read(self._commands.air)
            except LinkError:
                self._profiles = [*self._profiles[1:], self._profiles[0]]
                raise
            self._answered = True

    def _temperature_c(self, link: ProfileLink, query: Query) -> float:
        link.check_alarms(self._commands.alarms)
        if not _PLAUSIBLE_C[0] < (found_c := link.read(query)) < _PLAUSIBLE_C[1]:
            raise link.fault(f"reads {found_c:g} °C. Check its sensor")
        return found_c

    def _set_ramp(self, link: ProfileLink) -> None:
        commands, rate = self._commands, self.settings.ramp_c_per_min
        if rate is not None:
            if commands.ramp_rate is None:
                raise InputError(f"{link.name} has no ramp in its profile. Drop ramp_c_per_min.")
            link.vary(commands.ramp_rate, rate, _TOLERANCE_C)
        for command in commands.step if rate is None else commands.ramp:
            link.send(command)

    def _confirm(self, link: ProfileLink, before_c: float, wanted_c: float) -> None:
        """In a ramp, the set point that reads back is only on its way to the one that was sent."""
        rate = self.settings.ramp_c_per_min
        wait_s = self.settings.timeout_s + 60 * 2 * _TOLERANCE_C / (rate or math.inf)
        deadline = time.monotonic() + wait_s
        while abs((active_c := link.read(self._commands.set_point)) - wanted_c) > _TOLERANCE_C:
            if rate and abs(active_c - wanted_c) < abs(before_c - wanted_c):
                return
            if time.monotonic() > deadline:
                raise link.fault(
                    f"has a set point of {active_c:g} °C, not {wanted_c:g} °C. Check its limits, "
                    "and that it runs no program of its own"
                )
            before_c = active_c
            settle(_POLL_S)
