"""The blind receiver, from samples to figures."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import IQ, Samples, as_samples
from ...constellations import Constellation
from ...constellations.offset_keying import is_staggered
from ...errors import InputError
from ...numerics.smoothing import line_fit
from ...numerics.threads import keep_freed_memory
from ...transmit.data import prbs
from ..detect.reference import CyclicReference, Prbs, check_reference, make_pattern
from ..detect.reference_sync import LEAST_CORRELATION, Matcher
from ..equalize.cma_sdd import EQUALIZERS
from ..frontend.burst import Span
from ..hints import SignalHints, checked_hints
from ..impairments.gaps import around, error_bursts, gap_warnings, uneven_clock
from ..impairments.tracked import TRACKED_KEYS, TrackedGain, tracking_warnings
from ..result import Reception, Stage
from .acquisition import Acquisition
from .classify import mirror_image
from .coarse import LEAST_SYMBOLS
from .converge import LockState
from .lock_tests import BLOCK, MOST_LOST, lost_track
from .offset_lock import decided_train
from .offset_stream import offset_pieces, pairing
from .scoring import DETECTORS, SCORE_KEYS, Score
from .skew import measure_skew
from .stream import Piece, StreamingReceiver
from .traces import error_spectrum, lock_traces

PARTLY_MEASURED = "Only samples"  # how that warning starts
_LOCK_KEYS = (
    *("locked", "blind", "symbols", "constellation", "symbol_rate_hz", "offset_hz", "rolloff"),
    *("equalizer", "first_sample", "last_sample", "phase_window_symbols"),
)
_KEYS = (*_LOCK_KEYS, *SCORE_KEYS, *TRACKED_KEYS, "iq_skew_s")
# Tuned: when a warning is worth giving.
_UNMEASURED, _UNMEASURED_SYMBOLS = 0.02, 256  # of the capture, and symbols more
_MOST_LOST_BITS = 0.08  # a symbol, past which wrong decisions flatter the EVM
_MOST_DOUBTFUL = 0.06  # of the symbols, near a boundary: the same, for errors unlike noise


def receive(
    samples: Samples | ArrayLike,
    sample_rate_hz: float,
    *,
    symbol_rate_hz: float | None = None,
    rolloff: float | None = None,
    offset_hz: float | None = None,
    constellation: Constellation | None = None,
    equalizer: str = "cma+sdd",
    detector: str = "nearest",
    reference: ArrayLike | str | None = None,
    train: bool = False,
    on_symbols: Callable[[IQ], object] | None = None,
) -> Reception:
    """Recover and measure an SRRC signal, from one channel or channels by samples.

    Whatever is left out is estimated; a given rate (within 1.5 %) and offset are starting values.
    Real samples are taken as a signal on a real carrier. `reference` is the sent data: symbols,
    labels or bits, which may loop, or a PRBS by name. With `train`, it stands in for decisions
    where blind lock fails. `on_symbols` gets the equalised symbols, a piece at a time.
    The `detector` "phase-noise" decides and demaps for white phase noise, of a variance that it
    measures.
    """
    source = as_samples(samples)
    hints = checked_hints(source, sample_rate_hz, symbol_rate_hz, rolloff, offset_hz, min_sps=2)
    if equalizer.lower() not in EQUALIZERS:
        raise InputError(f"There is no equalizer {equalizer!r}. Choose {', '.join(EQUALIZERS)}.")
    hints = replace(hints, constellation=constellation, equalizer=equalizer.lower())
    if (detector := detector.strip().lower()) not in DETECTORS:
        raise InputError(f"There is no detector {detector!r}. Choose {' or '.join(DETECTORS)}.")
    pattern = None
    if reference is not None:
        check_reference(reference)
        pattern = None if constellation is None else make_pattern(reference, constellation)
    if train and pattern is None:
        raise InputError("Training needs the constellation and the reference. Give both.")
    if train and isinstance(pattern, Prbs) and pattern.degree <= 20:
        bits = prbs(pattern.degree, ((1 << pattern.degree) - 1) * pattern.constellation.bits)
        pattern = make_pattern(pattern.constellation.labels_from_bits(bits), pattern.constellation)
    trainer = pattern if train and isinstance(pattern, CyclicReference) else None
    keep_freed_memory()
    acquisition = Acquisition(hints, trainer)
    if (found := acquisition.run(source)) is None:
        return _unlocked(acquisition, acquisition.stages)
    lock, span = found
    named = lock.reference.slicer.constellation
    if lock.mirrored:
        named = constellation or mirror_image(named) or named
    matcher = None
    if reference is not None:
        pattern = pattern or make_pattern(reference, named)
        symmetry = named.symmetry if lock.alignment is None else 1
        matcher = Matcher(pattern, symmetry, lock.alignment)
    return _measure(acquisition, lock, span, Score(named, matcher, detector), on_symbols)


def _unlocked(acquisition: Acquisition, stages: list[Stage]) -> Reception:
    hints, sampled, warnings = acquisition.hints, acquisition.sampled, []
    if acquisition.declined:
        warnings = [f"Not demodulated: {stages[-1].found}. {stages[-1].advice}"]
    elif sampled is not None and stages[-1].name != "clock":
        span = Span(max(round(sampled.times[0]), 0), round(sampled.times[-1]))
        warnings = gap_warnings(sampled.capture, sampled.tuning, [span], span)
    figures: dict[str, Any] = dict.fromkeys(_KEYS)
    figures |= {"locked": False, "blind": True, "symbols": 0, "equalizer": hints.equalizer}
    figures["constellation"] = hints.constellation and hints.constellation.name
    return Reception(False, True, tuple(stages), tuple(warnings), hints.constellation, figures, {})


def _pieces(
    acquisition: Acquisition, lock: LockState, span: Span, matcher: Matcher | None
) -> Iterator[Piece]:
    hints = acquisition.hints
    if (search := acquisition.offset_search) is None:
        return StreamingReceiver(lock, hints.equalizer, span.stop).pieces()
    skip = 0 if matcher is None else pairing(lock, matcher.pattern) or 0
    return offset_pieces(lock, hints, search, span.stop, skip)


def _measure(
    acquisition: Acquisition,
    lock: LockState,
    span: Span,
    score: Score,
    on_symbols: Callable[[IQ], object] | None,
) -> Reception:
    hints, stages = acquisition.hints, acquisition.stages
    constellation, matcher = score.constellation, score.matcher
    staggered, tracked, suspects = is_staggered(constellation), TrackedGain(), []
    offset, end, lost, first_lost = 0.0, 0.0, 0, 0.0
    time_knots = []
    for piece in _pieces(acquisition, lock, span, matcher):
        symbols, plain, leak = piece.symbols, piece.plain, piece.leak
        if lock.mirrored:
            symbols, plain, leak = symbols.conj(), plain.conj(), leak.conjugate()
        if on_symbols is not None:
            on_symbols(symbols)
        some = np.linspace(0, symbols.size - 1, 16).astype(int)
        time_knots.append([score.tally.count + some, piece.times[some]])
        suspects += error_bursts(score.add(symbols, plain, leak), piece.times)
        # An equaliser that combines channels has no one gain.
        own_gain = piece.equalizer_gain if lock.capture.samples.channels == 1 else 1
        tracked.add(piece.times, piece.track, piece.offset, own_gain)
        offset, end = offset + piece.offset * symbols.size, float(piece.times[-1])
        if piece.lost.any() and not lost:
            first_lost = piece.times[piece.lost.argmax() * BLOCK]
        lost += BLOCK * int(piece.lost.sum())
    count = score.tally.count
    if count < LEAST_SYMBOLS // 2 or lost > MOST_LOST * count + BLOCK:
        return _unlocked(acquisition, [*stages, lost_track(min(lost / max(count, 1), 1)).stage])
    stages.append(Stage("tracking", True, f"{count} symbols", "lock throughout"))
    knots = np.concatenate(time_knots, axis=1)
    rate_hz = hints.sample_rate_hz / line_fit(*knots)[1]
    blind = acquisition.blind and lock.alignment is None
    phase_window = (lock.track.windows["phase"] or lock.times.size) // (2 if staggered else 1)
    sent = decided_train(lock) if staggered else lock.reference.decide(lock.symbols(), 1e-9).points
    skew = measure_skew(lock, sent)
    figures: dict[str, Any] = score.figures() | {
        "locked": True,
        "blind": blind,
        "symbols": count,
        "constellation": constellation.name,
        "symbol_rate_hz": float(rate_hz),
        "offset_hz": float((offset / count + 0.5) % 1 - 0.5) * hints.sample_rate_hz,
        "rolloff": lock.tuning.rolloff,
        "equalizer": hints.equalizer,
        "first_sample": max(round(lock.times[0]), 0),
        "last_sample": min(round(end), lock.capture.samples.length - 1),
        "phase_window_symbols": phase_window,
        "iq_skew_s": None if skew is None else abs(skew.samples) / hints.sample_rate_hz,
    }
    figures |= tracked.figures(figures["mer_db"])
    if lock.mirrored:
        figures["mirrored"] = not figures["mirrored"]
    warnings = _coverage_warnings(acquisition, lock, figures)
    first, last = figures["first_sample"], figures["last_sample"]
    if starts := [at for at in lock.capture.impulses.starts if first <= at <= last]:
        warnings.append(
            f"Clicks (impulses) stand far above the signal: {len(starts)}, the first near sample "
            f"{starts[0]}. They count in the figures. To leave them out, give a start and count."
        )
    if lost:
        warnings.append(
            f"The lock was lost for about {lost} symbols, first near sample {first_lost:.0f}. "
            "They count in the figures. Look there for dropped samples or interference."
        )
    if uneven_clock(*knots[:, :16]):
        suspects += list(lock.times[::BLOCK])
    warnings += _gap_warnings(lock, span, suspects, figures) or tracking_warnings(figures)
    if skew is not None:
        warnings += skew.warnings(hints.sample_rate_hz, lock.tuning.period)
    if matcher is not None:
        stages.append(_pattern_stage(matcher))
    warnings += _reference_warnings(hints, score, figures, stages[-1])
    traces = score.traces()
    traces |= error_spectrum(traces.pop("error"), rate_hz)
    traces |= lock_traces(lock, hints.equalizer, rate_hz)
    figures, notes = {key: figures[key] for key in _KEYS}, tuple(warnings)
    centroids = score.centroids()
    return Reception(True, blind, tuple(stages), notes, constellation, figures, traces, centroids)


def _gap_warnings(
    lock: LockState, span: Span, suspects: list[float], figures: dict[str, Any]
) -> list[str]:
    """Look for gaps round these instants, and at any end of the measured stretch that is early."""
    period, margin = lock.tuning.period, BLOCK * lock.tuning.period
    ends = figures["first_sample"], figures["last_sample"]
    early = [end for end in ends if span.start + margin < end < span.stop - margin]
    return gap_warnings(lock.capture, lock.tuning, around(sorted(suspects + early), period), span)


def _pattern_stage(matcher: Matcher) -> Stage:
    wanted = f"correlation over {LEAST_CORRELATION}"
    if matcher.alignment is not None:
        mirrored = ", mirrored" if matcher.alignment.mirrored else ""
        return Stage("pattern", True, f"found{mirrored}, {matcher.slips} slips", wanted)
    found = f"pattern not found (best correlation {matcher.correlation:.2f})"
    advice = "There is no BER. Check that the reference is this signal's data, with these labels."
    return Stage("pattern", False, found, wanted, advice)


def _coverage_warnings(
    acquisition: Acquisition, lock: LockState, figures: dict[str, Any]
) -> list[str]:
    first, last = figures["first_sample"], figures["last_sample"]
    length = lock.capture.samples.length
    if length - (last - first) < _UNMEASURED * length + _UNMEASURED_SYMBOLS * lock.tuning.period:
        return []
    others = [b for b in acquisition.bursts if b.stop <= first or b.start >= last]
    text = f"{PARTLY_MEASURED} {first} to {last} of {length} were measured."
    if others:
        count = "is 1 other burst" if len(others) == 1 else f"are {len(others)} other bursts"
        text += f" There {count}, the chief one from {others[0].start} to {others[0].stop}."
    return [f"{text} To measure another stretch, give its start and count, or --all."]


def _reference_warnings(
    hints: SignalHints, score: Score, figures: dict[str, Any], last_stage: Stage
) -> Iterator[str]:
    if not last_stage.ok:
        yield f"The reference: {last_stage.found}. {last_stage.advice}"
    if figures["slips"]:
        yield (
            f"The symbols slipped against the reference {figures['slips']} times. Errors are "
            "counted after each new alignment."
        )
    if score.unknown:
        yield (
            f"The reference does not hold {score.unknown} of the symbols, such as pilots or what "
            "lies past its ends. They are left out of the BER."
        )
    if figures["ber"] is not None and hints.constellation is None:
        yield (
            f"The BER uses the labels of {figures['constellation']}, which was estimated. Give the "
            "constellation if its labels differ."
        )
    information, bits = figures["information_bits"], np.log2(score.order)
    noisy = information is not None and information < bits - _MOST_LOST_BITS
    if figures["evm_reference"] == "decided" and (noisy or score.doubtful > _MOST_DOUBTFUL):
        yield (
            f"Many decisions are wrong: {100 * score.doubtful:.0f} % of the symbols lie nearly "
            "midway between two points. That flatters EVM and MER, which read better than they "
            "are. Give the sent data as a reference for the true figures."
        )
