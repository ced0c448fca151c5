"""Figures that add up over the frames of a capture."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from ..arrays import IQ, Traces, power
from ..decibels import to_db
from ..metrics.error_rates import error_interval
from ..receive.result import Reception, Stage
from .bbframe import BbHeader, Reassembler, scramble
from .frame_decoder import FrameResult
from .frame_phase import needed_esn0_db
from .frame_tracker import LocatedFrame
from .modcods import DESIGNED_PLS, Modcod
from .plframe import LONGEST_FRAME, FrameLayout

FIGURES = (
    *("locked", "blind", "modcod", "frame", "pilots", "modcods", "frames", "frames_failed"),
    *("fer", "fer_low", "fer_high", "dummy_frames", "gaps", "packets", "packets_failed", "stream"),
    *("symbols", "constellation", "symbol_rate_hz", "offset_hz", "rolloff", "mirrored"),
    *("first_sample", "last_sample", "evm_reference", "mer_db", "mer_unequalized_db"),
    *("evm_rms_pct", "evm_rms_unequalized_pct", "margin_db", "ldpc_iterations"),
)
_DOTS = 4000
_MOST_HISTORY = 800


@dataclass
class _Kind:
    """Sums over the frames of one layout."""

    frames: int = 0
    failed: int = 0
    iterations: int = 0
    signal: float = 0.0
    error: float = 0.0
    plain_error: float = 0.0
    header_db: float = 0.0


def _decibels(signal: float, error: float) -> float | None:
    return to_db(signal / max(error, 1e-20 * signal)) if signal else None


class Tally:
    """Takes frames in order, hands their data to `payload`, and keeps no more than sums."""

    def __init__(self, sample_rate_hz: float, payload: Reassembler) -> None:
        self._rate_hz, self._payload = sample_rate_hz, payload
        self._kinds: dict[tuple[Modcod, bool], _Kind] = {}
        self._dots: dict[tuple[Modcod, bool], IQ] = {}
        self._counts: Counter[str] = Counter()
        self._unknown: set[int] = set()
        self._first = self._last = self._first_failure = self._first_gap = math.nan
        self._period = 1.0  # of a symbol, in samples
        self._span = self._turns = 0.0  # of the decoded frames: samples, and cycles of the carrier
        self._rolloff, self._mirrored = math.nan, False
        self._history: list[tuple[int, float, float]] = []  # symbols, signal, error

    def add(self, found: LocatedFrame, rolloff: float, mirrored: bool) -> None:
        """Count the next frame."""
        if math.isnan(self._first):
            self._first = found.start
        elif not found.follows:
            self._add_gap(found)
        self._last, self._mirrored, layout = found.end, mirrored, found.header.layout
        if layout:
            self._period = (found.end - found.start) / layout.length
        if layout is None:
            self._unknown.add(found.header.pls)
        elif layout.modcod is None or found.result is None:
            self._counts["dummy"] += 1
        else:
            kind = self._kinds.setdefault((layout.modcod, layout.pilots), _Kind())
            if not kind.signal:
                self._dots[layout.modcod, layout.pilots] = found.result.symbols[:_DOTS].copy()
            kind.frames += 1
            kind.header_db += found.header.esn0_db
            self._counts["symbols"] += layout.data.size
            if self._add_data(kind, found.result, layout.modcod):
                self._add_tuning(found, layout, rolloff)
            else:
                kind.failed += 1
                self._first_failure = np.fmin(self._first_failure, found.start)
                self._payload.flush()

    def _add_gap(self, found: LocatedFrame) -> None:
        """Count the frames that a fade hid, where it is plain what they were."""
        layout, gap = found.header.layout, found.start - self._last
        if abs(gap) < 2 * self._period:
            return
        self._payload.flush()
        hidden = round(gap / (each := found.end - found.start))
        steady = layout and [*self._kinds] == [(layout.modcod, layout.pilots)]
        fits = hidden > 0 and abs(gap - hidden * each) < 2 * self._period
        if steady and fits and not self._counts["dummy"]:
            (kind,) = self._kinds.values()
            kind.frames, kind.failed = kind.frames + hidden, kind.failed + hidden
            self._first_failure = np.fmin(self._first_failure, self._last)
        else:
            self._counts["gaps"] += 1
            self._first_gap = np.fmin(self._first_gap, self._last)

    def _add_data(self, kind: _Kind, result: FrameResult, modcod: Modcod) -> bool:
        if result.bits is None or result.labels is None:
            return False
        frame = scramble(result.bits)
        if header := BbHeader.read(frame):
            self._payload.add(header, frame)
        else:
            self._counts["unsound"] += 1
            self._payload.flush()
        signal = float(power(modcod.link.constellation.points).take(result.labels).sum())
        kind.signal += signal
        kind.error += (error := result.labels.size * result.error)
        kind.plain_error += result.labels.size * result.plain_error
        kind.iterations += result.iterations
        self._history.append((self._counts["symbols"] - result.labels.size // 2, signal, error))
        if len(self._history) == _MOST_HISTORY:
            pairs = zip(self._history[::2], self._history[1::2], strict=True)
            self._history = [((a[0] + b[0]) // 2, a[1] + b[1], a[2] + b[2]) for a, b in pairs]
        return True

    def _add_tuning(self, found: LocatedFrame, layout: FrameLayout, rolloff: float) -> None:
        self._counts["timed"] += layout.length
        self._span += found.end - found.start
        self._turns += found.offset * (found.end - found.start)
        self._rolloff = rolloff

    def _total(self) -> _Kind:
        return _Kind(*map(sum, zip(*map(astuple, self._kinds.values()), strict=True)))

    def _chief(self) -> tuple[Modcod, bool]:
        """Return the commonest layout, of those that decoded if any did."""
        kinds = self._kinds
        return max(kinds, key=lambda key: (kinds[key].signal > 0, kinds[key].frames))

    def stages(self, scrambling_code: int) -> list[Stage]:
        """Return how far reception got."""
        frames, failed = self._total().frames, self._total().failed
        if not frames:
            found = f"{self._counts['dummy']} dummy frames, and none with data that is supported"
            advice = "See the warning." if self._unknown else "Capture for longer."
            return [Stage("frames", False, found, "a whole frame", advice)]
        modcod, _ = key = self._chief()
        header_db = self._kinds[key].header_db / self._kinds[key].frames
        needed_db = needed_esn0_db(modcod)
        found = f"{frames} whole frames, chiefly {modcod.name}"
        stages = [Stage("frames", True, found, "a header")]
        found = f"{frames - failed} of {frames} frames decoded"
        if failed < frames:
            return [*stages, Stage("decoding", True, found, "at least one")]
        advice = "Raise the signal, lower the distortion, or send a more robust MODCOD."
        if header_db > needed_db + 1:
            advice = (
                f"The headers are clean, so the scrambling code may not be {scrambling_code}: give "
                "--scrambling-code. Otherwise the outer points or the phase are disturbed."
            )
        found += f", with Es/N0 about {header_db:.1f} dB in the headers"
        wanted = f"{needed_db:.1f} dB or more for {modcod.name}"
        return [*stages, Stage("decoding", False, f"{found} ({wanted})", wanted, advice)]

    def reception(self, stages: list[Stage], length: int) -> Reception:
        """Finish the payload, and return the figures. Quality is that of the decoded frames."""
        self._payload.flush()
        total, notes = self._total(), tuple(self._notes(length))
        frames, failed, signal = total.frames, total.failed, total.signal
        figures: dict[str, Any] = dict.fromkeys(FIGURES) | {
            "locked": failed < frames,
            "blind": False,
            "modcods": [_kind_figures(*key, kind) for key, kind in self._kinds.items()],
            "frames": frames,
            "frames_failed": failed,
            "dummy_frames": self._counts["dummy"],
            "gaps": self._counts["gaps"],
            "packets": self._payload.packets,
            "packets_failed": self._payload.bad_packets,
            "stream": self._payload.stream_id,
            "symbols": self._counts["symbols"],
        }
        if not frames:
            return Reception(False, False, tuple(stages), notes, None, figures, {})
        modcod, pilots = key = self._chief()
        low, high = error_interval(failed, frames)
        figures |= {"modcod": modcod.name, "frame": modcod.frame, "pilots": pilots}
        figures |= {"fer": failed / frames, "fer_low": low, "fer_high": high}
        figures |= {"constellation": modcod.constellation_name, "mirrored": self._mirrored}
        figures["first_sample"] = max(round(self._first), 0)
        figures["last_sample"] = min(round(self._last), length) - 1
        traces: Traces = {"constellation.sample": self._dots[key]}
        if signal:
            error, plain = total.error, total.plain_error
            margins = [each["margin_db"] for each in figures["modcods"]]
            figures |= {
                "symbol_rate_hz": self._rate_hz * self._counts["timed"] / self._span,
                "offset_hz": self._rate_hz * ((self._turns / self._span + 0.5) % 1 - 0.5),
                "rolloff": self._rolloff,
                "evm_reference": "known",
                "mer_db": _decibels(signal, error),
                "mer_unequalized_db": _decibels(signal, plain),
                "evm_rms_pct": 100 * math.sqrt(error / signal),
                "evm_rms_unequalized_pct": 100 * math.sqrt(plain / signal),
                "margin_db": min(margin for margin in margins if margin is not None),
                "ldpc_iterations": total.iterations / (frames - failed),
            }
            at, signals, errors = np.array(self._history).T
            traces["constellation.ideal"] = modcod.link.constellation.points
            if at.size > 1:
                traces |= {"evm.symbol": at, "evm.pct": 100 * np.sqrt(errors / signals)}
        shape = modcod.link.constellation
        return Reception(figures["locked"], False, tuple(stages), notes, shape, figures, traces)

    def _notes(self, length: int) -> Iterator[str]:
        frames, failed, payload = self._total().frames, self._total().failed, self._payload
        if max(self._first, length - self._last) > 1.01 * LONGEST_FRAME * self._period:
            yield (
                f"The frames fill only samples {max(self._first, 0):,.0f} to {self._last:,.0f} of "
                f"the {length:,} that were read."
            )
        if 0 < failed < frames:
            yield (
                f"{failed} of {frames} frames did not decode, the first near sample "
                f"{self._first_failure:,.0f}. Their packets are missing, and MER and EVM leave "
                "them out."
            )
        if self._counts["gaps"]:
            yield (
                f"The run of frames breaks off near sample {self._first_gap:,.0f} (gaps in all: "
                f"{self._counts['gaps']}). Frames that were lost in a gap are not counted."
            )
        if self._unknown:
            yield (
                f"Frames with the PLS values {sorted(self._unknown)} were passed over: VL-SNR "
                "frames and MODCODs of later editions are not supported."
                if not self._unknown & {DESIGNED_PLS, DESIGNED_PLS + 1}
                else "There are frames of a designed link, which only its own file can decode. "
                "Give that with --link."
            )
        if self._counts["unsound"]:
            yield f"{self._counts['unsound']} frames gave no packets: their base-band CRC is wrong."
        if payload.generic_frames:
            yield f"{payload.generic_frames} frames carry a generic stream, and no packets."
        if payload.bad_packets:
            yield (
                f"{payload.bad_packets} packets failed their CRC. They are kept, with the "
                "transport error indicator set."
            )
        if payload.streams - {payload.stream_id}:
            yield (
                f"The carrier holds the streams {sorted(payload.streams)}, and the payload is that "
                f"of stream {payload.stream_id}. Choose with --stream."
            )


def _kind_figures(modcod: Modcod, pilots: bool, kind: _Kind) -> dict[str, Any]:
    mer_db = _decibels(kind.signal, kind.error)
    return {
        "modcod": modcod.name,
        "frame": modcod.frame,
        "pilots": pilots,
        "frames": kind.frames,
        "frames_failed": kind.failed,
        "mer_db": mer_db,
        "margin_db": None if mer_db is None else mer_db - needed_esn0_db(modcod),
    }
