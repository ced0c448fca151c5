"""The only road to RF on."""

import math
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from ...dsp.errors import InputError
from ...dsp.waveform import Waveform, same_waveform
from ..limits import ROUNDING_DB, Limits, hz
from ..path.chain import Chain, Port, Ratings
from ..path.route import AMPLIFIER_INPUT, Route
from ..roles import AmplifierError, InstrumentError, SelfCalibrating, Source
from .timeouts import call_bounded

__all__ = [
    "COUNTED_DB",
    "WAIT_S",
    "AmplifierError",
    "DriveLimitError",
    "ExcessGainError",
    "Guard",
    "Ratings",
    "StillOnError",
]

WAIT_S = 5.0
COUNTED_DB = 0.5  # less excess gain than this is within what instruments and datasheets promise
_PROBE_DB = 0.15  # two readings of one excess differ by this, so a ceiling once given still holds
_VOUCH = (
    "run 'ampbench calibrate' with two calibrated instruments, or measure the input and state it "
    "in [[measured_input]]"
)


class DriveLimitError(InputError):
    """The guard refused a level or a waveform."""


class ExcessGainError(AmplifierError):
    """A level was not sent, because excess gain may be drive. A search can go on lower."""


class InhibitedError(Exception):
    """Another thread has turned RF off. It is no fault, and the rig stays open."""


@dataclass(frozen=True)
class Excess:
    """A carrier's gain as read without any correction, and the most that is the amplifier's own."""

    frequency_hz: float | None
    gain_db: float
    own_db: float
    input_error_db: float

    @property
    def uncounted_db(self) -> float:
        """The drive that it may be, beyond what a calibration's correction counts already."""
        if self.gain_db <= self.own_db + COUNTED_DB:
            return 0.0
        return self.gain_db - self.own_db - self.input_error_db


class StillOnError(InstrumentError):
    """Something could not be confirmed off. It is raised over any other error, and quotes it."""

    def __init__(self, warning: str, earlier: BaseException | None = None) -> None:
        self.warnings, self.first = [warning], str(earlier or "")
        if isinstance(earlier, StillOnError):
            others = [w for w in earlier.warnings if w.split(":")[0] != warning.split(":")[0]]
            self.warnings, self.first = [*others, warning], earlier.first
        first = [f"What went wrong first: {self.first}"] if self.first else []
        super().__init__("\n".join([*self.warnings, *first]))


def keep_warning(_kind: object, error: BaseException | None, _trace: object) -> None:
    """On leaving a block, do not let a signal take the place of a `StillOnError`."""
    while error is not None and not isinstance(error, Exception):
        error = error.__context__
        if isinstance(error, StillOnError):
            raise error


def confirm_rf_off(source: Source, wait_s: float) -> None:
    """Turn RF off within a bounded wait, or say loudly that it may still be on."""
    earlier, start_s = sys.exception(), time.monotonic()

    def off() -> None:
        try:
            source.rf_off()
        except Exception:
            if time.monotonic() - start_s > 1:
                raise
            source.rf_off()  # a lab's driver may only now have dropped a dead connection

    try:
        call_bounded(off, wait_s)
    except Exception as error:
        raise StillOnError(
            f"RF MAY STILL BE ON: switch the source off by hand now. It did not confirm that it "
            f"is off. {error}",
            earlier,
        ) from error


