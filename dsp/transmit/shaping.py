"""Square-root raised-cosine (SRRC) shaping."""

import math

import numpy as np
import scipy.fft

from ..arrays import IQ, Reals
from ..errors import InputError

MIN_ROLLOFF = 0.05


def check_rolloff(rolloff: float) -> None:
    """Refuse a roll-off that the bench does not shape or receive."""
    if not MIN_ROLLOFF <= rolloff <= 1:
        raise InputError(f"The roll-off is {rolloff:g}. Give one from {MIN_ROLLOFF} to 1.")


def srrc_response(frequency: Reals, rolloff: float) -> Reals:
    """Return the SRRC amplitude response, 1 at the centre, at frequencies in symbol rates."""
    into_edge = np.clip((np.abs(frequency) - (1 - rolloff) / 2) / rolloff, 0, 1)
    response: Reals = np.sin(np.pi / 2 * (1 - into_edge))
    return response


def srrc_taps(rolloff: float, sps: float, count: int) -> Reals:
    """Return `count` taps of the SRRC pulse at `sps` samples a symbol, centred, of unit energy."""
    check_rolloff(rolloff)
    t = (np.arange(count) - (count - 1) / 2) / sps
    # Written as three sincs, the pulse has no point at which it divides by zero.
    taps = (1 - rolloff) * np.sinc((1 - rolloff) * t) + rolloff * (
        np.sinc(rolloff * t + 0.25) * np.cos(np.pi * (t + 0.25))
        + np.sinc(rolloff * t - 0.25) * np.cos(np.pi * (t - 0.25))
    )
    unit: Reals = taps / np.linalg.norm(taps)
    return unit


def shape(symbols: IQ, *, sps: float, rolloff: float) -> IQ:
    """Return one period of the looped SRRC signal, at the mean power of white symbols.

    Symbol k peaks at sample k * sps. The filter is applied to the spectrum, so it has no
    truncation and the loop has no seam; `sps` times the symbol count must be whole.
    """
    check_rolloff(rolloff)
    count = len(symbols)
    if np.ndim(symbols) != 1 or not count or not np.isfinite(symbols).all():
        raise InputError("Give at least one symbol, all finite, in a one-dimensional array.")
    if not 2 <= sps < math.inf:
        raise InputError(f"There are {sps:g} samples a symbol. Give 2 or more.")
    length = round(count * sps)
    if abs(length - count * sps) > 1e-6:
        raise InputError(
            f"{count} symbols at {sps:.9g} samples each are no whole number of samples, so the "
            "loop would have a seam. Change the number of symbols or the sample rate."
        )
    edge = math.ceil(count * (1 + rolloff) / 2)
    bins = np.arange(1 - edge, edge)
    lines = scipy.fft.fft(symbols)
    spectrum = np.zeros(length, lines.dtype)
    spectrum[bins] = lines[bins % count] * srrc_response(bins / count, rolloff) * (length / count)
    samples: IQ = scipy.fft.ifft(spectrum, overwrite_x=True)
    return samples
