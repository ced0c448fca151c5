"""A modulated carrier held at one drive, and measured at intervals."""

import math
import time
from dataclasses import dataclass, replace
from typing import Self

from pydantic import Field, model_validator

from ...dsp.errors import InputError
from ...dsp.quantities import TARGET, Measured, figure_keys
from ...instruments.rig.rig import Rig
from ...instruments.settings import Number, Settings, SettingsFile
from ..core.grid import MAX_POINTS
from ..core.point import Point, Result, Row, merged, sound, sweeps
from ..core.procedure import Conditions, Pending, Procedure, with_conditions
from ..core.reading import Reading
from ..core.session import Measurement, Session, analyse
from .settings import SweepSettings
from .signals import LABELS, SignalGrid

_DRIFTS = {"gain_drift_db": "gain_db", "mer_drift_db": "mer_db", "acpr_drift_db": "acpr_db"}


class SoakTable(Settings):
    duration_s: Number = Field(default=600.0, gt=0, le=1e8)
    interval_s: Number = Field(default=60.0, gt=0)

    @model_validator(mode="after")
    def _can_run(self) -> Self:
        if not 1 <= self.duration_s / self.interval_s < MAX_POINTS:
            raise InputError(
                f"duration_s must hold 1 to {MAX_POINTS - 1:,} intervals. Change interval_s."
            )
        return self

    def times_s(self) -> list[float]:
        count = math.ceil(self.duration_s / self.interval_s - 1e-9)
        return [round(min(n * self.interval_s, self.duration_s), 9) for n in range(count + 1)]


class SoakSettings(SweepSettings):
    soak: SoakTable = SoakTable()


@dataclass(frozen=True, eq=False)
class _Held:
    """What has been playing since the clock read `since_s`."""

    measurement: Measurement
    first: Reading
    since_s: float


class Soak(Procedure):
    """The input is found once and then held, so that a drift in gain shows in the output."""

    settings_model = SoakSettings
    labels = (*LABELS, "time_s")
    headline = ("output_dbm", "gain_db", "evm_rms_pct", "mer_db", "acpr_db", "dc_power_w")
    summary_figures = figure_keys("soak_summary")
    overlaps = False  # a row that cannot be stored must stop RF now, not an interval later

    def __init__(self, settings: SoakSettings, file: SettingsFile) -> None:
        super().__init__(settings, file)
        self._soak, self._grid = settings.soak, SignalGrid(settings, file)
        self.figures = (*self._grid.figures, *figure_keys("soak"))
        self.implied_limits = settings.implied_limits()
        self.grouped_by = self._grid.swept()
        self._held: _Held | None = None

    def points(self, rig: Rig) -> list[Point]:
        soaks, times = self._grid.points(rig), self._soak.times_s()
        if len(soaks) * len(times) > MAX_POINTS:
            raise InputError(f"The plan has over {MAX_POINTS:,} points. Lengthen interval_s.")
        return [replace(p, keys=p.keys | {"time_s": at_s}) for p in soaks for at_s in times]

    def acquire(self, point: Point, session: Session) -> Pending:
        at_s, real = point.keys["time_s"], session.rig.about.hardware
        held, restarted = self._held, False
        if held is None or held.measurement != point.detail or not at_s:
            first, restarted = session.acquire(point), real and at_s > 0
            held = self._held = _Held(point.detail, first, time.monotonic() - at_s)
        reading = session.hold(point, held.first, at_s, since_s=held.since_s)
        elapsed_s = time.monotonic() - held.since_s if real else at_s
        warnings = ["RF was off before this point: the soak was resumed."] if restarted else []
        timing = Result({"elapsed_s": elapsed_s, "restarted": restarted}, warnings=warnings)

        def finish() -> Result:
            result = merged(analyse(point, reading), timing)
            return result if at_s in (0, self._soak.duration_s) else replace(result, traces={})

        return finish

    def summarise(self, rows: list[Row]) -> Row:
        planned = [TARGET + key if TARGET + key in rows[0] else key for key in self._grid.swept()]
        groups = []
        for keys, group in sweeps(rows, planned):
            drifts = {drift: _drift(group, key) for drift, key in _DRIFTS.items()}
            groups.append({key.removeprefix(TARGET): value for key, value in keys.items()} | drifts)
        return {"groups": groups}

    def conditions(self) -> Conditions:
        soak = self._soak
        held = {"Soak": f"{soak.duration_s:g} s at a fixed input, read every {soak.interval_s:g} s"}
        return with_conditions(self._grid.conditions(), "Signal", held)

    def warnings(self, rig: Rig) -> list[str]:
        return self._grid.warnings()


def _drift(rows: list[Row], key: str) -> Measured:
    values, doubt = [row[key] for row in rows if sound(row, key)], None
    if any(row["restarted"] for row in rows):
        doubt = "the soak was interrupted"
    elif len(values) < len(rows):
        doubt = "some points could not be measured"
    return Measured(max(values) - min(values) if values[1:] else None, doubt=doubt)
