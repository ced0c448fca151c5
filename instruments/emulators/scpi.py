"""What every SCPI instrument shares: the parser, the error queue and typed settings.

Headers are written as in a manual: capitals are the short form, [brackets] may be left out, and
# stands for an optional suffix of 1. {Braces,like these} hold words of which any one will do.
"""

import math
import re
import socket
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from io import BufferedReader, BytesIO
from typing import Any, ClassVar

from .faults import Mishap
from .server import MAX_BLOCK_BYTES, Request
from .signal_path import SignalPath

_QUEUE_LENGTH = 20
_ERRORS = {
    -104: "Data type error",
    -108: "Parameter not allowed",
    -109: "Missing parameter",
    -113: "Undefined header",
    -161: "Invalid block data",
    -200: "Execution error",
    -213: "Init ignored",
    -214: "Trigger deadlock",
    -221: "Settings conflict",
    -222: "Data out of range",
    -224: "Illegal parameter value",
    -230: "Data corrupt or stale",
    -231: "Data questionable;CALC1 log error",
    -256: "File name not found",
    -350: "Queue overflow",
    -410: "Query INTERRUPTED",
}
_UNITS = {"": 1, "HZ": 1, "KHZ": 1e3, "MHZ": 1e6, "GHZ": 1e9, "DBM": 1, "DB": 1, "S": 1, "MS": 1e-3}
_BLOCK = "<block>"


class ScpiError(Exception):
    """Puts its code in the error queue. A query that raises it gets no reply."""


@cache
def _pattern(header: str) -> re.Pattern[str]:
    def word(match: re.Match[str]) -> str:
        return f"{match[1]}(?:{match[2].upper()})?"

    text = header.replace("?", r"\?").replace("*", r"\*").replace("[", "(?:").replace("]", ")?")
    text = text.replace("{", "(?:").replace(",", "|").replace("}", ")")
    return re.compile(re.sub("([A-Z]+)([a-z]+)", word, text).replace("#", "1?"))


def number(text: str) -> float:
    """Parse a number and its unit."""
    match = re.fullmatch(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:E[-+]?\d{1,2})?) *([A-Z]*)", text.upper())
    if not match or match[2] not in _UNITS:
        raise ScpiError(-104)
    return float(match[1]) * _UNITS[match[2]]


def quoted(text: str) -> str:
    """Parse a string, which must be in quotes."""
    if len(text) < 2 or text[0] not in "'\"" or text[-1] != text[0]:
        raise ScpiError(-104)
    return text[1:-1]


def choice(text: str, *options: str) -> str:
    """Return the short form of the option that `text` spells."""
    for option in options:
        if _pattern(option).fullmatch(text.upper()):
            return re.sub("[a-z]", "", option)
    raise ScpiError(-224)


def switch(text: str) -> bool:
    """Parse ON, OFF, 1 or 0."""
    return choice(text, "ON", "OFF", "1", "0") in ("ON", "1")


def block(data: bytes) -> bytes:
    """Return a definite-length block."""
    return b"#%d%d" % (len(str(len(data))), len(data)) + data


@dataclass(frozen=True)
class Setting:
    """A value that can be written and queried. Its kind follows from its preset."""

    header: str
    preset: bool | float | str
    low: float = -math.inf
    high: float = math.inf
    step: float = 0.0
    options: tuple[str, ...] = ()


