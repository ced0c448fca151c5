"""A snapshot: one result as a run folder of its own, with its report."""

import itertools
import subprocess
import sys
import time
from concurrent.futures import Executor
from pathlib import Path

from ...dsp.errors import InputError
from ...instruments.rig.rig import Rig
from ...sequences.core.point import Result, merged
from ..runs.plan import Plan
from ..runs.runner import Run
from ..runs.schedule import OnEvent
from .setting import CheckedSetting


class _MeasuredRun(Run):
    """A run whose one point has been measured, on a rig that stays open."""

    result: Result

    def _measure(self, pool: Executor | None, on_event: OnEvent) -> None:
        self._opened()
        self._keep(self.result)


def store_snapshot(
    checked: CheckedSetting, result: Result, base: Plan, rig: Rig, home: Path, serial_number: str
) -> Path:
    """Write a new run folder under `home`, judged by the limits that hold at this setting."""
    limits = [limit for limit in checked.limits if limit.covers(result.row)]
    plan = checked.setting.plan(base, limits=limits)
    if (kept := checked.setting.predistorter) is not None:
        result = merged(result, kept.notes)
    run = _MeasuredRun(plan, rig, folder := _new_folder(home), serial_number=serial_number or None)
    run.result = result
    run.measure()
    return folder


def _new_folder(home: Path) -> Path:
    stem = time.strftime("snapshot-%Y%m%d-%H%M%S")
    try:
        home.mkdir(parents=True, exist_ok=True)
        for number in itertools.count(1):
            folder = home / (f"{stem}-{number}" if number > 1 else stem)
            try:
                folder.mkdir()
            except FileExistsError:
                continue
            break
    except OSError as error:
        raise InputError(
            f"No snapshot can be made in {home}: {error.strerror}. Check its permissions and the "
            "free space, or give another --out."
        ) from error
    return folder.absolute()


def write_report_apart(folder: Path, signed: bool) -> str:
    """Write a snapshot's report, and its certificate if it is `signed`. Say how that went.

    It takes a process of its own, since seconds of drawing must not hold up RF off. A Ctrl-C at
    the terminal does not reach that process.
    """
    script = f"import sys, {__name__} as own; sys.exit(own.write_reports(sys.argv[1], {signed}))"
    command = [sys.executable, "-P", "-c", script, str(folder)]
    done = subprocess.run(
        command, stdin=subprocess.DEVNULL, capture_output=True, start_new_session=True
    )
    if done.returncode:
        cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        return f"Saved in {folder}, but a report failed; `ampbench report` tries again. {cause}"
    return f"Saved in {folder}, with its report."


def write_reports(folder: str, signed: bool) -> int:
    """Do as `ampbench report` does, and return its exit status."""
    from ..cli import main

    return main(["report", folder]) or (main(["report", folder, "--short"]) if signed else 0)
