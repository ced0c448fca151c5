"""Energy detection on the smoothed periodogram. Frequencies are in cycles a sample.

centre = arg max over f of sum over k of sqrt(S[k]) |H(k - f)|^2,  for a known rate's SRRC H
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft
from scipy.ndimage import median_filter, uniform_filter1d

from ...arrays import IQ, Reals, power
from ...numerics.smoothing import peak_position
from ...transmit.shaping import USUAL_ROLLOFF, srrc_response
from .carriers import MOST_CELLS, SAMPLES_A_CELL, find_carriers

# Tuned on the trials, with the symbol rate given and not.
FILLED = 0.1  # the median density over the mean, above which power is spread
_SPUR = 3  # a cell so far over the median of its neighbours is a spur
_LEAST_PEAK = 1.3  # a further band's fit, over the median fit
_FLOOR_PCT, _EDGE_LEVELS = 15, (0.12, 0.4)  # the noise floor; a band's edges, of its height
_WIDTH_90 = 0.92  # symbol rates that hold 90 % of a carrier's power
_OUTER, _INNER = 0.65, 0.45  # symbol rates from the centre: all of a band, and its flat part
_HEMMED = 0.8  # of two widths together, between the centres of neighbours
_SAME_WIDTH, _SAME_CENTRE = 0.2, 0.15  # of the width, within which two bands are one


@dataclass(frozen=True)
class Band:
    """A band that stands above the noise. Its width is about the symbol rate.

    One that is hemmed in by neighbours has only so much `room` to each side of its centre.
    """

    centre: float
    width: float
    room: float | None = None


@dataclass(frozen=True, eq=False)
class WindowTransform:
    """The transform of a window of `count` samples, padded to twice that, by channel."""

    lines: IQ
    count: int
    real: bool

    @classmethod
    def of(cls, samples: IQ, *, real: bool) -> "WindowTransform":
        """Taper the window's ends, so that a strong line cannot leak over a weak signal."""
        count = samples.shape[1]
        edge = max(count // 16, 1)
        taper = np.ones(count, np.float32)
        taper[:edge] = taper[: -edge - 1 : -1] = np.hanning(2 * edge + 1)[:edge]
        size = 1 << max(math.ceil(math.log2(1.5 * count)), 8)
        lines = scipy.fft.fft(samples * taper, size)
        if real:
            lines[:, size // 2 :] = 0
        return cls(lines, count, real)

    @property
    def size(self) -> int:
        """The number of lines."""
        return int(self.lines.shape[1])

    @cached_property
    def _powers(self) -> Reals:
        powers: Reals = power(self.lines).sum(axis=0)
        return powers

    def density(self, cells: float) -> tuple[Reals, Reals]:
        """Return the density in about this many cells, as it is and without its spurs."""
        count = min(1 << max(round(math.log2(cells)), 4), self.size // 4)
        raw = self._powers.reshape(count, -1).mean(axis=1, dtype=np.float64)
        return raw, np.minimum(raw, _SPUR * median_filter(raw, 7, mode="wrap"))


def band_of_rate(spectrum: WindowTransform, rate: float, near: float | None) -> list[Band]:
    """Return the places where a signal of this symbol rate fits best, the best first."""
    clean = spectrum.density(32 / rate)[1]
    cells = clean.size
    shape = srrc_response(scipy.fft.fftfreq(cells) / rate, USUAL_ROLLOFF) ** 2
    # The root keeps a narrow, strong neighbour or a ripple from dragging the fit aside.
    fit = scipy.fft.irfft(scipy.fft.rfft(np.sqrt(clean)) * scipy.fft.rfft(shape), cells)
    centres = (np.arange(cells) + 0.5) / cells
    free = np.ones(cells, bool) if near is None else _apart(centres, near) <= rate / 2
    bands: list[Band] = []
    while free.any() and len(bands) < (3 if near is None else 1):
        best = int(np.where(free, fit, -1).argmax())
        beside = max(fit[best - 1], fit[(best + 1) % cells])
        if bands and fit[best] < max(beside, _LEAST_PEAK * np.median(fit)):
            break
        bands.append(Band(_wrapped((peak_position(fit, best) + 0.5) / cells), rate))
        free &= _apart(centres, centres[best]) > rate
    return bands


def candidate_bands(spectrum: WindowTransform, near: float | None) -> list[Band]:
    """Return bands of any width that may hold the signal, wide ones first."""
    bands: list[Band] = []
    for cells in (128, 1024, 8192, 65536):
        if cells > max(spectrum.count // 8, 128):
            break
        level = uniform_filter1d(spectrum.density(cells)[1], 3, mode="wrap")
        floor = np.percentile(level[: level.size // 2] if spectrum.real else level, _FLOOR_PCT)
        top = int(level.argmax())
        if near is not None:
            close = _apart(np.arange(level.size) / level.size, near) < 4 / cells
            top = int(np.argmax(level * close))
        middle = level.size // 2
        above = np.maximum(np.roll(level, middle - top) - floor, 0)
        for share in _EDGE_LEVELS:
            gaps = np.flatnonzero(above < share * above[middle])
            first = gaps[gaps < middle].max(initial=0)
            last = gaps[gaps > middle].min(initial=level.size - 1)
            total = np.cumsum(above[first : last + 1])
            if last - first < 8 or not total[-1]:
                continue
            low, high = np.interp([0.05, 0.95], total / total[-1], np.arange(first, last + 1) + 1)
            centre = _wrapped(((low + high) / 2 + top - middle) / level.size)
            band = Band(centre, (high - low) / _WIDTH_90 / level.size)
            if not any(_alike(band, known) for known in bands):
                bands.append(band)
    return bands


def hemmed_bands(spectrum: WindowTransform, rate: float | None, near: float | None) -> list[Band]:
    """Return carriers that lie so close to others that a band's edges do not show them."""
    raw = scipy.fft.fftshift(spectrum.density(min(spectrum.count / SAMPLES_A_CELL, MOST_CELLS))[0])
    found = find_carriers((np.arange(raw.size) + 0.5) / raw.size - 0.5, raw)
    bands = [
        Band(band.centre, rate or band.width, min(band.centre - band.low, band.high - band.centre))
        for band in found
        if any(0 < abs(band.centre - o.centre) < _HEMMED * (band.width + o.width) for o in found)
        and (near is None or band.low <= near <= band.high)
        and (rate is None or abs(math.log(band.width / rate)) < _SAME_WIDTH)
    ]
    return bands[:3]


def share_in(spectrum: WindowTransform, band: Band) -> float:
    """Return the share of the window's power that lies in a band."""
    raw = spectrum.density(32 / band.width)[0]
    inside = _apart((np.arange(raw.size) + 0.5) / raw.size, band.centre) < _OUTER * band.width
    return float(raw[inside].sum() / (raw.sum() or 1))


def is_filled(spectrum: WindowTransform, band: Band) -> bool:
    """Tell whether a band is spread with power, as data spreads it, or holds something narrower."""
    raw = spectrum.density(12 / band.width)[1]
    inside = raw[_apart((np.arange(raw.size) + 0.5) / raw.size, band.centre) < _INNER * band.width]
    return bool(np.median(inside) > FILLED * inside.mean())


def _alike(a: Band, b: Band) -> bool:
    same_width = abs(math.log(a.width / b.width)) < _SAME_WIDTH
    return same_width and abs(a.centre - b.centre) < _SAME_CENTRE * b.width


def _wrapped(frequency: float) -> float:
    return float((frequency + 0.5) % 1 - 0.5)


def _apart(frequencies: Reals, other: float) -> Reals:
    distance: Reals = np.abs((frequencies - other + 0.5) % 1 - 0.5)
    return distance
