"""The matched filter by overlap-save, then a polyphase sinc interpolator (Oppenheim and Schafer).

y(t) = sum over n of x[n] exp(-2j pi offset n) h(t - n),  at any instants t
"""

import math
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import scipy.fft

from ...arrays import IQ, Ints, Reals, Samples
from ...numerics import simd as v
from ...numerics.fourier import fast_length, resynthesized, spectra
from ...numerics.kernels import inlined, kernel
from ...numerics.simd import WIDTH, Lanes, aligned
from ...numerics.smoothing import cis
from ...numerics.threads import share_out, thread_count
from ...transmit.shaping import srrc_response
from .dc_offset import DcOffset
from .impulses import Impulses

# Tuned for an EVM under 0.01 % on a clean signal, and then for speed.
_PHASES = 4096  # 16 taps then interpolate a signal that fills 60 % of its band to -80 dB
_LONG = 1 << 22  # samples, from which a capture repays compiling the vector FFT
_LEAST_FRAME, _FRAME_MARGINS = 1 << 12, 8  # samples in a transform, and margins
_BATCH = 1 << 17  # samples that are read and filtered together
_KAISER_BETA, _OVERSAMPLING = 9.6, 3.3  # of the interpolator; its rate over the band's edge
_TAIL_SYMBOLS = 48  # of overlap at a roll-off of 1; a smaller one rings for longer
_FLAT_WIDTH, _FLAT_ROLLOFF = 1.9, 0.05  # derived: the flat filter ends at one symbol rate


@dataclass(frozen=True, eq=False)
class ConditionedCapture:
    """A capture at a workable scale, without its DC and its impulses, and zero past both ends."""

    samples: Samples
    scale: float
    real: bool
    dc_offset: DcOffset | None = None
    impulses: Impulses = field(default_factory=Impulses)

    def read(self, start: int, count: int) -> IQ:
        """Return a fresh array of channels by samples."""
        first, last = max(start, 0), min(start + count, self.samples.length)
        make = np.empty if last - first == count else np.zeros
        out = make((self.samples.channels, count), np.complex64)
        if first < last:
            inside = out[:, first - start : last - start]
            given = np.ascontiguousarray(self.samples.read(first, last - first))
            np.multiply(given.view(given.real.dtype), self.scale, out=inside.view(np.float32))
            blanked = None
            if self.impulses.starts:
                blanked = np.abs(inside) > math.sqrt(self.impulses.ceiling) * self.scale
            if self.dc_offset is not None:
                self.dc_offset.remove(inside, first)
            if blanked is not None:
                inside[blanked] = 0
        return out


@dataclass(frozen=True)
class Tuning:
    """The carrier in cycles a sample, the symbol period in samples, and the roll-off."""

    offset: float
    period: float
    rolloff: float


@kernel
def half_symbol_times(times: Reals, reach: int) -> Reals:
    """Put an instant between each two symbols, and `reach` half symbols more at both ends."""
    half = (times[-1] - times[0]) / (times.size - 1) / 2
    out = np.empty(2 * (times.size + reach) - 1)
    inner = out[reach:]
    for k in range(times.size - 1):
        inner[2 * k], inner[2 * k + 1] = times[k], (times[k] + times[k + 1]) / 2
    for k in range(reach + 1):
        out[reach - k] = times[0] - half * k
        out[out.size - 1 - reach + k] = times[-1] + half * k
    return out


