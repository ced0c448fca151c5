"""The uncertainties and calibration certificates in a rig file's instrument tables."""

from collections.abc import Mapping
from datetime import date, datetime
from typing import Annotated, Self

from pydantic import BeforeValidator, model_validator

from ...dsp.errors import InputError
from ..path.accuracy import (
    PathReaderUncertainty,
    ReaderUncertainty,
    SourceUncertainty,
    SupplyUncertainty,
)
from ..settings import Settings, Text


def _date(value: object) -> date:
    if isinstance(value, date):
        return value.date() if isinstance(value, datetime) else value
    try:
        return date.fromisoformat(value.strip() if isinstance(value, str) else "")
    except ValueError:
        raise InputError(
            f"{value!r:.40} is no date, or could be read two ways. Write it like 2027-03-31."
        ) from None


def _digits_as_text(value: object) -> object:
    return str(value) if isinstance(value, int) and not isinstance(value, bool) else value


Day = Annotated[date, BeforeValidator(_date)]
Reference = Annotated[Text, BeforeValidator(_digits_as_text)]


class Certificate(Settings):
    """An instrument's last calibration. With `serial`, it holds for that instrument alone."""

    number: Reference | None = None
    serial: Reference | None = None
    date: Day | None = None
    due: Day | None = None

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.date and self.due and self.due < self.date:
            raise InputError("due lies before date. Swap them.")
        return self


class Certified(Settings):
    """The keys of an instrument's table that are for the report, and not for its driver."""

    certificate: Certificate | None = None


class StatedSource(Certified):
    uncertainty: SourceUncertainty | None = None


class StatedReader(Certified):
    uncertainty: ReaderUncertainty | None = None


class StatedPathReader(Certified):
    uncertainty: PathReaderUncertainty | None = None


class StatedSupply(Certified):
    uncertainty: SupplyUncertainty | None = None


class ReferenceMeter(StatedReader):
    """A meter that is read by hand, for a stated reference or a measured input."""

    name: Text = "Reference meter"


STATED: dict[str, type[Certified]] = {
    "source": StatedSource,
    "receiver": StatedReader,
    "analyzer": StatedPathReader,
    "power_meter": StatedPathReader,
    "supply": StatedSupply,
    "chamber": Certified,
}


def overdue(certificates: Mapping[str, Mapping[str, str]], today: date) -> list[str]:
    """Return a warning for each instrument whose calibration has run out."""
    return [
        f"The calibration of the {role.replace('_', ' ')} is overdue: it was due on {due}. Have it "
        f"calibrated, and put the new dates in {role}.certificate."
        for role, certificate in certificates.items()
        if (due := certificate.get("due")) and date.fromisoformat(due) < today
    ]


def of_other_instruments(
    certificates: Mapping[str, Mapping[str, str]], identities: Mapping[str, Mapping[str, str]]
) -> dict[str, str]:
    """Return by role a warning for each certificate that names another serial number."""
    return {
        role: f"The certificate of the {role.replace('_', ' ')} is for the serial number {stated}, "
        f"and this one has {found}, so its dates are left out. Correct {role}.certificate."
        for role, certificate in certificates.items()
        if (stated := certificate.get("serial"))
        and (found := identities.get(role, {}).get("serial"))
        and stated.strip().casefold() != found.strip().casefold()
    }
