"""Limits, and the verdicts that follow from them."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from ...dsp.errors import InputError, suggest
from ...dsp.quantities import TARGET, Measured, is_annotation, quantity
from ...instruments.settings import Settings, as_list, error_context, lower_keys, to_number
from ...sequences.core.grid import CONDITION_KEYS
from ...sequences.core.point import Row
from .bounds import check_bounds
from .trust import doubt

_PARTING_KEYS = {"frequency_hz", *CONDITION_KEYS}
_RANK = ("pass", "inconclusive", "fail")


class LimitSettings(Settings):
    # Checked in `Limit.of`, where the figure and so the unit is known.
    min: Any = None
    max: Any = None
    where: Annotated[dict[str, Any], BeforeValidator(lower_keys)] = Field(default={})


def _bounds(value: object) -> object:
    if isinstance(value, str | int | float):
        raise InputError(
            f"{value!r:.40} says no side. Write {{ max = {value!r:.40} }} or "
            f"{{ min = {value!r:.40} }}."
        )
    return as_list(value)


LimitTable = Annotated[
    dict[str, Annotated[list[LimitSettings], BeforeValidator(_bounds)]], BeforeValidator(lower_keys)
]


def worst(verdicts: Iterable[str]) -> str:
    """Return "fail" over "inconclusive" over "pass"."""
    return max(verdicts, key=_RANK.index, default="pass")


def describe(keys: Mapping[str, Any]) -> str:
    """Return keys and values as a plan would give them.

    >>> describe({"ibo_db": [12.0, 9.5], "predistortion": "static"})
    'ibo_db = 12 or 9.5, predistortion = static'
    """

    def text(value: Any) -> str:
        if isinstance(value, list):
            return " or ".join(map(text, value))
        return f"{value:.10g}" if isinstance(value, float) else str(value)

    return ", ".join(f"{key} = {text(value)}" for key, value in keys.items())


def _same(key: str, wanted: Any, found: Any) -> bool:
    if isinstance(found, str | bool) or isinstance(wanted, bool):
        return str(wanted).strip().casefold() == str(found).strip().casefold()
    try:
        number = Fraction(wanted) if "/" in str(wanted) else to_number(wanted, key)
        return math.isclose(number, found, rel_tol=1e-12, abs_tol=1e-12)
    except (ValueError, TypeError, ArithmeticError):
        return False


def matches(row: Row, where: Mapping[str, Iterable[Any]]) -> bool:
    """Say whether a row has one of the values for each key. A level counts as it was planned."""
    return all(
        any(_same(key, value, row.get(TARGET + key, row.get(key))) for value in values)
        for key, values in where.items()
    )


@dataclass(frozen=True)
class Limit:
    """Bounds on one figure, in the rows that have the values of `where`.

    A `summary` limit is on a figure over many rows, such as P1dB. `step` is a datasheet's. A
    figure that a search has `aimed` at its bound is judged by its value, not by its interval. A
    `guarded` limit has a guard band (ILAC-G8): to pass, a figure that follows from levels must
    lie inside it by its expanded uncertainty.
    """

    key: str
    min: float | None
    max: float | None
    where: Mapping[str, list[Any]]
    summary: bool = False
    step: str | None = None
    aimed: bool = False
    guarded: bool = False

    @classmethod
    def of(cls, key: str, given: LimitSettings, figures: Collection[str]) -> "Limit":
        """Return a plan's limit, checked."""
        with error_context(f"limits.{key:.60}"):
            if key not in figures:
                longer = next((name for name in figures if name.startswith(f"{key}_")), key)
                hint = suggest(longer, figures) or f" Choose from: {', '.join(figures)}."
                raise InputError(f"This sequence has no such figure.{hint}")
            low, high = (None if v is None else to_number(v, key) for v in (given.min, given.max))
            if low is None and high is None:
                raise InputError("It has no bound. Give min, max or both.")
            if low is not None and high is not None and low > high:
                raise InputError(f"min is {low:g} and max only {high:g}. Swap them.")
            check_bounds(quantity(key), low, high)
            where: dict[str, Any] = {name: as_list(value) for name, value in given.where.items()}
            for name, values in where.items():
                if not values or not all(isinstance(v, str | int | float) for v in values):
                    raise InputError(f"where.{name:.60} needs a value, or a list of values.")
        return cls(key, low, high, where)

    def covers(self, row: Row) -> bool:
        """Say whether the limit applies to a row."""
        return not row.get("skipped") and self.is_for(row)

    def is_for(self, row: Row) -> bool:
        """Say whether a row has the limit's step and settings, even if it was skipped."""
        return (self.step is None or row.get("step") == self.step) and matches(row, self.where)

    def margin(self, value: Any) -> float | None:
        """Return how far inside the bounds a value lies, or None if it is no finite number."""
        if not isinstance(value, int | float) or not math.isfinite(value):
            return None
        if self.min is None and (self.max or 0) > 0 and quantity(self.key).better == "nearer zero":
            value = abs(value)  # either sign is as bad
        above = math.inf if self.min is None else value - self.min
        return min(above, math.inf if self.max is None else self.max - value)

    def judge(self, row: Row) -> tuple[str, str]:
        """Return one row's verdict, and the reason if it is not a pass."""
        measured = Measured.of(row, self.key)
        margin = self.margin(measured.value)
        if row.get("locked") is False:
            return "fail" if margin is not None and margin < 0 else "inconclusive", "no lock"
        if measured.doubt:
            return "inconclusive", str(measured.doubt)
        if margin is None:
            return "inconclusive", "the figure is missing"
        if reason := doubt(row, self.key, at_most=self.max if self.min is None else None):
            return "inconclusive", reason
        if margin >= 0 and row.get("levelled") is False:
            return "inconclusive", "the planned output was not reached"
        if self._spanned(measured) and not self.aimed:
            more = ", so send more symbols" if quantity(self.key).is_error_ratio else ""
            return "inconclusive", "the 95 % interval crosses the limit" + more
        if margin < 0:
            under = self.min is not None and measured.value < self.min
            return "fail", "below the minimum" if under else "above the maximum"
        if self.has_guard_band:
            verdict, reason = self._with_guard_band(margin, measured.uncertainty)
            if verdict == "fail" and doubt(row, self.key):  # only a bound, so not the unit's fault
                return "inconclusive", "the bench's own floor is too near the limit"
            return verdict, reason
        return "pass", ""

    @property
    def has_guard_band(self) -> bool:
        return self.guarded and not self.aimed and quantity(self.key).budget is not None

    def _with_guard_band(self, margin: float, uncertainty: float | None) -> tuple[str, str]:
        if uncertainty is None:
            return "inconclusive", "the guard band needs an uncertainty, and terms are missing"
        if margin >= uncertainty:
            return "pass", ""
        if self.min is not None and self.max is not None and self.max - self.min < 2 * uncertainty:
            return "fail", "the guard bands overlap, so nothing can pass"
        return "fail", "inside the limit by less than its uncertainty"

    def is_sound(self, row: Row) -> bool:
        """Say whether a row's figure is a measurement of the unit, whatever its verdict."""
        measured = Measured.of(row, self.key)
        if self.margin(measured.value) is None or measured.doubt or row.get("locked") is False:
            return False
        return row.get("levelled") is not False and not doubt(row, self.key)

    def _spanned(self, measured: Measured) -> bool:
        """Say whether an interval holds values on both sides of a bound."""
        ends: list[Any] = [
            end for end in (measured.low, measured.high) if self.margin(end) is not None
        ]
        low, high = min([measured.value, *ends]), max([measured.value, *ends])
        over = self.max is not None and low <= self.max < high
        return over or (self.min is not None and low < self.min <= high)

    def outcome(self, rows: Sequence[Row], *, finished: bool = True) -> Row:
        """Return the verdict over all the rows, with the figure and margin of the worst one."""
        stated = {"key": self.key, "where": describe(self.where), "min": self.min, "max": self.max}
        stated |= {"step": self.step} if self.step else {}
        found: list[Row] = [
            {
                "measured": row.get(self.key),
                "margin": self.margin(row.get(self.key)),
                **dict(zip(("verdict", "reason"), self.judge(row), strict=True)),
                "row": None if self.summary else index,
                "frequency_hz": row.get("frequency_hz"),
                "floor": Measured.of(row, self.key).floor,
                "uncertainty": Measured.of(row, self.key).uncertainty,
            }
            for index, row in enumerate(rows)
            if self.covers(row)
        ]
        nothing: Row = {"measured": None, "margin": None, "verdict": "fail", "row": None}
        result = max(
            found,
            key=lambda f: (_RANK.index(f["verdict"]), -(f["margin"] or 0)),
            default=nothing | {"reason": "it matches no row"},
        )
        if not finished and (not found or result["verdict"] == "pass"):
            result |= {"verdict": "inconclusive", "reason": "the run did not finish"}
        return stated | result | {"rows": len(found), "guard_band": self.has_guard_band}


