"""Tracking through the whole burst, piece by piece, in flat memory.

LMS step = 2 M / (taps x input power),  for a misadjustment M  (Widrow and Stearns)
"""

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ...arrays import IQ, Reals, complex_gain, mean_power, power
from ...numerics.smoothing import line_fit, mean_of, straight_line
from ..equalize.cma_sdd import adapt
from ..equalize.least_squares import EqualizerInput, resized
from ..frontend.impulses import Impulses
from ..frontend.matched_filter import Tuning
from ..sync import tracking
from ..sync.carrier import find_carrier, polar_table, track_phase
from ..sync.symbol_timing import clock_tone, timing_error_symbols
from ..sync.tracking import DecisionReference, Track
from .converge import LockState, data_aided_track, open_window, uncut_symbols
from .lock_tests import BLOCK, lost_blocks, spinning_error

# Tuned on long captures with drift, Doppler and fading, and for speed on steady ones.
_STEP_SIZES = ((0.002, 32768), (0.015, 4096), (0.08, 1024))  # M, and the symbols in a piece
_OVERLAP = 512  # symbols that two pieces share
_STEADY = 4  # times longer, for the pieces of a signal that stands still
_ENOUGH = 20_000  # symbols, to find the carrier and level of a steady piece
_MOST_DRIFT = 0.01  # of the symbol rate, from one end of a piece to the other
_RECENT, _SHORTEST = 8192, 1024  # symbols: that foretell the next piece; in a piece at least
_TIMING_GAIN, _RATE_GAIN, _MOST_LATE = 0.8, 0.6, 0.2  # of the second-order clock loop; symbols
_LEAST_TIMING_SHARE = 0.002  # of the error, for a piece to be sampled again
_AS_GOOD, _WORSE, _MUCH_WORSE = 1.03, 1.05, 1.2  # the error, over that of the piece before
_FASTER_GAIN, _SEARCH_GAIN = 0.97, 0.95  # the error that a larger step, or a search, may leave


@dataclass(frozen=True, eq=False)
class Piece:
    """Symbols in order, with the same ones unequalised and the DC that was taken out of them.

    `offset` is their mean carrier, and `track` what was removed round it, after the equaliser had
    given them its own `equalizer_gain`.
    """

    symbols: IQ
    plain: IQ
    leak: complex
    times: Reals
    offset: float
    lost: NDArray[np.bool_]
    track: Track
    equalizer_gain: complex


def equalize(
    lock: LockState, equalizer: str, misadjustment: float, part: slice, taps: IQ
) -> tuple[IQ, IQ]:
    """Run the concurrent equaliser over some symbols, with steps that follow from the signal."""
    window, track = lock.window, lock.track.cut(part)
    constellation = lock.reference.slicer.constellation
    half, gain = taps.shape[1] // 2, lock.track.gain[part]
    first = 2 * part.start + window.reach - half
    samples = window.samples[:, first : first + 2 * (gain.size + half) - 1]
    step = 2 * misadjustment / (mean_power(samples[:, :2048]) * mean_power(gain[:512]) * taps.size)
    energy, noise = power(constellation.points), track.variance
    modulus = constellation.priors @ energy**2
    cma_error_power = constellation.priors @ (energy * (energy - modulus) ** 2) + 2 * noise
    # CMA's error does not vanish on a settled signal, so its step shrinks with the noise.
    cma_step = step * math.sqrt(noise / cma_error_power) / 2
    reference, bias = lock.reference.cut(part), track.bias
    if reference.turns is not None:
        gain, bias = reference.upright(gain), reference.upright(np.broadcast_to(bias, gain.size))
    known = reference.known
    block = int(taps.shape[1] / (16 * misadjustment))
    return adapt(
        samples, taps, constellation, cma_step=cma_step, decision_step=step, variance=noise,
        equalizer=equalizer, gain=gain, bias=bias, noise=noise,
        known=known, block=block,
    )  # fmt: skip


