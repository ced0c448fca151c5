"""Block predistortion: the symbols of least mean squared error through a twin, by L-BFGS."""

import hashlib
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ..arrays import IQ, Ints, mean_power
from ..constellations import Constellation
from ..numerics.optimizers import minimise
from ..twin.plain import from_pairs, to_pairs, undamaged
from .link_gradient import BlockLink, Link
from .static import MadeFor, read_constellation

STEPS = 100
# Tuned on the DVB transponder: windows cost under 0.01 dB against one solution of the whole.
_WINDOW, _OVERLAP, _WINDOW_STEPS = 16384, 256, 50


def solve_block(chain: BlockLink, wanted: IQ, start: IQ, *, steps: int = STEPS) -> IQ:
    """Return the symbols to send, at unit mean energy, so that `wanted` arrives."""

    def cost(sent: IQ) -> tuple[float, IQ]:
        found = chain.slopes(sent, wanted)
        return found.loss, found.sent

    sent = minimise(cost, start, steps=steps, first=0.03 * math.sqrt(start.size))
    return sent / math.sqrt(mean_power(sent))


def solve_stream(link: Link, wanted: Callable[[int, int], IQ], length: int) -> Iterator[IQ]:
    """Yield the symbols to send for a loop of any length, by a receding horizon.

    `wanted` gives a count of symbols from any start, round the loop. Each window begins with
    symbols that are sent already and stay fixed, and its end is solved again by the next. The last
    ends on the loop's first symbols, so that there is no seam.
    """
    steps = 3 * _WINDOW_STEPS if link.splatter else _WINDOW_STEPS  # that cost is stiffer
    if length <= _WINDOW:
        whole = wanted(0, length).astype(np.complex128)
        yield solve_block(BlockLink(link, length), whole, whole, steps=steps)
        return
    chain, done = BlockLink(link, _WINDOW), 0
    before: IQ = np.zeros(0, np.complex128)
    opening = before
    while done < length:
        left = length - done
        last = done > 0 and left <= _WINDOW - 2 * _OVERLAP
        target = wanted(done - _OVERLAP, _WINDOW).astype(np.complex128)
        start, free = target.copy(), np.ones(_WINDOW, bool)
        start[: before.size], free[: before.size] = before, False
        if last:
            ahead = slice(_OVERLAP + left, _WINDOW)
            start[ahead], free[ahead] = opening[: _WINDOW - ahead.start], False
        sent = _solve_around(chain, target, start, free, steps)[_OVERLAP:]
        if not done:
            opening = sent
        sent = sent[: min(left, _WINDOW - 2 * _OVERLAP)]
        yield sent
        before, done = sent[-_OVERLAP:], done + sent.size


def _solve_around(
    chain: BlockLink, wanted: IQ, start: IQ, free: NDArray[np.bool_], steps: int
) -> IQ:
    """Move the `free` symbols alone. They keep their energy, and so the scale of the others."""
    size, sent = float(np.linalg.norm(start[free])), start.copy()

    def cost(x: IQ) -> tuple[float, IQ]:
        scale = size / np.linalg.norm(x)
        sent[free] = x * scale
        found = chain.slopes(sent, wanted)
        slope = found.sent[free] * scale
        return found.loss, slope - x * (np.vdot(x, slope).real / np.vdot(x, x).real)

    x = minimise(cost, start[free], steps=steps, first=0.03 * size)
    sent[free] = x * (size / np.linalg.norm(x))
    return sent


def labels_digest(labels: Ints) -> str:
    """Return what tells one block of data from another."""
    return hashlib.sha256(np.asarray(labels, "<i8").tobytes()).hexdigest()


def solved_to_dict(solved: tuple[str, IQ] | None) -> dict[str, Any] | None:
    """Return a block's digest and its symbols as plain values."""
    return solved and {"labels": solved[0], "symbols": to_pairs(solved[1])}


def solved_from_dict(plain: Mapping[str, Any] | None) -> tuple[str, IQ] | None:
    """Undo `solved_to_dict`."""
    return (str(plain["labels"]), from_pairs(plain["symbols"])) if plain else None


@dataclass(frozen=True, eq=False)
class BlockPredistorter(MadeFor):
    """Solves each block afresh through `link`, whose twin holds for `symbol_rate_hz`.

    `solved` is the digest of one block's labels and its symbols, as refined from captures.
    """

    method: ClassVar[str] = "block"
    constellation: Constellation
    link: Link
    symbol_rate_hz: float
    input_dbm: float
    solved: tuple[str, IQ] | None = None

    def __call__(self, labels: Ints, /) -> IQ:
        """Return the symbols to send for one loop of these labels."""
        if self.solved and self.solved[0] == labels_digest(labels):
            return self.solved[1]
        wanted = self.constellation.points[labels]
        return solve_block(BlockLink(self.link, labels.size), wanted, wanted)

    def remembering(self, labels: Ints, sent: IQ) -> "BlockPredistorter":
        """Return the predistorter that sends exactly this for these labels."""
        return replace(self, solved=(labels_digest(labels), sent))

    def to_dict(self) -> dict[str, Any]:
        """Return the predistorter as plain values, with every digit."""
        return {
            "method": self.method,
            "constellation": self.constellation.to_dict(),
            "symbol_rate_hz": self.symbol_rate_hz,
            "input_dbm": self.input_dbm,
            "link": self.link.to_dict(),
            "solved": solved_to_dict(self.solved),
        }

    @classmethod
    def from_dict(cls, plain: Mapping[str, Any]) -> "BlockPredistorter":
        """Undo `to_dict`."""
        with undamaged("Train it again."):
            return cls(
                read_constellation(plain["constellation"]),
                Link.from_dict(plain["link"]),
                float(plain["symbol_rate_hz"]),
                float(plain["input_dbm"]),
                solved_from_dict(plain["solved"]),
            )