class Guard:
    """Holds the source, and lets it play only what the ratings of every port allow.

    Levels are those at the amplifier's input, so a stage's loss is made up and its effect on the
    peaks is counted. A frequency of None is `frequency_hz`, the rig's own. A ceiling leaves
    `spare_db` under each peak rating.

    Drive that nothing vouches for is counted too: a calibration's, and excess gain once it is
    told of that.
    """

    def __init__(
        self,
        source: Source,
        ratings: Ratings,
        *,
        chain: Chain,
        frequency_hz: float | None = None,
        wait_s: float = WAIT_S,
        spare_db: float = 0.0,
    ) -> None:
        self.ratings, self.chain, self.wait_s, self._spare_db = ratings, chain, wait_s, spare_db
        self._source, self._frequency_hz = source, frequency_hz
        self._known: Route | None = None
        self._loaded: Route | None = None
        self._excess: dict[float | None, Excess] = {}
        self._worst: Excess | None = None
        self._may_be_on = False
        self._turning_off = threading.RLock()  # a patrol and its caller share one connection
        self.inhibited = threading.Event()  # set it before calling `off` from another thread

    def check_not_inhibited(self) -> None:
        """Keep RF from coming on, and a reading that RF off cut short from being judged."""
        if self.inhibited.is_set():
            raise InhibitedError

    @property
    def playing(self) -> Route | None:
        """What is on the air."""
        return self._loaded if self._may_be_on else None

    def route(self, waveform: Waveform, frequency_hz: float | None = None) -> Route:
        """Return a waveform's way through the chain: the same object for the same signal."""
        frequency_hz = frequency_hz or self._frequency_hz
        kept = None
        for known in self._loaded, self._known:
            if known and same_waveform(known.waveform, waveform):
                if known.frequency_hz == frequency_hz:
                    return known
                kept = known.waveform
        if kept is None:  # a copy, so that samples changed in place are checked and sent afresh
            kept = Waveform(waveform.samples.copy(), waveform.sample_rate_hz)
        self._known = Route(self.chain, kept, frequency_hz)
        return self._known

    def papr_db(self, waveform: Waveform, frequency_hz: float | None = None) -> float:
        """Return how far the envelope peaks above its mean, at the amplifier's input."""
        return self.route(waveform, frequency_hz).papr_db

    def ceiling_dbm(self, waveform: Waveform, frequency_hz: float | None = None) -> float:
        """Return the highest mean input at which this waveform may play."""
        route = self.route(waveform, frequency_hz)
        return self._ceiling_dbm(route, self._uncounted_db(route), self._spare_db)

    def planned_ceiling_dbm(self, route: Route) -> float:
        """Return the ceiling as it is before any reading."""
        return self._ceiling_dbm(route, route.unvouched_db, self._spare_db)

    def blind_dbm(self, route: Route) -> float:
        """Return the highest mean input that harms nothing even if the rig has a slip."""
        ports = route.ports(0.0, self.ratings, rated=True, uncounted_db=route.slip_db)
        return min((port.margin_db for port in ports if not port.saturates), default=math.inf)

    def count_excess(self, excess: Excess) -> None:
        """From now on, count this as drive, in place of what was known of its carrier."""
        self._excess[excess.frequency_hz] = excess
        self._worst = max(self._excess.values(), key=lambda each: each.uncounted_db)

    def allows(self, route: Route, input_dbm: float) -> bool:
        """Say whether a mean input is within the ratings, by all that is known now."""
        uncounted_db = max(self._uncounted_db(route) - _PROBE_DB, route.unvouched_db)
        return input_dbm <= self._ceiling_dbm(route, uncounted_db, 0) + ROUNDING_DB

    def held_dbm(self, route: Route, input_dbm: float, *, searched: bool) -> float:
        """Return the level, or the ceiling in place of one that is `searched` for, or else stop."""
        if self.allows(route, input_dbm):
            return input_dbm
        ceiling_dbm = self._ceiling_dbm(route, self._uncounted_db(route), self._spare_db)
        if searched and ceiling_dbm >= route.lowest_dbm:
            return ceiling_dbm
        raise ExcessGainError(
            f"A mean input of {input_dbm:+.2f} dBm was not sent, because above {ceiling_dbm:+.2f} "
            f"dBm it may pass a rating. {self._doubt(route)}"
        )

    def why_short(
        self, wanted_dbm: float, waveform: Waveform, frequency_hz: float | None = None
    ) -> str:
        """Return why the drive is held under a level that the ratings alone allow, or nothing."""
        route = self.route(waveform, frequency_hz)
        if not self._uncounted_db(route):
            return ""
        wanted_dbm = min(wanted_dbm, self._ceiling_dbm(route, 0.0, self._spare_db))
        if self.allows(route, wanted_dbm):
            return ""
        return f"The drive was held short of a rating. {self._doubt(route)}"

    def _ceiling_dbm(self, route: Route, uncounted_db: float, spare_db: float) -> float:
        spared = (
            port if port.saturates else replace(port, peak_dbm=port.peak_dbm + spare_db)
            for port in route.ports(0.0, self.ratings, rated=True, uncounted_db=uncounted_db)
        )
        return min((port.margin_db for port in spared), default=math.inf)

    def _uncounted_db(self, route: Route) -> float:
        """Return how much more drive there may be than the level says."""
        excess = self._worst_excess(route)
        return excess.uncounted_db if excess else route.unvouched_db

    def _worst_excess(self, route: Route) -> Excess | None:
        """Every carrier's counts, since low gain at the band's edge would hide a slip."""
        worst = self._worst
        counts = worst and not route.vouched and worst.uncounted_db > route.unvouched_db
        return worst if counts else None

    def _doubt(self, route: Route) -> str:
        if (excess := self._worst_excess(route)) is None:
            return _unvouched(route)
        found = f"The gain reads {excess.gain_db:.1f} dB"
        if excess.frequency_hz and excess.frequency_hz != route.frequency_hz:
            found += f" at {hz(excess.frequency_hz)}"
        if route.chain.calibration:
            found += " without the calibration"
        return (
            f"{found}, and the rig allows the amplifier {excess.own_db:g}. Nothing vouches for the "
            f"input, so the other {excess.gain_db - excess.own_db:.1f} dB may be drive. Check the "
            f"stages. If they are right, {_VOUCH}; or state the amplifier's highest gain as "
            "max_gain_db."
        )

    def check(
        self, input_dbm: float, waveform: Waveform | None = None, frequency_hz: float | None = None
    ) -> None:
        """Refuse a mean input that passes a rating before any reading. No waveform is a tone."""
        if waveform is None:
            waveform = Waveform(np.ones(1, np.complex64), 1.0)
        self._check(input_dbm, self.route(waveform, frequency_hz))

    def _check(self, input_dbm: float, route: Route) -> None:
        if not math.isfinite(input_dbm):
            raise DriveLimitError(f"The drive level is {input_dbm}. It was not sent. Correct it.")
        ports = route.ports(input_dbm, self.ratings, rated=True)
        if passed := [port for port in ports if port.margin_db < -ROUNDING_DB]:
            # The amplifier's own ratings are named first: more gain before it would be no cure.
            own = [port for port in passed if port.name.startswith(AMPLIFIER_INPUT)]
            worst = min(passed, key=lambda port: port.margin_db)
            raise DriveLimitError(_refusal(own or [worst], input_dbm))
        if route.unvouched_db:
            most_dbm = self._ceiling_dbm(route, route.unvouched_db, 0)
            if input_dbm > most_dbm + ROUNDING_DB:
                raise DriveLimitError(
                    f"A mean input of {input_dbm:+.2f} dBm was not sent, because above "
                    f"{most_dbm:+.2f} dBm it may pass a rating. {_unvouched(route)}"
                )
        if input_dbm < route.lowest_dbm - ROUNDING_DB:
            raise DriveLimitError(
                f"The source cannot make an input of {input_dbm:+.2f} dBm: its least gives "
                f"{route.lowest_dbm:+.2f} dBm. Raise the level, or put a pad before the amplifier."
            )

    def play(self, route: Route, *, input_dbm: float) -> float:
        """Play at a mean input; return the input that the source's read-back gives."""
        with self.off_on_error(), self._turning_off:
            self.check_not_inhibited()
            self._check(input_dbm, route)
            self.held_dbm(route, input_dbm, searched=False)
            self._load(route)
            level_dbm = self._source.set_level(level_dbm=input_dbm - route.gain_db)
            self._check(max(level_dbm + route.gain_db, route.lowest_dbm), route)
            self.check_not_inhibited()  # an upload takes seconds
            if not self._may_be_on:
                self._may_be_on = True
                self._source.rf_on()
        return level_dbm + route.gain_db

    def calibrate_source(self, *, blind: bool = False) -> None:
        """Let a source null its own image and leak, if every port can bear the tone that it sends.

        The amplifier must be confirmed off, so nothing can be heard. The ports must then bear a
        slip in the rig too, unless the input is vouched for or the user accepts going `blind`.
        """
        if isinstance(source := self._source, SelfCalibrating):
            route = self.route(Waveform(np.ones(4096, np.complex64), 1e6))
            burst_dbm = source.burst_dbm + route.gain_db
            uncounted_db = route.unvouched_db if blind or route.vouched else route.slip_db
            ports = route.ports(burst_dbm, self.ratings, rated=True, uncounted_db=uncounted_db)
            if all(port.saturates or port.margin_db >= 0 for port in ports):
                with self.off_on_error():
                    self._load(route)
                    self._may_be_on = True
                    source.calibrate_with_amplifier_off()
                self.off()

    def _load(self, route: Route) -> None:
        if self._loaded is not route:
            self.off()  # the old level may be too much for the new peaks
            self._loaded = None
            self._source.load(route.at_source, frequency_hz=route.source_hz)
            self._loaded = route

    def open(self) -> None:
        """Connect the source, and turn off whatever an earlier program left playing."""
        self._loaded, self._may_be_on = None, True
        self.forget()
        try:
            self._source.open()
        except Exception as error:
            try:
                self.off()
            except StillOnError:
                self._may_be_on = False  # it has been said, and another try would only repeat it
                raise InstrumentError(
                    f"{error}\nampbench turned nothing on, but could not confirm that the source "
                    "is off: if it was on before, RF MAY STILL BE ON."
                ) from error
            raise
        self.off()

    def narrow_to(self, limits: Limits) -> None:
        """Hold to the ranges that an opened CW generator has told, so that a ramp starts within."""
        top_dbm = min(limits.level_dbm[1], self.chain.source.level_dbm[1])
        source = replace(limits, level_dbm=(limits.level_dbm[0], top_dbm))
        self.chain, self._known = replace(self.chain, source=source), None

    def forget(self) -> None:
        """Drop what the readings showed: another amplifier may be on the table."""
        self._excess, self._worst = {}, None

    def off(self) -> None:
        """Turn RF off within a bounded wait, or say loudly that it may still be on."""
        with self._turning_off:
            if self._may_be_on:
                confirm_rf_off(self._source, self.wait_s)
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


