"""The commands that each role needs, and those that a profile is refused for as unsafe."""

import re
from collections.abc import Iterator
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from ....dsp.errors import InputError
from ...settings import Name, Settings, as_list
from .commands import (
    Alarm,
    Cleared,
    CommandText,
    Fixed,
    NumberCommand,
    Query,
    QueryText,
    Switch,
    header,
)
from .ranges import Pattern

_OUTPUT_HEADERS = ("OUT", "OUT:ALL", "OUT:GEN", "OUT:MAS", "OUT:SEL", "OUT:CHA")
_PRESET = re.compile(r"\*RST|PRES", re.IGNORECASE)


def _none(value: object) -> object:
    return None if isinstance(value, str) and value.strip().lower() == "none" else value


# The key is needed, so that it is never just forgotten: "none" says that the instrument has none.
ClearedOrNone = Annotated[Cleared | None, BeforeValidator(_none)]


class RoleCommands(Settings):
    """What every role may have. `alarms` are read with each reading, or while RF is on."""

    options: QueryText | None = None
    alarms: list[Alarm] = Field(default=[])

    def sent(self) -> Iterator[tuple[str, str]]:
        """Yield each command that is no query, after its key."""
        for key, given in self:
            for part in given if isinstance(given, list) else [given]:
                if isinstance(part, Query):
                    yield from ((key, command) for command in part.commands())
                elif isinstance(part, str) and "?" not in part:
                    yield key, part

    def _check_only(self, keys: tuple[str, ...], *switches: Switch | None) -> None:
        """Refuse a command that switches an output, under any key but these."""
        headers = {*_OUTPUT_HEADERS, *(header(switch.on) for switch in switches if switch)}
        for key, command in self.sent():
            if key not in keys and header(command) in headers:
                raise InputError(
                    f"{key}: {command!r:.60} switches an output. Only the driver may do that, "
                    "through 'output'. Take it out."
                )


class ModelSetting(Fixed):
    """A setting that only some `models` have."""

    models: Pattern = ".+"


class PresetCommands(RoleCommands):
    """For an instrument that may be preset. `setup` is made and read back on each connection."""

    preset: CommandText | None = None
    setup: list[ModelSetting] = Field(default=[])


class SourceCommands(PresetCommands):
    frequency: NumberCommand
    level: NumberCommand
    output: Switch
    modulation: ClearedOrNone
    offset: ClearedOrNone

    @model_validator(mode="after")
    def _safe(self) -> Self:
        self._check_only(("output",), self.output)
        for key, command in self.sent():
            if key != "level" and header(command) == header(self.level.set):
                raise InputError(f"{key}: {command!r:.60} sets the level. Take it out.")
        pairs = [("level", self.level.set, self.level.get)]
        pairs.append(("output", self.output.on, self.output.off))
        if not self.output.mask:
            pairs.append(("output", self.output.on, self.output.get))
        for key, command, other in pairs:
            if header(command) != header(other):
                raise InputError(
                    f"{key}: {command!r:.60} and {other!r:.60} are not one setting, so nothing "
                    "would be read back. Give them the same header."
                )
        return self


class TraceFormat(Settings):
    """How a trace is read. Further queries in `get` are tried when one is not answered.

    Binary numbers always come in a `block`. `pairs` are a frequency and then its level.
    """

    get: Annotated[list[QueryText], Field(min_length=1), BeforeValidator(as_list)]
    encoding: Name[Literal["text", "float32", "float64"]] = "text"
    block: bool = False
    big_endian: bool = False
    pairs: bool = False


_Settings = Annotated[list[Fixed], Field(min_length=1), BeforeValidator(as_list)]


