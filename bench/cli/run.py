"""ampbench run"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .common import Json, Status, console, print_json, printable, warn
from .plans import OUT_HELP, PlanName, RigName, figure_text, print_rows

if TYPE_CHECKING:
    from ...sequences.sequence import Point
    from ..runner import Run


def run(
    plan: PlanName,
    out: Annotated[Path, typer.Option(metavar="DIR", help=OUT_HELP)],
    rig: RigName = "dvb-ka",
    json: Json = False,
) -> None:
    """Run a plan on a rig, judge its limits and write a report."""
    from ...instruments.rig_file import load_rig
    from ..plan import load_plan
    from ..runner import Run

    job = Run(load_plan(plan), load_rig(rig), out)
    early = list(job.record["warnings"])
    warn(*early)
    try:
        _measure(job)
    finally:
        warn(*(text for text in job.record["warnings"] if text not in [*early, job.stopped]))
        if json:
            shown = ("verdict", "simulated", "limits", "summary", "warnings")
            print_json({key: job.record[key] for key in shown} | {"rows": job.rows, "folder": out})
        else:
            _print_run(job, out)
    if job.record["verdict"] != "pass":
        raise typer.Exit(Status.NOT_MET)


def _measure(job: "Run") -> None:
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

    from ...instruments.roles import InstrumentError
    from ..limits import describe

    label = TextColumn("{task.description}", markup=False)
    columns = (BarColumn(20), MofNCompleteColumn(), TimeElapsedColumn(), label)
    screen = console(stderr=True)
    with Progress(*columns, console=screen, transient=True, disable=not screen.is_terminal) as bar:
        task = bar.add_task("", total=len(job.points))

        def show(point: "Point") -> None:
            text = printable(describe(point.keys))[: max(screen.width - 42, 10)]
            bar.update(task, completed=len(job.rows), description=text)

        try:
            job.measure(show)
        except InstrumentError as error:
            warn(error)  # RF may still be on, and that cannot wait for the report
            raise
        finally:
            bar.update(task, completed=len(job.rows), description="writing the report")
            job.report()


def _print_run(job: "Run", out: Path) -> None:
    record = job.record
    print(printable(record["title"] + " (simulated)" * record["simulated"]))
    figures = [key for key in job.plan.sequence.headline if key not in record["swept"]]
    print_rows(job.rows, record["swept"], figures)
    print()
    for limit in record["limits"]:
        bounds = " and ".join(f"{e} {limit[e]:g}" for e in ("min", "max") if limit[e] is not None)
        found = f"worst {figure_text(limit['key'], limit['measured'])}" if limit["rows"] else ""
        found = "; ".join(filter(None, [found, limit["reason"]]))
        where = f"\n{'':14}where {limit['where']}" if limit["where"] else ""
        print(printable(f"{limit['verdict']:<13} {limit['key']}, {bounds}: {found}{where}"))
    unjudged = " (the plan sets no limits)" * (not record["limits"] and not job.stopped)
    print(f"\nVerdict: {record['verdict'].upper()}{unjudged}")
    kept = [out / name for name in ("report.html", "report.pdf", "results.csv")]
    print(printable("".join(f"  {path}\n" for path in kept if path.exists())), end="")
