"""Reading run folders as the tests of units, with no more of each than a lot needs."""

import hashlib
import json
import math
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from ...dsp.errors import InputError
from ...dsp.quantities import TARGET
from ...sequences.core.grid import CONDITION_KEYS
from ...sequences.core.point import Row
from ..runs.folder import RunFolder
from ..runs.limits import Limit, describe, summary_rows

_MOST_CONDITIONS = 24  # of one limit; past that, only carrier, temperature and supply part them
_ALWAYS_APART = ("frequency_hz", *CONDITION_KEYS)
_STOPPED = {
    "instrument": "an instrument failed",
    "interrupt": "it was interrupted",
    "error": "an error ended it",
}
# A record with no "stopped_by" tells the cause only in the words of its last warning.
_WORDS_OF = {
    "amplifier": r"The drive was stopped at \S+ dBm, because (the gain|the output|no signal)"
    r"|The output is \S+ dBm with RF off|Output \d+ of the supply (tripped|gives)"
    r"|.* tripped on over-current at",
    "interrupt": "It was interrupted",
}
GUARD_STOP = "Stopped by the guard"


@dataclass(frozen=True)
class Parameter:
    """One limit, at one step and condition."""

    figure: str
    step: str | None
    condition: str
    min: float | None
    max: float | None


@dataclass(frozen=True, eq=False)
class UnitTest:
    """One run. `plan` is a digest, and `values` has only the figures that could be judged.

    A run that the guard stopped has none, since the worst of half a sweep is another figure.
    """

    folder: Path
    serial_number: str | None
    created: datetime
    written_ns: int
    plan: str
    title: str
    verdict: str
    simulated: bool
    nominal: bool
    values: dict[Parameter, float]
    misses: dict[Parameter, str]
    stopped_by_guard: bool


def run_folders(paths: Iterable[Path]) -> list[Path]:
    """Return each run folder that is named or lies under a named one, once."""
    found: dict[Path, Path] = {}
    for path in paths:
        if not path.exists():
            raise InputError(f"{path}: there is no such folder. Check the name.")
        if path.name in ("run.json", "rows.jsonl"):
            path = path.parent
        for folder in _under(path):  # a plain file, as a shell's * may give, holds none
            found.setdefault(folder.resolve(), folder)
    if not found:
        raise InputError("There is no run folder among these. Name those of `ampbench run --out`.")
    return list(found.values())


def _under(path: Path) -> Iterator[Path]:
    seen = set()
    for folder, inner, files in os.walk(path, followlinks=True):
        if (real := Path(folder).resolve()) in seen:  # links may go round in a circle
            inner.clear()
            continue
        seen.add(real)
        inner.sort()
        if "run.json" in files or "rows.jsonl" in files:
            inner.clear()
            yield Path(folder)


def read_test(path: Path) -> UnitTest:
    """Return a run as a unit's test. One that says nothing of its unit is refused, by its cause."""
    folder = RunFolder(path)
    record, rows = folder.record(), folder.rows()
    try:
        return _test(path, record, rows)
    except InputError:
        raise
    except (KeyError, TypeError, AttributeError, ValueError, OSError) as error:
        raise InputError(f"it is damaged ({type(error).__name__}: {error})") from error


def _test(path: Path, record: Row, rows: list[Row]) -> UnitTest:
    by_guard = record["verdict"] == "aborted" and _stopped_by(record) == "amplifier"
    if record["verdict"] == "aborted" and not by_guard:
        raise InputError(_STOPPED.get(_stopped_by(record), "it did not finish"))
    if record["verdict"] not in ("pass", "fail", "inconclusive", "aborted"):
        raise InputError(f"it is damaged (its verdict is {record['verdict']!r:.20})")
    if not by_guard and len(rows) != record["planned_points"]:
        raise InputError(f"it has {len(rows)} of its {record['planned_points']} rows")
    values, misses = dict[Parameter, float](), dict[Parameter, str]()
    groups = summary_rows(record["summary"], rows) if record["summary"] else []
    for limit in (Limit(**rule) for rule in record["rules"]):
        # Skipped rows are parted too, so that where a sweep ends does not change its parameters.
        planned = [row for row in (groups if limit.summary else rows) if limit.is_for(row)]
        unreached = not by_guard and all(row.get("skipped") for row in planned)
        for parameter, parted in _parted(limit, planned, record["swept"]).items():
            own = [row for row in parted if not row.get("skipped")]
            verdicts = {"fail"} if unreached else {limit.judge(row)[0] for row in own}
            if missed := [each for each in ("fail", "inconclusive") if each in verdicts]:
                misses[parameter] = missed[0]
            if sound := [row[limit.key] for row in own if limit.is_sound(row)]:
                values[parameter] = float(min(sound, key=lambda v: limit.margin(v) or 0))
    return UnitTest(
        path,
        str(record["serial_number"]).strip() if record["serial_number"] is not None else None,
        datetime.fromisoformat(record["created"]).astimezone(),
        (path / "rows.jsonl").stat().st_mtime_ns,
        _digest(record),
        str(record["title"]),
        "fail" if by_guard else record["verdict"],
        bool(record["simulated"]),
        any(row.get("calibrated") is False for row in rows),
        {} if by_guard else values,
        misses,
        by_guard,
    )


def _stopped_by(record: Row) -> str:
    if "stopped_by" in record:
        return str(record["stopped_by"])
    last = "".join(record["warnings"][-1:])
    for cause, words in _WORDS_OF.items():
        if re.match(rf"The run stopped at row \d+\. ({words})", last):
            return cause
    return ""


def _parted(limit: Limit, rows: list[Row], swept: list[str]) -> dict[Parameter, list[Row]]:
    """Return the rows of each of a limit's parameters."""
    for keys in [key for key in swept if key not in ("step", "repeat")], _ALWAYS_APART:
        found: dict[Parameter, list[Row]] = {}
        for row in rows:
            planned = {key: _planned(row, key, limit) for key in keys if key in swept}
            stated = {key: value for key, value in planned.items() if value is not None}
            condition = describe(dict(limit.where) | stated)
            parameter = Parameter(limit.key, limit.step, condition, limit.min, limit.max)
            found.setdefault(parameter, []).append(row)
        if len(found) <= _MOST_CONDITIONS:
            break
    return found


def _planned(row: Row, key: str, limit: Limit) -> object:
    """Return a setting as it was planned. A measured level differs from unit to unit."""
    if TARGET + key in row:
        return row[TARGET + key]
    measured = key in ("ibo_db", "obo_db", "input_dbm", "output_dbm") and not limit.summary
    value = None if measured and not row.get("skipped") else row.get(key)
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _digest(record: Row) -> str:
    """Return what tells a plan from another: its settings and files, but not how it is headed."""
    plan = record["plan"] or {}
    headings = ("title", "report") if record.get("report") else ("title",)
    settings = {key: value for key, value in plan["settings"].items() if key not in headings}
    logo = (record.get("report") or {}).get("logo")
    files = sorted(digest for name, digest in plan.get("sha256", {}).items() if name != logo)
    text = json.dumps([settings, files], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()
