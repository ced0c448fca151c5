"""How SCPI messages are spelt, and how an instrument departs from that."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Dialect:
    """How a family of instruments departs from plain SCPI.

    `separator` stands between a command and its *OPC?. `unsupported` gives the reason for each
    pattern of models that cannot work. With `queues_events`, a positive code in the error queue
    is a change of status, and no refusal. Without `opc` or an `error_queue`, only a read-back
    shows that a command was taken. Nothing is sent for `pause_s` after a command. One that
    `joins` answers several queries in one message, with semicolons between the answers.
    """

    separator: str = ";"
    unsupported: Mapping[str, str] = field(default_factory=dict)
    queues_events: bool = False
    opc: bool = True
    error_queue: bool = True
    pause_s: float = 0.0
    joins: bool = False


def setting(header: str, value: float) -> str:
    """Return the command that sets a number, with every digit, or a switch.

    >>> setting(":FREQ", 2400000123.0), setting(":OUTP", False)
    (':FREQ 2400000123', ':OUTP OFF')
    """
    text = ("OFF", "ON")[value] if isinstance(value, bool) else f"{value:.15g}"
    return f"{header} {text}"


def joined(first: str, *others: str) -> str:
    """Return one message. A colon takes each later header back to the root of the command tree.

    >>> joined("MEAS:VOLT?", "MEAS:CURR?", ":OUTP?", "*OPC?")
    'MEAS:VOLT?;:MEAS:CURR?;:OUTP?;*OPC?'
    """
    return ";".join([first, *(one if one[0] in ":*" else f":{one}" for one in others)])
