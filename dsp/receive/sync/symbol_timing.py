"""Symbol rate and timing from the band's edges, which hold the same data (Godard, 1978).

C(rate) = sum over f of X(f + rate / 2) conj X(f - rate / 2),  timing error = arg C / (2 pi)
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy.ndimage import uniform_filter1d

from ...arrays import IQ, Reals, power
from ...numerics import simd as v
from ...numerics import smoothing
from ...numerics.kernels import kernel
from ...numerics.simd import WIDTH
from ...numerics.smoothing import SMOOTHING_WIDTHS
from ...transmit.shaping import MIN_ROLLOFF, USUAL_ROLLOFF
from ..equalize.least_squares import planes_of
from ..frontend.band_search import Band, WindowTransform
from ..frontend.matched_filter import Tuning

# Tuned on the trials, and on short bursts and wandering clocks.
_FALSE_ALARM = 5  # derived: chance passes ln(lines) + 5 in under 1 % of searches
_TAPER_LOSS = 0.9  # about the share of a window that its taper leaves
_RIVAL_LINE = 8  # a further line is at most so many times weaker than the first
_TOP_PCT, _FLOOR_PCT = 75, 10  # of the density: the band's top, and the noise
_MOST_FLOOR, _LEAST_SIGNAL, _LOADING = 0.8, 0.01, 0.1  # of the top, in the weight of a line
_MOST_OFFSET, _MOST_RATE_ERROR = 0.12, 0.002  # of the symbol rate: the carrier; the clock
_LEAST_SNR, _WANDER_GAIN = 12, 1.02  # what a window needs, and must gain, to follow the clock
_EDGE_REACH, _DELAY_SPAN = 1.15, 0.25  # symbol rates: searched for edges; of steady group delay
_EDGE_TAIL = 5  # symbols; derived: further taps of a band-edge filter are 70 dB down


def _edge_taps() -> Reals:
    """Return the upper edge's taps: the real parts of the even ones, the imaginary of the odd."""
    t = np.arange(-_EDGE_TAIL, _EDGE_TAIL, 0.5)
    lowpass = np.sinc(t[:, None] - np.arange(-2, 3)) @ np.array([1, 4, 6, 4, 1]) / 16
    taps: Reals = (lowpass * (np.cos(np.pi * t) - np.sin(np.pi * t))).astype(np.float32)
    return taps


_EDGE_TAPS = _edge_taps()


@dataclass(frozen=True)
class Clock:
    """A candidate symbol rate in cycles a sample, and its line's power over that of chance.

    By chance the score is exponential, so the best of a search seldom passes `needed`. A clock
    `by_envelope` is only a guess, to be settled by where the envelope is steadiest.
    """

    rate: float
    score: float
    needed: float
    band: Band
    by_envelope: bool = False


def find_clocks(spectrum: WindowTransform, band: Band, low: float, high: float) -> list[Clock]:
    """Return the clearest clock lines between two rates, the clearest first."""
    lines = weighted_lines(spectrum, band)
    size = scipy.fft.next_fast_len(lines.shape[1] + math.ceil(high * spectrum.size) + 2, real=True)
    found = power(scipy.fft.ifft(power(scipy.fft.fft(lines, size)).astype(np.float64)))
    # What the same spectrum would give with random phases: a tone or looped data scores no more.
    chance = scipy.fft.irfft(power(scipy.fft.rfft(power(lines).astype(np.float64), size)), size)
    chance = chance.sum(axis=0) * (spectrum.size / (_TAPER_LOSS * spectrum.count))
    first = max(math.floor(low * spectrum.size) - 2, 1)
    last = math.ceil(high * spectrum.size) + 3
    line = found.sum(axis=0)[first:last]
    if line.size < 3 or not chance[0] > 0:
        return []
    score = line / (chance[first:last] + 1e-7 * chance[0])
    clocks: list[Clock] = []
    needed = math.log(line.size) + _FALSE_ALARM
    for _ in range(3):
        best = int(score.argmax())
        if clocks and score[best] < max(needed, clocks[0].score / _RIVAL_LINE):
            break
        rate = (first + smoothing.peak_position(np.sqrt(line), best)) / spectrum.size
        clocks.append(Clock(rate, float(score[best]), needed, band))
        score[max(best - 8, 0) : best + 9] = 0
    return clocks


