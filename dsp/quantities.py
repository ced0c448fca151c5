"""What each figure is, as quantities.toml declares it; and a measured value of one."""

import math
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from importlib import resources
from typing import Any, Literal

TARGET = "target_"  # before a level's key: the level as it was planned
_UNITS = {"db": "dB", "dbm": "dBm", "dbc": "dBc", "dbfs": "dBFS", "pct": "%", "deg": "°"}
_UNITS |= {"hz": "Hz", "s": "s", "v": "V", "a": "A", "w": "W", "ppm": "ppm", "c": "°C"}
_UNITS |= {"dbhz": "dBHz", "bps": "bit/s"}
_OF_A_CARRIER = re.compile(r"carrier_(\d+)_(.+)")
_CAPITALS = "ibo obo psnr evm mer ber ser fer papr acpr npr im3 im5 oip3 iip3 pae nmse snr cw dc iq"
_WORDS = {word: word.upper() for word in _CAPITALS.split()}
_WORDS |= {"p1db": "P1dB", "ip1db": "IP1dB", "op1db": "OP1dB", "psat": "Psat"}
_WORDS |= {"esn0": "Es/N0", "ebn0": "Eb/N0", "n0": "N0", "modcod": "MODCOD"}
_PREFIXES = {-3: "n", -2: "µ", -1: "m", 0: "", 1: "k", 2: "M", 3: "G"}
# What the spelling of a lab's own key suggests.
_LAB_ABSOLUTE = re.compile(r".*_dbm|.*_(ibo|obo|psnr|total_degradation)_db")
_LAB_HIGHER = re.compile(r"(^|_)(mer|npr|snr)_")
_LAB_UNDER_THE_CARRIER = re.compile(r"im\d(_lower|_upper)?_dbc")


@dataclass(frozen=True)
class Quantity:
    """One figure. `lowest` and `highest` are the range in which a limit on it can make sense.

    An `absolute` figure rests on a calibrated level. One with an `interval` has its 95 % bounds
    beside it. `floor` names another figure whose bench floor is this one's too, and `stand_in`
    another whose nearness to its floor decides for this one. At its floor, a `bounded` figure is
    an upper bound, which can still pass a maximum. One that follows from levels names its `budget`
    in sequences/uncertainty/, and has an expanded uncertainty where the rig states the terms.
    """

    key: str
    label: str
    unit: str = ""
    meaning: str = ""
    better: Literal["higher", "lower", "nearer zero"] | None = None
    lowest: float = -math.inf
    highest: float = math.inf
    absolute: bool = False
    interval: bool = False
    bounded: bool = False
    floor: str | None = None
    stand_in: str | None = None
    budget: str | None = None

    @property
    def axis(self) -> str:
        return f"{self.label} ({self.unit})" if self.unit else self.label

    @property
    def phrase(self) -> str:
        """The label as it stands inside a sentence."""
        return self.label.lower() if self.label[1:].islower() else self.label

    @property
    def is_error_ratio(self) -> bool:
        return (self.lowest, self.highest) == (0, 1)

    @property
    def floor_key(self) -> str:
        """Where a row keeps the bench's own floor for this figure."""
        return f"floor_{self.floor or self.key}"


@cache
def groups() -> dict[str, dict[str, Quantity]]:
    """Return every declared figure, by its group and key."""
    text = resources.files(__package__).joinpath("quantities.toml").read_text("utf-8")
    return {
        name: {key: Quantity(key, **{"unit": _unit(key)} | fields) for key, fields in group.items()}
        for name, group in tomllib.loads(text).items()
    }


def figure_keys(*names: str) -> tuple[str, ...]:
    """Return the keys that a limit may bound in these groups, the ends of intervals included."""
    declared = [each for name in names for each in groups()[name].values()]
    ends = [each.key + end for each in declared if each.interval for end in ("_low", "_high")]
    return (*(each.key for each in declared), *ends)


def quantity(key: str, *, nominal: bool = False) -> Quantity:
    """Return what `key` is. A lab's own key is made out from its words and its unit suffix.

    >>> quantity("worst_im3_dbc").axis, quantity("ber_high").label
    ('Worst IM3 (dBc)', 'BER high')
    """
    found = _looked_up(key)
    return replace(found, unit="dBm, nominal") if nominal and found.unit == "dBm" else found


