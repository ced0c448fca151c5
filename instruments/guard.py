"""The only road to RF on."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

from ..dsp.channel.periodic import Lines, Response
from ..dsp.errors import InputError
from ..dsp.waveform import Waveform
from .roles import InstrumentError, Source

WAIT_S = 5.0
_ROUNDING_DB = 1e-6


class DriveLimitError(InputError):
    """The guard refused a level or a waveform."""


@dataclass(frozen=True)
class Ratings:
    """The most that the amplifier's input may get, as mean power and as envelope peak."""

    max_input_dbm: float | None = None
    max_peak_input_dbm: float | None = None


def call_bounded(action: Callable[[], None], wait_s: float) -> None:
    """Run `action` for at most `wait_s`. A Ctrl-C cannot cut it short, and is raised after it."""
    errors: list[BaseException] = []
    done = threading.Event()

    def work() -> None:
        try:
            action()
        except BaseException as error:
            errors.append(error)
        done.set()

    deadline, interrupt = time.monotonic() + wait_s, None
    threading.Thread(target=work, daemon=True).start()
    while not done.is_set() and time.monotonic() < deadline:
        try:
            done.wait(0.05)
        except KeyboardInterrupt as caught:
            interrupt = caught
    if not done.is_set():
        raise TimeoutError(f"no answer in {wait_s:g} s")
    if errors:
        raise errors[0]
    if interrupt:
        raise interrupt


class _Fed:
    """A waveform as it reaches the amplifier."""

    def __init__(self, waveform: Waveform, feed: Response | None) -> None:
        sent = Lines.of(waveform)
        self.waveform, self._lines = waveform, sent.filtered(feed)
        if not self._lines.mean_power:
            raise InputError("The waveform is silent, so it has no level. Send a signal.")
        self.gain_db = 10 * math.log10(self._lines.mean_power / sent.mean_power)

    @cached_property
    def papr_db(self) -> float:
        return 10 * math.log10(self._lines.peak_power() / self._lines.mean_power)


class Guard:
    """Holds the source, and lets it play only what the ratings allow.

    `feed` is the response from the source's connector to the amplifier's input. Levels are those
    at that input, so a filter's loss is made up and its effect on the peaks is counted.
    """

    def __init__(
        self,
        source: Source,
        ratings: Ratings,
        *,
        feed: Response | None = None,
        wait_s: float = WAIT_S,
    ) -> None:
        self.ratings, self.wait_s = ratings, wait_s
        self._source, self._feed = source, feed
        self._loaded: tuple[Waveform, float | None] | None = None
        self._known: _Fed | None = None
        self._may_be_on = False

    def papr_db(self, waveform: Waveform) -> float:
        """Return how far the envelope peaks above its mean, at the amplifier's input."""
        return self._fed(waveform).papr_db

    def ceiling_dbm(self, waveform: Waveform) -> float:
        """Return the highest mean input at which this waveform may play."""
        mean, peak = self.ratings.max_input_dbm, self.ratings.max_peak_input_dbm
        by_peak = math.inf if peak is None else peak - self.papr_db(waveform)
        return min(by_peak, math.inf if mean is None else mean)

    def check(self, input_dbm: float, waveform: Waveform | None = None) -> None:
        """Refuse a mean input above its rating and, given the waveform, a peak above its own."""
        mean, peak = self.ratings.max_input_dbm, self.ratings.max_peak_input_dbm
        if not math.isfinite(input_dbm):
            raise DriveLimitError(f"The drive level is {input_dbm}. It was not sent. Correct it.")
        if mean is not None and input_dbm > mean + _ROUNDING_DB:
            raise DriveLimitError(
                f"A mean input of {input_dbm:+.2f} dBm is above the rig's max_input_dbm of "
                f"{mean:+g}. It was not sent. Lower the level, or raise the rating if the "
                "amplifier allows it."
            )
        crest_dbm = input_dbm + (0 if waveform is None or peak is None else self.papr_db(waveform))
        if peak is not None and crest_dbm > peak + _ROUNDING_DB:
            raise DriveLimitError(
                f"At a mean input of {input_dbm:+.2f} dBm the signal peaks at {crest_dbm:+.2f} "
                f"dBm, above the rig's max_peak_input_dbm of {peak:+g}. It was not sent. Lower "
                f"the level by {crest_dbm - peak:.2f} dB, or raise the rating if the amplifier "
                "allows it."
            )

    def play(self, waveform: Waveform, *, input_dbm: float, frequency_hz: float | None) -> float:
        """Play a waveform at a mean input; return the input that the source's read-back gives."""
        with self.off_on_error():
            self.check(input_dbm, waveform)
            gain_db = self._fed(waveform).gain_db
            if self._loaded != (waveform, frequency_hz):
                self.off()  # the old level may be too much for the new peaks
                self._loaded = None
                self._source.load(waveform, frequency_hz=frequency_hz)
                self._loaded = (waveform, frequency_hz)
            actual_dbm = self._source.set_level(level_dbm=input_dbm - gain_db) + gain_db
            self.check(actual_dbm, waveform)
            if not self._may_be_on:
                self._may_be_on = True
                self._source.rf_on()
        return actual_dbm

    def open(self) -> None:
        """Connect the source, and turn off whatever an earlier program left playing."""
        self._source.open()
        self._loaded, self._may_be_on = None, True
        self.off()

    def off(self) -> None:
        """Turn RF off within a bounded wait, or say loudly that it may still be on."""
        if not self._may_be_on:
            return
        try:
            call_bounded(self._source.rf_off, self.wait_s)
        except Exception as error:
            raise InstrumentError(
                f"RF MAY STILL BE ON: the source did not confirm that it is off ({error}). "
                "Switch it off by hand now."
            ) from error
        self._may_be_on = False

    def close(self) -> None:
        """Disconnect the source. Turn RF off first."""
        self._source.close()

    @contextmanager
    def off_on_error(self) -> Iterator[None]:
        """Turn RF off before any error or signal leaves the block."""
        try:
            yield
        except BaseException:
            self.off()
            raise

    def _fed(self, waveform: Waveform) -> _Fed:
        if self._known is None or self._known.waveform is not waveform:
            self._known = _Fed(waveform, self._feed)
        return self._known
