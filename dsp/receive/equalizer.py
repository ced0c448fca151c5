"""The concurrent CMA+SDD equaliser of Chen, Wolfgang and Hanzo, symbol by symbol."""

import numpy as np

from ..arrays import IQ, Reals, power
from ..constellations import Constellation
from ..errors import InputError
from ..kernels import kernel
from .slicer import slicer_for, soft_point

EQUALIZERS = ("cma+sdd", "cma+dd", "cma", "none")
_SOFT, _HARD, _NO_DECISION, _KNOWN = range(4)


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
) -> tuple[IQ, IQ]:
    """Equalise channels at two samples a symbol; return the output and the last taps.

        y[k] = sum of taps[c, i] samples[c, 2k + i]
        taps += (cma_step y (R - |y|^2) + decision_step (s - y)) conj(samples)

    R is E|s|^4 / E|s|^2. For "cma+sdd", s is the mean of the four nearest points weighted by
    exp(-|y - s|^2 / variance). For "cma+dd" it is the nearest point, and counts only if the CMA
    update would leave that decision unchanged. `known` symbols replace the decisions.

    Both errors are taken on y `gain` - `bias`, which undoes phase, level and DC. `noise`
    is the error power expected there: allowing for it keeps the taps' own level from creeping.
    """
    samples, taps = np.atleast_2d(samples), np.atleast_2d(taps)
    count = (samples.shape[1] - taps.shape[1]) // 2 + 1
    if len(samples) != len(taps) or count < 1 or equalizer not in EQUALIZERS[:3]:
        raise InputError(
            f"Got samples of shape {samples.shape}, taps of shape {taps.shape} and {equalizer!r}. "
            "Give taps for each channel, more samples than taps, and cma+sdd, cma+dd or cma."
        )
    extras = [np.ones(count) if x is None else x for x in (gain, known)]
    if any(extra.shape != (count,) for extra in extras):
        raise InputError(f"Give one gain and one known symbol for each of the {count} outputs.")
    slicer = slicer_for(constellation)
    fourth = float(constellation.priors @ power(constellation.points) ** 2)
    modulus = (fourth + 4 * noise + 2 * noise**2) / (1 + noise)
    rule = EQUALIZERS.index(equalizer) if known is None else _KNOWN
    sharpness = 1e9 if rule == _HARD else 1 / variance
    settings = np.array([cma_step, decision_step, modulus, sharpness, 1 / (1 + noise)], np.float32)
    weights, out = _interleaved(taps), np.empty(count, np.complex64)
    gain, known = (np.ascontiguousarray(extra, np.complex64) for extra in extras)
    offsets = np.full(count, bias, np.complex64)
    _adapt(
        _interleaved(samples), weights, 2 * len(taps), gain, offsets, known, rule, settings,
        slicer.cells, slicer.extent, out,
    )  # fmt: skip
    if not np.isfinite(weights).all():
        raise InputError(
            "The equaliser diverged. Lower its steps, or scale the samples to unit power."
        )
    return out, (weights[0] + 1j * weights[1]).reshape(-1, len(taps)).T.astype(np.complex128)


def _interleaved(channels: IQ) -> Reals:
    """Lay I and Q apart and the channels in turn, so that one flat loop covers all the taps."""
    parts = np.empty((2, *channels.T.shape), np.float32)
    parts[0], parts[1] = channels.real.T, channels.imag.T
    return parts.reshape(2, -1)


@kernel
def _adapt(
    samples: Reals,
    weights: Reals,
    stride: int,
    gain: IQ,
    bias: IQ,
    known: IQ,
    rule: int,
    settings: Reals,
    cells: Reals,
    extent: float,
    out: IQ,
) -> None:
    cma_step, step, modulus, sharpness = settings[0], settings[1], settings[2], settings[3]
    shrink, zero, most = settings[4], np.float32(0), np.float32(16)
    xr, xi, wr, wi = samples[0], samples[1], weights[0], weights[1]
    for k in range(out.size):
        first = np.uint64(k * stride)
        real = imag = zero
        for n in range(wr.size):
            a, b = xr[first + np.uint64(n)], xi[first + np.uint64(n)]
            real += wr[n] * a - wi[n] * b
            imag += wr[n] * b + wi[n] * a
        out[k] = complex(real, imag)
        gr, gi = gain[k].real, gain[k].imag
        i, q = real * gr - imag * gi - bias[k].real, real * gi + imag * gr - bias[k].imag
        energy = i * i + q * q
        push = cma_step * (modulus - min(energy, most))
        er, ei = push * i, push * q
        if rule != _NO_DECISION:
            si, sq = known[k].real, known[k].imag
            if rule != _KNOWN:
                si, sq, _, _, _ = soft_point(i, q, cells, extent, sharpness)
            agreed = True
            if rule == _HARD:
                norm = zero
                for n in range(wr.size):
                    norm += xr[first + np.uint64(n)] ** 2 + xi[first + np.uint64(n)] ** 2
                norm *= gr * gr + gi * gi
                ti, tq, _, _, _ = soft_point(i + er * norm, q + ei * norm, cells, extent, sharpness)
                agreed = ti == si and tq == sq
            if agreed:
                er += step * (si - shrink * i)
                ei += step * (sq - shrink * q)
        er, ei = er * gr + ei * gi, ei * gr - er * gi
        for n in range(wr.size):
            a, b = xr[first + np.uint64(n)], xi[first + np.uint64(n)]
            wr[n] += er * a + ei * b
            wi[n] += ei * a - er * b