@cache
def _looked_up(key: str) -> Quantity:
    declared = {name: each for group in groups().values() for name, each in group.items()}
    figure, _, end = key.rpartition("_")
    if key in declared:
        return declared[key]
    if match := _OF_A_CARRIER.fullmatch(key):
        of = _looked_up(match[2])
        return replace(
            of, key=key, label=f"Carrier {match[1]} {of.phrase}", floor=of.floor or of.key
        )
    if end in ("low", "high") and figure in declared:
        of = declared[figure]
        return replace(of, key=key, label=f"{of.label} {end}", meaning="", interval=False)
    if key == uncertainty_key(figure) and (of := _looked_up(figure)).budget:
        return Quantity(key, f"{of.label} ±", "dB" if of.unit.startswith("dB") else of.unit)
    for start, label in (TARGET, "{}, planned"), ("floor_", "{} floor"):
        if key.startswith(start):
            of = _looked_up(key.removeprefix(start))
            return Quantity(key, label.format(of.label), of.unit)
    words = spelt_words(key.replace(".", "_"))
    label = " ".join(words[:-1] if _unit(key) else words)
    return Quantity(
        key,
        label[:1].upper() + label[1:],
        _unit(key),
        better="higher" if _LAB_HIGHER.search(key) else None,
        highest=0 if _LAB_UNDER_THE_CARRIER.fullmatch(key) else math.inf,
        absolute=bool(_LAB_ABSOLUTE.fullmatch(key)),
        floor=re.sub("_lower|_upper", "", key),
    )


def _unit(key: str) -> str:
    start, _, end = key.replace(".", "_").rpartition("_")
    return _UNITS.get(end, "") if start else ""


def spelt_words(key: str) -> list[str]:
    """Return a key's words as they are printed.

    >>> spelt_words("evm_rms_pct")
    ['EVM', 'rms', '%']
    """
    *words, last = key.split("_")
    return [*(_WORDS.get(word, word) for word in words), _unit(key) or _WORDS.get(last, last)]


def si_prefix(value: float) -> tuple[float, str]:
    """Return the power of 1000 that suits `value`, and its SI prefix."""
    step = min(max(math.floor(math.log10(abs(value)) / 3), -3), 3) if value else 0
    return 1000.0**step, _PREFIXES[step]


def with_prefix(value: float, unit: str = "Hz", digits: int = 10) -> str:
    """Write a value with an SI prefix. A frequency gets none below one, and a time none above.

    >>> with_prefix(2400000123), with_prefix(0.0005, "s"), with_prefix(999999.98, "Bd", 7)
    ('2.400000123 GHz', '500 µs', '1 MBd')
    """
    value = float(f"{value:.{digits}g}")  # before the prefix is chosen: no 1000 kBd
    scale, letter = si_prefix(min(abs(value), 1) if unit == "s" else max(abs(value), 1))
    return f"{value / scale:.{digits}g} {letter}{unit}"


@dataclass(frozen=True)
class Measured:
    """A value with its 95 % interval, the bench's own floor for it, and any reason to doubt it.

    A floor of NaN was looked for, and is too far off to matter. `uncertainty` is at k = 2.
    """

    value: Any = None
    low: float | None = None
    high: float | None = None
    floor: float | None = None
    doubt: str | None = None
    uncertainty: float | None = None

    @classmethod
    def of(cls, row: Mapping[str, Any], key: str) -> "Measured":
        """Return a figure of a stored row."""
        keys = (key, f"{key}_low", f"{key}_high", quantity(key).floor_key, doubt_key(key))
        return cls(*map(row.get, [*keys, uncertainty_key(key)]))

    def _flat(self, key: str) -> dict[str, Any]:
        row = {key: self.value}
        if quantity(key).interval or (self.low, self.high) != (None, None):
            row |= {f"{key}_low": self.low, f"{key}_high": self.high}
        if self.floor is not None:
            row[quantity(key).floor_key] = self.floor
        if self.doubt:
            row[doubt_key(key)] = self.doubt
        if self.uncertainty is not None:
            row[uncertainty_key(key)] = self.uncertainty
        return row


def carrier_key(number: int, key: str) -> str:
    """Return where a row, or its traces, keeps what belongs to one of several carriers."""
    return f"carrier_{number}_{key}"


def doubt_key(key: str) -> str:
    return f"{key}_doubt"


def uncertainty_key(key: str) -> str:
    return f"{key}_u"


def is_annotation(key: str) -> bool:
    """Say whether a stored key holds another figure's interval, floor, doubt or uncertainty."""
    if key.endswith("_u"):
        return quantity(key.removesuffix("_u")).budget is not None
    return key.endswith(("_doubt", "_low", "_high")) or key.startswith("floor_")


def flattened(figures: Mapping[str, Any]) -> dict[str, Any]:
    """Return figures as a row stores them.

    >>> flattened({"ber": Measured(0.0, 0.0, 1e-6), "bits": 3})
    {'ber': 0.0, 'ber_low': 0.0, 'ber_high': 1e-06, 'bits': 3}
    """
    row: dict[str, Any] = {}
    for key, value in figures.items():
        row |= value._flat(key) if isinstance(value, Measured) else {key: value}
    return row
