"""A log of every exchange with an instrument, for finding out what went wrong."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import BinaryIO

from ...dsp.errors import InputError
from ..stopwatch import doing

_MAGIC = b"# ampbench trace"
_HEADING = _MAGIC + b", format 1: time, address, > sent or < received or ! failed, seconds, text\n"
_LONGEST_TEXT, _BYTES_SHOWN = 400, 16
_files: list[BinaryIO] = []


@contextmanager
def trace_to(path: Path) -> Iterator[None]:
    """Log to a new file, or to the end of an earlier trace. No other file is written over."""
    try:
        if path.is_file():
            with path.open("rb") as earlier:
                if earlier.read(len(_MAGIC)) not in (b"", _MAGIC):
                    raise InputError(f"{path} is there already, and is no trace. Name another.")
        file = path.open("ab", buffering=0)  # unbuffered, so that a crash loses no line
    except OSError as error:
        raise InputError(
            f"The trace {path} cannot be written: {error.strerror}. Name another file."
        ) from error
    with file:
        _files.append(file)
        try:
            _write(_HEADING)
            yield
        finally:
            if file in _files:
                _files.remove(file)


@contextmanager
def exchange(address: str, sent: str, count: int = 1) -> Iterator[Callable[[str], None]]:
    """Log what is sent, and any failure. The block gives the reply to the function yielded.

    It is timed as `count` exchanges with the instrument.
    """
    start_s = time.perf_counter()

    def log(mark: str, text: str) -> None:
        if _files:
            now = datetime.now().astimezone().isoformat(timespec="microseconds")
            if len(text) > _LONGEST_TEXT:
                text = f"{text[:_LONGEST_TEXT]}... ({len(text)} characters)"
            taken_s = 0.0 if mark == ">" else time.perf_counter() - start_s
            line = f"{now}\t{address}\t{mark}\t{taken_s:.6f}\t".encode()
            _write(line + text.encode("unicode_escape") + b"\n")

    log(">", sent)
    try:
        with doing(address, exchanges=count):
            yield lambda reply: log("<", reply)
    except BaseException as error:
        log("!", str(error) or type(error).__name__)
        raise


def summary(data: bytes) -> str:
    """Return what stands for a binary block in a trace or a message.

    >>> summary(bytes(range(100)))
    '[100 bytes: 000102030405060708090a0b0c0d0e0f...]'
    """
    more = "..." if len(data) > _BYTES_SHOWN else ""
    return f"[{len(data)} bytes: {data[:_BYTES_SHOWN].hex()}{more}]"


def _write(line: bytes) -> None:
    """A full disk must not stop the exchange that turns RF off."""
    for file in _files[:]:
        try:
            file.write(line)
        except (OSError, ValueError) as error:
            _files[:] = [other for other in _files if other is not file]
            logging.getLogger(__name__).warning("The trace %s ends here: %s", file.name, error)
