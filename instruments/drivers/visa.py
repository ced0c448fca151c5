"""SCPI through PyVISA: checked settings, joined queries and binary blocks.

Two things save exchanges. Queries share a message, as IEEE 488.2 allows. A setting is not sent
again while it reads back as this connection left it. A setting never shares a message with its
read-back: SCPI lets an instrument put off a command until the message ends.
"""

import logging
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import ClassVar, NamedTuple
from weakref import WeakValueDictionary

from pydantic import field_validator

from ...dsp.errors import InputError
from ..roles import InstrumentError
from ..settings import Text
from ..stopwatch import settle
from . import transport
from .dialect import Dialect, joined, setting
from .driver import DriverSettings, Linked, LinkError
from .trace import summary
from .wire import ERROR_QUERY, Wire

_MAX_ERRORS = 30
_MAX_JOINED = 12  # a judgement: no manual says how long a message may be
_MAX_BLOCK_BYTES = 1 << 31
_BYTES_PER_TIMEOUT = 2e6
_NOT_A_NUMBER = 9.9e37

_CLEARED = 1000  # added to the code of a status event once its condition has ended
_ANSWER = re.compile(r'(?:[^;"]|"[^"]*")+')  # a semicolon inside a string parts nothing


class RefusedError(InstrumentError):
    """The instrument put an error in its queue."""


class VisaSettings(DriverSettings):
    """`visa` is "@py" for pyvisa-py, "@ivi" for a vendor's VISA, or a library's path.

    `model` is the one that *IDN? must give. It is admitted even if the driver does not know it.
    """

    visa: Text = "@py"
    model: Text | None = None

    @field_validator("address")
    @classmethod
    def _explicit(cls, address: str) -> str:
        return transport.whole_address(address)

    @field_validator("visa")
    @classmethod
    def _named(cls, visa: str) -> str:
        if not visa.strip():
            raise InputError('Give "@py", "@ivi" or the path of a VISA library.')
        return visa.strip()


class _Made(NamedTuple):
    """A setting as a connection left it. One that has no read-back has no `reply`."""

    command: str
    reply: str | None


