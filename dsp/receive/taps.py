"""The equaliser's costs, minimised over a whole window at once, so that no symbol goes on pull-in."""

import math
from functools import cached_property

import numpy as np
import scipy.fft

from ..arrays import IQ, mean_power, power

_RIDGE = 1e-5


class Window:
    """Channels at two samples a symbol, with `reach` samples to spare at both ends.

    Taps are channels by an odd count, and symbol k is the sum of taps[c, i] x[c, 2k + i], with
    the middle tap on the symbol's own sample.
    """

    def __init__(self, samples: IQ, reach: int) -> None:
        self.samples, self.reach = samples, reach
        self.count = (samples.shape[1] + 1) // 2 - reach
        self._size = 2 * scipy.fft.next_fast_len(samples.shape[1] // 2 + reach + 1, real=True)
        self._inverses: dict[int, IQ] = {}

    def plain(self, channel: int, shift: int = 0) -> IQ:
        """Return one channel's symbols without an equaliser."""
        return self.samples[channel, self.reach + shift :: 2][: self.count]

    def output(self, taps: IQ) -> IQ:
        """Return the equalised symbols."""
        half = taps.shape[1] // 2
        if half < 2:
            places = np.ndindex(taps.shape)
            out: IQ = sum(self.plain(c, i - half) * complex(taps[c, i]) for c, i in places)
            return out
        kernel = np.zeros((len(taps), self._size), np.complex64)
        kernel[:, -(self.reach - half + np.arange(taps.shape[1]))] = taps
        lines = (scipy.fft.fft(kernel, overwrite_x=True) * self._lines).reshape(-1, self._size // 2)
        out = scipy.fft.ifft(lines.sum(axis=0) / 2, overwrite_x=True)[: self.count]
        return out

    def newton(self, error: IQ, half: int) -> IQ:
        """Return the change of taps that best adds `error` to the output."""
        lines = np.tile(scipy.fft.fft(error, self._size // 2), 2).conj()
        pull = scipy.fft.ifft(self._lines * lines, overwrite_x=True).conj()
        pull = pull[:, self.reach - half : self.reach + half + 1]
        change: IQ = (self._inverse(half) @ pull.ravel()).reshape(pull.shape)
        return change

    @cached_property
    def _lines(self) -> IQ:
        lines: IQ = scipy.fft.fft(self.samples, self._size)
        return lines

    @cached_property
    def _correlation(self) -> IQ:
        """Sums of conj(x[a, n]) x[b, n + lag] over even and over odd n, as [parity, a, b, lag]."""
        lines = self._lines.astype(np.complex128)
        turned = np.roll(lines, self._size // 2, axis=1)
        lags = np.arange(-2 * self.reach, 2 * self.reach + 1)
        halves = [(lines + turned) / 2, (lines - turned) / 2]
        return np.array([[scipy.fft.ifft(a.conj() * lines)[:, lags] for a in h] for h in halves])

    def _inverse(self, half: int) -> IQ:
        if half not in self._inverses:
            channel, tap = np.divmod(np.arange(len(self.samples) * (2 * half + 1)), 2 * half + 1)
            parity = (tap + self.reach - half) % 2
            lag = tap - tap[:, None] + 2 * self.reach
            matrix = self._correlation[parity[:, None], channel[:, None], channel, lag]
            ridge = _RIDGE * matrix.diagonal().real + 1e-12 * matrix.trace().real + 1e-30
            self._inverses[half] = np.linalg.inv(matrix + np.diag(ridge))
        return self._inverses[half]


def spike(channels: int, channel: int) -> IQ:
    """Return the taps that pass one channel as it is."""
    return np.eye(channels, dtype=np.complex128)[:, [channel]]


def resized(taps: IQ, half: int) -> IQ:
    """Return the taps padded or cut to `half` on each side of the middle."""
    spare = half - taps.shape[1] // 2
    return np.pad(taps, ((0, 0), (spare, spare))) if spare >= 0 else taps[:, -spare:spare]


def dispersion(symbols: IQ) -> float:
    """Return E|y|^4 / (E|y|^2)^2: 2 for noise, and least where the eye is open."""
    energy = power(symbols)
    return float(
        np.mean(energy**2, dtype=np.float64) / (energy.mean(dtype=np.float64) ** 2 + 1e-60)
    )


def fit_cma(window: Window, taps: IQ, half: int) -> IQ:
    """Descend the constant-modulus cost from these taps. It needs no constellation or carrier."""
    taps = resized(taps, half)
    symbols = window.output(taps)
    cost, damping = dispersion(symbols), 1.0
    for _ in range(40):
        scale = 1 / math.sqrt(mean_power(symbols) + 1e-30)
        taps, symbols = taps * scale, symbols * scale
        error = symbols * (cost - np.minimum(power(symbols), 9))
        trial = taps + window.newton(error, half) * (damping / max(2 - cost, 0.2))
        output = window.output(trial)
        gained = cost - dispersion(output)
        if gained > 0:
            taps, symbols, cost = trial, output, cost - gained
        else:
            damping /= 3
        if damping < 0.03 or 0 <= gained < 0.05 * (cost - 0.999) / window.count:
            break
    return taps


def fit_target(window: Window, taps: IQ, target: IQ, half: int) -> tuple[IQ, float]:
    """Return the taps that come nearest to `target`, and the error power that they leave."""
    taps = resized(taps, half)
    for _ in range(2):
        taps = taps + window.newton(target - window.output(taps), half)
    return taps, mean_power(target - window.output(taps))


def fit_length(window: Window, taps: IQ, target: IQ, most: int) -> IQ:
    """Return the fit with as many taps as earn their place; more would only fit the noise."""
    best = (math.inf, taps)
    for half in (h for h in (0, 1, 2, 4, 7, 11, 15, 23, 31, 47, 63) if h <= most):
        trial, error = fit_target(window, taps, target, half)
        cost = math.log(error + 1e-9 * mean_power(target)) + 2 * trial.size / window.count
        if cost < best[0] - 0.001:
            best = (cost, trial)
    return best[1]
