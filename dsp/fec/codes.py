"""The standard's BCH and LDPC pairs, by frame size and rate."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from importlib import resources
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..arrays import Bits, Ints, Reals
from ..errors import InputError
from .bch import Bch
from .ldpc import Ldpc

FRAME_BITS = {"normal": 64800, "short": 16200}


class Decoded(NamedTuple):
    """Frames of data, whether the decoder vouches for each, and the inner decoder's output."""

    bits: Bits
    good: NDArray[np.bool_]
    iterations: Ints
    llrs: Reals


@dataclass(frozen=True, eq=False)
class Code:
    """BCH inside LDPC. `rate` is the standard's label: the short "1/2" is really 4/9."""

    frame: str
    rate: str
    bch: Bch
    ldpc: Ldpc

    @property
    def n(self) -> int:
        """Coded bits in a frame."""
        return self.ldpc.n

    @property
    def k(self) -> int:
        """Data bits in a frame."""
        return self.bch.k

    def encode(self, bits: ArrayLike) -> Bits:
        """Turn frames of `k` bits into frames of `n`."""
        return self.ldpc.encode(self.bch.encode(bits))

    def decode(self, llrs: ArrayLike, *, iterations: int = 50) -> Decoded:
        """Turn frames of `n` LLRs into frames of `k` bits."""
        beliefs = self.ldpc.decode(llrs, iterations=iterations)
        inner = beliefs.llrs[:, : self.ldpc.k]
        bits, corrected = self.bch.decode(inner < 0)
        # Erased bits read as zeros, and all zeros is a codeword.
        not_erased = np.array([np.count_nonzero(row) for row in inner != 0], int) >= self.k
        return Decoded(bits, (corrected >= 0) & not_erased, beliefs.iterations, beliefs.llrs)

    def __reduce__(self) -> tuple[Any, ...]:
        return dvb_code, (self.rate, self.frame)

    def __repr__(self) -> str:
        return f"dvb_code({self.rate!r}, {self.frame!r})"


def table_lines(package: str, name: str) -> list[str]:
    """Return the lines of one of a package's tables, without its comments."""
    lines = resources.files(package).joinpath(name).read_text("utf-8").splitlines()
    return [line for line in lines if not line.startswith("#")]


@cache
def _table() -> dict[tuple[str, str], tuple[int, str]]:
    table = {}
    for line in table_lines(__package__, "codes.txt"):
        head, rows = line.split(":")
        frame, rate, t = head.split()
        table[frame, rate] = int(t), rows
    return table


def code_rates(frame: str = "normal") -> list[str]:
    """Return the label of each code of this frame size, DVB-S2's first."""
    if frame not in FRAME_BITS:
        raise InputError(f"There is no frame size {frame!r:.40}. Choose normal or short.")
    return [rate for size, rate in _table() if size == frame]


def rate_value(rate: str | float) -> float:
    """Return the number that a rate such as "4/5" or 0.8 stands for."""
    try:
        return float(Fraction(rate.replace(" ", "")) if isinstance(rate, str) else rate)
    except (ValueError, ArithmeticError):
        raise InputError(f'{rate!r:.40} is no code rate. Write it like "4/5".') from None


def same_rate(a: str | float, b: str | float) -> bool:
    """Return whether two rates agree, as 0.667 does with "2/3"."""
    return abs(rate_value(a) - rate_value(b)) < 5e-4


def dvb_code(rate: str | float, frame: str = "normal") -> Code:
    """Return the code of this label, or else the first of this value.

    >>> dvb_code(0.75), dvb_code("135/180").k
    (dvb_code('3/4', 'normal'), 48408)
    """
    frame = frame.strip().lower()
    rates = code_rates(frame)
    found = [r for r in rates if r == str(rate).replace(" ", "")]
    found += [r for r in rates if same_rate(r, rate)]
    if not found:
        raise InputError(
            f"DVB has no {frame}-frame code of rate {rate!s:.40}. Choose one of: "
            f"{', '.join(sorted(rates, key=rate_value))}."
        )
    return _build(frame, found[0])


@cache
def _build(frame: str, rate: str) -> Code:
    t, rows = _table()[frame, rate]
    ldpc = Ldpc(FRAME_BITS[frame], [[int(x) for x in row.split()] for row in rows.split(",")])
    return Code(frame, rate, Bch(ldpc.k, t, 16 if frame == "normal" else 14), ldpc)
