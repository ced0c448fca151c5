"""What is on the table: a source behind its guard, an amplifier and a receiver."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Self

from ..dsp.channel.periodic import Response
from ..dsp.waveform import Waveform
from .capture import Capture
from .guard import WAIT_S, Guard, Ratings, call_bounded
from .roles import InstrumentError, Receiver, Source
from .settings import SettingsFile


@dataclass(frozen=True)
class Levels:
    """The amplifier's small-signal gain, and the two powers that back-off is counted from."""

    gain_db: float
    saturated_input_dbm: float
    saturated_dbm: float


@dataclass(frozen=True)
class About:
    """What a plan and a report must know of a rig, short of touching it."""

    simulated: bool = False
    frequency_hz: float | None = None
    conditions: dict[str, str] = field(default_factory=dict)
    file: SettingsFile | None = None


class Rig:
    """Plays waveforms and takes captures, with every level at the amplifier's own ports.

    Use it in a `with` block: entering connects, and leaving turns RF off before anything else.
    RF also goes off as soon as `play` or `capture` fails or is interrupted.
    """

    def __init__(
        self,
        source: Source,
        receiver: Receiver,
        *,
        levels: Levels,
        ratings: Ratings,
        about: About | None = None,
        feed: Response | None = None,
        reseed: Callable[[Sequence[int]], None] | None = None,
        wait_s: float = WAIT_S,
    ) -> None:
        self.levels, self.about = levels, about or About()
        self.guard = Guard(source, ratings, feed=feed, wait_s=wait_s)
        self._receiver, self._reseed = receiver, reseed
        self._frequency_hz = self.about.frequency_hz
        self._open = False

    def __enter__(self) -> Self:
        try:
            self.guard.open()
            self._receiver.open()
        except BaseException:
            self._shut(quietly=True)
            raise
        self._open = True
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._shut(quietly=kind is not None)

    def reseed(self, seed: Sequence[int]) -> None:
        """Make what follows repeatable, where the rig's randomness is simulated."""
        if self._reseed is not None:
            self._reseed(seed)

    def play(
        self, waveform: Waveform, *, input_dbm: float, frequency_hz: float | None = None
    ) -> float:
        """Loop a waveform at a mean input power, if the guard allows; return the level as set."""
        self._must_be_open()
        self._frequency_hz = frequency_hz or self.about.frequency_hz
        return self.guard.play(waveform, input_dbm=input_dbm, frequency_hz=self._frequency_hz)

    def capture(self, count: int, *, sample_rate_hz: float) -> Capture:
        """Return `count` fresh samples of the output, tuned to what is playing."""
        self._must_be_open()
        with self.guard.off_on_error():
            capture = self._receiver.capture(
                count, sample_rate_hz=sample_rate_hz, frequency_hz=self._frequency_hz
            )
            if capture.samples.shape[-1] != count or capture.scale_dbm is None:
                raise InstrumentError(
                    f"The receiver gave {capture.samples.shape[-1]} samples for {count}, at a "
                    f"scale of {capture.scale_dbm} dBm. RF is off. Check its driver."
                )
        return capture

    def off(self) -> None:
        """Turn RF off."""
        self.guard.off()

    def _must_be_open(self) -> None:
        if not self._open:
            raise RuntimeError("Use the rig inside 'with rig:', so that RF is sure to go off.")

    def _shut(self, *, quietly: bool) -> None:
        """Turn RF off, then disconnect. A failed close must not hide the error before it."""
        self._open, failures = False, []
        try:
            self.guard.off()
        finally:
            for role, close in [("source", self.guard.close), ("receiver", self._receiver.close)]:
                try:
                    call_bounded(close, self.guard.wait_s)
                except Exception as error:
                    failures.append(f"The {role} did not close ({error}).")
        if failures and not quietly:
            raise InstrumentError(f"{' '.join(failures)} RF is off. Check the connection.")
