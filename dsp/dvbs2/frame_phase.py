"""Maximum-likelihood carrier phase through one frame, with no decisions.

    ln p(y | phase) = Re sum over m of c_m(|y|) exp(j m (arg y - phase))

A known symbol has the first harmonic alone. Summed over short blocks, these give the likelihood of
any path: a straight one by FFT, and a Wiener process by the forward-backward algorithm.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.fft

from ..arrays import IQ, Ints, Reals, as_complex64, power
from ..decibels import from_db
from ..numerics import simd as v
from ..numerics.fourier import fast_length, spectra
from ..numerics.kernels import kernel
from ..numerics.simd import WIDTH
from ..numerics.smoothing import (
    SMOOTHING_WIDTHS,
    block_centres,
    block_sums,
    cis,
    data_aided_phase,
    derotated,
    interpolate_blocks,
    line_fit,
    straight_line,
)
from .modcods import Modcod, named_modcod
from .plframe import SLOT

# Tuned near each MODCOD's threshold, with and without pilots and phase noise.
_BLOCK = 18  # symbols; derived: it divides a header and a block of pilots
_RADII, _WIDEST = 64, 4.0
_PHASES = 256
_MOST_HARMONICS = 6
_MOST_LINES = 12
_WANDERS = 0.008, 0.016, 0.032, 0.064, 0.128  # radians RMS from one block to the next
_FINE_BLOCK = 8  # symbols, once they are known
_WEAKEST_HARMONIC = 0.03  # of the most telling one
_PRIOR_NATS, _PRIOR_CYCLES = 8, 0.25  # the favour for the last frame's frequency, and its width
_MOST_BEHIND = 25  # nats, past which a path is not tried
# Derived: a triangular window of half-base W leaves N0 / (3 W) of the noise, and q W / 10 of a walk
# of variance q a symbol. Their sum is least where q W^2 = N0 times this.
_BEST_WINDOW = 10 / 3
_STEPS_A_WINDOW, _MOST_MERGED = 4, 8  # for a walk of known speed: its steps; blocks in each


class RefinedPhase(NamedTuple):
    """Each symbol's phase, its variance about a line, and the symbols it was smoothed over."""

    phases: Reals
    wander_variance: float
    window: int

    def walk_variance(self, noise: float) -> float:
        """Return the variance a symbol of the random walk that this window suits best."""
        return _BEST_WINDOW * noise / self.window**2 if self.window else 0.0


@cache
def needed_esn0_db(modcod: Modcod) -> float:
    """Return the standard's threshold. For DVB-S2's short frames it adds 0.2 to 0.3 dB."""
    if modcod.ideal_esn0_db is None:
        return needed_esn0_db(named_modcod(modcod.name, "normal")) + 0.25
    return modcod.ideal_esn0_db


@cache
def _harmonics(modcod: Modcod) -> tuple[Ints, IQ]:
    """Return the harmonics that tell most, and their size at each radius, near threshold.

    The sizes are harmonics by radii, flat, with one to spare for a vector's overrun.
    """
    points, variance = modcod.link.constellation.points, from_db(-needed_esn0_db(modcod) - 1)
    radii = _radius_step(variance) * (np.arange(_RADII) + 0.5)
    circle = np.exp(2j * np.pi * np.arange(_PHASES) / _PHASES)
    logs = np.array([_log_density(r * circle, points, variance) for r in radii])
    terms = 2 * scipy.fft.rfft(logs) / _PHASES
    information = np.sum(terms * scipy.fft.rfft(np.exp(logs) * radii[:, None]).conj(), axis=0).real
    information[0] = 0
    orders = np.argsort(information)[::-1][:_MOST_HARMONICS]
    orders = orders[information[orders] > _WEAKEST_HARMONIC * information.max()]
    return orders.copy(), np.append(terms[:, orders].T, 0).astype(np.complex64)


def _log_density(received: IQ, points: IQ, variance: float) -> Reals:
    logs = power(received - points[:, None]) / -variance
    top = logs.max(axis=0)
    density: Reals = top + np.log(np.exp(logs - top).sum(axis=0))
    return density


