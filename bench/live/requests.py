"""What a page may ask for."""

from typing import Annotated, Any, Literal

from pydantic import Field

from ...dsp.errors import InputError
from ...instruments.settings import Hertz, Settings, Text, error_context, to_number
from ...sequences.core.drive import Drive, DriveKey

_MOST_DB = 200.0  # as in a plan


class Request(Settings):
    """One message from a page. "seen" and "off" never come this far: they do not queue."""

    do: Literal["on", "set", "train", "freeze", "snapshot"]
    stops: int | None = None
    drive_key: DriveKey | None = None
    drive: Any = None
    frequency_hz: Hertz | None = None
    signal: Text | None = None
    fields: dict[str, Any] = Field(default={})
    predistorter: bool | None = None
    method: Text = "sample"
    frozen: bool = True
    serial_number: Annotated[str, Field(max_length=100)] = ""

    def stated_drive(self) -> Drive | None:
        """Return the drive that it sets. A level comes with its kind, which may have changed."""
        if not self.model_fields_set & {"drive_key", "drive"}:
            return None
        with error_context("Drive"):
            if self.drive_key is None:
                raise InputError("The level has no kind. Give drive_key too.")
            if abs(value := to_number(self.drive, self.drive_key)) > _MOST_DB:
                raise InputError(f"{value:g} is absurd. Give a level in dB or dBm.")
        return Drive(self.drive_key, value)

    def replaces(self, earlier: "Request") -> bool:
        """Say whether an earlier request that still waits is of no more use, as from a knob."""
        only_drive = {"do", "drive_key", "drive"}
        return self.do == earlier.do == "set" and (
            self.model_fields_set == earlier.model_fields_set == only_drive
        )
