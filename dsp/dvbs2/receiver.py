"""The DVB-S2 receiver, from samples to a transport stream and its figures."""

import math
from collections.abc import Callable, Iterator

from numpy.typing import ArrayLike

from ..arrays import IQ, Samples, as_samples
from ..errors import InputError
from ..metrics.spectrum import is_real_carrier
from ..numerics.threads import keep_freed_memory
from ..receive.hints import SignalHints, checked_hints
from ..receive.result import NoLock, Reception
from .acquire import acquire, window_length
from .bbframe import Reassembler
from .frame_tracker import FrameTracker, LocatedFrame
from .plframe import Framing, scrambler
from .statistics import Tally


def receive_frames(
    samples: Samples | ArrayLike,
    sample_rate_hz: float,
    *,
    symbol_rate_hz: float | None = None,
    rolloff: float | None = None,
    offset_hz: float | None = None,
    scrambling_code: int = 0,
    stream: int | None = None,
    on_payload: Callable[[bytes], object] | None = None,
    on_symbols: Callable[[IQ], object] | None = None,
) -> Reception:
    """Find, decode and measure the DVB-S2 and S2X frames in a capture of any length.

    Whatever is left out is estimated; a given rate (within 1.5 %) and offset are starting values.
    `on_payload` gets whole transport packets, of one `stream` if there are several, and
    `on_symbols` each frame's equalised data symbols. It is locked once a frame decodes.
    """
    return receive_framed(
        as_samples(samples),
        sample_rate_hz,
        Framing(scrambling_code),
        symbol_rate_hz=symbol_rate_hz,
        rolloff=rolloff,
        offset_hz=offset_hz,
        stream=stream,
        on_payload=on_payload,
        on_symbols=on_symbols,
    )


def receive_framed(
    source: Samples,
    sample_rate_hz: float,
    framing: Framing,
    *,
    symbol_rate_hz: float | None = None,
    rolloff: float | None = None,
    offset_hz: float | None = None,
    stream: int | None = None,
    on_payload: Callable[[bytes], object] | None = None,
    on_symbols: Callable[[IQ], object] | None = None,
) -> Reception:
    """As `receive_frames`, with a framing that may hold a designed MODCOD."""
    # A wide carrier is often recorded at under two samples a symbol.
    hints = checked_hints(source, sample_rate_hz, symbol_rate_hz, rolloff, offset_hz, min_sps=1.1)
    scrambler(framing.scrambling_code)
    if stream is not None and not 0 <= stream <= 255:
        raise InputError(f"The stream is number {stream}. Give 0 to 255.")
    keep_freed_memory()
    tally = Tally(sample_rate_hz, Reassembler(on_payload or (lambda packets: None), stream))
    try:
        for tracker, found in located_frames(source, hints, framing):
            tally.add(found, tracker.tuning.rolloff, tracker.mirrored)
            if on_symbols and found.result:
                on_symbols(found.result.symbols)
        stages = tally.stages(framing.scrambling_code)
    except NoLock as failure:
        stages = [failure.stage]
    return tally.reception(stages, source.length)


def located_frames(
    samples: Samples, hints: SignalHints, framing: Framing
) -> Iterator[tuple[FrameTracker, LocatedFrame]]:
    """Yield every frame, and acquire afresh after each stretch that has none."""
    start, done, step = 0, 0.0, max(window_length(samples, hints) // 2, 1)
    failures: dict[str, NoLock] = {}
    real = is_real_carrier(samples)
    while start < samples.length:
        back_to = max(done, start - 2 * step)
        try:
            tracker = acquire(samples, hints, start, back_to, framing=framing, real=real)
        except NoLock as failure:
            failures.setdefault(failure.stage.name, failure)
            start = start + step if start + 2 * step + 1 < samples.length else samples.length
            continue
        while not tracker.finished:
            before, resume = done, tracker.position
            for found in tracker.stretch():
                decoded = found.result is not None and found.result.bits is not None
                done = found.end if decoded else found.start + tracker.tuning.period
                yield tracker, found
            if done == before and tracker.position > start + 2 * step:
                start = max(start + step, math.floor(resume))
                break
        else:
            break
    if failures and not done:
        raise next(failures[name] for name in ("frames", "clock", "signal") if name in failures)
