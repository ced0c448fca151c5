"""What the drivers of all profiles share: finding the model, its ranges, and setting it up."""

import logging
import re
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, ClassVar, Generic, TypeVar

from ....dsp.errors import InputError
from ...limits import Limits
from ...safety.timeouts import call_bounded
from ...stopwatch import doing
from ..driver import DriverSettings, Linked
from ..generators import SLOW
from ..visa import RefusedError, VisaSettings
from .commands import Fixed, filled
from .link import ProfileLink
from .profile import Profile
from .ranges import ModelRanges, matches
from .role_commands import PresetCommands, RoleCommands

_RESTORE_S = 3.0  # well inside the rig's wait for a close
_log = logging.getLogger(__name__)

C = TypeVar("C", bound=RoleCommands)
R = TypeVar("R", bound=ModelRanges)


class PresetSettings(VisaSettings):
    """`reset` presets the instrument on opening."""

    reset: bool = True


class ProfileDriver(Linked[ProfileLink], Generic[C, R]):
    """A driver for whichever of `profiles` the instrument turns out to match.

    Until it is opened, its `limits` are the widest of every unit that it may meet, or of the rig's
    `model`. From then on they are that unit's own.
    """

    settings_model: ClassVar[type[DriverSettings]] = VisaSettings
    calibrated = True
    _commands: C
    _ranges: R

    def __init__(self, settings: Any, profiles: Sequence[Profile]) -> None:
        super().__init__(settings)
        model = settings.model
        self._profiles = [one for one in profiles if not model or matches(one.models, model)]
        if not self._profiles:
            raise InputError(
                f"model: {model!r:.40} is not the {' or '.join(one.name for one in profiles)}. "
                'Correct it, or name a profile of your own: profile = "mine.toml".'
            )
        self._met_on: ProfileLink | None = None
        self._set_up_on: ProfileLink | None = None
        self._to_restore: dict[str, str] = {}
        self.limits = self._limits([one for p in self._profiles for one in _possible(p, model)])

    def knows(self, model: str) -> bool:
        """Say whether a profile covers this model."""
        return any(matches(one.models, model) for one in self._profiles)

    def open(self) -> None:
        """Connect, and check the instrument's identity."""
        with self.connection() as link:
            self._meet(link)

    def close(self) -> None:
        """Put back the owner's settings that a preset would not, and disconnect."""
        commands, self._to_restore = list(self._to_restore.values()), {}

        def restore() -> None:
            with self.connection() as link:
                for command in commands:
                    link.send(command)

        try:
            if commands:
                call_bounded(restore, _RESTORE_S)
        except Exception:
            _log.warning(
                "The instrument at %s did not confirm that its own settings are back: %s.",
                self.settings.address,
                "; ".join(commands),
            )
        finally:
            super().close()

    def _new_link(self) -> ProfileLink:
        return ProfileLink(self.settings, self._profiles)

    def _limits(self, possible: Sequence[R]) -> Limits:
        """Return the limits of a unit that has any one of these sets of ranges."""
        return Limits()

    def _meet(self, link: ProfileLink) -> None:
        """Learn which unit is on this connection. Only queries are sent."""
        if self._met_on is link:
            return
        self.identity |= link.identify()
        profile = link.profile
        self._commands = profile.commands
        options = link.query(self._commands.options) if self._commands.options else ""
        fitted = frozenset(re.findall(r"[\w-]+", options.upper()))
        self._ranges = profile.ranges_of(self.identity["model"], fitted)
        self.limits = self._limits([self._ranges])
        self.identity["profile"] = profile.name
        if not profile.tried_on_hardware:
            self.identity["note"] = f"profile of grade {profile.grade}, untried on hardware"
        self._met_on = link

    @contextmanager
    def _met(self) -> Iterator[ProfileLink]:
        with self.connection() as link:
            self._meet(link)
            yield link

    def _preset(self, link: ProfileLink, commands: PresetCommands) -> None:
        if commands.preset and self.settings.reset:
            with suppress(RefusedError):  # what matters is set, and read back, after it
                link.send(commands.preset, patience=SLOW)
            with doing("settling"):
                time.sleep(link.profile.quirks.preset_s)

    def _setup(self, commands: PresetCommands) -> list[Fixed]:
        return [one for one in commands.setup if matches(one.models, self.identity["model"])]

    def _fix(self, link: ProfileLink, fixed: Fixed) -> bool:
        """Make a setting, and remember the owner's value if it is to be put back."""
        if fixed.restore:
            found = link.probe(fixed.get)
            if found is not None and link.parse(fixed, found) != fixed.expect:
                self._to_restore.setdefault(fixed.get, filled(fixed.restore, value=found))
                _log.warning("%s had %s %s. That is off for now.", link.name, fixed.get[:-1], found)
        return link.fix(fixed)

    def _clear_offset(self, link: ProfileLink, offset: Fixed | None) -> None:
        if offset and not self._fix(link, offset):
            _log.warning("%s does not know %s. See that it has no offset.", link.name, offset.set)


def _possible(profile: Profile, model: str | None) -> list[Any]:
    """Return sets of ranges that between them span every unit of a profile, or of one model."""
    if model is None:
        general = profile.ranges_of("\0")
        given = ({k: v for k, v in one if k in one.model_fields_set} for one in profile.ranges)
        return [general.model_copy(update=keys) for keys in given]
    options = ({name.upper() for name in one.options} for one in profile.ranges)
    return [profile.ranges_of(model, frozenset(fitted)) for fitted in options]


def widest(spans: Iterator[tuple[float, float]]) -> tuple[float, float]:
    """Return the range that holds all of these."""
    lows, highs = zip(*spans, strict=True)
    return min(lows), max(highs)


def least_rating(ratings_dbm: Iterator[float | None]) -> float | None:
    """Return the rating that every unit bears, unless some unit's is not known."""
    found = list(ratings_dbm)
    return None if None in found else min(rating for rating in found if rating is not None)
