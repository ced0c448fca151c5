"""The concurrent CMA+SDD equaliser of Chen, Wolfgang and Hanzo."""

import numpy as np

from ...arrays import IQ, Reals, as_complex64, power
from ...constellations import Constellation
from ...errors import InputError
from ...numerics import simd as v
from ...numerics.kernels import kernel
from ...numerics.simd import WIDTH, aligned
from ..detect.slicer import slicer_for, soft_point
from .least_squares import planes_of

EQUALIZERS = ("cma+sdd", "cma+dd", "cma", "none")
_HARD, _NO_DECISION, _KNOWN = 1, 2, 3  # the first two are places in EQUALIZERS


def adapt(
    samples: IQ,
    taps: IQ,
    constellation: Constellation,
    *,
    cma_step: float,
    decision_step: float,
    variance: float,
    equalizer: str = "cma+sdd",
    gain: IQ | None = None,
    bias: IQ | complex = 0j,
    known: IQ | None = None,
    noise: float = 0.0,
    block: int = 1,
) -> tuple[IQ, IQ]:
    """Equalise channels at two samples a symbol; return the output and the last taps.

        y[k] = sum of taps[c, i] samples[c, 2k + i]
        taps += (cma_step y (R - |y|^2) + decision_step (s - y)) conj(samples)

    R is E|s|^4 / E|s|^2. For "cma+sdd", s is the mean of the four nearest points weighted by
    exp(-|y - s|^2 / variance). For "cma+dd" it is the nearest point, and counts only if the CMA
    update would leave that decision unchanged. `known` symbols replace the decisions.

    Both errors are taken on y `gain` - `bias`, which undoes phase, level and DC. `noise`
    is the error power expected there: allowing for it keeps the taps' own level from creeping.
    The updates of `block` symbols, up to 16, are made together, which is that much faster.
    """
    samples, taps = np.atleast_2d(samples), np.atleast_2d(taps)
    count = (samples.shape[1] - taps.shape[1]) // 2 + 1
    if len(samples) != len(taps) or count < 1 or equalizer not in EQUALIZERS[:3]:
        raise InputError(
            f"Got samples of shape {samples.shape}, taps of shape {taps.shape} and {equalizer!r}. "
            "Give taps for each channel, more samples than taps, and cma+sdd, cma+dd or cma."
        )
    if any(extra is not None and extra.shape != (count,) for extra in (gain, known)):
        raise InputError(f"Give one gain and one known symbol for each of the {count} outputs.")
    slicer = slicer_for(constellation)
    fourth = float(constellation.priors @ power(constellation.points) ** 2)
    modulus = (fourth + 4 * noise + 2 * noise**2) / (1 + noise)
    rule = EQUALIZERS.index(equalizer) if known is None else _KNOWN
    sharpness = 1e9 if rule == _HARD else 1 / variance
    settings = np.array([cma_step, decision_step, modulus, sharpness, 1 / (1 + noise)], np.float32)
    length = taps.shape[1]
    weights = planes_of(taps, 0)[..., : -(-length // (2 * WIDTH)) * WIDTH].copy()
    gain = np.ones(count, np.complex64) if gain is None else gain
    offsets = np.broadcast_to(bias, count) if np.any(bias) else gain[:0]  # the kernel reads zeros
    extras = (gain, offsets, gain if known is None else known)
    gain, offsets, known = (as_complex64(extra) for extra in extras)
    out, block = np.empty(count, np.complex64), min(max(block, 1), WIDTH)
    _adapt(
        planes_of(samples, 0), weights, length, block, gain, offsets, known, rule, settings,
        slicer.cells, slicer.extent, aligned(2 * WIDTH), out,
    )  # fmt: skip
    if not np.isfinite(weights).all():
        raise InputError(
            "The equaliser diverged. Lower its steps, or scale the samples to unit power."
        )
    by_tap = (weights[:, :, 0] + 1j * weights[:, :, 1]).transpose(0, 2, 1).reshape(len(taps), -1)
    return out, by_tap[:, :length].astype(np.complex128)


@kernel
def _adapt(
    planes: Reals,
    weights: Reals,
    length: int,
    block: int,
    gain: IQ,
    bias: IQ,
    known: IQ,
    rule: int,
    settings: Reals,
    cells: Reals,
    extent: float,
    errors: Reals,
    out: IQ,
) -> None:
    cma_step, step, modulus, sharpness, shrink = settings
    row, width = planes.shape[3], weights.shape[3]
    taps = weights.ravel()
    for k in range(0, out.size, block):
        # The lanes hold symbols while they are filtered and decided, and taps while those move.
        rr = ii = ri = ir = norm = v.lanes(0)
        for half in range(2 * planes.shape[0]):
            for n in range((length + 1 - (half & 1)) >> 1):
                tap, at = np.uint64(2 * half * width + n), 2 * half * row + k + n
                a, b = taps[tap], taps[tap + np.uint64(width)]
                x, y = v.peek(planes, at), v.peek(planes, at + row)
                rr, ii, ri, ir = rr + a * x, ii + b * y, ri + a * y, ir + b * x
                if rule == _HARD:
                    norm += x * x + y * y
        real, imag = rr - ii, ri + ir
        v.store_iq(out, k, real, imag)
        (gr, gi), (br, bi) = v.load_iq(gain, k), v.load_iq(bias, k)
        i, q = real * gr - imag * gi - br, real * gi + imag * gr - bi
        push = cma_step * (modulus - v.least(i * i + q * q, 16))
        er, ei, pull = push * i, push * q, v.lanes(0 if rule == _NO_DECISION else step)
        si, sq = v.load_iq(known, k)
        if rule < _NO_DECISION:
            si, sq, _, _, _ = soft_point(i, q, cells, extent, sharpness)
        if rule == _HARD:
            norm *= gr * gr + gi * gi
            ti, tq, _, _, _ = soft_point(i + er * norm, q + ei * norm, cells, extent, sharpness)
            pull = v.if_less((ti - si) * (ti - si) + (tq - sq) * (tq - sq), 1e-10, pull, 0)
        er, ei = er + pull * (si - shrink * i), ei + pull * (sq - shrink * q)
        v.poke(errors, 0, er * gr + ei * gi)
        v.poke(errors, WIDTH, ei * gr - er * gi)
        for half in range(2 * planes.shape[0]):
            count = (length + 1 - (half & 1)) >> 1
            for n in range(0, count, WIDTH):
                rr = ii = ri = ir = v.lanes(0)
                at = 2 * half * row + k + n
                for s in range(min(block, out.size - k)):
                    a, b = errors[s], errors[WIDTH + s]
                    x, y = v.peek(planes, at + s), v.peek(planes, at + row + s)
                    rr, ii, ri, ir = rr + a * x, ii + b * y, ri + a * y, ir + b * x
                at, used = 2 * half * width + n, v.first_lanes(count - n)
                v.poke(weights, at, v.peek(weights, at) + (rr + ii) * used)
                v.poke(weights, at + width, v.peek(weights, at + width) + (ir - ri) * used)
