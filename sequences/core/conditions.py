"""Any procedure, at each of several temperatures and supply voltages."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, get_args

from ...dsp.errors import InputError
from ...dsp.waveform import Waveform
from ...instruments.rig.conditions import Condition
from ...instruments.rig.rig import Rig
from ...instruments.safety.chamber import ROOM_C
from ...instruments.settings import Settings, checked, error_context, lower_keys
from .grid import CONDITION_KEYS, MAX_POINTS, Axis, ConditionAxes, combinations
from .point import Nested, Point, Row
from .procedure import Conditions, Pending, Procedure
from .session import Session

_MOST_CONDITIONS = 500


def split_conditions(
    table: Mapping[str, Any], model: type[Settings]
) -> tuple[dict[str, Any], list[Row]]:
    """Return a plan's table without its conditions, and each combination of those."""
    sweep, own = lower_keys(table.get("sweep")), _own_keys(model)
    if not isinstance(sweep, dict):
        return dict(table), []
    given = {key: sweep[key] for key in CONDITION_KEYS if key in sweep and key not in own}
    if not given:
        return dict(table), []
    with error_context("sweep"):
        axes = checked(ConditionAxes, given).model_dump(exclude_none=True)
        for key, values in axes.items():
            if len(set(values)) < len(values):
                raise InputError(f"{key} has a value twice, so its rows would merge. Keep one.")
        found = [keys for keys, _ in zip(combinations(axes), range(MAX_POINTS), strict=False)]
        if len(found) > _MOST_CONDITIONS:
            raise InputError(f"There are over {_MOST_CONDITIONS} conditions. Sweep fewer values.")
    rest = {key: value for key, value in table.items() if key != "sweep"}
    if others := {key: value for key, value in sweep.items() if key not in given}:
        rest["sweep"] = others
    return rest, found


def _own_keys(model: type[Settings]) -> set[str]:
    """Return the keys of [sweep] that a sequence sets by itself, as a lab's own may any."""
    if (sweep := model.model_fields.get("sweep")) is None:
        return set()
    kinds = [sweep.annotation, *get_args(sweep.annotation)]
    tables = [kind for kind in kinds if isinstance(kind, type) and issubclass(kind, Settings)]
    if not tables:
        return set(CONDITION_KEYS)
    fields = tables[0].model_fields.items()
    return {key for key, info in fields if not any(m is Axis.CONDITION for m in info.metadata)}


def by_condition(points: Iterable[Point]) -> list[Point]:
    """Gather the points of each temperature, and within it of each supply, in the order met."""
    gathered: dict[float, dict[float | None, list[Point]]] = {}
    for point in points:
        at_c, supply_v = point.condition.temperature_c, point.condition.supply_v
        supplies = gathered.setdefault(ROOM_C if at_c is None else at_c, {})
        supplies.setdefault(supply_v, []).append(point)
    return [point for supplies in gathered.values() for own in supplies.values() for point in own]


class OverConditions(Procedure):
    """Each condition has a procedure of its own, so that nothing learnt at one serves another."""

    def __init__(self, first: Procedure, another: Callable[[], Procedure], settings: list[Row]):
        if settings[1:] and not first.sweeps_conditions:
            raise InputError(
                "sweep: this sequence gives one result, for one condition. Give temperature_c and "
                "supply_v one value each."
            )
        self._settings, self._parts = settings, [first, *(another() for _ in settings[1:])]
        self.settings, self.figures, self.headline = first.settings, first.figures, first.headline
        self.labels = (*settings[0], *first.labels)
        self.summary_figures, self.grouped_by = first.summary_figures, first.grouped_by
        self.implied_limits, self.aims, self.needs = first.implied_limits, first.aims, first.needs
        self.overlaps, self.spreads = first.overlaps, first.spreads
        self.figure_needs = first.figure_needs

    def points(self, rig: Rig) -> list[Point]:
        points = []
        for index, (keys, part) in enumerate(zip(self._settings, self._parts, strict=True)):
            for own in part.points(rig):
                under = Nested.of(index, own)
                points.append(
                    replace(own, keys=keys | own.keys, detail=under, condition=Condition(**keys))
                )
        return points

    def owner(self, point: Point) -> Procedure:
        index: int = point.detail.part
        return self._parts[index]

    def waveform(self, point: Point) -> Waveform:
        return self.owner(point).waveform(point.detail.point)

    def planned_row(self, point: Point, rig: Rig) -> Row:
        return self.owner(point).planned_row(point.detail.point, rig) | point.keys

    def acquire(self, point: Point, session: Session) -> Pending:
        return self.owner(point).acquire(point.detail.point, session)

    def summarise(self, rows: list[Row]) -> Row:
        found = []
        for keys, part in zip(self._settings, self._parts, strict=True):
            places = [n for n, row in enumerate(rows) if all(row[key] == keys[key] for key in keys)]
            if places:
                found.append((keys, summary := part.summarise([rows[n] for n in places])))
                for group in summary.get("groups", ()):
                    if group.get("best_row") is not None:  # it counts this condition's rows
                        group["best_row"] = places[group["best_row"]]
        grouped = any("groups" in summary for _, summary in found)
        if not grouped and not (self.summary_figures and found[1:]):
            return self._parts[0].summarise(rows)  # counts, which need no parting
        groups = [keys | each for keys, one in found for each in one.get("groups", [one])]
        return {"groups": groups}

    def conditions(self) -> Conditions:
        return self._parts[0].conditions()

    def warnings(self, rig: Rig) -> list[str]:
        return list(dict.fromkeys(text for part in self._parts for text in part.warnings(rig)))
