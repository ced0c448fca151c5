"""A plan: which sequence to run, with what settings and limits; and its check against a rig."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pydantic import Field, create_model

from ..dsp.errors import InputError, suggest
from ..instruments.formats.files import PathLike
from ..instruments.rig import Rig
from ..instruments.settings import (
    Settings,
    SettingsFile,
    Text,
    blame,
    built_in,
    checked,
    read_settings,
)
from ..sequences.catalogue import named_sequence
from ..sequences.sequence import Point, Sequence
from .limits import Limit, LimitTable, describe


class StoreSettings(Settings):
    captures: bool = False


class PlanSettings(Settings):
    """The keys of every plan. A sequence adds its own beside them."""

    title: Text | None = None
    sequence: Text = "sweep"
    limits: LimitTable = Field(default={})
    store: StoreSettings = StoreSettings()


@dataclass(frozen=True, eq=False)
class Plan:
    """A plan that has been read and checked, with every file that it names loaded."""

    file: SettingsFile
    title: str
    kind: str
    sequence: Sequence
    limits: list[Limit]
    store_captures: bool

    def points(self, rig: Rig) -> list[Point]:
        """List the points, refusing the whole plan if one would exceed the rig's ratings."""
        with blame(self.file.name):
            points = self.sequence.points(rig)
            peaks_rated = rig.guard.ratings.max_peak_input_dbm is not None
            for point in points:
                # A search stops at the ceiling of whatever waveform it has in hand.
                check_peaks = peaks_rated and not point.searched
                with blame(describe(point.keys)):
                    waveform = self.sequence.waveform(point) if check_peaks else None
                    rig.guard.check(point.input_dbm, waveform)
        return points

    def warnings(self, points: list[Point]) -> list[str]:
        """Return what is doubtful in the plan, short of being wrong."""
        swept = set.intersection(*(set(point.keys) for point in points))
        idle = [
            f"The limit on {limit.key} where {describe(limit.where)} matches no point, so fails."
            for limit in self.limits
            if limit.where.keys() <= swept and not any(limit.covers(p.keys) for p in points)
        ]
        return list(dict.fromkeys([*self.sequence.warnings, *idle]))


def load_plan(source: PathLike | Mapping[str, Any]) -> Plan:
    """Return the plan in a TOML file, of a built-in name, or in a table."""
    file = read_settings(source, "plan", built_in("sequences/plans"))
    with blame(file.name):
        if not file.table or file.table.keys() & {"simulator", "amplifier", "source"}:
            what = "describes a rig. Give it with --rig" if file.table else "is empty. Add [sweep]"
            raise InputError(f"This is no plan: it {what}.")
        kind = str(file.table.get("sequence", "sweep")).strip().lower()
        with blame("sequence"):
            procedure = named_sequence(kind)
        model: Any = create_model("Plan", __base__=(procedure.settings_model, PlanSettings))
        settings = checked(model, file.table)
        limits = [
            Limit.of(key, limit, procedure.figures)
            for key, several in settings.limits.items()
            for limit in several
        ]
        for limit in limits:
            known = {*procedure.figures, *procedure.labels}
            for key in limit.where.keys() - known:
                raise InputError(
                    f"limits.{limit.key}: where.{key:.60} is no key of a row."
                    f"{suggest(key, known) or ' Name a key of the sweep.'}"
                )
        own = {key: getattr(settings, key) for key in procedure.settings_model.model_fields}
        sequence = procedure(procedure.settings_model.model_construct(**own), file)
    title = settings.title or file.name.replace("\\", "/").rpartition("/")[2]
    return Plan(file, title, kind, sequence, limits, settings.store.captures)
