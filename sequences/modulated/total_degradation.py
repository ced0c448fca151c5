"""Total degradation against drive, and the best point of each curve."""

import math
import re
from collections.abc import Callable
from dataclasses import replace
from functools import cache, lru_cache
from typing import Self

import numpy as np
from pydantic import model_validator

from ...dsp.dvbs2.modcods import Modcod
from ...dsp.errors import InputError
from ...dsp.quantities import TARGET, Measured, figure_keys, flattened
from ...instruments.rig.rig import Rig
from ...instruments.settings import SettingsFile, error_context
from ..analyses.carriers import keys_of_each
from ..analyses.coding import Coding, FecSettings
from ..analyses.degradation import Degradation
from ..analyses.frames import FrameCriterion
from ..analyses.modulation import NOISE_KEYS
from ..core.drive import DRIVE_KEYS, Drive, most_input_dbm
from ..core.point import Point, Result, Row, merged
from ..core.procedure import Conditions, Pending, Procedure
from ..core.session import Analysis, Session, analyse
from ..stimuli.frames import Frames
from .settings import SweepSettings
from .signals import LABELS, Combination, SignalGrid

_BEST = ("total_degradation_db", "required_psnr_db", "ibo_db", "obo_db")
TOP_DB = 2.0  # over the input at saturation, or whatever stands for it
_STARTS_DB, _STEPS_DB = (8.0, 12.0, 18.0, 26.0, 36.0), (2.0, 1.0, 0.5)  # under the top; of a search
_AT_THE_TOP = (
    "The least degradation lies at an end of the drives that the rig allows, so a better one may "
    "lie beyond."
)


class DegradationSettings(SweepSettings):
    may_search_the_drive = True

    @model_validator(mode="after")
    def _finds_its_own_noise(self) -> Self:
        for axes in self.grids():
            if given := axes.keys() & set(NOISE_KEYS):
                raise InputError(f"Total degradation finds the noise itself. Remove {min(given)}.")
        return self


class TotalDegradation(Procedure):
    """A sweep of the drive, which finds at each point the noise that the link just bears.

    With no drive in the plan, each point searches for its best one.
    """

    settings_model = DegradationSettings
    labels = LABELS
    headline = ("ibo_db", "obo_db", "mer_db", "acpr_db", *_BEST[:2])
    summary_figures = figure_keys("degradation_summary")

    def __init__(self, settings: SweepSettings, file: SettingsFile) -> None:
        super().__init__(settings, file)
        self._grid = grid = SignalGrid(settings, file)
        grid.combinations = [_with_named_rate(each) for each in grid.combinations]
        self.figures = (*grid.figures, *figure_keys("degradation"))
        self.figures += keys_of_each(len(settings.carrier), figure_keys("degradation"))
        self.grouped_by = [key for key in grid.swept() if key not in DRIVE_KEYS]
        self.implied_limits = settings.implied_limits()
        self._searches = not settings.grids()[0].keys() & set(DRIVE_KEYS)
        self._trials: dict[tuple[Analysis, ...], Point] = {}  # by the analyses of each point

    def points(self, rig: Rig) -> list[Point]:
        grid = self._grid
        top = Drive("input_dbm", highest_input_dbm(rig), True) if self._searches else None
        points = grid.points(rig, lambda each: [*grid.uncoded(each), degradation(grid, each)], top)
        if top is None:
            return points
        trials = grid.points(rig, lambda each: [_by_information(degradation(grid, each))], top)
        self._trials = {p.detail.analyses: t for p, t in zip(points, trials, strict=True)}
        return [replace(point, searched=True) for point in points]

    def acquire(self, point: Point, session: Session) -> Pending:
        if not self._searches:
            return super().acquire(point, session)
        trial = self._trials[point.detail.analyses]
        ceiling_dbm = session.rig.ceiling_dbm(self.waveform(point), point.frequency_hz)

        def at(input_dbm: float, analysed_as: Point) -> Point:
            drive = Drive("input_dbm", input_dbm, chosen=True)
            detail = replace(trial.detail, drive=drive, analyses=analysed_as.detail.analyses)
            return replace(point, input_dbm=input_dbm, searched=False, detail=detail)

        def needed_db(input_dbm: float) -> float:
            reading = session.acquire(tried := at(input_dbm, trial))
            session.rig.off()
            found = analyse(tried, reading).row["required_psnr_db"]
            return math.inf if found is None else float(found)

        input_dbm, bracketed = best_drive(needed_db, min(point.input_dbm, ceiling_dbm))
        pending = super().acquire(at(input_dbm, point), session)

        def finished() -> Result:
            result = pending()
            row = {key: value for key, value in result.row.items() if not key.startswith(TARGET)}
            edge = [] if bracketed or row["required_psnr_db"] is None else [_AT_THE_TOP]
            return merged(replace(result, row=row), Result({"bracketed": bracketed}, warnings=edge))

        return finished

    def summarise(self, rows: list[Row]) -> Row:
        return {"groups": best_points(rows, list(self.grouped_by or ()))}

    def conditions(self) -> Conditions:
        scoring = criterion_conditions(self._grid.settings)
        return self._grid.conditions(decoded=False) | {"Total degradation": scoring}

    def warnings(self, rig: Rig) -> list[str]:
        return [*self._grid.warnings(), *_shaping_warnings(self._grid), *reference_warnings(rig)]


def highest_input_dbm(rig: Rig, above_db: float = TOP_DB) -> float:
    """Return the highest mean input that a search for the best back-off need try."""
    stated_dbm = rig.levels.reference_input_dbm
    knee_dbm = rig.levels.knee_dbm if stated_dbm is None else stated_dbm
    return min(knee_dbm + above_db, most_input_dbm(rig))


