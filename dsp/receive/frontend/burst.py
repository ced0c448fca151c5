"""Burst detection: Otsu's threshold on the power in dB, then the likeliest step at each edge.

    edge = arg max over n of sum over k >= n of P[k] - ln(high / low) / (1 / low - 1 / high)

That is Page's CUSUM for exponentially distributed powers.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft

from ...arrays import IQ, Reals, Samples, power
from ...decibels import from_db, to_db_array
from ...numerics.kernels import kernel
from ...numerics.smoothing import boxcar
from ..result import NoLock
from .impulses import find_impulses, without_impulses
from .matched_filter import ConditionedCapture

# Tuned on simulated bursts in noise and in silence, and behind a preamble or an AGC.
_MOST_BLOCKS = 1 << 15
_SKIRTS = 0.6  # symbol rates from the carrier, past which a signal has little power
_LEAST_STEP_DB, _LEAST_SIGMAS = 2.0, 3.2  # between the two classes; the same over their scatter
_INNER_STEP_DB = 6  # for a second cut inside a burst
_IN_RUNS = 0.7  # of the upper class, which must lie in runs and not in blips
_LEVEL_WEIGHT = 0.25  # the power of its level by which a burst's length is weighed
_SAME_SPECTRUM = 0.1  # the most that two normalised autocorrelations may differ
_DEEPEST = 30  # noise is held 15 dB down, so that a pulse's tail is not taken for the burst


@dataclass(frozen=True)
class Span:
    """Samples from `start` up to `stop`."""

    start: int
    stop: int

    @property
    def length(self) -> int:
        """The number of samples."""
        return self.stop - self.start


@dataclass(frozen=True, eq=False)
class PowerProfile:
    """Power along the capture, one value for each `block` samples."""

    levels: Reals
    block: int
    length: int


def survey(samples: Samples) -> tuple[ConditionedCapture, PowerProfile]:
    """Read the capture once, for its scale and its power in time. DC counts for nothing."""
    block = max(16, math.ceil(samples.length / _MOST_BLOCKS))
    step = block * max(1, (1 << 19) // block)
    levels: list[Reals] = [np.zeros((3, 0))]
    real = True
    for start in range(0, samples.length, step):
        piece = samples.read(start, min(step, samples.length - start))
        real = real and not piece.imag.any()
        for channel, row in enumerate(np.require(piece, None, ["C", "W"])):
            levels.append(_block_powers(row, block) + (levels.pop() if channel else 0))
    profile, with_dc, peaks = np.concatenate(levels, axis=1)
    if not profile.size:
        advice = "Capture at least 100 symbols."
        raise NoLock("level", f"the sample count is only {samples.length}", "100 symbols", advice)
    impulses = find_impulses(with_dc, peaks, block)
    profile = without_impulses(profile, peaks, impulses)
    if not profile.max() > 1e-12 * with_dc.max():
        found = "the capture is constant" if with_dc.any() else "the capture holds only zeros"
        advice = "Check the cables, the receiver's gain and that the source is on."
        raise NoLock("level", found, "a signal", advice)
    capture = ConditionedCapture(samples, 1 / math.sqrt(profile.max()), real, impulses=impulses)
    return capture, PowerProfile(profile, block, samples.length)


@kernel
def _block_powers(samples: IQ, block: int) -> Reals:
    """Return each whole block's power, without and with its mean, and that of its peak."""
    powers = np.empty((3, samples.size // block))
    for n in range(powers.shape[1]):
        run, real, imag, energy = samples[n * block : (n + 1) * block], 0.0, 0.0, 0.0
        peak = 0
        for k in range(block):
            i, q = np.float64(run[k].real), np.float64(run[k].imag)
            real, imag, energy = real + i, imag + q, energy + i * i + q * q
            # Positive floats are in the order of their bits, and the compiler vectorises integers.
            peak = max(peak, np.float64(i * i + q * q).view(np.int64).item())
        powers[0, n] = max(energy / block - (real * real + imag * imag) / block**2, 0)
        powers[1, n] = energy / block
        powers[2, n] = np.int64(peak).view(np.float64)
    return powers


def band_profiles(
    capture: ConditionedCapture, centre: float, width: float
) -> tuple[PowerProfile, PowerProfile]:
    """Return the power in one band along the capture, and that over the power outside it.

    The first shows a signal that is weak beside the rest; the second one behind a moving gain.
    """
    length = capture.samples.length
    size = scipy.fft.next_fast_len(math.ceil(8 / width))
    block = size * math.ceil(length / size / _MOST_BLOCKS)
    away = np.abs((scipy.fft.fftfreq(size) - centre + 0.5) % 1 - 0.5)
    masks = np.array([away < width / 2, away < _SKIRTS * width, away >= _SKIRTS * width])
    taper = np.hanning(size + 2)[1:-1].astype(np.float32)
    step = block * max(1, (1 << 17) // block)
    levels = [np.zeros((3, 0))]
    for start in range(0, length - block + 1, step):
        piece = capture.read(start, min(step, (length - start) // block * block))
        lines = scipy.fft.fft(piece.reshape(len(piece), -1, block // size, size) * taper)
        levels.append(masks @ power(lines).sum(axis=(0, 2)).T)
    within, with_skirts, outside = np.concatenate(levels, axis=1)
    ratio = with_skirts / (outside + 0.01 * with_skirts + 1e-30)
    return PowerProfile(within, block, length), PowerProfile(ratio, block, length)


def find_bursts(profile: PowerProfile) -> tuple[list[Span], float]:
    """Return the stretches that stand above the rest, the weightiest first, and the step in dB."""
    runs, step_db = _high_runs(profile.levels)
    for _ in range(2):  # zeros, then noise, then a signal: three levels take two cuts
        inner = []
        for first, last in runs[:8]:
            found, gap_db = _high_runs(profile.levels[first:last])
            parts = [(first + a, first + b) for a, b in found]
            inner += parts if gap_db > _INNER_STEP_DB else [(first, last)]
        runs = inner + runs[8:]
    # Length counts for more than level, so that an impulse does not come before a weak signal.
    runs.sort(key=lambda r: (r[0] - r[1]) * profile.levels[slice(*r)].mean() ** _LEVEL_WEIGHT)
    block, blocks = profile.block, profile.levels.size
    return [Span(a * block, profile.length if b == blocks else b * block) for a, b in runs], step_db


def longest_gap(bursts: list[Span], length: int) -> Span:
    """Return the longest stretch between bursts, which may hold a signal weaker than they are."""
    edges = [0, *sorted(edge for burst in bursts for edge in (burst.start, burst.stop)), length]
    return max(map(Span, edges[::2], edges[1::2]), key=lambda span: span.length)


def same_spectrum(capture: ConditionedCapture, burst: Span) -> bool:
    """Tell whether what lies beside a burst has its spectrum, and so is it at a lower level."""
    before, after = burst.start, capture.samples.length - burst.stop
    count = min(max(before, after), burst.length, 1 << 15)
    beside = capture.read(burst.start - count if before > after else burst.stop, count)
    difference = _autocorrelation(beside) - _autocorrelation(capture.read(burst.start, count))
    return bool(np.abs(difference).max() < _SAME_SPECTRUM)


def _autocorrelation(samples: IQ) -> IQ:
    samples = samples - samples.mean(axis=1, keepdims=True)
    lags = np.array([np.vdot(samples[:, : -lag or None], samples[:, lag:]) for lag in range(5)])
    normalised: IQ = lags / (lags[0].real or 1)
    return normalised


def _high_runs(levels: Reals) -> tuple[list[tuple[int, int]], float]:
    """Smooth until the levels fall into two clear classes; return the upper one's runs."""
    width = 1
    while levels.size >= 8 * width:
        smooth = boxcar(levels, width) / boxcar(np.ones(levels.size), width)
        db = to_db_array(smooth, 1e-7 * levels.max() + 1e-300)
        high = db > _otsu_threshold(db)
        if 0 < high.sum() < high.size:
            step_db = float(np.median(db[high]) - np.median(db[~high]))
            scatter_db = _scatter(db[high]) + _scatter(db[~high])
            if step_db > max(_LEAST_STEP_DB, _LEAST_SIGMAS * scatter_db):
                runs = _runs(high, width)
                covered = sum(b - a for a, b in runs)
                if covered > _IN_RUNS * high.sum() and covered < high.size:
                    low = from_db(float(np.median(db[~high])))
                    return [_sharpened(levels, run, width, low) for run in runs], step_db
        width = 2 * width + 1
    return [], 0.0


def _scatter(db: Reals) -> float:
    return float(np.subtract(*np.percentile(db, [84, 16]))) / 2


def _otsu_threshold(db: Reals) -> float:
    """Return the threshold that leaves the least variance within the two classes."""
    ordered = np.sort(db)
    below = np.arange(1, db.size)
    between = np.cumsum(ordered - ordered.mean())[:-1] ** 2 / (below * (db.size - below))
    return float(ordered[between.argmax()])


def _runs(high: np.typing.NDArray[np.bool_], width: int) -> list[tuple[int, int]]:
    """Return the runs, longest first, bridging gaps too short to be real and dropping blips."""
    edges = np.flatnonzero(np.diff(np.r_[False, high, False])).reshape(-1, 2).tolist()
    runs: list[tuple[int, int]] = []
    for first, last in edges:
        if runs and first - runs[-1][1] <= 2 + 2 * width:
            first = runs.pop()[0]
        runs.append((first, last))
    return sorted((r for r in runs if r[1] - r[0] > 2 * width), key=lambda r: r[0] - r[1])[:256]


def _sharpened(levels: Reals, run: tuple[int, int], width: int, low: float) -> tuple[int, int]:
    """Move a run's ends to where the unsmoothed power most likely changes."""
    first, last = run
    high, middle = max(float(levels[first:last].mean()), 1.1 * low), (first + last) // 2
    a, b = max(first - 2 * width, 0), min(last + 2 * width, levels.size)
    start = a + rising_edge(levels[a:middle], low, high)
    return start, b - rising_edge(levels[middle:b][::-1], low, high)


def rising_edge(levels: Reals, low: float, high: float) -> int:
    """Return the index at which powers most likely step from a mean of `low` to one of `high`."""
    low = max(low, high / _DEEPEST)
    excess = np.minimum(levels, 2 * high) - math.log(high / low) / (1 / low - 1 / high)
    return levels.size - 1 - int(np.cumsum(excess[::-1]).argmax())
