"""Watching an open rig's interlocks, rails and chamber, and stopping it on a fault."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from ..safety.guard import Guard
from ..safety.timeouts import signals_deferred
from ..stopwatch import doing, start_thread
from .conditions import Environment

_PATROL_S = 0.5


class Supervisor:
    """Serves one session. `check` raises if the rig is not safe to go on with.

    Whoever talks to the instruments holds the `turn`. `tripped` is the fault that ended the
    session, if one did.
    """

    def __init__(self, guard: Guard, environment: Environment, check: Callable[[], None]) -> None:
        self._guard, self._environment, self._check = guard, environment, check
        self.turn, self._leaving = threading.RLock(), threading.Event()
        self.tripped: Exception | None = None

    def start_patrol(self) -> None:
        """Keep watch while the caller is busy with something else, such as an analysis."""
        start_thread(self._patrol)

    def inspect(self) -> None:
        """Check now, and stop on a fault."""
        with self.stopping():
            self._check()

    def pause(self, seconds: float) -> None:
        """Wait, unless or until the session has ended."""
        with doing("settling"):
            self._leaving.wait(max(seconds, 0))
        if self.tripped is not None:
            raise self.tripped

    def stop(self) -> None:
        """RF off at once, then power and the chamber. A second Ctrl-C must not leave a rail on."""
        with signals_deferred(), ExitStack() as last:
            self._leaving.set()
            try:
                self._guard.off()
            finally:
                # A patrol that is still reading would choose another output under our hands.
                if self.turn.acquire(timeout=3 * self._guard.wait_s):
                    last.callback(self.turn.release)
                self._environment.stop()

    @contextmanager
    def working(self) -> Iterator[None]:
        """Hold the turn. An error or a signal in the block turns RF off."""
        with self._guard.off_on_error():
            self.turn.acquire()
        try:
            with self._guard.off_on_error():
                if self.tripped is not None:
                    raise self.tripped
                self._guard.check_not_inhibited()
                yield
                self._guard.check_not_inhibited()
        finally:
            self.turn.release()

    @contextmanager
    def stopping(self) -> Iterator[None]:
        """A fault in the block ends the session: RF off, then power, then the chamber."""
        try:
            yield
        except Exception as error:
            self.tripped = error
            self.stop()
            raise

    def _patrol(self) -> None:
        while not self._leaving.wait(_PATROL_S):
            with self.turn:
                try:
                    if not self._leaving.is_set():
                        self.inspect()
                except Exception as error:
                    self.tripped = error
                    logging.getLogger(__name__).error("%s", error)