class AnalyzerCommands(PresetCommands):
    """Without `start`, the trace's query sweeps. `sweeping` is for one whose *OPC? comes early."""

    mode: list[CommandText] = Field(default=[])
    continuous: Cleared
    unit: Fixed
    offset: ClearedOrNone
    centre: NumberCommand
    span: NumberCommand
    rbw: NumberCommand
    vbw: NumberCommand
    reference: NumberCommand
    attenuation: NumberCommand
    points: NumberCommand
    peak: _Settings
    rms: _Settings
    start: CommandText | None = None
    sweeping: Query | None = None
    trace: TraceFormat

    @model_validator(mode="after")
    def _true_levels(self) -> Self:
        _check_unit(self.unit, "DBM")
        words = [str(one.expect).upper() for one in self.rms if not one.optional]
        scales = ("LOG", "VID", "SCAL", "VOLT")
        if any(word.startswith(scales) for word in words) or not any(
            word.startswith(("RMS", "POW")) for word in words
        ):
            raise InputError(
                "rms: this does not average power, so noise would read up to 2.5 dB low. Give a "
                "detector or an averaging type that reads back as RMS or POW."
            )
        if self.start is None and not all("READ" in get.upper() for get in self.trace.get):
            raise InputError("start: this key is needed, unless the trace's query is a READ.")
        return self


class MeterCommands(PresetCommands):
    """`below_noise` is a pattern for the error that says that the power has no logarithm."""

    continuous: Cleared
    unit: Fixed
    frequency: NumberCommand
    averages: NumberCommand | None = None
    start: CommandText | None = None
    read: Query
    below_noise: Pattern | None = None

    @model_validator(mode="after")
    def _fresh_dbm(self) -> Self:
        _check_unit(self.unit, "DBM")
        if self.start is None and not re.search("READ|MEAS", self.read.get.upper()):
            raise InputError("start: this key is needed, unless the query is a READ or a MEAS.")
        return self


class SupplyCommands(RoleCommands):
    """`master` acts on every selected output. `trip_setup` is made before the trip is armed."""

    select: NumberCommand | None = None
    voltage: NumberCommand
    current: NumberCommand
    output: Switch
    master: Switch | None = None
    measure_voltage: Query
    measure_current: Query
    trip: Switch | None = None
    trip_level: NumberCommand | None = None
    trip_setup: list[Fixed] = Field(default=[])
    tripped: Query | None = None
    clear_trip: CommandText | None = None

    @model_validator(mode="after")
    def _safe(self) -> Self:
        self._check_only(("output", "master"), self.output, self.master)
        for key, command in self.sent():
            if _PRESET.search(command):
                raise InputError(f"{key}: a preset would drop the rails out of order. Take it out.")
            for own, setting in ("voltage", self.voltage), ("current", self.current):
                if key != own and header(command) == header(setting.set):
                    raise InputError(f"{key}: {command!r:.60} sets the {own}. Take it out.")
        if (self.trip is None) != (self.tripped is None):
            raise InputError("Give both trip and tripped, or neither if the supply has no trip.")
        return self

    def check_channels(self) -> None:
        """Refuse commands that would reach the same output whichever was meant."""
        for key, given in self if self.select is None else ():
            if isinstance(given, Query) and key != "master":
                texts = [*given.commands(), *([] if len(given.mask) > 1 else [given.get])]
                if lacking := [text for text in texts if "{channel}" not in text]:
                    raise InputError(
                        f"commands.{key}: {lacking[0]!r:.60} names no output. Put {{channel}} in "
                        "it, or give commands.select."
                    )


class ChamberCommands(RoleCommands):
    """`step` makes a set point act at once. `ramp` and `ramp_rate`, in °C a minute, slow it.

    In `event`, {channel} is the number of an event output.
    """

    unit: Fixed
    set_point: NumberCommand
    air: Query
    case: Query | None = None
    step: list[CommandText] = Field(default=[])
    ramp: list[CommandText] = Field(default=[])
    ramp_rate: NumberCommand | None = None
    event: Switch | None = None

    @model_validator(mode="after")
    def _celsius(self) -> Self:
        _check_unit(self.unit, "C")
        return self


def _check_unit(unit: Fixed, word: str) -> None:
    if not str(unit.expect).upper().startswith(word):
        raise InputError(f'unit: readings are taken in {word}. Give expect = "{word}".')
