"""One VISA session: a message out and its reply back, with a deadline on every exchange."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from ..roles import InstrumentError
from ..safety.timeouts import within
from . import transport
from .driver import LinkError
from .trace import exchange, summary

ERROR_QUERY = "SYST:ERR?"

T = TypeVar("T", str, bytes)


class Wire:
    """Carries lines and blocks, and closes for good at any failure. `Scpi` says what to send."""

    def __init__(self, address: str, library: str, timeout_s: float) -> None:
        self.closed = False
        self._address, self._library, self._timeout_s = address, library, timeout_s
        self._stream = transport.is_stream(address)
        self._resource: Any = None
        self._identity: dict[str, str] = {}
        self._newline_owed = False
        self._last_exchange = ""

    @property
    def name(self) -> str:
        """The instrument, for the start of a message."""
        return f"The {self._identity.get('model', 'instrument')} at {self._address}"

    def fault(self, what: str) -> InstrumentError:
        """Return an error that names the instrument, and quotes the last command and its reply."""
        return InstrumentError(f"{self.name} {what}.{self._last_exchange}")

    def close(self) -> None:
        """Disconnect. `clear` is never used instead: on a socket it leaves a late reply to come."""
        self.closed, resource, self._resource = True, self._resource, None
        if resource is not None:
            # A session with a dead peer may wait on its farewell.
            with suppress(Exception):
                within(resource.close, 0.2)

    def _connect(self) -> None:
        address, wait_s = self._address, self._timeout_s
        manager, wait_ms = transport.resource_manager(self._library), round(wait_s * 1e3)

        def connect() -> str:
            try:
                self._resource = manager.open_resource(address, open_timeout=wait_ms)
            except Exception as error:
                if cause := transport.opening_fault(address, error):
                    raise InstrumentError(f"{address} did not open: {cause}.") from error
                raise
            if self.closed:
                self.close()
            return "done"

        def clear() -> str:
            self._resource.timeout = wait_ms
            transport.clear_device(self._resource)
            return "done"

        self._bounded("the connection", connect, wait_s, messages=0)
        if not self._stream:
            self._bounded("the device clear", clear, wait_s, messages=0)

    def _write(self, shown: str, message: bytes) -> None:
        resource, wait_s = self._resource, self._timeout_s

        def write() -> str:
            resource.timeout = math.ceil(wait_s * 1e3)
            resource.write_raw(message + b"\n")
            return ""

        self._bounded(shown, write, wait_s)

    def _exchange(
        self, shown: str, lines: list[bytes], read: Callable[[Any], T], patience: float
    ) -> T:
        resource, wait_s = self._resource, self._timeout_s * patience

        def talk() -> T:
            resource.timeout = math.ceil(wait_s * 1e3)
            # One write on a socket, since a second would wait on Nagle's algorithm.
            for message in [b"\n".join(lines)] if self._stream else lines:
                resource.write_raw(message + b"\n")
            transport.await_reply(resource, wait_s)
            return read(resource)

        return self._bounded(shown, talk, wait_s, messages=len(lines))

    def _bounded(self, shown: str, action: Callable[[], T], wait_s: float, messages: int = 1) -> T:
        if self.closed:
            raise self._broken(shown, "the connection was closed")
        with exchange(self._address, shown, messages) as log_reply:
            try:
                reply = within(action, wait_s)
            except InstrumentError:
                self.close()
                raise
            except Exception as error:
                late = isinstance(error, TimeoutError) or "VI_ERROR_TMO" in str(error)
                cause = f"no whole answer came in {wait_s:.3g} s" if late else str(error)
                raise self._broken(shown, cause) from error
            except BaseException:
                self.close()
                raise
            log_reply(text := reply if isinstance(reply, str) else summary(reply))
        if shown != ERROR_QUERY:
            self._quote(shown, text)
        return reply

    def _quote(self, command: str, reply: str) -> None:
        """Keep an exchange for the message of a fault."""
        self._last_exchange = f" (It answered {command!r:.80} with {reply!r:.120}.)"

    def _broken(self, shown: str, cause: str) -> LinkError:
        self.close()
        command = shown.replace("\n", " and ")
        return LinkError(
            f"{self.name} failed at {command:.80}: {cause}. Check its power, cable, address and "
            "display, and raise timeout_s if it is only slow."
        )

    def _line(self, resource: Any) -> str:
        resource.read_termination = "\n"
        line: bytes = resource.read_raw() if self._stream else transport.Message(resource).rest()
        if self._newline_owed and not line.strip():
            line = resource.read_raw()
        self._newline_owed = False
        return line.decode("latin-1").strip()

    def _block(self, resource: Any, *, most_bytes: int) -> bytes:
        resource.read_termination = None  # or each newline byte in the data would end a read
        if self._stream:
            self._newline_owed = True
            return _read_block(resource.read_bytes, most_bytes)
        message = transport.Message(resource)
        data = _read_block(message.read, most_bytes)
        message.rest()
        return data


def _read_block(read: Callable[[int], bytes], most_bytes: int) -> bytes:
    """Read a block by the length in its header."""
    start = read(1)
    while start in (b"\r", b"\n"):
        start = read(1)
    digits = read(1) if start == b"#" else b""
    length = b""
    if digits == b"(":  # R&S writes long blocks as #(length)
        while len(length) < 20 and (digit := read(1)).isdigit():
            length += digit
        length = length if digit == b")" else b""
    elif digits.isdigit() and int(digits):
        length = read(int(digits))
    if not length.isdigit():
        begun = (start + digits + length).decode("latin-1")
        raise ValueError(f"its answer begins {begun!r}, and is not a block of stated length")
    if int(length) > most_bytes:
        raise ValueError(f"its block claims {int(length)} bytes, far more than was asked for")
    if len(data := read(int(length))) != int(length):
        raise ValueError(f"its block has {len(data)} bytes of {int(length)}")
    return data
