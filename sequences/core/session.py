"""The engine: a stimulus is played at a drive, and its capture goes through some analyses."""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Literal, Protocol

from ...dsp.twin import RangeWarning
from ...dsp.waveform import Waveform
from ...instruments.rig.rig import Rig
from ...instruments.stopwatch import doing
from ..stimuli.stimulus import Stimulus, loop_of, whole_band
from .drive import Drive, drive_to, shoot
from .point import SILENT, Point, Result, Row, merged
from .reading import Reading, bench_floor, levels

# From a reading, and the row as far as the analyses before it have got.
Analysis = Callable[[Reading, Row], Result]
_OTHER_DRIVE_DB = 0.25  # tuned: nearer than this, a predistorter does as well as where it learnt
_ROOM_GAIN_BELOW_DB = 20.0  # under the knee, where the gain is that of a small signal


@dataclass(frozen=True, eq=False)
class Predistorted:
    """The loop to play, what that adds to the result, and the input that it was made for."""

    waveform: Waveform
    notes: Result = field(default_factory=lambda: Result({}))
    input_dbm: float | None = None


class Predistortion(Protocol):
    """A predistorter that is given, or one that is trained at each point."""

    @property
    def trains(self) -> bool:
        """Whether it plays waveforms of its own first."""

    def planned(self, measurement: "Measurement", *, searched: bool) -> Waveform:
        """Return the loop as it is before any training, without touching the rig."""

    def applied(self, measurement: "Measurement") -> Predistorted:
        """Return the loop to play, on a rig that is open."""


@dataclass(frozen=True)
class Measurement:
    """What a point does. Two are equal where one capture would serve both.

    `row` holds the settings that its row shows. One that `adds_noise` in software takes the
    capture of the point before it, if that is an equal one.
    """

    stimulus: Stimulus
    drive: Drive
    frequency_hz: float | None
    seed: tuple[int, ...]
    predistortion: Predistortion | None = None
    analyses: tuple[Analysis, ...] = field(default=(), compare=False)
    row: Row = field(default_factory=dict, compare=False)
    adds_noise: bool = field(default=False, compare=False)

    def point(self, keys: Row, rig: Rig, span_hz: float | None = None) -> Point:
        """Return it as a point of a run. `span_hz` is the width that its analyses need."""
        searched = self.drive.target_dbm(rig) is not None
        return Point(keys, self.drive.input_dbm(rig), searched, self, self.frequency_hz, span_hz)


def planned_waveform(point: Point) -> Waveform:
    """Return what a measurement's point plays before any training."""
    measurement: Measurement = point.detail
    if measurement.predistortion is None:
        return loop_of(measurement.stimulus)
    return measurement.predistortion.planned(measurement, searched=point.searched)


def at_input(point: Point, input_dbm: float) -> Point:
    """Return a measurement's point at another drive, as a search tries it."""
    measurement = replace(point.detail, drive=Drive("input_dbm", input_dbm))
    return replace(point, input_dbm=input_dbm, searched=False, detail=measurement)


@dataclass(frozen=True)
class Event:
    """What a session is doing."""

    stage: Literal["begun", "settling", "training", "capturing"]
    point: Point


