"""ampbench report"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .common import Json, Status, print_json, printable, warn
from .plans import print_limits, print_summary, verdict_text

if TYPE_CHECKING:
    from ...reports import Document


def report(
    runs: Annotated[
        list[Path],
        typer.Argument(
            metavar="DIR...", help="Run folders, or power sweeps as CSV or .xlsx tables."
        ),
    ],
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Where to write it. One run's goes in its own folder."),
    ] = None,
    limits: Annotated[
        str | None, typer.Option(metavar="PLAN", help="A cw plan whose limits judge a table.")
    ] = None,
    short: Annotated[
        bool, typer.Option("--short", help="Write one run's certificate, in place of its report.")
    ] = False,
    json: Json = False,
) -> None:
    """Write a run's report again, lay several runs over each other, or report on a sweep table."""
    from ...reports import write_report
    from ..runs.documents import comparison
    from ..runs.folder import RunFolder

    runs = [path.parent if path.name in ("run.json", "rows.jsonl") else path for path in runs]
    if short and runs[1:]:
        raise typer.BadParameter("a certificate is of one run. Name one.", param_hint="--short")
    documents = [_read(path, limits) for path in runs]
    alone = len(runs) == 1 and runs[0].is_dir()
    folder = out or (runs[0] if alone else _new_folder())
    if RunFolder(folder).begun and not (alone and folder.samefile(runs[0])):
        raise typer.BadParameter(
            f"{folder} is a run, and has a report of its own. Name another.", param_hint="--out"
        )
    document = documents[0] if len(runs) == 1 else comparison(documents, runs)
    files = list(write_report(document, folder, short=short))
    if alone and out is None and not (folder / "results.csv").exists():  # as after kill -9
        RunFolder(folder).write_table([dict(point.row) for point in document.points])
    warn(*document.warnings)
    if json:
        each = [{"name": path} | _found(one) for path, one in zip(runs, documents, strict=True)]
        print_json((each[0] if len(each) == 1 else {"runs": each}) | {"files": files})
    else:
        for path, one in zip(runs, documents, strict=True):
            print(printable(f"{path}: {one.title}{' (simulated)' * one.simulated}"))
            print_summary(one.summary)
            print_limits(one.limits)
            print(f"\nVerdict: {verdict_text(one.verdict, one.limits)}\n" if one.verdict else "")
        print(printable("\n".join(f"  {path}" for path in files)))
    if limits and any(one.verdict != "pass" for one in documents):
        raise typer.Exit(Status.NOT_MET)


def _read(path: Path, limits: str | None) -> "Document":
    from ...dsp.errors import InputError
    from ..offline.imported_sweep import table_document
    from ..runs.documents import run_document
    from ..runs.folder import RunFolder
    from ..runs.plan import load_plan

    if not path.exists():
        raise InputError(f"{path}: there is no such folder or file. Check the name.")
    plan = load_plan(limits) if limits else None
    if plan and (path.is_dir() or plan.kind != "cw"):
        raise InputError(
            '--limits judges a sweep table by a plan with sequence = "cw". A run keeps the limits '
            "that it was measured under."
        )
    return run_document(RunFolder(path)) if path.is_dir() else table_document(path, plan)


def _new_folder() -> Path:
    folders = (Path("runs", f"report-{number}") for number in range(1, 10**9))
    return next(path for path in folders if not path.exists())


def _found(document: "Document") -> dict[str, Any]:
    return {key: getattr(document, key) for key in ("title", "verdict", "summary", "limits")}
