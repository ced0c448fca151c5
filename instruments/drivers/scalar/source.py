"""A CW generator, from its profile."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ....dsp.arrays import power
from ....dsp.errors import InputError
from ....dsp.periodic import Lines
from ....dsp.waveform import Waveform
from ...limits import ROUNDING_DB, Limits
from ...settings import Decibels
from ..generator import Generator
from .commands import filled
from .driver import PresetSettings, ProfileDriver, widest
from .link import ProfileLink
from .ranges import SourceRanges
from .role_commands import SourceCommands

_LEVEL_TOLERANCE_DB = 0.02  # the coarsest step among generators that are set in hundredths
_OTHER_LINES = 1e-9  # the share of a tone's power that rounding may put elsewhere


class CwGeneratorSettings(PresetSettings):
    """`max_peak_dbm` caps the level at the connector."""

    max_peak_dbm: Decibels | None = None


class CwGenerator(Generator[ProfileLink], ProfileDriver[SourceCommands, SourceRanges]):
    """Plays one tone. After each command that should leave RF off, it reads that RF is off."""

    settings_model = CwGeneratorSettings

    def open(self) -> None:
        """Connect, check the identity, turn RF off, and clear any modulation and offset."""
        super().open()
        self.rf_off()
        self._loaded_on = None
        with self._met() as link:
            self._preset(link, self._commands)
            self._silence(link)  # a user's own preset may turn RF on
            self._set_up(link)

    def _limits(self, possible: Sequence[SourceRanges]) -> Limits:
        low_dbm, high_dbm = widest(one.level_dbm for one in possible)
        if self.settings.max_peak_dbm is not None:
            high_dbm = min(high_dbm, self.settings.max_peak_dbm)
        frequency_hz = widest(one.frequency_hz for one in possible)
        return Limits(frequency_hz, (low_dbm, high_dbm), modulates=False)

    def _set_up(self, link: ProfileLink) -> None:
        commands = self._commands
        for fixed in self._setup(commands):
            self._fix(link, fixed)
            self._check_silent(link, fixed.set)
        if commands.modulation:
            if not link.fix(commands.modulation):
                raise link.fault("cannot turn its modulation off. Check its profile")
            self._check_silent(link, commands.modulation.set)
        if commands.offset:
            self._clear_offset(link, commands.offset)
            self._check_silent(link, commands.offset.set)
        self._set_up_on = link
        self._watch(link)

    def _watch(self, link: ProfileLink, *more: str) -> None:
        """A level means what it says only while these stand."""
        commands = self._commands
        fixed = commands.modulation, commands.offset, *self._setup(commands)
        link.watch(*link.known_queries(*fixed), *more)

    def _check_silent(self, link: ProfileLink, after: str) -> None:
        if link.is_on(self._commands.output):
            self._silence(link)
            raise link.fault(f"turned RF on at {after}. It is off again. Correct its profile")

    def _silence(self, link: ProfileLink) -> None:
        link.identify()  # and no more: nothing else may stand before RF goes off
        link.turn_off(link.profile.commands.output)

    def _load(self, link: ProfileLink, waveform: Waveform, frequency_hz: float) -> float:
        self._meet(link)
        tuned_hz = frequency_hz + _tone_offset_hz(link, waveform)
        self.limits.check_frequency(tuned_hz)
        if self._set_up_on is not link or link.changed():
            self._set_up(link)
        link.vary(self._commands.frequency, tuned_hz, tolerance=1)
        self._check_silent(link, self._commands.frequency.set)
        self._watch(link, filled(self._commands.frequency.get, channel=1))
        self._tuned_hz = tuned_hz
        return 0.0

    def _set_level(self, link: ProfileLink, level_dbm: float) -> float:
        caps_dbm = [cap.max_dbm for cap in self._ranges.caps if self._tuned_hz < cap.below_hz]
        if caps_dbm:
            capped = (self.limits.level_dbm[0], min(caps_dbm))
            replace(self.limits, level_dbm=capped).check_level(level_dbm)
        step_db = self._ranges.step_db
        stepped_dbm = round(math.floor((level_dbm + ROUNDING_DB / 2) / step_db) * step_db, 6)
        try:
            link.check_unchanged()
            actual_dbm = link.vary(self._commands.level, stepped_dbm, _LEVEL_TOLERANCE_DB + 1e-9)
            if self._on:
                link.check_alarms(self._commands.alarms)
            else:
                self._check_silent(link, self._commands.level.set)
        except Exception:
            if not link.closed:  # a level that is not the one asked for must not stay on the air
                self._silence(link)
            raise
        return actual_dbm

    def _start(self, link: ProfileLink) -> None:
        commands = self._commands
        assert self._level_dbm is not None
        link.check_unchanged()
        if abs((found_dbm := link.read(commands.level)) - self._level_dbm) > ROUNDING_DB:
            raise link.fault(
                f"stands at {found_dbm:+.2f} dBm, not the {self._level_dbm:+.2f} dBm that was "
                "set, so RF was left off. See that nothing else controls it"
            )
        link.turn(commands.output, True)
        link.check_alarms(commands.alarms)


def _tone_offset_hz(link: ProfileLink, waveform: Waveform) -> float:
    """Return how far from the carrier the waveform's one line is, or refuse the waveform."""
    lines = Lines.of(waveform)
    powers = power(lines.amplitudes).astype(np.float64)
    strongest = int(np.argmax(powers))
    if np.delete(powers, strongest).sum() > _OTHER_LINES * powers[strongest]:
        raise InputError(
            f"{link.name} is a CW generator, and this signal is not one tone. RF is off. Use a "
            "vector generator, or a plan that needs only CW."
        )
    return float((lines.first + strongest) * lines.spacing_hz)
