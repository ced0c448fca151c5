"""From symbols to the odds of each bit."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import IQ, Bits, Reals
from ..constellations import Constellation
from ..errors import InputError
from ..kernels import kernel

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
    received = np.ascontiguousarray(symbols, np.complex64)
    if received.ndim != 1 or not np.isfinite(received).all():
        raise InputError("Give finite symbols in a one-dimensional array.")
    if not 0 < noise_variance < math.inf:
        raise InputError(f"The noise variance is {noise_variance}. Give a finite one above 0.")
    out = np.empty((received.size, constellation.bits), np.float32)
    sharpness = 1 / max(noise_variance, 1 / _MOST)
    costs = np.empty(constellation.order)
    _llrs(
        received, constellation.points, -np.log(constellation.priors), sharpness, exact, costs, out
    )
    return out


def bit_information(odds: Reals, bits: Bits | None = None) -> Reals:
    """Return the pragmatic information in each symbol's LLRs, in bits.

    Without the bits that were sent, the LLRs are taken at their word.
    """
    size = np.minimum(np.abs(odds), 60)
    doubt = np.log1p(np.exp(-size))
    if bits is None:
        doubt += size / (1 + np.exp(size))
    else:
        doubt += np.abs(odds) * ((odds < 0) != bits.reshape(odds.shape))
    information: Reals = (1 - doubt / math.log(2)).sum(axis=1)
    return information


@kernel
def _llrs(
    symbols: IQ, points: IQ, priors: Reals, sharpness: float, exact: bool, costs: Reals, out: Reals
) -> None:
    bits = out.shape[1]
    for k in range(symbols.size):
        for m in range(points.size):
            gap = symbols[k] - points[m]
            costs[m] = (gap.real**2 + gap.imag**2) * sharpness + priors[m]
        for bit in range(bits):
            mask = 1 << (bits - 1 - bit)
            zero = one = 1e300
            for m in range(points.size):
                zero = zero if m & mask else min(zero, costs[m])
                one = min(one, costs[m]) if m & mask else one
            odds = one - zero
            if exact:
                zeros = ones = 0.0
                for m in range(points.size):
                    above = costs[m] - (one if m & mask else zero)
                    if above < 20:
                        ones += np.exp(-above) if m & mask else 0.0
                        zeros += 0.0 if m & mask else np.exp(-above)
                odds += np.log(zeros / ones)
            out[k, bit] = max(-_MOST, min(odds, _MOST))
