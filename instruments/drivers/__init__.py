"""Drivers for real instruments, and what a driver in another package builds on."""

from ..capture import Capture
from ..limits import Limits
from ..roles import InstrumentError, SupplyReading
from .driver import Driver, DriverSettings
from .registry import driver_names, make_driver
from .visa import VisaDriver, VisaSettings

__all__ = [
    "Capture",
    "Driver",
    "DriverSettings",
    "InstrumentError",
    "Limits",
    "SupplyReading",
    "VisaDriver",
    "VisaSettings",
    "driver_names",
    "make_driver",
]
