"""Faults on demand, counted in exchanges across a whole rack."""

import re
from dataclasses import dataclass

from ...dsp.errors import InputError, suggest
from .signal_path import SignalPath

KINDS = {
    "stall": "the command is carried out, and that connection never answers again",
    "late": "the command is carried out, and its reply comes late",
    "disconnect": "the connection is reset before the command is carried out",
    "hangup": "the command is carried out, and the connection closes without a reply",
    "refuse": "the command is not carried out, and gives an error",
    "ignore": "a setting is acknowledged, but not made",
    "dead": "the instrument resets every connection from then on",
    "short-block": "the next block of samples stops half-way",
    "trickle": "the next block of samples comes a little at a time",
    "no-newline": "the next SCPI block of samples has no final newline",
    "overload": "the receiver and the sensor are overdriven from then on",
    "over-current": "the amplifier shorts its supply from then on",
}
_OF_BLOCKS = ("short-block", "trickle", "no-newline")


@dataclass(frozen=True)
class Mishap:
    """What befalls a message: every command in it, or only the one that `part` counts from 1."""

    kind: str = ""
    part: int | None = None

    def of(self, part: int) -> str:
        """Return the kind of fault that one command of the message meets, or "" for none."""
        return self.kind if self.part in (None, part) else ""


@dataclass
class Fault:
    """One kind of fault, and the exchanges that it waits for."""

    kind: str
    at: int
    role: str | None
    match: str
    times: float
    delay_s: float
    part: int | None = None

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise InputError(
                f"There is no fault {self.kind!r:.40}.{suggest(self.kind, KINDS)} "
                f"Choose from: {', '.join(KINDS)}."
            )


class Faults:
    """Logs every exchange, and says which of them must fail."""

    def __init__(self, table: SignalPath) -> None:
        self.log: list[tuple[str, str]] = []
        self.waiting: list[Fault] = []
        self.fired = 0
        self.dead: set[str] = set()
        self._table = table

    def strike(self, role: str, command: str, *, gives_block: bool) -> Fault | None:
        """Count one exchange, and return the fault that the server must act out, if any."""
        self.log.append((role, command))
        for fault in self.waiting:
            due = fault.times > 0 and len(self.log) >= fault.at and fault.role in (None, role)
            fits = gives_block or fault.kind not in _OF_BLOCKS
            if due and fits and re.search(fault.match, command, re.IGNORECASE):
                fault.times -= 1
                self.fired += 1
                self._table.overloaded |= fault.kind == "overload"
                self._table.shorted |= fault.kind == "over-current"
                if fault.kind == "dead":
                    self.dead.add(role)
                return fault
        return None

    def heal(self) -> None:
        """Withdraw every fault."""
        self.waiting.clear()
        self.dead.clear()
        self._table.overloaded = self._table.shorted = self._table.gate_shorted = False
