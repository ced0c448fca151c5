"""Where a run's time goes, on the wall clock.

Code says what it is `doing`, and the innermost such block of each thread gets the time. Threads
work side by side, so the parts may add up to more than the total, and that overlap is kept too:

    total = sum of the parts + other - overlap
"""

import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar, copy_context

_running: ContextVar["Stopwatch | None"] = ContextVar("stopwatch", default=None)


class Stopwatch:
    """`seconds` and `exchanges` are by part. An instrument's part is its address."""

    def __init__(self, clock: Callable[[], float] = time.perf_counter) -> None:
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self.exchanges: Counter[str] = Counter()
        self.total_s = self.other_s = self.overlap_s = 0.0
        self._clock, self._lock = clock, threading.RLock()
        self._since_s: float | None = None  # None while it is stopped
        self._parts: dict[int, str] = {}  # what each thread is doing

    @contextmanager
    def running(self) -> Iterator[None]:
        """Time the block, and the threads that it starts by `start_thread`."""
        token, self._since_s = _running.set(self), self._clock()
        try:
            yield
        finally:
            _running.reset(token)
            with self._lock:
                self._share_out()
                self._since_s = None

    def switch(self, part: str | None, exchanges: int = 0) -> str | None:
        """Put this thread to a part, or to none; return the one that it was at."""
        with self._lock:
            self._share_out()
            before = self._parts.pop(thread := threading.get_ident(), None)
            if part is not None:
                self._parts[thread] = part
                self.exchanges[part] += exchanges
            return before

    def _share_out(self) -> None:
        if self._since_s is None:
            return
        now_s = self._clock()
        passed_s, self._since_s = now_s - self._since_s, now_s
        self.total_s += passed_s
        for part in self._parts.values():
            self.seconds[part] += passed_s
        if self._parts:
            self.overlap_s += passed_s * (len(self._parts) - 1)
        else:
            self.other_s += passed_s


@contextmanager
def doing(part: str, *, exchanges: int = 0) -> Iterator[None]:
    """Give the block's time to a part, if a stopwatch is running."""
    if (watch := _running.get()) is None:
        yield
        return
    before = watch.switch(part, exchanges)
    try:
        yield
    finally:
        watch.switch(before)


def settle(seconds: float) -> None:
    """Sleep while hardware settles."""
    with doing("settling"):
        time.sleep(seconds)


def start_thread(work: Callable[[], object]) -> None:
    """Start a thread that is timed with its caller, and never keeps the program from ending."""
    threading.Thread(target=copy_context().run, args=[work], daemon=True).start()
