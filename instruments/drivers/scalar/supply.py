"""A DC supply, from its profile."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from ....dsp.errors import InputError
from ...roles import AmplifierError, SupplyReading
from .commands import filled
from .driver import ProfileDriver
from .link import ProfileLink
from .profile import Profile
from .ranges import OutputRange, SupplyRanges
from .role_commands import SupplyCommands

_SETTING_TOLERANCE = 6e-4  # in volts or amperes: replies have three decimals or more
_TRIP_SHARE = 0.98  # of the limit. A judgement: at the limit itself it would limit, and never trip


class ProfileSupply(ProfileDriver[SupplyCommands, SupplyRanges]):
    """Never presets. `trips` says that it has an over-current trip, and may switch a drain."""

    def __init__(self, settings: Any, profiles: Sequence[Profile]) -> None:
        super().__init__(settings, profiles)
        self.trips = all(one.commands.trip is not None for one in self._profiles)

    def check_switchable(self) -> None:
        """Refuse a model that cannot switch a rail safely."""
        if not self.trips:
            raise InputError(
                f"The {self._profiles[0].name} at {self.settings.address} has no over-current "
                'trip, so ampbench only reads it. Give the amplifier power = "operator".'
            )

    def switch_on(self, channel: int, *, voltage_v: float, current_limit_a: float) -> None:
        """Arm the supply's own over-current trip, then turn on this output and no other."""
        self.check_switchable()
        self._switch_on(channel, voltage_v, current_limit_a, armed=True)

    def switch_on_limited(self, channel: int, *, voltage_v: float, current_limit_a: float) -> None:
        """Disarm the over-current trip, so that the output limits and stays on; then turn it on."""
        self._switch_on(channel, voltage_v, current_limit_a, armed=False)

    def set_voltage(self, channel: int, *, voltage_v: float) -> None:
        """Move one output, and leave it on. Raise unless the new setting reads back."""
        with self._met() as link:
            volts = _volts(link, self._output(link, channel), voltage_v)
            with self._outputs_kept(link, channel):
                link.vary(self._commands.voltage, volts, _SETTING_TOLERANCE, channel)

    def switch_off(self, channel: int) -> None:
        """Turn one output off, reconnecting if need be. Raise unless that is confirmed."""

        def off(link: ProfileLink) -> None:
            self._meet(link)
            self._select(link, channel)
            link.turn_off(self._commands.output, channel)

        self._confirm_off(off, f"Output {channel} of the supply")

    def measure(self, channel: int) -> SupplyReading:
        """Read one output."""

        def read(link: ProfileLink) -> SupplyReading:
            self._meet(link)
            commands = self._commands
            with self._reading(link, channel):
                volts = link.read(commands.measure_voltage, channel)
                amps = link.read(commands.measure_current, channel)
                link.check_alarms(commands.alarms, channel)
                return SupplyReading(volts, amps, self._tripped(link, channel))

        return self._read_twice(read)

    @contextmanager
    def _reading(self, link: ProfileLink, channel: int) -> Iterator[None]:
        """Ask which output is chosen along with its readings, and choose again if need be."""
        self._output(link, channel)
        commands = self._commands
        alarms = [alarm for alarm in commands.alarms if not alarm.optional]
        asked = commands.measure_voltage, commands.measure_current, *alarms, commands.tripped
        queries = [filled(one.get, channel=channel) for one in asked if one]
        if (select := commands.select) is None:
            with link.together(*queries):
                yield
            return
        command = filled(select.set, value=channel, channel=channel)
        with link.keeping(command, filled(select.get, channel=1), *queries, checked=False) as reply:
            if link.finite(select, reply) != channel:
                raise link.fault(f"did not select output {channel}. Check its display")
            yield

    def _switch_on(self, channel: int, voltage_v: float, limit_a: float, *, armed: bool) -> None:
        with self._met() as link:
            commands, output = self._commands, self._output(link, channel)
            volts, amps = _volts(link, output, voltage_v), _amps(link, output, limit_a)
            with self._outputs_kept(link, channel):
                was_tripped = self._tripped(link, channel)
                if commands.clear_trip and was_tripped:
                    link.send(filled(commands.clear_trip, channel=channel))
                if commands.trip and not armed:
                    link.turn(commands.trip, False, channel)
                link.vary(commands.current, amps, _SETTING_TOLERANCE, channel)
                if armed:
                    self._arm(link, channel, _down_to(_TRIP_SHARE * amps, output.step_a) or amps)
                link.vary(commands.voltage, volts, _SETTING_TOLERANCE, channel)
            self._turn_on(link, channel)
            tripped = self._tripped(link, channel)
            if tripped or not self._is_live(link, channel):
                link.turn_off(commands.output, channel)  # or clearing the trip would restore it
                if tripped:
                    fault = link.fault(
                        f"has tripped on over-current at {limit_a:g} A, and output {channel} is "
                        "off. Check the amplifier and its wiring, then reset the trip"
                    )
                    if was_tripped and not commands.clear_trip:
                        raise fault  # it may be the trip of the unit before, which is latched
                    raise AmplifierError(str(fault))
                raise link.fault(f"did not turn on output {channel}. Check its display")

    def _arm(self, link: ProfileLink, channel: int, trip_a: float) -> None:
        commands = self._commands
        assert commands.trip
        for fixed in commands.trip_setup:
            link.fix(fixed, channel)
        if commands.trip_level:
            link.vary(commands.trip_level, trip_a, _SETTING_TOLERANCE, channel)
        link.turn(commands.trip, True, channel)

    def _turn_on(self, link: ProfileLink, channel: int) -> None:
        commands = self._commands
        if commands.master and not link.is_on(commands.master):
            # The master switch would also start whatever somebody left selected.
            for other in self._channels():
                self._select(link, other)
                link.turn(commands.output, False, other)
        with self._outputs_kept(link, channel, but_its_own=True):
            link.send(filled(commands.output.on, channel=channel))
            if commands.master:
                link.send(commands.master.on)

    @contextmanager
    def _outputs_kept(
        self, link: ProfileLink, channel: int, *, but_its_own: bool = False
    ) -> Iterator[None]:
        """Select an output for the block. Undo, and refuse, any output that comes on within it."""
        watched = [n for n in self._channels() if n != channel or not but_its_own]
        dead = [n for n in watched if not self._is_live(link, n)]
        self._select(link, channel)
        yield
        started = [n for n in dead if self._is_live(link, n)]
        for other in started:
            self._select(link, other)
            link.turn_off(self._commands.output, other)
        if started:
            raise link.fault(
                f"turned on output {started[0]} unasked. It is off again. Check its profile, and "
                "that its outputs are not coupled"
            )
        self._select(link, channel)

    def _is_live(self, link: ProfileLink, channel: int) -> bool:
        master = self._commands.master
        self._select(link, channel)
        return link.is_on(self._commands.output, channel) and (not master or link.is_on(master))

    def _tripped(self, link: ProfileLink, channel: int) -> bool:
        return self._commands.tripped is not None and link.is_on(self._commands.tripped, channel)

    def _channels(self) -> range:
        return range(1, len(self._ranges.outputs) + 1)

    def _output(self, link: ProfileLink, channel: int) -> OutputRange:
        if channel not in self._channels():
            last = len(self._ranges.outputs)
            raise InputError(f"{link.name} has no output {channel} to control. Choose 1 to {last}.")
        return self._ranges.outputs[channel - 1]

    def _select(self, link: ProfileLink, channel: int) -> None:
        """Choose the output before every change: the choice is shared with other controllers."""
        self._output(link, channel)
        if select := self._commands.select:
            link.send_unchecked(filled(select.set, value=channel, channel=channel))
            if link.read(select) != channel:
                raise link.fault(f"did not select output {channel}. Check its display")


def _volts(link: ProfileLink, output: OutputRange, voltage_v: float) -> float:
    """Return the setting for a rail. An output that is negative by itself takes the sign."""
    low, high = output.voltage_v
    volts = -abs(voltage_v) if high <= 0 else voltage_v
    if not (low <= volts <= high and math.isfinite(volts)):
        raise InputError(
            f"{link.name} cannot give {voltage_v:g} V on this output, whose range is {low:g} to "
            f"{high:g} V. Correct the rail."
        )
    return round(round(volts / output.step_v) * output.step_v, 6)


def _amps(link: ProfileLink, output: OutputRange, limit_a: float) -> float:
    low, high = max(output.current_a[0], output.step_a), output.current_a[1]
    if not (low <= limit_a <= high and math.isfinite(limit_a)):
        raise InputError(
            f"{link.name} cannot limit this output to {limit_a:g} A: its range is {low:g} to "
            f"{high:g} A. Correct the rail."
        )
    return _down_to(limit_a, output.step_a)


def _down_to(value: float, step: float) -> float:
    return round(math.floor(value / step + 1e-6) * step, 6)
