"""From the capture to filtered baseband, at any instants that are asked for."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.fft

from ..arrays import IQ, Reals, Samples
from ..kernels import kernel
from ..transmit.shaping import srrc_response
from .baseline import Baseline
from .smoothing import cis

_TAPS, _PHASES = 12, 4096  # interpolates a signal that fills half its band to better than -80 dB


@dataclass(frozen=True, eq=False)
class Feed:
    """A capture at a workable scale, without its DC, and zero past both ends."""

    samples: Samples
    scale: float
    real: bool
    baseline: Baseline | None = None

    def read(self, start: int, count: int) -> IQ:
        """Return a fresh array of channels by samples."""
        out = np.zeros((self.samples.channels, count), np.complex64)
        first, last = max(start, 0), min(start + count, self.samples.length)
        if first < last:
            inside = out[:, first - start : last - start]
            np.multiply(self.samples.read(first, last - first), self.scale, out=inside)
            if self.baseline is not None:
                self.baseline.remove(inside, first)
        return out


@dataclass(frozen=True)
class Tuning:
    """The carrier in cycles a sample, the symbol period in samples, and the roll-off."""

    offset: float
    period: float
    rolloff: float


def half_symbol_times(times: Reals, reach: int) -> Reals:
    """Put an instant between each two symbols, and `reach` half symbols more at both ends."""
    half = (times[-1] - times[0]) / (times.size - 1) / 2
    out = np.empty(2 * (times.size + reach) - 1)
    inner = out[reach : out.size - reach]
    inner[::2], inner[1::2] = times, (times[:-1] + times[1:]) / 2
    out[:reach] = times[0] - half * np.arange(reach, 0, -1)
    out[out.size - reach :] = times[-1] + half * np.arange(1, reach + 1)
    return out


def sample_at(feed: Feed, tuning: Tuning, times: Reals, *, matched: bool = True) -> IQ:
    """Mix the carrier to zero, filter, and return channels by `times` (rising, in samples).

    The filter is the SRRC, or if not `matched` one that is flat over nearly twice the symbol rate.
    It is applied to the spectrum, so that it has no truncation.
    """
    rolloff = tuning.rolloff if matched else 1.0
    margin = min(math.ceil(48 * tuning.period / rolloff ** (2 / 3)), 1 << 19)
    whole = math.ceil(times[-1] - times[0]) + 2 * margin + 2
    size = scipy.fft.next_fast_len(min(whole, max(1 << 14, min(16 * margin, 1 << 21))), real=True)
    edge = min(math.ceil(size * (1 + rolloff) / 2 / tuning.period), size // 2)
    fine = scipy.fft.next_fast_len(4 * edge, real=True)
    frequency = np.arange(-edge, edge) / size
    if matched:
        response = srrc_response(frequency * tuning.period, rolloff)
    else:
        response = srrc_response(frequency * tuning.period / 1.9, 0.05)
    if feed.real:
        response = response * (np.abs(frequency + abs(tuning.offset) - 0.25) < 0.25)
    response = (response * (fine / size)).astype(np.float32)
    mixer = cis(-2 * np.pi * tuning.offset * np.arange(size))
    out = np.empty((feed.samples.channels, times.size), np.complex64)
    done = 0
    while done < times.size:
        start = math.floor(times[done]) - margin
        stop = max(int(np.searchsorted(times, start + size - margin)), done + 1)
        chunk = feed.read(start, size)
        chunk *= mixer
        lines = scipy.fft.fft(chunk, overwrite_x=True)
        turned = response * np.complex64(np.exp(-2j * np.pi * (tuning.offset * start % 1)))
        band = np.zeros((len(lines), fine), np.complex64)
        np.multiply(lines[:, :edge], turned[edge:], out=band[:, :edge])
        np.multiply(lines[:, -edge:], turned[:edge], out=band[:, -edge:])
        at = np.clip((times[done:stop] - start) * (fine / size), _TAPS, fine - _TAPS)
        for row, channel in zip(out, scipy.fft.ifft(band, overwrite_x=True), strict=True):
            _interpolate(channel.view(np.float32), at, _bank(), row[done:stop].view(np.float32))
        done = stop
    return out


@cache
def _bank() -> Reals:
    t = np.arange(_TAPS) - (_TAPS // 2 - 1) - (np.arange(_PHASES)[:, None] + 0.5) / _PHASES
    taps = np.sinc(t) * np.i0(9.4 * np.sqrt(1 - (2 * t / _TAPS) ** 2)) / np.i0(9.4)
    bank: Reals = taps.astype(np.float32).ravel()
    return bank


@kernel
def _interpolate(pairs: Reals, at: Reals, bank: Reals, out: Reals) -> None:
    for k in range(at.size):
        position = np.uint64(at[k] * _PHASES)
        first = np.uint64(2) * (position // np.uint64(_PHASES) - np.uint64(_TAPS // 2 - 1))
        row = position % np.uint64(_PHASES) * np.uint64(_TAPS)
        real = imag = np.float32(0)
        for i in range(_TAPS):
            tap = bank[row + np.uint64(i)]
            real += tap * pairs[first + np.uint64(2 * i)]
            imag += tap * pairs[first + np.uint64(2 * i + 1)]
        out[2 * k], out[2 * k + 1] = real, imag
