"""The frame-by-frame loop: sample a stretch on the symbol clock, and decode the frames in it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import IQ, Reals, mean_power
from ..numerics.smoothing import straight_line
from ..receive.frontend.matched_filter import (
    ConditionedCapture,
    Tuning,
    half_symbol_times,
    sample_at,
)
from ..receive.sync.symbol_timing import clock_tone, timing_error_symbols
from .frame_decoder import Frame, FrameResult
from .frame_equalizer import PLAIN, REACH
from .plframe import LONGEST_FRAME, SLOT, FrameLayout, Framing
from .plheader_sync import CHUNK, SURE, PlHeader, header_due, next_header, read_headers

# Tuned on simulated captures with fades, gaps and late bursts.
SYMBOLS = 4 * LONGEST_FRAME + 8 * SLOT  # normal frames with pilots then leave little over
_LEAD = 16  # symbols before the first that is asked for, since timing may move them
_PATIENCE = 3  # failures in a row, after which only some frames get every attempt
_SHORTEST_FRAME = 3000  # symbols; derived: a little under that of a short 32APSK frame
_SAME_FREQUENCY, _FADED = 3e-3, 0.75  # cycles a symbol; a frame's last power over its first
_ISI_A_LATENESS = math.pi**2 / 3  # derived: the most error power, for each symbol late, squared
_HARMLESS = 0.004  # of the error power, at the worst symbol of a stretch: 0.017 dB there
_CLOCK_GAIN = 0.1  # by which each frame moves the period that foretells the next stretch


@dataclass(frozen=True, eq=False)
class LocatedFrame:
    """A whole frame, between two instants in samples. A dummy or unknown one has no `result`.

    `follows` says that it begins where the one before it ended.
    """

    header: PlHeader
    start: float
    end: float
    follows: bool
    result: FrameResult | None = None
    offset: float = 0.0  # the carrier, in cycles a sample


class FrameTracker:
    """Goes through a capture from frame to frame, a stretch at a time."""

    def __init__(
        self, capture: ConditionedCapture, tuning: Tuning, framing: Framing, start: float
    ) -> None:
        self.capture, self.tuning, self.mirrored = capture, tuning, False
        self._framing = framing
        self.position = start  # in samples: every frame that begins before it has been given
        self._taps = PLAIN
        self._last: FrameResult | None = None  # the last frame, if it decoded
        self._decoded = 0  # frames in a row
        self._due = False  # a header, at `position`
        self._offset: float | None = None  # of the last frame, if it decoded
        self._failures = 0
        self._weights = np.ones(1, np.complex64)

    @property
    def finished(self) -> bool:
        """Whether no frame can be left."""
        return self.position + _SHORTEST_FRAME * self.tuning.period > self.capture.samples.length

    def orient(self, end: float) -> bool:
        """Move to the first header before `end`, and settle whether the spectrum is mirrored.

        A mirrored header looks like another header to half its power, so both ways are scored.
        """
        while True:
            times, samples = self._sampled()
            ways, scores = (samples[REACH:-REACH:2], samples[REACH:-REACH:2].conj()), np.zeros(2)
            for start in range(0, times.size, CHUNK):
                for way in ways:
                    if header := next_header(way[: start + CHUNK + SLOT - 1], start, self._framing):
                        at = np.array([header.at])
                        scores += [read_headers(x, at, self._framing)[0].score for x in ways]
                if scores.any():
                    self.mirrored ^= bool(scores[1] > scores[0])
                    self.position = max(self.position, times[start])
                    return True
            if times[-1] + SLOT * self.tuning.period >= end:
                return False
            self.position = times[-2 * SLOT]

    def restarted(self, start: float, rolloff: float) -> "FrameTracker":
        """Return a tracker that has this one's tuning and equaliser, but begins at `start`."""
        tuning = replace(self.tuning, rolloff=rolloff)
        tracker = FrameTracker(self.capture, tuning, self._framing, start)
        tracker.mirrored, tracker._taps = self.mirrored, self._taps
        return tracker

    def stretch(self) -> Iterator[LocatedFrame]:
        """Yield the frames of the next stretch, and move on past them."""
        tuning, length = self.tuning, self.capture.samples.length
        times, samples = self._sampled()
        symbols, last = samples[REACH:-REACH:2], times[-1] + tuning.period >= length
        at = int(np.searchsorted(times, self.position - tuning.period / 2))
        # In cycles a symbol of these samples, for each cycle a sample in the capture.
        scale = -tuning.period if self.mirrored else tuning.period
        frequency = 0.0 if self._offset is None else (self._offset - tuning.offset) * scale
        header = header_due(symbols, at, frequency, self._framing) if self._due else None
        follows = header is not None
        while header := header or next_header(symbols, at, self._framing):
            layout = header.layout
            end = header.at + (layout.length if layout else SLOT)
            if end + (0 if last else SLOT + _LEAD) > symbols.size:
                self.position, self._due = length if last else times[header.at], follows
                return
            steady = abs(header.frequency - frequency) < _SAME_FREQUENCY
            trusted = follows and self._offset is not None and steady
            frequency = frequency if trusted else header.frequency
            following = header_due(symbols, end, frequency, self._framing) if layout else None
            span = float(times[header.at]), float(2 * times[end - 1] - times[end - 2])
            found = LocatedFrame(header, *span, follows)
            if layout and layout.modcod:
                own = samples[2 * header.at :]
                frame = Frame(own, layout, layout.modcod, following, self._framing.scrambling_code)
                patient = self._failures < _PATIENCE or self._failures % 8 == 0
                before = self._last if trusted else None
                result = frame.decode(self._taps, frequency, patient=patient, before=before)
                offset = tuning.offset + result.frequency / scale
                found = replace(found, result=result, offset=offset)
                self._learn(found, result, layout)
                frequency = frequency if result.bits is None else result.frequency
            proven = following or (found.result and found.result.bits is not None)
            if proven or (header.score >= SURE and not _fades(symbols[header.at : end])):
                yield found
            # Samples may be missing from a frame that nothing follows, so search inside it.
            at = end if proven else header.at + SLOT
            at = at if following else max(at - _LEAD, header.at + SLOT)
            header, follows = following, following is not None
        # The next stretch looks again at this one's end, where a faint header may have been missed.
        again = max(at, symbols.size - LONGEST_FRAME)
        self.position, self._due = length if last else times[min(again, times.size - 1)], False

    def _learn(self, found: LocatedFrame, result: FrameResult, layout: FrameLayout) -> None:
        if result.bits is None:
            self._failures, self._offset = self._failures + 1, None
            self._last, self._decoded = None, 0
            self._taps = self._taps if self._failures < 2 else PLAIN
            return
        self._failures, self._offset, self._taps = 0, found.offset, result.taps
        self._last, self._decoded = result, self._decoded + 1
        period = (found.end - found.start) / layout.length
        gain = max(1 / self._decoded, _CLOCK_GAIN)
        period = self.tuning.period + gain * (period - self.tuning.period)
        self.tuning = replace(self.tuning, offset=found.offset, period=period)

    def _sampled(self) -> tuple[Reals, IQ]:
        """Return the instants of the symbols, and two samples for each with REACH at both ends."""
        period, length = self.tuning.period, self.capture.samples.length
        # A short last stretch reaches back, to find its clock in enough symbols.
        first = max(min(self.position, length - LONGEST_FRAME * period), 0) - _LEAD * period
        count = min(SYMBOLS, math.ceil((length - first) / period) + 4 * _LEAD)
        times = straight_line(first, period, count)
        channels = sample_at(self.capture, self.tuning, half_symbol_times(times, REACH))
        if len(channels) > 1:
            self._weights = np.linalg.eigh(channels @ channels.conj().T)[1][:, -1].conj()
        samples = self._combined(channels)
        late = timing_error_symbols(clock_tone(samples[REACH:-REACH]))
        late -= np.rint(late[0])
        ends = times[-1] >= length
        times -= late * period
        if (times[1:] < times[:-1]).any():
            times = np.maximum.accumulate(times)
        if ends:  # a clock that ran ahead must still get there, or the walk would never finish
            times = np.append(times, np.arange(times[-1] + period, length, period))
        times = times[: max(np.searchsorted(times, length), 2)]
        # The last stretch may have foretold this one's clock so well that its samples will do.
        error = self._last.error if self._last else 0.0
        harmless = _ISI_A_LATENESS * max(late.max(), -late.min()) ** 2 < _HARMLESS * error
        if times.size != count or ends or not harmless:
            channels = sample_at(self.capture, self.tuning, half_symbol_times(times, REACH))
            samples = self._combined(channels)
        return times, samples.conj() if self.mirrored else samples

    def _combined(self, channels: IQ) -> IQ:
        return channels[0] if len(channels) == 1 else self._weights @ channels

    def pulse(self, found: LocatedFrame, reach: int) -> IQ:
        """Return a decoded frame's pulse before any filter, `reach` half symbols to each side."""
        result, layout = found.result, found.header.layout
        assert result is not None and result.labels is not None and layout is not None
        sent = layout.frame(result.labels, scrambling_code=self._framing.scrambling_code)
        times = np.linspace(found.start, found.end, layout.length, endpoint=False)
        tuning = replace(self.tuning, offset=found.offset)
        flat = sample_at(self.capture, tuning, half_symbol_times(times, 0), matched=False)
        samples = self._combined(flat).conj() if self.mirrored else self._combined(flat)
        index = np.arange(layout.length)
        sent = sent * np.exp(1j * (result.phases[index] - 2 * np.pi * result.frequency * index))
        # Least squares, since the data's own correlation would blur a plain average.
        lags = 2 * reach
        own = np.correlate(np.pad(sent, (0, lags)), sent)
        steps = np.subtract.outer(np.arange(reach + 1), np.arange(reach + 1))
        gram = np.where(steps >= 0, own[np.abs(steps)], own[np.abs(steps)].conj())
        pulse = np.empty(2 * reach + 2, np.complex128)
        for phase, half in enumerate([samples[::2], np.append(samples[1::2], 0)]):
            pulse[phase::2] = np.linalg.solve(gram, np.correlate(np.pad(half, reach // 2), sent))
        return pulse[:-1]


def _fades(symbols: IQ) -> bool:
    """Tell whether the signal ends inside a frame."""
    return mean_power(symbols[-512:]) < _FADED * mean_power(symbols[:512])
