"""Mismatch between the ports along a line.

Two ports that face each other change the power by 20 log10 |1 - G1 G2|, or at most about
8.686 |G1| |G2| dB, where |G| = (VSWR - 1) / (VSWR + 1). The phase is unknown, so the error is
U-shaped. Ports further apart do the same through whatever lies between them, there and back.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from .terms import Error, Term, Terms

_DB_PER_NEPER = 20 / math.log(10)
_NEGLIGIBLE_DB = 0.002  # as between the ports on each side of a 20 dB pad


@dataclass(frozen=True)
class Match:
    """One port's VSWR, and the rig's key for it."""

    vswr: float | None = None
    key: str = ""

    @property
    def reflection(self) -> float | None:
        return None if self.vswr is None else (self.vswr - 1) / (self.vswr + 1)


@dataclass(frozen=True)
class Part:
    """An instrument, a stage or the amplifier. `passed` is |S21 S12|: 0 for one that isolates."""

    name: str
    input: Match = Match()
    output: Match = Match()
    passed: float = 0.0


def mismatch(terms: Terms, line: Sequence[Part], frequency_hz: float | None) -> Error:
    """Return how much more power reaches the end of a line than if every port were matched."""
    total: Error = 0.0
    for index, first in enumerate(line):
        passed = 1.0
        for distance, second in enumerate(line[index + 1 :]):
            term = _between(first, second, passed)
            if not distance or (term.size or 0) > _NEGLIGIBLE_DB:
                total = total + terms.error(term, frequency_hz)
            passed *= second.passed
    return total


def _between(first: Part, second: Part, passed: float) -> Term:
    name, ports = f"Mismatch: {first.name} to {second.name}", (first.output, second.input)
    one, other = (port.reflection for port in ports)
    if one == 0 or other == 0:  # whatever the other port may be
        return Term(name, 0.0, "U-shaped")
    if one is None or other is None:
        return Term(name, None, "U-shaped", tuple(port.key for port in ports if port.vswr is None))
    return Term(name, _DB_PER_NEPER * one * other * passed, "U-shaped")
