"""Try the likely stretches, clocks and starting taps in turn, until one locks."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ..arrays import Samples, power
from .acquire import (
    Link,
    blind_link,
    blind_starts,
    converge,
    most_half_taps,
    open_window,
    trained_link,
)
from .band import Spectrum, share_in
from .burst import Profile, Span, band_profile, find_bursts, longest_gap, same_colour, survey
from .clock import Clock
from .frontend import Feed
from .lock import BLOCK, MOST_LOST, check_lock, lost_blocks, spinning_error, too_few
from .matching import Matcher
from .patterns import Loop, likeness
from .pulse import sidelobe_share
from .result import NoLock, Stage
from .search import (
    LEAST_SYMBOLS,
    Request,
    best_clocks,
    clock_failure,
    find_bands,
    first_timing,
    first_tuning,
    look_at,
    tightened,
)
from .taps import Window

# Symbols in a window. A faint signal needs the long one, a moving channel the short.
_USUAL, _LONG, _SHORT = 16384, 65536, 2048
_MOST_BURSTS = 3
_MOST_SIDELOBES = 0.03


@dataclass(eq=False)
class Hunt:
    """One search for lock, which keeps the stages of the attempt that got furthest.

    With a `trainer`, the known symbols stand in where blind acquisition fails.
    """

    request: Request
    trainer: Loop | None = None
    stages: list[Stage] = field(default_factory=list)
    bursts: list[Span] = field(default_factory=list)
    _settled: list[Span] = field(default_factory=list)

    def run(self, samples: Samples) -> tuple[Link, Span] | None:
        """Return a converged link and the burst that it starts, or None."""
        try:
            feed, profile = survey(samples)
        except NoLock as failure:
            self.stages = [failure.stage]
            return None
        for span, symbols in self._windows(feed, profile):
            if any(done.start < span.stop and span.start < done.stop for done in self._settled):
                continue
            whole = span.length == samples.length
            where = "the whole capture" if whole else f"samples {span.start} to {span.stop}"
            stages = [Stage("level", True, f"a signal in {where}", "a signal")]
            try:
                clean, spectrum = look_at(feed, span, self.request, symbols)
                clocks = best_clocks(spectrum, self.request)
            except NoLock as failure:
                self._note([*stages, failure.stage])
                continue
            for clock in clocks:
                if found := self._attempt(clean, span, spectrum, clock, symbols, stages):
                    return found
                if span in self._settled:
                    break
        return None

    def _windows(self, feed: Feed, profile: Profile) -> Iterator[tuple[Span, int]]:
        whole = Span(0, profile.length)
        self.bursts, step_db = find_bursts(profile)
        if not self.bursts:
            spectrum = look_at(feed, whole, self.request, _USUAL // 2)[1]
            band = find_bands(spectrum, self.request)[0]
            if share_in(spectrum, band) < 0.6 and band.width < 0.3:
                self.bursts, step_db = find_bursts(band_profile(feed, band.centre, band.width))
        spans = [*self.bursts[:_MOST_BURSTS], whole]
        if self.bursts and step_db < 10 and same_colour(feed, self.bursts[0]):
            spans = [whole, *spans[:-1]]
        if self.bursts and (gap := longest_gap(self.bursts, whole.length)).length > 1000:
            spans.append(gap)
        yield from ((span, _USUAL) for span in spans)
        span, period = spans[0], 1 / (self.request.rate or 0.25)
        if span.length > 2 * _USUAL * period:
            yield span, _LONG
        if span.length > 2 * _SHORT * period:
            # The start may hold something else, at the same level.
            for start in (span.start + span.length * part // 8 for part in (0, 1, 4, 7)):
                yield Span(start, span.stop), _SHORT * (1 if start == span.start else 4)

    def _attempt(
        self,
        feed: Feed,
        span: Span,
        spectrum: Spectrum,
        clock: Clock,
        symbols: int,
        stages: list[Stage],
    ) -> tuple[Link, Span] | None:
        request = self.request
        tuning = first_tuning(spectrum, clock, request.rolloff)
        burst = tightened(feed, span, tuning)
        times, channel = first_timing(feed, burst, tuning, symbols)
        found = f"{clock.rate * request.sample_rate_hz:.7g} Hz, {clock.score:.0f} times chance"
        stages = [
            *stages,
            Stage("clock", True, found, f"over {clock.needed:.0f} times chance"),
        ]
        channels = feed.samples.channels
        reach = most_half_taps(times.size, channels, request.equalizer)
        window = open_window(feed, tuning, times, max(reach, 8))
        distinct = min(window.distinct, self.trainer.symbols.size if self.trainer else times.size)
        most = most_half_taps(distinct, channels, request.equalizer)
        failures, locks = [], []
        for taps in blind_starts(window, channel, most):
            try:
                start = partial(blind_link, feed, tuning, times, channel, window, taps)
                locks.append((self._blind(start, most, stages), self.stages))
            except NoLock as failure:
                failures.append(failure.stage)
                if failure.final and not locks:
                    self.stages, self._settled = [*stages, failure.stage], [*self._settled, span]
                    return None
            if locks and distinct > _SHORT:  # on few symbols, CMA can settle on a chance pattern
                break
        if locks:
            link, self.stages = min(locks, key=lambda lock: lock[0].track.variance)
            return link, burst
        if self.trainer is not None and request.constellation is not None:
            try:
                link = trained_link(
                    feed, tuning, times, channel, window, request.constellation, self.trainer
                )
                return self._judged(converge(link, request, most), stages), burst
            except NoLock as failure:
                failures.append(failure.stage)
        if clock.score <= clock.needed:
            self._note([stages[0], clock_failure(spectrum, request).stage])
        else:
            self._note([*stages, failures[0]])
        return None

    def _blind(self, start: Callable[[Request], Link], most: int, stages: list[Stage]) -> Link:
        """Converge and judge. An estimated constellation gives way once to a better rival."""
        try:
            return self._judged(converge(start(self.request), self.request, most), stages)
        except NoLock as failure:
            if failure.rival is None or self.request.constellation is not None:
                raise
            link = start(replace(self.request, constellation=failure.rival))
        return self._judged(converge(link, self.request, most), stages)

    def _judged(self, link: Link, stages: list[Stage]) -> Link:
        """Return the link with its stages noted, or raise `NoLock`."""
        symbols, slicer, variance = link.symbols(), link.guide.slicer, link.track.variance
        if symbols.size < LEAST_SYMBOLS:
            raise too_few(symbols.size)
        verdict = f"{slicer.constellation.name}, trained on the known symbols"
        if link.placing is None:
            rivals = self.trainer is None
            verdict = check_lock(symbols, slicer, variance, link.taps.size, rivals=rivals)
            _must_not_fold(link)
            _must_keep_time(link)
            errors = power(symbols - link.guide.decide(symbols, 1e-9).points)
            usual = float(np.median(errors)) / math.log(2)
            lost = lost_blocks(errors, usual, spinning_error(symbols, slicer))
            if (share := float(np.repeat(lost, BLOCK)[: errors.size].mean())) > MOST_LOST:
                raise lost_track(share)
            if self.trainer is None:
                _must_be_shaped(link)
            else:
                _must_match(link, self.trainer)
        offset_hz = link.tuning.offset * self.request.sample_rate_hz
        taps = f"{self.request.equalizer}, half-symbol taps needed: {link.taps.shape[1]}"
        self.stages = [
            *stages,
            Stage("carrier", True, f"{offset_hz:.7g} Hz", "a steady phase"),
            Stage("equalizer", True, "off" if self.request.equalizer == "none" else taps),
            Stage("constellation", True, verdict, "clusters at the points"),
        ]
        return link

    def _note(self, stages: list[Stage]) -> None:
        if len(stages) > len(self.stages):
            self.stages = stages


def lost_track(share: float) -> NoLock:
    """Return the failure for a lock that does not hold."""
    found = f"the lock is lost for {100 * share:.0f} % of the symbols"
    advice = "Look for dropouts, interference or dropped samples, and choose a steady stretch."
    return NoLock("tracking", found, f"under {100 * MOST_LOST:.0f} %", advice)


def _must_keep_time(link: Link) -> None:
    """Refuse symbols that look as good between the instants: a wrong rate can give those."""
    early = Window(
        np.roll(link.window.samples[:, : 8191 + 2 * link.window.reach], 1, axis=1),
        link.window.reach,
    )
    between, variance = (
        link.track.cut(slice(early.count)).symbols(early.output(link.taps)),
        link.track.variance,
    )
    for _ in range(3):
        variance = link.guide.decide(between, variance).variance
    on, off = (
        link.guide.decide(*pair).likelihood
        for pair in [(link.symbols()[: early.count], link.track.variance), (between, variance)]
    )
    if on - off < 0.02:
        advice = "Check the symbol rate and the sample rate, or leave the symbol rate out."
        raise NoLock(
            "clock",
            "the symbols look no better at their instants than between them",
            "an open eye",
            advice,
        )


def _must_not_fold(link: Link) -> None:
    """Refuse what CMA can make of BPSK: s[k] + j s[k - d], which has QPSK's points."""
    symbols, plain = link.symbols()[:8192], link.window.plain(link.channel)[:8192]
    if abs(likeness(plain, link.raw[:8192])) > 0.9 or abs(likeness(symbols, symbols.conj())) > 0.5:
        return
    lags = range(1, link.taps.shape[1])
    if max((abs(likeness(symbols[d:], symbols[:-d].conj())) for d in lags), default=0) > 0.3:
        found = "the equaliser laid one real symbol across another"
        raise NoLock("constellation", found, "independent symbols", "Try bpsk.")


def _must_be_shaped(link: Link) -> None:
    """Refuse square pulses: their symbols can be read, but an EVM through an SRRC means nothing."""
    share = sidelobe_share(link.feed, link.tuning, link.times, link.channel, link.target())
    if share > _MOST_SIDELOBES:
        found = f"{100 * share:.1f} % of the signal lies in sidelobes that no SRRC pulse has"
        advice = "The symbols are unshaped or on an OFDM subcarrier. Use that standard's analyser."
        raise NoLock("pulse", found, f"under {100 * _MOST_SIDELOBES:g} %", advice, final=True)


def _must_match(link: Link, trainer: Loop) -> None:
    """Refuse a blind lock that slips or misses the known data, since training will do better."""
    symbols = link.symbols().conj() if link.mirrored else link.symbols()
    matcher = Matcher(trainer, link.guide.slicer.constellation.symmetry)
    matcher.match(symbols, 0)
    if matcher.placing is None or matcher.slips > 2:
        found = f"the known symbols were not found (likeness {matcher.likeness:.2f})"
        raise NoLock("pattern", found, "a steady match", "Check that this signal is playing.")
