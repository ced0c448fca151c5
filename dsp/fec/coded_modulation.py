"""Bit-interleaved coded modulation, through DVB's column interleaver (EN 302 307-1, 5.3.3)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..arrays import Ints, Reals
from ..constellations import Constellation
from ..errors import InputError
from .codes import Code, Decoded
from .ldpc import checked_bits


@dataclass(frozen=True, eq=False)
class CodedModulation:
    """A code, a constellation, and the interleaver between them.

    The codeword is cut into one column for each bit of the label, after zeros have filled it up to
    whole symbols. Bit j of a label (0 is the most significant) comes from column `bit_order[j]`.
    With no `bit_order` a label takes consecutive bits, as DVB's QPSK does.
    """

    code: Code
    constellation: Constellation
    bit_order: Sequence[int] | None = None

    def __post_init__(self) -> None:
        bits, name = self.constellation.bits, self.constellation.name
        if np.ptp(self.constellation.priors) > 1e-9:
            raise InputError(
                f"The points of {name} are not equally likely, but coded bits are. Take the "
                "probabilities out of the file, or measure it without a code."
            )
        if self.bit_order is not None and sorted(self.bit_order) != list(range(bits)):
            raise InputError(
                f"The bit order {list(self.bit_order)} does not suit {name}. Give each of 0 to "
                f"{bits - 1} once."
            )

    @property
    def symbols(self) -> int:
        """Symbols in a frame."""
        return -(-self.code.n // self.constellation.bits)

    def encode(self, bits: ArrayLike) -> Ints:
        """Turn frames of `code.k` data bits into frames of labels."""
        return self.interleave(self.code.encode(bits))

    def decode(self, llrs: ArrayLike, *, iterations: int = 50) -> Decoded:
        """Decode whole frames of LLRs, given as symbols by bits."""
        return self.code.decode(self.deinterleave(llrs), iterations=iterations)

    def interleave(self, codewords: ArrayLike) -> Ints:
        """Turn frames of coded bits into frames of labels."""
        bits = self.by_symbol(checked_bits(codewords, self.code.n), 0)
        labels = np.zeros(bits.shape[:2], np.min_scalar_type(self.constellation.order - 1))
        for bit in range(self.constellation.bits):
            labels += labels
            labels |= bits[..., bit]
        return labels.astype(np.int64)

    def by_symbol(self, frames: NDArray[Any], filler: float) -> NDArray[Any]:
        """Arrange a value for each coded bit as frames by symbols by bits."""
        bits, count = self.constellation.bits, len(frames)
        spare = self.symbols * bits - self.code.n
        filled = np.pad(frames, [(0, 0), (0, spare)], constant_values=filler) if spare else frames
        if self.bit_order is None:
            return filled.reshape(count, self.symbols, bits)
        return filled.reshape(count, bits, self.symbols)[:, list(self.bit_order)].swapaxes(1, 2)

    def deinterleave(self, values: ArrayLike) -> Reals:
        """Arrange a value for each bit of each symbol as frames by coded bits."""
        bits, given = self.constellation.bits, np.asarray(values)
        if given.ndim < 2 or given.shape[-1] != bits or given.size % (self.symbols * bits):
            raise InputError(
                f"Got LLRs of shape {given.shape}. Give whole frames of {self.symbols:,} symbols "
                f"by {bits} bits."
            )
        frames = given.reshape(-1, self.symbols, bits)
        if self.bit_order is not None:
            frames = frames.swapaxes(1, 2)[:, np.argsort(self.bit_order)]
        elif not frames.flags.c_contiguous:  # numpy's own copy is slow along so short an axis
            frames = np.stack([frames[..., bit] for bit in range(bits)], axis=-1)
        return frames.reshape(-1, self.symbols * bits)[:, : self.code.n]
