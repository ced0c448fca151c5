"""Follow OQPSK through a burst. Each window is locked anew, near where the last one points."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ...arrays import Reals, complex_gain
from ...constellations import named_constellation
from ...constellations.offset_keying import OQPSK, is_staggered
from ...numerics.smoothing import line_fit, mean_of
from ..detect.reference import CyclicReference, Pattern
from ..detect.reference_sync import place
from ..frontend.band_search import WindowTransform
from ..frontend.impulses import Impulses
from ..frontend.matched_filter import ConditionedCapture, Tuning, sample_at
from ..hints import SignalHints
from ..result import NoLock
from ..sync.clock_search import find_bands
from ..sync.offset_clock import find_offset_clocks
from ..sync.symbol_timing import Clock
from ..sync.tracking import steady_span
from .converge import LockState, uncut_symbols
from .lock_tests import BLOCK, lost_blocks, spinning_error
from .offset_lock import converge_offset, offset_lock, paired_symbols, trained_offset_lock
from .stream import Piece

# The way in which a window was locked, from its rough tuning and its symbols' instants.
OffsetSearch = Callable[[ConditionedCapture, Tuning, Reals], LockState]
_WINDOW, _OVERLAP, _RECENT = 16384, 128, 4096  # symbols; tuned on simulated drift and Doppler


def offset_tries(
    spectrum: WindowTransform, hints: SignalHints, trainer: CyclicReference | None
) -> list[tuple[Clock, OffsetSearch, bool]]:
    """Return each clock worth trying, the way to lock to it, and whether that is blind."""
    asked = hints.constellation if is_staggered(hints.constellation) else None
    blind = partial(offset_lock, constellation=asked or named_constellation(OQPSK))
    found = find_offset_clocks(spectrum, hints)
    tries: list[tuple[Clock, OffsetSearch, bool]]
    tries = [(each.clock, partial(blind, run=each.run), True) for each in found]
    if asked and hints.rate:  # too few symbols for clear lines: the later tests will tell
        given = Clock(hints.rate, 0, 0, find_bands(spectrum, hints)[0])
        tries.append((given, partial(blind, run=None), True))
        if trainer is not None:
            trained = partial(trained_offset_lock, constellation=asked, pattern=trainer)
            tries += [
                (clock, trained, False) for clock in [*(each.clock for each in found[:1]), given]
            ]
    return tries


def pairing(lock: LockState, pattern: Pattern) -> int | None:
    """Return the half symbols to skip, 0 or 1, to pair I and Q as the known data does.

    A quarter turn of the carrier looks just like half a symbol's delay, so only the data can tell.
    """
    found = [place(pattern, paired_symbols(lock, lock.symbols(), n)[:4096], 0) for n in (0, 1)]
    skip = int(found[1][1] > found[0][1])
    return None if found[skip][0] is None else skip


def offset_pieces(
    first: LockState, hints: SignalHints, search: OffsetSearch, stop: int, skip: int
) -> Iterator[Piece]:
    """Yield every symbol from the lock's first, after `skip` half symbols, to the burst's end."""
    lock, start, turn = first, skip, 1 + 0j
    symbols = paired_symbols(first, first.symbols())
    usual = float(first.reference.errors(first.symbols()).mean())
    spinning = spinning_error(symbols, first.reference.slicer)
    while True:
        errors = lock.reference.errors(lock.symbols())[start:]
        errors = (errors[:-1:2] + errors[1::2]) / 2
        count, following = errors.size, None
        begin = lock.times.size - 4 * _OVERLAP
        begin -= (begin - start) % 2
        fading = lost_blocks(errors[-2 * BLOCK :], usual, spinning).all()
        room = stop - lock.times[-1] > (_OVERLAP if lock is first else 2) * lock.tuning.period
        if room and begin > start and not fading:
            following = _following(lock, first, hints, search, begin, stop)
        if following is not None:
            count = (begin - start) // 2 + _OVERLAP
        else:
            count = min(steady_span(errors, usual).stop, (uncut_symbols(lock).stop - start) // 2)
        if count > 0:
            yield _piece(lock, start, count, turn, lost_blocks(errors[:count], usual, spinning))
        if following is None:
            return
        joint = lock.times[start + 2 * count]
        before = paired_symbols(lock, lock.symbols(), start + 2 * count)[: _OVERLAP // 2] * turn
        lock, start = following, int(np.abs(following.times - joint).argmin())
        again = paired_symbols(lock, lock.symbols(), start)[: before.size]
        turn = complex(np.sign(np.vdot(again, before).real))


def _following(
    lock: LockState,
    first: LockState,
    hints: SignalHints,
    search: OffsetSearch,
    begin: int,
    stop: int,
) -> LockState | None:
    """Return the lock of the window that starts at half symbol `begin`, if the signal goes on."""
    times, phase = lock.times[-2 * _RECENT :], lock.track.phase[-2 * _RECENT :]
    period = 2 * line_fit(np.arange(times.size, dtype=np.float64), times)[1]
    drift = line_fit(times - times[-1], phase)[1] / (2 * np.pi)
    tuning = replace(lock.tuning, offset=lock.tuning.offset + drift, period=period)
    ahead = math.floor((stop - lock.times[begin]) / period) + 1
    instants = lock.times[begin] + period * np.arange(ahead if ahead < 1.5 * _WINDOW else _WINDOW)
    try:
        found = search(lock.capture, tuning, instants)
        return converge_offset(found, hints, like=first)
    except NoLock:
        return None


def _piece(
    lock: LockState, start: int, count: int, turn: complex, lost: np.typing.NDArray[np.bool_]
) -> Piece:
    track, plain = lock.track, lock.window.plain(lock.channel)
    factor = 1 / complex_gain(plain, lock.raw)
    halves, plain_halves = lock.symbols(), track.symbols(plain * factor)
    if lock.capture.impulses.starts:
        whole = sample_at(replace(lock.capture, impulses=Impulses()), lock.tuning, lock.times)
        blanked = (whole[lock.channel] - plain) * factor * track.gain
        halves, plain_halves = halves + blanked, plain_halves + blanked
    symbols, unequalised = (
        (paired_symbols(lock, x, start)[:count] * turn).astype(np.complex64)
        for x in (halves, plain_halves)
    )
    part = slice(start, start + 2 * count, 2)
    times, track = lock.times[part], track.cut(part)
    leak = mean_of(np.atleast_1d(track.bias)) + lock.dc_leak(part)
    slope = line_fit(times - times[0], track.phase)[1] / (2 * np.pi)
    return Piece(symbols, unequalised, leak, times, lock.tuning.offset + slope, lost, track, factor)
