"""Testing unit after unit with one plan, each into a run folder of its own."""

import itertools
import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from ...dsp.errors import InputError
from ...instruments.rig.changeover import Tell, safe_to_touch
from ...instruments.rig.load import build_rig
from ...instruments.roles import InstrumentError
from ...instruments.settings import SettingsFile
from ..runs.plan import load_plan
from ..runs.runner import Run
from ..runs.signing import ReportSettings

_LONGEST_SERIAL = 200
_ENDS = ("q", "quit", "exit")
_SAFE = "RF and the supply are off. Connect the next unit, and only then scan its serial number."
_UNSWITCHED = (
    "RF is off, but ampbench does not switch this amplifier: switch it off before you touch it. "
    "Connect the next unit and switch it on, and only then scan its serial number."
)


@dataclass(frozen=True)
class TestedUnit:
    """`verdict` is "pass", "fail", "inconclusive", or "aborted" where the unit was not to blame."""

    serial_number: str
    verdict: str
    run: Run


@dataclass(frozen=True)
class Station:
    """`scan` puts a request and returns the line that comes back, or None when there are no more.

    `measure` carries out a run, and files its report whatever happens.
    """

    plan: SettingsFile
    rig: SettingsFile
    out: Path
    operator: str | None
    pattern: re.Pattern[str] | None
    scan: Callable[[str], str | None]
    tell: Tell
    measure: Callable[[Run], None]

    def check(self) -> list[str]:
        """Refuse what no unit could be tested with, before anything is touched; return warnings."""
        rig = build_rig(self.rig)
        warnings = load_plan(self.plan).checked(rig)[1]
        rig.power.check_attended(rig.ask)
        if (self.out / "rows.jsonl").exists():
            raise InputError(f"{self.out} is one run's folder. Name a folder for the whole lot.")
        try:
            self.out.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"{self.out} cannot be made: {error.strerror}. Name another."
            ) from error
        return warnings

    def units(self) -> Iterator[TestedUnit]:
        """Yield each unit as it is tested. It ends with the rig safe, or with an error."""
        while (serial_number := self._next_serial_number()) is not None:
            # Plan and rig are made anew, so that nothing learnt from one unit serves the next.
            plan = load_plan(self.plan)
            run = Run(
                replace(plan, report=plan.report or ReportSettings()),  # each has a certificate
                build_rig(self.rig),
                _folder(self.out, serial_number),
                serial_number=serial_number,
                operator=self.operator,
            )
            try:
                self.measure(run)
            except (InstrumentError, InputError):
                if not run.stopped:  # which says why
                    raise
            by_guard = run.record.get("stopped_by") == "amplifier"
            yield TestedUnit(serial_number, "fail" if by_guard else run.record["verdict"], run)

    def _next_serial_number(self) -> str | None:
        rig = build_rig(self.rig)
        unswitched = rig.about.hardware and rig.power.switching == "always-on"
        with safe_to_touch(rig, self.tell):
            while (line := self.scan(_UNSWITCHED if unswitched else _SAFE)) is not None:
                # A bar-code reader may send control characters round and within the number.
                text = "".join(filter(str.isprintable, line)).strip()
                if text.lower() in _ENDS:
                    break
                if len(text) > _LONGEST_SERIAL or (
                    self.pattern and not self.pattern.fullmatch(text)
                ):
                    self.tell(f"{text!r:.60} is no serial number of this lot. Scan again.")
                elif text:
                    return text
        return None


def _folder(out: Path, serial_number: str) -> Path:
    """Return a new folder, such as SN-17_2 for a second test, with a name that any system takes."""
    stem = re.sub(r"[^A-Za-z0-9-]+", "-", serial_number).strip("-")[:60] or "unit"
    folders = (out / f"{stem}_{attempt}" for attempt in itertools.count(1))
    return next(folder for folder in folders if not os.path.lexists(folder))
