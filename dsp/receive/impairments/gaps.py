"""Lost samples, found as jumps: in the phase of the symbol clock, or in the waveform itself.

The clock shows any loss that is no whole number of symbols, even in noise. A clean, oversampled
signal shows every loss to the sample, as a spike in the residual of a linear predictor (Makhoul).
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ...arrays import IQ, Reals, mean_power, power
from ...numerics.smoothing import block_sums, line_fit
from ..frontend.burst import Span
from ..frontend.matched_filter import ConditionedCapture, Tuning, half_symbol_times, sample_at
from ..frontend.pauses import find_pauses
from ..sync.symbol_timing import clock_tone

# Tuned on simulated losses from 15 to 50 dB, against saturated amplifiers and wandering clocks.
_BLOCK, _BURST, _LEAST_ERROR = 16, 3.5, 1e-3  # symbols; their error over the usual, and outright
_SIDE = 16  # blocks on each side of a jump, whose clocks are compared
_SIGMAS, _LEAST_JUMP = 6, 0.05  # over chance; in symbols
_ORDER, _SPIKE, _LEAST_SPIKE = 8, 40, 0.004  # of the predictor; over the mean residual; the signal
_OVER_TAIL, _SURE_SPIKE = 10, 400  # over the residual's 99th percentile; over its mean
_CREST_PCT = 99.5  # the percentile of the envelope from which an amplifier may clip
_MOST_SUSPECTS, _MOST_SAMPLES = 256, 1 << 20
_NAMED = 8


def error_bursts(errors: Reals, times: Reals) -> list[float]:
    """Return the instants of some short runs of symbols that are far worse than the rest."""
    if errors.size < _BLOCK:
        return []
    runs = errors[: errors.size // _BLOCK * _BLOCK].reshape(-1, _BLOCK) @ np.ones(
        _BLOCK, np.float32
    )
    least = max(_BURST * float(np.median(runs[:: runs.size // 256 + 1])), _BLOCK * _LEAST_ERROR)
    if not (bad := np.flatnonzero(runs > least)).size:
        return []
    apart = bad[np.unique(bad // _SIDE, return_index=True)[1]]
    return list(times[_BLOCK * apart[:_MOST_SUSPECTS]])


def uneven_clock(counts: Reals, times: Reals) -> bool:
    """Tell whether the symbols of these numbers and instants stray from a steady rate."""
    start, period = line_fit(counts, times)
    return bool(np.abs(times - start - period * counts).max() > _LEAST_JUMP * period)


def around(suspects: list[float], period: float) -> list[Span]:
    """Return the stretches in which to look, given the instants of suspect symbols."""
    reach = 3 * _SIDE * _BLOCK * period
    spans: list[Span] = []
    for at in suspects[:_MOST_SUSPECTS]:
        start = spans.pop().start if spans and at - reach < spans[-1].stop else round(at - reach)
        spans.append(Span(start, round(at + reach)))
    return spans


def gap_warnings(
    capture: ConditionedCapture, tuning: Tuning, spans: list[Span], within: Span
) -> list[str]:
    """Name the jumps and the pauses in some spans, so far as they lie `within` the signal."""
    jumps: list[int] = []
    pauses: list[int] = []
    budget, reach = _MOST_SAMPLES, _SIDE * _BLOCK * tuning.period
    for span in spans:
        start = max(span.start, within.start)
        span = Span(start, min(span.stop, within.stop, start + budget))
        if span.length < 4 * _BLOCK * tuning.period:
            continue
        budget -= span.length
        times = np.arange(span.start, span.stop, tuning.period)
        halves = sample_at(capture, tuning, half_symbol_times(times, 0))[0]
        silent = find_pauses(power(halves[:-1]).reshape(-1, 2).mean(axis=1))
        inner = [round(times[first]) for first, stop in silent if 0 < first < stop < times.size - 1]
        edges = [times[end] for ends in silent for end in ends]
        spikes = _apart(_spikes(capture, span, tuning.period), edges, _BLOCK * tuning.period)
        jumps += spikes + _apart(_clock_jumps(halves, times), [*spikes, *edges], reach)
        pauses += inner
    explained = [within.start, within.stop, *capture.impulses.starts]
    warnings = []
    if jumps := _apart(sorted(jumps), explained, _BLOCK * tuning.period):
        warnings.append(
            f"Samples were lost or dropped: the signal jumps at {_places(jumps, 'gap')}. That "
            "spoils the figures. Record again, or measure between two gaps with a start and count."
        )
    if pauses:
        warnings.append(
            f"The signal falls silent in {_places(pauses, 'pause')}. If these part bursts, measure "
            "each one with --all. If not, look for dropouts."
        )
    return warnings


def _apart(places: list[int], others: Sequence[float], reach: float) -> list[int]:
    return [at for at in places if all(abs(at - other) > reach for other in others)]


def _places(samples: list[int], what: str) -> str:
    if len(samples) == 1:
        return f"1 {what}, near sample {samples[0]}"
    more = " and later" if len(samples) > _NAMED else ""
    return f"{len(samples)} {what}s, near samples {', '.join(map(str, samples[:_NAMED]))}{more}"


def _spikes(capture: ConditionedCapture, span: Span, period: float) -> list[int]:
    samples = capture.read(span.start, span.length)[0].astype(np.complex128)
    past = sliding_window_view(samples[:-1], _ORDER)
    some = slice(None, None, len(past) // 8192 + 1)
    rows, wanted = past[some], samples[_ORDER:][some]
    for _ in range(2):  # the second fit is without the spikes
        taps = np.linalg.lstsq(rows, wanted, rcond=1e-4)[0]
        misses = power(wanted - rows @ taps)
        rows, wanted = (x[misses <= np.percentile(misses, 99)] for x in (rows, wanted))
    residual = power(samples[_ORDER:] - np.convolve(samples[:-1], taps[::-1], "valid"))
    most, tail = np.percentile(residual, [90, 99])
    usual = most / math.log(10)
    # An amplifier's distortion gives the residual a far longer tail than noise does.
    least = np.clip(_OVER_TAIL * tail, _SPIKE * usual, _SURE_SPIKE * usual)
    least = max(least, _LEAST_SPIKE * mean_power(samples))
    over = np.flatnonzero(residual > least)
    firsts = over[np.diff(over, prepend=-math.inf) > _BLOCK * period] + _ORDER
    clipped = _near_clipping(samples)
    return [span.start + int(n) for n in firsts if not clipped[n - _ORDER : n + 4].any()]


def _near_clipping(samples: IQ) -> NDArray[np.bool_]:
    """Mark where a converter or an amplifier may have clipped, which makes spikes too."""
    rails, envelope = np.maximum(np.abs(samples.real), np.abs(samples.imag)), power(samples)
    on_rails: NDArray[np.bool_] = rails > 0.999 * rails.max()
    on_rails &= on_rails.sum() > 2
    return on_rails | (envelope > np.percentile(envelope, _CREST_PCT))


def _clock_jumps(halves: IQ, times: Reals) -> list[int]:
    if times.size < 3 * _SIDE * _BLOCK:
        return []
    blocks = block_sums(clock_tone(halves), _BLOCK).astype(np.complex128)
    sides = np.convolve(blocks, np.ones(_SIDE), "valid")
    before, after = sides[:-_SIDE], sides[_SIDE:]
    # Only the scatter across the phasor turns it, and a narrow band edge keeps it alike for long.
    across = (blocks[4:] * blocks[:-4].conj()).imag / (np.abs(sides).mean() / _SIDE)
    scatter = float(np.sqrt(np.mean(across**2) * _SIDE))
    # The jumps themselves bend the mean rate, and the clock then slides between them.
    before = before * np.exp(1j * np.median(np.angle(after * before.conj())))
    jump = np.abs(np.angle(after * before.conj()))
    weaker = np.minimum(np.abs(before), np.abs(after))
    clear = (weaker * np.minimum(jump, 1.5) > _SIGMAS * scatter) & (jump > 2 * np.pi * _LEAST_JUMP)
    if not clear.any():
        return []
    from scipy.signal import find_peaks  # it loads slowly, and a clean capture has no need of it

    peaks = find_peaks(np.abs(after - before) * clear, distance=_SIDE)[0]
    return [round(times[(peak + _SIDE) * _BLOCK]) for peak in peaks]
