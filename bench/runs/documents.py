"""From run folders to what a report is made of."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, cast

from ...dsp.arrays import Traces
from ...dsp.errors import InputError
from ...reports.document import Document, Point
from ...sequences.core.point import Row
from .folder import RunFolder
from .limits import Limit, outcomes
from .record import now, versions

MAX_COMPARED = 8  # as many curves as a plot can tell apart
_MOST_HELD = 500  # points whose traces are all kept in memory


class _OnDisk(Mapping[str, Any]):
    """A point's traces, read when they are wanted."""

    def __init__(self, read: Callable[[int], Traces], index: int) -> None:
        self._read, self._index = read, index

    @cached_property
    def _names(self) -> list[str]:
        return list(self._read(self._index))

    def __getitem__(self, name: str) -> Any:
        return self._read(self._index)[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def run_document(folder: RunFolder) -> Document:
    """Return a run as a report takes it, from the folder alone."""
    record, rows = folder.record(), folder.rows()
    try:
        return _document(folder, record, rows)
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"{folder.path / 'run.json'} is damaged ({type(error).__name__}: {error}). Restore it."
        ) from error


def _document(folder: RunFolder, record: Row, rows: list[Row]) -> Document:
    points, read = [], lru_cache(maxsize=16)(folder.traces)
    for index, row in enumerate(rows):
        details = folder.details(index)
        traces = folder.traces(index) if len(rows) <= _MOST_HELD else _OnDisk(read, index)
        points.append(Point(details["label"], row, cast(Traces, traces), details["stages"], index))
    if record["verdict"] != "aborted" and len(rows) != record["planned_points"]:
        lost = (
            f"rows.jsonl has {len(rows)} of the {record['planned_points']} rows that were measured."
        )
        record |= {"verdict": "aborted", "summary": {}, "warnings": [*record["warnings"], lost]}
    if record["verdict"] == "aborted":  # a killed run never judged its rows
        record["limits"] = outcomes([Limit(**rule) for rule in record["rules"]], rows, None)
    whole = Document(
        title=record["title"],
        kind=record["sequence"],
        version=record["ampbench_version"],
        points=points,
        nominal=any(row.get("calibrated") is False for row in rows),
        unvouched=any(row.get("input_vouched") is False for row in rows),
        conditions={"Test": _test(record), **record["conditions"], "Instruments": _rack(record)},
        instruments=_instruments(record),
        decision_rule=record.get("decision_rule", "simple"),
        budgets=record.get("budgets", ()),
        signing=_signing(folder, record),
        **{key: record[key] for key in ("verdict", "simulated", "created")},
        **{key: record[key] for key in ("swept", "limits", "summary", "warnings")},
    )
    played = [point for point in points if not point.row.get("not_played")]
    steps = [
        replace(
            whole,
            title=step["name"],
            kind=step["sequence"],
            conditions=step["conditions"],
            swept=step["swept"],
            points=[point for point in played if point.row["step"] == step["name"]],
            limits=[limit for limit in whole.limits if limit["step"] == step["name"]],
            summary=whole.summary.get("steps", {}).get(step["name"], {}),
            nested=True,
        )
        for step in record["steps"]
    ]
    return replace(whole, parts=steps)


def _test(record: Row) -> dict[str, str]:
    sittings = record["resumed"]
    people = [record["operator"], *(sitting["operator"] for sitting in sittings)]
    shown = {
        "Customer": (record.get("report") or {}).get("customer"),
        "Serial number": record["serial_number"],
        "Operator": "; ".join(dict.fromkeys(filter(None, people))),
        "Resumed": "; ".join(f"at row {sitting['row']}" for sitting in sittings[:8]),
    }
    return {label: str(text) for label, text in shown.items() if text}


def _rack(record: Row) -> dict[str, str]:
    def named(one: Mapping[str, str]) -> str:
        maker, model = one.get("maker", ""), one.get("model") or one.get("driver", "")
        model = model if model.startswith(maker) else f"{maker} {model}"
        numbers = [f"{key} {one[key]}" for key in ("serial", "firmware") if one.get(key)]
        return ", ".join(filter(None, [model, *numbers, one.get("note")]))

    found = record["instruments"].items()
    return {role.replace("_", " ").capitalize(): named(one) for role, one in found}


def _instruments(record: Row) -> list[Row]:
    """Return each instrument's identity with its certificate, as of the day that the run ended."""
    certificates, tested = record.get("certificates", {}), (record["finished"] or record["created"])
    found = []
    for role in record["instruments"] | certificates:
        own = certificates.get(role, {}) | record["instruments"].get(role, {})
        found.append({"role": role, **own, "overdue": own.get("due", tested) < tested[:10]})
    return found


def _signing(folder: RunFolder, record: Row) -> Row:
    """Return [report], with the run's own copy of the logo, unless that has been deleted."""
    signing = dict(record.get("report") or {})
    if name := signing.pop("logo", None):
        copy = folder.path / "inputs" / Path(record["plan"]["files"][name]).name
        signing["logo"] = copy.read_bytes() if copy.is_file() else None
    return signing


def comparison(documents: Sequence[Document], paths: Sequence[Path]) -> Document:
    """Return several runs as one report, with the curves of like measurements laid together."""
    if len(documents) > MAX_COMPARED:
        raise InputError(f"{len(documents)} runs are too many to tell apart. Name {MAX_COMPARED}.")
    runs = dict(zip(_names(paths), documents, strict=True))
    alike: dict[tuple[str, str], dict[str, Document]] = {}
    for name, run in runs.items():
        for part in run.parts or [run]:
            alike.setdefault((part.title * part.nested, part.kind), {})[name] = part
    whole = Document(
        title=f"Comparison of {len(runs)} runs",
        kind="comparison",
        verdict=None,
        simulated=any(run.simulated for run in documents),
        created=now(),
        version=versions()["ampbench"],
        nominal=any(run.nominal for run in documents),
        unvouched=any(run.unvouched for run in documents),
    )
    parts = [replace(run, title=name, summary={"title": run.title}) for name, run in runs.items()]
    parts += [_merged(whole, title, kind, found) for (title, kind), found in alike.items()]
    return replace(whole, parts=parts)


def _merged(whole: Document, title: str, kind: str, runs: Mapping[str, Document]) -> Document:
    def groups() -> Iterator[Mapping[str, Any]]:
        for name, run in runs.items():
            yield from ({"run": name, **each} for each in run.summary.get("groups", [run.summary]))

    points = [
        replace(point, row={"run": name, **point.row})
        for name, run in runs.items()
        for point in run.points
    ]
    return replace(
        whole,
        title=title,
        kind=kind,
        points=points,
        swept=list(dict.fromkeys(["run", *(key for run in runs.values() for key in run.swept)])),
        limits=[limit for run in runs.values() for limit in run.limits],
        summary={"groups": list(groups())},
        nested=True,
    )


def _names(paths: Sequence[Path]) -> list[str]:
    """Return the shortest ends of the paths that tell them apart."""
    parts = [Path(os.path.realpath(path)).parts for path in paths]
    if len(set(parts)) < len(parts):
        raise InputError("One run is named twice. Name each once.")
    depth = next(n for n in range(1, 9999) if len({each[-n:] for each in parts}) == len(parts))
    return ["/".join(each[-depth:]) for each in parts]