class Scpi(Wire):
    """One connection to an instrument whose identity has been checked.

    `patience` multiplies the time-out for a command that is slow by nature.
    """

    def __init__(self, settings: VisaSettings, models: str, dialect: Dialect | None = None) -> None:
        super().__init__(settings.address, settings.visa, settings.timeout_s)
        self._settings, self._models, self._dialect = settings, models, dialect or Dialect()
        self._refused_model = ""
        self._events_told: set[str] = set()
        # These end with the connection, as every failure and time-out makes it do.
        self._made: dict[str, _Made] = {}  # by the query that reads each
        self._assumed: dict[str, None] = {}  # the queries of `assume`, in their order
        self._watched: dict[str, str] = {}  # the answers that `watch` found
        self._answered: set[str] = set()
        self._ahead: dict[str, str] = {}  # the answers that `together` holds

    def identify(self) -> dict[str, str]:
        """Connect, if that is still to do, and return the four fields of *IDN?."""
        if not self._identity:
            self._connect()
            reply = self._exchange("*IDN?", [b"*IDN?"], self._line, 1)
            fields = [part.strip().strip("\"' ") for part in reply.split(",", 3)]
            model = fields[1] if len(fields) == 4 else ""
            if objection := self._objection(model):
                self._refused_model = model
                self.close()
                raise InstrumentError(
                    f"{self._settings.address} answers *IDN? and says that it is {reply!r:.100}. "
                    f"Nothing else was sent. {objection}"
                )
            self._identity = dict(
                zip(("maker", "model", "serial", "firmware"), fields, strict=True)
            )
            if not re.match(self._models, model, re.IGNORECASE):
                self._identity["note"] = "admitted by the rig; its driver does not know this model"
            if self._dialect.error_queue:
                self._complete("*CLS", None, 1)
        return self._identity

    def _objection(self, model: str) -> str | None:
        driver, expected = self._settings.driver, self._settings.model
        for pattern, reason in self._dialect.unsupported.items():
            if re.match(pattern, model, re.IGNORECASE):
                return reason
        if not model:
            return "That is no SCPI identity. Check the address."
        if expected and model.upper() != expected.strip().upper():
            return f"The rig expects the model {expected!r:.40}. Check the address and that key."
        if not expected and not re.match(self._models, model, re.IGNORECASE):
            return (
                f"The {driver!r} driver for this role does not know that model. Check the address "
                f"and the driver. If you are sure that it takes the same commands, add model = "
                f"{model!r:.40}."
            )
        return None

    def query(self, command: str, *, patience: float = 1) -> str:
        """Return the reply to a query."""
        self.identify()
        if (reply := self._ahead.get(command)) is None:
            reply = self._exchange(command, [command.encode("ascii")], self._line, patience)
            self._answered.add(command)
        elif command == ERROR_QUERY:  # each asking takes another entry from the queue
            self._ahead.pop(command, None)
        else:
            self._quote(command, reply)
        return reply

    @contextmanager
    def together(self, *queries: str, patience: float = 1) -> Iterator[None]:
        """Ask these in one message, and keep the answers for the block, or until it sets something.

        The block asks for each as usual, and so it works alike where nothing is joined. A query is
        joined only once it has been answered alone, since an unknown one may end the whole message.
        """
        wanted = [q for q in queries if q != ERROR_QUERY or self._dialect.error_queue]
        wanted = list(dict.fromkeys(wanted))
        plain = all(query in self._answered and ";" not in query for query in wanted)
        if not (2 <= len(wanted) <= _MAX_JOINED and self._dialect.joins and plain):
            yield
            return
        message = joined(*wanted)
        reply = self._exchange(message, [message.encode("ascii")], self._line, patience)
        answers = [answer.strip() for answer in _ANSWER.findall(reply)]
        if len(answers) != len(wanted):  # nothing says which is missing, so none can be used
            raise self._broken(message, f"it answered {reply!r:.200} to {len(wanted)} queries")
        self._ahead = dict(zip(wanted, answers, strict=True))
        try:
            yield
        finally:
            self._ahead = {}

    def numbers(self, command: str, *, patience: float = 1) -> list[float]:
        """Return a reply's numbers, with NaN for SCPI's 9.91E37."""
        return self._numbers_in(self.query(command, patience=patience), command)

    def _numbers_in(self, reply: str, command: str) -> list[float]:
        try:
            words = {"ON": "1", "OFF": "0"}.get(reply.upper(), reply).split(",")
            return [v if abs(v) < _NOT_A_NUMBER else math.nan for v in map(float, words)]
        except ValueError:
            raise self._broken(command, f"it answered {reply!r:.60}, not a number") from None

    def number(self, command: str, *, patience: float = 1) -> float:
        """Return the first number of a reply, which must be finite."""
        value = self.numbers(command, patience=patience)[0]
        if math.isnan(value):
            raise self.fault(f"has no value for {command}. Check its display")
        return value

    def send(self, command: str, *, data: bytes | None = None, patience: float = 1) -> None:
        """Send a command, followed by `data` as a block; wait for it, and read the error queue."""
        self.identify()
        self._complete(command, data, patience + len(data or b"") / _BYTES_PER_TIMEOUT)
        self.check(command)

    def send_unchecked(self, command: str, *, patience: float = 1) -> None:
        """Send a command and wait for it. No old error can then keep us from its read-back."""
        self.identify()
        self._complete(command, None, patience)

    def set(
        self, header: str, value: float, *, tolerance: float = 0.0, again: bool = True
    ) -> float:
        """Set a number or a switch, with every digit; return the read-back, which must agree."""
        reply = self.make(setting(header, value), f"{header}?", again=again)
        return self.agreed(reply, header, value, tolerance)

    def choose(self, header: str, word: str, *, again: bool = True) -> None:
        """Set a word, given in its short form, and read it back."""
        actual = self.make(f"{header} {word}", f"{header}?", again=again)
        if not actual.strip("'\"").upper().startswith(word.upper()):
            raise self.fault(f"reads back {actual!r:.40} after {header} {word}. Check its options")

    def agreed(self, reply: str, header: str, value: float, tolerance: float = 0.0) -> float:
        """Return the number in a read-back, which must be the one that was set."""
        if math.isnan(actual := self._numbers_in(reply, f"{header}?")[0]):
            raise self.fault(f"has no value for {header}?. Check its display")
        if abs(actual - value) > tolerance + 1e-12 * abs(value):
            raise self.fault(
                f"reads back {actual:.15g} after {setting(header, value)}. Check its options and "
                "limits"
            )
        return actual

    def make(self, command: str, query: str, *, again: bool = True) -> str:
        """Return a setting's read-back. With `again`, it is sent even if it stands."""
        if again:
            self._made.pop(query, None)
        with self.keeping(command, query) as reply:
            return reply

    @contextmanager
    def keeping(self, command: str, query: str, *more: str, checked: bool = True) -> Iterator[str]:
        """Yield a setting's read-back, having sent it unless it reads as this connection left it.

        `more` are the queries that the block will ask. Unless it is `checked`, the error queue is
        not read.
        """
        made = self._made.get(query)
        if made and made.command == command:
            with self.together(query, *more):
                if (reply := self.query(query)) == made.reply:
                    yield reply
                    return
        self.send_unchecked(command)
        with self.together(query, *more, *([ERROR_QUERY] if checked else [])):
            if checked:
                self.check(command)
            reply = self.query(query)
            self._made[query] = _Made(command, reply)
            yield reply

    def assume(
        self, header: str, value: float, *, tolerance: float | None = 0.0, moves: str = ""
    ) -> float:
        """Set a number, unless this connection has. The reading must then be taken `confirming`.

        With no `tolerance` it has no read-back, and the reading itself must show it. `moves` is
        the header of a setting that the instrument couples to this one.
        """
        command, query = setting(header, value), f"{header}?"
        if query not in self._made or self._made[query].command != command:
            self._made.pop(f"{moves}?", None)
            if tolerance is None:
                self.send(command)
                self._made[query] = _Made(command, None)
            else:
                self.make(command, query)
        self._assumed[query] = None
        if tolerance is None:
            return value
        return self.agreed(self._made[query].reply or "", header, value, tolerance)

    @contextmanager
    def confirming(self, *queries: str, after: str, patience: float = 1) -> Iterator[None]:
        """Ask these `together` with the error queue, and with each setting that was assumed.

        One that has moved, as at the front panel, spoils the reading. It is a `LinkError`, so that
        the driver starts again on a connection that assumes nothing.
        """
        made = {q: m for q in self._assumed if (m := self._made.get(q)) and m.reply is not None}
        with self.together(*made, *queries, ERROR_QUERY, patience=patience):
            for query, (command, was) in made.items():
                if (reply := self.query(query)) != was:
                    raise LinkError(self._moved(command, reply))
            yield
            self.check(after)

    def watch(self, *queries: str) -> None:
        """Note how these settings read now, in place of any that were watched before."""
        with self.together(*queries):
            self._watched = {query: self.query(query) for query in queries}

    def changed(self) -> str | None:
        """Read the watched settings again. Return a message if one has moved, as at the panel."""
        with self.together(*self._watched):
            for query, was in self._watched.items():
                if (reply := self.query(query)) != was:
                    return self._moved(query, reply)
        return None

    def check_unchanged(self) -> None:
        """Raise if a watched setting has moved."""
        if change := self.changed():
            raise InstrumentError(change)

    def _moved(self, what: str, reply: str) -> str:
        return (
            f"{self.name} now reads back {reply!r:.40} for {what}. Leave its panel alone, and see "
            "that nothing else controls it."
        )

    def forget(self) -> None:
        """Take no setting as known, as after a preset or a change of mode."""
        self._made.clear()

    def block(self, command: str, *, expected_bytes: int = 0, patience: float = 1) -> bytes:
        """Return the bytes of a definite-length block, whether or not a newline follows it."""
        self.identify()
        patience += expected_bytes / _BYTES_PER_TIMEOUT
        most_bytes = 2 * expected_bytes + 1024 if expected_bytes else _MAX_BLOCK_BYTES
        read = partial(self._block, most_bytes=most_bytes)
        return self._exchange(command, [command.encode("ascii")], read, patience)

    def check(self, after: str) -> None:
        """Empty the error queue, and raise if it held anything."""
        errors = []
        for _ in range(_MAX_ERRORS if self._dialect.error_queue else 0):
            reply = self.query(ERROR_QUERY)
            if not (code := re.match(r"([-+]?\d+)\s*(,|$)", reply)):
                raise self._broken(ERROR_QUERY, f"it answered {reply!r:.60}")
            if not int(code[1]):
                break
            if int(code[1]) > 0 and self._dialect.queues_events:
                self._note_event(int(code[1]), reply, after)
            else:
                errors.append(reply)
        if errors:
            self.forget()
            raise RefusedError(
                f"{self.name} refused {after:.80}: {'; '.join(errors[:3])!r:.200}. Check that it "
                "has the option and the range for this."
            )

    def _note_event(self, code: int, reply: str, after: str) -> None:
        if code >= _CLEARED or re.search(r"(?i)over ?(load|range)", reply):
            return  # an overload is read from the status register, with each capture
        if re.search(r"(?i)unlock|fail", reply):
            raise InstrumentError(
                f"{self.name} reports {reply!r:.120} after {after:.80}, so its readings cannot be "
                "trusted. Check its display."
            )
        if reply not in self._events_told:
            self._events_told.add(reply)
            logging.getLogger(__name__).warning("%s reports %.120r.", self.name, reply)

    def _complete(self, command: str, data: bytes | None, patience: float) -> None:
        """Send a command and *OPC?. A block ends its message, as in the makers' own libraries."""
        self._ahead = {}
        message, separator = command.encode("ascii"), self._dialect.separator
        if data is not None:
            message += b"#%d%d" % (len(str(len(data))), len(data)) + data
            command, separator = command + summary(data), "\n"
        lines = [message, b"*OPC?"] if separator == "\n" else [message + b";*OPC?"]
        shown = f"{command}{separator}*OPC?"
        if self._dialect.pause_s or not self._dialect.opc:
            self._write(command, message)
            settle(self._dialect.pause_s)
            if not self._dialect.opc:
                return
            shown, lines = "*OPC?", [b"*OPC?"]
        if (reply := self._exchange(shown, lines, self._line, patience)) not in ("1", "+1"):
            raise self._broken(shown, f"it answered {reply!r:.60}")


# By address, the connection that last set an analyzer's mode. One analyzer may serve as both the
# IQ receiver and the swept analyzer, and each must then set it up again after the other.
mode_set_by: WeakValueDictionary[str, Scpi] = WeakValueDictionary()


class VisaDriver(Linked[Scpi]):
    """The base of a SCPI driver. `models` is a regular expression for the model in *IDN?."""

    settings_model: ClassVar[type[DriverSettings]] = VisaSettings
    models: ClassVar[str] = ""
    _dialect = Dialect()

    def open(self) -> None:
        """Connect, and check the instrument's identity."""
        with self.connection() as link:
            self.identity |= link.identify()

    def _new_link(self) -> Scpi:
        return Scpi(self.settings, self.models, self._dialect)
