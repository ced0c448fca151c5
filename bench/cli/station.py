"""ampbench station"""

import re
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .common import Json, Status, console, print_json, printable, prints_aside, warn
from .plans import PlanName, RigName, print_limits
from .run import measure_with_progress

if TYPE_CHECKING:
    from ..lots.station import TestedUnit

_WORDS = {"pass": ("PASS", "green"), "fail": ("FAIL", "red")}
_OTHERWISE = ("RETEST", "dark_orange3")
_LETTERS = {
    "A": (" ## ", "#  #", "####", "#  #", "#  #"),
    "D": ("### ", "#  #", "#  #", "#  #", "### "),
    "E": ("####", "#   ", "### ", "#   ", "####"),
    "F": ("####", "#   ", "### ", "#   ", "#   "),
    "I": ("###", " # ", " # ", " # ", "###"),
    "L": ("#   ", "#   ", "#   ", "#   ", "####"),
    "P": ("### ", "#  #", "### ", "#   ", "#   "),
    "R": ("### ", "#  #", "### ", "# # ", "#  #"),
    "S": (" ###", "#   ", " ## ", "   #", "### "),
    "T": ("###", " # ", " # ", " # ", " # "),
}


def station(
    plan: PlanName,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The lot's folder. Each test gets one inside it.")
    ],
    rig: RigName = "dvb-ka",
    operator: Annotated[
        str | None, typer.Option(metavar="NAME", help="Who runs the tests, for the record.")
    ] = None,
    serial_pattern: Annotated[
        str | None,
        typer.Option(metavar="REGEX", help="Refuse a serial number that does not match this."),
    ] = None,
    json: Json = False,
) -> None:
    """Test unit after unit: scan a serial number, run the plan, show the verdict, file the report.

    Type q, or end the input, to stop.
    """
    from ...instruments.rig.load import read_rig
    from ..lots.station import Station
    from ..runs.plan import load_plan

    try:
        pattern = re.compile(serial_pattern) if serial_pattern else None
    except re.error as error:
        raise typer.BadParameter(f"{error}.", param_hint="--serial-pattern") from error
    tested: list[dict[str, Any]] = []
    with prints_aside():
        files = load_plan(plan).file, read_rig(rig)
        bench = Station(*files, out, operator, pattern, _scan, _tell, measure_with_progress)
        known = bench.check()
    warn(*known)
    try:
        with prints_aside():
            for unit in bench.units():
                folder = unit.run.folder and unit.run.folder.path
                tested.append(
                    {"serial_number": unit.serial_number, "verdict": unit.verdict, "folder": folder}
                )
                _show(unit, known)
    finally:
        if json:
            print_json({"tests": tested, "folder": out})
        else:
            _print_tally(tested, out)
    verdicts = {each["verdict"] for each in tested}
    if verdicts - {"pass"}:
        raise typer.Exit(Status.INSTRUMENT_FAULT if "aborted" in verdicts else Status.NOT_MET)


def _tell(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def _scan(request: str) -> str | None:
    if sys.stdin is None:
        return None
    if sys.stdin.isatty():
        _forget_typed_ahead()
    print(f"\n{request}\nSerial number (q to stop): ", end="", file=sys.stderr, flush=True)
    return sys.stdin.readline() or None


def _forget_typed_ahead() -> None:
    """A scan during the last test must not start the next, while the unit is being changed."""
    if sys.platform == "win32":
        import msvcrt

        while msvcrt.kbhit():
            msvcrt.getwch()
    else:
        import termios

        with suppress(termios.error):
            termios.tcflush(sys.stdin, termios.TCIFLUSH)


def _show(unit: "TestedUnit", known: list[str]) -> None:
    from rich.padding import Padding
    from rich.text import Text

    run, screen = unit.run, console(stderr=True)
    word, colour = _WORDS.get(unit.verdict, _OTHERWISE)
    if unit.verdict == "pass" and not run.record["limits"]:
        word, colour = "TESTED", "blue"
    warn(*(text for text in [*run.record["warnings"], *run.notes] if text not in known))
    if not run.stopped:
        print_limits([limit for limit in run.record["limits"] if limit["verdict"] != "pass"])
    dot = "██" if screen.encoding.startswith("utf") else "##"
    lines = [" ".join(parts) for parts in zip(*(_LETTERS[each] for each in word), strict=True)]
    large = "\n".join(line.replace(" ", "  ").replace("#", dot) for line in lines)
    caption = f"{word}: {unit.serial_number}{' (simulated)' if run.record['simulated'] else ''}"
    screen.print(Padding(Text(f"{large}\n\n{caption}"), (1, 4), style=f"bold white on {colour}"))
    if run.folder:
        _tell(f"Filed in {run.folder.path}")


def _print_tally(tested: list[dict[str, Any]], out: Path) -> None:
    passed = sum(each["verdict"] == "pass" for each in tested)
    print(f"\n{passed} of {len(tested)} tests passed.")
    if tested:
        print(printable(f"For the yield and Cpk: ampbench lot {out} --out DIR"))
