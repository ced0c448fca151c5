"""Finding a DVB-S2 carrier: its clock, its headers, and then its roll-off from decoded frames."""

import math
from dataclasses import replace

import numpy as np
import scipy.fft

from ..arrays import IQ, Samples, as_complex64, mean_power
from ..numerics.smoothing import mean_power_of
from ..receive.frontend.band_search import WindowTransform
from ..receive.frontend.dc_offset import estimate_dc_offset
from ..receive.frontend.matched_filter import ConditionedCapture
from ..receive.hints import SignalHints
from ..receive.result import NoLock
from ..receive.sync.clock_search import centred, search_clocks
from ..receive.sync.symbol_timing import fit_edges
from ..transmit.shaping import srrc_response
from .bbframe import ROLLOFFS, BbHeader, scramble
from .frame_tracker import FrameTracker, LocatedFrame
from .plframe import LONGEST_FRAME, Framing

# Tuned on GNU Radio's signals for every MODCOD (tests/speed/dvbs2_trials.py).
_WINDOW = 1 << 19  # samples, or more if a known symbol rate needs them
_LONGEST_WINDOW = 1 << 22
_FIRST_LOOK, _FIRST_LOOK_SYMBOLS = 1 << 16, 4000  # samples; the symbols that they must hold
_CLEAR = 2  # times the needed score
_PULSE_REACH = 48
_LEAST_SYMBOLS, _TUNING_SYMBOLS = 500, 3e4  # in a window; decoded, to find the roll-off by
_DOUBTFUL, _OTHER_CENTRE = 3, 0.01  # under the needed score; symbol rates between two carriers
_FITTED_BAND, _MOST_MISFIT = 0.88, 2.5  # symbol rates; the signalled roll-off's, over the best


