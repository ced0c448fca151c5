"""Running a plan on a rig. Nothing here knows which sequence or which instruments it has."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from ..dsp.errors import InputError
from ..instruments.formats.files import PathLike
from ..instruments.rig import Rig
from ..instruments.rig_file import DEFAULT_RIG, load_rig
from ..sequences.sequence import Point, Row
from .folder import RunFolder
from .limits import describe, row_verdict, run_verdict
from .plain import plain
from .plan import Plan, load_plan

if TYPE_CHECKING:
    import pandas as pd


def swept_keys(points: list[Point]) -> list[str]:
    """Return every key that tells points apart, in the order of the plan's loops."""
    return list(dict.fromkeys(key for point in points for key in point.keys))


class Run:
    """One run. Making it checks the whole plan and claims the folder; nothing is turned on."""

    def __init__(self, plan: Plan, rig: Rig, out: PathLike | None) -> None:
        self.plan, self.rig, self.points = plan, rig, plan.points(rig)
        self.rows: list[Row] = []
        self.stopped: str | None = None  # why the run ended early
        self._noted: dict[str, list[int]] = {}  # each warning of a point, and its rows
        levels = rig.levels
        stated = {
            "Small-signal gain": f"{levels.gain_db:.4g} dB",
            "Saturation": f"{levels.saturated_input_dbm:+.2f} dBm in, "
            f"{levels.saturated_dbm:+.2f} dBm out, for one unmodulated carrier",
        }
        self.record: Row = {
            "ampbench_version": version("ampbench"),
            "title": plan.title,
            "sequence": plan.kind,
            "created": datetime.now().astimezone().isoformat(timespec="seconds"),
            "simulated": rig.about.simulated,
            "verdict": "aborted",  # until the last row is in, which is true of a crash too
            "planned_points": len(self.points),
            "swept": swept_keys(self.points),
            "conditions": plan.sequence.conditions() | {"Rig": rig.about.conditions | stated},
            "limits": [limit.outcome([], finished=False) for limit in plan.limits],
            "summary": {},
            "warnings": plan.warnings(self.points),
        }
        self.folder = None if out is None else RunFolder.create(out)
        if self.folder:
            for kind, file in ("plan", plan.file), ("rig", rig.about.file):
                self.record[kind] = file and self.folder.keep_inputs(kind, file)
            self.folder.write_record(self.record)

    def measure(self, on_point: Callable[[Point], object] = lambda point: None) -> None:
        """Measure every point. Whatever stops it, RF goes off first and the rows are kept."""
        try:
            with self.rig:
                for point in self.points:
                    on_point(point)
                    self._measure(point)
        except BaseException as error:
            cause = str(error) if isinstance(error, Exception) else "It was interrupted."
            self.stopped = f"The run stopped at row {len(self.rows)}. {cause}"
            with suppress(InputError):  # a full disk must not hide why the run stopped
                self._finish()
            raise
        self._finish()

    def report(self) -> None:
        """Write the report from the folder. A failure is only a warning: nothing is lost."""
        if self.folder is None or not self.rows:
            return
        try:
            from ..reports import write_report

            write_report(self.folder.document(), self.folder.path)
        except Exception as error:
            self.record["warnings"].append(
                f"The report could not be written ({type(error).__name__}: {error}). The "
                f"measurements are safe in {self.folder.path}."
            )
            with suppress(InputError):
                self.folder.write_record(self.record)

    def _measure(self, point: Point) -> None:
        sequence, index = self.plan.sequence, len(self.rows)
        result = sequence.analyse(point, sequence.acquire(point, self.rig))
        row = plain(point.keys | result.row | {"simulated": self.rig.about.simulated})
        row["verdict"] = row_verdict(self.plan.limits, row)
        if self.folder:
            stored = replace(result, row=row)
            self.folder.add(index, describe(point.keys), stored, captures=self.plan.store_captures)
        self.rows.append(row)
        for warning in result.warnings:
            self._noted.setdefault(warning, []).append(index)

    def _finish(self) -> None:
        record, rows, stopped = self.record, self.rows, self.stopped
        record["limits"] = [limit.outcome(rows, finished=not stopped) for limit in self.plan.limits]
        for warning, indices in self._noted.items():
            listed = ", ".join(map(str, indices[:8])) + (" and more" if indices[8:] else "")
            record["warnings"].append(f"Row{'s' * (len(indices) > 1)} {listed}: {warning}")
        if stopped:
            record["warnings"].append(stopped)
        else:
            record["summary"] = plain(self.plan.sequence.summarise(rows))
            record["verdict"] = run_verdict(record["limits"], rows)
        if self.folder:
            self.folder.write_record(record)
            self.folder.write_table(rows)


def run(
    plan: PathLike | Mapping[str, Any],
    *,
    rig: PathLike | Mapping[str, Any] | Rig = DEFAULT_RIG,
    out: PathLike | None = None,
) -> "pd.DataFrame":
    """Run a plan, and return its rows.

    `plan` and `rig` are each a TOML file, a built-in name or a dict of the same keys. With `out`,
    the run folder and its report are written there. The table's `attrs` hold the "verdict", the
    "limits", the "summary" and the "warnings".
    """
    import pandas as pd

    job = Run(load_plan(plan), rig if isinstance(rig, Rig) else load_rig(rig), out)
    job.measure()
    job.report()
    for warning in job.record["warnings"]:
        warnings.warn(warning, stacklevel=2)
    table = pd.DataFrame(job.rows)
    table = table.astype({key: float for key in job.plan.sequence.figures if _empty(table, key)})
    table.attrs = {key: job.record[key] for key in ("verdict", "limits", "summary", "warnings")}
    return table


def _empty(table: "pd.DataFrame", key: str) -> bool:
    return key in table and bool(table[key].isna().all())
