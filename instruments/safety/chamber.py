"""A temperature chamber: its ratings, the soak, the watch on it, and the way back to the room."""

import sys
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Self

from pydantic import Field, model_validator

from ...dsp.errors import InputError
from ..roles import Chamber, InstrumentError
from ..settings import Number, Settings
from ..stopwatch import start_thread
from .guard import WAIT_S, AmplifierError, StillOnError
from .timeouts import call_bounded

ROOM_C = 25.0
Celsius = Annotated[Number, Field(ge=-273, le=500)]
_POLL_S, _EMULATED_POLL_S = 1.0, 0.05
_EMULATED_SOAK_S, _EMULATED_TIMEOUT_S = 0.2, 60.0
_HYSTERESIS_C = 0.5  # so that noise at the edge of the tolerance does not stop a run


class ChamberSettings(Settings):
    """The keys of [chamber] that are the rig's own. The rest are its driver's."""

    min_c: Celsius
    max_c: Celsius
    max_case_c: Celsius | None = None
    tolerance_c: Number = Field(default=2.0, ge=0.1, le=20)
    soak_s: Number = Field(default=900.0, ge=0, le=1e6)
    reach_timeout_s: Number = Field(default=7200.0, gt=0, le=1e6)

    @model_validator(mode="after")
    def _holds_the_room(self) -> Self:
        if not self.min_c <= ROOM_C <= self.max_c:
            raise InputError(
                f"Every run starts and ends at {ROOM_C:g} °C, which lies outside min_c to max_c. "
                "Correct them."
            )
        return self


@dataclass(frozen=True)
class Temperatures:
    air_c: float
    case_c: float | None


def return_to_room(chamber: Chamber, wait_s: float) -> None:
    """Set the room's temperature within a bounded wait, or say loudly that it was not."""
    earlier = sys.exception()

    def set_room() -> None:
        try:
            chamber.set_temperature(temperature_c=ROOM_C)
        except Exception:  # the driver may have dropped a dead connection, or never had one
            chamber.open()
            chamber.set_temperature(temperature_c=ROOM_C)

    try:
        call_bounded(set_room, 4 * wait_s)
    except Exception as error:
        raise StillOnError(
            f"THE CHAMBER MAY STILL BE HOT OR COLD: set it to {ROOM_C:g} °C by hand now. {error}",
            earlier,
        ) from error