def outcomes(limits: Iterable[Limit], rows: Sequence[Row], summary: Row | None) -> list[Row]:
    """Judge each limit. There is no `summary` until the run has finished."""
    groups = summary_rows(summary, rows) if summary else []
    return [
        limit.outcome(groups if limit.summary else rows, finished=summary is not None)
        for limit in limits
    ]


def summary_rows(summary: Row, rows: Sequence[Row]) -> list[Row]:
    """Return each group of a summary, with the faults of the rows that it rests on."""
    found = []
    for step, part in summary.get("steps", {None: summary}).items():
        for group in part.get("groups", [part]):
            keys = {"step": step} | {key: group[key] for key in group.keys() & _PARTING_KEYS}
            own = [row for row in rows if all(row.get(key) == keys[key] for key in keys)]
            calibrated = not any(row.get("calibrated") is False for row in own)
            clipped = any(row.get("clipped") for row in own)
            marks = {"calibrated": calibrated, "clipped": clipped, "sweep": "groups" in part}
            found.append({"step": step} | marks | group)
    return found


def spoilt_figures(summary: Row, rows: Sequence[Row], figures: Collection[str]) -> list[str]:
    """Return the summary's figures that are missing through a fault, such as a clipped capture.

    A sweep that only stops short of a figure, as of saturation, has no fault.
    """
    spoilt = (
        key
        for group in summary_rows(summary, rows)
        for key in figures
        if key in group and not is_annotation(key) and group[key] is None
        if group["clipped"] or (Measured.of(group, key).doubt and not group["sweep"])
    )
    return list(dict.fromkeys(spoilt))


def row_verdict(limits: Iterable[Limit], row: Row) -> str | None:
    """Return a row's worst verdict, or None if no limit applies to it."""
    verdicts = [limit.judge(row)[0] for limit in limits if not limit.summary and limit.covers(row)]
    return worst(verdicts) if verdicts else None


def run_verdict(outcomes: Iterable[Row], rows: Sequence[Row]) -> str:
    """Return the verdict of a finished run. With no lock at all, or a level missed, none passes."""
    steps: dict[str | None, list[Row]] = {}
    for row in rows:
        steps.setdefault(row.get("step"), []).extend([] if row.get("skipped") else [row])
    doubtful = any(all(map(_is_empty, step)) for step in steps.values()) or any(
        row.get("levelled") is False for row in rows
    )
    return worst([*(o["verdict"] for o in outcomes), "inconclusive" if doubtful else "pass"])


def _is_empty(row: Row) -> bool:
    return row.get("locked") is False or bool(Measured.of(row, "output_dbm").doubt)
