"""The signals that the page offers: a plan's own, and one of each usual kind."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from ...dsp.constellations import constellation_names
from ...dsp.dvbs2.modcods import modcods, plan_name
from ...dsp.errors import InputError
from ...dsp.quantities import quantity, with_prefix
from ...instruments.settings import error_context, to_number
from ...sequences.analyses.modulation import NOISE_KEYS
from ...sequences.catalogue import named_sequence
from ...sequences.core.drive import DRIVE_KEYS, Drive
from ...sequences.core.grid import Axes, axes_of
from ...sequences.core.point import Row
from ...sequences.stimuli.modulated import SignalSettings
from ..runs.limits import Limit
from ..runs.plan import Plan

# The sequence that measures one point of each sequence's stimulus.
_ONE_POINT = dict.fromkeys(
    ("sweep", "mask", "ber", "soak", "max-output", "total-degradation"), "sweep"
)
_ONE_POINT |= {"cw": "cw", "gain": "cw"}
_ONE_POINT |= {
    name: name for name in ("two-tone", "npr", "pulse", "response", "harmonics", "spurious")
}
_MOST_SYMBOLS = 1 << 18  # an update of more would take many seconds

_CARRIER = {"constellation": "16apsk-3/4", "symbol_rate_hz": 2e6, "rolloff": 0.25, "symbols": 4096}
_TONE = {"sequence": "cw", "cw": {"am_pm": False}}
# Each is narrow enough for a Pluto.
_USUAL: dict[str, Row] = {
    "One carrier": {"sequence": "sweep", "signal": _CARRIER},
    "DVB-S2 frames": {
        "sequence": "sweep",
        "signal": {"modcod": "16apsk-3/4-short", "symbol_rate_hz": 2e6, "rolloff": 0.25},
    },
    "Three carriers": {
        "sequence": "sweep",
        "signal": _CARRIER | {"symbol_rate_hz": 1e6, "symbols": 2048},
        "carrier": [{"offset_hz": offset_hz} for offset_hz in (-1.375e6, 0.0, 1.375e6)],
    },
    "OFDM": {
        "sequence": "sweep",
        "signal": {"constellation": "64qam"},
        "ofdm": {"subcarriers": 180, "symbols": 28},
    },
    "One tone": _TONE,
    "Two tones": {"sequence": "two-tone", "sweep": {"spacing_hz": 1e6}},
    "Notched noise": {"sequence": "npr"},
}
_LABELS = {
    "signal.constellation": "Constellation",
    "signal.modcod": "MODCOD",
    "signal.symbol_rate_hz": "Symbol rate",
    "signal.rolloff": "Roll-off",
    "signal.symbols": "Symbols",
    "ofdm.subcarriers": "Subcarriers",
    "ofdm.spacing_hz": "Spacing",
    "sweep.spacing_hz": "Spacing",
    "noise.bandwidth_hz": "Bandwidth",
    "pulse.width_s": "Width",
    "pulse.period_s": "Period",
    "response.span_hz": "Span",
} | {f"sweep.{key}": quantity(key).axis for key in NOISE_KEYS}
_OF_A_SEQUENCE = {
    "two-tone": ["sweep.spacing_hz"],
    "npr": ["noise.bandwidth_hz"],
    "pulse": ["pulse.width_s", "pulse.period_s"],
    "response": ["response.span_hz"],
}


@dataclass(frozen=True)
class OfferedSignal:
    """A plan's tables for one point, short of its drive, carrier and predistorter.

    `drive`, `frequency_hz` and `predistortion` are what the plan would have begun with.
    `named` holds the plan's own names for a constellation or MODCOD, which may be files.
    """

    name: str
    table: Row
    limits: tuple[Limit, ...] = ()
    drive: Drive | None = None
    frequency_hz: float | None = None
    predistortion: tuple[str, ...] = ()
    named: tuple[str, ...] = ()

    @property
    def modulated(self) -> bool:
        return bool(self.table["sequence"] == "sweep")

    def field_keys(self) -> list[str]:
        """Return the settings that the page may change, each as "table.key"."""
        table, signal = self.table, self.table.get("signal", {})
        if not self.modulated:
            return _OF_A_SEQUENCE.get(table["sequence"], [])
        if "waveform" in signal:
            return []
        noise = [f"sweep.{key}" for key in NOISE_KEYS if key in table.get("sweep", {})]
        if "ofdm" in table:
            return ["signal.constellation", "ofdm.subcarriers", "ofdm.spacing_hz", *noise]
        keys = ["constellation", "symbol_rate_hz", "rolloff", "symbols"]
        if "modcod" in signal:
            keys = ["modcod", "symbol_rate_hz", "rolloff"]
        apart = {key for carrier in table.get("carrier", ()) for key in carrier}
        return [*(f"signal.{key}" for key in keys if key not in apart), *noise]

    def fields(self, settings: Any) -> list[Row]:
        """Return those settings as the page shows them, from the checked plan's `settings`."""
        shown = []
        for path in self.field_keys():
            name, key = path.split(".")
            value = getattr(getattr(settings, name), key)
            value = value[0] if isinstance(value, list) else value
            field = {"key": path, "label": _LABELS[path], "text": _text(key, value)}
            shown.append(field | {"choices": self._choices(key)})
        return shown

    def _choices(self, key: str) -> list[str] | None:
        if key not in ("constellation", "modcod"):
            return None
        built_in = constellation_names() if key == "constellation" else map(plan_name, modcods())
        return list(dict.fromkeys([*self.named, *built_in]))

    def changed(self, values: Mapping[str, object]) -> "OfferedSignal":
        """Return it with some of its fields changed. The page can name no file of its own."""
        table = dict(self.table)
        for path, value in values.items():
            if path not in self.field_keys():
                raise InputError(f"This signal has no setting {path!r:.40}. Choose it again.")
            name, key = path.split(".")
            with error_context(_LABELS[path]):
                if (choices := self._choices(key)) is None:
                    value = to_number(value, key)
                    if key == "symbols" and value > _MOST_SYMBOLS:
                        raise InputError(
                            f"That is too slow to watch. Give {_MOST_SYMBOLS:,} or less."
                        )
                elif value not in choices:
                    raise InputError(f"{value!r:.40} is not in the list. Name a file in a plan.")
            table[name] = table.get(name, {}) | {key: value}
        return replace(self, table=table)


