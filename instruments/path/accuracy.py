"""What a rig states of its instruments' accuracy. The keys are those of docs/uncertainty.md."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated

from pydantic import BeforeValidator, Field

from ...dsp.errors import InputError
from ..settings import Number, Settings, to_number
from .measured import MeasuredInput


def _vswr(value: object) -> float:
    """Take 1.5, or "1.5:1" as a datasheet prints it."""
    ratio = to_number(value.partition(":")[0] if isinstance(value, str) else value)
    if not 1 <= ratio <= 10:
        raise InputError(
            f"{ratio:g} is no VSWR that a budget can take. Give 1 to 10: a return loss of 20 dB "
            "is 1.22."
        )
    return ratio


Vswr = Annotated[float, BeforeValidator(_vswr)]
Tolerance = Annotated[Number, Field(ge=0, le=20)]
UnderCarrier = Annotated[Number, Field(ge=-200, lt=0)]


class LevelUncertainty(Settings):
    """`calibration_db` is expanded, at k = 2. Linearity and flatness are bounds, as in ± 0.05."""

    calibration_db: Tolerance | None = None
    linearity_db: Tolerance | None = None
    flatness_db: Tolerance | None = None
    vswr: Vswr | None = None


class SourceUncertainty(LevelUncertainty):
    harmonics_dbc: UnderCarrier | None = None
    im3_dbc: UnderCarrier | None = None


class ReaderUncertainty(LevelUncertainty):
    """`repeatability_db` is the standard deviation of one reading."""

    repeatability_db: Tolerance | None = None


class PathReaderUncertainty(ReaderUncertainty):
    """Of a reader whose own table may give the way to it, as loss_db or touchstone."""

    path_db: Tolerance | None = None
    path_input_vswr: Vswr | None = None
    path_output_vswr: Vswr | None = None


class SupplyUncertainty(Settings):
    """Each read-back is within ± (a share of the reading + an offset)."""

    voltage_pct: Tolerance | None = None
    voltage_offset_v: Tolerance | None = None
    current_pct: Tolerance | None = None
    current_offset_a: Tolerance | None = None


@dataclass(frozen=True)
class Accuracy:
    """All but the stages' own figures. `readers` is by role, with any "reference_meter".

    `through_db` is the expanded uncertainty of the through's own loss, and of drift since.
    """

    source: SourceUncertainty = field(default_factory=SourceUncertainty)
    readers: Mapping[str, ReaderUncertainty] = field(default_factory=dict)
    supply: SupplyUncertainty = field(default_factory=SupplyUncertainty)
    input_vswr: float | None = None
    output_vswr: float | None = None
    through_db: float | None = None
    measured: tuple[MeasuredInput, ...] = ()
