"""A T/2-spaced equaliser, fitted to a whole window at once so that no symbol goes on pull-in.

least squares: taps = R^-1 p,   CMA (Godard, 1980): the least E|y|^4 / (E|y|^2)^2
"""

import math
from functools import cached_property

import numpy as np
import scipy.fft

from ...arrays import IQ, Reals, as_complex64, mean_power, power
from ...numerics.kernels import kernel
from ...numerics.simd import WIDTH, lanes, load_iq, peek, poke, store_iq, total, unzip

# Tuned on the trials, whose echo is 14 dB down, and on short loops.
_RIDGE = 1e-5  # of each tap's input power
_RUN = 1024  # symbols that stay in the nearest cache while every tap passes over them
_LOOP_CORRELATION = 0.7  # at which data counts as repeated
_MOST_POWER, _LEAST_CURVATURE = 9, 0.2  # bounds on a symbol's say in a CMA step, and on the step
_LEAST_DAMPING, _SETTLED = 0.03, 0.05  # CMA stops: after four failures; at this gain in all
_HALF_LENGTHS, _AIC_GAIN = (0, 1, 2, 4, 7, 11, 15, 23, 31, 47, 63), 0.001


class EqualizerInput:
    """Channels at two samples a symbol, with `reach` samples to spare at both ends.

    Taps are channels by an odd count, and symbol k is the sum of taps[c, i] x[c, 2k + i], with
    the middle tap on the symbol's own sample.
    """

    def __init__(self, samples: IQ, reach: int) -> None:
        self.samples, self.reach = samples, reach
        self.count = (samples.shape[1] + 1) // 2 - reach
        self._planes = planes_of(samples, 0)
        self._matrix = np.zeros((len(samples), 0, len(samples), 0), np.complex128)

    @cached_property
    def distinct(self) -> int:
        """The number of symbols before the data repeats: only so many can bear out a tap."""
        return min(loop_length(self.plain(channel)) for channel in range(len(self.samples)))

    def plain(self, channel: int, shift: int = 0) -> IQ:
        """Return one channel's symbols without an equaliser."""
        return self.samples[channel, self.reach + shift :: 2][: self.count]

    def output(self, taps: IQ) -> IQ:
        """Return the equalised symbols."""
        out = np.empty(self.count, np.complex64)
        first = self.reach - taps.shape[1] // 2
        _filter(self._planes, as_complex64(taps), first, out)
        return out

    def cross(self, error: IQ, half: int) -> IQ:
        """Return the sum of `error` times the conjugate of each tap's input."""
        return _correlated(self._planes, error, self.reach - half, 2 * half + 1)

    def matrix(self, half: int) -> IQ:
        """Return the correlation of the taps' inputs, but for a few symbols at the ends."""
        channels, spare = len(self.samples), self._matrix.shape[1] // 2 - half
        if spare < 0 or not self._matrix.size:
            padded, tap = planes_of(self.samples, 2 * half), np.arange(2 * half + 1)
            sums = [
                [_correlated(padded, x[parity::2], parity, 4 * half + 1) for x in self.samples]
                for parity in (0, 1)
            ]
            parity = (tap + self.reach - half) % 2
            by_tap = np.array(sums)[parity, :, :, tap[:, None] - tap + 2 * half]
            self._matrix, spare = by_tap.transpose(3, 0, 2, 1), 0
        part = slice(spare, spare + 2 * half + 1)
        return self._matrix[:, part, :, part].reshape(channels * (2 * half + 1), -1)

    def solve(self, cross: IQ) -> IQ:
        """Return the change of taps that answers a pull best."""
        matrix = self.matrix(cross.shape[1] // 2)
        ridge = _RIDGE * matrix.diagonal().real + 1e-12 * matrix.trace().real + 1e-30
        return np.linalg.solve(matrix + np.diag(ridge), cross.ravel()).reshape(cross.shape)


def loop_length(symbols: IQ) -> int:
    """Return after how many symbols the data comes again, or all of them if it does not."""
    some = symbols[:8192] - symbols[:8192].mean()
    size = scipy.fft.next_fast_len(2 * some.size, real=True)
    by_lag = np.abs(scipy.fft.rfft(power(scipy.fft.fft(some, size))))
    lags = np.arange(64, max(some.size - 64, 64))
    again = lags[by_lag[lags] > _LOOP_CORRELATION * by_lag[0] * (1 - lags / some.size)]
    return int(again[0]) if again.size else symbols.size


def centre_spike(channels: int, channel: int) -> IQ:
    """Return the taps that pass one channel as it is."""
    return np.eye(channels, dtype=np.complex128)[:, [channel]]


def resized(taps: IQ, half: int) -> IQ:
    """Return the taps padded or cut to `half` on each side of the middle."""
    spare = half - taps.shape[1] // 2
    return np.pad(taps, ((0, 0), (spare, spare))) if spare >= 0 else taps[:, -spare:spare]


def dispersion(symbols: IQ) -> float:
    """Return E|y|^4 / (E|y|^2)^2: 2 for noise, and least where the eye is open."""
    energy = power(symbols)
    mean = energy.mean(dtype=np.float64)
    return float(np.mean(energy**2, dtype=np.float64) / (mean**2 + 1e-60))


def fit_cma(window: EqualizerInput, taps: IQ, half: int) -> IQ:
    """Descend the constant-modulus cost from these taps. It needs no constellation or carrier."""
    taps = resized(taps, half)
    symbols = window.output(taps)
    cost, damping = dispersion(symbols), 1.0
    for _ in range(40):
        scale = 1 / math.sqrt(mean_power(symbols) + 1e-30)
        taps, symbols = taps * scale, symbols * scale
        error = symbols * (cost - np.minimum(power(symbols), _MOST_POWER))
        step = damping / max(2 - cost, _LEAST_CURVATURE)
        trial = taps + window.solve(window.cross(error, half)) * step
        output = window.output(trial)
        gained = cost - dispersion(output)
        if gained > 0:
            taps, symbols, cost = trial, output, cost - gained
        else:
            damping /= 3
        if damping < _LEAST_DAMPING or 0 <= gained < _SETTLED * (cost - 0.999) / window.count:
            break
    return taps


def fit_target(window: EqualizerInput, taps: IQ, target: IQ) -> IQ:
    """Return the taps, as many as these, that come nearest to `target`."""
    return taps + window.solve(window.cross(target - window.output(taps), taps.shape[1] // 2))


def select_tap_count(window: EqualizerInput, taps: IQ, target: IQ, most: int) -> IQ:
    """Fit least-squares equalisers of rising length, and return the best by Akaike's criterion.

    AIC(L) = ln(squared error with L taps) + 2 L / N,  for N distinct symbols
    """
    taps = resized(fit_target(window, taps, target), most)
    error = target - window.output(taps)
    cross, matrix = window.cross(error, most), window.matrix(most)
    wanted = cross + (matrix @ taps.ravel()).reshape(taps.shape)
    now, floor = (mean_power(x) * window.count for x in (error, 1e-4 * target))
    best = (math.inf, taps)
    for half in (h for h in _HALF_LENGTHS if h <= most):
        trial = window.solve(resized(wanted, half))
        change = (resized(trial, most) - taps).ravel()
        left = now + np.vdot(change, matrix @ change - 2 * cross.ravel()).real
        cost = math.log(max(left, 0) + floor) + 2 * trial.size / window.distinct
        if cost < best[0] - _AIC_GAIN:
            best = (cost, trial)
    return fit_target(window, best[1], target)


def planes_of(samples: IQ, margin: int) -> Reals:
    """Lay samples out as [channel, even or odd, I or Q, symbol], so that every loop is flat.

    `margin` zeros are added, half of them at each end, and room for a vector's overrun.
    """
    count = (samples.shape[1] + 1) // 2
    planes = np.empty((len(samples), 2, 2, count + margin + 2 * WIDTH + 1), np.float32)
    planes[..., : margin // 2] = planes[..., margin // 2 + count :] = 0
    for plane, channel in zip(planes, samples, strict=True):
        _deal(as_complex64(channel), margin // 2, plane)
    return planes


@kernel
def _deal(samples: IQ, first: int, planes: Reals) -> None:
    for k in range(0, (samples.size + 1) // 2, WIDTH):
        (i, q), (more_i, more_q) = load_iq(samples, 2 * k), load_iq(samples, 2 * k + WIDTH)
        (even_i, odd_i), (even_q, odd_q) = unzip(i, more_i), unzip(q, more_q)
        for n, plane in enumerate((even_i, even_q, odd_i, odd_q)):
            poke(planes, n * planes.shape[2] + first + k, plane)


def _correlated(planes: Reals, error: IQ, first: int, taps: int) -> IQ:
    out = np.zeros((len(planes), taps), np.complex128)
    parts = np.zeros((2, -(-error.size // WIDTH) * WIDTH), np.float32)
    parts[0, : error.size], parts[1, : error.size] = error.real, error.imag
    _correlate(planes, parts, first, out)
    return out


@kernel
def _filter(planes: Reals, taps: IQ, first: int, out: IQ) -> None:
    row = planes.shape[3]
    for k in range(0, out.size, WIDTH):
        rr = ii = ri = ir = lanes(0)
        for c in range(taps.shape[0]):
            for i in range(taps.shape[1]):
                at = (4 * c + 2 * ((first + i) & 1)) * row + k + ((first + i) >> 1)
                a, b = taps[c, i].real, taps[c, i].imag
                x, y = peek(planes, at), peek(planes, at + row)
                rr, ii, ri, ir = rr + a * x, ii + b * y, ri + a * y, ir + b * x
        store_iq(out, k, rr - ii, ri + ir)


@kernel
def _correlate(planes: Reals, error: Reals, first: int, out: IQ) -> None:
    row, count = planes.shape[3], error.shape[1]
    for start in range(0, count, _RUN):
        for c in range(out.shape[0]):
            for i in range(out.shape[1]):
                at = (4 * c + 2 * ((first + i) & 1)) * row + ((first + i) >> 1)
                rr = ii = ri = ir = lanes(0)
                for k in range(start, min(start + _RUN, count), WIDTH):
                    a, b = peek(error, k), peek(error, count + k)
                    x, y = peek(planes, at + k), peek(planes, at + row + k)
                    rr, ii, ri, ir = rr + a * x, ii + b * y, ri + a * y, ir + b * x
                out[c, i] += complex(total(rr + ii), total(ir - ri))
