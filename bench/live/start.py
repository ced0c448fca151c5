"""What the live view offers and begins with, for a plan or for none."""

import tomllib
from dataclasses import dataclass, replace
from importlib import resources

from ...dsp.errors import InputError
from ...instruments.rig.rig import Rig
from ...instruments.settings import error_context
from ...sequences.core.conditions import OverConditions
from ...sequences.core.drive import Drive
from ...sequences.dpd.predistortion import named_method
from ...sequences.dpd.trainers import TRAINERS, TrainingMethod
from ..runs.plan import Plan, PlanSource, load_plan
from .setting import CheckedSetting, KeptPredistorter, Setting, check_setting
from .signals import OfferedSignal, plan_signals, usual_signals

_SMALL_SIGNAL_DB = 20.0  # under the knee, where the plan states no drive
_AT_THE_ROOM = (
    "The plan sets a temperature or a supply voltage. The live view does not: it stays at 25 °C "
    "and the rig's own voltage."
)


@dataclass(frozen=True, eq=False)
class Offer:
    """The user's plan, and the signals to choose from. It may begin with any of `first`."""

    plan: Plan
    signals: list[OfferedSignal]
    first: list[OfferedSignal]
    warnings: list[str]

    @classmethod
    def of(cls, source: PlanSource | None, rig: Rig) -> "Offer":
        plan = load_plan(_example(rig) if source is None else source)
        own = plan_signals(plan)
        usual = usual_signals(() if plan.steps else own[0].limits)
        if source is None:
            signals = [replace(own[0], name=usual[0].name), *usual[1:]]
            if rig.about.hardware:
                signals[0] = replace(signals[0], drive=None)
            return cls(plan, signals, signals, [])
        steps = plan.steps.values() or [plan]
        conditions = any(isinstance(step.sequence, OverConditions) for step in steps)
        first = sorted(own, key=lambda signal: not signal.modulated)  # it has the most to show
        return cls(plan, own + usual, first, [_AT_THE_ROOM] if conditions else [])

    def beginning(self, rig: Rig) -> CheckedSetting:
        """Return the first signal that the rig can measure, at the plan's lowest drive."""
        refusals = []
        for signal in self.first:
            frequency_hz = signal.frequency_hz or rig.about.frequency_hz
            setting = Setting(signal, _first_drive(signal, rig), frequency_hz)
            kept = self.predistorter(signal, rig)
            if kept is not None and kept.name == signal.predistortion[0]:
                setting = replace(setting, predistorter=kept)
            try:
                with error_context(self.plan.file.name):
                    return check_setting(setting, self.plan, rig)
            except InputError as error:
                refusals.append(error)
        raise refusals[0]

    def predistorter(self, signal: OfferedSignal, rig: Rig) -> KeptPredistorter | None:
        """Return the first predistorter that the plan gives ready-made for one of its signals."""
        for name in signal.predistortion:
            method = named_method(name, self.plan.file)[1]
            if method is not None and not isinstance(method, TrainingMethod):
                frequency_hz = signal.frequency_hz or rig.about.frequency_hz
                return KeptPredistorter(name, signal.table, frequency_hz)
        return None

    def methods(self) -> list[str]:
        """Return the ways to train: the plan's own first, then one that suits any signal."""
        names = dict.fromkeys(name for signal in self.first for name in signal.predistortion)
        found = (named_method(name, self.plan.file) for name in names)
        own = [name for name, method in found if isinstance(method, TrainingMethod)]
        return list(dict.fromkeys([*own, "sample", *TRAINERS]))


def _example(rig: Rig) -> dict[str, object]:
    table = tomllib.loads(resources.files(__package__).joinpath("example.toml").read_text("utf-8"))
    if rig.about.hardware:  # a made-up limit must not pass or fail a real amplifier
        del table["mask"], table["limits"]
    return table


def _first_drive(signal: OfferedSignal, rig: Rig) -> Drive:
    """Back-off that counts from a measurement has no reference here, since there is no sweep."""
    drive, levels = signal.drive, rig.levels
    unknown = {"ibo_db": levels.reference_input_dbm, "obo_db": levels.reference_output_dbm}
    if drive is not None and unknown.get(drive.key, 0.0) is not None:
        return drive
    level_dbm = levels.knee_dbm - _SMALL_SIGNAL_DB
    if (rated_dbm := rig.guard.ratings.max_input_dbm) is not None:
        level_dbm = min(level_dbm, rated_dbm - _SMALL_SIGNAL_DB)
    if levels.max_output_dbm is not None:
        level_dbm = min(level_dbm, levels.max_output_dbm - levels.gain_db - _SMALL_SIGNAL_DB / 2)
    return Drive("input_dbm", float(round(level_dbm)))