def _radius_step(variance: float) -> float:
    return min(1.8 + 2 * math.sqrt(variance), _WIDEST) / _RADII


def likely_paths(
    symbols: IQ, known: IQ, modcod: Modcod, frequency: float, *, trusted: bool, walk: float = 0.0
) -> Iterator[Reals]:
    """Yield the phase of each symbol: the best steady carrier, a wandering one, then other ones.

    `symbols` are descrambled and at unit signal power, and `known` is 0 where they are data.
    `frequency` is one header's estimate in cycles a symbol, or if `trusted` the last frame's.
    If that frame's phase took a random `walk` of this variance a symbol, such a path comes first.
    """
    count, variance = symbols.size, from_db(-needed_esn0_db(modcod) - 1)
    blocks, orders = _block_likelihoods(symbols, known, modcod, frequency, variance)
    middle, turning = (count - 1) / 2, 2 * np.pi * frequency
    at = _BLOCK * np.arange(blocks.shape[1]) + (_BLOCK - 1) / 2 - middle

    def wandering(slopes: Sequence[float], wanders: Sequence[float], merged: int = 1) -> Reals:
        walks, centres = [], at[0] + _BLOCK * block_centres(at.size, merged)
        for slope in slopes:
            level = block_sums(derotated(blocks, slope * np.outer(orders, at)), merged)
            for evidence, path in _wiener_paths(level, orders, wanders):
                walks.append((evidence, path + (slope + turning) * centres))
        best = max(walks, key=lambda each: each[0])[1]
        return interpolate_blocks(best, at.size * _BLOCK, merged * _BLOCK)[:count]

    if walk:
        window = math.sqrt(_BEST_WINDOW * variance / walk)
        merged = min(max(round(window / _STEPS_A_WINDOW / _BLOCK), 1), _MOST_MERGED)
        yield wandering([0.0], [min(math.sqrt(walk * merged * _BLOCK), _WANDERS[-1])], merged)
    deviation = math.sqrt(6 * variance / SLOT**3) / (2 * np.pi)
    lines = _lines(blocks, orders, at, 6 * deviation + 2 / count, trusted)
    for rank, (phase, slope) in enumerate(lines):
        yield straight_line(phase - (slope + turning) * middle, slope + turning, count)
        if rank == 0:
            yield wandering([slope, 0.0] if abs(slope) * count > 1 else [slope], _WANDERS)


