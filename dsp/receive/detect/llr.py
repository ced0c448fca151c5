"""The soft demapper of bit-interleaved coded modulation (Caire, Taricco and Biglieri).

LLR = ln sum over s with bit 0 of P(s) exp(-|y - s|^2 / N0)  -  the same with bit 1
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import IQ, Bits, Reals, as_complex64
from ...constellations import Constellation
from ...metrics.phase_noise import checked_symbols
from ...numerics import simd as v
from ...numerics.kernels import inlined, kernel
from ...numerics.simd import WIDTH, Lanes, aligned

_MOST = 1e30  # keeps every value finite in single precision


def llrs(
    symbols: ArrayLike, constellation: Constellation, noise_variance: float, *, exact: bool = True
) -> Reals:
    """Return ln(P(bit = 0) / P(bit = 1)) as symbols by bits, most significant bit first.

    `noise_variance` is that of the complex noise, N0 at unit Es. If not `exact`, each sum is
    replaced by its largest term (max-log). The values are finite at any signal-to-noise ratio.

    >>> llrs([0.5], Constellation([1, -1]), 1.0).round(6).tolist()
    [[2.0]]
    """
    received = checked_symbols(symbols, noise_variance)
    out = np.empty((received.size, constellation.bits), np.float32)
    variance = min(max(noise_variance, 1 / _MOST), _MOST)
    priors = np.log(constellation.priors.max() / constellation.priors) * variance
    points = constellation.points.astype(np.complex64)
    sets = aligned(2 * WIDTH * constellation.order)
    _llrs(received, points, priors.astype(np.float32), 1 / variance, exact, sets, out)
    return out


def decoder_llrs(symbols: IQ, constellation: Constellation, noise_variance: float) -> Reals:
    """Return `llrs` for equally likely points: exact up to a size of 60, and held near 80.

    A decoder clips far lower, and this takes one exponential for each point and not three.
    """
    out = np.empty((constellation.bits, symbols.size), np.float32)
    points, weights = (
        constellation.points.astype(np.complex64),
        aligned(WIDTH * constellation.order),
    )
    _decoder_llrs(as_complex64(symbols), points, 1 / noise_variance, weights, out)
    return out.T


def bit_information(bit_llrs: Reals, bits: Bits | None = None) -> Reals:
    """Return the pragmatic information in each symbol's LLRs, in bits.

    Without the bits that were sent, the LLRs are taken at their word.
    """
    size = np.minimum(np.abs(bit_llrs), 60)
    lost_nats = np.log1p(np.exp(-size))
    if bits is None:
        lost_nats += size / (1 + np.exp(size))
    else:
        lost_nats += np.abs(bit_llrs) * ((bit_llrs < 0) != bits.reshape(bit_llrs.shape))
    information: Reals = (1 - lost_nats / math.log(2)).sum(axis=1)
    return information


@inlined
def _joined(
    cost: Lanes, weight: Lanes, sets: Reals, at: int, sharpness: Any
) -> tuple[Lanes, Lanes]:
    """Join two sets of points. Each is its least cost, and its likelihood over that cost's own."""
    other, more = v.peek(sets, 2 * WIDTH * at), v.peek(sets, 2 * WIDTH * at + WIDTH)
    if sharpness:
        fade = v.exp((v.least(cost, other) - v.most(cost, other)) * sharpness)
        weight = v.if_less(cost, other, weight + more * fade, more + weight * fade)
    return v.least(cost, other), weight


@kernel
def _llrs(
    symbols: IQ, points: IQ, priors: Reals, sharpness: float, exact: bool, sets: Reals, out: Reals
) -> None:
    bits, softness = out.shape[1], np.float32(sharpness if exact else 0)
    for k in range(0, symbols.size, WIDTH):
        i, q = v.load_iq(symbols, k)
        i, q = v.least(v.most(i, -1e15), 1e15), v.least(v.most(q, -1e15), 1e15)
        for m in range(points.size):
            x, y = i - points[m].real, q - points[m].imag
            v.poke(sets, 2 * WIDTH * m, x * x + y * y + priors[m])
            v.poke(sets, 2 * WIDTH * m + WIDTH, 1)
        # Weigh the two halves of the list for the first bit, then fold one onto the other.
        for bit in range(bits):
            half = points.size >> (bit + 1)
            zero, zeros = v.peek(sets, 0), v.peek(sets, WIDTH)
            one, ones = v.peek(sets, 2 * WIDTH * half), v.peek(sets, 2 * WIDTH * half + WIDTH)
            for m in range(half):
                if m:
                    zero, zeros = _joined(zero, zeros, sets, m, softness)
                    one, ones = _joined(one, ones, sets, half + m, softness)
                at = 2 * WIDTH * m
                cost, weight = _joined(
                    v.peek(sets, at), v.peek(sets, at + WIDTH), sets, half + m, softness
                )
                v.poke(sets, at, cost)
                v.poke(sets, at + WIDTH, weight)
            bit_llrs = (one - zero) * sharpness + v.log(zeros / ones)
            spare = 2 * WIDTH * half
            v.poke(sets, spare, v.least(v.most(bit_llrs, -_MOST), _MOST))
            for lane in range(min(WIDTH, symbols.size - k)):
                out[k + lane, bit] = sets[spare + lane]


@kernel
def _decoder_llrs(symbols: IQ, points: IQ, sharpness: float, weights: Reals, out: Reals) -> None:
    for k in range(0, symbols.size, WIDTH):
        (i, q), nearest = v.load_iq(symbols, k), v.lanes(_MOST)
        for m in range(points.size):
            x, y = i - points[m].real, q - points[m].imag
            v.poke(weights, WIDTH * m, x * x + y * y)
            nearest = v.least(x * x + y * y, nearest)
        for at in range(0, weights.size, WIDTH):
            v.poke(weights, at, v.exp((nearest - v.peek(weights, at)) * sharpness))
        for bit in range(out.shape[0]):
            half, zeros, ones = weights.size >> (bit + 1), v.lanes(0), v.lanes(0)
            for at in range(0, half, WIDTH):
                zero, one = v.peek(weights, at), v.peek(weights, half + at)
                zeros, ones = zeros + zero, ones + one
                v.poke(weights, at, zero + one)
            v.store(out[bit], k, v.log(zeros / ones))
