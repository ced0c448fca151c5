"""An input level that the user measured, as a witness to the stages before the amplifier."""

from collections.abc import Sequence
from typing import Literal

from ..settings import Decibels, Hertz, Name, Settings

_NEAR = 0.005  # how far past its end frequencies a measurement holds, as a share of them


class MeasuredInput(Settings):
    """With a tone of `source_dbm` from the source, `input_dbm` was read at the amplifier's input.

    The source's own level is stated, so that the pair stays true whatever the stages say.
    A reading that names the meter that it was `read_by` is traceable, and corrects the level.
    """

    source_dbm: Decibels
    input_dbm: Decibels
    frequency_hz: Hertz | None = None
    read_by: Name[Literal["power_meter", "reference_meter"]] | None = None


def spans(measured_hz: Sequence[float], frequency_hz: float) -> bool:
    """Say whether a carrier lies among those that were measured."""
    if not measured_hz:
        return False
    return min(measured_hz) * (1 - _NEAR) <= frequency_hz <= max(measured_hz) * (1 + _NEAR)
