"""One frame, from filtered samples to data, by turbo synchronisation (Noels et al.).

Each likely path of the carrier is put to the decoder. While it fails, E[s | y, decoder's LLRs]
refines the phase, the equaliser and the rings by EM. A decoded frame is encoded again, so that it
is measured against the symbols that were really sent.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..arrays import IQ, Bits, Ints, Reals, complex_gain, mean_power, power, sums_by
from ..constellations import Constellation
from ..constellations.constellation import label_table
from ..decibels import from_db
from ..fec.coded_modulation import CodedModulation
from ..fec.codes import Decoded
from ..numerics.smoothing import cis, derotated, mean_power_of, straight_line
from ..receive.detect.llr import decoder_llrs
from ..receive.equalize.least_squares import EqualizerInput
from .frame_equalizer import PLAIN, REACH, TrainingRows, against_sent
from .frame_phase import likely_paths, needed_esn0_db, refined_phase
from .modcods import Modcod
from .plframe import SLOT, FrameLayout, headers, scrambler
from .plheader_sync import PlHeader

# Tuned near each MODCOD's threshold, and on simulated echoes and saturated tubes.
_FIT_RUNS, _FIT_RUN = 32, 256  # the data that the taps are fitted on: runs, and symbols in each
_FREE_TAPS = 1.3 * REACH  # the others lie outside the band
_HARMFUL_WANDER = 0.05  # the phase's variance about a line, over the noise at threshold
_STEADY_PILOTS = 0.04  # of the noise: what their sum may lose to one line; noise itself takes 0.007
_OLDEST_TAPS, _AS_GOOD = 7, 1.015  # taps are kept for so many frames, while the error stays so near
_ROUNDS = 16
_PULSE_SYMBOLS = 48
_ECHO_PRIOR = 30  # holds the taps to the plain filter, as if echoes were 15 dB down
_TRAINED_GAIN, _SETTLED = 1.5, 0.997  # times what chance gains; the noise over the last round's
_AM_AM, _AM_PM = (0, 0.1, 0.2, 0.35, 0.55, 0.8), np.linspace(-0.35, 0.35, 15)  # for unit power
_DECODER_LLR, _MOST_EXTRINSIC = 15.75, 8  # derived: where the decoder clips; tuned


class TapFit(NamedTuple):
    """The error power in the frame that taps were fitted on, and the frames since then."""

    error: float = 0.0
    age: int = 0


_UNFITTED = TapFit()


@dataclass(frozen=True, eq=False)
class FrameResult:
    """A frame's data symbols at the constellation's scale, and what was learnt from them.

    `bits` and `labels` are None if it did not decode. `error` and `plain_error` are the mean
    error powers with and without the equaliser. `walk` is the variance a symbol of the phase's
    random walk, or 0 if a straight line serves.
    """

    symbols: IQ
    phases: Reals
    taps: IQ
    bits: Bits | None = None
    labels: Ints | None = None
    iterations: int = 0
    error: float = 0.0
    plain_error: float = 0.0
    walk: float = 0.0
    fit: TapFit = _UNFITTED

    @property
    def frequency(self) -> float:
        """The carrier's mean frequency, in cycles a symbol."""
        return float(self.phases[-1] - self.phases[0]) / (2 * np.pi * (self.phases.size - 1))


class _Template:
    """What all frames of one kind share, with the header after them if its PLS value is given.

    Where the capture ends the last pulses are cut, so only the first `whole` data symbols count.
    """

    def __init__(self, layout: FrameLayout, following: int | None, code: int, whole: int) -> None:
        self.data, self.whole = layout.data, whole
        self.known, self.scrambler = layout.known.copy(), scrambler(code)[: layout.length]
        if following is not None:
            self.known = np.r_[self.known, headers()[following]]
            self.scrambler = np.r_[self.scrambler, scrambler(code)[:SLOT]]
        self.descrambler = self.scrambler.conj()
        self.leak = self.descrambler[self.data]  # what a carrier's leak becomes in the data
        self.counted_leak = np.zeros_like(self.descrambler)
        self.counted_leak[self.data[:whole]] = self.leak[:whole]
        self.known_at = np.flatnonzero(self.known)
        self.runs = np.cumsum(np.diff(self.known_at, prepend=0) > 1, dtype=np.intp)
        edges = np.r_[0, np.flatnonzero(np.diff(self.data) > 1) + 1, self.data.size].tolist()
        # Each stretch between pilots, in the frame and in its data. Slices are quick to copy.
        self.stretches = [
            (slice(self.data[a], self.data[a] + b - a), slice(a, b)) for a, b in pairwise(edges)
        ]

    @cached_property
    def some_data(self) -> TrainingRows:
        """Runs of data, spread over the frame."""
        if self.whole <= _FIT_RUNS * _FIT_RUN:
            return TrainingRows(self.data[: self.whole])
        firsts = np.linspace(0, self.whole - _FIT_RUN, _FIT_RUNS).astype(int)
        return TrainingRows(self.data[(firsts[:, None] + np.arange(_FIT_RUN)).ravel()])

    def data_of(self, frame: IQ) -> IQ:
        """Return a frame's data symbols."""
        return np.concatenate([frame[stretch] for stretch, _ in self.stretches])

    def without_leak(self, frame: IQ) -> IQ:
        """Return a frame's data symbols without the carrier's leak."""
        symbols = self.data_of(frame)
        symbols -= self.leak * (complex(np.vdot(self.leak, symbols)) / symbols.size)
        return symbols