def best_drive(cost: Callable[[float], float], top_dbm: float) -> tuple[float, bool]:
    """Return the input of least cost up to `top_dbm`, and whether it rises on both sides.

    It is a compass search (Hooke and Jeeves), which comes from below.
    """
    top_dbm = math.floor(100 * top_dbm) / 100
    at = cache(lambda under_db: cost(round(top_dbm - under_db, 2)))
    best_db = next((db for db in _STARTS_DB if at(db) < math.inf), _STARTS_DB[0])
    for step_db in _STEPS_DB if at(best_db) < math.inf else ():
        for move_db in -step_db, step_db:
            while 0 <= best_db + move_db <= _STARTS_DB[-1] and at(best_db + move_db) < at(best_db):
                best_db += move_db
    return round(top_dbm - best_db, 2), 0 < best_db < _STARTS_DB[-1] and at(best_db) < math.inf


def _by_information(needs: Degradation) -> Degradation:
    """Return the quick criterion whose best drive is nearest to that of this one."""
    learns_rings = {"demapper": "centroid"} if needs.by_frames else {}
    settings = needs.settings.model_copy(update=learns_rings)
    return replace(needs, coding=None, by_frames=None, settings=settings)


def _shaping_warnings(grid: SignalGrid) -> list[str]:
    return [
        f"The points of {signal.constellation.name} are not equally likely, so the rate is taken "
        f"as the share of their entropy that is information: {each.bits:.3f} of "
        f"{signal.entropy_bits:.3f} bits a symbol. It is not the rate of an FEC code."
        for whole in grid.combinations
        for each in whole.parts or [whole]
        if np.ptp((signal := each.symbols("Total degradation")).constellation.priors) > 1e-9
    ]


def _with_named_rate(each: Combination) -> Combination:
    """Take the rate from a name such as 32apsk-4/5, where the plan gives none."""
    if each.parts:
        return replace(each, parts=tuple(map(_with_named_rate, each.parts)))
    named = re.fullmatch(r"\d*[a-z]+-(\d+/\d+)(-l)?", each.stimulus.settings.constellation)
    return (
        replace(each, rate=named[1])
        if named and each.rate is None and not each.stimulus.settings.waveform
        else each
    )


def degradation(grid: SignalGrid, each: Combination, fec: FecSettings | None = None) -> Degradation:
    """Return the analysis for one combination, by the criterion of `fec` or else the plan's."""
    settings, signal, coding = grid.settings, each.symbols("Total degradation"), None
    if each.code_rate == 1:
        raise InputError(
            f"Total degradation needs a code rate below 1 for {signal.settings.constellation}. "
            'Add one, such as [fec] rate = "3/4".'
        )
    with error_context("constellation"):
        _ = signal.constellation.bits  # refuses points that carry no labels
    fec, by_frames = fec or settings.fec, None
    if fec.criterion != "information":
        if not fec.decode:
            raise InputError(
                f'criterion = "{fec.criterion}" cannot do with decode = false. Remove one.'
            )
        if isinstance(signal, Frames):
            coding = own_coding(signal.modcod, fec)
            by_frames = FrameCriterion(signal, fec) if fec.criterion == "frames" else None
        elif fec.criterion == "frames":
            raise InputError(
                'criterion = "frames" needs real frames. Give [signal] a modcod, such as '
                '"16apsk-3/4", in place of the constellation and the code rate.'
            )
        else:
            coding = grid.coding(signal.constellation, each.rate)
    seed = settings.signal.seed
    return Degradation(signal, each.bits, coding, settings.analysis, seed, by_frames)


@lru_cache(maxsize=64)  # the same object again has its linear threshold already
def own_coding(modcod: Modcod, fec: FecSettings) -> Coding:
    """Return a MODCOD's code in its own bit order."""
    return Coding(modcod.link, fec.model_copy(update={"bit_order": "standard"}))


def criterion_conditions(settings: SweepSettings) -> dict[str, str]:
    fec, receiver = settings.fec, settings.analysis.data_aided_receiver()
    criterion = "pragmatic information reaches the code rate"
    if fec.criterion != "information":
        criterion = f"the DVB-S2 decoder reaches a frame error rate of {fec.fer:g}"
    if fec.criterion == "frames":
        receiver = "the frame receiver, which knows no data"
    return {"Criterion": criterion, "Receiver": receiver}


def reference_warnings(rig: Rig) -> list[str]:
    if rig.levels.reference_output_dbm is not None:
        return []
    return [
        "The rig names no reference for back-off, so degradation is counted from its "
        f"saturated_dbm of {rig.levels.saturated_dbm:+g}."
    ]


def best_points(rows: list[Row], keys: list[str]) -> list[Row]:
    """Return the least degradation of each curve, by rising need of saturated power.

    Rows that agree in `keys` make a curve. `bracketed` says that it rises on both sides.
    """
    curves: dict[str, list[int]] = {}
    for number, row in enumerate(rows):
        curves.setdefault(repr([row.get(key) for key in keys]), []).append(number)
    groups = []
    for indices in curves.values():
        group = {key: rows[indices[0]].get(key) for key in keys}
        measured = [k for k in indices if rows[k]["required_psnr_db"] is not None]
        index = min(measured, key=lambda k: rows[k]["required_psnr_db"], default=None)
        best = {} if index is None else rows[index]
        group |= flattened({f"best_{key}": Measured.of(best, key) for key in _BEST})
        drives = [rows[k]["input_dbm"] for k in indices]
        bracketed = bool(best) and min(drives) < best["input_dbm"] < max(drives)
        bracketed = best.get("bracketed", bracketed)  # a search knows by itself
        groups.append(group | {"best_row": index, "bracketed": bracketed})
    return sorted(
        groups, key=lambda g: math.inf if g["best_row"] is None else g["best_required_psnr_db"]
    )
