"""What is sent: seeded random labels, or a PRBS."""

import re

import numpy as np

from ..arrays import Bits, Ints
from ..constellations import Constellation
from ..errors import InputError

# Bit n is the XOR of the bits this far back. 9, 11, 15, 20, 23, 29 and 31 are those of ITU-T O.150.
PRBS_TAPS: dict[int, tuple[int, ...]] = {
    7: (7, 6),
    9: (9, 5),
    10: (10, 7),
    11: (11, 9),
    12: (12, 6, 4, 1),
    13: (13, 12, 2, 1),
    14: (14, 5, 3, 1),
    15: (15, 14),
    16: (16, 14, 13, 11),
    17: (17, 14),
    18: (18, 11),
    19: (19, 6, 2, 1),
    20: (20, 3),
    21: (21, 19),
    22: (22, 21),
    23: (23, 18),
    24: (24, 23, 22, 17),
    25: (25, 22),
    26: (26, 6, 2, 1),
    27: (27, 5, 2, 1),
    28: (28, 25),
    29: (29, 27),
    30: (30, 6, 4, 1),
    31: (31, 28),
}
_MIXED_STATE = np.unpackbits(np.frombuffer(bytes.fromhex("9e3779b9"), np.uint8))


def prbs_degree(name: str) -> int | None:
    """Return 15 for "prbs15" or "PN15", and None for a word that names no PRBS."""
    match = re.fullmatch(r"(?:prbs|pn)[-_ ]?(\d{1,6})", name.strip().lower())
    if match and int(match[1]) not in PRBS_TAPS:
        raise InputError(f"There is no {name!r}. Choose prbs7, or one of prbs9 to prbs31.")
    return int(match[1]) if match else None


def prbs(degree: int, count: int, *, start: Bits | None = None) -> Bits:
    """Return `count` bits of a PRBS, not inverted. The first `degree` are `start`, or all ones."""
    if degree not in PRBS_TAPS:
        raise InputError(f"There is no PRBS of degree {degree}. Choose 7, or 9 to 31.")
    return recur(PRBS_TAPS[degree], np.ones(degree, np.uint8) if start is None else start, count)


def recur(delays: tuple[int, ...], start: Bits, count: int) -> Bits:
    """Continue `start` to `count` bits, each the XOR of those `delays` back (longest first)."""
    taps, done = np.array(delays), delays[0]
    bits = np.zeros(max(count, done), np.uint8)
    bits[:done] = start
    while done < count:
        # Squaring the polynomial doubles every tap, so ever longer runs can be filled at once.
        if done >= 2 * taps[0]:
            taps = 2 * taps
        run = min(int(taps[-1]), count - done)
        for tap in taps:
            bits[done : done + run] ^= bits[done - tap : done - tap + run]
        done += run
    return bits[:count]


def make_labels(
    constellation: Constellation, count: int, *, rng: np.random.Generator, data: str = "random"
) -> Ints:
    """Return `count` labels: "random" ones by the points' probabilities, or a PRBS ("prbs15")."""
    if data.strip().lower() == "random":
        return rng.choice(constellation.order, count, p=constellation.probabilities)
    degree = prbs_degree(data)
    if degree is None:
        raise InputError(f"There is no data source {data!r}. Give 'random', or prbs9 to prbs31.")
    if constellation.probabilities is not None:
        raise InputError("A PRBS sends every point equally often. Use random data with priors.")
    # From all ones, a long PRBS is mostly zeros for thousands of bits: a poor test signal.
    start = _MIXED_STATE[:degree] if degree > 20 else None
    return constellation.labels_from_bits(prbs(degree, count * constellation.bits, start=start))