def _reach(lock: LockState) -> int:
    return max(int(lock.taps.shape[1]) // 2, 2)


def _impulses_alone(lock: LockState) -> EqualizerInput:
    """Return what the impulses would have added to the lock's window."""
    reach = lock.window.reach
    whole = open_window(replace(lock.capture, impulses=Impulses()), lock.tuning, lock.times, reach)
    return EqualizerInput(whole.samples - lock.window.samples, reach)


class StreamingReceiver:
    """The state that passes from one piece to the next."""

    def __init__(self, lock: LockState, equalizer: str, stop: int) -> None:
        self._equalizer, self._stop = equalizer, stop
        self._handed = 0
        self._coasted = 0  # pieces in a row that needed no search
        if equalizer != "none" and lock.window.distinct >= 2048:
            half = max(lock.taps.shape[1] // 2, min(15, lock.window.reach))
            lock = replace(lock, taps=resized(lock.taps, half))
        self._first = lock
        self._polar = polar_table(lock.reference.slicer, lock.track.variance)
        symbols, channel = lock.symbols(), lock.window.samples[lock.channel]
        upright = lock.reference.upright
        self._block = track_phase(upright(lock.raw) * np.exp(-lock.track.level), self._polar).block
        self._clock = complex(clock_tone(channel[lock.window.reach :]).sum())
        self._usual = float(lock.reference.errors(symbols).mean())
        self._spinning = 2.0 if lock.alignment else spinning_error(symbols, lock.reference.slicer)
        self._misadjustment, self._length = self._choose_step_size(lock)
        self._resting = self._raw_timing_error(lock)

    def pieces(self) -> Iterator[Piece]:
        """Yield every symbol from the lock's first to the end of the burst.

        A second thread filters the next piece while this one is finished and scored.
        """
        lock, start, first = self._first, 0, 0
        with ThreadPoolExecutor(1) as pool:
            while True:
                count, spare = lock.raw.size, _OVERLAP if first == start == 0 else 2
                last = self._stop - lock.times[-1] < spare * lock.tuning.period
                stop = count if last else max(count - min(_OVERLAP, count // 2), start + 1)
                begin = stop - min(_OVERLAP, stop)
                if not last:
                    tuning, times = self._plan(lock, begin)
                    window = pool.submit(open_window, lock.capture, tuning, times, _reach(lock))
                lock = self._adapted(lock, start, stop)
                symbols = lock.symbols()
                errors = lock.reference.errors(symbols)
                fading = lost_blocks(errors[-2 * BLOCK :], self._usual, self._spinning).all()
                if last or fading:
                    stop = start + tracking.steady_span(errors[start:], self._usual).stop
                    stop = min(stop, uncut_symbols(lock).stop)
                if stop > start:
                    yield self._piece(lock, symbols, errors, slice(start, stop))
                if last or fading:
                    return
                start, first = stop - begin, first + begin
                lock = replace(lock, tuning=tuning, times=times, window=window.result())
                lock = self._next(lock, symbols[begin:], first)

    def _raw_timing_error(self, lock: LockState, recent: slice = slice(-_RECENT, None)) -> float:
        """Return how late some symbols are sampled, as seen without the equaliser."""
        track = lock.track.cut(recent)
        plain = lock.window.plain(lock.channel)[recent] * track.gain
        reference = lock.reference.cut(recent)
        sent = reference.decide(track.symbols(lock.raw[recent]), track.variance).points
        plain *= 1 / complex_gain(plain, sent)
        slope = tracking.pulse_slope(sent, lock.tuning.rolloff)
        late = np.vdot(slope, plain - sent).real / (np.vdot(slope, slope).real + 1e-30)
        return float(np.clip(late, -_MOST_LATE, _MOST_LATE))

    def _choose_step_size(self, lock: LockState) -> tuple[float, int]:
        """Adapt faster only while that clearly lowers the error, as on a channel that moves."""
        best, part = (math.inf, *_STEP_SIZES[0]), slice(0, min(lock.raw.size, 16384))
        if self._equalizer == "none" or lock.raw.size < _SHORTEST:
            return best[1:]
        track, reference = lock.track.cut(part), lock.reference.cut(part)
        for misadjustment, length in _STEP_SIZES:
            raw, _ = equalize(lock, self._equalizer, misadjustment, part, lock.taps)
            variance = reference.decide(track.symbols(raw), track.variance).variance
            if variance > _FASTER_GAIN * best[0]:
                break
            best = (variance, misadjustment, length)
        return best[1:]

    def _adapted(self, lock: LockState, start: int, stop: int) -> LockState:
        """Equalise from `start` on, and keep the taps as they stand at `stop`."""
        raw, taps = lock.raw.copy(), lock.taps
        if self._equalizer != "none":
            pace = (self._equalizer, self._misadjustment)
            raw[start:stop], taps = equalize(lock, *pace, slice(start, stop), taps)
            if stop < raw.size:
                raw[stop:], _ = equalize(lock, *pace, slice(stop, raw.size), taps)
        rounds = 0 if self._coasted else 1 if self._misadjustment == _STEP_SIZES[0][0] else 3
        track = tracking.refine(raw, lock.track, lock.reference, rounds)
        return replace(lock, raw=raw, taps=taps, track=track)

    def _plan(self, lock: LockState, begin: int) -> tuple[Tuning, Reals]:
        """Return the tuning and instants of the piece that starts at symbol `begin` of this one."""
        index = np.arange(-min(lock.times.size, _RECENT), 0, dtype=np.float64)
        end, period = line_fit(index, lock.times[-index.size :])
        # The taps would take up a small error of the clock, and walk off the end of the filter.
        late = self._raw_timing_error(lock) - self._resting
        length = self._next_length(lock)
        shift = _TIMING_GAIN * late * period
        period *= 1 - _RATE_GAIN * late / max(length, lock.times.size)
        recent = slice(-max(8 * lock.track.windows["phase"] or _RECENT, 256), None)
        drift = line_fit(lock.times[recent] - end, lock.track.phase[recent])[1] / (2 * np.pi)
        tuning = replace(lock.tuning, offset=lock.tuning.offset + drift, period=period)
        ahead = math.floor((self._stop - end) / period - 0.5) + 1
        ahead = max(ahead if ahead < 1.5 * length else length, 0)
        shared = lock.times.size - begin
        times = straight_line(end - shift - shared * period, period, shared + ahead)
        times[:shared] = lock.times[begin:] - shift
        return tuning, times

    def _next_length(self, lock: LockState) -> int:
        """Let pieces grow, but not so far that the carrier drifts off the filter within one."""
        count = lock.times.size
        early, middle, late = np.array_split(lock.track.phase[:: count // _ENOUGH | 1], 3)
        bend = abs(early.mean() - 2 * middle.mean() + late.mean()) / (2 * np.pi * (count / 3) ** 2)
        longest = self._length * (_STEADY if self._coasted > 1 else 1)
        return int(min(max(min(2 * count, _MOST_DRIFT / (bend + 1e-30)), _SHORTEST), longest))

    def _next(self, lock: LockState, before: IQ, first: int) -> LockState:
        """Track a piece that has just been sampled, whose first symbols were `before`."""
        known = None
        if lock.alignment is not None:
            known = lock.alignment.derotate(lock.alignment.pattern.take(first, lock.times.size)[0])
        turns = self._first.reference.turns
        if turns is not None:
            turns = np.resize(np.roll(turns[:2], first), lock.times.size)
        guess = replace(
            lock, reference=DecisionReference(lock.reference.slicer, known, None, turns)
        )
        if (new := self._coast(guess, before[:_OVERLAP])) is not None:
            self._coasted += 1
            return new
        self._coasted = 0
        new = self._follow(guess, afresh=False)
        if new.track.variance > _MUCH_WORSE * lock.track.variance + 1e-8:
            again = self._follow(guess, afresh=True)
            new = again if again.track.variance < _SEARCH_GAIN * new.track.variance else new
        # Keep the turn of the piece before, so that the pieces join without a slip.
        shared = before[:_OVERLAP]
        repeated = new.track.cut(slice(shared.size)).symbols(new.raw[: shared.size])
        angle = np.angle(np.vdot(shared, repeated))
        sector = 2 * np.pi / lock.reference.slicer.constellation.symmetry
        turn = sector * round(angle / sector) if known is None else 0.0
        if not turn:
            return new
        bias = new.track.bias * complex(np.exp(-1j * turn))
        return replace(new, track=replace(new.track, phase=new.track.phase + turn, bias=bias))

    def _coast(self, lock: LockState, before: IQ) -> LockState | None:
        """Return the piece on the last one's carrier and level, or None unless those are steady."""
        old, moving = lock.track, self._misadjustment > _STEP_SIZES[0][0]
        if any(old.windows.values()) or lock.alignment is not None or moving:
            return None
        raw = lock.window.output(lock.taps)
        phase = float(np.angle(np.vdot(before, raw[: before.size])))
        dc = lock.capture.dc_offset
        has_dc = isinstance(old.bias, np.ndarray) or (dc and (dc.steady.any() or dc.step.any()))
        # A line and two constants need only some of the symbols. An odd step favours no pilot.
        step = 1 if has_dc else raw.size // _ENOUGH | 1
        some = raw[::step]
        reference = replace(lock.reference.cut(slice(None, None, step)), dc_spur=lock.dc_spur(step))
        track = Track(np.full(some.size, phase), np.full(some.size, old.level[-1]), old.variance)
        track = tracking.refine(some, track, reference)
        if step > 1:
            if isinstance(track.bias, np.ndarray):
                return None
            turn = (track.phase[-1] - track.phase[0]) / (some.size - 1) / step
            line = straight_line(track.phase[0], turn, raw.size)
            track = replace(track, phase=line, level=np.full(raw.size, track.level[0]))
            reference = lock.reference
        # That variance is from before the refinement, so it shows whether the guess was good.
        steady = track.variance < _AS_GOOD * old.variance + 1e-9
        return replace(lock, raw=raw, track=track, reference=reference) if steady else None

    def _follow(self, lock: LockState, *, afresh: bool) -> LockState:
        """Track a piece; if `afresh`, look for its clock and carrier again."""
        before, times, period = lock.track, lock.times, lock.tuning.period
        window, reach = lock.window, lock.window.reach
        if afresh:
            tone = clock_tone(window.samples[lock.channel, reach:])[: times.size]
            times = times - timing_error_symbols(tone * self._clock.conjugate()) * period
            window = open_window(lock.capture, lock.tuning, times, reach)
        raw = window.output(lock.taps)
        reference = replace(lock.reference, dc_spur=replace(lock, times=times).dc_spur())
        level, unit = np.full(raw.size, before.level[-1]), raw * math.exp(-before.level[-1])
        if afresh or before.windows["level"]:
            level = tracking.blind_level(raw) - math.log1p(before.variance) / 2
            unit = raw * np.exp(-level.astype(np.float32))
        windows = before.windows
        if reference.known is not None:
            phase = data_aided_track(raw, reference.known).phase
        elif afresh:
            carrier = find_carrier(reference.upright(unit), self._polar)
            # The old window may be too long for what the carrier does now.
            phase, windows = carrier.phase, windows | {"phase": max(3 * carrier.block, 30)}
        else:
            phase = track_phase(reference.upright(unit), self._polar, blocks=(self._block,)).phase
        track = Track(phase, level, before.variance, windows)
        track = tracking.refine(raw, track, reference)
        if track.variance > _WORSE * before.variance:
            track = tracking.refine(raw, track, reference)
        if afresh:
            track = tracking.refine(raw, track, reference, 2)
            track = tracking.choose_windows(raw, track, reference)
        for _ in range(3):
            symbols = track.symbols(raw)
            points = reference.decide(symbols, track.variance).points
            late, gained = tracking.decision_timing_error(symbols, points, lock.tuning.rolloff)
            if gained < _LEAST_TIMING_SHARE:
                break
            times = times - late * period
            window = open_window(lock.capture, lock.tuning, times, reach)
            raw = window.output(lock.taps)
            track = tracking.refine(raw, track, reference)
        return replace(lock, times=times, window=window, raw=raw, track=track, reference=reference)

    def _piece(self, lock: LockState, symbols: IQ, errors: Reals, part: slice) -> Piece:
        track, times, tuning = lock.track.cut(part), lock.times[part], lock.tuning
        gain = track.gain
        leak = mean_of(np.atleast_1d(track.bias)) + lock.dc_leak(part)
        step = max(1, times.size // 256)
        slope = line_fit(times[::step] - times[0], track.phase[::step])[1]
        lost = lost_blocks(errors[part], self._usual, self._spinning)
        plain, raw = lock.window.plain(lock.channel)[part].copy(), lock.raw[part]
        factor = 1 / complex_gain(plain, raw)
        plain *= factor
        symbols, plain = symbols[part], track.symbols(plain)
        if lock.capture.impulses.starts:
            blanked = _impulses_alone(lock)
            symbols = symbols + blanked.output(lock.taps)[part] * gain
            plain = plain + blanked.plain(lock.channel)[part] * factor * gain
        self._handed += 1
        if self._handed < 8 and times.size > 4096:  # later, our own wander counts for nothing
            times = times - self._raw_timing_error(lock, part) * tuning.period
        offset = tuning.offset + slope / (2 * np.pi)
        return Piece(symbols, plain, leak, times, offset, lost, track, factor)
