"""Calls that cannot hang, and signals that cannot skip the clean-up."""

import re
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from ..stopwatch import start_thread

T = TypeVar("T")
_STOP_NAMES = ["SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK", "SIGUSR1", "SIGUSR2"]
_STOP_NAMES += ["SIGALRM", "SIGVTALRM", "SIGPROF", "SIGXCPU", "SIGXFSZ", "SIGPIPE", "SIGPOLL"]
_STOP_NAMES += ["SIGPWR", "SIGSTKFLT"]
# Each ends a process by default. A crash, such as SIGSEGV, is left alone: no code is safe after it.
_STOPS: list[int] = [getattr(signal, name) for name in _STOP_NAMES if hasattr(signal, name)]
if hasattr(signal, "SIGRTMIN"):
    _STOPS += range(signal.SIGRTMIN, signal.SIGRTMAX + 1)

_CLEAN_UP_S = 10.0

Handler = Callable[[int, Any], object]
_deferring: list[list[tuple[Handler, int]]] = []  # what each open `signals_deferred` holds back


def _started(action: Callable[[], T]) -> Future[T]:
    result: Future[T] = Future()

    def work() -> None:
        try:
            result.set_result(action())
        except BaseException as error:
            result.set_exception(error)

    start_thread(work)
    return result


def within(action: Callable[[], T], wait_s: float) -> T:
    """Return what `action` gives, or raise `TimeoutError`: libraries outlive their limits."""
    return _started(action).result(wait_s)


def call_bounded(action: Callable[[], object], wait_s: float) -> None:
    """Run `action` for at most `wait_s`. A signal cannot cut it short, and is raised after it."""
    deadline, interrupt = time.monotonic() + wait_s, None
    result = _started(action)
    while not result.done() and time.monotonic() < deadline:
        try:
            result.exception(0.05)
        except TimeoutError:
            pass
        except (KeyboardInterrupt, SystemExit) as caught:
            interrupt = caught
    if not result.done():
        raise TimeoutError(f"no answer in {wait_s:g} s")
    result.result()
    if interrupt:
        raise interrupt


class _Deferrable:
    """A signal's handler that waits for the end of `signals_deferred`."""

    def __init__(self, handler: Handler) -> None:
        self._handler = handler

    def __call__(self, number: int, frame: object) -> None:
        if _deferring:
            _deferring[-1].append((self, number))
        else:
            self._handler(number, frame)


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextmanager
def _installed(handlers: Mapping[int, Handler]) -> Iterator[None]:
    """Use these handlers inside the block. One that the program sets meanwhile stays."""
    ours = {number: _Deferrable(handler) for number, handler in handlers.items()}
    before = {}
    try:
        for number, handler in ours.items():
            before[number] = signal.signal(number, handler)
        yield
    finally:
        for number, earlier in before.items():
            if signal.getsignal(number) is ours[number]:
                signal.signal(number, earlier)


@contextmanager
def signals_deferred() -> Iterator[None]:
    """Act on a signal after the block: raised inside a library's `__del__`, it would be lost."""
    if not _in_main_thread():  # the only one in which a handler runs
        yield
        return
    found = {number: signal.getsignal(number) for number in _STOPS}
    own = {n: h for n, h in found.items() if callable(h) and not isinstance(h, _Deferrable)}
    held: list[tuple[Handler, int]] = []
    _deferring.append(held)
    try:
        with _installed(own):
            yield
    finally:
        _deferring.pop()
        for handler, number in held:
            handler(number, None)


def unhandled_signals() -> list[int]:
    """Return the signals that would end this process at once, as it has no handler for them."""
    # A handler that C code set, such as a profiler's, is unknown to Python. Linux knows it.
    caught = 0
    with suppress(OSError):
        if mask := re.search(rb"SigCgt:\s*(\w+)", Path("/proc/self/status").read_bytes()):
            caught = int(mask[1], 16)
    return [
        n for n in _STOPS if signal.getsignal(n) == signal.SIG_DFL and not caught & 1 << (n - 1)
    ]


def handling(numbers: Iterable[int], handler: Handler) -> AbstractContextManager[None]:
    """Give these signals a handler inside a block. Only the main thread is able to."""
    return _installed(dict.fromkeys(numbers, handler) if _in_main_thread() else {})


def unrepeated(handler: Handler) -> Handler:
    """Return a handler that passes over repeats, so that they cannot cut short its clean-up.

    An impatient operator sends them, and so do a timer and a limit on processor time.
    """
    quiet_until_s = 0.0

    def once(number: int, frame: object) -> None:
        nonlocal quiet_until_s
        if time.monotonic() >= quiet_until_s:
            quiet_until_s = time.monotonic() + _CLEAN_UP_S
            handler(number, frame)

    return once


def unwinding_on_signals() -> AbstractContextManager[None]:
    """Make SIGTERM and its like leave every `with` block, and not just end the process."""

    def leave(number: int, _frame: object) -> None:
        raise SystemExit(128 + number)

    return handling(unhandled_signals(), unrepeated(leave))
