"""run.json: what was run, on what and by whom; and whether a run may be taken up again."""

import platform
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from datetime import datetime
from importlib.metadata import version
from typing import Any

from ...dsp.errors import InputError
from ...dsp.quantities import with_prefix
from ...instruments.rig.rig import Rig
from ...instruments.rig.vouching import vouchers
from ...instruments.settings import SettingsFile
from ...sequences.core.point import Point, Row
from ..plain import plain
from .folder import digests
from .limits import matches, outcomes
from .plan import Plan


def now() -> str:
    return datetime.now().astimezone().isoformat(timespec="seconds")


def versions() -> dict[str, str]:
    """Return the versions of all that a figure depends on."""
    found = {name: version(name) for name in ("ampbench", "numpy", "scipy", "numba")}
    return found | {"python": platform.python_version(), "system": platform.system()}


def swept_keys(points: list[Point]) -> list[str]:
    """Return every key that tells points apart, in the order of the plan's loops."""
    return list(dict.fromkeys(key for point in points for key in point.keys))


def level_vouchers(rig: Rig, points: list[Point], rows: Sequence[Row] = ()) -> dict[str, str]:
    """Return what vouches for the levels at the points' carriers, and in the rows so far."""
    sensed = [row["sensor_dbm"] is not None for row in rows if "sensor_dbm" in row]
    found = vouchers(rig, [point.frequency_hz for point in points], sensed)
    return found.conditions(rig.chain) if found else {}


def new_record(
    plan: Plan,
    rig: Rig,
    points: list[Point],
    warnings: list[str],
    serial_number: str | None,
    operator: str | None,
) -> Row:
    """Return the record of a run that has not begun."""
    steps = [
        {
            "name": name,
            "sequence": step.kind,
            "swept": swept_keys([point for point in points if point.keys["step"] == name])[1:],
            "conditions": step.sequence.conditions(),
        }
        for name, step in plan.steps.items()
    ]
    carriers = sorted({at for p in points if (at := p.frequency_hz or rig.about.frequency_hz)})
    tuned = "; ".join(map(with_prefix, carriers))
    if len(carriers) > 4:
        tuned = f"{with_prefix(carriers[0])} to {with_prefix(carriers[-1])}"
    on_the_table = {"Carrier": tuned} if tuned else {}
    on_the_table |= rig.about.conditions | level_vouchers(rig, points) | rig.levels.conditions()
    return {
        "ampbench_version": version("ampbench"),
        "versions": versions(),
        "title": plan.title,
        "sequence": plan.kind,
        "serial_number": serial_number,
        "operator": operator or (plan.report and plan.report.operator),
        "created": now(),
        "resumed": [],
        "finished": None,
        "simulated": rig.about.simulated,
        "instruments": rig.identities(),
        "certificates": rig.about.certificates,
        "report": plan.report and plan.report.model_dump(),
        "decision_rule": plan.decision_rule,
        "verdict": "aborted",  # until the last row is in, which is true of a crash too
        "planned_points": len(points),
        "swept": swept_keys(points),
        "steps": steps,
        "conditions": plan.sequence.conditions() | {"Rig": on_the_table},
        "rules": [asdict(limit) for limit in plan.limits],
        "limits": outcomes(plan.limits, [], None),
        "summary": {},
        "budgets": [],
        "warnings": warnings,
        "timing": None,
    }


def check_same(old: Row, new: Row, plan: SettingsFile, rig: SettingsFile | None) -> None:
    """Refuse to add rows to a run of something else. Comments and layout may differ."""
    changes = []
    for kind, file in ("plan", plan), ("rig", rig):
        was = old.get(kind) or {"settings": {}, "sha256": {}}
        found = _changed(was["settings"], plain(file.table if file else {}))
        changes += [f"the {kind}'s {key}" for key in found]
        sums = digests(file) if file else {}
        changes += [
            f"the file {name}"
            for name, digest in was.get("sha256", {}).items()
            if sums.get(name, digest) != digest
        ]
    if new["serial_number"] not in (None, old.get("serial_number")):
        changes.append("the serial number")
    changes += ["the version of ampbench"] * (old["ampbench_version"] != new["ampbench_version"])
    if changes or old["planned_points"] != new["planned_points"]:
        changed = ", ".join(changes[:6]) or "its points"
        raise InputError(
            f"It cannot be resumed, because this has changed: {changed}. "
            "Put it back as it was (there are copies in inputs/), or name a new folder."
        )


def check_same_instruments(old: Row, new: Row) -> None:
    """Refuse to go on where another instrument now answers at an address."""
    for role, was in old.items():
        for key in "model", "serial":
            if was.get(key) and new.get(role, {}).get(key) != was[key]:
                raise InputError(
                    f"The run cannot be resumed: its {role.replace('_', ' ')} had the {key} "
                    f"{was[key]}, and this one has not. Put it back, or name a new folder."
                )


def _changed(old: Any, new: Any, place: str = "") -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old | new:
            yield from _changed(old.get(key), new.get(key), f"{place}.{key}" if place else key)
    elif old != new:
        yield place


def rows_in_place(rows: list[Row], points: list[Point]) -> int:
    """Return how many stored rows stand at their own points, before one that is another's."""
    keys = [{key: [value] for key, value in plain(point.keys).items()} for point in points]
    for index, row in enumerate(rows):
        # A sequence may put what it measured under a key, so a row that matches none may be right.
        if not matches(row, keys[index]) and any(matches(row, other) for other in keys):
            return index
    return len(rows)
