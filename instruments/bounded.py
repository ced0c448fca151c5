"""Calls that cannot hang, and signals that cannot skip the clean-up."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")


def _started(action: Callable[[], T]) -> Future[T]:
    result: Future[T] = Future()

    def work() -> None:
        try:
            result.set_result(action())
        except BaseException as error:
            result.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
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


@contextmanager
def unwinding_on_signals() -> Iterator[None]:
    """Make SIGTERM and SIGHUP leave every `with` block, where they would just end the process."""

    def leave(number: int, _frame: object) -> None:
        raise SystemExit(128 + number)

    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    main = threading.current_thread() is threading.main_thread()
    taken = [number for number in numbers if main and signal.getsignal(number) == signal.SIG_DFL]
    for number in taken:
        signal.signal(number, leave)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
