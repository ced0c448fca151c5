"""A SCPI instrument that is a table of settings, written for one test."""

import re
import socket
import threading
import time
from contextlib import contextmanager, suppress

from ampbench.instruments.settings import built_in


class Scripted:
    """Keeps what is set, and answers with it. It knows only the headers in `state`.

    A value in `state` may be a function of the arguments. `on_set` turns what is sent into what is
    kept. A channel in a list or as CH1 becomes part of the key, as in "VOLT@2".
    """

    def __init__(self, identity, state, *, on_set=None, plain=False, deaf_s=0.0):
        self.identity, self.state, self.on_set = identity, dict(state), on_set or {}
        self.plain, self.deaf_s, self._deaf_until_s = plain, deaf_s, 0.0
        self.log, self.errors = [], []

    def answer(self, command):
        self.log.append(command)
        if time.monotonic() < self._deaf_until_s:
            return None
        header, _, argument = command.lstrip(":").partition(" ")
        if header == "*IDN?":
            return self.identity
        if not self.plain and header in ("*OPC?", "*CLS", "*RST", "SYST:ERR?"):
            if header == "*CLS":
                self.errors.clear()
            if header == "SYST:ERR?":
                return self.errors.pop(0) if self.errors else '0,"No error"'
            return "1" if header == "*OPC?" else None
        key = self.key(header.removesuffix("?"))
        if channel := re.search(r",?\(@(\d)\)|CH(\d),?", argument):
            key, argument = f"{key}@{channel[1] or channel[2]}", argument.replace(channel[0], "")
        if key not in self.state:
            self.errors.append('-113,"Undefined header"')
            return None
        if callable(self.state[key]):
            return self.state[key](argument)
        if header.endswith("?"):
            return str(self.state[key])
        self._deaf_until_s = time.monotonic() + self.deaf_s
        self.state[key] = self.on_set.get(key, str)(argument)
        return None

    def key(self, header):
        selected = f"{header}@{self.state.get('INST:NSEL')}"
        return selected if selected in self.state else header

    def serve(self, listener):
        with suppress(OSError):
            while True:
                threading.Thread(target=self.talk, args=[listener.accept()[0]], daemon=True).start()

    def talk(self, connection):
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with suppress(OSError), connection, connection.makefile("rb") as stream:
            for line in stream:
                replies = [self.answer(part) for part in line.decode().strip().split(";")]
                sent = [r if isinstance(r, bytes) else r.encode() for r in replies if r is not None]
                if sent:
                    connection.sendall(b";".join(sent) + b"\n")


@contextmanager
def served(instrument):
    """Yield the address of an instrument."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=instrument.serve, args=[listener], daemon=True).start()
        try:
            yield f"TCPIP::127.0.0.1::{listener.getsockname()[1]}::SOCKET"
        finally:
            with suppress(OSError):
                listener.shutdown(socket.SHUT_RDWR)


def changed(name, old, new):
    """Return the text of a shipped profile, with one change."""
    text = built_in("instruments/profiles")[name]
    assert old in text
    return text.replace(old, new)
