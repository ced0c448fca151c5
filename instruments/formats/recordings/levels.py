"""A recording's level, and whether its converter clipped."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....dsp.arrays import IQ, Reals, pieces, power
from .recording import Recording

_LEVELS, _RUN = 16, 4096
_RAIL = 0.99  # of full scale: 8 bits reach 127/128
_LAGS = (1, 2, 3, 5, 11, 23, 53, 127, 307, 701, 1709, 4001)  # one is a fair part of any period


@dataclass(frozen=True)
class SampleLevels:
    """One channel's RMS, largest magnitude and mean, and its count of clipped I and Q values."""

    rms: float
    peak: float
    mean: complex
    clipped_values: int


class _Tail:
    """The highest few distinct values of a stream, and how often each came."""

    def __init__(self) -> None:
        self.values: NDArray[Any] = np.zeros(0)
        self.counts: NDArray[Any] = np.zeros(0)

    def add(self, x: Reals) -> None:
        if self.values.size == _LEVELS:
            x = x[x >= self.values[0]]
        if not x.size:
            return
        values, counts = (part[-_LEVELS:] for part in np.unique(x, return_counts=True))
        merged, where = np.unique(np.concatenate([self.values, values]), return_inverse=True)
        totals = np.bincount(where, np.concatenate([self.counts, counts]))
        self.values, self.counts = merged[-_LEVELS:], totals[-_LEVELS:]

    def clipped(self, largest: float, rail: float) -> int:
        """Return how many values are piled up at the top, or 0 if there is no pile."""
        top, count = self.values[-1], int(self.counts[-1])
        if top < largest / 2:
            return 0
        if self.values.size < _LEVELS:  # unshaped symbols, unless they sit on the rails
            return count if top >= rail and count >= 3 else 0
        # A sine's top code is up to 2.4 times as full as the next, and a loop repeats them all.
        piled = count >= (3 if top >= rail else 5) and count >= 3 * self.counts[:-1].max()
        return count if piled else 0


def measure_levels(recording: Recording) -> list[SampleLevels]:
    """Read every channel through, which also finds any sample that is not finite."""
    return [_measure(recording.channel(k)) for k in range(recording.channels)]


def _measure(channel: Recording) -> SampleLevels:
    energy, peak, total = 0.0, 0.0, 0j
    for (piece,) in pieces(channel, 1 << 16):
        z = piece.astype(np.complex128)
        squares = power(z)
        energy, peak = energy + float(squares.sum()), max(peak, float(squares.max()))
        total += complex(z.sum())
    count = channel.length
    return SampleLevels(
        math.sqrt(energy / count), math.sqrt(peak), total / count, count_clipped(channel)
    )


def count_clipped(recording: Recording) -> int:
    """Return how many I and Q values are piled up at their extreme.

    That shows for a 12-bit converter in a 16-bit file, and after scaling to floats, but not after
    filtering.
    """
    if recording.channels > 1:
        return sum(count_clipped(recording.channel(k)) for k in range(recording.channels))
    tails = [_Tail() for _ in range(4)]
    for (piece,) in pieces(recording):
        if all(tail.values.size == _LEVELS for tail in tails):
            floor = float(min(tail.values[0] for tail in tails))
            piece = _reaching(piece, floor)
        if piece.size:
            parts = piece.real, -piece.real, piece.imag, -piece.imag
            for tail, x in zip(tails, parts, strict=True):
                tail.add(x)
    largest = max(float(tail.values[-1]) for tail in tails)
    rail = _RAIL if recording.unit == "FS" else math.inf
    count = sum(tail.clipped(largest, rail) for tail in tails)
    tops = [float(tail.values[-1]) for tail in tails]
    is_complex = min(max(tops[:2]), max(tops[2:])) > largest / 4
    if count and is_complex and _peak(recording) < largest / _RAIL:
        return 0  # I and Q are clipped apart, so a clipped signal fills the corners of a square
    return 0 if count and _is_pure_tone(recording, largest) else count


def _reaching(samples: IQ, floor: float) -> IQ:
    """Return the samples whose I or Q is at least that large. They are few, so skip whole runs."""
    whole = samples.size - samples.size % _RUN
    runs = samples[:whole].reshape(-1, _RUN)
    values = runs.view(samples.real.dtype)
    tall = np.maximum(values.max(axis=1), -values.min(axis=1)) >= floor
    some = np.concatenate([runs[tall].ravel(), samples[whole:]])
    reaching: IQ = some[np.maximum(np.abs(some.real), np.abs(some.imag)) >= floor]
    return reaching


def _peak(recording: Recording) -> float:
    return max(float(np.abs(piece).max()) for piece in pieces(recording, 1 << 17))


def _is_pure_tone(recording: Recording, largest: float) -> bool:
    """Tell whether I and Q are each one sinusoid, whose crests repeat without any clipping.

    At every lag k, x[n + k] + x[n - k] = 2 cos(k w) x[n] + a constant, to within the rounding.
    """
    tested = False
    for (piece,) in pieces(recording, 1 << 16):
        if recording.unit == "FS" and np.abs(piece).max() > 1 / _RAIL:
            return False  # I and Q are on their rails together
        for x in piece.real.astype(float), piece.imag.astype(float):
            step = np.diff(np.unique(x)).min(initial=largest / 100)
            for lag in (lag for lag in _LAGS if 4 * lag < x.size):
                middle, around = x[lag:-lag], x[2 * lag :] + x[: -2 * lag]
                middle, around = middle - middle.mean(), around - around.mean()
                left = around - middle * (middle @ around) / (middle @ middle or 1)
                if np.abs(left).max() > max(4 * step, 1e-4 * largest):
                    return False
                tested = True
    return tested


def clipping_warning(recording: Recording, count: int) -> str | None:
    """Return a warning if the capture is clipped, or its recorder said so; otherwise None."""
    if count:
        cause = f"{count:,} I or Q values sit at their limit"
    elif recording.clipped:
        cause = "its recorder flagged an overload"
    else:
        return None
    return (
        f"{recording.path} is clipped: {cause}. EVM, ACPR and PAPR include that distortion. "
        "Lower the receiver's gain and capture again."
    )