class Session:
    """Measures points on an open rig. Each point's `detail` is its `Measurement`."""

    def __init__(self, rig: Rig, on_event: Callable[[Event], object] = lambda event: None) -> None:
        self.rig, self.on_event = rig, on_event
        self._last: tuple[Measurement, Reading] | None = None

    def read_room_gain(
        self, points: Sequence[Point], waveform_of: Callable[[Point], Waveform]
    ) -> None:
        """Before the first point, play a small signal at each carrier that will leave the room.

        The guard then judges excess gain there, and takes a later change as the amplifier's own.
        """
        rig, carriers = self.rig, dict[float | None, list[Point]]()
        for point in points if rig.about.hardware else ():
            if point.input_dbm != SILENT and not rig.environment.is_nominal(point.condition):
                at_hz = point.frequency_hz or point.keys.get("frequency_hz")
                carriers.setdefault(at_hz, []).append(point)
        small_dbm = rig.levels.knee_dbm - _ROOM_GAIN_BELOW_DB
        if rig.levels.max_output_dbm is not None:
            output_dbm = rig.levels.max_output_dbm - _ROOM_GAIN_BELOW_DB / 2
            small_dbm = min(small_dbm, output_dbm - rig.levels.gain_db)
        for at_hz, own in carriers.items():
            loudest = max(own, key=lambda point: point.input_dbm)
            route = rig.guard.route(waveform := waveform_of(loudest), at_hz)
            if not route.vouched:
                level_dbm = min(loudest.input_dbm, max(small_dbm, route.lowest_dbm))
                rig.play(waveform, input_dbm=level_dbm, frequency_hz=at_hz, searched=True)

    def go_to(self, point: Point) -> None:
        """Take the rig to a point's supply and temperature, unless it is there."""
        if not self.rig.environment.is_at(condition := point.condition):
            self.on_event(Event("settling", point))
            self._last = None
            self.rig.set_conditions(
                temperature_c=condition.temperature_c, supply_v=condition.supply_v
            )

    def measure(self, point: Point) -> Result:
        """Return a point's figures, traces and warnings."""
        return analyse(point, self.acquire(point))

    def acquire(self, point: Point) -> Reading:
        """Do all that needs the rig: train, set the drive, capture and read the supply."""
        measurement: Measurement = point.detail
        if measurement.adds_noise and self._last and self._last[0] == measurement:
            return self._last[1]
        sent = self._predistorted(point)
        self.on_event(Event("capturing", point))
        self.rig.reseed(measurement.seed)
        with range_warnings() as notes:
            shot = drive_to(self.rig, sent.waveform, measurement.drive, measurement.frequency_hz)
            dc_power_w, conditions = self.rig.read_conditions()
        if sent.input_dbm is not None and abs(sent.input_dbm - shot.input_dbm) > _OTHER_DRIVE_DB:
            notes.append(
                f"The predistorter was trained at a mean input of {sent.input_dbm:+.2f} dBm, and "
                "is played at another. Train it again for the best result."
            )
        found = merged(sent.notes, Result(conditions, warnings=notes))
        reading = Reading(
            shot, self.rig, measurement.drive, dc_power_w, measurement.stimulus, found
        )
        self._last = measurement, reading
        return reading

    def hold(self, point: Point, first: Reading, at_s: float, *, since_s: float) -> Reading:
        """Hold an earlier reading's input, and read again `at_s` after the clock read `since_s`."""
        measurement: Measurement = point.detail
        sent, input_dbm = first.shot.sent, first.shot.input_dbm
        self.rig.play(sent, input_dbm=input_dbm, frequency_hz=measurement.frequency_hz)
        self.rig.wait(max(since_s + at_s - time.monotonic(), 0))
        return replace(self.again(point, first, round(1e6 * at_s)), held=at_s > 0)

    def again(self, point: Point, first: Reading, number: int) -> Reading:
        """Read at an earlier reading's input. On a simulator, each `number` has its own noise."""
        measurement: Measurement = point.detail
        self.rig.reseed([*measurement.seed, number])
        with range_warnings():  # the first reading has them
            shot = shoot(self.rig, first.shot.sent, first.shot.input_dbm, measurement.frequency_hz)
            shot = replace(shot, why_short=first.shot.why_short)
            dc_power_w, conditions = self.rig.read_conditions()
        notes = merged(first.notes, Result(conditions))
        return replace(first, shot=shot, dc_power_w=dc_power_w, notes=notes)

    def _predistorted(self, point: Point) -> Predistorted:
        measurement: Measurement = point.detail
        if measurement.predistortion is None:
            return Predistorted(loop_of(measurement.stimulus))
        if measurement.predistortion.trains:
            self.on_event(Event("training", point))
        part = "training" if measurement.predistortion.trains else "acquisition"
        with doing(part), range_warnings():  # only those of the measured shot bear on the result
            return measurement.predistortion.applied(measurement)


@doing("analysis")
def analyse(point: Point, reading: Reading) -> Result:
    """Put a reading through its measurement's analyses. The rig may be closed, or busy."""
    measurement: Measurement = point.detail
    found, so_far = reading.notes, measurement.row | reading.row()
    for analysis in measurement.analyses:
        found = merged(found, analysis(reading, so_far | found.row))
    # An analysis may have measured the signal alone, without the noise beside it.
    basis = levels(reading, found.row.get("output_dbm"))
    result = merged(merged(Result(point.keys | measurement.row), basis), found)
    return merged(
        result, bench_floor(result.row, reading.rig, whole_band(reading.stimulus).width_hz)
    )


@contextmanager
def range_warnings() -> Iterator[list[str]]:
    """Collect what a simulated model says of its range, in place of showing it."""
    found: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RangeWarning)
        yield found
    for each in caught:
        if each.category is not RangeWarning:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
        elif str(each.message) not in found:
            found.append(str(each.message))
