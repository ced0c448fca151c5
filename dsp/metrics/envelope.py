"""Statistics of the envelope: mean power, PAPR and the CCDF."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import IQ, Ints, Reals, Samples, Traces, as_complex64, as_samples, pieces
from ..decibels import to_db, to_db_array
from ..errors import InputError
from ..numerics import simd as v
from ..numerics.fourier import fast_length, resynthesized, spectra
from ..numerics.kernels import kernel
from ..numerics.simd import WIDTH
from ..numerics.smoothing import cis
from .spectrum import is_real_carrier, rising_taper

_PIECE, _BATCH, _RUN = 1 << 17, 1 << 18, 1024
_LONG, _QUICK_FRAME = 1 << 22, 1 << 13  # samples: from this length on, frames are that short
_STEP_DB = 0.002
_BINS = 50_000  # to 100 dB above the mean
_SPARE_BINS = 16  # after those: they share the samples that are no higher than the mean
_TIME_BINS = 500


@dataclass(frozen=True, eq=False)
class Envelope:
    """What the envelope does. Levels are in dB above the mean power.

    `ccdf` is the share of the time spent above each `level_db`. `papr_1e3_db` and `papr_1e4_db`
    are the levels at which it falls to 1e-3 and 1e-4, or None if the record is too short to
    reach them. Silence has no PAPR at all. The last three arrays follow the record in time.
    """

    mean_power: float
    papr_db: float | None
    papr_1e3_db: float | None
    papr_1e4_db: float | None
    level_db: Reals
    ccdf: Reals
    sample: Reals
    peak_power: Reals
    running_power: Reals

    def traces(
        self,
        *,
        sent: "Envelope | None" = None,
        sample_rate_hz: float | None = None,
        start_s: float = 0.0,
    ) -> Traces:
        """Return the `ccdf.*` traces, and with a sample rate the `envelope.*` ones too.

        `sent` adds the amplifier's input. The envelope is in dB from a magnitude of 1.
        """
        if not self.mean_power:
            return {}
        traces: Traces = {"ccdf.level_db": self.level_db, "ccdf.output": self.ccdf}
        if sent is not None and sent.mean_power:
            traces |= {"ccdf.input_level_db": sent.level_db, "ccdf.input": sent.ccdf}
        if sample_rate_hz is not None:
            traces["envelope.time_s"] = start_s + self.sample / sample_rate_hz
            for name, level in [("peak", self.peak_power), ("mean", self.running_power)]:
                level_db = to_db_array(level, 1e-12 * self.mean_power)
                traces[f"envelope.{name}_db"] = level_db.astype(np.float32)
        return traces


def measure_envelope(
    samples: Samples | ArrayLike,
    *,
    samples_per_symbol: float | None = None,
    cyclic: bool = False,
    real_carrier: bool | None = None,
) -> Envelope:
    """Return the envelope statistics of the first channel.

        PAPR = 10 log10(max |x|^2 / mean |x|^2)

    Under 4 samples a symbol, peaks fall between the samples, so the signal is interpolated
    to 4 or more. `cyclic` says that the end joins the start. The envelope of a real carrier,
    which is recognised unless `real_carrier` says, is that of its analytic signal.

    >>> t = np.arange(1000) / 100
    >>> round(measure_envelope(np.exp(2j * np.pi * t) + np.exp(4j * np.pi * t)).papr_db, 2)
    3.01
    """
    source = as_samples(samples)
    if samples_per_symbol is not None and not 0 < samples_per_symbol < math.inf:
        raise InputError(f"There are {samples_per_symbol:g} samples a symbol. Give more than 0.")
    sample, peaks, means, mean = _against_time(source)
    if not mean:
        return Envelope(0.0, None, None, None, np.zeros(0), np.zeros(0), sample, peaks, means)
    real = is_real_carrier(source) if real_carrier is None else real_carrier
    counts = np.zeros(_BINS + 1 + _SPARE_BINS, np.int64)
    peak = mean if real else max(mean, float(peaks.max()))
    factor, scale = interpolation(samples_per_symbol), 1 / math.sqrt(mean)
    if factor == 1 and not real:
        for piece in pieces(source, _BATCH):
            _count_levels(*_in_single_precision(piece[0], scale), counts)
    else:
        for values, gain in _interpolated(source, factor, scale, real=real, cyclic=cyclic):
            peak = max(peak, mean * _count_levels(values, gain, counts))
    papr_db = to_db(peak / mean)
    ccdf = (counts[: _BINS + 1].sum() - np.cumsum(counts[: _BINS + 1])) / counts.sum()

    def level_at(share: float) -> float | None:
        if source.length * share < 1:
            return None
        return min(papr_db, _STEP_DB * int(np.argmax(ccdf <= share)))

    last = max(int(np.count_nonzero(ccdf)) - 1, 0)
    shown = np.unique(np.linspace(0, last, 200).astype(int))
    levels = (papr_db, level_at(1e-3), level_at(1e-4))
    return Envelope(mean, *levels, shown * _STEP_DB, ccdf[shown], sample, peaks, means)


def interpolation(samples_per_symbol: float | None) -> int:
    """Return the factor that gives 4 or more samples a symbol, enough to see the peaks."""
    return max(math.ceil(4 / max(samples_per_symbol or 4, 1) - 1e-3), 1)


def _against_time(source: Samples) -> tuple[Reals, Reals, Reals, float]:
    """Return the middle, peak power and mean power of each stretch, and the mean of them all."""
    stretch = math.ceil(source.length / _TIME_BINS)
    starts: Ints = np.arange(0, source.length, stretch)
    peaks, sums = np.zeros(starts.size), np.zeros(starts.size)
    for start in range(0, source.length, _BATCH):
        piece = source.read(start, min(_BATCH, source.length - start))[0]
        piece = np.require(piece, None, ["C", "W"])
        for n in range(start // stretch, (start + piece.size - 1) // stretch + 1):
            part = slice(max(n * stretch - start, 0), (n + 1) * stretch - start)
            energy, peak = _sum_and_peak(piece[part])
            sums[n], peaks[n] = sums[n] + energy, max(peaks[n], peak)
    sizes = np.diff(starts, append=source.length)
    return starts + (sizes - 1) / 2, peaks, sums / sizes, float(sums.sum()) / source.length


def _in_single_precision(samples: IQ, scale: float) -> tuple[IQ, float]:
    """Return the samples, and what is left of `scale`: doubles may need it before they fit."""
    if samples.dtype == np.complex64:
        return as_complex64(samples), scale
    return as_complex64(samples * scale), 1.0


def _interpolated(
    source: Samples, factor: int, scale: float, *, real: bool, cyclic: bool
) -> Iterator[tuple[IQ, float]]:
    """Yield the complex envelope at `factor` times the sample rate, in pieces and in no order.

    Each piece is one polyphase component of a frame, and comes with what is left of `scale`.
    """
    length = source.length
    # Each frame fades in and out over a margin, or its cut ends would ring and raise the peak.
    margin = min(256 if real else 64, length // 8)
    skipped = 0 if cyclic else margin
    longest = _QUICK_FRAME if length > _LONG and not real else _PIECE
    hop = min(longest - 2 * margin, length - 2 * skipped)
    size = 1 << (fast_length(hop + 2 * margin) - 1).bit_length()
    response = np.full(size, 1 / size, np.complex64)
    if real:
        response[: size // 2] = 0
        response[size // 2 + 1 :] *= math.sqrt(2)  # keeps the mean power
    phases = np.arange(0 if real else 1, factor) / factor  # complex samples are their own phase 0
    advances = cis(2 * np.pi / size * np.outer(phases, np.arange(size) - size // 2)) * response
    rise = rising_taper(margin)
    windows = cache(
        lambda count, gain: as_complex64(gain * np.r_[rise, np.ones(count), rise[::-1]])
    )
    start = skipped
    while left := length - skipped - start:
        count = min(hop, left)
        starts = count * np.arange(min(left // count, max(_BATCH // size, 1)))
        first, stop = start - margin, start + count * starts.size + margin
        parts = [(length + first, length), (max(first, 0), min(stop, length)), (0, stop - length)]
        reads = [source.read(a, b - a)[0] for a, b in parts if b > a]
        stretch, gain = _in_single_precision(
            reads[0] if len(reads) == 1 else np.hstack(reads), scale
        )
        if not real:
            yield stretch[margin : stretch.size - margin], gain
        lines = spectra(stretch, starts, windows(count, gain), size)
        for advance in advances:
            for frame in resynthesized(lines, advance, size):
                yield frame[margin : margin + count], 1.0
        start = stop - margin


@kernel
def _sum_and_peak(samples: IQ) -> tuple[float, float]:
    energy, peak = 0.0, 0
    for k in range(samples.size):
        level = np.float64(samples[k].real) ** 2 + np.float64(samples[k].imag) ** 2
        energy += level
        # Positive floats are in the order of their bits, and the compiler vectorises integers.
        peak = max(peak, np.float64(level).view(np.int64).item())
    return energy, float(np.int64(peak).view(np.float64))


@kernel
def _count_levels(samples: IQ, scale: float, counts: Ints) -> float:
    """Add each sample, times `scale`, to its bin of power in dB; return the highest power."""
    levels, bins, peak = np.empty(_RUN, np.float32), np.empty(_RUN, np.uint32), v.lanes(0)
    for start in range(0, samples.size, _RUN):
        count = min(_RUN, samples.size - start)
        for k in range(0, count, WIDTH):
            i, q = v.load_iq(samples, start + k)
            i, q = i * scale, q * scale
            peak = v.most(i * i + q * q, peak)
            steps = v.log(v.most(i * i + q * q, 1)) * (10 / math.log(10) / _STEP_DB)
            v.poke(levels, k, v.least(steps + 0.997, _BINS))
        # Most samples lie under the mean. In one bin, each count would wait for the one before.
        for k in range(count):
            level = np.int32(levels[k])
            bins[k] = level if level else _BINS + 1 + (k & (_SPARE_BINS - 1))
        for k in range(count):
            counts[bins[k]] += 1
    return float(v.largest(peak))