class Instrument:
    """A SCPI instrument, which serves a raw socket itself. All connections share its state.

    `lacks` is a regular expression for the headers that this model or its options do not have.
    """

    identity: str
    clips: bool  # Keysight clips a value that is out of range, and R&S ignores it
    settings: ClassVar[dict[str, Setting]]
    block_queries = lacks = "$^"
    error_texts: ClassVar[dict[int, str]] = _ERRORS
    survive_preset: tuple[str, ...] = ()
    tells_range = False  # whether a query takes MINimum and MAXimum
    busy_until_s = 0.0  # on the monotonic clock

    def __init__(self, table: SignalPath) -> None:
        self.table = table
        self.errors: list[int] = []
        self.state: dict[str, Any] = {}
        self.commands: dict[str, Callable[..., str | bytes | None]] = {
            "*IDN?": lambda: self.identity,
            "*OPC?": lambda: "+1" if self.clips else "1",
            "*WAI": lambda: None,
            "*CLS": self.errors.clear,
            "*RST": self.reset,
            ":SYSTem:PRESet": self.reset,
            ":SYSTem:ERRor[:NEXT]?": self._next_error,
        }
        self.reset()

    def reset(self) -> None:
        """Return to the preset state."""
        kept = {name: value for name, value in self.state.items() if name in self.survive_preset}
        self.state = {name: setting.preset for name, setting in self.settings.items()} | kept

    def become(self, model: str) -> None:
        """Act as another model of the family."""
        maker, _, rest = self.identity.split(",", 2)
        self.identity = f"{maker},{model},{rest}"

    def leave_dirty(self) -> None:
        """Be as a careless program might have left it."""

    def setting(self, name: str) -> Setting:
        """Return a setting with the range that it has now."""
        return self.settings[name]

    def end_of(self, name: str, text: str) -> float:
        """Return the end of a setting's range that MINimum or MAXimum names."""
        setting = self.setting(name)
        return setting.low if choice(text, "MINimum", "MAXimum") == "MIN" else setting.high

    def apply(self, name: str, value: Any) -> None:
        """Make a setting. An instrument adds its couplings and conflicts here."""
        self.state[name] = value

    def dropped(self, connection: socket.socket) -> None:
        """An instrument plays on when its controller goes away."""

    def read(self, stream: BufferedReader, connection: socket.socket) -> Request | None:
        return self._next_line(stream)

    def parse(self, message: bytes, *, on_gpib: bool = False) -> Request:
        """Return the request in a message whose end the protocol has marked."""
        if on_gpib and self.state.get("terminator") == "STAN":  # any newline ends it, data or not
            message = message.partition(b"\n")[0]
        stream = BytesIO(message if message.endswith(b"\n") else message + b"\n")
        lines = list(iter(lambda: self._next_line(stream), None))

        def answer(fault: Mishap) -> bytes:
            if not lines:  # it ended inside a block
                self.errors.append(-161)
            return b"".join(line.answer(fault) for line in lines)

        text = ";".join(line.text for line in lines)
        return Request(text, answer, any(line.gives_block for line in lines))

    def _next_line(self, stream: BufferedReader | BytesIO) -> Request | None:
        line, data = stream.readline(MAX_BLOCK_BYTES), b""
        if (head := re.match(rb"""((?:[^#"']|"[^"]*"|'[^']*')*)#([1-9])""", line)) is not None:
            start = head.end() + int(head[2])
            if (length := line[head.end() : start]).isdigit() and int(length) < MAX_BLOCK_BYTES:
                stop = start + int(length)
                if len(line) <= stop:  # that newline was part of the data
                    line += stream.read(stop - len(line)) + stream.readline(MAX_BLOCK_BYTES)
                line, data = head[1] + _BLOCK.encode() + line[stop:], line[start:stop]
        if not line.endswith(b"\n"):
            return None
        if (busy_s := self.busy_until_s - time.monotonic()) > 0:
            time.sleep(busy_s)
        text = line.decode("latin-1").strip()
        gives_block = bool(re.search(self.block_queries, text, re.IGNORECASE))
        return Request(text, lambda fault: self._answer(text, data, fault), gives_block)

    def _answer(self, text: str, data: bytes, mishap: Mishap) -> bytes:
        replies = []
        for part, (header, arguments) in enumerate(_commands(text), 1):
            fault = mishap.of(part)
            try:
                if fault == "refuse" and header != "*OPC?":
                    raise ScpiError(-200)
                if fault == "ignore" and not header.endswith("?"):
                    continue
                reply = self.run(header, [data if a == _BLOCK else a for a in arguments])
                if reply is not None:
                    replies.append(reply.encode() if isinstance(reply, str) else reply)
            except ScpiError as error:
                self.errors.append(error.args[0])
                if len(self.errors) > _QUEUE_LENGTH:
                    self.errors[_QUEUE_LENGTH - 1 :] = [-350]
            self.table.note(self.table.emit())
        return b";".join(replies) + b"\n" if replies else b""

    def run(self, header: str, arguments: list[Any]) -> str | bytes | None:
        """Carry out one command, and return its reply."""
        if re.search(self.lacks, header):
            raise ScpiError(-113)
        try:
            for known, action in self.commands.items():
                if _pattern(known).fullmatch(header):
                    return action(*arguments)
        except (TypeError, AttributeError):  # the wrong number or kind of arguments
            raise ScpiError(-108 if arguments else -109) from None
        for name, setting in self.settings.items():
            if _pattern(setting.header).fullmatch(header.removesuffix("?")):
                if self.tells_range and header.endswith("?") and len(arguments) == 1:
                    return self._show(float(self.end_of(name, str(arguments[0]))))
                if len(arguments) != (not header.endswith("?")) or bytes in map(type, arguments):
                    raise ScpiError(-108 if arguments else -109)
                if not arguments:
                    return self._show(self.state[name])
                self.write(name, arguments[0])
                return None
        raise ScpiError(-113)

    def write(self, name: str, text: str) -> None:
        """Parse a setting's new value, and make it."""
        setting = self.setting(name)
        if isinstance(setting.preset, bool):
            return self.apply(name, switch(text))
        if isinstance(setting.preset, str):
            return self.apply(name, choice(text, *setting.options))
        asked = number(text)
        value = min(max(asked, setting.low), setting.high)
        if value == asked or self.clips:
            self.apply(name, round(value / setting.step) * setting.step if setting.step else value)
        if value != asked:
            raise ScpiError(-222)

    def _show(self, value: bool | float | str) -> str:
        if isinstance(value, bool | str):
            return str(int(value)) if isinstance(value, bool) else value
        return f"{value:+.13E}" if self.clips else f"{value:.14g}"

    def _next_error(self) -> str:
        if not self.errors:
            return '+0,"No error"' if self.clips else '0,"No error"'
        code = self.errors.pop(0)
        return f'{code},"{self.error_texts[code]}"'


def _split(text: str, separator: str) -> list[str]:
    parts = re.findall(rf"""(?:[^{separator}"']|"[^"]*"|'[^']*')+""", text)
    return [part.strip() for part in parts if part.strip()]


def _commands(message: str) -> Iterator[tuple[str, list[str]]]:
    """Yield whole headers: after a semicolon, one without a colon continues the last one's path."""
    path = ""
    for command in _split(message, ";"):
        header, *rest = command.split(maxsplit=1)
        if not header.startswith("*"):
            header = header if header.startswith(":") else f"{path}:{header}"
            path = header.rpartition(":")[0]
        yield header.upper(), _split("".join(rest), ",")
