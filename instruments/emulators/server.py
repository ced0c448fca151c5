"""One instrument's socket on 127.0.0.1, with a thread for each connection."""

import select
import socket
import struct
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from io import BufferedReader
from typing import Protocol

from .faults import Faults, Mishap

HOST = "127.0.0.1"
MAX_BLOCK_BYTES = 1 << 28
_TRICKLE_S = 0.05


@dataclass(frozen=True)
class Request:
    """One message. `answer` carries it out, given the `Mishap` that it meets.

    `frame` turns its reply into the bytes that the protocol sends.
    """

    text: str
    answer: Callable[[Mishap], bytes]
    gives_block: bool = False
    frame: Callable[[bytes], bytes] = bytes


class Peer(Protocol):
    """The instrument's end of a protocol."""

    def read(self, stream: BufferedReader, connection: socket.socket) -> Request | None:
        """Wait for a whole message; return None once the client has gone."""

    def dropped(self, connection: socket.socket) -> None:
        """Let go of whatever a closed connection held."""


class Server:
    """Serves a peer on a port that the system chose. `lock` makes the rack's exchanges serial."""

    def __init__(
        self,
        role: str,
        peer: Peer,
        faults: Faults,
        lock: threading.RLock,
        after: Callable[[], None],
    ) -> None:
        self._role, self._peer, self._faults = role, peer, faults
        self._lock, self._after = lock, after
        self._stopped = threading.Event()
        self._connections: set[socket.socket] = set()
        self._listener = socket.create_server((HOST, 0))
        self.port: int = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def stop(self) -> None:
        """Close the port and every connection."""
        self._stopped.set()
        for connection in [self._listener, *self._connections]:
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                connection, _ = self._listener.accept()
                self._connections.add(connection)
                threading.Thread(target=self._serve, args=[connection], daemon=True).start()

    def _serve(self, connection: socket.socket) -> None:
        with connection, connection.makefile("rb") as stream:
            try:
                with suppress(OSError):
                    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    while request := self._peer.read(stream, connection):
                        if not self._exchange(request, stream, connection):
                            break
            finally:
                self._connections.discard(connection)
                with self._lock:
                    self._peer.dropped(connection)
                    self._after()

    def _exchange(self, request: Request, stream: BufferedReader, to: socket.socket) -> bool:
        """Answer one request; return whether the connection lives on."""
        with self._lock:
            fault = self._faults.strike(self._role, request.text, gives_block=request.gives_block)
            kind = fault.kind if fault else ""
            if kind == "disconnect" or self._role in self._faults.dead:
                to.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                return False
            if kind == "over-current":  # a trip is quicker than any command
                self._after()
            reply = request.answer(Mishap(kind, fault.part if fault else None))
            self._after()
        reply = request.frame(reply.removesuffix(b"\n") if kind == "no-newline" else reply)
        if kind == "short-block":
            to.sendall(reply[: len(reply) // 2])
        if kind in ("stall", "short-block"):
            while stream.read1():
                pass
        if kind in ("stall", "short-block", "hangup"):
            return False
        if fault and kind == "late":
            self._delay(to, fault.delay_s)
        if fault and kind == "trickle":
            self._trickle(reply, to, fault.delay_s)
        else:
            to.sendall(reply)
        return True

    def _delay(self, to: socket.socket, delay_s: float) -> None:
        """Wait, unless the client hangs up: what it held is then free at once."""
        if select.select([to], [], [], delay_s)[0]:
            if not to.recv(1, socket.MSG_PEEK):
                raise ConnectionResetError
            self._stopped.wait(delay_s)

    def _trickle(self, reply: bytes, to: socket.socket, duration_s: float) -> None:
        """Send in pieces, so close together that no time-out on a single read notices."""
        pieces = max(round(duration_s / _TRICKLE_S), 1)
        for n in range(pieces):
            to.sendall(reply[len(reply) * n // pieces : len(reply) * (n + 1) // pieces])
            self._delay(to, _TRICKLE_S)
