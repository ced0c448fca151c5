"""The cables, pads, drivers and converters on each side of the amplifier."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ...dsp.arrays import IQ, Reals
from ...dsp.errors import InputError
from ..formats.touchstone import Transmission, read_transmission
from ..limits import hz
from ..settings import Decibels, Hertz, Name, Settings, SettingsFile, Text
from .accuracy import Tolerance, Vswr


class StageSettings(Settings):
    """One [[before]] or [[after]] table. The keys are those of docs/rigs.md."""

    name: Text | None = None
    loss_db: Decibels | None = None
    gain_db: Decibels | None = None
    touchstone: Text | None = None
    saturated_dbm: Decibels | None = None
    max_input_dbm: Decibels | None = None
    max_peak_input_dbm: Decibels | None = None
    bandwidth_hz: Annotated[Hertz, Field(ge=1)] | None = None
    lo_hz: Hertz | None = None
    converts: Name[Literal["up", "down"]] | None = None
    inverted: bool | None = None
    uncertainty_db: Tolerance | None = None
    input_vswr: Vswr | None = None
    output_vswr: Vswr | None = None

    @model_validator(mode="before")
    @classmethod
    def _file_as_loss(cls, table: Any) -> Any:
        loss = table.get("loss_db") if isinstance(table, dict) else None
        named = isinstance(loss, str) and loss.strip().lower().endswith((".s2p", ".ts"))
        if named and "touchstone" not in table:
            return {"touchstone" if key == "loss_db" else key: v for key, v in table.items()}
        return table

    @model_validator(mode="after")
    def _one_meaning(self) -> Self:
        if [self.loss_db, self.gain_db, self.touchstone].count(None) != 2:
            raise InputError("Give a stage exactly one of loss_db, gain_db and touchstone.")
        if (self.loss_db or 0) < 0:
            raise InputError(
                f"loss_db = {self.loss_db:g} would be a gain. Write a loss as a positive number, "
                "and a gain as gain_db."
            )
        if self.lo_hz is None and (self.converts or self.inverted is not None):
            raise InputError("converts and inverted belong to a converter. Add its lo_hz.")
        if self.lo_hz is not None and self.touchstone:
            raise InputError("A converter has two frequencies. Give its filter a stage of its own.")
        return self


@dataclass(frozen=True, eq=False)
class PathStage:
    """A stage with its file loaded."""

    name: str
    settings: StageSettings
    s21: Transmission | None = None

    @classmethod
    def of(cls, place: str, settings: StageSettings, file: SettingsFile) -> "PathStage":
        """Return the stage at a place such as "before[1]"."""
        name = f"{place} ({settings.name})" if settings.name else place
        if settings.touchstone is None:
            return cls(name, settings)
        path = file.find(settings.touchstone)
        if path is None:
            raise InputError(f"{settings.touchstone!r:.60} is no file. Name one that ends in .s2p.")
        return cls(name, settings, read_transmission(path))

    @property
    def flat_db(self) -> float:
        """The gain that is stated as a number."""
        return (self.settings.gain_db or 0.0) - (self.settings.loss_db or 0.0)

    @property
    def size(self) -> str:
        """The gain as the rig states it: a number or a file."""
        return self.s21.name if self.s21 else f"{self.flat_db:+g} dB"

    def describe(self) -> str:
        """Return the stage in a few words."""
        given = self.settings
        parts = [given.name, self.size]
        return " ".join(filter(None, parts)) + (f", LO {hz(given.lo_hz)}" if given.lo_hz else "")

    def across(self, near_hz: float, *, before: bool) -> tuple[float, bool]:
        """Return the frequency on the side away from the amplifier, and whether it is mirrored."""
        lo_hz, inverted = self.settings.lo_hz, self.settings.inverted
        if lo_hz is None:
            return near_hz, False
        far_is_lower = (self.settings.converts or ("up" if before else "down")) == (
            "up" if before else "down"
        )
        if inverted is None:
            inverted = far_is_lower and lo_hz > near_hz
        far_hz = lo_hz - near_hz if inverted else near_hz + (-lo_hz if far_is_lower else lo_hz)
        if far_hz <= 0:
            raise InputError(
                f"{self.name}: an LO of {hz(lo_hz)} cannot convert {hz(near_hz)} "
                f"{'with' if inverted else 'without'} inverting it. Only an LO above the signal "
                "inverts: check lo_hz, inverted and frequency_hz."
            )
        return far_hz, inverted


@dataclass(frozen=True)
class Placed:
    """A stage at the frequency that it meets, where the spectrum may be the amplifier's mirror."""

    stage: PathStage
    frequency_hz: float
    mirrored: bool

    def response(self, offset_hz: Reals) -> IQ:
        """Return the gain at offsets from the carrier, as the amplifier counts them."""
        if self.stage.s21 is None:
            return np.full(offset_hz.shape, 10 ** (self.stage.flat_db / 20), np.complex128)
        if self.mirrored:
            return self.stage.s21(self.frequency_hz - offset_hz).conj()
        return self.stage.s21(self.frequency_hz + offset_hz)

    def gains_db(self, span_hz: float = 0.0) -> Reals:
        """Return the gain at many points across a span."""
        response = self.response(np.linspace(-span_hz / 2, span_hz / 2, 257 if span_hz else 1))
        return 20 * np.log10(np.abs(response))


@dataclass(frozen=True)
class Side:
    """The stages of one side in the signal's order, and what their instrument meets."""

    placed: tuple[Placed, ...]
    instrument_hz: float | None
    mirrored: bool = False

    @classmethod
    def of(
        cls,
        stages: Sequence[PathStage],
        frequency_hz: float | None,
        *,
        before: bool,
        mirrored: bool = False,
    ) -> "Side":
        """Work outwards from the frequency at the amplifier's port, which may be `mirrored`."""
        if frequency_hz is None:
            return cls((), None, mirrored)
        placed = []
        for stage in stages[::-1] if before else stages:
            if stage.s21 is not None:
                stage.s21.check_covers(frequency_hz)
            placed.append(Placed(stage, frequency_hz, mirrored))
            frequency_hz, inverts = stage.across(frequency_hz, before=before)
            mirrored ^= inverts
        return cls(tuple(placed[::-1] if before else placed), frequency_hz, mirrored)

    @property
    def flat(self) -> bool:
        """Whether every gain is one number."""
        return all(each.stage.s21 is None for each in self.placed)

    @property
    def bandwidth_hz(self) -> float:
        """The width of the narrowest stage."""
        widths = [each.stage.settings.bandwidth_hz or math.inf for each in self.placed]
        return min(widths, default=math.inf)

    def response(self, offset_hz: Reals) -> IQ:
        """Return the gain of all the stages together."""
        total: IQ = np.ones(offset_hz.shape, np.complex128)
        for each in self.placed:
            total = total * each.response(offset_hz)
        return total

    def gains_db(self, span_hz: float = 0.0) -> Reals:
        """Return the gain of all the stages at many points across a span."""
        return sum((each.gains_db(span_hz) for each in self.placed), np.zeros(1))
