"""DVB's outer BCH codes (EN 302 307-1, 5.3.1): parity = x^(n - k) m(x) mod g(x)."""

from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..arrays import Bits, Ints
from ..numerics.kernels import kernel
from .ldpc import checked_bits

# The first polynomial of tables 6a and 6b in EN 302 307-1, by degree. The others follow from it.
_PRIMITIVE = {16: 0x1002D, 14: 0x402B}
_REGISTER = 192  # bits: the longest parity


class _Field:
    """GF(2^degree), by tables of powers and logarithms."""

    def __init__(self, degree: int) -> None:
        self.order = (1 << degree) - 1
        self.table = _powers(degree, _PRIMITIVE[degree])
        self.powers: list[int] = self.table.tolist()
        self.logs: list[int] = [0, *np.argsort(self.table, kind="stable").tolist()]

    def times(self, a: int, b: int, over: int = 1) -> int:
        """Return a b / over."""
        exponent = self.logs[a] + self.logs[b] - self.logs[over]
        return self.powers[exponent % self.order] if a and b else 0


_field = cache(_Field)


@kernel
def _powers(degree: int, primitive: int) -> NDArray[np.uint16]:
    powers, value = np.empty((1 << degree) - 1, np.uint16), 1
    for exponent in range(powers.size):
        powers[exponent] = value
        value = value << 1 ^ (primitive if value >> (degree - 1) else 0)
    return powers


@cache
def generator(degree: int, t: int) -> int:
    """Return the least polynomial with the roots a^1 to a^2t; bit i is the factor of x^i."""
    field = _field(degree)
    roots = {(odd << k) % field.order for odd in range(1, 2 * t, 2) for k in range(degree)}
    factors = [1]
    for root in roots:
        scaled = [field.times(factor, field.powers[root]) for factor in factors]
        factors = [a ^ b for a, b in zip([0, *factors], [*scaled, 0], strict=True)]
    return sum(factor << power for power, factor in enumerate(factors))


class Bch:
    """A shortened code of `n` bits over GF(2^degree), which corrects `t` errors."""

    def __init__(self, n: int, t: int, degree: int) -> None:
        self.n, self.k, self.t, self._degree = n, n - t * degree, t, degree

    def encode(self, bits: ArrayLike) -> Bits:
        """Append the parity to each frame of `k` bits."""
        frames = checked_bits(bits, self.k)
        return np.hstack([frames, self._parity(frames)])

    def decode(self, bits: ArrayLike) -> tuple[Bits, Ints]:
        """Return each frame's `k` bits and the errors corrected: -1 if there were too many."""
        frames = checked_bits(bits, self.n)
        data = frames[:, : self.k].copy()
        remainders = self._parity(data) ^ frames[:, self.k :]
        corrected = np.zeros(len(frames), int)
        for index in np.flatnonzero(remainders.any(axis=1)):
            wrong = self._locate(remainders[index])
            corrected[index] = wrong.size or -1
            data[index, wrong[wrong < self.k]] ^= 1
        return data, corrected

    def _parity(self, frames: Bits) -> Bits:
        words = _divide(np.packbits(frames, axis=1), self._byte_table)
        return np.unpackbits(words.astype(">u8").view(np.uint8), axis=1)[:, : self.n - self.k]

    @cached_property
    def _byte_table(self) -> NDArray[np.uint64]:
        """The remainder that each byte leaves, at the top of three words."""
        divisor = generator(self._degree, self.t) << (_REGISTER - (self.n - self.k))
        table = b""
        for byte in range(256):
            register = byte << (_REGISTER - 8)
            for _ in range(8):
                register = register << 1 ^ (divisor if register >> (_REGISTER - 1) else 0)
            table += register.to_bytes(_REGISTER // 8)
        return np.frombuffer(table, ">u8").astype(np.uint64).reshape(256, 3)

    def _locate(self, remainder: Bits) -> Ints:
        """Return the wrong bits by Berlekamp-Massey and Chien's search; none if that fails."""
        field = _field(self._degree)
        exponents = np.outer(np.arange(1, 2 * self.t + 1), np.flatnonzero(remainder[::-1]))
        syndromes = np.bitwise_xor.reduce(field.table[exponents % field.order], axis=1).tolist()
        locator, earlier = [1] + [0] * 2 * self.t, [1] + [0] * 2 * self.t
        errors, earlier_miss = 0, 1
        for step in range(2 * self.t):
            earlier, miss = [0, *earlier[:-1]], 0
            for i in range(errors + 1):
                miss ^= field.times(locator[i], syndromes[step - i])
            if miss:
                pairs = zip(locator, earlier, strict=True)
                better = [a ^ field.times(b, miss, earlier_miss) for a, b in pairs]
                if 2 * errors <= step:
                    errors, earlier, earlier_miss = step + 1 - errors, locator, miss
                locator = better
        # The error at x^p makes a^-p a root. Term i steps back through the table i at a time.
        values = np.ones(self.n, np.uint16)
        for i in range(1, min(errors, self.t) + 1):
            if locator[i]:
                start = (field.logs[locator[i]] - i * (self.n - 1)) % field.order
                values ^= _repeated(self._degree)[start::i][: self.n]
        wrong = np.flatnonzero(values == 0)
        return wrong if wrong.size == errors <= self.t else wrong[:0]


@cache
def _repeated(degree: int) -> NDArray[np.uint16]:
    return np.tile(_field(degree).table, 13)


@kernel
def _divide(frames: Bits, table: NDArray[np.uint64]) -> NDArray[Any]:
    out = np.empty((frames.shape[0], 3), np.uint64)
    up, down = np.uint64(8), np.uint64(56)
    for index in range(frames.shape[0]):
        high = middle = low = np.uint64(0)
        for byte in frames[index]:
            row = high >> down ^ np.uint64(byte)
            high = (high << up | middle >> down) ^ table[row, 0]
            middle = (middle << up | low >> down) ^ table[row, 1]
            low = low << up ^ table[row, 2]
        out[index, 0], out[index, 1], out[index, 2] = high, middle, low
    return out
