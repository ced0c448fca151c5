"""A quick look at one carrier: EVM by the receiver for known data, with no blind search."""

from dataclasses import replace

import numpy as np
import scipy.fft

from ...dsp.align import Alignment, aligned_period, find_alignment, refine
from ...dsp.arrays import IQ, power
from ...dsp.metrics.evm import ModulationTally
from ...dsp.numerics.smoothing import peak_position
from ...instruments.capture import Capture
from ..core.point import Result, Row
from ..stimuli.carrier import Signal
from ..stimuli.stimulus import loop_of
from .settings import AnalysisSettings

_MOST_DRAWN = 2000


def loop_alignment(signal: Signal, capture: Capture) -> Alignment | None:
    """Return how a capture holds the signal's loop, or None if it does not."""
    clock = capture.sample_rate_hz / signal.sample_rate_hz
    return find_alignment(loop_of(signal).samples, capture.samples[0], cyclic=True, clock=clock)


def _realigned(like: Alignment, x: IQ, y: IQ, clock: float) -> Alignment:
    """Find the delay alone, by correlation, and take one Newton step from there."""
    z = replace(like, delay=0.0).undo(y, period=x.size)[1]
    match = power(scipy.fft.ifft(scipy.fft.fft(x) * scipy.fft.fft(z, x.size).conj()))
    middle = x.size // 2  # the peak is moved there, so that it has both its neighbours
    first = int(match.argmax()) - middle
    delay = -(first + peak_position(np.roll(match, -first), middle))
    return refine(replace(like, delay=delay), x, y, cyclic=True, nominal=clock)


def demodulate_known(
    taps: int, like: Alignment, signal: Signal, settings: AnalysisSettings, capture: Capture
) -> Result:
    """Return MER and RMS EVM after a T/2-spaced least-squares equaliser of this many taps.

    The capture's carrier and clock must be nearly those of an earlier one, which lay `like` this.
    """
    x, y = loop_of(signal).samples, capture.samples[0]
    alignment = _realigned(like, x, y, capture.sample_rate_hz / signal.sample_rate_hz)
    if (period := aligned_period(alignment, x, y)) is None:
        return Result({"locked": False, "failure": "The capture does not hold the sent signal."})
    receiver, sent = signal.known_data_receiver(taps), signal.symbols()
    symbols = receiver.equalise(receiver.lines(period), sent).symbols
    tally = ModulationTally(signal.constellation.peak_power)
    tally.add(symbols, sent)
    figures = tally.figures()
    row: Row = {key: figures[key] for key in ("mer_db", "evm_rms_pct")}
    row |= {"locked": True, "received_symbols": sent.size}
    row |= {"offset_hz": alignment.offset_hz(capture.sample_rate_hz)}
    return Result(row, {"constellation.sample": symbols[:_MOST_DRAWN]})
