"""[report]: whose report it is, for whom, and who signs it."""

from typing import Annotated

from pydantic import BeforeValidator, Field

from ...dsp.errors import InputError
from ...instruments.formats.files import reading
from ...instruments.settings import Settings, SettingsFile, Text, as_list, error_context
from ...reports.logo import MOST_LOGO_BYTES, read_logo


class ReportSettings(Settings):
    """`signatures` has a line for each person who signs, such as "Approved by"."""

    company: Text | None = None
    logo: Text | None = None
    customer: Text | None = None
    operator: Text | None = None
    signatures: Annotated[list[Text], BeforeValidator(as_list), Field(max_length=6)] = Field(
        default=["Tested by", "Approved by"]
    )


def check_logo(settings: ReportSettings, file: SettingsFile) -> None:
    """Refuse a logo that a report could not show, before anything is measured."""
    if settings.logo is None:
        return
    with error_context("report.logo"):
        if (path := file.find(settings.logo)) is None:
            raise InputError(f"{settings.logo!r:.60} is no file. Name a picture, such as logo.png.")
        with reading(path) as picture, error_context(path):
            read_logo(picture.read(MOST_LOGO_BYTES + 1))
