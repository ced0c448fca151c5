"""A connection that speaks a profile's commands, and reads back each setting."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress

from ..dialect import Dialect
from ..visa import RefusedError, Scpi, VisaSettings
from .commands import Alarm, Fixed, NumberCommand, Query, Switch, filled
from .profile import Profile
from .ranges import matches

NOT_A_NUMBER = 9.9e37
_TRUTH = {"ON": 1, "YES": 1, "TRUE": 1, "ERROR": 1, "OFF": 0, "NO": 0, "FALSE": 0, "NONE": 0}
_UNITS = {"KHZ": 1e3, "MHZ": 1e6, "GHZ": 1e9} | dict.fromkeys(("", "HZ", "DBM", "DB", "V", "A"), 1)
_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:E[-+]?\d{1,3})?) *([A-Z]*)")
_UNKNOWN_COMMAND = re.compile(r"-(100|113|241)\b")  # command error, no such header, no such option


class ProfileLink(Scpi):
    """Takes the first of `profiles` that the instrument's identity matches."""

    profile: Profile

    def __init__(self, settings: VisaSettings, profiles: Sequence[Profile]) -> None:
        super().__init__(settings, "", Dialect())
        self._profiles = profiles
        self._fixed: set[str] = set()  # the queries of the settings that `fix` has made

    def _objection(self, model: str) -> str | None:
        if objection := super()._objection(model):
            return objection
        found = next((one for one in self._profiles if matches(one.models, model)), None)
        if found is None:
            names = " or ".join(one.name for one in self._profiles)
            return (
                f"This role's profile is for the {names}. Check the address and the driver, or "
                'name a profile of your own: profile = "mine.toml".'
            )
        self.profile, quirks = found, found.quirks
        self._dialect = Dialect(
            separator=";" if quirks.compound else "\n",
            queues_events=quirks.queues_events,
            opc=quirks.opc,
            error_queue=quirks.error_queue,
            pause_s=quirks.pause_s,
            joins=quirks.compound,
        )
        return None

    def read(self, query: Query, channel: int = 1) -> float:
        """Return a query's number, which must be finite."""
        return self.finite(query, self.query(filled(query.get, channel=channel)), channel)

    def finite(self, query: Query, reply: str, channel: int = 1) -> float:
        """Return the number in a reply, which must be finite."""
        if not abs(value := self.parse(query, reply, channel)) < NOT_A_NUMBER:
            raise self.fault(f"has no value for {query.get}. Check its display")
        return value

    def parse(self, query: Query, reply: str, channel: int = 1) -> float:
        """Return the number in a reply. Truth is 1 or 0, and so are masked bits."""
        parts = reply.upper().split(",")
        text = parts[query.field - 1].strip("\"' ") if query.field <= len(parts) else ""
        value = math.nan
        if query.hex:
            with suppress(ValueError):
                value = int(text.removeprefix("#H"), 16)
        elif text in _TRUTH:
            value = _TRUTH[text]
        elif (number := _NUMBER.fullmatch(text)) and number[2] in _UNITS:
            value = float(number[1]) * _UNITS[number[2]]
        if math.isnan(value) or (query.mask and not abs(value) < NOT_A_NUMBER):
            raise self._broken(query.get, f"it answered {reply!r:.60}, not a number")
        if query.mask:
            mask = query.mask[channel - 1] if len(query.mask) > 1 else query.mask[0]
            return float(bool(int(value) & mask))
        return value

    def is_on(self, query: Query, channel: int = 1) -> bool:
        """Return a query's truth."""
        if (value := self.read(query, channel)) not in (0, 1):
            raise self.fault(f"says neither yes nor no to {query.get}. Check its profile")
        return bool(value)

    def vary(
        self, variable: NumberCommand, value: float, tolerance: float, channel: int = 1
    ) -> float:
        """Set a number; return the read-back, which must agree."""
        command = filled(variable.set, value=value, channel=channel)
        reply = self.make(command, filled(variable.get, channel=channel))
        actual = self.finite(variable, reply, channel)
        if abs(actual - value) > tolerance + 1e-12 * abs(value):
            raise self.fault(
                f"reads back {actual:.15g} after {command}. Check its options and limits"
            )
        return actual

    def turn(self, switch: Switch, on: bool, channel: int = 1) -> None:
        """Set a switch, and read it back."""
        self.send(command := filled(switch.on if on else switch.off, channel=channel))
        if self.is_on(switch, channel) != on:
            raise self.fault(f"did not take {command}. Check its display")

    def turn_off(self, switch: Switch, channel: int = 1) -> None:
        """Turn an output off. No old error can keep us from the read-back."""
        self.send_unchecked(filled(switch.off, channel=channel))
        if self.is_on(switch, channel):
            raise self.fault("still reports that its output is on")

    def fix(self, fixed: Fixed, channel: int = 1) -> bool:
        """Make a setting, and read it back. Return False if it is optional, and unknown here."""
        command = filled(fixed.set, channel=channel)
        try:
            self.send(command)
        except RefusedError as error:
            unknown = _UNKNOWN_COMMAND.search(str(error).partition(f"{command:.80}")[2])
            if unknown and fixed.otherwise:
                return self.fix(fixed.otherwise, channel)
            if unknown and fixed.optional:
                return False
            raise
        if not self.holds(fixed, channel):
            raise self.fault(
                f"does not read back {fixed.expect} after {command}. Check its display"
            )
        self._fixed.add(fixed.get)
        return True

    def known_queries(self, *settings: Fixed | None) -> list[str]:
        """Return the query of each of these that this model took, in the spelling that it took."""
        queries = []
        for fixed in settings:
            while fixed and fixed.get not in self._fixed:
                fixed = fixed.otherwise
            if fixed:
                queries.append(filled(fixed.get, channel=1))
        return queries

    def holds(self, fixed: Fixed, channel: int = 1) -> bool:
        """Say whether a setting reads as expected. A word may come in its long form."""
        if isinstance(fixed.expect, str):
            reply = re.sub("[\"' +]", "", self.query(filled(fixed.get, channel=channel)))
            return reply.upper().startswith(fixed.expect.upper().replace(" ", ""))
        return math.isclose(self.read(fixed, channel), fixed.expect, rel_tol=1e-6, abs_tol=1e-9)

    def probe(self, query: str) -> str | None:
        """Return the reply to a query that this model may lack, or None if it does.

        An unknown query gets no reply. Behind *OPC? on one line, that costs no time-out.
        """
        if not self.profile.quirks.compound:
            return self.query(query)
        reply = self.query(f"*OPC?;{query}").partition(";")[2]
        if not reply:
            with suppress(RefusedError):
                self.check(query)
        return reply or None

    def check_alarms(self, alarms: Sequence[Alarm], channel: int = 1) -> None:
        """Raise if the instrument reports any of these."""
        if means := self.alarm(alarms, channel):
            raise self.fault(f"reports {means}. Check its display")

    def alarm(self, alarms: Sequence[Alarm], channel: int = 1) -> str | None:
        """Return what the first of these that the instrument reports means."""
        for alarm in alarms:
            query = filled(alarm.get, channel=channel)
            reply = self.probe(query) if alarm.optional else self.query(query)
            if reply is not None and self.parse(alarm, reply, channel):
                return alarm.means
        return None
