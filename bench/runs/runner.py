"""Running a plan on a rig. Nothing here knows which sequence or which instruments it has."""

import os
import threading
import warnings
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...dsp.channel import Amplifier
from ...dsp.errors import InputError
from ...dsp.twin import Model
from ...instruments.formats.files import PathLike
from ...instruments.rig.load import DEFAULT_RIG, load_rig
from ...instruments.rig.rig import Rig
from ...instruments.rig.traceability import of_other_instruments
from ...instruments.roles import InstrumentError
from ...instruments.safety.guard import AmplifierError
from ...instruments.settings import error_context
from ...instruments.stopwatch import Stopwatch, doing
from ...sequences.core.point import Result, Row
from ..plain import plain
from . import schedule
from .folder import RunFolder
from .limits import describe, outcomes, row_verdict, run_verdict, spoilt_figures, worst
from .plan import Plan, load_plan
from .record import (
    check_same,
    check_same_instruments,
    level_vouchers,
    new_record,
    now,
    rows_in_place,
)
from .stored import results_table
from .timing import timing
from .uncertain import add_budgets, with_uncertainties
from .workers import check_workers, executor, one_thread

if TYPE_CHECKING:
    import pandas as pd


class Run:
    """One run. Making it checks the whole plan and claims the folder; nothing is turned on."""

    def __init__(
        self,
        plan: Plan,
        rig: Rig,
        out: PathLike | None,
        *,
        resume: bool = False,
        workers: int = 1,
        scheduler: str | None = None,
        serial_number: str | None = None,
        operator: str | None = None,
    ) -> None:
        check_workers(workers, scheduler)
        if resume and out is None:
            raise InputError("There is no folder to resume. Give the run's own as out.")
        self.plan, self.rig, (self.points, warnings) = plan, rig, plan.checked(rig)
        self.rows: list[Row] = []
        self.stopped: str | None = None  # why the run ended early
        self.record = new_record(plan, rig, self.points, warnings, serial_number, operator)
        self.folder: RunFolder | None = None
        # Of this sitting, and so no part of the record.
        self.notes: list[str] = []
        self._pool = None if workers == 1 and scheduler is None else (workers, scheduler)
        serial = _why_serial(plan, rig) if self._pool else None
        self._portable = serial is None
        if serial:
            self.notes.append(f"{serial} is serial: its points are measured one at a time, here.")
        self._noted: dict[str, list[int]] = {}  # each warning of a point, and its rows
        self._storing, self._ended = threading.Lock(), False
        self._timed_before = False  # a finished run that is resumed keeps its times
        self._watch, self._on_workers = Stopwatch(), schedule.Seconds()
        self._held, self._connected = ExitStack(), False
        self._new_folder = out is not None and not os.path.lexists(out)
        if out is not None:
            rig.power.check_attended(rig.ask)  # first, so that a refusal leaves the folder free
            with ExitStack() as held:
                self._claim(RunFolder(Path(out)), resume, held)
                self._held = held.pop_all()

    def _claim(self, folder: RunFolder, resume: bool, held: ExitStack) -> None:
        self.folder = folder if resume and folder.begun else RunFolder.create(folder.path)
        held.callback(folder.lock().release)
        if resume and ((folder.path / "run.json").exists() or folder.rows()):
            self._take_up(folder)
        else:
            for kind, file in ("plan", self.plan.file), ("rig", self.rig.about.file):
                self.record[kind] = file and folder.keep_inputs(kind, file)
        folder.write_record(self.record)

    def _take_up(self, folder: RunFolder) -> None:
        old, new, self.rows = folder.record(), self.record, folder.rows()
        with error_context(folder.path):
            check_same(old, new, self.plan.file, self.rig.about.file)
            if len(self.rows) > len(self.points):
                raise InputError("It has more rows than its plan has points. Name a new folder.")
        if (count := rows_in_place(self.rows, self.points)) < len(self.rows):
            new["warnings"].append(
                f"Row {count} was not that of its point, so rows.jsonl had been edited. The run "
                f"goes on from there, and the old rows are in {folder.set_rows_aside().name}."
            )
            self.rows = self.rows[:count]
        folder.cut_to(len(self.rows))
        sitting = [{"at": now(), "row": len(self.rows), "operator": new["operator"]}]
        kept = ("created", "serial_number", "operator", "instruments", "plan", "rig")
        new |= {key: old.get(key) for key in kept}
        new["finished"] = old.get("finished") if len(self.rows) == len(self.points) else None
        new["resumed"] = old.get("resumed", []) + sitting * (len(self.rows) < len(self.points))
        if new["finished"] and old.get("timing"):
            new["timing"], self._timed_before = old["timing"], True
        for index in range(len(self.rows)):
            self._note(index, folder.details(index)["warnings"])

    def measure(self, on_event: schedule.OnEvent = lambda event: None) -> None:
        """Measure every point. Whatever stops it, RF goes off first and the rows are kept."""
        with self._held:
            try:
                with self._watch.running():
                    if len(self.rows) < len(self.points):
                        with one_thread(), self._workers() as pool:
                            self._measure(pool, on_event)
                    with doing("analysis"):
                        self._summarise()
            except BaseException as error:
                cause = str(error) if isinstance(error, Exception) else "It was interrupted."
                self.record["stopped_by"] = _stopped_by(error)
                self.stopped = f"The run stopped at row {len(self.rows)}. {cause}"
                if isinstance(error, AmplifierError) and not self._connected:
                    with suppress(InputError):  # it failed as it was switched on: that is a result
                        self._opened()
                if (
                    self.folder
                    and self.rig.about.hardware
                    and not (self._connected or self.rows or self.record["resumed"])
                ):
                    self._held.close()
                    self.folder.give_up(
                        made_here=self._new_folder
                    )  # so that the command can be given again
                    self.folder = None
                with suppress(InputError):  # a full disk must not hide why the run stopped
                    self._finish()
                raise
            self._finish()

    def report(self) -> None:
        """Write the report from the folder. A failure is only a warning: nothing is lost.

        A plan with [report] gets the short form too.
        """
        if self.folder is None or not (self.rows or self.record.get("stopped_by") == "amplifier"):
            return
        try:
            with self._watch.running(), doing("report"):
                from ...reports import write_report
                from .documents import run_document

                write_report(document := run_document(self.folder), self.folder.path)
                if self.plan.report is not None:
                    write_report(document, self.folder.path, short=True)
        except Exception as error:
            self.notes.append(
                f"The report could not be written ({type(error).__name__}: {error}). The "
                f"measurements are safe in {self.folder.path}; `ampbench report` tries again."
            )
        stored = self.record["timing"]
        self._note_timing()
        with suppress(InputError), ExitStack() as held:
            held.callback(self.folder.lock().release)
            if self.folder.record().get("timing") == stored:  # or another sitting has been here
                self.folder.write_record(self.record)

    def _note_timing(self) -> None:
        if not self._timed_before:
            self.record["timing"] = timing(self._watch, self._on_workers, self.rig.identities())

    @contextmanager
    def _workers(self) -> Iterator[Executor | None]:
        owners = {self.plan.sequence.owner(point) for point in self.points}
        if self._pool is None or not (self._portable or any(each.spreads for each in owners)):
            yield None
            return
        with executor(*self._pool) as pool:
            for owner in owners:
                owner.executor = pool if owner.spreads else None
            yield pool

    def _measure(self, pool: Executor | None, on_event: schedule.OnEvent) -> None:
        plan, rig, first = self.plan, self.rig, len(self.rows)
        if pool and self._portable and rig.about.file and not plan.sequence.spreads:
            file, seconds = rig.about.file, self._on_workers
            schedule.shared(plan, file, self.points, first, pool, on_event, self._keep, seconds)
            return
        schedule.in_turn(
            plan.sequence, self.points[first:], rig, self._keep, on_event, self._opened
        )

    def _opened(self) -> None:
        self._connected = True
        if self.rows:
            check_same_instruments(self.record["instruments"] or {}, self.rig.identities())
        self.record["instruments"] = self.rig.identities()
        stated = self.rig.about.certificates
        wrong = of_other_instruments(stated, self.record["instruments"])
        self.record["certificates"] = {role: stated[role] for role in stated if role not in wrong}
        self.record["warnings"] += wrong.values()
        if self.folder and self.rig.about.hardware:
            self.folder.write_record(self.record)

    def _keep(self, result: Result) -> None:
        with self._storing:
            if self._ended:  # an analysis that outlived its run
                return
            index = len(self.rows)
            keys = self.points[index].keys
            row = plain(keys | result.row | {"simulated": self.rig.about.simulated})
            row = with_uncertainties(self.rig, row)
            row["verdict"] = row_verdict(self.plan.limits, row)
            if self.folder:
                stored = replace(result, row=row)
                self.folder.add(index, describe(keys), stored, captures=self.plan.store_captures)
            self.rows.append(row)
            self._note(index, result.warnings)

    def _note(self, index: int, texts: list[str]) -> None:
        for warning in texts:
            self._noted.setdefault(warning, []).append(index)

    def _summarise(self) -> None:
        record, rows = self.record, self.rows
        record["summary"] = plain(self.plan.sequence.summarise(rows))
        add_budgets(self.rig, record, rows, self.plan.limits)
        record["limits"] = outcomes(self.plan.limits, rows, record["summary"])
        record["verdict"] = run_verdict(record["limits"], rows)
        plans = self.plan, *self.plan.steps.values()
        figures = [key for plan in plans for key in plan.sequence.summary_figures]
        if spoilt := spoilt_figures(record["summary"], rows, figures):
            record["verdict"] = worst([record["verdict"], "inconclusive"])
            record["warnings"].append(
                f"The run is inconclusive: it has no {', '.join(spoilt)}, because a row that this "
                "rests on is clipped or has no result. See that row's warning."
            )
        record["finished"] = record["finished"] or now()

    def _finish(self) -> None:
        with self._storing:
            self._ended = True
        self._note_timing()
        record, rows = self.record, self.rows
        record["conditions"]["Rig"] |= level_vouchers(self.rig, self.points, rows)
        for warning, indices in self._noted.items():
            listed = ", ".join(map(str, indices[:8])) + (" and more" if indices[8:] else "")
            record["warnings"].append(f"Row{'s' * (len(indices) > 1)} {listed}: {warning}")
        if self.stopped:
            record |= {"verdict": "aborted", "limits": outcomes(self.plan.limits, rows, None)}
            record["warnings"].append(self.stopped)
        if self.folder:
            self.folder.write_record(record)
            self.folder.write_table(rows)
            self.folder.write_verdicts(record)