def _around(spectrum: WindowTransform, centre: float, half_width: float) -> tuple[IQ, int]:
    """Return the lines round a frequency, in rising order, and the index of the first."""
    half = min(math.ceil(half_width * spectrum.size), spectrum.size // 2)
    first = round(centre * spectrum.size) - half
    return spectrum.lines.take(np.arange(first, first + 2 * half), axis=1, mode="wrap"), first


def weighted_lines(spectrum: WindowTransform, band: Band) -> IQ:
    """Return the band's lines, with its edges raised and the noise and spurs lowered."""
    lines, first = _around(spectrum, band.centre, band.width if band.room is None else band.room)
    raw, clean = spectrum.density(min(128, spectrum.count * band.width / 6) / band.width)
    at = (np.arange(lines.shape[1]) + first) / spectrum.size
    cells = (np.arange(raw.size) + 0.5) / raw.size
    spurless = np.interp(at, cells, (clean + 1e-30) / (raw + 1e-30), period=1)
    level = np.interp(at, cells, uniform_filter1d(clean, 3, mode="wrap"), period=1)
    top = np.percentile(level, _TOP_PCT) + 1e-30
    floor = min(float(np.percentile(level, _FLOOR_PCT)), _MOST_FLOOR * top)
    if band.room is not None:
        floor = 0.0  # its lowest densities are its own edges
    signal = np.maximum(level - floor, _LEAST_SIGNAL * top)
    gain = np.sqrt(signal) / (level + _LOADING * top) * spurless
    weighted: IQ = lines * gain.astype(np.float32)
    return weighted


def fit_edges(spectrum: WindowTransform, clock: Clock, rolloff: float | None) -> Tuning:
    """Return the carrier and the roll-off that fit the overlap of the band's two edges.

    The overlap is half a cosine as wide as the roll-off. Noise adds nothing to its mean, and an
    echo that raises one edge above the other leaves its centre where it is.
    """
    shift = round(clock.rate * spectrum.size)
    lines, first = _around(spectrum, clock.band.centre, _EDGE_REACH * clock.rate)
    product = lines[:, shift:] * lines[:, :-shift].conj()
    guess = rolloff or USUAL_ROLLOFF
    if product.shape[1] < 16:
        return Tuning(clock.band.centre, 1 / clock.rate, guess)
    block = max(1, shift // 200)
    cells = smoothing.block_sums(product, block)
    at = (first + smoothing.block_centres(product.shape[1], block) + shift / 2) / spectrum.size
    at = (at - clock.band.centre) / clock.rate
    # A slope in group delay turns the product's phase along the edge.
    turn = uniform_filter1d(cells, max(3, round(_DELAY_SPAN / (at[1] - at[0]))), axis=1)
    overlap = (cells * np.exp(-1j * np.angle(turn))).real.sum(axis=0)
    best, centres = (-1.0, 0.0, guess), np.linspace(-_MOST_OFFSET, _MOST_OFFSET, 97)
    for width in np.geomspace(MIN_ROLLOFF, 1, 24):
        shapes = np.cos(np.pi * np.clip((at - centres[:, None]) / width, -0.5, 0.5))
        fit = shapes @ overlap / np.sqrt(np.sum(shapes**2, axis=1) + 1e-9)
        if fit.max() > best[0]:
            peak = smoothing.peak_position(fit, int(fit.argmax()))
            centre = np.interp(peak, np.arange(centres.size), centres)
            best = (float(fit.max()), float(centre), float(width))
    return Tuning(clock.band.centre + best[1] * clock.rate, 1 / clock.rate, rolloff or best[2])


def band_edges(half_spaced: IQ) -> IQ:
    """Return the band's upper and lower edge at each symbol, from two samples a symbol.

    The filters are sin(pi f)^4 for f from 0 to 1 symbol rate, and from 0 to -1.
    """
    edges = np.empty((2, (half_spaced.size + 1) // 2), np.complex64)
    _edges(planes_of(half_spaced[None], 2 * _EDGE_TAIL)[0], _EDGE_TAPS, edges[0], edges[1])
    return edges


@kernel
def _edges(planes: Reals, taps: Reals, upper: IQ, lower: IQ) -> None:
    """The two filters are a + jb and a - jb, with a on the even samples and b on the odd ones."""
    row = planes.shape[2]
    for k in range(0, upper.size, WIDTH):
        ai = aq = bi = bq = v.lanes(0)
        for n in range(2 * _EDGE_TAIL):
            at, even, odd = k + n, taps[2 * n], taps[2 * n + 1]
            ai, aq = ai + even * v.peek(planes, at), aq + even * v.peek(planes, row + at)
            bi += odd * v.peek(planes, 2 * row + at)
            bq += odd * v.peek(planes, 3 * row + at)
        v.store_iq(upper, k, ai - bq, aq + bi)
        v.store_iq(lower, k, ai + bq, aq - bi)


def clock_tone(half_spaced: IQ) -> IQ:
    """Return the clock's phasor at each symbol of one channel, sampled twice a symbol.

    Its angle is 2 pi times how late the samples are, in symbols.
    """
    upper, lower = band_edges(half_spaced)
    tone: IQ = np.multiply(upper, np.conjugate(lower, out=lower), out=upper)
    return tone


def timing_error_symbols(tone: IQ) -> Reals:
    """Return how late each symbol is sampled: a straight line, unless the clock clearly wanders."""
    block = max(8, tone.size // 1024)
    at = smoothing.block_centres(tone.size, block)
    sums = smoothing.block_sums(tone, block).astype(np.complex128)
    size = scipy.fft.next_fast_len(16 * sums.size, real=True)
    line = np.abs(scipy.fft.fftshift(scipy.fft.fft(sums, size)))
    # The rate is nearly known, and far from it chance makes taller lines than a faint clock.
    reach = min(int((_MOST_RATE_ERROR + 1 / tone.size) * size * block), size // 2)
    top = size // 2 - reach + int(line[size // 2 - reach : size // 2 + reach + 1].argmax())
    slope = 2 * np.pi * (smoothing.peak_position(line, top) - size // 2) / size / block
    sums *= smoothing.cis(-slope * at)
    best = np.full(sums.size, np.angle(sums.sum()))
    score = np.abs(sums.sum())
    noise = np.median(power(np.diff(sums))) / (2 * np.log(2))
    for width in (width for width in SMOOTHING_WIDTHS if 3 * width <= sums.size):
        near = smoothing.leave_one_out_sum(sums, width)
        strength = np.median(np.abs(near)) / width**2
        if strength**2 * width < _LEAST_SNR * noise:
            continue
        fit = np.vdot(near / (np.abs(near) + 1e-300), sums).real
        if fit > _WANDER_GAIN * score:
            best, score = np.unwrap(np.angle(near + width * sums)), fit
    start, _ = smoothing.line_fit(at[:2], best[:2])
    best -= 2 * np.pi * round(start / (2 * np.pi))
    return smoothing.interpolate_blocks((best + slope * at) / (2 * np.pi), tone.size, block)