def _unvouched(route: Route) -> str:
    if route.vouched:
        return (
            f"[[measured_input]] finds {route.unvouched_db:.1f} dB more drive than the rig gives. "
            "Correct the stages."
        )
    return (
        f"The calibration raises the drive by {route.unvouched_db:.1f} dB, and nothing vouched for "
        "that correction: it may have absorbed a wrong loss after the amplifier. Check the stages. "
        f"If they are right, {_VOUCH}."
    )


def _refusal(ports: list[Port], input_dbm: float) -> str:
    found = " The ".join(map(_overload, ports))
    cure = "raise the rating if the device allows it"
    if ports[0].saturates:
        cure = "put more gain after it"
    over_db = -min(port.margin_db for port in ports)
    return (
        f"At a mean input of {input_dbm:+.2f} dBm the {found} It was not sent. Lower the level by "
        f"{over_db:.2f} dB, or {cure}."
    )


def _overload(port: Port) -> str:
    mean, peak = port.ratings.max_input_dbm, port.ratings.max_peak_input_dbm
    if port.saturates:
        found = f"peaks at {port.peak_dbm:+.2f} dBm, above the {peak:+g} dBm that it can make"
    elif mean is not None and port.mean_dbm > mean + ROUNDING_DB:
        found = f"gets {port.mean_dbm:+.2f} dBm, above its {port.key} of {mean:+g}"
    else:
        found = f"peaks at {port.peak_dbm:+.2f} dBm, above its max_peak_input_dbm of {peak:+g}"
    return f"{port.name} {found}. {port.remark}".strip()