class ChamberControl:
    """Takes a chamber to each temperature, and watches it.

    A controller may take a second to answer, so the watch has a thread of its own and never holds
    up that on the rails. An `emulated` chamber's soak is cut short. One that is not `timed` is
    simulated, and is there at once.
    """

    def __init__(
        self,
        chamber: Chamber,
        settings: ChamberSettings,
        *,
        wait_s: float = WAIT_S,
        emulated: bool = False,
        timed: bool = True,
    ) -> None:
        self.chamber, self.settings, self._wait_s, self._timed = chamber, settings, wait_s, timed
        self._poll_s, self._soak_s = _POLL_S, settings.soak_s
        self._timeout_s = settings.reach_timeout_s
        if emulated:
            self._poll_s, self._soak_s = _EMULATED_POLL_S, min(self._soak_s, _EMULATED_SOAK_S)
            self._timeout_s = min(self._timeout_s, _EMULATED_TIMEOUT_S)
        self._link, self._stopped = threading.RLock(), threading.Event()
        self._held_c: float | None = None  # once it has soaked
        self._fault: Exception | None = None
        self._may_be_away = False
        self.latest: Temperatures | None = None

    def check(self, temperature_c: float) -> None:
        """Refuse a temperature outside the ratings."""
        low_c, high_c = self.settings.min_c, self.settings.max_c
        if not low_c <= temperature_c <= high_c:
            raise InputError(
                f"temperature_c = {temperature_c:g} lies outside the chamber's rating of {low_c:g} "
                f"to {high_c:g} °C. Change it, or min_c and max_c if the amplifier allows."
            )

    def assume_away(self) -> None:
        """Take it as hot or cold, as a killed run leaves it, until it is set."""
        self._may_be_away = True

    def start(self, pause: Callable[[float], None]) -> None:
        """Connect, and undo whatever an earlier run left: it soaks only if it was elsewhere."""
        self._stopped, self._fault, self._held_c = threading.Event(), None, None
        self.assume_away()
        self.chamber.open()
        self._set(ROOM_C)
        if not self._within(self._read(), ROOM_C):
            self._soak(ROOM_C, pause)
        self._held_c = ROOM_C
        if self._timed:
            start_thread(partial(self._watch, self._stopped))

    def go_to(self, temperature_c: float, pause: Callable[[float], None]) -> None:
        """Reach a temperature and soak there. RF is off, and `pause` keeps watch on the rails."""
        self.check(temperature_c)
        if temperature_c != self._held_c:
            self._set(temperature_c)
            self._soak(temperature_c, pause)
            self._held_c = temperature_c

    def inspect(self) -> None:
        """Raise what the watch has found, without waiting for the chamber."""
        if self._fault is not None:
            raise self._fault
        if not self._timed:
            self._read()

    def stop(self) -> None:
        """Leave it on its way to the room's temperature."""
        self._stopped.set()
        mine = self._link.acquire(timeout=3 * self._wait_s)
        try:
            if self._may_be_away:
                return_to_room(self.chamber, self._wait_s)
                self._may_be_away = False
        finally:
            if mine:
                self._link.release()

    def _set(self, temperature_c: float) -> None:
        with self._link:
            if self._stopped.is_set():  # by a fault that another thread found
                raise InstrumentError("The run has stopped, so the chamber was not moved.")
            self._held_c = None
            self.chamber.set_temperature(temperature_c=temperature_c)

    def _soak(self, temperature_c: float, pause: Callable[[float], None]) -> None:
        """The soak starts again whenever the air or the case leaves the tolerance."""
        deadline_s, since_s = time.monotonic() + self._timeout_s, None
        while True:
            found, now_s = self._read(), time.monotonic()
            if self._within(found, temperature_c):
                since_s = now_s if since_s is None else since_s
                if now_s - since_s >= self._soak_s or not self._timed:
                    return
            elif now_s > deadline_s or not self._timed:
                case = "" if found.case_c is None else f" and the case at {found.case_c:.1f}"
                raise InstrumentError(
                    f"The chamber did not settle within {self.settings.tolerance_c:g} °C of "
                    f"{temperature_c:g} °C in {self._timeout_s:g} s: the air is at "
                    f"{found.air_c:.1f}{case}. Check that it is running, or raise reach_timeout_s "
                    "or tolerance_c."
                )
            else:
                since_s = None
            pause(self._poll_s)

    def _within(self, found: Temperatures, temperature_c: float) -> bool:
        read_c = [found.air_c] if found.case_c is None else [found.air_c, found.case_c]
        return all(abs(each - temperature_c) <= self.settings.tolerance_c for each in read_c)

    def _read(self) -> Temperatures:
        with self._link:
            self.latest = found = Temperatures(self.chamber.air_c(), self.chamber.case_c())
            self._judge(found)
        return found

    def _judge(self, found: Temperatures) -> None:
        rated, held_c = self.settings, self._held_c
        margin_c = rated.tolerance_c + _HYSTERESIS_C
        low_c, high_c = rated.min_c - margin_c, rated.max_c + margin_c
        if not low_c <= found.air_c <= high_c:
            raise InstrumentError(
                f"The chamber is at {found.air_c:.1f} °C, outside its rating of {rated.min_c:g} to "
                f"{rated.max_c:g} °C, so the run was stopped. Check it and its sensor."
            )
        most_c = high_c if rated.max_case_c is None else rated.max_case_c
        if found.case_c is not None and not low_c <= found.case_c <= most_c:
            raise AmplifierError(
                f"The amplifier's case is at {found.case_c:.1f} °C, outside {low_c:g} to "
                f"{most_c:g} °C, so the run was stopped. Check its heat sink and the sensor, or "
                "give its rating as max_case_c."
            )
        if held_c is not None and abs(found.air_c - held_c) > margin_c:
            raise InstrumentError(
                f"The chamber has left {held_c:g} °C for {found.air_c:.1f} °C, so the run was "
                "stopped. Check its door and its controller, or raise tolerance_c."
            )

    def _watch(self, stopped: threading.Event) -> None:
        while not stopped.wait(_POLL_S):
            with self._link:
                try:
                    if self._held_c is not None and not stopped.is_set():
                        self._read()
                except Exception as error:
                    self._fault = error
                    return
