"""What the runner asks of every sequence."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping
from concurrent.futures import Executor
from functools import partial
from types import MappingProxyType
from typing import Any, ClassVar

from ...dsp.waveform import Waveform
from ...instruments.rig.rig import Rig
from ...instruments.roles import Capability
from ...instruments.settings import Settings, SettingsFile
from ..stimuli.stimulus import Stimulus
from .drive import Drive
from .point import Point, Result, Row
from .session import Analysis, Measurement, Session, analyse, planned_waveform

VECTOR = frozenset({Capability.MODULATED_SOURCE, Capability.IQ_RECEIVER})
Conditions = dict[str, dict[str, str]]
Pending = Callable[[], Result]


class Procedure(ABC):
    """Lists its points, measures each in a session, and summarises the rows.

    A point's result must not depend on which points came before it. Where each point is one
    `Measurement`, only `points` need be written.
    """

    # The plan's tables that belong to this sequence.
    settings_model: ClassVar[type[Settings]] = Settings
    # The keys of a row: numbers that a limit may bound, others by which it may pick rows, and the
    # figures that the terminal shows. Then the figures of `summarise` that a limit may bound.
    figures: Collection[str] = ()
    labels: Collection[str] = ()
    headline: Collection[str] = ()
    summary_figures: Collection[str] = ()
    # The keys that tell the summary's groups apart, and the figures that a search aims at.
    grouped_by: Collection[str] | None = None
    aims: Collection[str] = ()
    # The limits that follow from the settings, each as a plan would give it.
    implied_limits: Mapping[str, Row] = MappingProxyType({})
    # What the rig must have. A procedure whose needs follow from its settings sets its own.
    needs: Collection[Capability] = VECTOR
    # What some of its figures need besides, if a limit bounds them.
    figure_needs: Mapping[str, Collection[Capability]] = MappingProxyType({})
    # Whether it can be run at several conditions, each with a summary of its own.
    sweeps_conditions = True
    # Whether a point may be analysed in a thread while the next is acquired on hardware.
    overlaps = True
    # Whether it shares out each point's work by itself. It is then given the run's `executor`.
    spreads = False
    executor: Executor | None = None
    settings: Any = None

    def __init__(self, settings: Any, file: SettingsFile) -> None:
        """Check the settings, and load each file that they name through `file.find`."""
        self.settings = settings

    @abstractmethod
    def points(self, rig: Rig) -> list[Point]:
        """List the points. The rig is closed: only its levels and ratings may be read."""

    def waveform(self, point: Point) -> Waveform:
        """Return what the point plays before any training, so that its peaks can be checked."""
        return planned_waveform(point)

    def planned_row(self, point: Point, rig: Rig) -> Row:
        """Return what is known of a point's row before it is measured."""
        row = point.detail.row if isinstance(point.detail, Measurement) else {}
        row = row | {"frequency_hz": point.frequency_hz or rig.about.frequency_hz}
        if not point.searched:
            row |= {
                "input_dbm": round(point.input_dbm, 9),
                "ibo_db": rig.levels.ibo_db(point.input_dbm),
            }
        return row | point.keys

    def acquire(self, point: Point, session: Session) -> Pending:
        """Do all that needs the rig, and return the analysis that is left to do."""
        return partial(analyse, point, session.acquire(point))

    def summarise(self, rows: list[Row]) -> Row:
        """Return figures over all the rows, or under "groups" a row of them for each sweep."""
        return {}

    def owner(self, point: Point) -> "Procedure":
        """Return the procedure that measures a point: this one, unless it chains others."""
        return self

    def conditions(self) -> Conditions:
        """Return groups of labels and texts, for the head of the report."""
        return {}

    def warnings(self, rig: Rig) -> list[str]:
        """Return what is doubtful in the settings, short of being wrong."""
        return []


def with_conditions(groups: Conditions, name: str, more: dict[str, str]) -> Conditions:
    """Return the groups with more lines in one of them."""
    return groups | {name: groups.get(name, {}) | more}


def drive_sweep(
    rig: Rig,
    keys: Row,
    drives: Iterable[Drive],
    stimulus: Stimulus,
    analysis: Analysis,
    *,
    seed: int,
    span_hz: float | None,
) -> list[Point]:
    """Return a point for each drive of one stimulus, each with the bench's noise of its own."""
    points = []
    for drive in drives:
        own = keys | {drive.key: drive.value}
        chance = (seed, *repr(own).encode())
        measurement = Measurement(
            stimulus, drive, keys.get("frequency_hz"), chance, None, (analysis,)
        )
        points.append(measurement.point(own, rig, span_hz))
    return points
