"""ampbench run"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .common import Json, Status, console, print_json, printable, prints_aside, warn
from .plans import (
    OUT_HELP,
    PlanName,
    RigName,
    print_limits,
    print_rows,
    print_summary,
    verdict_text,
)
from .racks import Trace, tracing
from .workers import Scheduler, Workers

if TYPE_CHECKING:
    from ...sequences.core.session import Event
    from ..runs.runner import Run

_SHOWN = ("verdict", "simulated", "limits", "summary", "decision_rule", "budgets", "timing")


def run(
    plan: PlanName,
    out: Annotated[Path, typer.Option(metavar="DIR", help=OUT_HELP)],
    rig: RigName = "dvb-ka",
    resume: Annotated[
        bool, typer.Option("--resume", help="Finish the run that was stopped in DIR.")
    ] = False,
    workers: Workers = 1,
    scheduler: Scheduler = None,
    serial_number: Annotated[
        str | None, typer.Option(metavar="TEXT", help="Of the unit under test, for the record.")
    ] = None,
    operator: Annotated[
        str | None, typer.Option(metavar="NAME", help="Who runs the test, for the record.")
    ] = None,
    trace: Trace = None,
    json: Json = False,
) -> None:
    """Run a plan on a rig, judge its limits and write a report."""
    from ...instruments.rig.load import load_rig
    from ..runs.plan import load_plan
    from ..runs.runner import Run, resuming

    with prints_aside(), resuming(out, resume):
        job = Run(
            load_plan(plan),
            load_rig(rig),
            out,
            resume=resume,
            workers=workers,
            scheduler=scheduler,
            serial_number=serial_number,
            operator=operator,
        )
    with tracing(trace):
        carry_out(job, json=json)


def carry_out(job: "Run", *, json: bool) -> None:
    """Measure with a progress bar, write the report, print the outcome and exit by the verdict."""
    early = [*job.record["warnings"], *job.notes]
    warn(*early)
    try:
        with prints_aside():
            measure_with_progress(job)
    finally:
        late = [*job.record["warnings"], *job.notes]
        warn(*(text for text in late if text not in [*early, job.stopped]))
        if json:
            shown = {key: job.record[key] for key in _SHOWN}
            folder = job.folder and job.folder.path
            print_json(shown | {"warnings": late, "rows": job.rows, "folder": folder})
        else:
            _print_run(job)
    if job.record["verdict"] != "pass":
        raise typer.Exit(Status.NOT_MET)


def measure_with_progress(job: "Run") -> None:
    """Measure, and write the report however the run ends."""
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

    from ...instruments.roles import InstrumentError
    from ..runs.limits import describe

    label = TextColumn("{task.description}", markup=False)
    columns = (BarColumn(20), MofNCompleteColumn(), TimeElapsedColumn(), label)
    screen, ask = console(stderr=True), job.rig.ask
    with Progress(*columns, console=screen, transient=True, disable=not screen.is_terminal) as bar:
        task = bar.add_task("", total=len(job.points), completed=len(job.rows))

        def show(event: "Event") -> None:
            doing = f"{event.stage}: " if event.stage in ("settling", "training") else ""
            text = printable(doing + describe(event.point.keys))[: max(screen.width - 42, 10)]
            bar.update(task, completed=len(job.rows), description=text)

        def ask_in_the_clear(question: str) -> str:
            bar.stop()  # or it would paint over the question
            try:
                return ask(question)
            finally:
                bar.start()

        job.rig.ask = ask_in_the_clear if screen.is_terminal else ask
        try:
            job.measure(show)
        except InstrumentError as error:
            if "MAY STILL BE" in str(error):  # on, or powered: that cannot wait for the report
                warn(error)
            raise
        finally:
            bar.update(task, completed=len(job.rows), description="writing the report")
            job.report()


def _print_run(job: "Run") -> None:
    from ..runs.timing import timing_line

    record, plan = job.record, job.plan
    print(printable(record["title"] + " (simulated)" * record["simulated"]))
    if not plan.steps:
        figures = [key for key in plan.sequence.headline if key not in record["swept"]]
        print_rows(job.rows, record["swept"], figures)
    print_summary(record["summary"])
    print_limits(record["limits"])
    print(f"\nVerdict: {verdict_text(record['verdict'], record['limits'])}")
    if job.folder:
        names = "report.html", "report.pdf", "certificate.pdf", "results.csv"
        kept = [job.folder.path / name for name in names]
        print(printable("".join(f"  {path}\n" for path in kept if path.exists())), end="")
        if job.stopped and job.rows:
            print("To go on from here, give the same command with --resume.")
    if record["timing"] and job.rows:
        print(timing_line(record["timing"]))