def _block_likelihoods(
    symbols: IQ, known: IQ, modcod: Modcod, frequency: float, variance: float
) -> tuple[IQ, Ints]:
    """Return `blocks` and `orders`, for a carrier of this frequency and phase 0 in the middle.

    Block b has the log-likelihood Re sum over h of blocks[h, b] exp(-j orders[h] phase).
    """
    orders, table = _harmonics(modcod)
    terms = np.empty((orders.size + 1, -(-symbols.size // _BLOCK) * _BLOCK), np.complex64)
    terms[:, symbols.size :] = 0
    ramp = (frequency * np.arange(WIDTH)).astype(np.float32)
    given = as_complex64(symbols), as_complex64(known), frequency, ramp, 2 / variance
    _likelihood_terms(*given, orders, table, 1 / _radius_step(variance), terms)
    return block_sums(terms.ravel(), _BLOCK).reshape(len(terms), -1), np.r_[1, orders]


@kernel
def _likelihood_terms(
    symbols: IQ,
    known: IQ,
    frequency: float,
    ramp: Reals,
    known_weight: float,
    orders: Ints,
    table: IQ,
    radius_scale: float,
    terms: IQ,
) -> None:
    """Fill in the known symbols' terms as the first row, and then each harmonic of the data."""
    for k in range(0, symbols.size, WIDTH):
        carrier = v.peek(ramp, 0) + frequency * (k - (symbols.size - 1) / 2) % 1
        cos, sin = v.cos_sin(carrier - v.floor(carrier + 0.5))
        i, q = v.product(v.load_iq(symbols, k), (cos, 0 - sin))
        x, y = v.load_iq(known, k)
        real, imag = v.product((i, q), (x * known_weight, y * -known_weight))
        v.store_iq(terms[0], k, real, imag)
        is_data = v.if_less(0, x * x + y * y, 0, v.first_lanes(symbols.size - k))
        radius = v.floor(v.least(v.sqrt(i * i + q * q) * radius_scale, _RADII - 1))
        turns = v.angle(i, q) * (0.5 / math.pi)
        for h in range(orders.size):
            real, imag, _, _ = v.look_up(table, 2 * radius, 2 * _RADII * h)
            whole = turns * orders[h]
            real, imag = v.product((real, imag), v.cos_sin(whole - v.floor(whole + 0.5)))
            v.store_iq(terms[h + 1], k, real * is_data, imag * is_data)


def _lines(
    blocks: IQ, orders: Ints, at: Reals, reach: float, trusted: bool
) -> Iterator[tuple[float, float]]:
    """Yield the phase at time 0 and the slope of each straight path worth trying, best first."""
    span, highest = _BLOCK * at.size, max(int(orders.max()), 4)
    half = math.ceil(reach * span * highest * 3)
    frequencies = np.arange(-half, half + 1) / (span * highest * 3)
    size = fast_length(12 * at.size)
    bins = np.rint(np.outer(orders, frequencies) * (_BLOCK * size)).astype(np.intp)
    lines = spectra(blocks.ravel(), at.size * np.arange(orders.size), np.ones(at.size), size)
    lines = lines.take(bins % size + size * np.arange(orders.size)[:, None])
    lines = derotated(lines, bins * (2 * np.pi * at[0] / (_BLOCK * size)))
    # Headers and pilots weigh so much that the nearest bin would cost more than the data can tell.
    known = np.flatnonzero(blocks[0])
    lines[0] = cis(-2 * np.pi * np.outer(frequencies, at[known])) @ blocks[0, known]
    phases = np.linspace(0, 2 * np.pi, 8 * highest, endpoint=False)
    favour = trusted * _PRIOR_NATS * np.exp(-((frequencies * span / _PRIOR_CYCLES) ** 2))
    # No phase beats the sum of the harmonics' sizes, which rules out most frequencies at once.
    bound = np.abs(lines).sum(axis=0) + favour
    top = int(bound.argmax())
    reached = _scores(lines[:, [top]], orders, phases).max() + favour[top]
    hopeful = bound > reached - _MOST_BEHIND
    best = np.full(frequencies.size, -np.inf)
    best[hopeful] = _scores(lines[:, hopeful], orders, phases).max(axis=1) + favour[hopeful]
    padded = np.concatenate([[-np.inf], best, [-np.inf]])
    is_peak = (best >= padded[:-2]) & (best > padded[2:])
    peaks = np.flatnonzero(is_peak & (best > best.max() - _MOST_BEHIND))
    for index in peaks[np.argsort(-best[peaks])][:_MOST_LINES]:
        phase = phases[_scores(lines[:, [index]], orders, phases).argmax()]
        yield _polished(blocks, orders, at, phase, 2 * np.pi * frequencies[index], 2 / highest)


def _polished(
    blocks: IQ, orders: Ints, at: Reals, phase: float, slope: float, most: float
) -> tuple[float, float]:
    """Take two of Newton's steps toward the likeliest line, each of `most` radians at most."""
    span = _BLOCK * at.size
    powers = np.array([np.ones(at.size), at / span, (at / span) ** 2], np.float32)
    for _ in range(2):
        terms = derotated(blocks, np.outer(orders.astype(float), phase + slope * at))
        moments = (powers @ terms.view(np.float32).reshape(*terms.shape, 2)).astype(np.float64)
        (a, b, c), (x, y, _) = orders**2 @ moments[..., 0], orders @ moments[..., 1]
        if a > 0 and (determinant := a * c - b * b) > 0:
            phase += min(max((c * x - b * y) / determinant, -most), most)
            slope += min(max((a * y - b * x) / determinant, -most), most) / span
    return float(phase), float(slope)


def _scores(terms: IQ, orders: Ints, phases: Reals) -> Reals:
    """Return the log-likelihood of each column of harmonics at each phase."""
    waves = cis(np.outer(orders, phases))
    scores: Reals = np.vstack([terms.real, terms.imag]).T @ np.vstack([waves.real, waves.imag])
    return scores


def _wiener_paths(
    blocks: IQ, orders: Ints, wanders: Sequence[float]
) -> Iterator[tuple[float, Reals]]:
    """Yield the evidence and the likeliest path for random walks of these steps, in radians RMS."""
    step = 2 * np.pi / _PHASES
    logs = _scores(blocks, orders, step * np.arange(_PHASES))
    tops = logs.max(axis=1, keepdims=True)
    likelihoods = np.exp(np.maximum(logs - tops, -_MOST_BEHIND), dtype=np.float32)
    for wander in wanders:
        width = wander / step
        taps = np.exp(-0.5 * (np.arange(-int(3 * width), int(3 * width) + 1) / width) ** 2)
        if width < 0.7:
            taps = np.array([width**2 / 2, 1 - width**2, width**2 / 2])
        taps = (taps / taps.sum()).astype(np.float32)
        before, after = np.empty_like(likelihoods), np.empty_like(likelihoods)
        evidence = _forward_pass(likelihoods, taps, before)
        _forward_pass(likelihoods[::-1].copy(), taps, after)
        chances = before * likelihoods * after[::-1]
        # The mean near each block's peak: another peak is another turn of the constellation.
        peaks = chances.argmax(axis=1)[:, None]
        offsets = np.arange(-12, 13)
        near = np.take_along_axis(chances, (peaks + offsets) % _PHASES, 1) + 1e-37
        path = step * (peaks[:, 0] + near @ offsets / near.sum(axis=1))
        yield evidence + float(tops.sum(dtype=np.float64)), np.unwrap(path)


@kernel
def _forward_pass(likelihoods: Reals, taps: Reals, out: Reals) -> float:
    """Fill in each block's phase as the earlier blocks foretell it; return the log of the fit."""
    phases, half, evidence = likelihoods.shape[1], taps.size // 2, 0.0
    ring = np.full(phases + 2 * half, 1 / phases, np.float32)
    for block in range(likelihoods.shape[0]):
        row, total = out[block], np.float32(0)
        for i in range(phases):
            row[i] = 1e-12  # a jump is unlikely, but not ruled out
        for tap in range(taps.size):
            shifted = ring[tap:]
            for i in range(phases):
                row[i] += taps[tap] * shifted[i]
        for i in range(phases):
            total += row[i] * likelihoods[block, i]
        for i in range(phases):
            ring[half + i] = row[i] * likelihoods[block, i] / total
        for i in range(half):
            ring[i], ring[half + phases + i] = ring[phases + i], ring[half + i]
        evidence += math.log(total)
    return evidence


def refined_phase(products: IQ, guess: Reals) -> RefinedPhase:
    """Return the slow phase, from received times conjugate sent symbols with a close guess removed.

    It is a straight line, and round that whatever wander cross-validation bears out.
    """
    at, sums = block_centres(products.size, _FINE_BLOCK), block_sums(products, _FINE_BLOCK)
    guess = (guess.take(at.astype(np.intp)) + guess.take((at + 0.5).astype(np.intp))) / 2
    mean = complex(sums.mean()) or 1.0
    start, slope = line_fit(at, guess + np.angle(mean) + (sums * (1 / mean)).imag)
    line = start + slope * at
    wander, width = data_aided_phase(derotated(sums, line - guess), at.size, SMOOTHING_WIDTHS)
    if not width:
        return RefinedPhase(straight_line(start + wander[0], slope, products.size), 0.0, 0)
    phases = interpolate_blocks(line + wander, products.size, _FINE_BLOCK)
    return RefinedPhase(phases, float(wander.var()), width * _FINE_BLOCK)
