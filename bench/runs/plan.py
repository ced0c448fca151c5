"""A plan: which sequence to run, with what settings and limits; and its check against a rig."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, create_model

from ...dsp.errors import InputError, suggest, wrong_type
from ...dsp.quantities import figure_keys, quantity
from ...dsp.waveform import Waveform
from ...instruments.formats.files import PathLike
from ...instruments.rig.rig import Rig
from ...instruments.settings import (
    Hertz,
    Name,
    Settings,
    SettingsFile,
    Text,
    Values,
    as_list,
    built_in,
    checked,
    error_context,
    lower_keys,
    read_settings,
)
from ...sequences.catalogue import named_sequence
from ...sequences.core.conditions import OverConditions, split_conditions
from ...sequences.core.grid import CONDITION_KEYS, MAX_POINTS, ConditionAxes
from ...sequences.core.point import SILENT, Point
from ...sequences.core.procedure import Procedure
from ...sequences.datasheet import Datasheet
from ...sequences.lab.adapter import procedure_in, procedure_of
from ...sequences.lab.sequence import Sequence
from ...sequences.stimuli.modulated import SignalSettings
from .bounds import unlikely_bounds
from .coverage import check_read, check_where, is_of_a_rail
from .limits import Limit, LimitSettings, LimitTable, describe
from .needs import check_needs
from .signing import ReportSettings, check_logo
from .uncertain import guard_band_warnings

PlanSource = PathLike | Mapping[str, Any] | SettingsFile
DecisionRule = Literal["simple", "guard-band"]
_LEAST_LIKELY_HZ = 1e3
_OF_THE_WHOLE = ("title", "store", "decision_rule", "report")
_Table = Annotated[dict[str, Any], BeforeValidator(lower_keys)]


class StoreSettings(Settings):
    captures: bool = False


class PlanSettings(Settings):
    """The keys of every plan. A sequence adds its own beside them."""

    title: Text | None = None
    sequence: Text = "sweep"
    limits: LimitTable = Field(default={})
    store: StoreSettings = StoreSettings()
    decision_rule: Name[DecisionRule] = "simple"
    report: ReportSettings | None = None


class DatasheetSettings(PlanSettings, ConditionAxes):
    """`frequency_hz`, the conditions and `signal` go to each step that has none of its own."""

    frequency_hz: Values[Hertz] | None = None
    signal: SignalSettings = SignalSettings()
    step: Annotated[list[_Table], BeforeValidator(as_list)] = Field(min_length=1, max_length=100)


@dataclass(frozen=True, eq=False)
class Plan:
    """A plan that has been read and checked, with every file that it names loaded."""

    file: SettingsFile
    title: str
    kind: str
    sequence: Procedure
    limits: list[Limit]
    store_captures: bool
    steps: Mapping[str, "Plan"] = field(default_factory=dict)  # of a datasheet
    decision_rule: DecisionRule = "simple"
    report: ReportSettings | None = None

    def checked(self, rig: Rig) -> tuple[list[Point], list[str]]:
        """List the points, and what is doubtful short of being wrong.

        The whole plan is refused if the rig cannot safely measure one point.
        """
        with error_context(self.file.name):
            steps: dict[str | None, Procedure] = {n: s.sequence for n, s in self.steps.items()}
            unread = check_needs(steps or {None: self.sequence}, self.limits, rig.capabilities)
            points, noted = self.sequence.points(rig), dict.fromkeys(unread)
            if not 0 < len(points) <= MAX_POINTS:
                raise InputError(f"The plan has {len(points):,} points. Give 1 to {MAX_POINTS:,}.")
            for condition in dict.fromkeys(point.condition for point in points):
                carriers = {p.frequency_hz for p in points if p.condition == condition}
                rig.check_conditions(**asdict(condition), frequencies_hz=carriers)
            rated = True
            for point in points:
                if point.input_dbm == SILENT:
                    continue
                if point.keys.get("repeat") and not rated:
                    continue  # other data has other peaks, and this rig has no limit on them
                with error_context(describe(point.keys) or "its one point"):
                    waveform = self.sequence.waveform(point)
                    noted |= dict.fromkeys(_check_prefixes(waveform, point.frequency_hz, rig))
                    found = rig.check(
                        waveform,
                        input_dbm=point.input_dbm,
                        frequency_hz=point.frequency_hz or point.keys.get("frequency_hz"),
                        span_hz=point.span_hz,
                        searched=point.searched,
                    )
                noted |= dict.fromkeys(found.warnings)
                limited = found.route.ports(found.input_dbm, rig.guard.ratings, rated=True)
                rated = rig.about.hardware or bool(limited)
            warnings = [
                *self.sequence.warnings(rig),
                *list(noted)[:20],
                *self._check_limits(points, rig),
            ]
        return points, list(dict.fromkeys([*rig.about.warnings, *warnings]))

    def _check_limits(self, points: list[Point], rig: Rig) -> list[str]:
        planned = [(point, self.sequence.planned_row(point, rig)) for point in points]
        for limit in self.limits:
            own = [pair for pair in planned if limit.step in (None, pair[1].get("step"))]
            place = f"step {limit.step!r}: " if limit.step else ""
            with error_context(f"{place}limits.{limit.key}"):
                owner = self.sequence.owner(own[0][0])
                check_where(limit, [row for _, row in own], owner.grouped_by)
                if not limit.summary and limit.key not in owner.figures:
                    check_read(limit, rig.environment.keys())
        doubts = (unlikely_bounds(quantity(each.key), each.min, each.max) for each in self.limits)
        return [*filter(None, doubts), *guard_band_warnings(self.limits, points, rig)]


def _check_prefixes(waveform: Waveform, frequency_hz: float | None, rig: Rig) -> list[str]:
    """Catch a frequency whose prefix was left out. A bare simulator does not care what it is."""
    found = []
    for what, value_hz in ("sample rate", waveform.sample_rate_hz), ("carrier", frequency_hz):
        if value_hz is not None and value_hz < _LEAST_LIKELY_HZ:
            found.append(
                f"The {what} comes to only {value_hz:g} Hz. Give each frequency and rate in hertz, "
                'or with its unit, as in "27.5 MBd".'
            )
    if found and (rig.about.hardware or rig.feed() is not None):
        raise InputError(found[0])
    return found


def load_plan(source: PlanSource) -> Plan:
    """Return the plan in a TOML file, of a built-in name, or in a table."""
    file = read_settings(source, "plan", built_in("sequences/plans"))
    with error_context(file.name):
        if not file.table or file.table.keys() & {"simulator", "amplifier", "source"}:
            what = "describes a rig. Give it with --rig" if file.table else "is empty. Add [sweep]"
            raise InputError(f"This is no plan: it {what}.")
        kind, procedure = _procedure(file, file.table)
        if procedure is Datasheet:
            return _datasheet(file)
        return _plan(file, file.table, kind, procedure)


def _procedure(file: SettingsFile, table: Mapping[str, Any]) -> tuple[str, type[Procedure]]:
    name = str(table.get("sequence", "sweep")).strip()
    with error_context("sequence"):
        if (given := file.objects.get(name)) is not None:
            if not isinstance(given, type) or not issubclass(given, Sequence):
                raise wrong_type(
                    given, "a sequence", "a subclass of Stepped or Sequence, or a name"
                )
            return name, procedure_of(given)
        if name.lower().endswith(".py") and (path := file.find(name)):
            return name, procedure_in(path)
        name = name.lower().replace("_", "-")
        return name, named_sequence(name)


def _title(file: SettingsFile, settings: PlanSettings) -> str:
    return settings.title or file.name.replace("\\", "/").rpartition("/")[2]


def _plan(
    file: SettingsFile, table: Mapping[str, Any], kind: str, procedure: type[Procedure]
) -> Plan:
    model: Any = create_model("Plan", __base__=(procedure.settings_model, PlanSettings))
    table, conditions = split_conditions(table, procedure.settings_model)
    settings = checked(model, table)
    own = {key: value for key, value in settings if key in procedure.settings_model.model_fields}
    make = partial(procedure, procedure.settings_model.model_construct(**own), file)
    sequence = OverConditions(make(), make, conditions) if conditions else make()
    stated = {key: list(several) for key, several in settings.limits.items()}
    for key, bounds in sequence.implied_limits.items():
        stated.setdefault(key, [LimitSettings(**bounds)])
    limits = [_limit(key, limit, sequence) for key, several in stated.items() for limit in several]
    plan = Plan(file, _title(file, settings), kind, sequence, limits, settings.store.captures)
    # A lab's sequence may have a key of either name, and it then keeps its own meaning.
    ours = {key: getattr(settings, key) for key in ("decision_rule", "report") if key not in own}
    return _to_be_signed(plan, **ours)


def _to_be_signed(
    plan: Plan, decision_rule: DecisionRule = "simple", report: ReportSettings | None = None
) -> Plan:
    if report is not None:
        check_logo(report, plan.file)
    limits = [replace(limit, guarded=decision_rule == "guard-band") for limit in plan.limits]
    return replace(plan, limits=limits, decision_rule=decision_rule, report=report)


def _limit(key: str, given: LimitSettings, procedure: Procedure) -> Limit:
    figures = [*procedure.figures, *figure_keys("conditions")]
    if is_of_a_rail(key) and key not in procedure.summary_figures:
        figures.append(key)
    limit = Limit.of(key, given, [*procedure.summary_figures, *figures])
    known = {*procedure.figures, *procedure.labels, *CONDITION_KEYS}
    for name in limit.where.keys() - known:
        raise InputError(
            f"limits.{key}: where.{name:.60} is no key of a row."
            f"{suggest(name, known) or ' Name a key of the sweep.'}"
        )
    return replace(limit, summary=key not in figures, aimed=key in procedure.aims)


def _datasheet(file: SettingsFile) -> Plan:
    settings, steps = checked(DatasheetSettings, file.table), dict[str, Plan]()
    if settings.limits:
        raise InputError(
            "limits: in a datasheet each limit belongs to a step. Write it under that [[step]], "
            "as limits.gain_db = { min = 30 }."
        )
    for number, given in enumerate(settings.step, 1):
        table = dict(given)
        name = str(table.pop("name", table.get("sequence", "sweep"))).strip()
        with error_context(f"step {name!r:.60}" if "name" in given else f"step {number}"):
            if not name or name.casefold() in map(str.casefold, steps):
                raise InputError("Another step has this name. Give each its own name.")
            kind, procedure = _procedure(file, table)
            misplaced = set(_OF_THE_WHOLE) - procedure.settings_model.model_fields.keys()
            if procedure is Datasheet or table.keys() & misplaced:
                raise InputError(
                    "A step takes no title, decision_rule, [store], [report] or steps. Put them at "
                    "the top."
                )
            steps[name] = _plan(file, _with_shared(table, settings, procedure), kind, procedure)
    limits = [replace(limit, step=name) for name, step in steps.items() for limit in step.limits]
    sequence = Datasheet({name: step.sequence for name, step in steps.items()})
    title = _title(file, settings)
    plan = Plan(file, title, "datasheet", sequence, limits, settings.store.captures, steps)
    return _to_be_signed(plan, settings.decision_rule, settings.report)


def _with_shared(
    table: dict[str, Any], shared: DatasheetSettings, procedure: type[Procedure]
) -> dict[str, Any]:
    tables = procedure.settings_model.model_fields
    signal, sweep = (lower_keys(table.get(name, {})) for name in ("signal", "sweep"))
    if not isinstance(signal, dict) or not isinstance(sweep, dict):
        return table  # its own check says why
    if "signal" in tables:
        table = table | {"signal": _shared_signal(shared.signal, table, signal) | signal}
    if shared.frequency_hz and "sweep" in tables and "frequency_hz" not in signal:
        sweep = {"frequency_hz": shared.frequency_hz} | sweep
    sweep = shared.model_dump(include=set(CONDITION_KEYS), exclude_none=True) | sweep
    if sweep:
        table = table | {"sweep": sweep}
    return table


def _shared_signal(
    shared: SignalSettings, step: dict[str, Any], own: dict[str, Any]
) -> dict[str, Any]:
    """Return the keys of a datasheet's [signal] that suit a step with another kind of signal."""
    keys = shared.model_dump(exclude_unset=True)
    any_kind = {key: value for key, value in keys.items() if key in ("frequency_hz", "seed")}
    described = "constellation" in own or step.keys() & {"ofdm", "carrier"}
    if "waveform" in own or ("waveform" in keys and described):
        return any_kind
    if "ofdm" in step:
        return any_kind | {key: keys[key] for key in keys.keys() & {"constellation", "data"}}
    if "modcod" in own:
        return {key: keys[key] for key in keys.keys() - {"constellation", "data", "waveform"}}
    if "constellation" in own:
        return {key: keys[key] for key in keys.keys() - {"modcod", "pilots"}}
    return keys