def window_length(samples: Samples, hints: SignalHints) -> int:
    """Return how many samples `acquire` looks at for a clock."""
    wanted = max(_WINDOW, 2 * LONGEST_FRAME / (hints.rate or 1))
    return min(round(wanted), _LONGEST_WINDOW // samples.channels, samples.length)


def acquire(
    samples: Samples,
    hints: SignalHints,
    start: int,
    back_to: float,
    *,
    framing: Framing,
    real: bool,
) -> FrameTracker:
    """Return a tracker at `back_to`, tuned to the frames from `start` on."""
    count = window_length(samples, hints)
    first = min(start, samples.length - count)
    window = np.ascontiguousarray(samples.read(first, count))
    peak = float(np.abs(window).max())
    if not peak > 1e-200:
        raise NoLock("signal", "the samples are all zero", "a signal", "Check the recording.")
    window = as_complex64((window.view(window.real.dtype) / peak).view(window.dtype))
    level = math.sqrt(mean_power_of(window.ravel()))
    window *= 1 / level
    scale = 1 / (peak * level)
    dc_offset = estimate_dc_offset(window, first)
    dc_offset.remove(window, first)
    capture = ConditionedCapture(samples, scale, real, dc_offset)
    if not start and count >= _WINDOW:  # a clear clock shows in far fewer samples
        spectrum = WindowTransform.of(window[:, :_FIRST_LOOK], real=real)
        clocks = search_clocks(spectrum, hints, min_symbols=_FIRST_LOOK_SYMBOLS)
        if clocks and clocks[0].score > _CLEAR * clocks[0].needed:
            tuning = fit_edges(spectrum, centred(spectrum, clocks[0]), hints.rolloff)
            trial = FrameTracker(capture, tuning, framing, first)
            if trial.orient(first + _FIRST_LOOK) and (decoded := _first_frames(trial)[1]):
                return trial.restarted(back_to, hints.rolloff or _rolloff(trial, decoded))
    spectrum = WindowTransform.of(window, real=real)
    # The headers will tell a true clock, so at first a doubtful one is worth a try.
    clocks = search_clocks(spectrum, hints, min_symbols=_LEAST_SYMBOLS)[:3]
    slack = 0 if start else _DOUBTFUL
    clocks = [centred(spectrum, clock) for clock in clocks if clock.score > clock.needed - slack]
    fallback = None
    for clock in clocks:
        centre, fitted = clock.band.centre, fit_edges(spectrum, clock, hints.rolloff)
        tunings = [fitted, replace(fitted, offset=centre)]
        for tuning in tunings[: 1 + (abs(fitted.offset - centre) > _OTHER_CENTRE * clock.rate)]:
            trial = FrameTracker(capture, tuning, framing, first)
            found, decoded = _first_frames(trial) if trial.orient(first + count) else (0, [])
            if decoded:
                rolloff = hints.rolloff or _rolloff(trial, decoded)
                return trial.restarted(back_to, rolloff)
            if found and not fallback:
                fallback = trial.restarted(back_to, tuning.rolloff)
    if fallback:
        return fallback
    if not clocks or clocks[0].score < 2 * clocks[0].needed:
        advice = (
            "The capture may hold only noise, or be too short. Otherwise give the symbol rate and "
            "the offset, or leave wrong ones out."
        )
        raise NoLock("clock", "no symbol clock stands out", "a line beyond chance", advice)
    raise NoLock(
        "frames",
        f"a clock of {1 / clocks[0].rate:.5g} samples a symbol, but no whole DVB-S2 frame",
        "a header and all of its frame",
        f"The signal may be of another kind, or too short: a frame has up to {LONGEST_FRAME:,} "
        "symbols. Leave out --dvbs2 to measure it blindly.",
    )


def _first_frames(trial: FrameTracker) -> tuple[int, list[LocatedFrame]]:
    """Return how many frames were tried, and enough decoded ones to tune by."""
    found, decoded = 0, []
    for frame in trial.stretch():
        found += 1
        if frame.result and frame.result.bits is not None:
            decoded.append(frame)
            symbols = (frame.end - decoded[0].start) / trial.tuning.period
            if len(decoded) > 1 and symbols > _TUNING_SYMBOLS:
                break
    return found, decoded


def _rolloff(tracker: FrameTracker, frames: list[LocatedFrame]) -> float:
    """Return the roll-off that the frames signal, unless their pulse clearly has another."""
    pulses = np.array([tracker.pulse(frame, _PULSE_REACH) for frame in frames])
    pulses *= np.exp(-1j * np.angle(pulses @ pulses[0].conj()))[:, None]
    pulse = np.average(pulses, axis=0, weights=[frame.end - frame.start for frame in frames])
    candidates = np.round(np.arange(0.05, 1.001, 0.01), 2)
    misfits = np.array([_misfit(pulse, rolloff) for rolloff in candidates])
    best = int(misfits.argmin())
    result = [frame.result.bits for frame in frames if frame.result]
    headers = [BbHeader.read(scramble(bits)) for bits in result if bits is not None]
    kinds = [header.kind & 3 for header in headers if header]
    # The three small roll-offs put 3 in every other frame, so one frame leaves two readings.
    shifts = [3] if 3 in kinds else [0] if len(kinds) > 1 else [0, 3]
    signalled = [ROLLOFFS[bits + shift] for bits in {*kinds} - {3} for shift in shifts]
    places = [int(np.abs(candidates - each).argmin()) for each in signalled or ROLLOFFS[3:]]
    index = min(places, key=misfits.__getitem__)
    # Compression widens the pulse a little, and also spoils the best fit.
    agrees = abs(index - best) <= 1 or misfits[index] < _MOST_MISFIT * misfits[best]
    return float(candidates[index if agrees else best])


def _misfit(pulse: IQ, rolloff: float) -> float:
    """Return what is left of a pulse's spectrum by an SRRC behind a smooth filter."""
    frequency = 2 * scipy.fft.fftfreq(pulse.size)
    inside = np.abs(frequency) < _FITTED_BAND
    spectrum = scipy.fft.fft(scipy.fft.ifftshift(pulse))[inside]
    # The ideal pulse is cut to the same length, which leaves ripples at small roll-offs.
    long = scipy.fft.ifft(srrc_response(2 * scipy.fft.fftfreq(4096), rolloff))
    ideal = scipy.fft.fft(np.r_[long[: _PULSE_REACH + 1], long[-_PULSE_REACH:]])[inside]
    basis = ideal[:, None] * frequency[inside, None] ** np.arange(9)
    return mean_power(spectrum - basis @ np.linalg.lstsq(basis, spectrum)[0])