@contextmanager
def resuming(out: PathLike | None, resume: bool) -> Iterator[None]:
    """Add to a refusal to resume that the run which was stopped may have left RF on."""
    try:
        yield
    except InputError as error:
        simulator = False
        with suppress(InputError):
            simulator = out is not None and not RunFolder(Path(out)).record().get("instruments")
        if resume and out is not None and RunFolder(Path(out)).begun and not simulator:
            error.add_note(
                "Nothing was touched, so RF MAY STILL BE ON if that run was killed. Make the rig "
                "safe with `ampbench off RIG`."
            )
        raise


def _stopped_by(error: BaseException) -> str:
    """Say whose fault ended a run, so that a lot counts only the unit's own."""
    if isinstance(error, AmplifierError):
        return "amplifier"
    if isinstance(error, InstrumentError):
        return "instrument"
    return "error" if isinstance(error, Exception) else "interrupt"


def _why_serial(plan: Plan, rig: Rig) -> str | None:
    if rig.about.hardware:
        return "A hardware rig"
    if rig.about.file is None or rig.interlocks:
        return "A rig built in Python"
    return None if schedule.can_travel(plan.file, rig.about.file) else "A run with local objects"


def run(
    plan: PathLike | Mapping[str, Any],
    *,
    rig: PathLike | Mapping[str, Any] | Rig | Model | Amplifier = DEFAULT_RIG,
    out: PathLike | None = None,
    resume: bool = False,
    workers: int = 1,
    scheduler: str | None = None,
    serial_number: str | None = None,
    operator: str | None = None,
) -> "pd.DataFrame":
    """Run a plan, and return its rows.

    `plan` and `rig` are each a TOML file, a built-in name or a dict of the same keys. In a dict,
    a constellation, predistorter, amplifier model or sequence may be the object itself. With `out`,
    the run folder and its report are written there. The other arguments are the options of
    `ampbench run`. The table's `attrs` hold the "verdict", the "limits", the "summary" and the
    "warnings".
    """
    if isinstance(rig, Model | Amplifier):
        rig = {"simulator": {"amplifier": rig}}
    with resuming(out, resume):
        job = Run(
            load_plan(plan),
            rig if isinstance(rig, Rig) else load_rig(rig),
            out,
            resume=resume,
            workers=workers,
            scheduler=scheduler,
            serial_number=serial_number,
            operator=operator,
        )
    job.measure()
    job.report()
    for warning in [*job.record["warnings"], *job.notes]:
        warnings.warn(warning, stacklevel=2)
    figures = {key for point in job.points for key in job.plan.sequence.owner(point).figures}
    return results_table(job.rows, job.record, figures)