def sample_at(
    capture: ConditionedCapture, tuning: Tuning, times: Reals, *, matched: bool = True
) -> IQ:
    """Mix the carrier to zero, filter, and return channels by `times` (rising, in samples).

    The filter is the SRRC, or if not `matched` one that is flat over nearly twice the symbol rate.
    It is applied to the spectrum, so that it has no truncation.
    """
    rolloff = tuning.rolloff if matched else 1.0
    margin = min(math.ceil(_TAIL_SYMBOLS * tuning.period / rolloff ** (2 / 3)), 1 << 19)
    span = math.ceil(times[-1] - times[0]) + 2
    long, reach = capture.samples.length >= _LONG, (1 + rolloff) / 2 / tuning.period
    size, hop, edge, fine = (_vector_frames if long else _scipy_frames)(span, margin, reach)
    frames, band_of = math.ceil(span / hop), _vector_band if long else _scipy_band
    frequency = np.arange(-edge, edge) / size
    if matched:
        response = srrc_response((frequency * tuning.period).astype(np.float32), rolloff)
    else:
        response = srrc_response(frequency * tuning.period / _FLAT_WIDTH, _FLAT_ROLLOFF)
    if capture.real:
        response = response * (np.abs(frequency + abs(tuning.offset) - 0.25) < 0.25)
    response = (response / size).astype(np.complex64)
    mixer = cis(-2 * np.pi * tuning.offset * np.arange(size))
    starts = math.floor(times[0]) - margin + hop * np.arange(frames)
    cuts = np.concatenate([[0], np.searchsorted(times, starts[1:] + margin), [times.size]])
    turns = cis(-2 * np.pi * (tuning.offset * starts % 1))
    out = np.empty((capture.samples.channels, times.size), np.complex64)
    times = np.ascontiguousarray(times)
    batch = 4 * max(1, _BATCH // (4 * size)) if size < 1 << 19 else 1

    def work(firsts: range) -> None:
        for first in firsts:
            some = slice(first, first + batch)
            within = starts[some] - starts[first]
            stretch = capture.read(int(starts[first]), int(within[-1]) + size)
            for row, channel in zip(out, stretch, strict=True):
                filtered = band_of(channel, within, mixer, response, fine)
                places = times, cuts[first:], starts[some], fine / size
                _interpolate(filtered, *places, turns[some], _bank(), row)

    share_out(work, range(0, frames, batch), thread_count(span // 4))
    return out


def _vector_frames(span: int, margin: int, reach: float) -> tuple[int, int, int, int]:
    """Return a frame's length and hop, the lines within `reach` of 0 Hz, and its new length."""
    usual = 1 << (max(_LEAST_FRAME, min(_FRAME_MARGINS * margin, 1 << 21)) - 1).bit_length()
    size = min(usual, fast_length(span + 2 * margin))
    edge = min(WIDTH * math.ceil(size * reach / WIDTH), size // 2)
    return size, size - 2 * margin, edge, fast_length(math.ceil(_OVERSAMPLING * edge))


def _vector_band(samples: IQ, starts: Ints, mixer: IQ, response: IQ | Reals, fine: int) -> IQ:
    """Return the frame at each start, mixed down and filtered, as `fine` samples."""
    return resynthesized(spectra(samples, starts, mixer, mixer.size), response, fine)


def _scipy_frames(span: int, margin: int, reach: float) -> tuple[int, int, int, int]:
    """As `_vector_frames`. scipy takes more lengths, and makes four transforms side by side."""
    frames = math.ceil(span / (max(1 << 13, min(16 * margin, 1 << 21)) - 2 * margin))
    hop = math.ceil(span / (frames + -frames % 4 if frames > 1 else 1))
    size = scipy.fft.next_fast_len(hop + 2 * margin, real=True)
    edge = min(math.ceil(size * reach), size // 2)
    return size, hop, edge, scipy.fft.next_fast_len(math.ceil(_OVERSAMPLING * edge), real=True)


def _scipy_band(samples: IQ, starts: Ints, mixer: IQ, response: IQ | Reals, fine: int) -> IQ:
    frames, edge = np.array([samples[at : at + mixer.size] for at in starts]), response.size // 2
    lines = scipy.fft.fft(np.multiply(frames, mixer, out=frames), overwrite_x=True)
    band = np.zeros((starts.size, fine), np.complex64)
    np.multiply(lines[:, :edge], response[edge:], out=band[:, :edge])
    np.multiply(lines[:, -edge:], response[:edge], out=band[:, -edge:])
    filtered: IQ = scipy.fft.ifft(band, norm="forward", overwrite_x=True)
    return filtered


@cache
def _bank() -> Reals:
    """Return the 16 taps for each phase: the first 8 in the even places, the rest in the odd."""
    order = np.arange(WIDTH).reshape(2, -1).T.ravel()
    t = order - (WIDTH // 2 - 1) - (np.arange(_PHASES)[:, None] + 0.5) / _PHASES
    bank = aligned(t.size)
    kaiser = np.i0(_KAISER_BETA * np.sqrt(1 - (2 * t / WIDTH) ** 2)) / np.i0(_KAISER_BETA)
    bank[:] = (np.sinc(t) * kaiser).ravel()
    return bank


@inlined
def _terms(frame: IQ, bank: Reals, places: Ints, k: int) -> Lanes:
    """Return the terms of one output's sum: those of I in the even lanes, and of Q in the odd."""
    at = places[np.uint64(k)]
    early, late = v.doubled(v.peek(bank, (at & (_PHASES - 1)) * WIDTH))
    first = 2 * (at // _PHASES)
    return v.peek(frame, first) * early + v.peek(frame, first + WIDTH) * late


@kernel
def _interpolate(
    frames: IQ,
    times: Reals,
    cuts: Ints,
    starts: Ints,
    scale: float,
    turns: IQ,
    bank: Reals,
    out: IQ,
) -> None:
    """Take each frame at the instants between its two cuts, and turn it to the carrier's phase."""
    last = float((frames.shape[1] - WIDTH) * _PHASES)
    for n in range(frames.shape[0]):
        frame, own, into = frames[n], times[cuts[n] : cuts[n + 1]], out[cuts[n] : cuts[n + 1]]
        places, start = np.zeros(own.size + 8, np.int64), starts[n] + (WIDTH // 2 - 1) / scale
        for k in range(own.size):
            places[k] = min(max((own[k] - start) * (scale * _PHASES), 0.0), last)
        for k in range(0, own.size, 8):
            a, b = _terms(frame, bank, places, k), _terms(frame, bank, places, k + 1)
            c, d = _terms(frame, bank, places, k + 2), _terms(frame, bank, places, k + 3)
            e, f = _terms(frame, bank, places, k + 4), _terms(frame, bank, places, k + 5)
            g, h = _terms(frame, bank, places, k + 6), _terms(frame, bank, places, k + 7)
            v.store(into, 2 * k, v.iq_totals(a, b, c, d, e, f, g, h))
        turn = v.lanes(turns[n].real), v.lanes(turns[n].imag)
        for k in range(0, own.size, WIDTH):
            real, imag = v.product(v.load_iq(into, k), turn)
            v.store_iq(into, k, real, imag)