def _text(key: str, value: Any) -> str:
    if key.endswith(("_hz", "_s")):
        unit = "Bd" if key == "symbol_rate_hz" else "Hz" if key.endswith("_hz") else "s"
        return with_prefix(value, unit)
    return value if isinstance(value, str) else f"{value:.10g}"


def plan_signals(plan: Plan) -> list[OfferedSignal]:
    """Return a signal for each step and case of a plan. A swept key has its first value."""
    found = [
        signal
        for name, step in (plan.steps or {"": plan}).items()
        for signal in _of_step(name, step)
    ]
    if not found:
        raise InputError(
            f"{plan.file.name}: the sequence {plan.kind!r:.60} chooses its own signals, so there "
            f"is none to show live. Give a plan of one of these: {', '.join(_ONE_POINT)}."
        )
    return found


def usual_signals(limits: tuple[Limit, ...]) -> list[OfferedSignal]:
    """Return one signal of each kind, to be judged by such of these limits as have a meaning."""
    return [OfferedSignal(name, table, limits) for name, table in _USUAL.items()]


def _of_step(name: str, step: Plan) -> Iterator[OfferedSignal]:
    if (kind := _ONE_POINT.get(step.kind)) is None:
        return
    settings, limits = step.sequence.settings, tuple(one for one in step.limits if not one.summary)
    tables = named_sequence(kind).settings_model.model_fields.keys() - {"sweep", "case", "repeats"}
    dumped = settings.model_dump(include=tables, exclude_unset=True, exclude_none=True)
    own = {key: value for key, value in dumped.items() if value != []}
    for axes in settings.grids() if kind == "sweep" else [axes_of(settings.sweep)]:
        case = axes.get("case", [""])[0]
        label = ", ".join(filter(None, [name, case]))
        signal = _first_point(f"Plan: {label}" if label else "The plan's signal", kind, own, axes)
        yield replace(signal, limits=limits)


def _first_point(name: str, kind: str, tables: Row, axes: Axes) -> OfferedSignal:
    taken = (*DRIVE_KEYS, "frequency_hz", "predistortion", "case", "repeat")
    first = {key: values[0] for key, values in axes.items() if key not in taken}
    drives = [Drive(key, value) for key in DRIVE_KEYS for value in axes.get(key, ())]
    lowest = min(
        drives, key=lambda d: d.value * (1 if d.key.endswith("_dbm") else -1), default=None
    )
    offered = OfferedSignal(name, {}, (), lowest, axes.get("frequency_hz", [None])[0])
    table = tables | {"sequence": kind, "sweep": first}
    if kind == "cw":
        tone = {key: value for key, value in tables.get("cw", {}).items() if key == "offset_hz"}
        table |= {"sweep": {}, "cw": tone | {"am_pm": False}}
    if kind != "sweep":
        return replace(offered, table=table)
    swept = {key: first.pop(key) for key in SignalSettings.model_fields if key in first}
    table["signal"] = signal = tables["signal"] | swept
    if "case" in axes:
        table["case"] = [{"name": axes["case"][0]}]
    stated_hz = signal.pop("frequency_hz", None)
    method = tables["predistortion"].get("method", "none")
    named = [
        text
        for key in ("constellation", "modcod")
        for text in axes.get(key, [signal[key]] if key in signal else [])
    ]
    return replace(
        offered,
        table=table,
        frequency_hz=offered.frequency_hz or stated_hz,
        predistortion=tuple(axes.get("predistortion", [method])),
        named=tuple(named),
    )
