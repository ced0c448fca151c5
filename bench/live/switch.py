"""RF on and off. Any thread may turn it off; only the rig's own thread turns it on."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ...dsp.errors import InputError
from ...instruments.rig.rig import Rig
from ...sequences.core.point import Row

UNHEARD_S = 3.0
_LOOK_S = 0.1
_UNHEARD = f"RF went off, because no page was heard from for {UNHEARD_S:g} s."


class RfSwitch:
    """While it is off the guard is inhibited, so nothing that is queued or under way can play.

    `stops` counts the times that it was turned off. A request for RF on must quote that count,
    so one that was made before the last RF off is void.
    """

    def __init__(self, rig: Rig, show: Callable[[Row], None]) -> None:
        self._rig, self._show = rig, show
        self._lock, self._wake = threading.Lock(), threading.Event()
        self._state, self._reason, self._heard_s = "connecting", "", -math.inf
        self.stops = 0
        self.failure: Exception | None = None  # the source did not confirm RF off
        self._enter("connecting")

    @property
    def on(self) -> bool:
        return self._state == "on"

    def heard(self) -> None:
        """Note that a page's script is running."""
        self._heard_s = time.monotonic()

    def turn_on(self, stops: int | None) -> None:
        """Let the guard play. The level then rises by the ramp."""
        with self._lock:
            if stops != self.stops or self._state not in ("off", "on"):
                raise InputError("RF off came after this request, so RF stays off. Ask again.")
            if self._unheard():
                raise InputError("No page is listening, so RF stays off. Reload the page.")
            self._rig.guard.inhibited.clear()
            self._enter("on")

    def turn_off(self, reason: str = "") -> None:
        """Inhibit the guard now, and have the source silenced. It does not wait."""
        with self._lock:
            self.stops += 1
            if self.on:
                self._rig.guard.inhibited.set()
                self._enter("stopping", reason)
                self._wake.set()
            else:
                self._enter(self._state, self._reason)

    def end(self, *, confirmed: bool) -> None:
        """Show that the rig is closed, and whether it confirmed that all is off."""
        with self._lock:
            self._enter("ended" if confirmed else "unknown")

    @contextmanager
    def watching(self) -> Iterator[None]:
        """On an open rig: begin with RF off, and keep a thread ready to turn it off."""
        leaving = threading.Event()
        self._rig.guard.inhibited.set()
        with self._lock:
            self.stops += 1  # a request from before the rig was ready is void too
            self._enter("off")
        threading.Thread(target=self._watch, args=(leaving,), daemon=True).start()
        try:
            yield
        finally:
            leaving.set()
            self._rig.guard.inhibited.set()
            with self._lock:
                self._enter("stopping")

    def _enter(self, state: str, reason: str = "") -> None:
        self._state, self._reason = state, reason
        self._show({"state": state, "reason": reason, "stops": self.stops})

    def _unheard(self) -> bool:
        return self._rig.about.hardware and time.monotonic() - self._heard_s > UNHEARD_S

    def _watch(self, leaving: threading.Event) -> None:
        while not leaving.is_set():
            if self.on and self._unheard():
                self.turn_off(_UNHEARD)
            if self._state == "stopping":
                try:
                    self._silence()
                except Exception as error:
                    self.failure = error
                with self._lock:
                    if not leaving.is_set():
                        self._enter("unknown" if self.failure else "off", self._reason)
            self._wake.wait(_LOOK_S)
            self._wake.clear()

    def _silence(self) -> None:
        """A source with a connection of its own need not wait for a slow reading to end."""
        addresses = {role: one["address"] for role, one in self._rig.identities().items()}
        if addresses.pop("source", None) in addresses.values():
            self._rig.off()
        else:
            self._rig.guard.off()
