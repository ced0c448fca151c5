"""A quick look at one carrier: EVM by the receiver for known data, with no blind search."""

from ...dsp.align import aligned_period, find_alignment
from ...dsp.metrics.evm import ModulationTally
from ...instruments.capture import Capture
from ..core.point import Result, Row
from ..stimuli.carrier import Signal
from ..stimuli.stimulus import loop_of
from .settings import AnalysisSettings

_MOST_DRAWN = 2000


def demodulate_known(
    taps: int, signal: Signal, settings: AnalysisSettings, capture: Capture
) -> Result:
    """Return MER and RMS EVM after a T/2-spaced least-squares equaliser of this many taps."""
    x, y = loop_of(signal).samples, capture.samples[0]
    clock = capture.sample_rate_hz / signal.sample_rate_hz
    alignment = find_alignment(x, y, cyclic=True, clock=clock)
    if alignment is None or (period := aligned_period(alignment, x, y)) is None:
        return Result({"locked": False, "failure": "The capture does not hold the sent signal."})
    receiver, sent = signal.known_data_receiver(taps), signal.symbols()
    symbols = receiver.equalise(receiver.lines(period), sent).symbols
    tally = ModulationTally(signal.constellation.peak_power)
    tally.add(symbols, sent)
    figures = tally.figures()
    row: Row = {key: figures[key] for key in ("mer_db", "evm_rms_pct", "evm_rms_outer_pct")}
    row |= {"locked": True, "received_symbols": sent.size}
    row |= {"offset_hz": alignment.offset_hz(capture.sample_rate_hz)}
    return Result(row, {"constellation.sample": symbols[:_MOST_DRAWN]})
