"""A profile as a whole: identity, quirks, ranges and commands. It is checked before any contact."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from ....dsp.errors import InputError
from ...settings import Count, Name, Number, Settings, Text, as_list
from .commands import Query
from .ranges import (
    AnalyzerRanges,
    MeterRanges,
    ModelRanges,
    Pattern,
    SourceRanges,
    SupplyRanges,
    matches,
)
from .role_commands import (
    AnalyzerCommands,
    ChamberCommands,
    MeterCommands,
    SourceCommands,
    SupplyCommands,
)

VERSION = 1


class Quirks(Settings):
    """`compound` says that it joins commands, and answers, by `;`. See `Dialect` for the others."""

    opc: bool = True
    error_queue: bool = True
    queues_events: bool = False
    compound: bool = False
    pause_s: Number = Field(default=0.0, ge=0, le=0.5)
    preset_s: Number = Field(default=0.0, ge=0, le=30)


class Profile(Settings):
    """An instrument's commands and ranges, and how well they are known.

    `models` is a pattern for the second field of *IDN?. `grade` is A for the maker's manual or
    code, B for a well-kept driver, and C for less.
    """

    needed_ranges: ClassVar[tuple[str, ...]] = ()

    version: Count
    role: Name[Text]
    name: Text
    models: Pattern
    source: Text
    grade: Literal["A", "B", "C"] = "C"
    tried_on_hardware: bool = False
    unverified: list[Text] = Field(default=[])
    quirks: Quirks = Quirks()
    ranges: Any
    commands: Any

    @model_validator(mode="after")
    def _whole(self) -> Self:
        general = [one for one in self.ranges if not {"models", "options"} & one.model_fields_set]
        for key in self.needed_ranges:
            if not any(key in one.model_fields_set for one in general):
                raise InputError(f"ranges: {key} is needed in a table that holds for every model.")
        if any(one.options for one in self.ranges) and self.commands.options is None:
            raise InputError('commands.options: ranges go by option, so add options = "*OPT?".')
        return self

    def ranges_of(self, model: str, options: frozenset[str] = frozenset()) -> Any:
        """Return the ranges of one unit."""
        merged = type(self.ranges[0])()
        for one in self.ranges:
            if matches(one.models, model) and options >= {name.upper() for name in one.options}:
                given = {key: value for key, value in one if key in one.model_fields_set}
                merged = merged.model_copy(update=given)
        return merged


class SourceProfile(Profile):
    needed_ranges = ("frequency_hz", "level_dbm")
    ranges: Annotated[list[SourceRanges], BeforeValidator(as_list)]
    commands: SourceCommands


class AnalyzerProfile(Profile):
    needed_ranges = ("frequency_hz", "rbw_hz", "attenuation_db", "points")
    ranges: Annotated[list[AnalyzerRanges], BeforeValidator(as_list)]
    commands: AnalyzerCommands

    @model_validator(mode="after")
    def _waits(self) -> Self:
        if self.commands.start and not self.quirks.opc and self.commands.sweeping is None:
            raise InputError("commands.sweeping: without *OPC?, only this can tell a sweep's end.")
        return self


class MeterProfile(Profile):
    needed_ranges = ("frequency_hz", "level_dbm")
    ranges: Annotated[list[MeterRanges], BeforeValidator(as_list)]
    commands: MeterCommands

    @model_validator(mode="after")
    def _waits(self) -> Self:
        if self.commands.start and not self.quirks.opc:
            raise InputError("commands.read: without *OPC?, give a READ? query and no start.")
        return self


class SupplyProfile(Profile):
    needed_ranges = ("outputs",)
    ranges: Annotated[list[SupplyRanges], BeforeValidator(as_list)]
    commands: SupplyCommands

    @model_validator(mode="after")
    def _each_output(self) -> Self:
        outputs = max(len(one.outputs) for one in self.ranges)
        if outputs > 1:
            self.commands.check_channels()
        for key, given in self.commands:
            if isinstance(given, Query) and 1 < len(given.mask) < outputs:
                raise InputError(f"commands.{key}.mask: give one, or one for each output.")
        return self


class ChamberProfile(Profile):
    ranges: list[ModelRanges] = Field(default=[ModelRanges()], min_length=1)
    commands: ChamberCommands