_template = lru_cache(maxsize=16)(_Template)


class Frame:
    """Samples at two a symbol, from REACH before a header to REACH after the next one, if found."""

    def __init__(
        self,
        samples: IQ,
        layout: FrameLayout,
        modcod: Modcod,
        following: PlHeader | None,
        scrambling_code: int,
    ) -> None:
        self.modcod, self.link, self.data = modcod, modcod.link, layout.data
        whole = int(np.searchsorted(self.data, samples.size // 2 - REACH - _PULSE_SYMBOLS))
        self._template = _template(layout, following and following.pls, scrambling_code, whole)
        self.known = self._template.known
        samples = samples[: 2 * (self.known.size + REACH) - 1]
        self.samples = samples * (1 / (math.sqrt(mean_power_of(samples)) or 1))
        self._window = EqualizerInput(self.samples[None], REACH)
        # LLRs for the noise at threshold are the best there, and good enough anywhere above it.
        self.variance = from_db(-needed_esn0_db(modcod))

    def decode(
        self, taps: IQ, frequency: float, *, patient: bool, before: FrameResult | None
    ) -> FrameResult:
        """Decode from these taps and this frequency. If not `patient`, try the first path only.

        `before` is the frame before, if its frequency holds. A path like its own gets a quick try.
        """
        trusted, walk = before is not None, before.walk if before else 0.0
        if before and not walk and (result := self._steady(before, frequency)):
            return result
        first, shape = None, self.link.constellation
        for start in self._starts(taps, frequency):
            output = self._equalized(start)
            noise = min(self._noise(output, frequency), self.variance)
            scale = self._scale(output, noise)
            output *= scale
            paths = likely_paths(
                output, self.known, self.modcod, frequency, trusted=trusted, walk=walk
            )
            if walk:
                result = self._attempt(output, start * scale, next(paths), shape, 0)
                if result.bits is not None:
                    return result
            for rank, phases in enumerate(paths):
                rounds = _ROUNDS if patient and rank < 2 else 0
                result = self._attempt(output, start * scale, phases, shape, rounds)
                # Clean headers and a failed frame: an amplifier may have moved the rings far.
                if result.bits is None and rounds and shape.order > 8 and noise < self.variance:
                    level = derotated(output, phases)
                    turn = float(np.angle(complex_gain(level, self.known)))
                    bent = _compressed(shape, level[self.data[:1024]] * np.exp(-1j * turn))
                    result = self._attempt(output, start * scale, phases + turn, bent, rounds)
                if result.bits is not None or not patient:
                    return result
                first = first or result
        assert first is not None
        return first

    def _steady(self, before: FrameResult, frequency: float) -> FrameResult | None:
        """Decode on the last frame's carrier and taps, if the pilots bear that carrier out."""
        output, at = self._equalized(before.taps), self._template.known_at
        turning = self.known[at] * cis(2 * np.pi * frequency * at)
        sums = sums_by(self._template.runs, output[at] * turning.conj(), 0)
        coherent = complex(sums.sum())
        least = (1 - _STEADY_PILOTS * before.error) * np.abs(sums).sum()
        if sums.size < 4 or abs(coherent) < least:
            return None
        scale = self._scale(output, min(before.error, self.variance))
        output *= scale
        phases = straight_line(float(np.angle(coherent)), 2 * np.pi * frequency, output.size)
        shape = self.link.constellation
        result = self._attempt(output, before.taps * scale, phases, shape, 0, before)
        return None if result.bits is None else result

    def _scale(self, output: IQ, noise: float) -> float:
        """Return the factor that brings the data to unit signal power, given noise over signal."""
        return math.sqrt((1 + noise) / (mean_power_of(self._template.data_of(output)) + 1e-20))

    def _starts(self, taps: IQ, frequency: float) -> Iterator[IQ]:
        """Yield the given taps, and those that headers and pilots teach, if they are far better."""
        yield taps
        at, trained = self._template.known_at, PLAIN
        rows = TrainingRows(at)
        for _ in range(2):
            output = self._equalized(trained)
            placed = self._placed(output[at], frequency)
            targets = self.known[at] * abs(complex_gain(output[at], placed))
            hold = _ECHO_PRIOR * self._noise(output, frequency) / at.size
            phases = np.angle(placed * targets.conj())
            trained = self._fitted(trained, output, targets, phases, rows, hold)
        before, after = (self._noise(self._equalized(x), frequency) for x in (taps, trained))
        if after < before * (1 - _TRAINED_GAIN * _FREE_TAPS / at.size):
            yield trained

    def _placed(self, received: IQ, frequency: float) -> IQ:
        """Return the known symbols, each run of them turned to the phase at which it arrives."""
        at, runs = self._template.known_at, self._template.runs
        turning = self.known[at] * cis(2 * np.pi * frequency * at)
        return turning * cis(np.angle(sums_by(runs, received * turning.conj(), 0)))[runs]

    def _noise(self, output: IQ, frequency: float) -> float:
        """Return noise over signal in the headers and pilots."""
        received = output[self._template.known_at]
        placed = self._placed(received, frequency)
        return mean_power(received / complex_gain(received, placed) - placed)

    def _attempt(
        self,
        output: IQ,
        taps: IQ,
        phases: Reals,
        shape: Constellation,
        rounds: int,
        before: FrameResult | None = None,
    ) -> FrameResult:
        variance, least = self.variance, math.inf
        for remaining in range(rounds, -1, -1):
            level = derotated(output, phases)
            symbols = self._template.without_leak(level)
            bit_llrs = decoder_llrs(symbols, shape, variance)
            decoded = self.link.decode(bit_llrs)
            if decoded.good[0]:
                return self._measured(
                    decoded, output, level, FrameResult(symbols, phases, taps), before
                )
            if not remaining:
                break
            means, shape, noise = _expected(self.link, symbols, shape, variance, bit_llrs, decoded)
            if noise > _SETTLED * least:
                break
            least, variance = noise, max(noise, self.variance)
            targets = self._targets(level, means, 1.0)
            phases = refined_phase(level * targets.conj(), phases).phases
            taps = self._fitted_on_data(taps, output, targets, phases)
            output = self._equalized(taps)
            # The fit shrinks its output, by as much as it leaves of the noise.
            scale = self._scale(output, noise)
            output, taps = output * scale, taps * scale
        return FrameResult(symbols, phases, taps)

    def _measured(
        self,
        decoded: Decoded,
        output: IQ,
        level: IQ,
        tried: FrameResult,
        before: FrameResult | None,
    ) -> FrameResult:
        """Measure a decoded frame. It keeps the taps of the frame `before`, if they still serve."""
        template, labels = self._template, self.link.encode(decoded.bits)[0]
        sent = self.link.constellation.points.astype(np.complex64).take(labels)
        targets = self._targets(level, sent, complex_gain(tried.symbols, sent))
        refined = refined_phase(level * targets.conj(), tried.phases)
        truth = refined.phases, targets, template.counted_leak
        # The taps add a little noise to the symbols that they were not fitted on.
        taps, excess = tried.taps, 1 + _FREE_TAPS / template.some_data.rows.size
        fit = None
        if before and before.fit.age < _OLDEST_TAPS and before.symbols.size == sent.size:
            symbols, error = against_sent(output, *truth)
            error /= excess
            if error < _AS_GOOD * before.fit.error:
                fit = TapFit(before.fit.error, before.fit.age + 1)
        if fit is None:
            taps = self._fitted_on_data(taps, output, targets, refined.phases)
            symbols, error = against_sent(self._equalized(taps), *truth)
            error /= excess - 2 * _FREE_TAPS / template.whole  # they take up some of their own
            fit = TapFit(error, 0)
        harmful = refined.wander_variance > _HARMFUL_WANDER * self.variance
        return FrameResult(
            template.data_of(symbols),
            refined.phases,
            taps,
            decoded.bits[0],
            labels,
            int(decoded.iterations[0]),
            error,
            against_sent(self._equalized(PLAIN), *truth)[1],
            refined.walk_variance(error) if harmful else 0.0,
            fit,
        )

    def _targets(self, level: IQ, data: IQ, data_gain: complex) -> IQ:
        """Return the whole frame with these data. `level` is the output without its carrier."""
        at, targets = self._template.known_at, np.empty_like(level)
        # Headers and pilots need not share the data's gain: an amplifier treats them otherwise.
        targets[at] = self.known[at] * (complex_gain(level[at], self.known[at]) / data_gain)
        for in_frame, in_data in self._template.stretches:
            targets[in_frame] = data[in_data]
        return targets

    def _fitted_on_data(self, taps: IQ, output: IQ, targets: IQ, phases: Reals) -> IQ:
        rows = self._template.some_data
        return self._fitted(taps, output, targets.take(rows.rows), phases.take(rows.rows), rows)

    def _equalized(self, taps: IQ) -> IQ:
        """Return the descrambled symbols."""
        output = self._window.plain(0) if taps is PLAIN else self._window.output(taps[None])
        return output * self._template.descrambler

    def _fitted(
        self, taps: IQ, output: IQ, targets: IQ, phases: Reals, rows: TrainingRows, hold: float = 0
    ) -> IQ:
        """Return the taps that bring the output nearest to each row's target, at its phase."""
        carrier, at = cis(phases), rows.rows
        errors = (targets * carrier - output.take(at)) * self._template.scrambler.take(at)
        return rows.fitted(self.samples, taps, errors, carrier, hold)


def _compressed(shape: Constellation, symbols: IQ) -> Constellation:
    """Return the points under the compression and AM/PM that explain the symbols best.

    The symbols have the phase of the headers, whose power is 1.
    """
    powers, best, found = power(shape.points), -math.inf, shape.points
    for am_am in _AM_AM:
        for am_pm in _AM_PM:
            points = shape.points * np.exp(1j * am_pm * (powers - 1)) / np.sqrt(1 + am_am * powers)
            points /= math.sqrt(mean_power(points))
            gaps = power(symbols[:, None].astype(np.complex64) - points.astype(np.complex64))
            if (fit := -float(gaps.min(axis=1).sum())) > best:
                best, found = fit, points
    return Constellation(found)


def _expected(
    link: CodedModulation,
    symbols: IQ,
    shape: Constellation,
    variance: float,
    bit_llrs: Reals,
    decoded: Decoded,
) -> tuple[IQ, Constellation, float]:
    """Return each symbol's expected value, the rings as they arrive, and the noise variance."""
    extrinsic = link.by_symbol(decoded.llrs, 15)[0] - np.clip(bit_llrs, -_DECODER_LLR, _DECODER_LLR)
    extrinsic = np.clip(extrinsic, -_MOST_EXTRINSIC, _MOST_EXTRINSIC)
    points = shape.points.astype(np.complex64)
    ones = label_table(shape.order).T
    weights = np.vstack([2 * points.real / variance, 2 * points.imag / variance, -1.0 * ones])
    logs = np.column_stack([symbols.real, symbols.imag, extrinsic]) @ weights.astype(np.float32)
    logs -= power(points) / variance
    chances = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -30))
    chances /= chances.sum(axis=1, keepdims=True)
    counts, sums = chances.sum(axis=0), symbols.real @ chances + 1j * (symbols.imag @ chances)
    # An amplifier's gain is a smooth function of the radius.
    nominal = link.constellation.points
    basis = nominal[:, None] * np.abs(nominal)[:, None] ** np.arange(3)
    root = np.sqrt(counts + 1e-3)
    fitted = basis @ np.linalg.lstsq(basis * root[:, None], sums / root, rcond=1e-3)[0]
    explained = 2 * np.vdot(fitted, sums).real - counts @ power(fitted)
    signal = mean_power(fitted)
    noise = (mean_power(symbols) - explained / symbols.size) / (signal + 1e-12)
    if not 0.1 < signal < 10 or np.unique(fitted).size < fitted.size:
        return symbols, shape, math.inf
    arrived = Constellation(fitted)
    points = arrived.points.astype(np.complex64)
    return chances @ points.real + 1j * (chances @ points.imag), arrived, max(float(noise), 1e-6)
