"""The power spectrum, and the figures that are read from it."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.special
from numpy.typing import ArrayLike

from ..arrays import IQ, Ints, Reals, Samples, Traces, as_samples, pieces, power
from ..decibels import to_db, to_db_array
from ..errors import InputError
from ..numerics.fourier import fast_length, spectra
from ..numerics.kernels import kernel

_USUAL_TAPER = 1 << 15
_LONG = 1 << 22  # samples, from which a signal of few samples a symbol gets short, quick frames
_BATCH = 1 << 18  # samples that are read and transformed together
_TRACE_BINS = 600
_LEAST_RATIO = 1e-30  # stands for "no power at all", so that every figure is finite


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Power per hertz on an even, rising grid. Its integral is the signal's mean power."""

    frequency_hz: Reals
    density: Reals

    @property
    def step_hz(self) -> float:
        return float(self.frequency_hz[-1] - self.frequency_hz[0]) / (self.frequency_hz.size - 1)

    def covers(self, low_hz: float, high_hz: float) -> bool:
        """Return whether the whole band lies inside the span."""
        slack = 1.001 * self.step_hz  # the grid stops one step short of half the sample rate
        first_hz, last_hz = self.frequency_hz[[0, -1]]
        return bool(first_hz - slack <= low_hz and high_hz <= last_hz + slack)

    def band_power(self, low_hz: float, high_hz: float) -> float:
        """Return the power in a band. A bin on an edge counts by the share that is inside."""
        half = self.step_hz / 2
        tops = np.minimum(self.frequency_hz + half, high_hz)
        bottoms = np.maximum(self.frequency_hz - half, low_hz)
        return float(np.sum(self.density * np.maximum(tops - bottoms, 0)))

    def traces(
        self,
        *,
        center_hz: float = 0.0,
        width_hz: float | None = None,
        offset_hz: float | None = None,
        adjacent_width_hz: float | None = None,
        sent: "Spectrum | None" = None,
    ) -> Traces:
        """Return the `spectrum.*` traces, in dB from the mean density in the main channel.

        The channels are those of `acpr_db`; with no width, 0 dB is the mean over the occupied
        band. `sent` adds the amplifier's input, whose carrier is at 0 Hz, moved to `center_hz`.
        """
        if not self.density.any():
            return {}
        reach_hz = math.inf
        traces: Traces = {}
        if width_hz is not None:
            channels = [(center_hz - width_hz / 2, center_hz + width_hz / 2)]
            if offset_hz is not None:
                channels = _channels(center_hz, width_hz, offset_hz, adjacent_width_hz)
            traces["spectrum.channels_hz"] = np.array(channels)
            reach_hz = max(8 * width_hz, 1.5 * (channels[-1][1] - center_hz))
        frequency_hz, level_db = self._thinned(center_hz, width_hz, reach_hz)
        traces |= {"spectrum.frequency_hz": frequency_hz, "spectrum.output_db": level_db}
        if sent is not None and sent.density.any():
            frequency_hz, level_db = sent._thinned(0.0, width_hz, reach_hz)
            traces["spectrum.input_frequency_hz"] = frequency_hz + center_hz
            traces["spectrum.input_db"] = level_db
        return traces

    def _thinned(
        self, center_hz: float, width_hz: float | None, reach_hz: float
    ) -> tuple[Reals, Reals]:
        half_hz = (width_hz or 0) / 2
        low_hz, high_hz = center_hz - half_hz, center_hz + half_hz
        if not self.band_power(low_hz, high_hz):
            low_hz, high_hz = _occupied_band(self, 0.99)
            reach_hz = math.inf
        reference = self.band_power(low_hz, high_hz) / (high_hz - low_hz)
        shown = np.abs(self.frequency_hz - center_hz) <= max(reach_hz, self.step_hz)
        count = int(shown.sum())
        # One raw bin scatters by 5.6 dB, so even a short record has a few averaged.
        bins = min(_TRACE_BINS, max(count // 8, min(count, 64)))
        starts = np.linspace(0, count, bins, endpoint=False).astype(int)
        sizes = np.diff(starts, append=count)
        frequency_hz = np.add.reduceat(self.frequency_hz[shown], starts) / sizes
        density = np.add.reduceat(self.density[shown], starts) / sizes
        level_db = to_db_array(density / reference, _LEAST_RATIO)
        return frequency_hz, level_db.astype(np.float32)


def rising_taper(count: int) -> Reals:
    """Return the rising half of a Kaiser-Bessel derived window: w^2 + reversed w^2 = 1."""
    kernel = scipy.special.i0(16 * np.sqrt(1 - np.linspace(-1, 1, count + 1) ** 2))
    taper: Reals = np.sqrt(np.cumsum(kernel)[:-1] / kernel.sum())
    return taper


def is_real_carrier(samples: Samples) -> bool:
    """Return whether the first channel is a real signal on a carrier, such as audio or an IF.

    BPSK at baseband has no imaginary part either, but its power reaches down to 0 Hz.
    """
    loudest, most = np.zeros(1), 0.0
    for piece in pieces(samples):
        if piece[0].imag.any():
            return False
        real = piece[0].real.astype(np.float64)
        if (energy := float(real.var()) * real.size) > most:
            loudest, most = real, energy
    below = np.cumsum(power(scipy.fft.rfft(loudest - loudest.mean())))
    tenth, median = np.searchsorted(below, [0.1 * below[-1], 0.5 * below[-1]])
    # The ratio is 0.2 for a band that starts at 0 Hz, and over 0.33 for one that clears it.
    return bool(tenth > 0.28 * median)


def measure_spectrum(
    samples: Samples | ArrayLike,
    sample_rate_hz: float,
    *,
    samples_per_symbol: float | None = None,
    cyclic: bool = False,
    real_carrier: bool | None = None,
) -> Spectrum:
    """Return the spectrum of the first channel.

    With `cyclic` the samples are whole periods of a loop, and one plain transform is exact.
    Otherwise it is Welch's mean of |FFT(w x)|^2, with tapers whose squares add up to one, so that
    every sample away from the ends counts equally. `samples_per_symbol` suits them to the signal. A
    real carrier, recognised unless `real_carrier` says, gives the positive frequencies alone.
    """
    source = as_samples(samples)
    if not 0 < sample_rate_hz < math.inf:
        raise InputError(f"The sample rate is {sample_rate_hz} Hz. Give one above 0.")
    taper, frame = _USUAL_TAPER, 8 * _USUAL_TAPER
    if samples_per_symbol and (source.length > _LONG or samples_per_symbol > 16):
        taper = 1 << min(math.ceil(math.log2(2000 * samples_per_symbol)), 18)
        frame = 4 * taper
    taper = 0 if cyclic else min(source.length // 4, taper)
    frames = 1 if cyclic else math.ceil((source.length - taper) / (frame - taper))
    edges = np.linspace(0, source.length - taper, frames + 1).round().astype(int)
    hops = np.diff(edges)
    longest = int(hops.max()) + taper
    single = source.length > _LONG and not cyclic and source.read(0, 1).dtype == np.complex64
    size = max(4, longest if cyclic else scipy.fft.next_fast_len(longest, real=True))
    size = fast_length(longest) if single else size
    rise, kind = rising_taper(taper), np.complex64 if single else np.complex128
    windows = {hop: np.r_[rise, np.ones(hop - taper), rise[::-1]].astype(kind) for hop in {*hops}}
    total, batch = np.zeros(size), max(1, _BATCH // size)
    for first in range(0, frames, batch):
        some = edges[first : first + batch + 1]
        stretch = source.read(int(some[0]), int(some[-1] - some[0]) + taper)[0]
        for hop, window in windows.items():
            if (starts := some[:-1][np.diff(some) == hop] - some[0]).size:
                _add_power(_windowed_lines(stretch, starts, window, size), total)
    density = np.fft.fftshift(total) / ((source.length - taper) * sample_rate_hz)
    frequency_hz = (np.arange(size) - size // 2) * (sample_rate_hz / size)
    if is_real_carrier(source) if real_carrier is None else real_carrier:
        frequency_hz, density = frequency_hz[size // 2 :], density[size // 2 :]
        density[1:] *= 2
    return Spectrum(frequency_hz, density)


def _windowed_lines(samples: IQ, starts: Ints, window: IQ, size: int) -> IQ:
    """Return the transform of the frame at each start, in the window's own precision."""
    if window.dtype == np.complex64:
        return spectra(samples, starts, window, size)
    frames = np.array([samples[start : start + window.size] for start in starts])
    lines: IQ = scipy.fft.fft(frames * window, size, overwrite_x=True)
    return lines


@kernel
def _add_power(lines: IQ, total: Reals) -> None:
    for row in range(lines.shape[0]):
        for k in range(total.size):
            total[k] += np.float64(lines[row, k].real) ** 2 + np.float64(lines[row, k].imag) ** 2


def _channels(
    center_hz: float, width_hz: float, offset_hz: float, adjacent_width_hz: float | None
) -> list[tuple[float, float]]:
    side_hz = width_hz if adjacent_width_hz is None else adjacent_width_hz
    for name, value in [("width", width_hz), ("offset", offset_hz), ("adjacent width", side_hz)]:
        if not 0 < value < math.inf:
            raise InputError(f"The ACPR {name} is {value:g} Hz. Give one above 0.")
    bands = (0, width_hz), (-offset_hz, side_hz), (offset_hz, side_hz)
    return [(center_hz + at - width / 2, center_hz + at + width / 2) for at, width in bands]


def acpr_db(
    spectrum: Spectrum,
    *,
    center_hz: float = 0.0,
    width_hz: float,
    offset_hz: float,
    adjacent_width_hz: float | None = None,
) -> tuple[float | None, float | None]:
    """Return the lower and upper adjacent channel power ratio, in dBc.

        ACPR = 10 log10(power in the adjacent channel / power in the main channel)

    The channels are rectangular, and `offset_hz` runs from centre to centre. A side is None if
    its channel or the main one reaches outside the span, or the main one is empty.
    """
    main, lower, upper = _channels(center_hz, width_hz, offset_hz, adjacent_width_hz)
    carrier = spectrum.band_power(*main) if spectrum.covers(*main) else 0.0

    def ratio_db(side: tuple[float, float]) -> float | None:
        if not carrier or not spectrum.covers(*side):
            return None
        return to_db(max(spectrum.band_power(*side) / carrier, _LEAST_RATIO))

    return ratio_db(lower), ratio_db(upper)


def _occupied_band(spectrum: Spectrum, share: float) -> tuple[float, float]:
    below = np.concatenate([[0], np.cumsum(spectrum.density)])
    edges_hz = spectrum.frequency_hz[0] + (np.arange(below.size) - 0.5) * spectrum.step_hz
    low_hz, high_hz = np.interp(below[-1] * (1 + share * np.array([-1, 1])) / 2, below, edges_hz)
    return float(low_hz), float(high_hz)


def occupied_bandwidth_hz(spectrum: Spectrum, share: float = 0.99) -> float:
    """Return the width that holds `share` of the power, with equal parts left on each side.

    Silence occupies 0 Hz.
    """
    if not 0 < share < 1:
        raise InputError(f"The share of the power is {share:g}. Give one between 0 and 1.")
    low_hz, high_hz = _occupied_band(spectrum, share)
    return high_hz - low_hz
