"""What the user has set, as a plan of one point: so it is checked and measured as in a run."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from ...dsp.errors import InputError
from ...instruments.rig.preflight import tunings, with_true_ranges
from ...instruments.rig.rig import Rig
from ...sequences.core.drive import Drive
from ...sequences.core.point import Point, Result, Row
from ..runs.limits import Limit
from ..runs.plan import Plan, load_plan
from .signals import OfferedSignal

_POINT = re.compile(r"^\w+ = [^:]*: ")  # a run names the point that it refuses; here there is one


@dataclass(frozen=True, eq=False)
class KeptPredistorter:
    """A predistorter, and the signal and carrier that it belongs to.

    One that was trained here has its `drive`, and the `notes` of its training. One without an
    `object` is the plan's, and `name` finds it.
    """

    name: str
    table: Row
    frequency_hz: float | None
    object: object = None
    drive: Drive | None = None
    notes: Result = field(default_factory=lambda: Result({}))


@dataclass(frozen=True)
class Setting:
    """The state of the controls. `predistorter` is the one that is switched in, if any."""

    signal: OfferedSignal
    drive: Drive
    frequency_hz: float | None
    predistorter: KeptPredistorter | None = None

    def suits(self, kept: KeptPredistorter) -> bool:
        """Say whether a predistorter was made for this signal and carrier."""
        return (kept.table, kept.frequency_hz) == (self.signal.table, self.frequency_hz)

    def plan(self, base: Plan, *, train: str | None = None, limits: Iterable[Limit] = ()) -> Plan:
        """Return its plan, with the folder of the user's own, and all that holds for the whole."""
        table, objects = dict(self.signal.table), dict(base.file.objects)
        table["title"] = base.title
        table["sweep"] = table.get("sweep", {}) | {self.drive.key: self.drive.value}
        if self.frequency_hz is not None:
            table["sweep"]["frequency_hz"] = self.frequency_hz
        if self.signal.modulated:
            method = train or "none"
            if (kept := self.predistorter) is not None and not train:
                method = kept.name
                objects |= {} if kept.object is None else {method: kept.object}
            table["predistortion"] = table.get("predistortion", {}) | {"method": method}
        for limit in limits:
            ends = {"min": limit.min, "max": limit.max}
            bounds = {end: bound for end, bound in ends.items() if bound is not None}
            table.setdefault("limits", {}).setdefault(limit.key, []).append(bounds)
        if base.decision_rule != "simple":
            table["decision_rule"] = base.decision_rule
        if base.report is not None:
            table["report"] = base.report.model_dump(exclude_unset=True)
        if base.store_captures:
            table["store"] = {"captures": True}
        return load_plan(replace(base.file, text="", table=table, named={}, objects=objects))


@dataclass(frozen=True, eq=False)
class CheckedSetting:
    """A setting that the guard allows, with the limits that bound one of its figures."""

    setting: Setting
    plan: Plan
    point: Point
    limits: list[Limit]
    warnings: list[str]


def check_setting(
    setting: Setting, base: Plan, rig: Rig, *, train: str | None = None
) -> CheckedSetting:
    """Refuse a setting for which a run would be refused. No instrument is touched."""
    try:
        plan = setting.plan(base, train=train)
        (point,), warnings = plan.checked(rig)
        if rig.about.hardware:  # an open instrument has told its true range
            route = rig.guard.route(plan.sequence.waveform(point), point.frequency_hz)
            with_true_ranges(rig.chain, rig.instruments, tunings(route))
    except InputError as error:
        error.args = (_POINT.sub("", str(error).removeprefix(f"{base.file.name}: ")),)
        raise
    figures = {*plan.sequence.figures, *rig.environment.keys()}
    limits = [limit for limit in setting.signal.limits if limit.key in figures]
    return CheckedSetting(setting, plan, point, limits, warnings)
